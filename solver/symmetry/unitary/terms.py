"""SU(N)'s share of a shell's coupling tables: for each term, its copies and their factors."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from adanrg.solver.symmetry.unitary.irreps import Dynkin, dimensions
from adanrg.solver.symmetry.unitary.six_j import association, exchange

_ROUNDING = 1e-13

# For some of the terms: which, the copies of the blocks' and of the site's operator, and factors.
Part = tuple[np.ndarray, np.ndarray | int, np.ndarray | int, np.ndarray]


class Ends(NamedTuple):
    """The bras or the kets of the terms."""

    block: np.ndarray  # its Dynkin labels
    site: np.ndarray  # an index into the site's distinct representations
    step: np.ndarray


class UnitaryTerms:
    """`links` is (term, copy): the step from the ket's block to the bra's, or -1."""

    def __init__(self, sites: list[Dynkin], rank: Dynkin, bras: Ends, kets: Ends) -> None:
        self._sites, self._rank, self._bras, self._kets = sites, rank, bras, kets

    def on_blocks(self, links: np.ndarray, steps: np.ndarray) -> Iterator[Part]:
        """`steps` lead from the ket's sector to the bra's."""
        bras, kets = self._bras, self._kets
        for which, s, _ in self._by_sites():
            rows, copy = np.nonzero(links[which] >= 0)
            own = which[rows]
            ways = (kets.step[own], steps[own]), (bras.step[own], links[own, copy])
            yield own, copy, 0, exchange(s, self._rank)(kets.block[own], *ways)

    def on_site(self, steps: np.ndarray) -> Iterator[Part]:
        bras, kets = self._bras, self._kets
        for own, total, s in self._by_sites():
            if (table := association(s, self._rank, total, False)).copies:
                factors = table(kets.block[own], (kets.step[own], steps[own]), bras.step[own])
                for copy, column in enumerate(factors.T):
                    yield own, 0, copy, column

    def on_both(self, links: np.ndarray) -> Iterator[Part]:
        bras, kets = self._bras, self._kets
        for which, s, total in self._by_sites():
            if (table := association(s, self._rank, total, True)).copies:
                rows, copy = np.nonzero(links[which] >= 0)
                own = which[rows]
                factors = table(kets.block[own], (bras.step[own], links[own, copy]), kets.step[own])
                for site_copy, column in enumerate(factors.T):
                    yield own, copy, site_copy, column

    def _by_sites(self) -> Iterator[tuple[np.ndarray, Dynkin, Dynkin]]:
        """The terms with one representation of the site in the bra and one in the ket."""
        keys = self._bras.site * len(self._sites) + self._kets.site
        for key in np.flatnonzero(np.bincount(keys)).tolist():
            bra, ket = divmod(key, len(self._sites))
            yield np.flatnonzero(keys == key), self._sites[bra], self._sites[ket]


def joined(parts: Iterator[Part]) -> list[np.ndarray]:
    """In the order of the terms, and without the factors that vanish."""
    none = np.zeros(0, np.int64)
    rows = [np.broadcast_arrays(*part) for part in (*parts, (none, 0, 0, none * 1.0))]
    columns = [np.concatenate(column) for column in zip(*rows, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    order = order[np.abs(columns[-1][order]) > _ROUNDING]
    return [column[order] for column in columns]


def adjoint_factors(
    labels: np.ndarray, rank: Dynkin, steps: np.ndarray, reverse_steps: np.ndarray
) -> np.ndarray:
    """As in `recoupling`, for pairs that end at `labels`: there and back is a singlet of k x k."""
    table = association(rank, rank, (0,) * len(rank), True)
    overlaps = table(labels, (steps, reverse_steps), np.zeros_like(steps))[:, 0]
    return overlaps * np.sqrt(dimensions(np.array(rank)))
