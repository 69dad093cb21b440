"""The eigenstates of one shell, sorted into symmetry sectors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from adanrg.solver.engine.basis import Basis, offsets
from adanrg.solver.symmetry.coupling import Coupling


@dataclass
class Shell:
    """Each sector's multiplets ascend in energy, and its first `kept` go on to the next shell.

    The eigenvectors travel apart, as `bras`: a square matrix per sector, one conjugated vector in
    each row.
    """

    labels: np.ndarray  # (sector, symmetry factor)
    basis: Basis
    tables: Callable[[], Coupling]  # a shell must not keep them alive
    energies: np.ndarray  # above the shell's ground state
    ground_energy: float  # counted from that of the shell before
    slopes: np.ndarray  # dE/dz, less that of the ground state
    kept: np.ndarray  # by sector
    scale: float  # the largest coupling from this site on, its own included
    omitted_coupling: float  # the largest one after it

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(self.basis.first_state)

    @property
    def degeneracies(self) -> np.ndarray:
        return self.basis.dimensions

    @property
    def sector_of_state(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.labels)), self.sizes)

    @property
    def is_kept(self) -> np.ndarray:
        """By state."""
        ends = np.repeat(self.basis.first_state[:-1] + self.kept, self.sizes)
        return np.arange(len(ends)) < ends

    @cached_property
    def blocks(self) -> np.ndarray:
        """The sectors that keep anything."""
        return np.flatnonzero(self.kept)

    @cached_property
    def first_kept_element(self) -> np.ndarray:
        """By sector, where a square matrix between its kept multiplets starts in a flat array."""
        return offsets(self.kept**2)

    @cached_property
    def kept_diagonal(self) -> np.ndarray:
        """By kept state, where its diagonal element lies in such an array."""
        within = np.arange(self.kept.sum()) - np.repeat(offsets(self.kept)[:-1], self.kept)
        starts = np.repeat(self.first_kept_element[:-1], self.kept)
        return starts + within * (np.repeat(self.kept, self.kept) + 1)

    def count(self, chosen: np.ndarray) -> np.ndarray:
        """By sector, how many of its states are chosen."""
        return np.add.reduceat(chosen, self.basis.first_state[:-1], dtype=np.int64)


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
