"""The energy levels of a shell, without its eigenvectors."""

import math
from dataclasses import dataclass

import numpy as np

from adanrg.solver.engine.shell import Shell


@dataclass(frozen=True)
class Levels:
    """All multiplets of one shell, kept or not, in ascending energy."""

    energies: np.ndarray
    labels: np.ndarray  # (multiplet, symmetry factor)
    degeneracies: np.ndarray
    kept: int
    scale: float

    @classmethod
    def of(cls, shell: Shell) -> "Levels":
        order = np.argsort(shell.energies, kind="stable")
        sectors = shell.sector_of_state[order]
        labels, degeneracies = shell.labels[sectors], shell.degeneracies[sectors]
        return cls(shell.energies[order], labels, degeneracies, int(shell.kept.sum()), shell.scale)

    def transitions_below(self, ceiling: float, most: int) -> np.ndarray:
        """Rows of (lower, upper) level. The first row stands for all elastic transitions."""
        count = min(int(np.searchsorted(self.energies, ceiling)), math.isqrt(most))
        return np.vstack([(0, 0), np.transpose(np.triu_indices(count, 1))])

    @property
    def cutoff(self) -> float:
        """The lowest discarded energy."""
        return float(self.energies[self.kept]) if self.kept < len(self.energies) else np.inf
