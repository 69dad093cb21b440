"""Spectra extrapolated to zero broadening, and kept positive at their exact weight.

The bias of a kernel goes as its variance. So with A1 broadened once and A2 by twice the variance,
2 A1 - A2 has none to that order, and it has the weight of A1. It dips below zero only beside a
feature that is not resolved. There it goes over into a power of A1 / A2, which cannot, and the
weight that this adds is taken back from the feature.
"""

import numpy as np

from adanrg.core.numerics.meshes import cell_edges, windows

_BEND = 0.07  # the linear form holds until A1 is this much less than A2, relatively
_POWER = 2 * (1 - _BEND) / (1 - 2 * _BEND)  # which joins it without a kink
# Of a matrix scaled to a unit diagonal: truncation shifts its eigenvalues by up to this much.
_UNCERTAIN = 0.2
_RANK = 1e-7  # the same for rounding, in single precision
_NEIGHBOURHOOD = 2.0  # in kernel widths: the range within which added weight is taken back
_PASSES = 3  # of taking it back; each leaves the square of what was left
_LINEAR_SPAN = 3  # the linear kernel's width in that range, in units of its gamma


class BiasRemoval:
    """For densities on `omega`, from kernels of the widths `relative` |omega| and `linear`."""

    def __init__(self, omega: np.ndarray, relative: float, linear: float) -> None:
        self._cells = np.diff(cell_edges(omega))
        self._windows = windows(
            omega, _NEIGHBOURHOOD * relative, _LINEAR_SPAN * _NEIGHBOURHOOD * linear
        )

    def __call__(self, narrow: np.ndarray, wide: np.ndarray) -> np.ndarray:
        """Of two tables (frequency, W, W) of positive matrices."""
        units = _units(wide)
        linear, narrow, wide = 2 * narrow - wide, narrow / units, wide / units
        bent = 2 * narrow - wide + _lift(narrow, wide)
        # What is left lies in nearly singular directions. It may be as negative as it was.
        values, vectors = np.linalg.eigh(bent)
        floor = np.minimum(np.linalg.eigvalsh(narrow)[:, :1], 0)
        spectrum = units * _with_values(vectors, np.maximum(values, floor))
        # In a gap there is only noise of either sign, whose sum over a window may be singular.
        # Scaling by its inverse would blow it up, so only the positive part is shrunk.
        positive = units * _with_values(vectors, np.maximum(values, 0))
        added, noise = spectrum - linear, spectrum - positive
        for _ in range(_PASSES):
            positive, added = self._take_back(positive, added)
        return positive + noise

    def _take_back(self, spectrum: np.ndarray, added: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Shrink by a smooth congruence. It leaves the square of the `added` weight."""
        weights = self._windows * self._cells
        nearby = np.tensordot(weights, spectrum, 1)
        units = _units(nearby)
        values, vectors = np.linalg.eigh(nearby / units)
        inverse = _with_values(vectors, 1 / np.maximum(np.abs(values), _RANK)) / units
        half = np.tensordot(self._windows.T, inverse @ np.tensordot(weights, added, 1), 1) / 2
        taken = spectrum @ half
        left = _adjoint(half) @ taken
        return spectrum - taken - _adjoint(taken) + left, left


def _lift(narrow: np.ndarray, wide: np.ndarray) -> np.ndarray:
    """What the power adds to the linear form."""
    values, vectors = np.linalg.eigh(wide)
    floored = np.abs(values) + np.maximum(_UNCERTAIN - np.abs(values), 0) ** 2 / (2 * _UNCERTAIN)
    roots = np.sqrt(floored)[:, None, :]
    # In units of A2 the linear form is 1 - 2 m, where m is an eigenvalue of A2 - A1.
    m, axes = np.linalg.eigh(_adjoint(vectors / roots) @ (wide - narrow) @ (vectors / roots))
    m = np.clip(m, _BEND, 1)
    lifts = (1 - 2 * _BEND) * ((1 - m) / (1 - _BEND)) ** _POWER - (1 - 2 * m)
    return _with_values((vectors * roots) @ axes, lifts)


def _units(matrices: np.ndarray) -> np.ndarray:
    """What scales them to a unit diagonal. Their rows may differ in size by any factor."""
    sizes = np.sqrt(np.abs(np.einsum("nii->ni", matrices))) + 1e-75
    return sizes[:, :, None] * sizes[:, None, :]


def _with_values(vectors: np.ndarray, values: np.ndarray) -> np.ndarray:
    return (vectors * values[:, None, :]) @ _adjoint(vectors)


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)
