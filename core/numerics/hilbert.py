"""The Hilbert transform of piecewise-linear data, exact up to rounding.

Near segments are integrated in closed form. Far ones are gathered in a binary tree of multipole
expansions, so the cost per frequency grows only with the logarithm of the table's length.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from adanrg.core.numerics.compiled import inner, without_allocation, without_allocation_fastmath
from adanrg.core.numerics.views import row_of, vector_at

_ORDER = 32
_FAR = 3.0  # distance, in radii, past which an expansion is good to _FAR ** -_ORDER
_LEAF_SEGMENTS = 8
_GAUSS = np.polynomial.legendre.leggauss(_ORDER // 2 + 1)


class HilbertTransform:
    """g(z) = integral of density(x) / (z - x), for a density linear between ascending `x`.

    `density` is (n,) or (n, columns), real, and zero outside. A repeated x is a step. Real z
    stands for z + i0.

    A segment from a to b with the middle c, the mean density m and the rise r contributes

        m L + r (L (z - c) / (b - a) - 1),    L = ln((z - a) / (z - b)).

    A far group about c contributes sum_p M_p / (z - c)^(p + 1), with M_p its moment of (x - c)^p.
    """

    def __init__(self, x: np.ndarray, density: np.ndarray) -> None:
        self._shape = density.shape[1:]
        self._x = np.array(x, dtype=float)
        self._density = np.array(density.reshape(len(x), -1), dtype=float, order="C")
        leaves = 1 << ((len(x) - 2) // _LEAF_SEGMENTS).bit_length() if len(x) > 1 else 1
        # The nodes of a binary heap: their ends, and their moments of ((x - centre) / radius)^p.
        low, high = np.zeros((2, 2 * leaves))
        moments = np.zeros((2 * leaves, self._density.shape[1], _ORDER))
        positions, terms = np.empty((2, _LEAF_SEGMENTS * len(_GAUSS[0])))
        _fill_leaves(
            self._x, self._density, _GAUSS[0], _GAUSS[1], positions, terms, low, high, moments
        )
        _fill_branches(low, high, terms, moments)
        self._tree = (low + high) / 2, (high - low) / 2, moments

    def __call__(self, z: ArrayLike) -> np.ndarray:
        points = np.array(z, dtype=complex)
        flat = points.ravel()
        values, stack = (
            np.zeros((len(flat), self._density.shape[1]), complex),
            np.empty(128, np.int64),
        )
        _evaluate(flat, self._x, self._density, *self._tree, stack, values)
        on_axis = flat.imag == 0
        for column, density in enumerate(self._density.T):
            local = np.interp(flat.real[on_axis], self._x, density, left=0, right=0)
            values.imag[on_axis, column] = -np.pi * local
        return values.reshape(points.shape + self._shape)


@without_allocation_fastmath
def _fill_leaves(
    x: np.ndarray,
    density: np.ndarray,
    gauss_points: np.ndarray,
    gauss_weights: np.ndarray,
    positions: np.ndarray,
    terms: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    moments: np.ndarray,
) -> None:
    leaves = low.size >> 1
    for leaf in range(leaves):
        start = min(leaf * _LEAF_SEGMENTS, x.size - 1)
        stop = min(start + _LEAF_SEGMENTS, x.size - 1)
        low[leaves + leaf], high[leaves + leaf] = x[start], x[stop]
        for c in range(density.shape[1] * (x[stop] > x[start])):
            count = _quadrature(
                x, density, start, stop, c, gauss_points, gauss_weights, positions, terms
            )
            for p in range(_ORDER):
                total = 0.0
                for i in range(count):
                    total += terms[i]
                    terms[i] *= positions[i]
                moments[leaves + leaf, c, p] = total


@inner
def _quadrature(
    x: np.ndarray,
    density: np.ndarray,
    start: int,
    stop: int,
    column: int,
    gauss_points: np.ndarray,
    gauss_weights: np.ndarray,
    positions: np.ndarray,
    terms: np.ndarray,
) -> int:
    """Of one leaf, with positions from -1 to 1. Returns the number of its points."""
    count, span = 0, x[stop] - x[start]
    for i in range(start, stop):
        step = x[i + 1] - x[i]
        for g in range(gauss_points.size):
            along = 0.5 * (1 + gauss_points[g])
            positions[count] = 2 * (x[i] - x[start] + along * step) / span - 1
            value = (1 - along) * density[i, column] + along * density[i + 1, column]
            terms[count] = value * (0.5 * step * gauss_weights[g])
            count += 1
    return count


@without_allocation
def _fill_branches(
    low: np.ndarray, high: np.ndarray, shifted: np.ndarray, moments: np.ndarray
) -> None:
    for node in range((low.size >> 1) - 1, 0, -1):
        low[node], high[node] = low[2 * node], high[2 * node + 1]
        span = high[node] - low[node]
        for child in range(2 * node, 2 * node + 2):
            stretch = (high[child] - low[child]) / span
            offset = ((low[child] - low[node]) + (high[child] - high[node])) / span
            for c in range(moments.shape[1] * (high[child] > low[child])):
                for q in range(_ORDER):
                    shifted[q] = moments[child, c, q]
                for p in range(_ORDER):
                    moments[node, c, p] += shifted[0]
                    for q in range(_ORDER - 1 - p):
                        shifted[q] = offset * shifted[q] + stretch * shifted[q + 1]


@inner
def _over(numerator: float, z: complex) -> complex:
    """Complex division would take long to compile, and so would the complex logarithm."""
    size = math.fabs(z.real) + math.fabs(z.imag)
    x, y = z.real / size, z.imag / size
    return complex(x, -y) * (numerator / size / (x * x + y * y))


@inner
def _segment(z: complex, left: float, right: float, floor: float) -> tuple[complex, complex]:
    """The transforms of 1 and of the ramp from -1/2 to 1/2 over one segment."""
    a, b, y = z.real - left, z.real - right, z.imag
    half, distance = 0.5 * (right - left), complex(0.5 * (a + b), y)
    if distance.real * distance.real + y * y > 400 * half * half:
        u = _over(half, distance)
        s = u * u
        ramp = s * (1 / 3 + s * (1 / 5 + s * (1 / 7 + s * (1 / 9 + s * (1 / 11 + s * (1 / 13))))))
        return 2 * u * (1 + ramp), ramp
    # On a node, the floored logarithms of the two neighbouring segments cancel.
    floor *= y == 0
    size = math.log(max(math.hypot(a, y), floor) / max(math.hypot(b, y), floor))
    box = complex(size, (math.atan2(y, a) - math.atan2(y, b)) * (y != 0))
    return box, box * distance * (0.5 / half) - 1


@without_allocation
def _evaluate(
    points: np.ndarray,
    x: np.ndarray,
    density: np.ndarray,
    centres: np.ndarray,
    radii: np.ndarray,
    moments: np.ndarray,
    stack: np.ndarray,
    values: np.ndarray,
) -> None:
    leaves, columns = centres.size >> 1, density.shape[1]
    for index in range(points.size):
        z, own = points[index], row_of(values, index)
        floor = max(1e-17 * math.fabs(z.real), 1e-100 * radii[1])
        stack[0], depth = 1, np.int64(1)
        while depth:
            depth -= 1
            node = stack[depth]
            distance, radius = z - centres[node], radii[node]
            if radius == 0:
                continue
            if (distance * distance.conjugate()).real > _FAR * _FAR * radius * radius:
                inverse = _over(1.0, distance)
                for c in range(columns):
                    series = vector_at(moments, (node * columns + c) * _ORDER, _ORDER)
                    if z.imag == 0:
                        own[c] += inverse.real * _series(series, radius * inverse.real)
                    else:
                        own[c] += inverse * _series(series, radius * inverse)
            elif node < leaves:
                stack[depth], stack[depth + 1] = 2 * node, 2 * node + 1
                depth += 2
            else:
                start = (node - leaves) * _LEAF_SEGMENTS
                for i in range(start, min(start + _LEAF_SEGMENTS, x.size - 1)):
                    if x[i + 1] > x[i]:
                        box, ramp = _segment(z, x[i], x[i + 1], floor)
                        for c in range(columns):
                            before, after = density[i, c], density[i + 1, c]
                            own[c] += 0.5 * (before + after) * box + (after - before) * ramp


@inner
def _series(coefficients: np.ndarray, x: complex) -> complex:
    """Two interleaved Horner chains hide the latency of each other."""
    squared, even, odd = x * x, 0 * x, 0 * x
    for p in range(_ORDER - 2, -1, -2):
        even, odd = even * squared + coefficients[p], odd * squared + coefficients[p + 1]
    return even + x * odd
