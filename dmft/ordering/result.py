"""The susceptibility at any q, from the impurities' answers or from their vertex."""

import itertools
import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from adanrg.core.errors import InputError, whole_number
from adanrg.core.records import StoredRecord
from adanrg.dmft.lattices.descriptions import restore_lattice
from adanrg.dmft.lattices.k_path import Path, along, checked_path, default_path
from adanrg.dmft.ordering.answers import Answers
from adanrg.dmft.ordering.bubble import Bubble
from adanrg.dmft.ordering.ladder import Ladder

KIND = "susceptibility"
_COARSER = 0.7  # the density of the k-grid that shows its error
_SEARCH = {1: 256, 2: 32, 3: 12}  # points per direction of the first search for the peak
_ZOOMS = 3  # each resolves the peak four times as finely


@dataclass(frozen=True, eq=False)
class SusceptibilityPath:
    """The susceptibility along a path.

    Attributes:
        distance: Of each point along the path, shape (K,).
        q: The momenta, in fractions of the reciprocal vectors, shape (K, dimensions).
        chi: The susceptibility, shape (K,).
        error: One standard error of it.
        ticks: The distances of the corners.
        labels: Their names.
    """

    distance: np.ndarray
    q: np.ndarray
    chi: np.ndarray
    error: np.ndarray
    ticks: np.ndarray
    labels: list[str]


@dataclass(frozen=True, eq=False, repr=False)
class Susceptibility(StoredRecord):
    """The susceptibility per correlated site at one frequency, with its vertex corrections.

    It is negative past an instability. A momentum q is in fractions of the reciprocal vectors. A
    lattice without k has only q = 0, uniform, and q = 0.5, staggered.

    Attributes:
        kind: "spin", "charge", "pair" or "operator".
        temperature: That of the solution.
        title: Its model and its lattice, as text.
        messages: The solution's warnings.
    """

    kind: str
    temperature: float
    title: str
    messages: tuple[str, ...]
    lattice_description: str
    operator: np.ndarray  # (F, F)
    answers: Answers | None = None  # one of these two holds the method
    ladder: Ladder | None = None
    stored_kind = KIND

    def at(self, q: ArrayLike) -> np.ndarray:
        """The susceptibility at the momenta `q` of shape (points, dimensions), as (points,)."""
        return self._at(self._bubble.checked(q))

    def error_at(self, q: ArrayLike) -> np.ndarray:
        """One standard error of `at(q)`: from the impurity, the method and the sum over k."""
        points = self._bubble.checked(q)
        changes = [(_COARSER, 0), (1.0, 1), (1.0, 2)] + [(1.0, 3)] * bool(self.ladder)
        # Beside an instability, only the inverse changes smoothly.
        chi, *others = (self._at(points, *change) for change in ((1.0, 0), *changes))
        shifts = np.divide(chi * (chi - others), others, np.zeros(np.shape(others)), where=chi != 0)
        return np.linalg.norm(shifts, axis=0)

    @property
    def frequency(self) -> float:
        """The bosonic Matsubara frequency, as an energy."""
        return 2 * np.pi * self.temperature * (self.ladder.frequency if self.ladder else 0)

    @cached_property
    def local(self) -> float:
        """The impurities' own susceptibility. In infinite dimensions it is that of a generic q."""
        if self.answers:
            return self.answers.local(self._bubble, self.operator, self._parts[1].shape[1])
        return cast(Ladder, self.ladder).local

    @cached_property
    def leading(self) -> tuple[np.ndarray, float]:
        """The q of the strongest tendency to order, where 1 / chi is least; and chi there."""
        if (lattice := self._bubble.momenta) is None:
            best = _strongest(chi := self._at(q := self.special_momenta))
            return q[best], float(chi[best])
        moves = lattice.directions
        step = 1 / _SEARCH[int(moves.sum())]
        # Where orbitals lie apart, the first zone may not show a pattern within the cell.
        q = _mesh(np.arange(0, 2 if len(self._parts[0]) > 1 else 1, step), moves)
        for _ in range(_ZOOMS):
            step /= 4
            q = q[_strongest(self._at(q))] + _mesh(step * np.arange(-3, 4), moves)
        best = _strongest(chi := self._at(q))
        return q[best], float(chi[best])

    def along(self, path: Path | None = None, points: int = 200) -> SusceptibilityPath:
        """The susceptibility along a path.

        Args:
            path: Corners such as ("X", 0.5, 0); by default those of the lattice.
            points: About the number of momenta.
        """
        lattice = self._momenta
        path = checked_path(
            path or lattice.path or default_path(lattice.directions), len(lattice.points)
        )
        points = whole_number("points", points, at_least=2, at_most=10**5)
        distance, k, ticks, labels = along(path, lattice.geometry[0], points)
        q = k / (2 * np.pi)
        return SusceptibilityPath(distance, q, self.at(q), self.error_at(q), ticks, labels)

    def plane(self, points: int = 64) -> tuple[np.ndarray, np.ndarray]:
        """A map through the `leading` q, along the first two reciprocal vectors with hopping.

        Returns q of shape (`points` + 1, `points` + 1, dimensions), and chi.
        """
        moves = self._momenta.directions
        if (moves := moves & (np.cumsum(moves) <= 2)).sum() < 2:
            raise InputError("a map needs hopping in two directions: use along")
        count = whole_number("points", points, at_least=2, at_most=999) + 1
        q = _mesh(np.linspace(0, 1, count), moves) + self.leading[0] * ~moves
        return q.reshape(count, count, -1), self._at(q).reshape(count, count)

    @property
    def special_momenta(self) -> np.ndarray:
        """On a lattice without k, the q that are defined: 0, and 0.5 if its band is symmetric."""
        return np.array([[0.0], [0.5]][: 1 + self._bubble.is_bipartite])

    @property
    def dimensions(self) -> int:
        """The number of directions with hopping; zero on a lattice without k."""
        return 0 if self._bubble.momenta is None else int(self._momenta.directions.sum())

    def __repr__(self) -> str:
        return f"<{self.kind.capitalize()} susceptibility of {self.title}>"

    @cached_property
    def _bubble(self) -> Bubble:
        lattice = restore_lattice(json.loads(self.lattice_description))
        return Bubble(lattice, len(self.operator), self.kind == "pair")

    @property
    def _momenta(self) -> Any:
        if self._bubble.momenta is None:
            raise InputError("this lattice has no k: use at([[0], [0.5]])")
        return self._bubble.momenta

    @cached_property
    def _parts(self) -> tuple[np.ndarray, np.ndarray]:
        """The operator's terms by their place in the cell, and those places."""
        if (lattice := self._bubble.momenta) is None:
            return self.operator[None], np.zeros((1, 1))
        cell, positions = lattice.geometry
        places = np.repeat(
            positions @ np.linalg.pinv(cell), len(self.operator) // len(positions), 0
        )
        middles = ((places[:, None] + places) / 2).round(6)
        distinct = np.unique(middles[self.operator != 0], axis=0)
        return self.operator * (middles == distinct[:, None, None]).all(axis=3), distinct

    def _at(self, q: np.ndarray, density: float = 1.0, variant: int = 0) -> np.ndarray:
        if self.answers:
            return self.answers.at(self._bubble, *self._parts, q, density, variant)
        return cast(Ladder, self.ladder).at(self._bubble, q, density, variant)


def _strongest(chi: np.ndarray) -> int:
    """Of equal ones, the first."""
    with np.errstate(divide="ignore"):
        inverse = np.where(np.abs(chi) > 1e-9 * np.abs(chi).max(), 1 / chi, np.inf)
    return int(np.argmax(inverse <= inverse.min() + 1e-9 * abs(inverse.min())))


def _mesh(values: np.ndarray, moves: np.ndarray) -> np.ndarray:
    return np.array(list(itertools.product(*(values if each else [0.0] for each in moves))))
