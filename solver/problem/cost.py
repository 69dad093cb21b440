"""What a solve would take, and whether the machine has room for it."""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from adanrg.core.errors import InputError
from adanrg.core.machine import file_size_limit, process_memory_limit
from adanrg.core.numerics.bins import WIDTH_BINS, BinGrid
from adanrg.solver.engine.input import Problem
from adanrg.solver.problem.resources import Resources, available_memory
from adanrg.solver.problem.sectors import Sectors
from adanrg.solver.symmetry.coupling import connected

# In units of `pace`: per n^3 and n^2 of a sector, per multiplication and per transition of the
# spectral sums, and per shell and set of operators.
_WORK = (3.9e-8, 8.1e-5, 3.4e-9, 2.45e-5, 0.37)
_CURVES = 0.03  # in the same units, per frequency bin and column
_SECTORS = 100  # this many double the bookkeeping of a shell
_COMPLEX = (2.5, 2.2, 2.5, 1.6)  # times as long, for the first four
_THERMAL_SCALE = 1.0  # in units of T: from this hopping down, discarded states have weight
INTERPRETER = 235e6  # bytes, before a solve begins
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
        for correlator_set in problem.correlator_sets:
            out, into = connected(problem.symmetry, shell.labels, correlator_set.operators.rank).T[
                :2
            ]
            rows = (shell.sizes + shell.kept if is_thermal else 2 * shell.kept)[out]
            transitions = (
                count * rows * shell.sizes[into] / (1 + (correlator_set.adjoint_phases is not None))
            )
            lengths = shell.sizes[into] + shell.sizes[out] / paths + shell.kept[out]
            total[2] += len(correlator_set.operators.elements) * transitions @ lengths
            total[3] += (
                transitions.sum() * (1 + len(correlator_set.pairs) / 4) * (2 if problem.gap else 1)
            )
    total[:4] *= _COMPLEX if problem.dtype.kind == "c" else 1
    total[4] = sum(1 + len(shell.labels) / _SECTORS for shell in shells) * (
        1 + len(problem.correlator_sets)
    )
    return total


def chain_seconds(problem: Problem, shells: Sequence[Sectors]) -> float:
    return pace() * float(operations(problem, shells) @ _WORK)


def curve_seconds(problem: Problem, grid: BinGrid) -> float:
    return pace() * _CURVES * grid.count * _columns(problem)


def chain_bytes(problem: Problem, shells: Sequence[Sectors], grid: BinGrid) -> tuple[float, float]:
    """What a process needs in memory, and what waits between the passes."""
    itemsize = problem.dtype.itemsize
    stored = itemsize * sum(shell.sizes @ shell.sizes + shell.kept @ shell.kept for shell in shells)
    operators = [
        len(correlator_set.operators.elements) for correlator_set in problem.correlator_sets
    ]
    working = max(
        shell.sizes @ shell.sizes
        + 2 * shell.sizes.max() ** 2
        + 3 * max(operators, default=0) * shell.kept.max() * shell.sizes.max()
        + 6 * sum(operators) * shell.kept @ shell.kept
        for shell in set(shells)
    )
    bins = 8 * (2 * grid.count + 1) * WIDTH_BINS * _columns(problem)
    return float(INTERPRETER + _HEADROOM * itemsize * working + 3 * bins), float(stored)


def _columns(problem: Problem) -> int:
    return sum(len(correlator_set.pairs) for correlator_set in problem.correlator_sets)


@dataclass(frozen=True)
class Cost:
    """What a solve would take. Time and memory hold within a factor of 1.5 on an idle machine.

    Attributes:
        seconds: The wall time on `processes` cores or ranks.
        memory: The peak of one process, in bytes.
        scratch: The disk space of one process, in bytes.
        Lambda: The discretization that would be used, with `n_z` shifts.
        n_keep: The multiplets that are foreseen in a shell.
        symmetry: The names of the symmetries that were found.
        interleaved: Whether the channels would join one at a time.
        shells: The number of NRG iterations.
        largest_block: The size of the largest matrix to diagonalize.
    """

    seconds: float
    memory: float
    scratch: float
    processes: int
    Lambda: float
    n_z: int
    n_keep: int
    symmetry: tuple[str, ...]
    interleaved: bool
    shells: int
    largest_block: int

    def __str__(self) -> str:
        time = f"{self.seconds:.0f} s" if self.seconds < 120 else f"{self.seconds / 60:.0f} min"
        return (
            f"about {time} on {self.processes} process(es), each with {_size(self.memory)} of "
            f"memory and {_size(self.scratch)} of scratch; Lambda = {self.Lambda:g}, "
            f"n_z = {self.n_z}, n_keep = {self.n_keep}, {self.shells} "
            f"{'interleaved ' * self.interleaved}shells, blocks up to {self.largest_block}, "
            f"symmetry {', '.join(self.symmetry) or 'none'}"
        )

    def require_resources(self, processes: int, resources: Resources) -> None:
        """Refuse what this many processes cannot do on this machine."""
        advice = ["lower n_keep (and raise Lambda)"]
        advice += ["set interleaved=True"] * (
            not self.interleaved and self.largest_block > self.n_keep
        )
        advice += ["keep more symmetry"]
        if self.memory > (allowed := process_memory_limit()):
            raise InputError(
                f"the solve needs about {_size(self.memory)} of memory in each process, with "
                f"n_keep = {self.n_keep} and blocks up to {self.largest_block}, but ulimit (-v, -d "
                f"or -m) leaves {_size(allowed)}: raise that limit, or " + ", or ".join(advice)
            )
        if self.scratch > (allowed := file_size_limit()):
            raise InputError(
                f"the solve needs a scratch file of about {_size(self.scratch)}, but ulimit -f "
                f"allows {_size(allowed)}: raise that limit or memory, or {advice[0]}"
            )
        advice[-1:-1] = ["use fewer workers or ranks"] * (processes > 1)
        if (needed := processes * self.memory) > (available := available_memory()):
            raise InputError(
                f"the solve needs about {_size(needed)} of memory, with n_keep = {self.n_keep} and "
                f"blocks up to {self.largest_block}, but {_size(available)} is available: "
                + ", or ".join(advice)
            )
        spilled = processes * self.scratch
        if needed + spilled > available and resources.scratch_is_memory:
            raise InputError(
                f"the solve needs about {_size(needed + spilled)} of memory, but "
                f"{_size(available)} is available. {_size(spilled)} of that is scratch in "
                f"{resources.folder}, which lies in memory (a tmpfs or ramfs): choose a scratch "
                f"folder on a disk, or {advice[0]}"
            )
        if spilled > resources.free_disk:
            raise InputError(
                f"the solve needs about {_size(spilled)} of scratch space, but "
                f"{resources.folder} has {_size(resources.free_disk)}: choose another scratch "
                f"folder, or raise memory, or {advice[0]}"
            )


def _size(count: float) -> str:
    return f"{count / 1e6:.0f} MB" if count < 1e9 else f"{count / 1e9:.1f} GB"
