"""The sizes of the symmetry sectors that a solve will meet, foreseen without diagonalizing."""

from dataclasses import dataclass

import numpy as np

from adanrg.solver.engine.input import Problem
from adanrg.solver.engine.truncation import UNCUT_SHELLS, Truncation
from adanrg.solver.symmetry.groups import fuse_all, label_keys

_EIGENVECTORS = (0.9e-10, 7e-8, 4e-5)  # seconds on one core of a 2023 server, per n^3, n^2 and 1
_IN_GAP = 0.3  # of the usual count, what a shell keeps far below a gap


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

    @property
    def diagonalization(self) -> float:
        """In seconds, by which the default counts are chosen."""
        return float(self.powers @ _EIGENVECTORS)


def widest_sectors(problem: Problem, n_keep: int, narrows: bool = False) -> list[Sectors]:
    """By shell. Once shells are cut, the kept multiplets spread as in the first one that was.

    In fact low energies favour small quantum numbers. With `narrows`, their variance is that of a
    system that has only about as many multiplets as are kept.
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
            sizes = shares = np.bincount(sector, counts[blocks])
            if narrows and sizes.sum() > n_keep:
                shares = sizes ** (np.log(sizes.sum() + 1) / np.log(n_keep + 1))
            shell = Sectors(fused[first], sizes, shares * min(n_keep, sizes.sum()) / shares.sum())
            if is_cut:
                steady[site.labels] = shell
            else:
                is_cut = bool(shells) and sizes.sum() > n_keep
                labels, counts = shell.labels, shell.kept if shells else sizes
        shells.append(steady.get(site.labels, shell))
    return shells


def expected_sectors(
    problem: Problem, truncation: Truncation, crowded_above: float
) -> list[Sectors]:
    """By shell. Above the scale `crowded_above`, and at first, shells keep all that they may."""
    usual = truncation.likely or truncation.n_keep
    shapes, known = widest_sectors(problem, usual, narrows=True), {}
    shells, states = [], shapes[0].sizes.sum()
    for index, (shape, site) in enumerate(zip(shapes, problem.sites, strict=True)):
        count = usual * (_IN_GAP if site.omitted_coupling < truncation.in_gap[0] else 1)
        if index < UNCUT_SHELLS or site.omitted_coupling > crowded_above:
            count = truncation.n_keep if truncation.fewest > 1 else usual
        if index:
            before = shapes[index - 1].kept if index > 1 else shapes[0].sizes
            states = states * shape.sizes.sum() / before.sum()
        key = shape, round(states), round(min(count, states) if index else states)
        if key not in known:
            sizes, kept = (
                total * each / each.sum()
                for total, each in zip(key[1:], (shape.sizes, shape.kept), strict=True)
            )
            known[key] = Sectors(shape.labels, sizes, kept)
        shells.append(known[key])
        states = key[2]
    return shells
