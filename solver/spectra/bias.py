"""Spectra extrapolated to zero broadening, and kept positive at their exact weight.

The bias of a kernel goes as its variance. So with A1 broadened once and A2 by twice the variance,
2 A1 - A2 has none to that order, and it has the weight of A1. It dips below zero only beside a
feature that is not resolved. There it goes over into a power of A1 / A2, which cannot.
"""

import numpy as np

from adanrg.solver.spectra.broadening import cell_edges

_RANK = 1e-7  # an eigenvalue this far below the diagonal is rounding in single precision
_NEIGHBOURHOOD = 2.0  # in kernel widths: the range within which added weight is taken back
_INDEFINITE = 0.05
_PASSES = 3
_BEND = 0.15  # the linear form holds until A1 is this much less than A2, relatively
_POWER = 2 * (1 - _BEND) / (1 - 2 * _BEND)  # which joins it without a kink


class Extrapolation:
    """For densities on `omega`, from kernels of the widths `relative` |omega| and `linear`."""

    def __init__(self, omega: np.ndarray, relative: float, linear: float) -> None:
        self._cells = np.diff(cell_edges(omega))
        # The position in units of the kernel's width, and smooth windows that add up to one.
        floor = max(3 * linear, omega[len(omega) // 2 + 1])
        place = np.arcsinh(relative * omega / floor) / (relative * _NEIGHBOURHOOD)
        last = np.ceil(place[-1])
        windows = np.exp(-np.minimum((np.arange(-last, last + 1)[:, None] - place) ** 2, 300))
        self._windows = windows / windows.sum(axis=0)

    def __call__(self, narrow: np.ndarray, wide: np.ndarray) -> np.ndarray:
        """Of two tables (frequency, W, W) of positive matrices."""
        root, inverse_root, lowest = _roots(wide)
        values, vectors = np.linalg.eigh(inverse_root @ (wide - narrow) @ _adjoint(inverse_root))
        # In units of A2, the linear form is 1 - 2 m, where m is an eigenvalue of 1 - A1.
        m = np.clip(values, _BEND, 1)
        lifts = (1 - 2 * _BEND) * ((1 - m) / (1 - _BEND)) ** _POWER - (1 - 2 * m)
        # Truncation can leave faint weights that are not positive to begin with.
        lifts *= np.exp(-((np.minimum(lowest, 0) / _INDEFINITE) ** 2))
        directions = root @ vectors
        added = (directions * lifts[:, None, :]) @ _adjoint(directions)
        spectrum = 2 * narrow - wide + added
        for _ in range(_PASSES):
            spectrum, added = self._take_back(spectrum, added)
        return spectrum

    def _take_back(self, spectrum: np.ndarray, added: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Shrink by a smooth congruence. It leaves the square of the `added` weight."""
        weights = self._windows * self._cells
        inverse_root = _roots(np.tensordot(weights, spectrum, 1))[1]
        shares = _adjoint(inverse_root) @ inverse_root @ np.tensordot(weights, added, 1)
        half = np.tensordot(self._windows.T, shares, 1) / 2
        taken = spectrum @ half
        left = _adjoint(half) @ taken
        return spectrum - taken - _adjoint(taken) + left, left


def _roots(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """R with R R^+ = |M|, its inverse, and the lowest eigenvalue of M scaled to a unit diagonal."""
    sizes = np.sqrt(np.abs(np.einsum("nii->ni", matrices))) + 1e-75
    values, vectors = np.linalg.eigh(matrices / (sizes[:, :, None] * sizes[:, None, :]))
    roots = np.sqrt(np.maximum(np.abs(values), _RANK))[:, None, :]
    factors = sizes[:, :, None] * roots
    return vectors * factors, _adjoint(vectors / factors), values[:, :1]


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)
