"""Products of abelian groups, SU(2) and one SU(N): labels, fusion and Clebsch-Gordan tensors.

A label holds one integer per factor: the charge of an abelian factor, twice the spin of an SU(2).
SU(N) counts as N - 1 factors, one for each Dynkin label, and comes last. Factor 0 is always fermion
parity. The states of a multiplet run from the highest weight down, the last group fastest. Reduced
matrix elements follow

    <Q' m'| T_q |Q m> = sum over copies c of clebsch(Q, k, Q')[c, m, q, m'] <Q'||T||Q>_c.
"""

import itertools
import math
from enum import Enum
from fractions import Fraction
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from adanrg.solver.symmetry.unitary import fusion, irreps

Label = tuple[int, ...]


class Group(Enum):
    Z2 = "Z2"
    U1 = "U1"
    SU2 = "SU2"
    SUN = "SUN"

    @property
    def is_abelian(self) -> bool:
        return self in (Group.Z2, Group.U1)


Symmetry = tuple[Group, ...]


class Products(NamedTuple):
    """One entry for each multiplet in the products of two tables of labels."""

    first: np.ndarray  # the row in each table
    second: np.ndarray
    labels: np.ndarray
    copy: np.ndarray  # tells equal labels in one product apart; only SU(N) has several
    step: np.ndarray  # SU(N)'s own name for label and copy


def unitary_part(symmetry: Symmetry) -> slice:
    """Where a label holds the Dynkin labels of SU(N)."""
    return slice(len(symmetry) - symmetry.count(Group.SUN), len(symmetry))


@cache
def fuse(symmetry: Symmetry, a: Label, b: Label) -> frozenset[Label]:
    return frozenset(map(tuple, fuse_all(symmetry, np.array([a]), np.array([b])).labels.tolist()))


def fuse_all(symmetry: Symmetry, first: np.ndarray, second: np.ndarray) -> Products:
    """The representations of `second` must be small ones, such as those of a site."""
    i, j = np.divmod(np.arange(len(first) * len(second)), len(second))
    copy = step = np.zeros_like(i)
    if Group.SUN in symmetry:
        i, j, copy, step, weights = _unitary_products(first, second, unitary_part(symmetry))
    labels = first[i] + second[j]
    if Group.SUN in symmetry:
        labels[:, unitary_part(symmetry)] = first[i, unitary_part(symmetry)] + weights
    for factor, group in enumerate(symmetry):
        if group is Group.Z2:
            labels[:, factor] %= 2
        elif group is Group.SU2:
            counts = np.minimum(first[i, factor], second[j, factor]) + 1
            i, j, labels, copy, step = (
                np.repeat(each, counts, axis=0) for each in (i, j, labels, copy, step)
            )
            labels[:, factor] -= 2 * (
                np.arange(len(i)) - np.repeat(counts.cumsum() - counts, counts)
            )
    return Products(i, j, labels, copy, step)


def _unitary_products(first: np.ndarray, second: np.ndarray, part: slice) -> list[np.ndarray]:
    found = []
    for j, label in enumerate(second[:, part].tolist()):
        heads = fusion.heads_with(tuple(label))
        i, step, copy = heads.steps(first[:, part])
        found.append((i, np.full(len(i), j), copy, step, heads.small.weights[step]))
    columns = [np.concatenate(column) for column in zip(*found, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    return [column[order] for column in columns]


def label_keys(labels: np.ndarray) -> np.ndarray:
    """One sortable item for each row of `labels`."""
    rows = np.ascontiguousarray(labels + 2**15, dtype=">u2")
    return rows.view(f"V{rows.itemsize * rows.shape[1]}")[:, 0]


def twice_spins(symmetry: Symmetry, labels: np.ndarray) -> np.ndarray:
    """The SU(2) factors of the labels on the last axis."""
    return np.ascontiguousarray(labels[..., [group is Group.SU2 for group in symmetry]])


def conjugate(symmetry: Symmetry, label: Label) -> Label:
    flipped = [-a if group is Group.U1 else a for group, a in zip(symmetry, label, strict=True)]
    flipped[unitary_part(symmetry)] = flipped[unitary_part(symmetry)][::-1]
    return tuple(flipped)


def dimensions(symmetry: Symmetry, labels: np.ndarray) -> np.ndarray:
    """The states in one multiplet, for the labels on the last axis."""
    spins = (twice_spins(symmetry, labels) + 1).prod(axis=-1)
    return spins * irreps.dimensions(labels[..., unitary_part(symmetry)])


@cache
def dimension(symmetry: Symmetry, label: Label) -> int:
    return int(dimensions(symmetry, np.array(label)))


@cache
def clebsch(symmetry: Symmetry, a: Label, b: Label, total: Label) -> np.ndarray:
    """The tensor <a m_a; b m_b | total m> of each copy, for a `total` that `a` and `b` fuse to."""
    columns = twice_spins(symmetry, np.array([a, b, total])).T.tolist()
    factors = [su2_clebsch(*column)[None] for column in columns]
    if Group.SUN in symmetry:
        factors.append(fusion.clebsch(*(each[unitary_part(symmetry)] for each in (a, b, total))))
    return reduce(np.kron, factors, np.ones((1, 1, 1, 1)))


@cache
def su2_clebsch(a: int, b: int, c: int) -> np.ndarray:
    """Clebsch-Gordan tensor of spins a/2, b/2 and c/2: Racah's sum, in binomial form."""
    tensor = np.zeros((a + 1, b + 1, c + 1))
    excess = (a + b - c) // 2
    comb = math.comb
    scale = Fraction(comb(a, excess) * comb(b, excess), comb((a + b + c) // 2 + 1, excess))
    for i, j in itertools.product(range(a + 1), range(b + 1)):
        k = i + j - excess
        if 0 <= k <= c:
            total = sum(
                (-1) ** t * comb(excess, t) * comb(a - excess, i - t) * comb(b - excess, b - j - t)
                for t in range(min(excess, i, b - j) + 1)
            )
            tensor[i, j, k] = total * math.sqrt(scale / (comb(a, i) * comb(b, j) * comb(c, k)))
    return tensor
