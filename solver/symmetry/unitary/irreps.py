"""Irreducible representations of SU(N), named by their N - 1 Dynkin labels.

Weights are written alike: entry i counts the particles of kind i less those of kind i + 1.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property

import numpy as np

Dynkin = tuple[int, ...]
Lowering = Callable[[np.ndarray], np.ndarray]
_Pattern = tuple[tuple[int, ...], ...]


def row_lengths(labels: np.ndarray) -> np.ndarray:
    """From Dynkin labels on the last axis to the N rows of a Young diagram, the last one empty."""
    padded = np.concatenate([labels, np.zeros_like(labels[..., :1])], axis=-1)
    return padded[..., ::-1].cumsum(axis=-1)[..., ::-1]


def along_roots(weights: np.ndarray) -> np.ndarray:
    """The projections on the positive roots e_i - e_j, in the order of `Irrep.raising`."""
    rows = row_lengths(weights)
    i, j = np.triu_indices(rows.shape[-1], 1)
    return rows[..., i] - rows[..., j]


def square(weights: np.ndarray) -> np.ndarray:
    """The squared length, in which a root has 2."""
    return (along_roots(weights) ** 2).sum(axis=-1) / (weights.shape[-1] + 1)


def dimensions(labels: np.ndarray) -> np.ndarray:
    """Weyl's formula. No labels at all stand for no group."""
    if not labels.shape[-1]:
        return np.ones(labels.shape[:-1], np.int64)
    ratios = along_roots(labels + 1) / along_roots(np.ones(labels.shape[-1], int))
    return np.rint(ratios.prod(axis=-1)).astype(np.int64)


def casimir(labels: np.ndarray) -> np.ndarray:
    """The sum of the squared generators, which is S (S + 1) for N = 2."""
    return (square(labels + 1) - square(np.ones(labels.shape[-1], int))) / 2


class Irrep:
    """A small representation as matrices, in the basis of Gelfand and Tsetlin.

    Attributes:
        weights: By state. The first is the highest, and equal ones stand together.
        raising: (root, state, state), for e_i - e_j with i < j in lexical order.
    """

    def __init__(self, label: Dynkin) -> None:
        self.label = label
        patterns = list(_patterns(tuple(row_lengths(np.array(label)).tolist())))
        counts = np.diff([[0, *map(sum, pattern)] for pattern in patterns])
        weights = -np.diff(counts)
        depths = counts @ np.arange(len(label) + 1)
        order = np.lexsort([*weights.T, depths])
        self.weights = weights[order]
        self.size = len(order)
        self._simple = _simple_raising([patterns[i] for i in order])
        matrices: dict[tuple[int, int], np.ndarray] = {}
        for i, j in itertools.combinations(range(len(label) + 1), 2):
            last, before = self._simple[j - 1], matrices.get((i, j - 1))
            matrices[i, j] = last if before is None else before @ last - last @ before
        self.raising = np.array(list(matrices.values()))

    @cached_property
    def weight_spaces(self) -> list[slice]:
        changes = np.flatnonzero(np.diff(self.weights, axis=0).any(axis=1)) + 1
        return [slice(a, b) for a, b in itertools.pairwise([0, *changes.tolist(), self.size])]

    def descend(self, top: np.ndarray, lowering: Sequence[Lowering]) -> np.ndarray:
        """All components of a copy of this representation, from that of highest weight.

        `lowering` has a function for each simple root.
        """
        components = np.zeros((self.size, *top.shape), top.dtype)
        components[0] = top
        for states, sources, mixture in self._descent:
            images = [lowering[root](components[state]) for root, state in sources]
            components[states] = np.tensordot(mixture, images, 1)
        return components

    @cached_property
    def _descent(self) -> list[tuple[slice, list[list[int]], np.ndarray]]:
        """By weight space, the (root, state) whose images span it, and how they do."""
        steps = []
        for states in self.weight_spaces[1:]:
            images = self._simple[:, :, states]
            used = np.abs(images).max(axis=2) > 0
            steps.append((states, np.argwhere(used).tolist(), np.linalg.pinv(images[used])))
        return steps


irrep = cache(Irrep)


def _patterns(top: tuple[int, ...]) -> Iterator[_Pattern]:
    """Rows from the shortest on. Each entry lies between its two neighbours in the next row."""
    if len(top) == 1:
        yield (top,)
        return
    for row in itertools.product(*(range(a, b - 1, -1) for a, b in itertools.pairwise(top))):
        for rest in _patterns(row):
            yield (*rest, top)


def _simple_raising(patterns: list[_Pattern]) -> np.ndarray:
    """The generator of simple root k adds one to an entry of row k."""
    index = {pattern: i for i, pattern in enumerate(patterns)}
    matrices = np.zeros((len(patterns[0]) - 1, len(patterns), len(patterns)))
    for pattern, column in index.items():
        shifted = [[entry - i for i, entry in enumerate(row)] for row in pattern]
        for k, row in enumerate(pattern[:-1]):
            for j, own in enumerate(shifted[k]):
                raised = (*pattern[:k], (*row[:j], row[j] + 1, *row[j + 1 :]), *pattern[k + 1 :])
                if raised in index:
                    above = math.prod(x - own for x in shifted[k + 1])
                    below = math.prod(x - own - 1 for x in shifted[k - 1]) if k else 1
                    beside = math.prod((x - own) * (x - own - 1) for x in shifted[k] if x != own)
                    matrices[k, index[raised], column] = math.sqrt(-above * below / beside)
    return matrices
