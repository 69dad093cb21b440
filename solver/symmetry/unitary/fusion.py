"""The product of any representation b with a small one s, without a matrix of b.

A copy of q in b x s is known by its head: the part of its highest state in which b is in its own
highest state. That is a state of s, with the weight q - b. For an orthonormal set of copies, the
heads l have sum l l^T = P, the extremal projector of s shifted by b. For one root, and a state that
can be raised n times along it,

    P = product over k = 1..n of (t - k) / (t + h + k),

where h is the state's weight along the root, and t that of b + rho. The whole P is the product over
all positive roots in lexical order. The heads are taken as the columns of its Cholesky factor. So
each copy belongs to one state of s, which is called its step.
"""

from functools import cache, partial

import numpy as np

from adanrg.solver.symmetry.unitary.irreps import Dynkin, Irrep, along_roots, irrep, square
from adanrg.solver.symmetry.unitary.row_cache import RowCache

_ZERO = 1e-10  # pivots are ratios of small whole numbers


class Heads:
    """Those of b x `small`, for any b. `entry[state, step]` is the place in a row of `of`."""

    def __init__(self, label: Dynkin) -> None:
        self.small = small = irrep(label)
        same = (small.weights[:, None] == small.weights).all(axis=2)
        # Place 0 holds a zero, for states of unlike weights.
        self.entry = np.where(same, same.cumsum().reshape(same.shape), 0)
        self._strings = [_strings(small, states) for states in small.weight_spaces]
        self.of = RowCache(self._compute)

    def steps(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For every copy in every product: the row of `labels`, the step, and the copy's number."""
        heads, which = self.of(labels)
        exists = heads[:, self.entry.diagonal()] > 0
        numbers = exists @ np.triu(self.entry > 0, 1).astype(np.int64)
        rows, steps = np.nonzero(exists[which])
        return rows, steps, numbers[which[rows], steps]

    def _compute(self, labels: np.ndarray) -> np.ndarray:
        parts, shifts = [np.zeros((len(labels), 1))], along_roots(labels + 1)[:, :, None]
        for states, (vectors, counts) in zip(self.small.weight_spaces, self._strings, strict=True):
            weight, size = self.small.weights[states.start], states.stop - states.start
            is_label = (labels + weight >= 0).all(axis=1)
            t, h = shifts[is_label], along_roots(weight)[:, None]
            values = np.ones((len(t), *counts.shape))
            for k in range(1, counts.max() + 1):
                values *= np.where(k <= counts, (t - k) / (t + h + k), 1)
            projector = np.zeros((len(labels), size, size))
            product = np.eye(size)
            for root, columns in enumerate(vectors):
                product = product @ (columns * values[:, root, None]) @ columns.T
            projector[is_label] = product
            parts.append(_cholesky(projector).reshape(len(labels), -1))
        return np.hstack(parts)


heads_with = cache(Heads)


def _strings(small: Irrep, states: slice) -> tuple[np.ndarray, np.ndarray]:
    """By root, the states of this weight with a definite spin along it, and their n."""
    raising = small.raising[:, :, states]
    values, vectors = np.linalg.eigh(raising.transpose(0, 2, 1) @ raising)
    h = along_roots(small.weights[states.start])[:, None]
    # The eigenvalue is n (n + h + 1), and n is at least -h.
    counts = np.rint((np.sqrt(np.abs((h + 1) ** 2 + 4 * values)) - h - 1) / 2).astype(int)
    return vectors, counts


def _cholesky(matrices: np.ndarray) -> np.ndarray:
    """Of semidefinite matrices, with a column of zeros for each pivot that vanishes."""
    factors = np.zeros_like(matrices)
    for k in range(matrices.shape[1]):
        pivot = matrices[:, k, k, None]
        column = matrices[:, :, k] * (pivot > _ZERO) / np.sqrt(np.maximum(pivot, _ZERO))
        factors[:, k:, k] = column[:, k:]
        matrices = matrices - column[:, :, None] * column[:, None]
    return factors


def tail_factors(label: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """How a highest state of b x s follows from its head.

    Raising b undoes raising s in such a state. With the Casimir operator of b, the part in which b
    has the weight `label` - `depth` is therefore this factor times sum_roots (lower b)(raise s) of
    the parts above it. Where the denominator is not positive, b has no such weight.
    """
    gap = square(label + 1) - square(label + 1 - depth)
    return np.where(gap > 0.5, -2 / np.maximum(gap, 0.5), 0)


@cache
def clebsch(a: Dynkin, b: Dynkin, total: Dynkin) -> np.ndarray:
    """The tensor (copy, state of a, state of b, state of total), for small representations."""
    first, heads, label = irrep(a), heads_with(b), np.array([a])
    second, (_, steps, _), (row, _) = heads.small, heads.steps(label), heads.of(label)
    factors = tail_factors(label, label - first.weights)[:, None]
    i, j = np.triu_indices(len(a) + 1, 1)

    def lower(root: int, state: np.ndarray) -> np.ndarray:
        return first.raising[root].T @ state + state @ second.raising[root]

    lowering, copies = [partial(lower, root) for root in np.flatnonzero(j == i + 1).tolist()], []
    for step in steps[(label + second.weights[steps] == total).all(axis=1)]:
        part = np.outer(np.arange(first.size) == 0, row[0, heads.entry[:, step]])
        top = np.zeros_like(part)
        while part.any():
            top += part
            moved = first.raising.transpose(0, 2, 1) @ part @ second.raising.transpose(0, 2, 1)
            part = factors * moved.sum(axis=0)
        copies.append(irrep(total).descend(top, lowering).transpose(1, 2, 0))
    return np.array(copies).reshape(len(copies), first.size, second.size, irrep(total).size)
