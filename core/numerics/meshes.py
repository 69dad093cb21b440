"""Frequency meshes, and tables on them."""

import math
from operator import length_hint

import numpy as np
from numpy.typing import ArrayLike

from adanrg.core.errors import InputError, finite_array
from adanrg.core.numerics.bins import LOG_STEP, BinGrid

MAX_POINTS = 10_000_000
_FIRST_TERMS = 24  # of a Matsubara sum; an integral stands for the rest
_GAUSS = np.polynomial.legendre.leggauss(4)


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


def matsubara_rule(temperature: float, octaves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and weights for T times the sum over positive ones, of terms like 1 / nu^2."""
    first = np.pi * temperature * (2 * np.arange(_FIRST_TERMS if temperature else 0) + 1)
    start = 2 * np.pi * temperature * _FIRST_TERMS or octaves[0] / 1e3
    count = max(math.ceil(math.log(octaves[-1] / start)), 0) + 10
    nu = start * np.exp(np.arange(count)[:, None] + (1 + _GAUSS[0]) / 2)
    weights = nu * _GAUSS[1] / (4 * np.pi)
    terms = np.full(len(first), temperature)
    if temperature:  # Euler and Maclaurin: the slope where the integral takes over, over 24
        terms[-3:] *= 1 + np.array([1, -3, 2]) / 24
    return np.append(first, nu), np.append(terms, weights)
