"""The bath of one flavour: a continuum or a few poles."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from adanrg.core.numerics.compiled import without_allocation
from adanrg.core.numerics.hilbert import HilbertTransform

# Baths that differ by less than this, relative to their weight, count as equal.
SAME = 1e-11
# The band edge is just past all but 3% of the weight, and at least halfway to all but 0.1%.
_EDGE_RULES = ((0.03, 1.1), (0.001, 0.5))


@dataclass(frozen=True, eq=False)
class Continuum:
    """Gamma(omega), linear between ascending points and zero outside them."""

    omega: np.ndarray
    gamma: np.ndarray

    @cached_property
    def delta(self) -> HilbertTransform:
        """Delta(z), which vanishes at infinity."""
        return HilbertTransform(self.omega, self.gamma / np.pi)

    @cached_property
    def extent(self) -> float:
        """The largest |omega| that Gamma reaches."""
        inside = np.flatnonzero((self.gamma[1:] + self.gamma[:-1]) * np.diff(self.omega))
        return float(max(-self.omega[inside[0]], self.omega[inside[-1] + 1])) if len(inside) else 0

    @cached_property
    def sides(self) -> tuple["HalfBand", "HalfBand"]:
        """The positive half, and the negative one reflected."""
        return HalfBand.of(self.omega, self.gamma), HalfBand.of(-self.omega[::-1], self.gamma[::-1])

    @property
    def weight(self) -> float:
        """The integral of Gamma / pi."""
        return float(sum(side.cumulative[-1] for side in self.sides)) / np.pi

    @cached_property
    def band_edge(self) -> float:
        """Where the logarithmic grid starts. The first interval also takes all weight beyond it.

        Intervals of their own in a weak tail would put large hoppings in the middle of the chain.
        """
        if not self.extent:
            return 0.0
        return min(self.extent, max(factor * self._reach(tail) for tail, factor in _EDGE_RULES))

    def _reach(self, tail: float) -> float:
        """The |omega| beyond which this fraction of the weight lies."""
        wanted = (1 - tail) * np.pi * self.weight
        low, high = np.log(self.extent) - 200, np.log(self.extent)
        for _ in range(60):
            middle = (low + high) / 2
            enough = sum(side.weight_below(np.exp(middle)) for side in self.sides) >= wanted
            low, high = (low, middle) if enough else (middle, high)
        return float(np.exp(high))

    def mirrored(self) -> "Continuum":
        return Continuum(-self.omega[::-1], self.gamma[::-1])

    def equals(self, other: "Channel") -> bool:
        if other is self or not isinstance(other, Continuum):
            return other is self
        floor = 3e-15 * self.weight
        for mine, theirs in zip(self.sides, other.sides, strict=True):
            # A few nodes are enough to tell most long tables apart.
            sample = mine.energy[:: 1 + len(mine.energy) // 100]
            for nodes in (sample, mine.energy, theirs.energy):
                for energy in (nodes, (nodes[1:] + nodes[:-1]) / 2):
                    a, b = mine.weight_below(energy), theirs.weight_below(energy)
                    if np.any(np.abs(a - b) > SAME * a + floor):
                        return False
        return True


@dataclass(frozen=True, eq=False)
class HalfBand:
    """Gamma for energies from zero up. Its table starts at zero and ends with Gamma = 0."""

    energy: np.ndarray
    gamma: np.ndarray

    @classmethod
    def of(cls, omega: np.ndarray, gamma: np.ndarray) -> "HalfBand":
        omega = np.concatenate([omega[:1], omega, omega[-1:]])
        gamma = np.concatenate([[0.0], gamma, [0.0]])
        first = int(np.searchsorted(omega, 0, "right"))
        if first == len(omega):
            return cls(np.zeros(2), np.zeros(2))
        around = slice(max(first - 1, 0), first + 1)
        at_zero = np.interp(0, omega[around], gamma[around])
        return cls(np.append(0.0, omega[first:]), np.append(at_zero, gamma[first:]))

    @cached_property
    def cumulative(self) -> np.ndarray:
        areas = np.diff(self.energy) * (self.gamma[1:] + self.gamma[:-1]) / 2
        return np.append(0.0, np.cumsum(areas))

    def weight_below(self, energy: ArrayLike) -> np.ndarray:
        """The integral of Gamma from zero to `energy`."""
        points = np.array(energy, dtype=float)
        values = np.empty(points.size)
        _integrate(self.energy, self.gamma, self.cumulative, points.ravel(), values)
        return values.reshape(points.shape)

    def segments(self, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Nodes between the outer `cuts`, and Gamma at the start and at the end of each segment."""
        owner = int(self.energy.searchsorted(cuts[0], "right")) - 1
        table = np.zeros((3, len(cuts) + self.energy.searchsorted(cuts[-1]) - owner + 1))
        count = _fill_segments(self.energy, self.gamma, cuts, owner, *table)
        return table[0, : count + 1], table[1, :count], table[2, :count]


@without_allocation
def _fill_segments(
    energy: np.ndarray,
    gamma: np.ndarray,
    cuts: np.ndarray,
    owner: int,
    nodes: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
) -> int:
    """`owner` is the table's node at or below the first cut. Returns the number of segments."""
    nodes[0], count = cuts[0], 0
    for index in range(1, cuts.size):
        cut = cuts[index]
        while nodes[count] < cut:
            while owner < len(energy) - 1 and energy[owner + 1] <= nodes[count]:
                owner += 1
            nodes[count + 1] = cut
            if owner < len(energy) - 1:
                nodes[count + 1] = min(cut, energy[owner + 1])
                step = energy[owner + 1] - energy[owner]
                start = (nodes[count] - energy[owner]) / step
                end = (nodes[count + 1] - energy[owner]) / step
                first[count] = (1 - start) * gamma[owner] + start * gamma[owner + 1]
                last[count] = (1 - end) * gamma[owner] + end * gamma[owner + 1]
            count += 1
    return count


@without_allocation
def _integrate(
    energy: np.ndarray,
    gamma: np.ndarray,
    cumulative: np.ndarray,
    points: np.ndarray,
    values: np.ndarray,
) -> None:
    node = 0
    for i in range(points.size):
        point, values[i] = points[i], cumulative[-1]
        if point >= energy[-1]:
            continue
        # Points mostly ascend with the table, so a search is seldom needed.
        node += point >= energy[node + 1]
        if (point < energy[node]) | (point >= energy[node + 1]):
            node, above = 0, energy.size - 1
            while above - node > 1:
                middle = (node + above) >> 1
                node, above = (middle, above) if energy[middle] <= point else (node, middle)
        length, step = point - energy[node], energy[node + 1] - energy[node]
        rise = (gamma[node + 1] - gamma[node]) * (length / step)
        values[i] = cumulative[node] + length * (gamma[node] + rise / 2)


@dataclass(frozen=True, eq=False)
class Poles:
    """Delta(z) = sum_k weights[k] / (z - energies[k]), with distinct ascending energies."""

    energies: np.ndarray
    weights: np.ndarray

    @classmethod
    def merged(cls, energies: np.ndarray, weights: np.ndarray) -> "Poles":
        """Equal energies act as one level, and a level without weight not at all."""
        distinct, index = np.unique(energies[weights > 0], return_inverse=True)
        return cls(distinct, np.bincount(index, weights[weights > 0], len(distinct)).astype(float))

    def delta(self, z: ArrayLike) -> np.ndarray:
        return (self.weights / (np.asarray(z, dtype=complex)[..., None] - self.energies)).sum(-1)

    @property
    def weight(self) -> float:
        return float(self.weights.sum())

    @property
    def extent(self) -> float:
        return float(max(np.abs(self.energies).max(initial=0), self.weight**0.5))

    @property
    def band_edge(self) -> float:
        return self.extent

    def mirrored(self) -> "Poles":
        return Poles(-self.energies[::-1], self.weights[::-1])

    def equals(self, other: "Channel") -> bool:
        return (
            isinstance(other, Poles)
            and len(other.energies) == len(self.energies)
            and np.allclose(self.energies, other.energies, rtol=SAME, atol=1e-15 * self.extent)
            and np.allclose(self.weights, other.weights, rtol=SAME, atol=0)
        )


Channel = Continuum | Poles
