"""Meshes of frequencies, and their refinement at sharp peaks.

Dyson's equation can give resonances of any width, and true poles outside a band. Sampling them
would lose or invent weight. Within a cell, 1 / G is close to linear, so the weight there is known
in closed form: the mesh is refined until it agrees with the trapezoidal rule.
"""

import math
from collections.abc import Callable
from operator import length_hint

import numpy as np
from numpy.typing import ArrayLike

from adanrg.core.errors import InputError, finite_array
from adanrg.core.numerics.bins import LOG_STEP, BinGrid
from adanrg.core.numerics.matrices import diagonal

MAX_POINTS = 10_000_000
_FIRST_TERMS = 24  # of a Matsubara sum; an integral stands for the rest
_GAUSS = np.polynomial.legendre.leggauss(4)
CELL_TOLERANCE = 3e-6  # spectral weight that the trapezoidal rule may miss in one cell
_STEP_TOLERANCE = 2e-4  # weight at stake where the curve may jump inside a cell
_REFINEMENTS = 8  # halvings of a cell; a peak that is still narrower is averaged over its cell
_JUMP = 5  # a cell in which the spectrum changes this much more than beside it holds a jump
_PEAK_TOP = 0.6  # of a broad peak's height: the part above is fitted, to smooth its ripples


def sorted_table(
    omega: ArrayLike, values: ArrayLike, name: str, axis: str = "omega"
) -> tuple[np.ndarray, np.ndarray]:
    """A checked mesh and its values, ascending."""
    if (points := length_hint(omega)) > MAX_POINTS:
        raise InputError(f"{axis} has {points} points, more than the limit of {MAX_POINTS}")
    mesh, table = finite_array(axis, omega, real=True), finite_array(name, values)
    if mesh.ndim != 1 or len(mesh) < 2:
        raise InputError(f"{axis} must list at least 2 values, but has shape {mesh.shape}")
    if table.ndim not in (1, 2, 3) or not table.size:
        raise InputError(f"{name} must have shape (n,), (n, W) or (n, W, W), not {table.shape}")
    if table.ndim == 3 and table.shape[1] != table.shape[2]:
        raise InputError(f"{name} must hold square matrices, but has shape {table.shape}")
    if len(table) != len(mesh):
        raise InputError(
            f"{axis} and {name} must have the same length, not {len(mesh)} and {len(table)}"
        )
    direction = 1 if mesh[-1] > mesh[0] else -1
    disorder = np.flatnonzero(direction * np.diff(mesh) < 0)
    if len(disorder):
        i = disorder[0]
        raise InputError(
            f"{axis} must be sorted, but {mesh[i + 1]:g} follows {mesh[i]:g} at index {i}"
        )
    if mesh[-1] == mesh[0]:
        raise InputError(f"{axis} must span a range, but all its values are {mesh[0]:g}")
    return np.ascontiguousarray(mesh[::direction]), np.ascontiguousarray(table[::direction])


def cell_edges(omega: np.ndarray) -> np.ndarray:
    """Borders of the cells whose widths are the weights of the trapezoidal rule."""
    return np.concatenate([omega[:1], (omega[1:] + omega[:-1]) / 2, omega[-1:]])


def windows(omega: np.ndarray, relative: float, linear: float) -> np.ndarray:
    """Rows of Gaussians that add up to one, of about the widths `relative` |omega| and `linear`."""
    place = np.arcsinh(relative * omega / linear) / relative
    last = np.ceil(np.abs(place).max())
    rows = np.exp(-np.minimum((np.arange(-last, last + 1)[:, None] - place) ** 2, 300))
    return rows / rows.sum(axis=0)


def mesh_between(grid: BinGrid, linear_below: float) -> np.ndarray:
    positive = grid.positive[grid.positive >= linear_below]
    positive = np.append(np.linspace(0, positive[0], round(1 / LOG_STEP) + 1)[1:-1], positive)
    return np.concatenate([-positive[::-1], [0.0], positive])


def matsubara_rule(
    temperature: float, log_frequencies: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and weights for T times the sum over positive ones, of terms like 1 / nu^2."""
    first = np.pi * temperature * (2 * np.arange(_FIRST_TERMS if temperature else 0) + 1)
    start = 2 * np.pi * temperature * _FIRST_TERMS or log_frequencies[0] / 1e3
    count = max(math.ceil(math.log(log_frequencies[-1] / start)), 0) + 10
    nu = start * np.exp(np.arange(count)[:, None] + (1 + _GAUSS[0]) / 2)
    weights = nu * _GAUSS[1] / (4 * np.pi)
    terms = np.full(len(first), temperature)
    if temperature:  # Euler and Maclaurin: the slope where the integral takes over, over 24
        terms[-3:] *= 1 + np.array([1, -3, 2]) / 24
    return np.append(first, nu), np.append(terms, weights)


def resolve_peaks(
    omega: np.ndarray,
    evaluate: Callable[[np.ndarray], tuple[np.ndarray, ...]],
    refinements: int = _REFINEMENTS,
    hidden: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> tuple[np.ndarray, list[np.ndarray]]:
    """A finer mesh and the values on it. `evaluate` returns arrays: first G, or its diagonal.

    Around a peak that is still too narrow, Im G becomes its mean over each node's cell.
    `hidden(omega, G)` gives further nodes, for features that leave no trace on the first ones.
    """
    values = list(evaluate(omega))

    def add(nodes: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        places, both = omega.searchsorted(nodes), zip(values, evaluate(nodes), strict=True)
        return np.insert(omega, places, nodes), [np.insert(a, places, b, axis=0) for a, b in both]

    if hidden and len(nodes := hidden(omega, values[0])):
        omega, values = add(nodes)
    for _ in range(refinements):
        green = diagonal(values[0])
        steps = np.abs(np.diff(green.imag, axis=0)) * np.diff(omega)[:, None] / np.pi
        # A band's edge may be a jump, whose weight would change stepwise as it passes a node.
        beside = np.pad(steps, ((1, 1), (0, 0)))
        is_jump = (steps > _JUMP * (beside[:-2] + beside[2:])) & (steps > CELL_TOLERANCE)
        coarse = _unresolved(omega, green) | (steps > _STEP_TOLERANCE) | is_jump
        middles = (omega[:-1] + omega[1:]) / 2
        middles = middles[coarse.any(axis=1) & (omega[:-1] < middles) & (middles < omega[1:])]
        if not len(middles):
            break
        omega, values = add(middles)
    _average_narrow_peaks(omega, diagonal(values[0]))
    return omega, values


def broad_maximum(omega: np.ndarray, curve: np.ndarray) -> float:
    """Where a broad peak at positive frequencies is highest, unswayed by ripples on it."""
    top = int(np.argmax(curve))
    below = np.flatnonzero(curve < _PEAK_TOP * curve[top])
    start, stop = below[below < top].max(initial=-1) + 1, below[below > top].min(initial=len(omega))
    if stop - start < 8 or curve[top] <= 0:
        return float(omega[top])
    x = np.log(omega[start:stop] / omega[top])
    fitted = np.polynomial.Polynomial.fit(x, curve[start:stop], 3)
    fine = np.linspace(x[0], x[-1], 2001)
    return float(omega[top] * np.exp(fine[np.argmax(fitted(fine))]))


def _linear_weight(start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """The mean of -Im(1 / D) over a cell in which D runs linearly from `start` to `stop`."""
    change = stop - start
    slow = np.abs(change) < 1e-6 * np.abs(start)
    angles = [np.arctan2(np.abs(value.imag), value.real) for value in (start, stop)]
    logarithm = np.log(np.abs(stop / start)) + 1j * (angles[1] - angles[0])
    return -np.where(
        slow, 2 / np.where(slow, start + stop, 1), logarithm / np.where(slow, 1, change)
    ).imag


def _unresolved(omega: np.ndarray, green: np.ndarray) -> np.ndarray:
    denominator = 1 / green
    exact = _linear_weight(denominator[:-1], denominator[1:])
    sampled = -(green.imag[1:] + green.imag[:-1]) / 2
    return np.abs(exact - sampled) * np.diff(omega)[:, None] / np.pi > CELL_TOLERANCE


def _average_narrow_peaks(omega: np.ndarray, green: np.ndarray) -> None:
    denominator = 1 / green
    # At a peak Re(1 / G) rises; it falls only through a zero of G, which holds no weight.
    peak = _unresolved(omega, green) & (np.diff(denominator.real, axis=0) > 0)
    if not peak.any():
        return
    middle = (denominator[1:] + denominator[:-1]) / 2
    halves = np.diff(omega)[:, None] / 2
    weight = np.zeros(green.shape)
    weight[:-1] += halves * np.where(
        peak, _linear_weight(denominator[:-1], middle), -green.imag[:-1]
    )
    weight[1:] += halves * np.where(peak, _linear_weight(middle, denominator[1:]), -green.imag[1:])
    touched = np.pad(peak, ((0, 1), (0, 0))) | np.pad(peak, ((1, 0), (0, 0)))
    green.imag[touched] = -(weight / np.diff(cell_edges(omega))[:, None])[touched]
