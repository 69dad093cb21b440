"""The discrete data of a solve: all that is needed to make curves without diagonalizing again."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from adanrg.solver.flow import EnergyFlow
from adanrg.solver.plan import Plan
from adanrg.solver.shift import Shift
from adanrg.solver.spectra.bins import BinGrid, SparseWeights
from adanrg.solver.spectra.lehmann import alignments


@dataclass(frozen=True, eq=False)
class DiscreteData:
    """Weights are those of anticommutators, in columns of irreducible correlators.

    The first columns, times `fermionic` (column, 2F, 2F), give the matrix between (d, q). The rest,
    times `bosonic[name]`, give the symmetrized fluctuation spectrum of an observable, and times
    `correlators[name]` the weights of a pair of operators that the user asked for.
    """

    grid: BinGrid
    weights: SparseWeights  # (frequency, width, column), averaged over z
    weights_by_z: np.ndarray  # (z, frequency, column), sharpened for sums over smooth kernels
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
    cuts: np.ndarray  # rows of (index of z, shell, kept multiplets, *label)
    correlators: dict[str, np.ndarray] = field(default_factory=dict)
    groups: tuple[str, ...] = ()  # the factors of the symmetry; empty if they are just its names

    @classmethod
    def gather(cls, plan: Plan, shifts: Sequence[Shift]) -> "DiscreteData":
        solutions = [shift.solution for shift in shifts]
        densities = (plan.local.expand_scalar(solution.local_density) for solution in solutions)
        by_z = np.array([solution.sharp_weights for solution in solutions])
        weights, basis = [solution.weights for solution in solutions], plan.measurements.fermionic
        if not plan.scatters_by_q:
            lowest, own = plan.settings.temperature or plan.resolution, slice(len(basis))
            changes = alignments(plan.grid, by_z, basis, lowest)
            for each, change in zip(weights, changes, strict=True):
                each.values[:, own] += each.values[:, own] @ change
        data = cls(
            grid=plan.grid,
            weights=SparseWeights.mean(weights),
            weights_by_z=by_z,
            fermionic=basis,
            bosonic=plan.measurements.bosonic,
            correlators=plan.measurements.correlators,
            groups=tuple(factor.name for factor in plan.frame.factors),
            local_densities=np.array([plan.frame.restore(density) for density in densities]),
            discarded_weights=np.array([solution.discarded_weight for solution in solutions]),
            resolution=plan.resolution,
            band_edge=plan.edge,
            symmetry=plan.frame.symmetry,
            bath_is_discrete=plan.is_discrete,
            typical_cutoff=min(shift.typical_cutoff for shift in shifts),
            omitted_coupling=max(shift.last_hopping for shift in shifts),
            temperatures=plan.temperatures,
            thermodynamics_by_z=np.array([shift.thermodynamics for shift in shifts]),
            cuts=np.vstack([np.insert(s.cuts, 0, i, axis=1) for i, s in enumerate(solutions)]),
            flow=shifts[-1].flow,
        )
        return data if np.isinf(plan.ceiling) else data._below(plan.ceiling)

    @property
    def is_cut_short(self) -> bool:
        return self.omitted_coupling > self.resolution

    def _below(self, ceiling: float) -> "DiscreteData":
        """Without the transitions to forbidden states."""
        grid = replace(self.grid, count=int(np.searchsorted(self.grid.positive, ceiling)))
        rows = slice(self.grid.count - grid.count, self.grid.count + grid.count + 1)
        weights = SparseWeights.of(self.weights.dense()[rows])
        return replace(self, grid=grid, weights=weights, weights_by_z=self.weights_by_z[:, rows])

    def fermion_matrix(self, columns: np.ndarray) -> np.ndarray:
        """From values by column, on the last axis, to the matrix between (d, q)."""
        return np.tensordot(columns[..., : len(self.fermionic)], self.fermionic, 1)

    def correlator(self, name: str, columns: np.ndarray) -> np.ndarray:
        return columns[..., len(self.fermionic) :] @ self.correlators[name]

    def fluctuation(self, name: str, columns: np.ndarray) -> np.ndarray:
        """From values by column, on the last axis, to those of one observable."""
        return columns[..., len(self.fermionic) :] @ self.bosonic[name]
