"""The Hilbert transform of piecewise-linear data, exact up to rounding.

Near segments are integrated in closed form. Far ones are gathered in a binary tree of multipole
expansions, so the cost per frequency grows only with the logarithm of the table's length.
"""

import cmath
import math

import numpy as np
from numpy.typing import ArrayLike

from adanrg.solver.numerics.compiled import compiled, compiled_in_any_order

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
        self._tree = _build_tree(self._x, self._density, *_GAUSS)

    def __call__(self, z: ArrayLike) -> np.ndarray:
        points = np.array(z, dtype=complex)
        flat = points.ravel()
        values = _evaluate(flat, self._x, self._density, *self._tree)
        on_axis = flat.imag == 0
        for column, density in enumerate(self._density.T):
            local = np.interp(flat.real[on_axis], self._x, density, left=0, right=0)
            values.imag[on_axis, column] = -np.pi * local
        return values.reshape(points.shape + self._shape)


@compiled_in_any_order
def _power_sums(positions: np.ndarray, terms: np.ndarray, sums: np.ndarray) -> None:
    """The sums of `terms` times each power of `positions`. Uses up `terms`."""
    for p in range(len(sums)):
        total = 0.0
        for i in range(len(terms)):
            total += terms[i]
            terms[i] *= positions[i]
        sums[p] = total


@compiled
def _build_tree(
    x: np.ndarray, density: np.ndarray, gauss_points: np.ndarray, gauss_weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Centre, radius and moments of ((x - centre) / radius)^p for each node of a binary heap."""
    segments, columns = len(x) - 1, density.shape[1]
    leaves = 1
    while leaves * _LEAF_SEGMENTS < segments:
        leaves *= 2
    low, high = np.zeros(2 * leaves), np.zeros(2 * leaves)
    moments = np.zeros((2 * leaves, columns, _ORDER))
    positions = np.empty(_LEAF_SEGMENTS * len(gauss_points))
    terms = np.empty_like(positions)
    for leaf in range(leaves):
        node = leaves + leaf
        start = min(leaf * _LEAF_SEGMENTS, segments)
        stop = min(start + _LEAF_SEGMENTS, segments)
        low[node], high[node] = x[start], x[stop]
        span = x[stop] - x[start]
        if span == 0:
            continue
        for c in range(columns):
            count = 0
            for i in range(start, stop):
                step = x[i + 1] - x[i]
                for g in range(len(gauss_points)):
                    along = 0.5 * (1 + gauss_points[g])
                    positions[count] = 2 * (x[i] - x[start] + along * step) / span - 1
                    value = (1 - along) * density[i, c] + along * density[i + 1, c]
                    terms[count] = value * (0.5 * step * gauss_weights[g])
                    count += 1
            _power_sums(positions[:count], terms[:count], moments[node, c])
    shifted = np.empty(_ORDER)
    for node in range(leaves - 1, 0, -1):
        low[node], high[node] = low[2 * node], high[2 * node + 1]
        span = high[node] - low[node]
        for child in range(2 * node, 2 * node + 2):
            if high[child] == low[child]:
                continue
            stretch = (high[child] - low[child]) / span
            offset = ((low[child] - low[node]) + (high[child] - high[node])) / span
            for c in range(columns):
                for q in range(_ORDER):
                    shifted[q] = moments[child, c, q]
                for p in range(_ORDER):
                    moments[node, c, p] += shifted[0]
                    for q in range(_ORDER - 1 - p):
                        shifted[q] = offset * shifted[q] + stretch * shifted[q + 1]
    return (low + high) / 2, (high - low) / 2, moments


@compiled
def _segment(z: complex, left: float, right: float, floor: float) -> tuple[complex, complex]:
    """The transforms of 1 and of the ramp from -1/2 to 1/2 over one segment."""
    half, distance = 0.5 * (right - left), 0.5 * ((z - left) + (z - right))
    if distance.real**2 + distance.imag**2 > 400 * half**2:
        u = half / distance
        s = u * u
        ramp = s * (1 / 3 + s * (1 / 5 + s * (1 / 7 + s * (1 / 9 + s * (1 / 11 + s / 13)))))
        return 2 * u * (1 + ramp), ramp
    if z.imag == 0:
        # On a node, the floored logarithms of the two neighbouring segments cancel.
        box = complex(math.log(max(abs(z.real - left), floor) / max(abs(z.real - right), floor)))
    else:
        box = cmath.log(z - left) - cmath.log(z - right)
    return box, box * distance / (2 * half) - 1


@compiled
def _evaluate(
    points: np.ndarray,
    x: np.ndarray,
    density: np.ndarray,
    centres: np.ndarray,
    radii: np.ndarray,
    moments: np.ndarray,
) -> np.ndarray:
    leaves, columns = len(centres) // 2, density.shape[1]
    values = np.zeros((len(points), columns), np.complex128)
    stack = np.empty(128, np.int64)
    for index, z in enumerate(points):
        floor = max(1e-17 * abs(z.real), 1e-100 * radii[1])
        stack[0], depth = 1, 1
        while depth:
            depth -= 1
            node = stack[depth]
            distance, radius = z - centres[node], radii[node]
            if radius == 0:
                continue
            if distance.real**2 + distance.imag**2 > (_FAR * radius) ** 2:
                inverse = 1 / distance
                ratio = radius * inverse
                squared = ratio * ratio
                for c in range(columns):
                    # Two interleaved Horner chains hide the latency of each other.
                    if z.imag == 0:
                        even = odd = 0.0
                        for p in range(_ORDER - 2, -1, -2):
                            even = even * squared.real + moments[node, c, p]
                            odd = odd * squared.real + moments[node, c, p + 1]
                        values[index, c] += inverse.real * (even + ratio.real * odd)
                    else:
                        complex_even = complex_odd = 0j
                        for p in range(_ORDER - 2, -1, -2):
                            complex_even = complex_even * squared + moments[node, c, p]
                            complex_odd = complex_odd * squared + moments[node, c, p + 1]
                        values[index, c] += inverse * (complex_even + ratio * complex_odd)
            elif node < leaves:
                stack[depth], stack[depth + 1] = 2 * node, 2 * node + 1
                depth += 2
            else:
                start = (node - leaves) * _LEAF_SEGMENTS
                for i in range(start, min(start + _LEAF_SEGMENTS, len(x) - 1)):
                    if x[i + 1] > x[i]:
                        box, ramp = _segment(z, x[i], x[i + 1], floor)
                        for c in range(columns):
                            before, after = density[i, c], density[i + 1, c]
                            values[index, c] += 0.5 * (before + after) * box
                            values[index, c] += (after - before) * ramp
    return values
