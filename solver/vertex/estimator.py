"""The vertex from the partial spectral functions, by the symmetric improved estimator.

Let D_i be the commutator or anticommutator with the operator of leg i, and Y_i = D_i H_int less its
self-energy times that operator. With Y_ij = D_i D_j H_int, and connected, time-ordered correlators,

    F = D_1 D_2 D_3 D_4 H_int - sum <Y_ij Y_kl> + sum <Y_ij Y_k Y_l> - <Y_1 Y_2 Y_3 Y_4>.

The sums are over the ways to pair the legs, with their signs. Nothing is divided by G, and each
term falls off by itself. Lihm, Halbinger, Shim, von Delft, Kugler and Lee, arXiv:2310.12098.

Frequencies are whole numbers, in units of pi T.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from scipy.special import expit

from adanrg.solver.engine.input import SiteOperators
from adanrg.solver.model.base import Model
from adanrg.solver.symmetry.groups import Label, clebsch, dimension
from adanrg.solver.symmetry.multiplets import Multiplet, Representation, coordinates
from adanrg.solver.vertex.spectral import Layout, Spectra, Stacks

Kind = tuple[int, bool]  # of a leg: its spin, and whether it creates
KINDS: list[Kind] = [(spin, creates) for spin in (0, 1) for creates in (False, True)]


class LocalOperators:
    """Those of the legs and of their pairs, as tensors of the symmetry."""

    def __init__(self, model: Model, local: Representation) -> None:
        self.symmetry, self.interaction = local.symmetry, model.interaction()
        lowering = model.space.annihilators
        self.plain = {(spin, up): lowering[spin].T if up else lowering[spin] for spin, up in KINDS}
        self.once = {
            kind: o @ self.interaction - self.interaction @ o for kind, o in self.plain.items()
        }
        pairs = list(itertools.product(KINDS, repeat=2))
        bosons = [self.plain[i] @ self.plain[j] for i, j in pairs if i != j]
        bosons += [self.twice(i, j) for i, j in pairs]
        self._tensors = [
            _by_rank(local.tensor_operators([each for each in operators if each.any()]))
            for operators in ([*self.plain.values(), *self.once.values()], bosons)
        ]
        self.fermions, self.bosons = (_reduced(local, each) for each in self._tensors)

    def twice(self, i: Kind, j: Kind) -> np.ndarray:
        return self.plain[i] @ self.once[j] + self.once[j] @ self.plain[i]

    def bare(self, i: Kind, j: Kind, boson: np.ndarray) -> np.ndarray:
        """D_i D_j of a bosonic operator."""
        inner = self.plain[j] @ boson - boson @ self.plain[j]
        return self.plain[i] @ inner + inner @ self.plain[i]

    def of_boson(self, rank: Label, operator: np.ndarray) -> np.ndarray:
        """(component, tensor)"""
        table = [coordinates(each, operator) for each in self._tensors[1].get(rank, ())]
        return np.reshape(table, (-1, dimension(self.symmetry, rank))).T

    @cached_property
    def of_legs(self) -> dict[Kind, tuple[Label, int, np.ndarray]]:
        """The rank, the component, and the coordinates (2, tensor) of the leg's d and of its q."""
        legs = {}
        for kind, (rank, tensors) in itertools.product(KINDS, self._tensors[0].items()):
            pair = self.plain[kind], self.once[kind] * (-1 if kind[1] else 1)
            table = np.array([[coordinates(each, o) for each in tensors] for o in pair])
            if (sizes := np.abs(table[0]).sum(axis=0)).max() > 1e-9:
                legs[kind] = rank, int(sizes.argmax()), table[..., sizes.argmax()]
        return legs


def _by_rank(tensors: list[Multiplet]) -> dict[Label, list[Multiplet]]:
    return {k: [t for t in tensors if t.label == k] for k in sorted({t.label for t in tensors})}


def _reduced(local: Representation, groups: dict[Label, list[Multiplet]]) -> Stacks:
    return {k: SiteOperators(k, np.array([*map(local.reduce, each)])) for k, each in groups.items()}


@dataclass(frozen=True, eq=False)
class Leg:
    kind: Kind
    frequency: np.ndarray  # by point; it is -nu for a creator

    @property
    def adjoint(self) -> "Leg":
        return Leg((self.kind[0], not self.kind[1]), -self.frequency)


@dataclass(frozen=True, eq=False)
class Pair:
    """Y_ij - Y_i Y_j of two legs; or without them, any bosonic operator."""

    boson: np.ndarray
    frequency: np.ndarray
    legs: tuple[Leg, ...] = ()

    @property
    def adjoint(self) -> "Pair":
        return Pair(self.boson.T, -self.frequency, tuple(leg.adjoint for leg in self.legs[::-1]))

    def at(self, points: np.ndarray) -> "Pair":
        legs = tuple(Leg(leg.kind, leg.frequency[points]) for leg in self.legs)
        return Pair(self.boson, self.frequency[points], legs)


class Estimator:
    """Of one chain, for frequencies up to `highest`. `density` is that of the impurity."""

    def __init__(
        self, operators: LocalOperators, spectra: Spectra, density: np.ndarray, highest: int
    ) -> None:
        self._operators, self._spectra, self._density = operators, spectra, density
        self._temperature, self._highest = spectra.outer.temperature, highest
        every = np.arange(-highest, highest + 1, 2)
        self._shifted = cache(partial(spectra.outer.of_kernel, every))
        self._kernels = self._shifted(0.0)
        self._inner_kernels = spectra.inner.of_kernel(np.arange(-2 * highest, 2 * highest + 1, 2))
        # <T x y^+> for x and y in (d, q), by spin and nu.
        table = np.array(
            [
                self._ordered((s, False), 1) - self._ordered((s, True), -1).swapaxes(1, 2)
                for s in (0, 1)
            ]
        )
        mixed = (table[..., 0, 1] + table[..., 1, 0]) / 2
        self._sigma = mixed / table[..., 0, 0]
        self._loop = table[..., 1, 1] - self._sigma * mixed

    def self_energy(self, spin: int, nu: np.ndarray) -> np.ndarray:
        return self._sigma[spin, self._place(nu)]

    def pair(self, i: Leg, j: Leg) -> Pair:
        return Pair(self._operators.twice(i.kind, j.kind), i.frequency + j.frequency, (i, j))

    def four_point(self, *legs: Leg) -> np.ndarray:
        total = self._bare(legs[0], legs[1], self._operators.twice(legs[2].kind, legs[3].kind))
        for sign, (i, j, k, m) in _with_signs(legs):
            places = [legs.index(each) for each in (i, j, k, m)]
            if places[0] == 0 and places[2] < places[3]:
                total = total - sign * self.connected(self.pair(i, j), self.pair(k, m))
            if places[1] < places[2]:
                total = total + sign * self._bridged(i, self.pair(j, k), m)
        return total

    def three_point(self, i: Leg, j: Leg, boson: np.ndarray) -> np.ndarray:
        """The connected function of two legs and a one-body operator, without the legs' G."""
        source = Pair(boson, -i.frequency - j.frequency)
        total = self._bare(i, j, boson) - self.connected(self.pair(i, j), source)
        return total + self._bridged(i, source, j) - self._bridged(j, source, i)

    def connected(self, left: Pair, right: Pair) -> np.ndarray:
        """<T left right>, with the orderings in which neither pair is split."""
        elastic = (left.frequency == 0) * self._mean(left) * self._mean(right) / self._temperature
        return self._paired(left, right.adjoint) + self._paired(right, left.adjoint) - elastic

    def _bare(self, i: Leg, j: Leg, boson: np.ndarray) -> np.ndarray:
        return np.sum(self._density * self._operators.bare(i.kind, j.kind, boson).T)

    def _place(self, frequency: np.ndarray) -> np.ndarray:
        return (frequency + self._highest) // 2

    def _ordered(self, kind: Kind, sign: int) -> np.ndarray:
        rank, _, pair = self._operators.of_legs[kind]
        weights = np.einsum("xs,sat,yt->axy", pair, self._spectra.two_point[rank], pair)
        return np.tensordot(self._kernels[::sign], weights, 1)

    def _mean(self, pair: Pair) -> np.ndarray:
        mean = np.sum(self._density * pair.boson.T)
        if not pair.legs or pair.legs[0].adjoint.kind != pair.legs[1].kind:
            return mean
        (spin, creates), frequency = pair.legs[0].kind, pair.legs[0].frequency
        sign = -1 if creates else 1
        return mean + sign * self._loop[spin, self._place(sign * frequency)]

    def _coordinates(self, leg: Leg) -> np.ndarray:
        """(point, tensor), of Y."""
        (spin, creates), (plain, q) = leg.kind, self._operators.of_legs[leg.kind][2]
        sign = -1 if creates else 1
        return sign * (q - self.self_energy(spin, sign * leg.frequency)[:, None] * plain)

    def _stacked(
        self, pair: Pair, rank: Label, layout: Layout, kernels: list[np.ndarray], mix: np.ndarray
    ) -> np.ndarray | None:
        """(point, operator) for this `mix` of the rank's components; None if it has no such part.

        `kernels` has one for either leg as the first.
        """
        operators, bosons = self._operators, mix @ self._operators.of_boson(rank, pair.boson)
        parts = [(layout.bosons, bosons)] * bool(bosons.any())
        for sign, kernel in zip((1, -1), kernels, strict=False):
            first, second = pair.legs[::sign]
            (a, m_a, _), (b, m_b, _) = (operators.of_legs[leg.kind] for leg in (first, second))
            if (a, b) in layout.parts and (
                factor := sign * clebsch(operators.symmetry, a, b, rank)[0, m_a, m_b] @ mix
            ):
                left = -factor * self._coordinates(first)[:, :, None] * kernel[:, None]
                product = left[..., None] * self._coordinates(second)[:, None, None]
                parts.append((layout.parts[a, b], product.reshape(len(kernel), -1)))
        if not parts:
            return None
        vectors = np.zeros((len(pair.frequency), layout.size), complex)
        for place, values in parts:
            vectors[:, place] += values
        return vectors

    def _end(self, pair: Pair, rank: Label, shift: float = 0.0) -> Any:
        """A pair has one S_z, and so only one component of each rank."""
        kernels = [self._shifted(shift)[self._place(leg.frequency)] for leg in pair.legs]
        return self._stacked(
            pair,
            rank,
            self._spectra.ends[rank],
            kernels,
            np.ones(dimension(self._operators.symmetry, rank)),
        )

    def _paired(self, left: Pair, right: Pair) -> np.ndarray:
        """The ordering left right^+.

        At zero frequency its kernel 1 / e is infinite, and only the sum with the opposite ordering
        is finite. By detailed balance, each may take the share f(e) of the other's kernel.
        """
        total, nodes = np.zeros(len(left.frequency), complex), self._spectra.panels.nodes
        shares, order = expit(-nodes / self._temperature), np.argsort(left.frequency)
        for points in np.split(order, np.flatnonzero(np.diff(left.frequency[order])) + 1):
            z = 1j * np.pi * self._temperature * left.frequency[points[0]]
            (one, rows), (other, columns) = (_distinct(each.at(points)) for each in (left, right))
            table = np.zeros((len(one.frequency), len(other.frequency)), complex)
            for rank, paired in self._spectra.paired.items():
                if (here := self._end(one, rank)) is None or (
                    there := self._end(other, rank)
                ) is None:
                    continue
                kernel = 1 / (nodes - z) if z else (1 - shares) / nodes
                real, imag = np.tensordot([kernel.real, kernel.imag], paired, 1)
                table += here @ (real + 1j * imag) @ there.T
                for node in np.flatnonzero(shares > 1e-14) if not z else ():
                    here, there = (self._end(each, rank, nodes[node]) for each in (one, other))
                    table -= shares[node] / nodes[node] * here @ paired[node] @ there.T
            total[points] = table[rows, columns]
        return total

    def _bridged(self, first: Leg, middle: Pair, last: Leg) -> np.ndarray:
        """The ordering with the pair between two other legs."""
        mirrored = self._half(last.adjoint, middle.adjoint, first)
        return -self._half(first, middle, last.adjoint) - mirrored

    def _half(self, first: Leg, middle: Pair, adjoint: Leg) -> np.ndarray:
        operators, spectra, total = (
            self._operators,
            self._spectra,
            np.zeros(len(first.frequency), complex),
        )
        (a, m_a, _), (d, m_d, _) = (operators.of_legs[leg.kind] for leg in (first, adjoint))
        places, vectors = [], []
        for leg in (first, adjoint):
            distinct, place = np.unique(leg.frequency, return_inverse=True)
            parts = self._coordinates(Leg(leg.kind, distinct)), self._kernels[self._place(distinct)]
            places.append(place)
            vectors.append(np.einsum("nt,na->nta", *parts).reshape(len(distinct), -1))
        kernels = [
            self._inner_kernels[(first.frequency + leg.frequency) // 2 + self._highest]
            for leg in middle.legs
        ]
        for rank, layout in spectra.middles.items():
            if (a, rank, d) in spectra.bridged:
                coupling = clebsch(operators.symmetry, a, rank, d)[0, m_a, :, m_d]
                if (inner := self._stacked(middle, rank, layout, kernels, coupling)) is not None:
                    table = np.tensordot(vectors[0], spectra.bridged[a, rank, d], 1) @ vectors[1].T
                    total += np.einsum("nm,nm->n", table[places[0], :, places[1]], inner)
        return total


def _distinct(pair: Pair) -> tuple[Pair, np.ndarray]:
    """Of a pair with one total frequency: its distinct points, and where each point is there."""
    _, first, places = np.unique((pair.legs or (pair,))[0].frequency, True, True)
    return pair.at(first), places


def _with_signs(legs: tuple[Leg, ...]) -> Iterator[tuple[int, tuple[Leg, ...]]]:
    for order in itertools.permutations(range(len(legs))):
        swaps = sum(a > b for a, b in itertools.combinations(order, 2))
        yield (-1) ** swaps, tuple(legs[i] for i in order)
