"""The Kubo bubble, which has no vertex corrections in single-site DMFT.

The integral over band energies is done in closed form, through the Hilbert transform of the
transport function. It therefore stays exact however sharp the quasiparticles are.
"""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import trapezoid
from scipy.special import expit

from adanrg.dmft.medium import BaseMedium, Medium, fermi
from adanrg.solver.errors import AccuracyWarning, InputError, finite_array

MAX_FREQUENCIES = 100_000
_THERMAL_REACH = 30.0
_POINTS_PER_DECADE = 40
# In units of the hopping:
_LEAST_DAMPING = 1e-13  # keeps a Drude peak finite without any scattering
_DERIVATIVE_STEP = 1e-6
_COHERENT = 1e-2  # a scattering rate below this may be the solver's floor
_GAP = 1e-7  # a conductivity below this is the tail of a broadened band


@dataclass(frozen=True, eq=False)
class OpticalConductivity:
    """Re sigma(omega), in e^2 / hbar and lattice constants."""

    omega: np.ndarray
    sigma: np.ndarray


@dataclass(frozen=True)
class DirectCurrent:
    resistivity: float
    thermopower: float
    doubt: str | None

    def checked(self) -> "DirectCurrent":
        if self.doubt:
            warnings.warn(self.doubt, AccuracyWarning, stacklevel=3)
        return self


def optical_conductivity(
    medium: BaseMedium, mu: float, omega: ArrayLike | None
) -> OpticalConductivity:
    channels = medium.channels()
    if omega is None:
        # The sharpest Drude peak needs the lowest frequencies.
        frequencies = min((_optical_mesh(each, mu) for each in channels), key=lambda mesh: mesh[1])
    else:
        frequencies = np.atleast_1d(finite_array("omega", omega, real=True)).ravel()
        if len(frequencies) > MAX_FREQUENCIES:
            raise InputError(f"omega may have at most {MAX_FREQUENCIES} points")
    sigma = [sum(_conductivity(each, mu, abs(f)) for each in channels) for f in frequencies]
    return OpticalConductivity(frequencies, np.array(sigma))


def direct_current(medium: BaseMedium, mu: float) -> DirectCurrent:
    parts = [_direct_current(each, mu) for each in medium.channels()]
    conducting = [part for part in parts if np.isfinite(part.resistivity)]
    if len(conducting) < 2:
        return (conducting or parts)[0]
    shares = np.array([1 / part.resistivity for part in conducting])
    thermopower = np.average([part.thermopower for part in conducting], weights=shares)
    doubt = next((part.doubt for part in conducting if part.doubt), None)
    return DirectCurrent(float(1 / shares.sum()), float(thermopower), doubt)


def _direct_current(medium: Medium, mu: float) -> DirectCurrent:
    omega, window = _fermi_window(medium, 0.0)
    conductivity = _bubble(medium, mu, omega, 0.0, window)
    if conductivity < _GAP:
        doubt = (
            "the spectrum is gapped: its activated conductivity is below what broadening resolves"
        )
        return DirectCurrent(np.inf, np.nan, doubt)
    heat = _bubble(medium, mu, omega, 0.0, window * omega / (medium.temperature or np.inf))
    return DirectCurrent(
        1 / conductivity, -heat / conductivity, _floor_doubt(medium, omega, window)
    )


def _floor_doubt(medium: Medium, omega: np.ndarray, window: np.ndarray) -> str | None:
    """Compare the thermal scattering rate with the quadratic law at higher frequencies."""
    rate = -medium.potential.imag.mean(axis=(1, 2))
    thermal = trapezoid(window * np.interp(omega, medium.omega, rate), omega)
    if not 1e-20 < thermal / medium.lattice.scale < _COHERENT:
        return None
    positive = medium.omega[medium.omega > 0]
    even = (np.interp(positive, medium.omega, rate) + np.interp(-positive, medium.omega, rate)) / 2
    above = np.flatnonzero((even > 10 * thermal) & (positive > 10 * medium.temperature))
    if not len(above):
        return None
    curvature = (even[above[0]] - thermal) / positive[above[0]] ** 2
    # The thermal mean of omega^2 + (pi T)^2.
    if thermal < 2 * curvature * 4 / 3 * (np.pi * medium.temperature) ** 2:
        return None
    return (
        f"the scattering rate {thermal:.1e} is the numerical floor of Im Sigma, not thermal, "
        "so resistivity and thermopower are not physical; raise n_keep, Lambda or the temperature"
    )


def _conductivity(medium: Medium, mu: float, frequency: float) -> float:
    omega, window = _fermi_window(medium, frequency)
    return _bubble(medium, mu, omega, frequency, window)


def _optical_mesh(medium: Medium, mu: float) -> np.ndarray:
    """From far below the Drude width to where the spectrum has ended."""
    hopping = medium.lattice.scale
    rate = np.interp(0, medium.omega, -medium.potential.imag.max(axis=(1, 2)))
    lowest = 1e-3 * np.clip(rate, _LEAST_DAMPING * hopping, hopping)
    top = medium.omega[-1] / 2
    geometric = np.geomspace(lowest, top, int(_POINTS_PER_DECADE * np.log10(top / lowest)))
    return np.union1d(geometric, np.linspace(0, top / 4, 200))


def _fermi_window(medium: Medium, frequency: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes that resolve both omega and omega + frequency, and (f - f') / frequency."""
    temperature = medium.temperature
    if frequency == 0 and temperature == 0:
        return np.array([-0.5, 0.5]) * 1e-100, np.full(2, 1e100)
    low, high = -frequency - _THERMAL_REACH * temperature, _THERMAL_REACH * temperature
    upper = medium.omega[(medium.omega > -frequency / 2) & (medium.omega < high)][::2]
    lower = medium.omega[(medium.omega < frequency / 2) & (medium.omega > -high)][::2] - frequency
    omega = np.unique(np.concatenate([upper, lower, np.linspace(low, high, 65)]))
    if temperature == 0:
        return omega, np.full(len(omega), 1 / frequency)
    x = frequency / temperature
    factor = (-np.expm1(-x) / x if x else 1.0) / temperature
    return omega, factor * fermi(omega, temperature) * expit((omega + frequency) / temperature)


def _bubble(
    medium: Medium, mu: float, omega: np.ndarray, frequency: float, weight: np.ndarray
) -> float:
    """pi times the integral of weight Phi(e) A(e, omega) A(e, omega + frequency), both spins."""
    hopping = medium.lattice.scale
    first, second = (medium.zeta(omega + shift, mu) for shift in (0, frequency))
    first, second = (zeta + 1j * _LEAST_DAMPING * hopping for zeta in (first, second))
    one = _Propagator.of(medium, first)
    other = one if frequency == 0 else _Propagator.of(medium, second)
    # Where the two transforms coincide their difference quotient is a derivative: take a step.
    flat_mixed = one.coincides_with(other.conjugate())
    flat = flat_mixed | one.coincides_with(other)
    step = 1j * _DERIVATIVE_STEP * (hopping + np.abs(second))
    stepped = _Propagator.of(medium, second + step) if flat.any() else other
    terms = (other.where(flat_mixed, stepped).conjugate(), other.where(flat, stepped))
    mixed, retarded = (_integrate_ratio(omega, weight, *one.times(term)) for term in terms)
    return float((mixed - retarded).real.sum() / (2 * np.pi))


class _Propagator(NamedTuple):
    """The lattice's G(e) = 1 / (pole - e), or its two-sublattice form, at a set of frequencies."""

    first: np.ndarray  # zeta of each sublattice
    second: np.ndarray
    pole: np.ndarray
    transform: np.ndarray  # the integral of Phi / (pole - e); for two sublattices, over the pole
    bipartite: bool

    @classmethod
    def of(cls, medium: Medium, zeta: np.ndarray) -> "_Propagator":
        first, second, bipartite = zeta[:, 0], zeta[:, -1], zeta.shape[1] == 2
        pole = np.sqrt(first) * np.sqrt(second) if bipartite else first
        transform = medium.lattice.transport_transform(pole)
        return cls(first, second, pole, transform / pole if bipartite else transform, bipartite)

    def conjugate(self) -> "_Propagator":
        first, second, pole, transform = np.conj(self[:4])
        return _Propagator(first, second, pole, transform, self.bipartite)

    def where(self, mask: np.ndarray, other: "_Propagator") -> "_Propagator":
        first, second, pole, transform = np.where(mask, other[:4], self[:4])
        return _Propagator(first, second, pole, transform, self.bipartite)

    def coincides_with(self, other: "_Propagator") -> np.ndarray:
        return np.abs(self.transform - other.transform) <= 1e-8 * np.abs(self.transform)

    def times(self, other: "_Propagator") -> tuple[np.ndarray, np.ndarray]:
        """The integral of Phi G G', per site, as numerator and denominator."""
        if not self.bipartite:
            return self.transform - other.transform, other.pole - self.pole
        # The current takes an electron from one sublattice to the other.
        crossed = (self.first * other.second + self.second * other.first) / 2
        mine, theirs = (p.transform * (crossed + p.pole**2) for p in (self, other))
        return mine - theirs, other.pole**2 - self.pole**2


def _integrate_ratio(
    x: np.ndarray, weight: np.ndarray, numerator: np.ndarray, denominator: np.ndarray
) -> np.ndarray:
    """The integral of a ratio whose denominator may pass close to zero between two nodes."""
    numerator = weight[:, None] * numerator
    ratio = numerator / denominator
    cells = (ratio[1:] + ratio[:-1]) / 2
    start, stop = denominator[:-1], denominator[1:]
    sharp = np.abs(stop - start) > 0.1 * np.minimum(np.abs(start), np.abs(stop))
    # There both are taken as linear, which integrates a resonance of any width exactly.
    start, change, top = start[sharp], (stop - start)[sharp], numerator[:-1][sharp]
    slope = np.diff(numerator, axis=0)[sharp] / change
    cells[sharp] = slope + (top - slope * start) * np.log(stop[sharp] / start) / change
    return np.diff(x) @ cells
