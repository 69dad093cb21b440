"""G and Sigma on another code's mesh, as means over its cells, so that no weight is lost.

A mean along the real axis is taken on a detour through the upper half plane. There even a pole,
such as a bound state of G or the Mott pole of Sigma, is smooth on the scale of the cell.
"""

from collections.abc import Callable
from dataclasses import dataclass
from operator import length_hint

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline
from scipy.special import roots_sh_legendre

from adanrg.core.errors import InputError, finite_array, real_number
from adanrg.core.numerics.matrices import adjoint, causal
from adanrg.core.numerics.meshes import cell_edges
from adanrg.solver.spectra.curves import Curves

MAX_MESH = 2_000_000
_RESOLVED = 1.5  # with eta at this many cell widths, point values hold a pole's weight to 2e-4
_RISE, _ACROSS = roots_sh_legendre(16), roots_sh_legendre(5)
_CROWDING = 4  # the points of a rise approach the axis with this power
_BLOCK = 2048  # cells at a time, to bound the memory

Analytic = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class OnMesh:
    """An impurity's functions on another code's mesh. `spectral` (n, F) is -Im G_ff / pi.

    Attributes:
        omega: The real frequencies as they were given, shape (n,).
        eta: The distance from the real axis.
        green: G(omega + i eta), shape (n, F, F).
        self_energy: Sigma(omega + i eta), of the same shape.
        weight_outside: The spectral weight beyond the ends of the mesh at eta = 0, shape (F,).
    """

    omega: np.ndarray
    eta: float
    green: np.ndarray
    self_energy: np.ndarray
    weight_outside: np.ndarray

    @property
    def spectral(self) -> np.ndarray:
        """(n, F): -Im G_ff / pi."""
        return -np.einsum("nii->ni", self.green).imag / np.pi


def on_host_mesh(curves: Curves, function: Analytic, omega: ArrayLike, eta: float) -> OnMesh:
    """`function` continues the `curves` G and Sigma to the upper half plane."""
    eta = real_number("eta", eta, at_least=0)
    given = _checked_mesh(omega)
    mesh, rows = np.unique(given, return_inverse=True)
    edges = cell_edges(mesh)
    widths = np.diff(edges)
    heights = np.maximum(np.append(widths, 0), np.append(0, widths))
    blocks = []
    for start in range(0, len(mesh), _BLOCK):
        cells, sides = slice(start, start + _BLOCK), slice(start, start + _BLOCK + 1)
        values = function(mesh[cells] + 1j * eta) if eta else np.zeros(1)
        coarse = eta < _RESOLVED * widths[cells]
        if coarse.any():
            means = _cell_means(function, edges[sides] + 1j * eta, heights[sides])
            values = np.where(coarse[:, None, None, None], means, values)
        blocks.append(values)
    green, sigma = np.concatenate(blocks).swapaxes(0, 1)

    density = (adjoint(curves.green) - curves.green) / (2j * np.pi)
    weights = _cell_weights(curves.omega, density, edges)
    if not eta:
        green = (green + adjoint(green)) / 2 - 1j * np.pi * weights[1:-1] / widths[:, None, None]
    outside = np.diagonal(weights[0] + weights[-1]).real
    return OnMesh(given, eta, green[rows], causal(sigma)[0][rows], outside)


def _checked_mesh(omega: ArrayLike) -> np.ndarray:
    if (points := length_hint(omega)) > MAX_MESH:
        raise InputError(f"omega has {points} points, more than the limit of {MAX_MESH}")
    mesh = finite_array("omega", omega, real=True)
    if mesh.ndim != 1 or len(mesh) < 2 or not np.ptp(mesh):
        raise InputError("omega must be a list of at least 2 different frequencies")
    return mesh


def _cell_means(function: Analytic, edges: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Up from one edge, across, and down to the next. Neighbours share a rise, so that its error
    cancels in the total weight.
    """

    def integral(start: np.ndarray, step: np.ndarray, at: np.ndarray, by: np.ndarray) -> np.ndarray:
        values = function((start[:, None] + step[:, None] * at).ravel())
        by_path = values.reshape(len(start), len(at), *values.shape[1:])
        return np.einsum("p,q,pq...->p...", step, by, by_path)

    points, weights = _RISE
    weights = weights * _CROWDING * points ** (_CROWDING - 1)
    rises = integral(edges, 1j * heights, points**_CROWDING, weights)
    tops = edges + 1j * heights
    across = integral(tops[:-1], np.diff(tops), *_ACROSS)
    return (across - np.diff(rises, axis=0)) / np.diff(edges.real)[:, None, None, None]


def _cell_weights(omega: np.ndarray, density: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The integrals of a linear interpolant below the edges, between them, and above them."""
    nodes = np.union1d(omega, np.clip(edges, omega[0], omega[-1]))
    middles = (nodes[1:] + nodes[:-1]) / 2
    areas = make_interp_spline(omega, density, k=1)(middles) * np.diff(nodes)[:, None, None]
    weights = np.zeros((len(edges) + 1, *density.shape[1:]), complex)
    np.add.at(weights, np.searchsorted(edges, nodes[:-1], "right"), areas)
    return weights
