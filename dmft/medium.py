"""The lattice with a given local self-energy: its Green's function, hybridization and filling."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid, trapezoid
from scipy.optimize import brentq
from scipy.special import expit

from adanrg.dmft.lattices import Lattice
from adanrg.solver.spectra.peaks import resolve_peaks
from adanrg.solver.spectra.self_energy import diagonal_matrices

REFINEMENTS = 16  # enough for the inverse square root at the edge of a magnetic gap
INFINITESIMAL = 1e-30


def fermi(omega: np.ndarray, temperature: float) -> np.ndarray:
    return expit(-omega / temperature) if temperature else (1 - np.sign(omega)) / 2


def like_green(delta: np.ndarray, scale: float) -> np.ndarray:
    """For the search for peaks, which needs an inverse even of a band that does not hop."""
    return delta / scale**2 - 1j * INFINITESIMAL / scale


@dataclass(frozen=True, eq=False)
class BaseMedium(ABC):
    """An argument `green` is the diagonal of G: (frequency, sublattice, flavour)."""

    lattice: Any
    omega: np.ndarray
    potential: np.ndarray
    temperature: float
    is_constrained: bool = False  # by an infinite U, which takes weight out of the spectrum

    @abstractmethod
    def zeta(self, omega: np.ndarray, mu: float) -> np.ndarray:
        """The argument of the lattice's functions, at any frequencies."""

    @abstractmethod
    def resolved(self, omega: np.ndarray, mu: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A mesh that adds to `omega` what van Hove singularities need, with G and Delta on it."""

    @abstractmethod
    def on(self, omega: np.ndarray, mu: float) -> "BaseMedium":
        """The same medium on another mesh."""

    @abstractmethod
    def kinetic_energy(self, mu: float, green: np.ndarray) -> float:
        """The expectation value of the lattice's Hamiltonian, per site."""

    @abstractmethod
    def channels(self) -> list["Medium"]:
        """Single bands that conduct side by side. Raises an InputError if there are none."""

    def occupations(self, omega: np.ndarray, green: np.ndarray) -> np.ndarray:
        """(sublattice, flavour). Both integrals share their mesh, whose error then cancels."""
        occupied = trapezoid(
            fermi(omega, self.temperature)[:, None, None] * green.imag, omega, axis=0
        )
        return occupied / (-np.pi if self.is_constrained else trapezoid(green.imag, omega, axis=0))

    def rigid_shifts(self, omega: np.ndarray, green: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """How far the Fermi level must move through a fixed spectrum, to change the filling so."""
        spectrum = -green.imag.sum(axis=2).mean(axis=1) / np.pi
        below = cumulative_trapezoid(spectrum, omega, initial=0)
        return np.interp(np.interp(0, omega, below) + changes, below, omega)

    def shift_for(self, omega: np.ndarray, mu: float, change: float, limit: float) -> float:
        """The shift of mu, at most `limit`, that changes the filling by `change`."""

        @cache
        def filling(shift: float) -> float:
            green = self._rough_green(omega, mu + shift)
            return float(self.occupations(omega, green).sum(axis=1).mean())

        target, far = filling(0.0) + change, np.copysign(limit, change)
        if (filling(far) - target) * change <= 0:
            return float(far)
        return brentq(lambda shift: filling(shift) - target, 0, far, xtol=1e-9 * limit, rtol=1e-4)

    @abstractmethod
    def _rough_green(self, omega: np.ndarray, mu: float) -> np.ndarray:
        """`green`, well enough to tell how the filling changes with mu."""

    def _cells(self, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each frequency's cell, its place in there, and whether the mesh covers it."""
        cell = np.clip(np.searchsorted(self.omega, omega) - 1, 0, len(self.omega) - 2)
        along = (omega - self.omega[cell]) / (self.omega[cell + 1] - self.omega[cell])
        return cell, np.clip(along, 0, 1)[:, None, None], (along >= 0) & (along <= 1)

    def _interpolated(self, table: np.ndarray, omega: np.ndarray, mu: float) -> np.ndarray:
        """omega + mu - `table`, a potential of the shape (frequency, sublattice, flavour)."""
        cell, along, inside = self._cells(omega)
        before, after = table[cell], table[cell + 1]
        potential = (1 - along) * before + along * after
        # Across a pole it is the inverse that is linear.
        jump = np.abs(after - before)
        pole = (jump > np.minimum(np.abs(before), np.abs(after))) & (jump > self.lattice.scale)
        if pole.any():
            along = np.broadcast_to(along, pole.shape)[pole]
            potential[pole] = 1 / ((1 - along) / before[pole] + along / after[pole] + 1e-100j)
        damping = np.maximum(-potential.imag, 0) * inside[:, None, None]
        damping += INFINITESIMAL * self.lattice.scale
        return (omega + mu)[:, None, None] - potential.real + 1j * damping


@dataclass(frozen=True, eq=False)
class Medium(BaseMedium):
    """One band. `potential` (frequency, sublattice, flavour) is the level plus the self-energy.

    Two sublattices form a bipartite lattice, with hopping only between them.
    """

    lattice: Lattice

    def zeta(self, omega: np.ndarray, mu: float) -> np.ndarray:
        """omega + mu - potential, at any frequencies: (frequency, sublattice, flavour)."""
        return self._interpolated(self.potential, omega, mu)

    def local(self, zeta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The local G and Delta, each shaped like `zeta`."""
        if zeta.shape[1] == 2:
            mean = np.sqrt(zeta[:, :1]) * np.sqrt(zeta[:, 1:])
            delta = zeta * self._hybridization(mean.real + 1j * np.abs(mean.imag)) / mean
        else:
            delta = self._hybridization(zeta)
        return 1 / (zeta - self.lattice.band.centre - delta), delta

    def resolved(self, omega: np.ndarray, mu: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        def evaluate(points: np.ndarray) -> tuple[np.ndarray, ...]:
            green, delta = self.local(self.zeta(points, mu))
            # A gap in the density of states gives Delta a pole. Its weight needs the same care.
            both = np.concatenate([green, like_green(delta, self.lattice.scale)], axis=1)
            return (diagonal_matrices(both.reshape(len(points), -1)),)

        omega, (matrices,) = resolve_peaks(omega, evaluate, REFINEMENTS)
        both = np.einsum("nii->ni", matrices).reshape(len(omega), 2, *self.potential.shape[1:])
        return omega, both[:, 0].copy(), both[:, 1] * self.lattice.scale**2

    def on(self, omega: np.ndarray, mu: float) -> "Medium":
        potential = (omega + mu)[:, None, None] - self.zeta(omega, mu)
        return replace(self, omega=omega, potential=potential)

    def kinetic_energy(self, mu: float, green: np.ndarray) -> float:
        # The sum over k of e_k G_k is (centre + Delta) G, which does not cancel at a Mott pole.
        _, delta = self.local(self.zeta(self.omega, mu))
        density = -(delta * green).imag.sum(axis=2).mean(axis=1) / np.pi
        hopping = trapezoid(fermi(self.omega, self.temperature) * density, self.omega)
        filling = self.occupations(self.omega, green).sum(axis=1).mean()
        return float(hopping + self.lattice.band.centre * filling)

    def channels(self) -> list["Medium"]:
        return [self]

    def _rough_green(self, omega: np.ndarray, mu: float) -> np.ndarray:
        return self.local(self.zeta(omega, mu))[0]

    def _hybridization(self, zeta: np.ndarray) -> np.ndarray:
        if np.array_equal(zeta[..., 0], zeta[..., -1]):
            return np.repeat(self.lattice.hybridization(zeta[..., :1]), zeta.shape[-1], axis=-1)
        return self.lattice.hybridization(zeta)
