"""The few functions of an excitation energy that Matsubara frequencies can tell apart."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

LOWEST = -30.0  # in units of T: no thermal state lies further above another state
_POINTS = 50  # per unit of asinh(e / pi T), in the table of a function
_SHIFTS = np.array([0, 0.5, 1, 2, 3, 5, 8])  # in units of T, as the kernel at omega = 0 needs them
_PANEL = 0.5  # in asinh(e / pi T)
_NEARLY_ZERO = 1e-7  # in units of T


@dataclass(frozen=True, eq=False)
class Functions:
    """Functions `vectors` / `weights` of the `energies`, which span 1 / (e - z) to a tolerance."""

    temperature: float
    energies: np.ndarray
    weights: np.ndarray
    vectors: np.ndarray  # orthonormal rows
    importance: np.ndarray  # their singular values, in units of the tolerance

    @classmethod
    def spanning(
        cls, T: float, lowest: float, highest: float, tolerance: float, is_fermionic: bool
    ) -> "Functions":
        ends = np.arcsinh(np.array([lowest, highest + T]) / (np.pi * T))
        energies = (
            np.pi * T * np.sinh(np.linspace(ends[0], ends[1], int(_POINTS * np.ptp(ends)) + 8))
        )
        # A state far below the thermal one is rare.
        weights = np.hypot(energies, np.pi * T) ** 0.5 * np.exp(np.minimum(energies / T, 0) / 4)
        nu = np.pi * np.append(is_fermionic, np.geomspace(2, 100 * (1 + highest / T), 60))
        shifts = np.append(_SHIFTS, -_SHIFTS[1:]) if is_fermionic else _SHIFTS[:1]
        rows = weights / (energies - T * (shifts[:, None] + 1j * nu)[..., None])
        rows *= np.exp(-np.abs(shifts))[:, None, None] / np.linalg.norm(rows, axis=2, keepdims=True)
        table = np.concatenate([rows.real, rows.imag]).reshape(-1, len(energies))
        _, values, vectors = np.linalg.svd(table / tolerance, full_matrices=False)
        return cls(T, energies, weights, vectors[values > 1], values[values > 1])

    def __len__(self) -> int:
        return len(self.vectors)

    def __call__(self, energies: np.ndarray) -> np.ndarray:
        """With a first axis over the functions."""
        inside = np.clip(energies, self.energies[0], self.energies[-1])
        return self._spline(np.arcsinh(inside / (np.pi * self.temperature)))

    def of_kernel(self, frequencies: np.ndarray, shift: float = 0.0) -> np.ndarray:
        """(frequency, function): the parts of 1 / (e - shift - i pi T n), for whole numbers n."""
        z = shift + 1j * np.pi * self.temperature * frequencies[:, None]
        return self.weights / (self.energies - z) @ self.vectors.T

    def between(self, lowest: float, highest: float) -> tuple["Functions", np.ndarray]:
        """The fewer functions that do for this range, and ours in terms of them."""
        start, stop = np.searchsorted(self.energies, [lowest, highest])
        own = slice(max(start - 3, 0), stop + 3)
        table = self.importance[:, None] * self.vectors[:, own]
        _, values, vectors = np.linalg.svd(table, full_matrices=False)
        parts = self.energies[own], self.weights[own], vectors[values > 1], values[values > 1]
        return Functions(self.temperature, *parts), self.vectors[:, own] @ parts[2].T

    @cached_property
    def _spline(self) -> CubicSpline:
        x = np.arcsinh(self.energies / (np.pi * self.temperature))
        return CubicSpline(x, self.vectors / self.weights, axis=1)


class Panels:
    """Piecewise polynomials of an energy, with a node at zero. Each energy has few of them."""

    def __init__(self, T: float, highest: float, degree: int) -> None:
        self._unit, self.degree = np.pi * T, degree
        self._first = math.floor(math.asinh(LOWEST / np.pi) / _PANEL)
        self._count = math.ceil(math.asinh(highest / self._unit) / _PANEL) + 1 - self._first
        inside = (1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2
        self._lagrange = np.linalg.inv(np.vander(inside)).T
        x = np.append(np.add.outer(np.arange(self._count), inside[:-1]), self._count) + self._first
        self.nodes = self._unit * np.sinh(_PANEL * x) + _NEARLY_ZERO * T * (x == 0)

    def __call__(self, energies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first node of each energy, and its shares (degree + 1, energy) from there on."""
        x = np.clip(np.arcsinh(energies / self._unit) / _PANEL - self._first, 0, self._count)
        panel = np.minimum(x.astype(int), self._count - 1)
        return self.degree * panel, self._lagrange @ np.vander(x - panel, self.degree + 1).T
