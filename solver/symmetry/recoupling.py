"""Reduced matrix elements in the product of a block and a site.

Product states are |(b, s) Q>, with the block's fermions written to the left of the site's. Every
coefficient is a contraction of Clebsch-Gordan tensors, so no phase convention can be at odds with
another.
"""

import math
from functools import cache

import numpy as np

from adanrg.solver.symmetry.groups import Label, Symmetry, conjugate, fuse, spins, su2_clebsch

# One way to reach a label: the block's label and the index of the site's multiplet.
Path = tuple[Label, int]


def _contract(first: np.ndarray, second: np.ndarray, third: np.ndarray, last: np.ndarray) -> float:
    """Sum of first[a, b, c] second[d, b, e] third[a, f, d] last[c, f, e]."""
    left = np.tensordot(first, second, (1, 1))
    right = np.tensordot(third, last, (1, 1))
    return float(np.vdot(left, right.transpose(0, 2, 1, 3)))


@cache
def _su2_block(b_out: int, b: int, s: int, q_out: int, q: int, k: int) -> float:
    c = su2_clebsch
    return _contract(c(b, s, q), c(b_out, s, q_out), c(b, k, b_out), c(q, k, q_out)) / (q_out + 1)


@cache
def _su2_site(s_out: int, s: int, b: int, q_out: int, q: int, k: int) -> float:
    c = su2_clebsch
    ket, bra = c(b, s, q).swapaxes(0, 1), c(b, s_out, q_out).swapaxes(0, 1)
    return _contract(ket, bra, c(s, k, s_out), c(q, k, q_out)) / (q_out + 1)


@cache
def _su2_scalar(b_out: int, b: int, s_out: int, s: int, q: int, k: int) -> float:
    c = su2_clebsch
    ket, bra = c(b, s, q).swapaxes(1, 2), c(b_out, s_out, q).swapaxes(1, 2)
    return _contract(ket, bra, c(b_out, k, b).swapaxes(0, 2), c(s, k, s_out)) / (q + 1)


@cache
def _su2_adjoint(q_out: int, q: int, k: int) -> float:
    metric = su2_clebsch(k, k, 0)[:, :, 0] * math.sqrt(k + 1)
    forward, backward = su2_clebsch(q, k, q_out), su2_clebsch(q_out, k, q)
    return float(np.einsum("apb,qp,bqa->", forward, metric, backward)) / (q + 1)


@cache
def adjoint_factor(symmetry: Symmetry, out: Label, label: Label, rank: Label) -> float:
    """<label||T'||out> / conj <out||T||label>, where T' is the tensor made of T's adjoints."""
    return math.prod(_su2_adjoint(*column) for column in spins(symmetry, out, label, rank))


def _exchange_sign(block: Label, rank: Label) -> int:
    return -1 if block[0] and rank[0] else 1


def _paths(symmetry: Symmetry, site: tuple[Label, ...], label: Label) -> list[Path]:
    return [
        (block, index)
        for index, multiplet in enumerate(site)
        for block in fuse(symmetry, label, conjugate(symmetry, multiplet))
    ]


Links = tuple[tuple[Path, Path, float], ...]


class Recoupling:
    """The coefficients for one kind of site, as (outgoing path, incoming path, coefficient)."""

    def __init__(self, symmetry: Symmetry, site: tuple[Label, ...]) -> None:
        self._symmetry = symmetry
        self._site = site
        self.block_operator = cache(self._block_operator)
        self.site_operator = cache(self._site_operator)
        self.scalar_product = cache(self._scalar_product)

    def _pairs(self, out: Label, label: Label) -> list[tuple[Path, Path]]:
        incoming = _paths(self._symmetry, self._site, label)
        return [(a, b) for a in _paths(self._symmetry, self._site, out) for b in incoming]

    def _block_operator(self, out: Label, label: Label, rank: Label) -> Links:
        """<out||T x 1||label> in units of <b'||T||b>."""
        links = []
        for (b_out, s_out), (b, s) in self._pairs(out, label):
            if s_out == s and b_out in fuse(self._symmetry, b, rank):
                columns = spins(self._symmetry, b_out, b, self._site[s], out, label, rank)
                links.append(((b_out, s), (b, s), math.prod(_su2_block(*c) for c in columns)))
        return _nonzero(links)

    def _site_operator(self, out: Label, label: Label, rank: Label) -> Links:
        """<out||1 x T||label> in units of <s'||T||s>."""
        links, site = [], self._site
        for (b_out, s_out), (b, s) in self._pairs(out, label):
            if b_out == b and site[s_out] in fuse(self._symmetry, site[s], rank):
                columns = spins(self._symmetry, site[s_out], site[s], b, out, label, rank)
                value = _exchange_sign(b, rank) * math.prod(_su2_site(*c) for c in columns)
                links.append(((b, s_out), (b, s), value))
        return _nonzero(links)

    def _scalar_product(self, label: Label, rank: Label) -> Links:
        """Elements of sum_q A_q^+ B_q in units of conj <b||A||b'> <s'||B||s>; B is the site's."""
        links, site, symmetry = [], self._site, self._symmetry
        for (b_out, s_out), (b, s) in self._pairs(label, label):
            if b in fuse(symmetry, b_out, rank) and site[s_out] in fuse(symmetry, site[s], rank):
                columns = spins(symmetry, b_out, b, site[s_out], site[s], label, rank)
                value = _exchange_sign(b, rank) * math.prod(_su2_scalar(*c) for c in columns)
                links.append(((b_out, s_out), (b, s), value))
        return _nonzero(links)


def _nonzero(links: list[tuple[Path, Path, float]]) -> Links:
    return tuple(link for link in links if abs(link[2]) > 1e-14)


@cache
def recoupling(symmetry: Symmetry, site: tuple[Label, ...]) -> Recoupling:
    return Recoupling(symmetry, site)
