"""The sizes of the symmetry sectors that a solve will meet, foreseen without diagonalizing."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from adanrg.solver.engine.input import Problem
from adanrg.solver.engine.truncation import Truncation
from adanrg.solver.symmetry.groups import dimensions, fuse_all, label_keys

_USUAL_COUNT = 500  # the first guess of the kept multiplets, on which their spread hardly depends
_LEVEL = 0.75  # the energy that a site adds to the free levels, in units of its hopping
_LEVEL_BINS, _BINS_PER_HOPPING = 256, 4  # of the histogram of a shell's levels


@dataclass(frozen=True, eq=False)
class Sectors:
    """The expected sectors of one kind of shell."""

    labels: np.ndarray
    sizes: np.ndarray
    kept: np.ndarray

    @property
    def powers(self) -> np.ndarray:
        """The sums of n^3, n^2 and 1 over the sectors."""
        return np.minimum(self.sizes, 1) @ self.sizes[:, None] ** [3, 2, 0]


def expected_sectors(problem: Problem, truncation: Truncation) -> list[Sectors]:
    """By shell, if `truncation` met the levels of free electrons."""
    shapes, known = _shapes(problem, min(truncation.n_keep, _USUAL_COUNT)), {}
    shells, before, kept = [], 1.0, 1
    for index, (shape, site, states) in enumerate(
        zip(shapes, problem.sites, _free_levels(problem), strict=True)
    ):
        growth, hopping = shape.sizes / before, site.omitted_coupling
        dimension = np.average(dimensions(problem.symmetry, shape.labels), weights=shape.kept)
        ranks = dimension * np.arange(max(round(kept * growth.sum()), 1))
        energies = np.searchsorted(states, ranks) * max(hopping, problem.gap) / _BINS_PER_HOPPING
        scale = problem.sites[max(index - 1, 0)].omitted_coupling
        count = truncation.count(
            energies, np.ones(len(ranks)), growth, scale, site.perturbation, index
        )
        count = count if hopping else min(count, kept)  # the last shell hands nothing on
        if (key := (shape, kept, count)) not in known:
            known[key] = Sectors(shape.labels, kept * growth, count * shape.kept / shape.kept.sum())
        shells.append(known[key])
        before, kept = shape.kept.sum(), count
    return shells


def _free_levels(problem: Problem) -> Iterator[np.ndarray]:
    """By shell, the number of states up to each energy, in fractions of the next hopping.

    Each flavour of a site stands for one level somewhat below its hopping, or at the gap.
    """
    first, levels = problem.sites[0], list[float]()
    local = np.linalg.eigvalsh(first.hamiltonian)
    for before, site in zip((None, *problem.sites), problem.sites, strict=False):
        if before:
            flavours = round(np.log2(dimensions(problem.symmetry, np.array(site.labels)).sum()))
            levels += [max(_LEVEL * before.omitted_coupling, problem.gap)] * flavours
        step = (max(site.omitted_coupling, problem.gap) or 1.0) / _BINS_PER_HOPPING
        reach = step * _LEVEL_BINS
        states = np.histogram(local - local[0], _LEVEL_BINS, (0, reach))[0].astype(float)
        states *= dimensions(problem.symmetry, np.array(first.labels)).mean()
        for shift in (round(level / step) for level in levels if level < reach):
            states[shift:] += states[: _LEVEL_BINS - shift].copy()
        yield states.cumsum()


def _shapes(problem: Problem, n_keep: int) -> list[Sectors]:
    """By shell. Once shells are truncated, the kept multiplets spread as in the first one that was.

    Low energies favour small quantum numbers, so their variance is that of a system that has only
    about as many multiplets as are kept.
    """
    labels = np.zeros((1, len(problem.symmetry)), np.int64)
    counts: np.ndarray = np.ones(1)
    steady: dict[object, Sectors] = {}
    shells: list[Sectors] = []
    is_cut = False
    for site in problem.sites:
        if site.labels not in steady:
            blocks, _, fused, *_ = fuse_all(problem.symmetry, labels, np.array(site.labels))
            _, first, sector = np.unique(label_keys(fused), return_index=True, return_inverse=True)
            sizes = kept = np.bincount(sector, counts[blocks])
            if shells and sizes.sum() > n_keep:
                kept = sizes ** (np.log(sizes.sum() + 1) / np.log(n_keep + 1))
                kept *= n_keep / kept.sum()
            shell = Sectors(fused[first], sizes, kept)
            if is_cut:
                steady[site.labels] = shell
            else:
                is_cut = bool(shells) and sizes.sum() > n_keep
                labels, counts = shell.labels, shell.kept
        shells.append(steady.get(site.labels, shell))
    return shells
