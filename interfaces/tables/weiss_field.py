"""From a Weiss field G0 to Delta."""

import numpy as np

from adanrg.core.errors import InputError, notify, real_number
from adanrg.core.numerics.matrices import diagonal, gamma_of
from adanrg.solver.bath.fitting.sharpening import eta_of_tails

_LOST_WEIGHT = 1e-7, 0.01  # more than rounding, and no more than a solver's truncation explains
_AGREEMENT = 0.1


def as_delta(
    quantity: str, mesh: np.ndarray, values: np.ndarray, eta: float | None
) -> tuple[np.ndarray, float]:
    """Delta in the shape of `values`, with the levels as its constant, and the eta of `mesh`."""
    if quantity == "delta":
        return values, eta or 0.0
    if values.ndim == 3:
        inverse = _inverse(values) if quantity == "weiss" else values
        return _delta(mesh, _normalized(mesh, inverse), eta)
    columns = values.reshape(len(values), -1, 1)
    delta, eta = as_delta(quantity, mesh, columns * np.eye(columns.shape[1]), eta)
    return diagonal(delta).reshape(values.shape), eta


def delta_of_weiss_field(
    mesh: np.ndarray, weiss: np.ndarray, eta: float | None
) -> tuple[np.ndarray, float]:
    """z - 1 / G0, which holds the levels as its constant, and the eta in z."""
    return _delta(mesh, _inverse(weiss), eta)


def _inverse(weiss: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.inv(weiss)
    except np.linalg.LinAlgError:
        raise InputError("G0 has no inverse at some frequency: is every block filled?") from None


def _normalized(mesh: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """Weight that G0 lacks would leave Delta a term linear in z, and the bath a huge far band."""
    upper = mesh.imag > mesh.imag.max() / 2
    if np.count_nonzero(upper) < 8:
        return inverse
    x = mesh.imag.max() / mesh.imag[upper, None]
    excess = diagonal(inverse)[upper].imag / mesh.imag[upper, None] - 1
    # The odd power is that of a bath which reaches past the mesh. It must make no difference.
    even, other = (np.linalg.lstsq(x**p, excess, None)[0][0] for p in ([0, 2, 4], [0, 1, 2, 4]))
    least, most = _LOST_WEIGHT
    is_sure = (np.abs(other - even) < _AGREEMENT * np.abs(even)) & (np.abs(even) < most)
    if (lost := np.abs(even * is_sure).max()) < least:
        return inverse
    notify(f"by its tail the Weiss field misses the weight 1 by {lost:.1e}, and is normalized")
    roots = np.sqrt(1 + even * is_sure)
    return inverse / np.outer(roots, roots)


def _delta(mesh: np.ndarray, inverse: np.ndarray, eta: float | None) -> tuple[np.ndarray, float]:
    if np.iscomplexobj(mesh):
        eta = 0.0
    eta = _evident_eta(mesh, inverse) if eta is None else real_number("eta", eta, at_least=0)
    delta = (mesh + 1j * eta)[:, None, None] * np.eye(inverse.shape[1]) - inverse
    # Without a bath, the rounding of the inverse would be all that is left of Gamma.
    gamma = gamma_of(delta)
    rounding = 1e-14 * (np.abs(inverse).max(axis=(1, 2), keepdims=True) + np.abs(mesh).max())
    return delta + 1j * gamma * (np.abs(gamma) < rounding), eta


def _evident_eta(omega: np.ndarray, inverse: np.ndarray) -> float:
    eta = eta_of_tails(omega, inverse)
    # A flat band that fills the window has the same tails, but nothing between them.
    if not eta or np.ptp(diagonal(inverse).imag, axis=0).max() < eta:
        return 0.0
    notify(f"the tails of G0 show that it lies at omega + {eta:.4g} i; give eta to settle this")
    return eta
