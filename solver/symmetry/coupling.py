"""Tables of all that the engine needs of a group: how labels fuse, and how operators recouple.

A path joins a multiplet of the blocks with one of the site, into a sector. Where a product holds a
label several times, an outer-multiplicity index, `copy`, tells those apart: in paths, and in the
reduced elements of operators. Only SU(N) has copies above 0.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from adanrg.core.numerics.compiled import without_allocation
from adanrg.solver.symmetry import recoupling
from adanrg.solver.symmetry.groups import (
    Group,
    Label,
    Symmetry,
    dimension,
    dimensions,
    fuse_all,
    label_keys,
    twice_spins,
    unitary_part,
)
from adanrg.solver.symmetry.unitary.terms import Ends, UnitaryTerms, adjoint_factors, joined

_ON_BLOCKS, _ON_SITE, _ON_BOTH = range(3)  # where an operator acts
_SHELLS = 12  # whose tables are kept: the same sectors come up shell after shell


class Terms(NamedTuple):
    """Rows of (bra, ket, copy of the blocks' operator, copy of the site's), and their factors.

    Those of target t are the rows from `first[t]` to `first[t + 1]`, by bra and then by ket.
    """

    first: np.ndarray
    rows: np.ndarray
    factors: np.ndarray


class _Paths(NamedTuple):
    first: np.ndarray  # by sector, with the total at the end
    block: np.ndarray
    site: np.ndarray
    spins: np.ndarray  # (sector, SU(2) factor)
    block_spins: np.ndarray
    site_spins: np.ndarray
    block_signs: np.ndarray  # of moving a fermion past the block


class Coupling:
    """For sorted labels of the blocks, and those of one site.

    Attributes:
        labels: Of the sectors, sorted.
        first_path: By sector, with the total at the end.
        block, site, copy: By path.
        dimensions, block_dimensions: The states in one multiplet.
    """

    def __init__(self, symmetry: Symmetry, blocks: np.ndarray, site: np.ndarray) -> None:
        self._symmetry, self._block_labels, self._site_labels = symmetry, blocks, site
        block, member, fused, copy, step = fuse_all(symmetry, blocks, site)
        _, first, sector = np.unique(label_keys(fused), return_index=True, return_inverse=True)
        order = np.argsort(sector, kind="stable")
        self.labels, self.block, self.site = fused[first], block[order], member[order]
        self.first_path = np.append(0, np.bincount(sector).cumsum())
        self.copy, self._steps, tables = copy[order], step[order], (self.labels, blocks, site)
        spins = [twice_spins(symmetry, each) for each in tables]
        self.dimensions, self.block_dimensions = (dimensions(symmetry, t) for t in tables[:2])
        signs = 1 - 2 * blocks[:, 0]
        self._paths = _Paths(self.first_path, self.block, self.site, *spins, signs)  # type: ignore[call-arg]
        self._known: dict[tuple[str, Label], Any] = {}

    def rank_dimension(self, rank: Label) -> int:
        return dimension(self._symmetry, rank)

    def pairs(self, rank: Label) -> np.ndarray:
        """The reduced matrices of an operator of this rank, as the rows of `connected`."""
        return self._cached("pairs", rank, lambda: connected(self._symmetry, self.labels, rank))

    def block_operator(self, rank: Label) -> Terms:
        """By pair, <bra path||T x 1||ket path> in units of the element between their blocks."""
        return self._terms(_ON_BLOCKS, rank, self.pairs(rank))

    def site_operator(self, rank: Label) -> Terms:
        """By pair, <bra path||1 x T||ket path> in units of the element between their multiplets."""
        return self._terms(_ON_SITE, rank, self.pairs(rank))

    def hopping(self, rank: Label) -> Terms:
        """By sector, sum_m B_m^+ A_m in units of A's block and conj <ket's site||B||bra's>."""
        sectors = np.arange(len(self.labels))
        return self._terms(_ON_BOTH, rank, np.outer(sectors, [1, 1, 0, 0]))

    def adjoint(self, rank: Label) -> Terms:
        """By pair, the reverse ones as the bras, which give it for the tensor made of adjoints."""

        def make() -> Terms:
            pairs, count = self.pairs(rank), len(self.labels)
            keys = pairs[:, 1] * count + pairs[:, 0]
            order, wanted = np.argsort(keys), pairs[:, 0] * count + pairs[:, 1]
            start, stop = (np.searchsorted(keys[order], wanted, side) for side in ("left", "right"))
            first = np.append(0, (stop - start).cumsum())
            own = np.repeat(np.arange(len(pairs)), stop - start)
            rows = np.zeros((len(own), 4), np.int32)
            rows[:, 0] = order[np.arange(len(own)) + (start - first[:-1])[own]]
            out, into = self._paths.spins[pairs[own, :2].T]
            factors = recoupling.adjoint_factor(into, out, self._spins(rank))
            if any(rank[part := unitary_part(self._symmetry)]):
                steps = pairs[own, 3], pairs[rows[:, 0], 3]
                factors *= adjoint_factors(self.labels[pairs[own, 0], part], rank[part], *steps)
            return Terms(first, rows, factors)

        return self._cached("adjoint", rank, make)

    def _terms(self, kind: int, rank: Label, targets: np.ndarray) -> Terms:
        def make() -> Terms:
            own_rank = (0,) * len(rank) if kind == _ON_SITE else rank
            out, into, copy, step = connected(self._symmetry, self._block_labels, own_rank).T
            count = len(self._block_labels)
            links = np.full((count, count, copy.max(initial=0) + 1), -1, np.int16)
            links[out, into, copy] = step
            terms = _matching(self._paths, targets, links[:, :, 0] >= 0, kind == _ON_BLOCKS)
            sectors = np.repeat(targets[:, :2], np.diff(terms.first), axis=0).T
            ends, spins = terms.rows[:, :2].T, self._spins(rank)
            terms.factors[:] = _factors(kind, self._paths, sectors, ends, spins, rank[0])
            if Group.SUN in self._symmetry:
                return self._with_unitary_factors(kind, rank, terms, targets[:, 3], links)
            return terms

        return self._cached(str(kind), rank, make)

    def _with_unitary_factors(
        self, kind: int, rank: Label, terms: Terms, steps: np.ndarray, links: np.ndarray
    ) -> Terms:
        part, paths = unitary_part(self._symmetry), terms.rows[:, :2].T
        sites, kinds = np.unique(self._site_labels[:, part], axis=0, return_inverse=True)
        blocks, kinds = self._block_labels[self.block, part], kinds.ravel()[self.site]
        bras, kets = (Ends(blocks[each], kinds[each], self._steps[each]) for each in paths)
        unitary = UnitaryTerms(list(map(tuple, sites.tolist())), rank[part], bras, kets)
        steps, links = np.repeat(steps, np.diff(terms.first)), links[tuple(self.block[paths])]
        if kind == _ON_BLOCKS:
            parts = unitary.on_blocks(links, steps)
        else:
            parts = unitary.on_site(steps) if kind == _ON_SITE else unitary.on_both(links)
        own, block_copy, site_copy, factors = joined(parts)
        rows = np.column_stack([terms.rows[own, :2], block_copy, site_copy]).astype(np.int32)
        return Terms(np.searchsorted(own, terms.first), rows, terms.factors[own] * factors)

    def _spins(self, rank: Label) -> np.ndarray:
        return twice_spins(self._symmetry, np.array(rank))

    def _cached(self, name: str, rank: Label, make: Callable[[], Any]) -> Any:
        if (name, rank) not in self._known:
            self._known[name, rank] = make()
        return self._known[name, rank]


def coupling_of(symmetry: Symmetry, blocks: np.ndarray, site: tuple[Label, ...]) -> Coupling:
    return _coupling_of(symmetry, blocks.tobytes(), site)


@lru_cache(_SHELLS)
def _coupling_of(symmetry: Symmetry, blocks: bytes, site: tuple[Label, ...]) -> Coupling:
    labels = np.frombuffer(blocks, np.int64).reshape(-1, len(symmetry))
    return Coupling(symmetry, labels, np.array(site))


def connected(symmetry: Symmetry, labels: np.ndarray, rank: Label) -> np.ndarray:
    """Rows (out, in, copy, step): the sorted `labels` that an operator of this rank connects."""
    return _connected(symmetry, labels.tobytes(), rank)


@lru_cache(256)
def _connected(symmetry: Symmetry, table: bytes, rank: Label) -> np.ndarray:
    labels = np.frombuffer(table, np.int64).reshape(-1, len(rank))
    incoming, _, fused, copy, step = fuse_all(symmetry, labels, np.array([rank]))
    known, wanted = label_keys(labels), label_keys(fused)
    outgoing = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
    return np.column_stack([outgoing, incoming, copy, step])[known[outgoing] == wanted]


def _matching(paths: _Paths, targets: np.ndarray, linked: np.ndarray, same_site: bool) -> Terms:
    """The paths of each target's two sectors whose blocks are `linked`."""
    first = np.zeros(len(targets) + 1, np.int64)
    tables = paths.first, paths.block, paths.site * same_site, targets, linked, first
    _list_terms(*tables, np.zeros((0, 4), np.int32))
    rows = np.zeros((first[-1], 4), np.int32)
    _list_terms(*tables, rows)
    return Terms(first, rows, np.ones(len(rows)))


@without_allocation
def _list_terms(
    first_path: np.ndarray,
    block: np.ndarray,
    site: np.ndarray,
    targets: np.ndarray,
    linked: np.ndarray,
    first: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Without `rows`, it only counts."""
    count = 0
    for target in range(targets.shape[0]):
        out, sector = targets[target, 0], targets[target, 1]
        for bra in range(first_path[out], first_path[out + 1]):
            for ket in range(first_path[sector], first_path[sector + 1]):
                if linked[block[bra], block[ket]] & (site[bra] == site[ket]):
                    if rows.size:
                        rows[count, 0], rows[count, 1] = bra, ket
                    count += 1
        first[target + 1] = count


def _factors(
    kind: int, paths: _Paths, sectors: np.ndarray, ends: np.ndarray, k: np.ndarray, is_odd: int
) -> np.ndarray:
    """Those of SU(2) and of fermions. `sectors` and `ends` hold the bras and the kets."""
    blocks = paths.block[ends]
    (b_, b), (s_, s) = paths.block_spins[blocks], paths.site_spins[paths.site[ends]]
    q_, q = paths.spins[sectors]
    if kind == _ON_BLOCKS:
        return recoupling.block_operator(b_, b, s, q_, q, k)
    signs = paths.block_signs[blocks[0]] if is_odd else 1
    if kind == _ON_SITE:
        return signs * recoupling.site_operator(s_, s, b, q_, q, k)
    return signs * recoupling.scalar_product(b, b_, s, s_, q, k)
