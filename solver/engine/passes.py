"""One chain, from its sites to binned weights."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from adanrg.solver.engine.density_matrix import (
    Density,
    edge_weight,
    local_density,
    reduced_matrices,
    state_weights,
)
from adanrg.solver.engine.diagonalization import diagonalize
from adanrg.solver.engine.histogram import BOUND, Gap
from adanrg.solver.engine.input import Probe, Problem
from adanrg.solver.engine.lehmann import LehmannSum, WeightedShell
from adanrg.solver.engine.levels import Levels
from adanrg.solver.engine.scratch import Scratch
from adanrg.solver.engine.shell import Shell
from adanrg.solver.engine.truncation import Truncation, cuts_of
from adanrg.solver.engine.work_share import WorkShare
from adanrg.solver.numerics.bins import BinGrid, SparseWeights


@dataclass(frozen=True)
class ChainSolution:
    weights: SparseWeights  # (frequency, width, pair), the pairs of all probes in order
    sharp_weights: np.ndarray  # (frequency, pair)
    local_density: np.ndarray
    discarded_weight: float
    most_kept: int
    cuts: np.ndarray
    seconds: dict[str, float]
    # With a gap: the parts of `weights` at its edge, in the `lines` below it, and elsewhere.
    sheets: list[SparseWeights]
    lines: np.ndarray  # rows of two indices into the last shell's levels


def solve_chain(
    problem: Problem,
    truncation: Truncation,
    grid: BinGrid,
    scratch: Scratch,
    work_share: WorkShare,
    report: Callable[[float], None],
) -> tuple[ChainSolution, list[Levels]]:
    """Run the three passes. `report` gets the fraction done, after every shell."""
    count, temperature = len(problem.sites), problem.temperature
    times = [time.perf_counter()]
    shells: list[Shell] = []
    for shell, bras in diagonalize(problem, truncation, work_share):
        scratch["bras", len(shells)] = bras
        del bras  # before the next shell's are made
        shells.append(shell)
        report(0.5 * len(shells) / count)
    times.append(time.perf_counter())

    weights, edge_weights = state_weights(shells, temperature), np.zeros(count)
    for index, matrices in reduced_matrices(shells, weights, scratch, work_share):
        scratch["density", index] = matrices
        edge_weights[index] = edge_weight(shells[index], matrices)
    times.append(time.perf_counter())

    def weighted_shell(index: int) -> WeightedShell:
        density = Density.of(shells[index], scratch["density", index], weights[index])
        return WeightedShell(shells[index], scratch["bras", index], density)

    levels = [Levels.of(shell) for shell in shells]
    lines = levels[-1].lines_below(problem.gap * (1 - BOUND), grid.count)
    frequencies = np.diff(levels[-1].energies[lines]).ravel()
    parities = levels[-1].labels[lines, 0].sum(axis=1) % 2

    def gap_for(probe: Probe) -> Gap | None:
        driven = np.where(parities == probe.operators.rank[0], frequencies, np.inf)
        return Gap(problem.gap, driven, temperature > 0) if problem.gap else None

    sums = [LehmannSum(p, grid, work_share, weighted_shell(0), gap_for(p)) for p in problem.probes]
    for index in range(1, count):
        current = weighted_shell(index)
        for lehmann_sum in sums:
            lehmann_sum.add_shell(current, temperature)
        report(0.5 + 0.5 * (index + 1) / count)
    binned, sharp = zip(*(sums.pop(0).weights() for _ in problem.probes), strict=True)
    times.append(time.perf_counter())

    # Near the temperature, the upper states are occupied thermally.
    first_thermal = next(index for index, each in enumerate(weights) if each.any())
    stages = ("diagonalization", "density_matrix", "spectral_sums")
    whole, *sheets = map(SparseWeights.side_by_side, zip(*binned, strict=True))
    solution = ChainSolution(
        weights=whole,
        sheets=sheets,
        lines=lines,
        sharp_weights=np.concatenate(sharp, axis=1),
        local_density=local_density(shells[0], scratch["bras", 0], scratch["density", 0]),
        discarded_weight=float(edge_weights[:first_thermal].max(initial=0)),
        cuts=cuts_of(shells),
        most_kept=max(int(shell.kept.sum()) for shell in shells),
        seconds=dict(zip(stages, np.diff(times).tolist(), strict=True)),
    )
    return solution, levels
