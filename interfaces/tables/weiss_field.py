"""Whether a function is Delta or a Weiss field, and the Delta of the latter."""

import re
from collections.abc import Iterable
from typing import Literal

import numpy as np
from scipy.integrate import trapezoid

from adanrg.core.errors import InputError, notify, real_number
from adanrg.core.numerics.matrices import diagonal, gamma_of
from adanrg.solver.bath.fitting.deconvolution import eta_of_tails

QUANTITIES = ("delta", "weiss", "inverse_weiss")

_PREFIX = r"^(?:re|im)?(?:imp|loc)?"
# In g0.5.dat and sigma_0.1.dat, the letters name a parameter.
_SUFFIX = r"(?:loc|imp|latt?)?(?:i?w|real|mats|re|freq)?(?![a-z]|[_=]?\d*\.\d)"
# The first that a name matches counts, so Delta_from_G0 is Delta.
_NAMES = {
    "delta": r"delta|hyb|^gamma|^ac\.inp|^[δγ]",
    "weiss": r"weiss|(?<![a-z])(?:re|im|imp|inv|cal|script)?g_?0(?![\d.]*\d)",
    "green": rf"green|{_PREFIX}gf?{_SUFFIX}",
    "sigma": rf"self[-_ ]?energy|{_PREFIX}(?:sig(?:ma)?|σ){_SUFFIX}",
}
_NOT_DELTA = {"green": "a Green's function", "sigma": "a self-energy"}
_OPTIONS = 'quantity="weiss" if it is G0, "inverse_weiss" if it is 1 / G0, or "delta"'
_EXACT, _ROUGH = 0.005, 0.05  # how far a weight may miss 1, without and with a name that says so

Tail = Literal["falls", "rises", "other", "unknown"]
_LOST_WEIGHT = 1e-7, 0.01  # more than rounding, and no more than a solver's truncation explains
_AGREEMENT = 0.1


def checked_quantity(quantity: object) -> str | None:
    if quantity is not None and quantity not in QUANTITIES:
        raise InputError(f"quantity must be one of {QUANTITIES}, not {quantity!r}")
    return None if quantity is None else str(quantity)


def kind_by_name(name: str) -> str | None:
    return next((k for k, pattern in _NAMES.items() if re.search(pattern, name.lower())), None)


def recognized(source: str, names: Iterable[str], mesh: np.ndarray, values: np.ndarray) -> str:
    """One of QUANTITIES, for `values` on a real or an imaginary `mesh`. Earlier `names` count more.

    A Green's function falls as 1 / z, and so does a Delta of weight 1: only a name tells which.
    """
    name, kind = next(((n, k) for n in names if (k := kind_by_name(n))), ("", None))
    tail = _tail(mesh, diagonal(values), _ROUGH if kind else _EXACT)
    if kind == "weiss" and tail in ("falls", "rises"):
        what = "the Weiss field" if tail == "falls" else "the inverse of the Weiss field"
        notify(f"{source}: by its name and its tail this is {what}; its levels become onsite")
        return "weiss" if tail == "falls" else "inverse_weiss"
    if kind == "weiss" and _tail(mesh, 1j * diagonal(values).conj(), _ROUGH) == "falls":
        raise InputError("this is a Weiss field, but its tail shows that Re and Im are exchanged")
    if kind == "weiss" and tail == "unknown":
        raise InputError(
            f"{name!r} names a Weiss field, but the data end before their tail shows: "
            f"give {_OPTIONS}"
        )
    is_hidden_delta = kind == "green" and tail == "other"  # G has the weight 1
    if tail == "rises":
        raise InputError(f"the values grow like the frequency, as no Delta does: give {_OPTIONS}")
    if kind in _NOT_DELTA and (tail == "falls" or (values.real.any() and not is_hidden_delta)):
        raise InputError(
            f"{name!r} names {_NOT_DELTA[kind]}, not Delta, and a bath does not follow from it "
            f"alone. If the name misleads, give {_OPTIONS}"
        )
    if kind == "weiss":
        notify(f"{source}: despite its name this is taken as Delta, since it lacks the tail of G0")
    elif kind is None and tail == "falls":
        notify(
            f"{source}: the tail is exactly 1 / omega, as that of a Green's function or a Weiss "
            f"field is. It is taken as a Delta of weight 1; to settle this give {_OPTIONS}"
        )
    return "delta"


def _tail(mesh: np.ndarray, columns: np.ndarray, tolerance: float) -> Tail:
    """Whether all columns fall as 1 / z, or rise as z."""
    measure = _imaginary_weights if np.iscomplexobj(mesh) else _real_weights
    with np.errstate(all="ignore"):
        (falling, is_whole), (rising, _) = measure(mesh, columns), measure(mesh, 1 / columns)
    if (np.abs(falling - 1) < tolerance).any(axis=0).all():
        return "falls"
    if (np.abs(rising - 1) < tolerance).any(axis=0).all():
        return "rises"
    return "other" if is_whole else "unknown"


def _imaginary_weights(mesh: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, bool]:
    """Each column's weight at the last frequencies and at infinity, and whether they agree."""
    nu, weights = np.abs(mesh), -mesh.imag[:, None] * columns.imag
    order = np.argsort(nu)
    upper = np.array_split(order[np.searchsorted(nu[order][:-1], nu.max() / 2).clip(1) - 1 :], 2)
    (x0, x1), (w0, w1) = (
        [np.median(each[part], axis=0) for part in upper] for each in (nu**-2, 1 / weights)
    )
    last, limit = 1 / w1, (x0 - x1) / (w1 * x0 - w0 * x1)
    return np.array([last, limit]), bool((np.abs(last - limit) <= _ROUGH * last).all())


def _real_weights(mesh: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, bool]:
    """The weight inside the mesh and by the real part at its ends, and whether no band is cut."""
    inside = -trapezoid(columns.imag, mesh, axis=0) / np.pi
    ends = (1 / columns[[0, -1]]).real
    whole = np.ptp(mesh) / (ends[1] - ends[0])
    # Broadening moves a little weight out of the window. Ends that say much more lie in a band.
    whole = np.where((whole >= inside) & (inside > 0.8 * whole), whole, np.nan)
    heights = np.abs(columns.imag)
    is_whole = (heights[[0, -1]] * np.ptp(mesh) <= _ROUGH * np.pi * inside).all()
    return np.array([inside, whole]), bool(is_whole)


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
