"""From discrete levels to a chain, and the high levels that couple to the impurity directly.

That only changes the basis of the bath. It matters because a truncation goes by the energies of the
sites so far, and its error by the hoppings that are still to come.
"""

import math
from dataclasses import dataclass

import numpy as np

from adanrg.core.numerics.matrices import orthogonal_part
from adanrg.solver.bath.grid import REACH, Axis

_RISE = 1.2  # a hopping this far above the one before it undoes the truncation between them
_DETUNED = 3.0  # so does an on-site energy this far above it
_UNTRUNCATED_SITES = 3  # a rise among the first sites does no harm, since nothing is truncated yet
_DIRECT = 2.5  # a late site harms this much more if it couples to the impurity itself
_WORTHWHILE = 0.5  # the share of the straight chain's harm that side-coupled sites must get below
_OWN_BAND = 1.0  # in ln(e): the grid stretches the axis this much more only for a separate band
_ROUNDING = 1e-9
_MOST_SIDE_COUPLED = 14


def tridiagonalize(energies: np.ndarray, weights: np.ndarray, symmetric: bool) -> np.ndarray:
    """Hoppings and on-site energies, as two rows: Lanczos with full reorthogonalization.

    With E the diagonal matrix of the levels, and t_0 v_0 = sqrt(weights), the unit vectors v obey

        e_n = v_n . E v_n,    t_(n+1) v_(n+1) = (E - e_n) v_n - t_n v_(n-1).

    The star's Delta(z) is then the continued fraction t_0^2 / (z - e_0 - t_1^2 / (z - e_1 - ...)).
    """
    size = len(energies)
    chain, basis = np.zeros((2, size)), np.zeros((size, size))
    vector = np.sqrt(weights)
    for site in range(size):
        largest = np.abs(vector).max()
        if largest == 0:
            break
        chain[0, site] = largest * np.linalg.norm(vector / largest)
        basis[site] = vector / chain[0, site]
        vector = energies * basis[site]
        if not symmetric:
            chain[1, site] = basis[site] @ vector
        vector = orthogonal_part(vector, basis[: site + 1])
    return chain


@dataclass(frozen=True)
class SideCoupling:
    """Which levels may leave the chain."""

    far: float  # a level above this may, if it makes the hoppings alternate
    inert: float  # no level below this does
    untruncated_sites: int | None  # after this many sites
    repeated: int | None = None  # this many leave, as they did for a nearly equal bath
    choice: tuple[int, ...] = ()  # the `Tree.choice` there


STRAIGHT = SideCoupling(math.inf, math.inf, None)


@dataclass(frozen=True, eq=False)
class Tree:
    """`side_coupled` has rows with the index of a level, and of any particle-hole partner."""

    side_coupled: np.ndarray
    symmetric: bool
    head: int  # the place of the first site of the chain, which holds all other levels

    @classmethod
    def chosen(
        cls,
        energies: np.ndarray,
        weights: np.ndarray,
        symmetric: bool,
        side_coupling: SideCoupling,
        axis: Axis,
        intervals: np.ndarray,
    ) -> "Tree":
        """`intervals` numbers the levels, empty ones included."""
        order = np.argsort(-np.abs(energies), kind="stable")
        if symmetric:
            half = len(energies) // 2
            order = np.add.outer(order[order < half], np.array([0, half]))
        order = order.reshape(-1, 1 + symmetric)

        def tree(count: int) -> "Tree":
            # The strongest join first, while nothing is truncated yet. A pair cannot wait.
            own, rest = weights[order[:count, 0]], weights[order[count:]].sum()
            head = 2 * count if symmetric else int(np.sum(own > rest) if rest else count)
            return cls(order[np.argsort(-own, kind="stable")], symmetric, head)

        if side_coupling.choice:
            # Two levels that pass each other in energy or in weight keep their places.
            head, *earlier = side_coupling.choice
            rows = {int(intervals[row[0]]): row for row in order[: len(earlier) + 1]}
            if (
                rows.keys() >= set(earlier)
                and len(earlier) * order.shape[1] == side_coupling.repeated
            ):
                return cls(np.array([rows[each] for each in earlier]), symmetric, head)
        if side_coupling.repeated is not None:
            return tree(min(side_coupling.repeated // order.shape[1], len(order)))
        least = _alternating(energies, weights, order, side_coupling.far)
        if (uncut := side_coupling.untruncated_sites) is None:
            # What is left of a band would keep the hoppings high, and so needs many more states.
            floor = max(side_coupling.far / REACH, side_coupling.inert)
            band = int(np.sum(np.abs(energies[order[:, 0]]) >= floor))
            has_band = band and math.log(floor / axis.depth(floor)) > _OWN_BAND
            return tree(band if has_band or least > 1 else least)
        most = np.sum(np.abs(energies[order[:_MOST_SIDE_COUPLED, 0]]) > side_coupling.inert)
        trees = [tree(count) for count in range(least, max(least, most) + 1)]
        harms = [each._harm(energies, weights, uncut) for each in trees]
        harms[0] *= _WORTHWHILE
        # Trees with the same uncut sites do exactly the same harm, and rounding must not choose.
        return trees[int(np.argmax(np.array(harms) <= min(harms) * (1 + _ROUNDING)))]

    def choice(self, intervals: np.ndarray) -> tuple[int, ...]:
        """The head and the side-coupled intervals, by which a later solve makes the same tree."""
        return (self.head, *intervals[self.side_coupled[:, 0]].tolist()) * bool(
            self.side_coupled.size
        )

    @property
    def parents(self) -> tuple[int, ...]:
        """For the first sites, the one that each couples to. The impurity is -1."""
        size, width = self.side_coupled.size, self.side_coupled.shape[1]
        parents = [n - 1 if n % width else -1 for n in range(size)]
        return (*parents, -1, self.head) if size else ()

    def terms(self, energies: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Hoppings and on-site energies, as two rows."""
        size = self.side_coupled.size
        parts = [*self.side_coupled, np.delete(np.arange(len(energies)), self.side_coupled.ravel())]
        terms = np.hstack([tridiagonalize(energies[p], weights[p], self.symmetric) for p in parts])
        terms[:, self.head : size + 1] = np.roll(terms[:, self.head : size + 1], 1, axis=1)
        return terms

    def _harm(self, energies: np.ndarray, weights: np.ndarray, uncut: int) -> float:
        """A truncation's error goes as the square of the hoppings that follow it."""
        hopping = self.terms(energies, weights)[0]
        direct = np.flatnonzero(np.array(self.parents[: len(hopping)]) < 0)
        hopping[direct] *= _DIRECT
        return float(np.sum(hopping[uncut:] ** 2))


def _alternating(energies: np.ndarray, weights: np.ndarray, order: np.ndarray, far: float) -> int:
    """How many rows of `order` must leave, before the hoppings of the rest fall.

    Two bands far apart share their sites in pairs, each joined by a large hopping. A truncation
    inside a pair then goes by energies that mean little. A narrow peak instead leaves a late site
    with its own high energy, which the states that were kept for the hoppings cannot reach.

    Hubbard bands alternate by a ratio of only 1.3 to 2, but their hoppings never fall. In a chain,
    their peaks would jump with z.
    """
    count, symmetric = 0, order.shape[1] == 2
    while count < len(order) and abs(energies[order[count, 0]]) >= far:
        rest = order[count:].ravel()
        terms = tridiagonalize(energies[rest], weights[rest], symmetric)[
            :, _UNTRUNCATED_SITES - 1 :
        ]
        before, (hopping, onsite) = terms[0, :-1], np.abs(terms[:, 1:])
        rises = hopping > np.maximum(_RISE * before, far / 2)
        if not np.any(rises | (onsite > np.maximum(_DETUNED * before, far))):
            break
        count += 1
    return count
