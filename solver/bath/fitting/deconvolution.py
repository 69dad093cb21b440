"""Undoing the broadening of a Delta that was evaluated at omega + i eta."""

import numpy as np
from scipy.interpolate import make_interp_spline

from adanrg.core.errors import InputError, notify
from adanrg.core.numerics.hilbert import HilbertTransform
from adanrg.core.numerics.matrices import adjoint, diagonal, gamma_of
from adanrg.solver.bath.matrix_channel import HermitianTransform
from adanrg.solver.bath.tables import ROUNDING, positive_part

_STEPS = 150  # the most; a misfit that is left is reported
_POINTS_PER_ETA = 6  # a much finer mesh is thinned to this, since the data hold no such detail
_CONVERGED, _NOTICED = 5e-5, 5e-3  # the misfit of Im Delta, relative to its weight
_END = 0.03  # the part of a mesh at each end where tails are examined
_SAME_ETA = 0.02  # tails show a broadening only if all their points agree on it this well
_NOISE_MARGIN = 1.5  # times the noise: the misfit at which the iteration stops
# By trial: Pick's inequality may fail by this many times the noise, by this factor, and for this
# share of the variation.
_PICK_NOISE, _PICK_SLACK, _PICK_SHARE = 5, 1.25, 0.05


def parts(delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Hermitian part and Gamma."""
    if delta.ndim < 3:
        return delta.real, -delta.imag
    return (delta + adjoint(delta)) / 2, gamma_of(delta)


def transform(omega: np.ndarray, gamma: np.ndarray, z: np.ndarray) -> np.ndarray:
    return (HermitianTransform if gamma.ndim == 3 else HilbertTransform)(omega, gamma / np.pi)(z)


def eta_of_tails(omega: np.ndarray, values: np.ndarray) -> float:
    """Outside the bands, Im f(omega + i eta) is eta times the slope of Re f. Zero if that fails."""
    count = max(int(_END * len(omega)), 2)
    ratios = []
    for end in (slice(count), slice(-count, None)):
        tail = diagonal(values[end]).sum(axis=1)
        areas, rises = (
            (tail.imag[1:] + tail.imag[:-1]) * np.diff(omega[end]) / 2,
            np.diff(tail.real),
        )
        if not rises.all():
            return 0.0
        ratios += list(areas / rises)
    eta = float(np.median(ratios))
    return eta if eta > 1e-12 * np.ptp(omega) and np.ptp(ratios) < _SAME_ETA * eta else 0.0


def deconvolved(omega: np.ndarray, broad: np.ndarray, eta: float) -> tuple[np.ndarray, np.ndarray]:
    """The Gamma >= 0 whose Lorentzian average is `broad`: van Cittert's iteration, with momentum.

    The average is only compared inside the window, so the weight of the lost tails comes back.
    """
    span = omega[-1] - omega[0]
    if (count := _POINTS_PER_ETA * span / eta) < len(omega) / 2:
        nodes = np.linspace(-1, 1, 2 * int(count / 2) + 3)
        nodes = (omega[0] + omega[-1]) / 2 + span * (nodes - nodes[::-1]) / 4
        distinct, first = np.unique(omega, return_index=True)
        omega, broad = nodes, make_interp_spline(distinct, broad[first], k=1)(nodes)
    # A band that the window cuts goes on beyond it.
    padded = np.concatenate([omega[:1] - span, omega, omega[-1:] + span])
    rows = np.clip(np.arange(-1, len(omega) + 1), 0, len(omega) - 1)
    shares = np.convolve(np.diff(omega), [0.5, 0.5])
    weight = shares @ diagonal(broad).real.sum(axis=1)
    # Going on until the noise is reproduced would amplify it.
    noise = _NOISE_MARGIN * span * _noise(diagonal(broad).real.sum(axis=1))
    gamma = guess = broad
    for step in range(_STEPS):
        missing = broad - parts(transform(padded, guess[rows], omega + 1j * eta))[1]
        better = positive_part(guess + (missing if np.iscomplexobj(broad) else missing.real))
        gamma, guess = better, better + step / (step + 3) * (better - gamma)
        if (
            misfit := shares @ np.abs(diagonal(missing)).sum(axis=1)
        ) <= _CONVERGED * weight + noise:
            break
    if misfit > _NOTICED * weight + noise:
        notify(
            f"broadened again by eta = {eta:g}, the bath misses Im delta by {misfit / weight:.1%}: "
            "check eta, and that the mesh is finer than it"
        )
    return omega, gamma


def _noise(values: np.ndarray) -> float:
    """The scatter of values that are otherwise mostly smooth, from their fourth differences."""
    return float(np.quantile(np.abs(np.diff(values, 4)), 0.68)) / 70**0.5 if len(values) > 20 else 0


def require_broadened(omega: np.ndarray, delta: np.ndarray, eta: float) -> None:
    """Pick's inequality: between two points, the slope of Delta is at most Gamma / eta."""
    if eta > np.ptp(omega) / 10:
        raise InputError(
            f"eta = {eta:g} is too large for a mesh that is only {np.ptp(omega):g} wide"
        )
    trace = diagonal(delta).sum(axis=1)
    noise = _PICK_NOISE * _noise(trace) + ROUNDING * np.abs(trace).max()
    rows = np.unique(np.linspace(0, len(omega) - 1, 100).astype(int))
    gamma = np.maximum(-trace[rows].imag, 0) + noise
    room = np.diff(omega[rows]) * np.sqrt(gamma[1:] * gamma[:-1])
    change = np.abs(np.diff(trace[rows])) - noise
    # Some hosts set Gamma to zero where it is small, so only a large part of the variation counts.
    if np.maximum(change - _PICK_SLACK * room / eta, 0).sum() > _PICK_SHARE * np.abs(change).sum():
        raise InputError(
            f"delta is sharper than any causal function at omega + {eta:g} i: give the eta at "
            "which it was evaluated"
        )
