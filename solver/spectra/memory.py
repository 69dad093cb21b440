"""Mori's memory function, for bosonic responses near zero frequency.

A thermal particle and hole in one level of the discrete bath put weight at exactly omega = 0, and
leave a hole of about T ln(Lambda) beside it. A kernel that is wide enough to fill the hole would
also smear a slowly relaxing moment, whose true peak is far narrower than T. So the kernel acts on
the remainder M of a continued fraction, which is smooth in both cases:

    Phi(z) = sum_k w_k / (z - omega_k) = chi_T / (z - a_0 - b_1^2 / (z - a_1 - ... - M(z))),

    chi(z) = chi_T - z Phi(z).

Here w_k = S_k tanh(omega_k / 2T) / omega_k are Kubo's weights of the fluctuations S_k, and their
sum chi_T is the isothermal susceptibility. M is to Phi what the self-energy is to G, and is found
as the same Schur complement. A constant M comes out exactly, whatever the kernel.
"""

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import gaussian_filter1d

from adanrg.core.numerics.bins import LOG_STEP, BinGrid
from adanrg.core.numerics.hilbert import HilbertTransform
from adanrg.solver.spectra.bias import BiasRemoval

_WIDTH = 1.85  # in units of T ln(Lambda): the standard deviation of the kernel at zero frequency
# In that width: the response comes from M below the first, and M from the weights below the second.
_RESPONSE_BELOW, _WEIGHTS_BELOW = 5.0, 16.0
_DEPTH = 3  # levels above M, so that a peak at zero and a pair of resonances stay sharp
_SLOWEST = 1e-6  # in the kernel's width: a moment that relaxes more slowly counts as conserved
_NODES = 6  # of the mesh of M, per width of the kernel
_REACH = 6  # of the kernel, in its width


class MemoryFunction:
    """The response of the weights near zero frequency, and where it replaces the direct curve.

    Its kernel is a Gaussian in arsinh(omega), and is extrapolated to zero width.

    Args:
        grid: The frequencies omega_k of the weights.
        thermal: The energy of the thermal states, which is T inside the band.
        sigma: The width of the log-Gaussian kernel, into which this one goes over.
        widening: A factor on every width.
    """

    def __init__(self, grid: BinGrid, thermal: float, sigma: float, widening: float) -> None:
        self._width = widening * _WIDTH * thermal * grid.log_lambda
        self._damping, relative = widening * LOG_STEP, widening * sigma / 2**0.5
        self._shares = self._low_pass(grid.omega, _WEIGHTS_BELOW)
        self._used = self._shares > np.finfo(float).eps
        # From here on, frequencies are in units of the width.
        self._bins = grid.omega[self._used] / self._width
        places = _NODES * np.arcsinh(relative * self._bins) / relative
        last = int(places.max()) + 2 * _REACH * _NODES
        self._mesh = np.sinh(relative * np.arange(-last, last + 1) / _NODES) / relative
        self._nodes, self._along = np.floor(places).astype(int) + last, places[:, None, None] % 1
        # The gamma of a linear kernel with the same variance.
        self._extrapolation = BiasRemoval(self._mesh, relative, 3**0.5 / np.pi)

    def centre(self, omega: np.ndarray) -> np.ndarray:
        """The share of the weights at `omega` that the direct curve does not need."""
        return self._low_pass(omega, 1)

    def share(self, omega: np.ndarray) -> np.ndarray:
        """The share of Im chi(omega) that comes from `response`."""
        return self._low_pass(omega, _RESPONSE_BELOW)

    def response(self, kubo: np.ndarray, omega: np.ndarray) -> np.ndarray:
        """chi(omega), shape (n,), from Kubo's weights w_k on the grid, which may have any sign."""
        kubo, omega = (kubo * self._shares)[self._used], omega / self._width
        # A resonance gets the width of a cell of the mesh. Extrapolation takes away its tails.
        z = omega + np.outer([1j, 2j], np.hypot(self._damping * omega, _SLOWEST))
        # A continued fraction needs positive weights. Parting them by sign would leave lone peaks.
        more, less = (self._continued(np.abs(kubo) + sign * kubo / 2, z) for sign in (1, -1))
        near, far = more - less
        response = 2 * near - far
        return np.where(omega == 0, response.real, response)

    def _low_pass(self, omega: np.ndarray, edge: float) -> np.ndarray:
        return np.exp(-(np.minimum(np.abs(omega) / (edge * self._width), 5) ** 4))

    def _continued(self, weights: np.ndarray, z: np.ndarray) -> np.ndarray:
        # The orthonormal polynomials of the weights, times their root, and the a_n and b_n.
        powers = np.vander(self._bins, _DEPTH + 1, increasing=True)
        vectors = np.linalg.qr(np.sqrt(weights)[:, None] * powers)[0]
        chain = vectors.T @ (self._bins[:, None] * vectors)
        # The Schur complement of the last polynomial is M / b^2.
        remainder = 1 / np.linalg.inv(self._correlators(vectors, z))[..., -1, -1]
        for level in range(_DEPTH - 1, -1, -1):
            memory = chain[level, level] + chain[level, level + 1] ** 2 * remainder
            remainder = 1 / (z - memory)
        return -weights.sum() * memory * remainder

    def _correlators(self, vectors: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The broadened matrix between the polynomials, at z of shape (2, n)."""
        mesh, matrices = self._mesh, vectors[:, :, None] * vectors[:, None, :]
        masses = np.zeros((len(mesh), *matrices.shape[1:]))
        np.add.at(masses, self._nodes, (1 - self._along) * matrices)
        np.add.at(masses, self._nodes + 1, self._along * matrices)
        narrow, wide = (
            gaussian_filter1d(masses, factor * _NODES, axis=0, truncate=_REACH)
            / np.gradient(mesh)[:, None, None]
            for factor in (1, 2**0.5)
        )
        table = HilbertTransform(mesh, self._extrapolation(narrow, wide))(mesh)
        # It is as smooth as the kernel, so the coarse mesh and the slope give it near the axis.
        tables = np.stack([table, np.gradient(table, mesh, axis=0)], axis=1)
        on_axis = make_interp_spline(mesh, tables, 1)(z[0].real.clip(mesh[0], mesh[-1]))
        return on_axis[:, 0] + 1j * z.imag[..., None, None] * on_axis[:, 1]
