"""One chain, from its sites to binned weights."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from adanrg.solver.engine.density_matrix import density_matrices, discarded_weight, local_density
from adanrg.solver.engine.diagonalization import diagonalize
from adanrg.solver.engine.lehmann import LehmannSum
from adanrg.solver.engine.levels import Levels
from adanrg.solver.engine.problem import Problem
from adanrg.solver.engine.truncation import Truncation, cuts_of
from adanrg.solver.spectra.bins import BinGrid, SparseWeights


@dataclass(frozen=True)
class ChainSolution:
    weights: SparseWeights  # (frequency, width, pair), the pairs of all probes in order
    sharp_weights: np.ndarray  # (frequency, pair)
    local_density: np.ndarray
    discarded_weight: float
    most_kept: int
    cuts: np.ndarray
    seconds: dict[str, float]


def solve_chain(
    problem: Problem, truncation: Truncation, grid: BinGrid, report: Callable[[float], None]
) -> tuple[ChainSolution, list[Levels]]:
    """Run the three passes. `report` gets the fraction done, after every shell."""
    count = len(problem.sites)
    times = [time.perf_counter()]
    shells = []
    for shell in diagonalize(problem, truncation):
        shells.append(shell)
        report(0.5 * len(shells) / count)
    times.append(time.perf_counter())

    densities = density_matrices(shells, problem.temperature)
    times.append(time.perf_counter())

    first = shells[0], densities[0]
    sums = [LehmannSum(problem.symmetry, probe, grid, *first) for probe in problem.probes]
    for index in range(1, count):
        for lehmann_sum in sums:
            lehmann_sum.add_shell(shells[index], densities[index], problem.temperature)
        report(0.5 + 0.5 * (index + 1) / count)
    times.append(time.perf_counter())

    weights, sharp = zip(*(lehmann_sum.weights() for lehmann_sum in sums), strict=True)
    stages = ("diagonalization", "density_matrix", "spectral_sums")
    solution = ChainSolution(
        weights=SparseWeights.of(np.concatenate(weights, axis=2)),
        sharp_weights=np.concatenate(sharp, axis=1),
        local_density=local_density(*first),
        discarded_weight=discarded_weight(shells, densities),
        cuts=cuts_of(shells),
        most_kept=max(shell.kept for shell in shells),
        seconds=dict(zip(stages, np.diff(times).tolist(), strict=True)),
    )
    return solution, [Levels.of(shell) for shell in shells]
