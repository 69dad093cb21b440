"""The work of one z-shift, as a worker does it, and the mean over all of them."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from adanrg.core.machine import core_count
from adanrg.core.numerics.bins import SparseWeights
from adanrg.core.numerics.threads import WorkShare
from adanrg.core.parallel.processes import Processes
from adanrg.core.series import padded
from adanrg.solver.engine.lehmann import TwoPoint, two_point
from adanrg.solver.engine.passes import diagonalized, thermal
from adanrg.solver.engine.scratch import Scratch
from adanrg.solver.engine.shell import Levels
from adanrg.solver.engine.truncation import kept_counts_of
from adanrg.solver.observables.missing_sites import MissingSites
from adanrg.solver.observables.subgap import gap_data
from adanrg.solver.observables.thermodynamics import energy_flow, impurity_share
from adanrg.solver.problem.prepared import PreparedProblem
from adanrg.solver.spectra.discrete import DiscreteData, EnergyFlow
from adanrg.solver.spectra.self_energy import alignments

_PASSES = ("diagonalization", "density_matrix", "spectral_sums")
_FALLEN = 2  # the typical cutoff counts shells whose scale has fallen by this factor


@dataclass(frozen=True)
class Shift:
    """What is kept of one chain."""

    two_point: TwoPoint
    local_density: np.ndarray
    discarded_weight: float
    kept_counts: np.ndarray
    most_kept: int
    seconds: dict[str, float]  # by pass
    thermodynamics: np.ndarray
    flow: EnergyFlow
    typical_cutoff: float  # the median energy of truncation, in units of the shell's scale
    last_hopping: float
    side_coupled_sites: list[list[int]]  # by chain
    last_shell: Levels


def solve_shift(
    prepared: PreparedProblem, z: float, report: Callable[[float], None], work_share: WorkShare
) -> Shift:
    chains, problem, lengths = prepared.problem(z)
    times, truncation = [time.perf_counter()], prepared.truncation_at(z)
    with Scratch(prepared.resources.budget, prepared.resources.folder) as scratch:
        chain = diagonalized(problem, truncation, scratch, work_share, lambda x: report(x / 2))
        times.append(time.perf_counter())
        ensemble = thermal(chain, problem.temperature)
        times.append(time.perf_counter())
        weights = two_point(ensemble, problem, prepared.grid, lambda x: report((1 + x) / 2))
        times.append(time.perf_counter())
        density = ensemble.local_density
    shells = [Levels.of(shell) for shell in chain.shells]
    # Until the hoppings have begun to fall, a shell's scale says nothing about what it must keep.
    scales = [site.perturbation for site in problem.sites]
    cutoffs = [
        shell.cutoff / scale
        for shell, scale in zip(shells[1:-1], scales, strict=False)
        if 0 < scale < shells[0].scale / _FALLEN and np.isfinite(shell.cutoff)
    ]
    asked = prepared.settings.sites or np.inf
    cut_short = [c.sites[-1].scale for c in chains if len(c.sites) >= asked]
    factors, spinful = prepared.adapted.factors, prepared.adapted.space.spinful
    fine = prepared.fine_chains()
    missing = MissingSites(prepared.adapted, chains, fine, prepared.edge) if fine else None
    return Shift(
        weights,
        density,
        ensemble.discarded_weight,
        kept_counts_of(chain.shells),
        max(shell.kept for shell in shells),
        dict(zip(_PASSES, np.diff(times).tolist(), strict=True)),
        impurity_share(prepared.temperatures, shells, factors, spinful, chains, lengths, missing),
        energy_flow(shells, problem.symmetry),
        float(np.median(cutoffs)) if cutoffs else np.inf,
        float(max(cut_short, default=0)),
        [each.side_coupled_sites for each in chains],
        shells[-1],
    )


def solve_quietly(prepared: PreparedProblem, processes: Processes) -> DiscreteData:
    """All z-shifts of a solve that serves another's result. It takes one core's share of memory."""
    on_node = processes.on_node(len(prepared.shifts))
    cost = processes.together(lambda: prepared.cost(processes.size, max(on_node, core_count())))
    processes.together(lambda: cost.require_resources(on_node, prepared.resources))
    shifts = processes.map(partial(solve_shift, prepared), prepared.shifts, lambda fraction: None)
    return averaged_over_z(prepared, shifts)


def averaged_over_z(prepared: PreparedProblem, shifts: Sequence[Shift]) -> DiscreteData:
    solutions = [shift.two_point for shift in shifts]
    densities = (prepared.local.expand_scalar(shift.local_density) for shift in shifts)
    by_z = np.array([solution.deconvolved for solution in solutions])
    weights, basis = [solution.weights for solution in solutions], prepared.measurements.fermionic
    if not prepared.t_operator_is_q:
        lowest, own = prepared.settings.temperature or prepared.resolution, slice(len(basis))
        changes = alignments(prepared.grid, by_z, basis, lowest)
        for solution, change in zip(solutions, changes, strict=True):
            for each in (solution.weights, *solution.sheets):
                each.values[:, own] += each.values[:, own] @ change
    groups, gap = tuple(factor.name for factor in prepared.adapted.factors), None
    if prepared.gap:
        last_shells = [shift.last_shell for shift in shifts]
        gap = gap_data(prepared.gap, prepared.edge_resolution, solutions, last_shells, groups)
    data = DiscreteData(
        grid=prepared.grid,
        weights=SparseWeights.mean(weights),
        weights_by_z=by_z,
        fermionic=basis,
        bosonic=prepared.measurements.bosonic,
        correlators=prepared.measurements.correlators,
        groups=groups,
        local_densities=np.array([prepared.adapted.restore(density) for density in densities]),
        discarded_weights=np.array([shift.discarded_weight for shift in shifts]),
        resolution=prepared.resolution,
        band_edge=prepared.edge,
        symmetry=prepared.adapted.symmetry,
        bath_is_discrete=prepared.is_discrete,
        typical_cutoff=min(shift.typical_cutoff for shift in shifts),
        omitted_coupling=max(shift.last_hopping for shift in shifts),
        temperatures=prepared.temperatures,
        thermodynamics_by_z=np.array([shift.thermodynamics for shift in shifts]),
        kept_counts=np.vstack(
            [np.insert(s.kept_counts, 0, i, axis=1) for i, s in enumerate(shifts)]
        ),
        flow=shifts[-1].flow,
        side_coupled_sites=padded([padded(shift.side_coupled_sites) for shift in shifts]),
        gap=gap,
    )
    return data if np.isinf(prepared.ceiling) else data.below(prepared.ceiling)
