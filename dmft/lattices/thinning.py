"""A costly function on a fine mesh, from few evaluations where it is smooth."""

from collections.abc import Callable

import numpy as np

_STRIDE = 64  # nodes of the mesh in one of the first intervals
_FEWEST = 6  # an interval with no more nodes is not interpolated
_TOLERANCE, _FLOOR = 3e-4, 1e-3  # the relative error of a cubic, and the least Im that counts
_NODES = np.linspace(0, 1, 5)
_MIDDLE = np.array([1, -4, 6, -4, 1]) / 6  # what the cubic through the others misses of the middle
_MONOMIALS = np.linalg.inv(np.vander(_NODES))


class Thinned:
    """`function` gives (n, columns) for n frequencies, with real and imaginary parts near `scale`.

    An interval is interpolated by a quartic, if the cubic is good enough. Any other is halved, and
    in the end left to `function`.
    """

    def __init__(
        self, function: Callable[[np.ndarray], np.ndarray], mesh: np.ndarray, scale: float
    ) -> None:
        self._function = function
        ends = np.append(mesh[:-1:_STRIDE], mesh[-1])
        points = ends[:-1, None] + np.diff(ends)[:, None] * _NODES
        values = np.empty((*points.shape, (at_ends := function(ends)).shape[1]), complex)
        values[:, 0], values[:, -1] = at_ends[:-1], at_ends[1:]
        missing, smooth = slice(1, 4), []
        while len(points):
            new = function(points[:, missing].ravel())
            values[:, missing] = new.reshape(len(points), -1, new.shape[1])
            error = _MIDDLE @ values / _TOLERANCE
            damping = np.abs(values.imag).min(axis=1).max(axis=1) + _FLOOR * scale
            size = np.minimum(np.abs(values).min(axis=1).max(axis=1), scale) + _FLOOR * scale
            passes = (np.abs(error.imag).max(axis=1) <= damping) & (
                np.abs(error.real).max(axis=1) <= size
            )
            smooth.append((points[passes], values[passes]))
            halved = ~passes & (np.ptp(np.searchsorted(mesh, points), axis=1) > 2 * _FEWEST)
            halves = [[0, 0, 1, 1, 2], [2, 2, 3, 3, 4]]
            points = points[halved][:, halves].reshape(-1, 5)
            values = values[halved][:, halves].reshape(len(points), *values.shape[1:])
            missing = slice(1, 4, 2)
            points[:, missing] = (points[:, :3:2] + points[:, 2::2]) / 2
        points, values = (np.concatenate(part) for part in zip(*smooth, strict=True))
        order = np.argsort(points[:, 0])
        self._starts, self._ends, self._values = points[order, 0], points[order, -1], values[order]

    def __call__(self, omega: np.ndarray) -> np.ndarray:
        index = np.searchsorted(self._starts, omega, "right") - 1
        inside = omega <= np.append(self._ends, -np.inf)[index]
        table, index = np.empty((len(omega), self._values.shape[2]), complex), index[inside]
        along = (omega[inside] - self._starts[index]) / (self._ends - self._starts)[index]
        weights = np.vander(along, 5) @ _MONOMIALS
        table[inside] = sum(weights[:, j, None] * self._values[index, j] for j in range(5))
        if not inside.all():
            table[~inside] = self._function(omega[~inside])
        return table
