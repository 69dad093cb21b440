"""The discrete data of a solve: all that is needed to make curves without diagonalizing again."""

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from adanrg.core.numerics.bins import BinGrid, SparseWeights
from adanrg.solver.spectra.broadening import Broadening


class CurveSettings(Protocol):
    """The settings that turn discrete data into curves."""

    @property
    def temperature(self) -> float: ...
    @property
    def Lambda(self) -> float: ...
    @property
    def n_z(self) -> int: ...
    @property
    def broadening(self) -> Broadening: ...
    @property
    def self_energy(self) -> str: ...

    def is_fermionic(self, correlator: str) -> bool: ...
    def is_positive(self, correlator: str) -> bool: ...


@dataclass(frozen=True, eq=False)
class EnergyFlow:
    """The lowest 100 multiplets of every shell, at z = 1.

    Attributes:
        scale: The largest hopping from each shell's site on, shape (shells,).
        energies: In units of `scale`, shape (shells, multiplets); NaN where a shell has fewer.
        quantum_numbers: Shape (shells, multiplets, groups), in the order of `Result.groups`: the
            spin of an SU(2), S_z, the charge beyond half filling, a parity, or a Dynkin label.
    """

    scale: np.ndarray
    energies: np.ndarray
    quantum_numbers: np.ndarray


@dataclass(frozen=True, eq=False)
class GapData:
    """What a bath with a hard gap adds. The three kinds of weights add up to all of them."""

    edge: float
    resolution: float  # the least xi = sqrt(omega^2 - edge^2) that is resolved
    at_edge: SparseWeights  # binned in xi
    rest: SparseWeights  # binned in omega: peaks of thermal states, with other thresholds
    poles: np.ndarray  # the frequencies of transitions between levels inside the gap
    pole_spreads: np.ndarray
    pole_weights_by_z: np.ndarray  # (z, pole, column)
    energies_by_z: np.ndarray  # (z, level), from the one that is lowest in the mean
    spins: np.ndarray
    parities: np.ndarray


@dataclass(frozen=True, eq=False)
class DiscreteData:
    """Weights are those of anticommutators, in columns of irreducible correlators.

    The first columns, times `fermionic` (column, 2F, 2F), give the matrix between (d, q). The rest,
    times `bosonic[name]`, give the symmetrized fluctuation spectrum of an observable, and times
    `correlators[name]` the weights of a pair of operators that the user asked for. With pairing,
    (d, d^+) takes the place of d, and 2F that of F.
    """

    grid: BinGrid
    weights: SparseWeights  # (frequency, width, column), averaged over z
    weights_by_z: np.ndarray  # (z, frequency, column), deconvolved for sums over smooth kernels
    fermionic: np.ndarray
    bosonic: dict[str, np.ndarray]
    local_densities: np.ndarray  # (z, state, state), in the model's Fock space
    discarded_weights: np.ndarray  # (z,)
    resolution: float
    band_edge: float
    symmetry: tuple[str, ...]
    bath_is_discrete: bool
    typical_cutoff: float
    omitted_coupling: float  # where `sites` has cut a chain short, else zero
    temperatures: np.ndarray
    thermodynamics_by_z: np.ndarray  # (z, value or check, quantity, temperature)
    flow: EnergyFlow
    kept_counts: np.ndarray  # rows of (index of z, shell, kept multiplets, *label)
    correlators: dict[str, np.ndarray] = field(default_factory=dict)
    groups: tuple[str, ...] = ()  # the factors of the symmetry; empty if they are just its names
    side_coupled_sites: np.ndarray = field(
        default_factory=lambda: np.zeros(0)
    )  # (z, block of the bath, number), padded with NaN
    gap: GapData | None = None

    @property
    def is_cut_short(self) -> bool:
        return self.omitted_coupling > self.resolution

    def below(self, ceiling: float) -> "DiscreteData":
        """Without the transitions to forbidden states."""
        grid = replace(self.grid, count=int(np.searchsorted(self.grid.positive, ceiling)))
        rows = slice(self.grid.count - grid.count, self.grid.count + grid.count + 1)

        def cut(weights: SparseWeights) -> SparseWeights:
            return SparseWeights.of(weights.dense()[rows])

        gap = self.gap and replace(self.gap, at_edge=cut(self.gap.at_edge), rest=cut(self.gap.rest))
        by_z = self.weights_by_z[:, rows]
        return replace(self, grid=grid, weights=cut(self.weights), weights_by_z=by_z, gap=gap)

    def fermion_matrix(self, columns: np.ndarray) -> np.ndarray:
        """From values by column, on the last axis, to the matrix between (d, q)."""
        return np.tensordot(columns[..., : len(self.fermionic)], self.fermionic, 1)

    def correlator(self, name: str, columns: np.ndarray) -> np.ndarray:
        return columns[..., len(self.fermionic) :] @ self.correlators[name]

    def fluctuation(self, name: str, columns: np.ndarray) -> np.ndarray:
        """From values by column, on the last axis, to those of one observable."""
        return columns[..., len(self.fermionic) :] @ self.bosonic[name]
