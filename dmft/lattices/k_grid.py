"""The grid of a sum over k, which follows the dispersion in each direction."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from adanrg.core.errors import InputError, whole_number

MAX_ELEMENTS = 2**22  # of H(k) on the whole grid, or of all H(R)
# For a band that is equally wide in one, two or three directions: singularities get milder.
EVEN_POINTS = {1: 1024, 2: 96, 3: 24}
_LEAST_POINTS = 4
_MOST_WORK = 21_000_000  # of a default grid: its points times the cube of the size of H(k)
_SLOWER = 0.99  # of the squared velocity: equal directions keep their axes
_LEAST_COARSE = 8  # points per direction of the halved grid that guesses the step of mu

Points = int | Sequence[int] | None


@dataclass(frozen=True, eq=False)
class KGrid:
    """`points` along each row of `axes`, whole reciprocal vectors that span the zone once."""

    points: tuple[int, ...]
    axes: np.ndarray

    @classmethod
    def stated(cls, points: Points, hops: np.ndarray) -> "KGrid":
        """Along the lattice's own axes. Those without hopping need one point."""
        wanted: Any = EVEN_POINTS[int(hops.sum())] if points is None else points
        counts = list(wanted) if np.iterable(wanted) else [wanted] * len(hops)
        if len(counts) != len(hops):
            raise InputError(f"points must be one number or {len(hops)}, not {points!r}")
        grid = tuple(
            whole_number("points", n, at_least=_LEAST_POINTS, at_most=MAX_ELEMENTS) if moves else 1
            for n, moves in zip(counts, hops, strict=True)
        )
        return cls(grid, np.eye(len(hops), dtype=int))

    @classmethod
    def following(cls, vectors: np.ndarray, matrices: np.ndarray) -> "KGrid":
        """A weak direction rounds the singularities of the others by its own width. A saddle is
        quadratic in k, so the counts go as the root of the velocities.
        """
        weights = np.linalg.norm(matrices / np.abs(matrices).max(), axis=(1, 2)) ** 2
        axes = _slowest_axes((vectors.T * weights) @ vectors)
        speeds = np.sqrt(weights @ (vectors @ axes.T) ** 2)
        roots = np.sqrt(speeds / speeds.max())
        falling = np.sort(roots[roots > 0])[::-1]
        most = min(EVEN_POINTS[d + 1] / share for d, share in enumerate(np.cumprod(falling)))
        grid = cls(tuple(_even(most * root) if root else 1 for root in roots), axes)
        size = matrices.shape[1]
        # A large cell has a small zone, and needs fewer points.
        limit = min(MAX_ELEMENTS // 2, _MOST_WORK // size)
        while not grid.fits(size, limit) and max(grid.points) > _LEAST_POINTS:
            fewer = (min(_even(0.9 * n), max(n - 2, min(n, _LEAST_POINTS))) for n in grid.points)
            grid = replace(grid, points=tuple(fewer))
        return grid

    def scaled(self, factor: float) -> "KGrid":
        return replace(self, points=tuple(_even(factor * n) if n > 1 else 1 for n in self.points))

    def scaled_within(self, factor: float, size: int, limit: int = MAX_ELEMENTS) -> "KGrid":
        """By `factor`, or as far as `limit` elements of matrices of this `size` allow."""
        while (
            not (grid := self.scaled(factor)).fits(size, limit) and max(grid.points) > _LEAST_POINTS
        ):
            factor *= 0.9
        return grid

    @property
    def coarse(self) -> "KGrid":
        return replace(
            self, points=tuple(min(n, max(n // 4 * 2, _LEAST_COARSE)) for n in self.points)
        )

    @property
    def is_rotated(self) -> bool:
        return not np.array_equal(self.axes, np.eye(len(self.axes)))

    def components(self, vectors: np.ndarray) -> np.ndarray:
        """Lattice vectors in the basis that is dual to `axes`."""
        return vectors @ self.axes.T

    def fits(self, size: int, limit: int = MAX_ELEMENTS) -> bool:
        return math.prod(self.points) * size**2 <= limit

    def checked(self, size: int, setting: str) -> "KGrid":
        if not self.fits(size):
            raise InputError(
                f"{setting} gives a grid of {self.points}, and H(k) more than the limit of "
                f"{MAX_ELEMENTS} elements: lower it"
            )
        return self


def _even(count: float) -> int:
    """An even grid has the corners of the zone, and keeps particle-hole symmetry."""
    return max(2 * round(count / 2), _LEAST_POINTS)


def _slowest_axes(velocities: np.ndarray) -> np.ndarray:
    """A lattice reduction in the metric <v_i v_j>. In a centred cell, it finds the layers."""
    axes = np.eye(len(velocities), dtype=int)
    steps = np.array(list(itertools.product((0, 1, -1), repeat=len(axes) - 1)), int)
    for _ in range(100):
        before = axes.copy()
        for i in range(len(axes)):
            others = np.delete(axes, i, axis=0)
            trials = axes[i] + steps.reshape(len(steps), len(others)) @ others
            squares = np.einsum("ni,ij,nj->n", trials, velocities, trials)
            if squares.min() < _SLOWER * squares[0]:
                axes[i] = trials[squares.argmin()]
        if np.array_equal(axes, before):
            break
    return axes
