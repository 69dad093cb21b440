"""The energy levels of a shell, without its eigenvectors."""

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
        sectors = shell.sectors.values()
        counts = [len(sector.energies) for sector in sectors]
        energies = np.concatenate([sector.energies for sector in sectors])
        order = np.argsort(energies, kind="stable")
        labels = np.repeat(list(shell.sectors), counts, axis=0)
        degeneracies = np.repeat([sector.degeneracy for sector in sectors], counts)
        return cls(energies[order], labels[order], degeneracies[order], shell.kept, shell.scale)

    @property
    def cutoff(self) -> float:
        """The lowest discarded energy."""
        return float(self.energies[self.kept]) if self.kept < len(self.energies) else np.inf
