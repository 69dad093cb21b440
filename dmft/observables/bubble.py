"""The Kubo bubble of one band with a scalar self-energy.

The integral over band energies is done in closed form, through the Hilbert transform of the
transport function. It therefore stays exact however sharp the quasiparticles are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from adanrg.core.numerics.matrices import diagonal, diagonal_matrices
from adanrg.dmft.lattices.dressed import fermi
from adanrg.dmft.lattices.sigma_tables import on_axis

_THERMAL_REACH = 30.0  # in units of T: the Fermi window is below 1e-13 beyond
# In units of the hopping:
LEAST_DAMPING = 1e-13  # keeps a Drude peak finite without any scattering
_DERIVATIVE_STEP = 1e-6
_WINDOW_POINTS = 65  # added evenly to a Fermi window, where a logarithmic mesh is coarse
_SHARP_CELL = 0.1  # a denominator that changes by this share in a cell may hide a resonance

Transform = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Channel:
    """G(e) = 1 / (omega + `offset` - `shifted_sigma` - e), with the Hilbert `transform` of Phi(e).

    `shifted_sigma` is (frequency, sublattice, flavour) on `omega`, and `scale` the hopping.
    """

    transform: Transform
    omega: np.ndarray
    shifted_sigma: np.ndarray
    offset: np.ndarray | float
    scale: float

    @property
    def rate(self) -> np.ndarray:
        return -self.shifted_sigma.imag

    def zeta(self, omega: np.ndarray) -> np.ndarray:
        table = diagonal_matrices(self.shifted_sigma.reshape(len(self.omega), -1))
        values = diagonal(on_axis(self.omega, table, omega, self.scale))
        return (
            omega[:, None, None] + self.offset - values.reshape(-1, *self.shifted_sigma.shape[1:])
        )

    def bubble(self, omega: np.ndarray, frequency: float, weight: np.ndarray) -> float:
        """pi times the integral of weight Phi(e) A(e, omega) A(e, omega + frequency)."""
        first, second = (
            self.zeta(omega + shift) + 1j * LEAST_DAMPING * self.scale for shift in (0, frequency)
        )
        one = _Propagator.of(self.transform, first)
        other = one if frequency == 0 else _Propagator.of(self.transform, second)
        # Where the two transforms coincide their difference quotient is a derivative: take a step.
        flat_mixed = one.coincides_with(other.conjugate())
        flat = flat_mixed | one.coincides_with(other)
        step = 1j * _DERIVATIVE_STEP * (self.scale + np.abs(second))
        stepped = _Propagator.of(self.transform, second + step) if flat.any() else other
        terms = (other.where(flat_mixed, stepped).conjugate(), other.where(flat, stepped))
        mixed, retarded = (_integrate_ratio(omega, weight, *one.times(term)) for term in terms)
        return float((mixed - retarded).real.sum() / (2 * np.pi))


def fermi_window(
    mesh: np.ndarray, temperature: float, frequency: float
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes that resolve both omega and omega + frequency, and (f - f') / frequency."""
    if frequency == 0 and temperature == 0:
        return np.array([-0.5, 0.5]) * 1e-100, np.full(2, 1e100)
    low, high = -frequency - _THERMAL_REACH * temperature, _THERMAL_REACH * temperature
    upper = mesh[(mesh > -frequency / 2) & (mesh < high)][::2]
    lower = mesh[(mesh < frequency / 2) & (mesh > -high)][::2] - frequency
    omega = np.unique(np.concatenate([upper, lower, np.linspace(low, high, _WINDOW_POINTS)]))
    if temperature == 0:
        return omega, np.full(len(omega), 1 / frequency)
    x = frequency / temperature
    factor = (-np.expm1(-x) / x if x else 1.0) / temperature
    return omega, factor * fermi(omega, temperature) * expit((omega + frequency) / temperature)


class _Propagator(NamedTuple):
    """The lattice's G(e) = 1 / (pole - e), or its two-sublattice form, at a set of frequencies."""

    first: np.ndarray  # zeta of each sublattice
    second: np.ndarray
    pole: np.ndarray
    transform: np.ndarray  # the integral of Phi / (pole - e); for two sublattices, over the pole
    bipartite: bool

    @classmethod
    def of(cls, of_pole: Transform, zeta: np.ndarray) -> "_Propagator":
        first, second, bipartite = zeta[:, 0], zeta[:, -1], zeta.shape[1] == 2
        pole = np.sqrt(first) * np.sqrt(second) if bipartite else first
        transform = of_pole(pole)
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
