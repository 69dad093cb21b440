"""Overlaps between the ways to couple any representation b with two small ones, s and k.

Every way is an orthonormal basis of the highest states of b x s x k, and is known by its heads,
which lie in s x k. One basis times the overlaps is the other, so the overlaps solve small linear
equations whose size does not depend on b. Steps and heads are those of `fusion`.
"""

from functools import cache

import numpy as np

from adanrg.core.numerics.compiled import source_digest
from adanrg.solver.symmetry.unitary.fusion import clebsch, heads_with, tail_factors
from adanrg.solver.symmetry.unitary.irreps import Dynkin, irrep
from adanrg.solver.symmetry.unitary.row_cache import RowCache

try:
    _SOURCES = source_digest(__name__)[:12]
except OSError:
    _SOURCES = ""  # stored rows could be stale, so none are stored


class _Pairs:
    """The states of s x k, in spaces of equal weight. A row holds a square matrix for each space.

    `groups` lists the spaces by their size, as the states of s and of k: (space, member) each.
    """

    def __init__(self, s: Dynkin, k: Dynkin) -> None:
        weights = irrep(s).weights[:, None] + irrep(k).weights
        _, space = np.unique(weights.reshape(-1, len(s)), axis=0, return_inverse=True)
        space = space.ravel()
        sizes = np.bincount(space)[space]
        order = np.lexsort([space, sizes])
        row_start, member = np.empty_like(order), np.empty_like(order)
        row_start[order] = sizes[order].cumsum() - sizes[order]
        self.groups = []
        for size in np.unique(sizes):
            members = order[sizes[order] == size].reshape(-1, size)
            member[members] = np.arange(size)
            self.groups.append(np.divmod(members, irrep(k).size))
        self.row_start, self.member = (
            each.reshape(weights.shape[:2]) for each in (row_start, member)
        )


_pairs = cache(_Pairs)


def _in_turn(labels: np.ndarray, s: Dynkin, k: Dynkin, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Heads (b, space, state, copy) of (b s) k. A copy has the steps x and y, if it exists."""
    first, second = heads_with(s), heads_with(k)
    weights = first.small.weights
    (own, which), between = first.of(labels), labels[:, None] + weights
    later, index = second.of(np.maximum(between, 0))
    rows, columns = np.s_[:, :, None], np.s_[:, None, :]
    part = own[which][:, first.entry[x[rows], x[columns]]]
    part = part * later[index[:, x[columns]], second.entry[y[rows], y[columns]]]
    lowering, raising = first.small.raising[:, x[columns], x[rows]], second.small.raising
    moves = (lowering * raising[:, y[rows], y[columns]]).sum(axis=0)
    factors = tail_factors(between[:, None], weights - weights[:, None])
    factors, heads = factors[:, x[rows], x[columns]], np.zeros_like(part)
    while part.any():
        heads += part
        part = factors * (moves @ part)
    return heads


def _overlaps(basis: np.ndarray, other: np.ndarray) -> np.ndarray:
    """`basis` is triangular, so the rows of the copies that exist are equations enough."""
    exists = np.einsum("...ii->...i", basis)[..., None] > 0
    matrices = np.where(exists, basis, np.eye(basis.shape[-1]))
    return np.linalg.solve(matrices, other * exists).reshape(len(basis), -1)


def _name(*labels: Dynkin) -> str:
    words = "_".join("-".join(map(str, label)) for label in labels)
    return _SOURCES and f"six_j.{_SOURCES}.{words}"


class Exchange:
    """<(b s) k | (b k) s>"""

    def __init__(self, s: Dynkin, k: Dynkin) -> None:
        self._s, self._k, self._pairs = s, k, _pairs(s, k)
        self._rows = RowCache(self._compute, _name(s, k))

    def __call__(
        self,
        labels: np.ndarray,
        s_first: tuple[np.ndarray, np.ndarray],
        k_first: tuple[np.ndarray, np.ndarray],
    ) -> np.ndarray:
        """For each b of `labels`. Both ways are given by their steps in s and in k."""
        rows, which = self._rows(labels)
        return rows[which, self._pairs.row_start[s_first] + self._pairs.member[k_first]]

    def _compute(self, labels: np.ndarray) -> np.ndarray:
        s, k = self._s, self._k
        parts = [
            _overlaps(_in_turn(labels, s, k, x, y), _in_turn(labels, k, s, y, x))
            for x, y in self._pairs.groups
        ]
        return np.hstack(parts)


class Association:
    """<(b s) k | b (s k)> or, if `k_first`, <(b k) s | b (s k)>, where s and k make `total`."""

    def __init__(self, s: Dynkin, k: Dynkin, total: Dynkin, k_first: bool) -> None:
        self._s, self._k, self._k_first = s, k, k_first
        self._pairs, self._heads, self._clebsch = (
            _pairs(s, k),
            heads_with(total),
            clebsch(s, k, total),
        )
        self.copies = len(self._clebsch)
        self._member = np.tril(self._heads.entry > 0, -1).sum(axis=1)
        self._rows = RowCache(self._compute, _name(s, k, total, (int(k_first),)))

    def __call__(
        self, labels: np.ndarray, steps: tuple[np.ndarray, np.ndarray], step_in_total: np.ndarray
    ) -> np.ndarray:
        """(b of `labels`, copy of `total`), for the steps in s and in k."""
        rows, which = self._rows(labels)
        return rows[which, :, self._pairs.row_start[steps] + self._member[step_in_total]]

    def _compute(self, labels: np.ndarray) -> np.ndarray:
        s, k, total = self._s, self._k, self._heads.small
        (own, which), parts = self._heads.of(labels), []
        for x, y in self._pairs.groups:
            basis = _in_turn(labels, k, s, y, x) if self._k_first else _in_turn(labels, s, k, x, y)
            weights = irrep(s).weights[x[:, 0]] + irrep(k).weights[y[:, 0]]
            matches = (weights[:, None] == total.weights).all(axis=2)
            # The states of `total` with each space's weight, filled up to the space's size.
            members = np.arange(x.shape[1])
            z = np.minimum(matches.argmax(axis=1)[:, None] + members, total.size - 1)
            is_state = members < matches.sum(axis=1)[:, None]
            entries = self._heads.entry[z[:, :, None], z[:, None]]
            heads = own[which][:, entries * is_state[:, :, None] * is_state[:, None]]
            tensors = self._clebsch[:, x[:, :, None], y[:, :, None], z[:, None]]
            parts.append([_overlaps(basis, tensor @ heads) for tensor in tensors])
        return np.concatenate(parts, axis=2).transpose(1, 0, 2)


exchange, association = cache(Exchange), cache(Association)
