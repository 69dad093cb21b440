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

from adanrg.dmft.lattices.bands import Bands
from adanrg.dmft.lattices.dressed import DressedLattice, fermi
from adanrg.dmft.lattices.one_band import Lattice
from adanrg.solver.errors import AccuracyWarning, InputError, finite_array
from adanrg.solver.numerics.matrices import is_diagonal

MAX_FREQUENCIES = 100_000
_THERMAL_REACH = 30.0  # in units of T: the Fermi window is below 1e-13 beyond
_POINTS_PER_DECADE = 40  # of the optical mesh, before it is refined
_REFINEMENTS, _STEP_WEIGHT = 12, 2e-3  # a cell is halved while this share of the weight is at stake
# In units of the hopping:
_LEAST_DAMPING = 1e-13  # keeps a Drude peak finite without any scattering
_DERIVATIVE_STEP = 1e-6
_COHERENT = 1e-2  # a scattering rate below this may be the solver's floor
_GAP = 1e-7  # a conductivity below this is the tail of a broadened band
# The quadratic law is read where rate and frequency are the first times their thermal values. A
# thermal rate above the second times that law is the solver's floor.
_QUADRATIC_FROM, _FLOOR_RATIO = 10, 2
# Added evenly, where a logarithmic mesh is coarse: to the optical mesh, and to a Fermi window.
_EVEN_POINTS, _WINDOW_POINTS = 200, 65
_SHARP_CELL = 0.1  # a denominator that changes by this share in a cell may hide a resonance


@dataclass(frozen=True, eq=False)
class OpticalConductivity:
    """Re sigma(omega), in e^2 / hbar and lattice constants."""

    omega: np.ndarray
    sigma: np.ndarray


@dataclass(frozen=True)
class DirectCurrent:
    resistivity: float
    thermopower: float
    warning: str | None

    def checked(self) -> "DirectCurrent":
        if self.warning:
            warnings.warn(self.warning, AccuracyWarning, stacklevel=3)
        return self


@dataclass(frozen=True, eq=False)
class _Channel:
    """One band, with its `flavours` of the dressed lattice. Such bands conduct side by side."""

    lattice: Lattice
    dressed: DressedLattice
    flavours: np.ndarray

    @property
    def omega(self) -> np.ndarray:
        return self.dressed.omega

    @property
    def temperature(self) -> float:
        return self.dressed.temperature

    @property
    def rate(self) -> np.ndarray:
        """-Im Sigma, as (frequency, site, flavour)."""
        return -self.dressed.potential[..., self.flavours, self.flavours].imag

    def zeta(self, omega: np.ndarray, mu: float) -> np.ndarray:
        own = self.dressed.zeta(omega, mu)[..., self.flavours, self.flavours]
        return own + self.lattice.band.centre


def _channels(dressed: DressedLattice) -> list[_Channel]:
    if not isinstance(lattice := dressed.lattice, Bands):
        raise InputError(
            "transport is not available for a TightBinding: the current needs the unit cell "
            "and the positions of the orbitals"
        )
    if not (dressed.is_diagonal and is_diagonal(lattice.local)):
        raise InputError("transport is not available if levels or self-energy mix the flavours")
    flavours = np.arange(len(dressed.levels)).reshape(lattice.orbitals, -1)
    return [_Channel(band, dressed, own) for band, own in zip(lattice.bands, flavours, strict=True)]


def optical_conductivity(
    dressed: DressedLattice, mu: float, omega: ArrayLike | None
) -> OpticalConductivity:
    """sigma(W) is pi times the integral of Phi(e) A(e, w) A(e, w + W) (f(w) - f(w + W)) / W.

    Georges, Kotliar, Krauth and Rozenberg, Rev. Mod. Phys. 68, 13, section IV.
    """
    channels = _channels(dressed)

    def evaluate(points: np.ndarray) -> np.ndarray:
        return np.array([sum(_conductivity(each, mu, abs(f)) for each in channels) for f in points])

    if omega is not None:
        frequencies = np.atleast_1d(finite_array("omega", omega, real=True)).ravel()
        if len(frequencies) > MAX_FREQUENCIES:
            raise InputError(f"omega may have at most {MAX_FREQUENCIES} points")
        return OpticalConductivity(frequencies, evaluate(frequencies))
    # The sharpest Drude peak needs the lowest frequencies.
    frequencies = min((_optical_mesh(each, mu) for each in channels), key=lambda mesh: mesh[1])
    sigma = evaluate(frequencies)
    # At the edge of a magnetic gap, sigma rises as an inverse root.
    for _ in range(_REFINEMENTS):
        at_stake = np.abs(np.diff(sigma)) * np.diff(frequencies)
        cells = np.flatnonzero(at_stake > _STEP_WEIGHT * trapezoid(np.abs(sigma), frequencies))
        middles = (frequencies[cells] + frequencies[cells + 1]) / 2
        frequencies = np.insert(frequencies, cells + 1, middles)
        sigma = np.insert(sigma, cells + 1, evaluate(middles))
    return OpticalConductivity(frequencies, sigma)


def direct_current(dressed: DressedLattice, mu: float) -> DirectCurrent:
    parts = [_direct_current(each, mu) for each in _channels(dressed)]
    conducting = [part for part in parts if np.isfinite(part.resistivity)]
    if len(conducting) < 2:
        return (conducting or parts)[0]
    shares = np.array([1 / part.resistivity for part in conducting])
    thermopower = np.average([part.thermopower for part in conducting], weights=shares)
    warning = next((part.warning for part in conducting if part.warning), None)
    return DirectCurrent(float(1 / shares.sum()), float(thermopower), warning)


def direct_current_or_reason(dressed: DressedLattice, mu: float) -> DirectCurrent:
    """For tables, which show why a value is missing instead of failing."""
    try:
        return direct_current(dressed, mu)
    except InputError as error:
        return DirectCurrent(np.nan, np.nan, str(error))


def _direct_current(channel: _Channel, mu: float) -> DirectCurrent:
    omega, window = _fermi_window(channel, 0.0)
    conductivity = _bubble(channel, mu, omega, 0.0, window)
    if conductivity < _GAP:
        warning = (
            "the spectrum is gapped: its activated conductivity is below what broadening resolves"
        )
        return DirectCurrent(np.inf, np.nan, warning)
    heat = _bubble(channel, mu, omega, 0.0, window * omega / (channel.temperature or np.inf))
    return DirectCurrent(
        1 / conductivity, -heat / conductivity, _floor_warning(channel, omega, window)
    )


def _floor_warning(channel: _Channel, omega: np.ndarray, window: np.ndarray) -> str | None:
    """Compare the thermal scattering rate with the quadratic law at higher frequencies."""
    rate = channel.rate.mean(axis=(1, 2))
    thermal = trapezoid(window * np.interp(omega, channel.omega, rate), omega)
    if not 1e-20 < thermal / channel.lattice.scale < _COHERENT:
        return None
    positive = channel.omega[channel.omega > 0]
    even = (
        np.interp(positive, channel.omega, rate) + np.interp(-positive, channel.omega, rate)
    ) / 2
    above = np.flatnonzero(
        (even > _QUADRATIC_FROM * thermal) & (positive > _QUADRATIC_FROM * channel.temperature)
    )
    if not len(above):
        return None
    curvature = (even[above[0]] - thermal) / positive[above[0]] ** 2
    # The thermal mean of omega^2 + (pi T)^2.
    if thermal < _FLOOR_RATIO * curvature * 4 / 3 * (np.pi * channel.temperature) ** 2:
        return None
    return (
        f"the scattering rate {thermal:.1e} is the numerical floor of Im Sigma, not thermal, "
        "so resistivity and thermopower are not physical; raise n_keep, Lambda or the temperature"
    )


def _conductivity(channel: _Channel, mu: float, frequency: float) -> float:
    omega, window = _fermi_window(channel, frequency)
    return _bubble(channel, mu, omega, frequency, window)


def _optical_mesh(channel: _Channel, mu: float) -> np.ndarray:
    """From far below the Drude width to where the spectrum has ended."""
    hopping = channel.lattice.scale
    rate = np.interp(0, channel.omega, channel.rate.max(axis=(1, 2)))
    lowest = 1e-3 * np.clip(rate, _LEAST_DAMPING * hopping, hopping)
    top = channel.omega[-1] / 2
    geometric = np.geomspace(lowest, top, int(_POINTS_PER_DECADE * np.log10(top / lowest)))
    return np.union1d(geometric, np.linspace(0, top / 4, _EVEN_POINTS))


def _fermi_window(channel: _Channel, frequency: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes that resolve both omega and omega + frequency, and (f - f') / frequency."""
    temperature = channel.temperature
    if frequency == 0 and temperature == 0:
        return np.array([-0.5, 0.5]) * 1e-100, np.full(2, 1e100)
    low, high = -frequency - _THERMAL_REACH * temperature, _THERMAL_REACH * temperature
    upper = channel.omega[(channel.omega > -frequency / 2) & (channel.omega < high)][::2]
    lower = (
        channel.omega[(channel.omega < frequency / 2) & (channel.omega > -high)][::2] - frequency
    )
    omega = np.unique(np.concatenate([upper, lower, np.linspace(low, high, _WINDOW_POINTS)]))
    if temperature == 0:
        return omega, np.full(len(omega), 1 / frequency)
    x = frequency / temperature
    factor = (-np.expm1(-x) / x if x else 1.0) / temperature
    return omega, factor * fermi(omega, temperature) * expit((omega + frequency) / temperature)


def _bubble(
    channel: _Channel, mu: float, omega: np.ndarray, frequency: float, weight: np.ndarray
) -> float:
    """pi times the integral of weight Phi(e) A(e, omega) A(e, omega + frequency), both spins."""
    hopping = channel.lattice.scale
    first, second = (channel.zeta(omega + shift, mu) for shift in (0, frequency))
    first, second = (zeta + 1j * _LEAST_DAMPING * hopping for zeta in (first, second))
    one = _Propagator.of(channel, first)
    other = one if frequency == 0 else _Propagator.of(channel, second)
    # Where the two transforms coincide their difference quotient is a derivative: take a step.
    flat_mixed = one.coincides_with(other.conjugate())
    flat = flat_mixed | one.coincides_with(other)
    step = 1j * _DERIVATIVE_STEP * (hopping + np.abs(second))
    stepped = _Propagator.of(channel, second + step) if flat.any() else other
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
    def of(cls, channel: _Channel, zeta: np.ndarray) -> "_Propagator":
        first, second, bipartite = zeta[:, 0], zeta[:, -1], zeta.shape[1] == 2
        pole = np.sqrt(first) * np.sqrt(second) if bipartite else first
        transform = channel.lattice.transport_transform(pole)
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
    sharp = np.abs(stop - start) > _SHARP_CELL * np.minimum(np.abs(start), np.abs(stop))
    # There both are taken as linear, which integrates a resonance of any width exactly.
    start, change, top = start[sharp], (stop - start)[sharp], numerator[:-1][sharp]
    slope = np.diff(numerator, axis=0)[sharp] / change
    cells[sharp] = slope + (top - slope * start) * np.log(stop[sharp] / start) / change
    return np.diff(x) @ cells
