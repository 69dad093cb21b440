"""The time and the memory of a solve, estimated from the sizes of its symmetry sectors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from adanrg.solver.engine.input import Probe, Problem
from adanrg.solver.errors import InputError
from adanrg.solver.numerics.bins import WIDTH_BINS, BinGrid
from adanrg.solver.problem.resources import Resources, available_memory
from adanrg.solver.symmetry.coupling import connected
from adanrg.solver.symmetry.groups import Symmetry, fuse_all, label_keys

# Seconds on one core of a 2023 server, for real numbers.
_EIGENVECTORS = (0.9e-10, 7e-8, 4e-5)  # times n^3, n^2 and 1
_MULTIPLICATION = 5e-11  # with its addition
_TRANSITION = (4e-9, 1.5e-9)  # and per pair of operators
_COMPLEX = 3.5  # times as long
_THERMAL_SCALE = 5  # in units of T: from this hopping down, discarded states have weight
_INTERPRETER = 200e6  # bytes, before a solve begins
_HEADROOM = 1.3  # on the working arrays, for their temporaries


@dataclass(frozen=True)
class Cost:
    """Expect the time to be right within a factor of three.

    `memory` is the peak of one process and `scratch` its use of the disk, both in bytes.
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

    def require_room(self, processes: int, resources: Resources) -> None:
        """Refuse what this many processes cannot do on this machine."""
        advice = ["lower n_keep (and raise Lambda)"]
        advice += ["set interleaved=True"] * (
            not self.interleaved and self.largest_block > self.n_keep
        )
        advice += ["use fewer workers or ranks"] * (processes > 1)
        advice += ["keep more symmetry"]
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


@dataclass(frozen=True, eq=False)
class Sectors:
    """The expected sectors of one kind of shell."""

    labels: np.ndarray
    sizes: np.ndarray
    kept: np.ndarray

    @property
    def diagonalization(self) -> float:
        """In seconds."""
        return float(np.minimum(self.sizes, 1) @ (self.sizes[:, None] ** [3, 2, 0] @ _EIGENVECTORS))

    def spectral_sums(self, symmetry: Symmetry, probe: Probe, thermal: bool) -> float:
        out, into, *_ = connected(symmetry, self.labels, probe.operators.rank).T
        rows = self.sizes if thermal else 2 * self.kept
        transitions = rows[out] @ self.sizes[into] / (1 + (probe.adjoint_phases is not None))
        length = np.average(self.sizes + self.kept, weights=self.sizes**2)
        products = len(probe.operators.elements) * length * _MULTIPLICATION
        return float(transitions * (products + _TRANSITION[0] + len(probe.pairs) * _TRANSITION[1]))


def expected_sectors(problem: Problem, n_keep: int) -> list[Sectors]:
    """By shell. Once shells are cut, the kept multiplets spread as in the first one that was."""
    labels = np.zeros((1, len(problem.symmetry)), np.int64)
    counts: np.ndarray = np.ones(1)
    steady: dict[object, Sectors] = {}
    shells: list[Sectors] = []
    is_cut = False
    for site in problem.sites:
        if site.labels not in steady:
            blocks, _, fused, *_ = fuse_all(problem.symmetry, labels, np.array(site.labels))
            _, first, sector = np.unique(label_keys(fused), return_index=True, return_inverse=True)
            sizes = np.bincount(sector, counts[blocks])
            shell = Sectors(fused[first], sizes, sizes * min(n_keep / sizes.sum(), 1))
            if is_cut:
                steady[site.labels] = shell
            else:
                is_cut = bool(shells) and sizes.sum() > n_keep
                labels, counts = shell.labels, shell.kept if shells else sizes
        shells.append(steady.get(site.labels, shell))
    return shells


def chain_cost(
    problem: Problem, shells: Sequence[Sectors], grid: BinGrid, budget: float
) -> tuple[float, float, float]:
    """The seconds, the peak memory and the scratch space of one z-shift."""
    is_complex = problem.dtype.kind == "c"
    seconds: dict[tuple[Sectors, bool], float] = {}
    kinds = [
        (shell, site.omitted_coupling < _THERMAL_SCALE * problem.temperature)
        for shell, site in zip(shells, problem.sites, strict=True)
    ]
    for shell, thermal in set(kinds):
        sums = (shell.spectral_sums(problem.symmetry, probe, thermal) for probe in problem.probes)
        seconds[shell, thermal] = shell.diagonalization + sum(sums)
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
    bins = 8 * (2 * grid.count + 1) * WIDTH_BINS * sum(len(probe.pairs) for probe in problem.probes)
    memory = _INTERPRETER + _HEADROOM * itemsize * working + 3 * bins + min(stored, budget)
    total = sum(seconds[kind] for kind in kinds) * (_COMPLEX if is_complex else 1)
    return total, float(memory), float(max(stored - budget, 0))
