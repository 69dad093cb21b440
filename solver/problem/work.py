"""The time and the memory of one z-shift, from the sizes of its symmetry sectors."""

import time
from collections import Counter
from collections.abc import Sequence
from functools import cache

import numpy as np

from adanrg.core.numerics.bins import WIDTH_BINS, BinGrid
from adanrg.solver.engine.input import Problem
from adanrg.solver.problem.sectors import Sectors
from adanrg.solver.symmetry.coupling import connected

# In units of `pace`: per n^3 and n^2 of a sector, per multiplication and per transition of the
# spectral sums, and per shell and probe.
_WORK = (3.9e-8, 8.1e-5, 3.4e-9, 2.45e-5, 0.37)
_CURVES = 0.03  # in the same units, per frequency bin and column
_SECTORS = 100  # this many double the bookkeeping of a shell
_COMPLEX = (2.5, 2.2, 2.5, 1.6)  # times as long, for the first four
_THERMAL_SCALE = 1.0  # in units of T: from this hopping down, discarded states have weight
_INTERPRETER = 235e6  # bytes, before a solve begins
_HEADROOM = 1.3  # on the working arrays, for their temporaries
_TRIAL_SIZE, _TRIALS = 128, 25


@cache
def pace() -> float:
    """The seconds that this machine takes for one small eigendecomposition."""
    matrix, seconds = np.cos(np.arange(_TRIAL_SIZE**2.0) ** 2).reshape(_TRIAL_SIZE, -1), []
    for _ in range(_TRIALS):
        start = time.perf_counter()
        np.linalg.eigh(matrix)
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def operations(problem: Problem, shells: Sequence[Sectors]) -> np.ndarray:
    """The counts that `_WORK` prices."""
    kinds = Counter(
        (shell, len(site.labels), site.omitted_coupling < _THERMAL_SCALE * problem.temperature)
        for shell, site in zip(shells, problem.sites, strict=True)
    )
    total = np.zeros(len(_WORK))
    for (shell, paths, is_thermal), count in kinds.items():
        total[:2] += count * shell.powers[:2]
        for probe in problem.probes:
            out, into = connected(problem.symmetry, shell.labels, probe.operators.rank).T[:2]
            rows = (shell.sizes + shell.kept if is_thermal else 2 * shell.kept)[out]
            transitions = (
                count * rows * shell.sizes[into] / (1 + (probe.adjoint_phases is not None))
            )
            lengths = shell.sizes[into] + shell.sizes[out] / paths + shell.kept[out]
            total[2] += len(probe.operators.elements) * transitions @ lengths
            total[3] += transitions.sum() * (1 + len(probe.pairs) / 4) * (2 if problem.gap else 1)
    total[:4] *= _COMPLEX if problem.dtype.kind == "c" else 1
    total[4] = sum(1 + len(shell.labels) / _SECTORS for shell in shells) * (1 + len(problem.probes))
    return total


def chain_seconds(problem: Problem, shells: Sequence[Sectors]) -> float:
    return pace() * float(operations(problem, shells) @ _WORK)


def curve_seconds(problem: Problem, grid: BinGrid) -> float:
    return pace() * _CURVES * grid.count * _columns(problem)


def chain_bytes(problem: Problem, shells: Sequence[Sectors], grid: BinGrid) -> tuple[float, float]:
    """What a process needs in memory, and what waits between the passes."""
    itemsize = problem.dtype.itemsize
    stored = itemsize * sum(shell.sizes @ shell.sizes + shell.kept @ shell.kept for shell in shells)
    operators = [len(probe.operators.elements) for probe in problem.probes]
    working = max(
        shell.sizes @ shell.sizes
        + 2 * shell.sizes.max() ** 2
        + 3 * max(operators, default=0) * shell.kept.max() * shell.sizes.max()
        + 6 * sum(operators) * shell.kept @ shell.kept
        for shell in set(shells)
    )
    bins = 8 * (2 * grid.count + 1) * WIDTH_BINS * _columns(problem)
    return float(_INTERPRETER + _HEADROOM * itemsize * working + 3 * bins), float(stored)


def _columns(problem: Problem) -> int:
    return sum(len(probe.pairs) for probe in problem.probes)
