"""A lattice with a given local self-energy: its Green's function, hybridization and filling."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.integrate import trapezoid
from scipy.optimize import brentq
from scipy.special import expit

from adanrg.dmft.lattices.multiband import Multiband
from adanrg.solver.numerics.matrices import (
    adjoint,
    causal,
    diagonal,
    diagonal_matrices,
    inverse,
    is_diagonal,
)
from adanrg.solver.numerics.peaks import resolve_peaks

_REFINEMENTS = 16  # enough for the inverse square root at the edge of a magnetic gap
_INFINITESIMAL = 1e-30


def fermi(omega: np.ndarray, temperature: float) -> np.ndarray:
    return expit(-omega / temperature) if temperature else (1 - np.sign(omega)) / 2


@dataclass(frozen=True, eq=False)
class DressedLattice:
    """G(omega) = mean over k of 1 / (zeta - V(k)), with zeta = omega + mu - levels - `potential`.

    `potential` (frequency, site, F, F) is the model's one-body part plus the self-energy. An
    argument `green` is the diagonal of G: (frequency, site, F). Georges, Kotliar, Krauth and
    Rozenberg, Rev. Mod. Phys. 68, 13, section II.
    """

    lattice: Multiband
    omega: np.ndarray
    potential: np.ndarray
    temperature: float
    is_constrained: bool = False  # by an infinite U, which takes weight out of the spectrum

    @cached_property
    def levels(self) -> np.ndarray:
        return self.lattice.for_flavours(self.lattice.local, self.potential.shape[-1])

    @cached_property
    def is_diagonal(self) -> bool:
        return is_diagonal(self.potential)

    def zeta(self, omega: np.ndarray, mu: float) -> np.ndarray:
        """At any frequencies, in the shape of `potential`."""
        return (
            (omega + mu)[:, None, None, None] * np.eye(len(self.levels))
            - self.at(omega)
            - self.levels
        )

    def at(self, omega: np.ndarray) -> np.ndarray:
        """The potential: causal, linear between its nodes, and real and constant beyond them."""
        scale, identity = self.lattice.scale, np.eye(len(self.levels))
        cell = np.clip(np.searchsorted(self.omega, omega) - 1, 0, len(self.omega) - 2)
        along = (omega - self.omega[cell]) / (self.omega[cell + 1] - self.omega[cell])
        outside, along = (along < 0) | (along > 1), np.clip(along, 0, 1)
        if self.is_diagonal:
            table = diagonal(self.potential)
            values = _between_numbers(table[cell], table[cell + 1], along, scale)
            values.imag = np.minimum(values.imag, 0) * ~outside[:, None, None]
            return diagonal_matrices(values - 1j * _INFINITESIMAL * scale)
        values = _between_matrices(self.potential[cell], self.potential[cell + 1], along, scale)
        values[outside] = (values[outside] + adjoint(values[outside])) / 2
        # Repaired matrices would have rounding errors in place of their exact zeros.
        values = causal(values)[0] * self.potential.any(axis=0)
        return values - 1j * _INFINITESIMAL * scale * identity

    def on(self, omega: np.ndarray) -> "DressedLattice":
        return replace(self, omega=omega, potential=self.at(omega))

    def local(self, omega: np.ndarray, mu: float) -> tuple[np.ndarray, np.ndarray]:
        """The matrices G and Delta of each site, with 1 / G = zeta - Delta."""
        zeta = self.zeta(omega, mu)
        delta = self.lattice.on_sites(zeta)
        return inverse(zeta - delta), delta

    def resolved(self, omega: np.ndarray, mu: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A mesh that adds to `omega` what singularities need, with `green` and Delta on it."""
        scale = self.lattice.scale

        def evaluate(points: np.ndarray) -> tuple[np.ndarray, ...]:
            green, delta = self.local(points, mu)
            # A gap gives Delta a pole, whose weight needs the same care. The search for it takes
            # an inverse, even of a band that does not hop.
            weights = diagonal(delta) / scale**2 - 1j * _INFINITESIMAL / scale
            both = np.stack([diagonal(green), weights], axis=1)
            return diagonal_matrices(both.reshape(len(points), -1)), delta

        omega, (matrices, delta) = resolve_peaks(omega, evaluate, _REFINEMENTS)
        both = diagonal(matrices).reshape(len(omega), 2, *delta.shape[1:3])
        diagonal(delta)[...] = both[:, 1] * scale**2
        return omega, both[:, 0].copy(), delta

    def matrices(self, mu: float, green: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """G and Delta on the mesh. The diagonal `green` has the weight of unresolved peaks."""
        whole, delta = self.local(self.omega, mu)
        diagonal(whole)[...] = green
        return whole, delta

    def kinetic_energy(self, mu: float, green: np.ndarray) -> float:
        """The expectation value of the lattice's Hamiltonian, per site."""
        # The sum over k of H(k) G(k) is (levels + Delta) G, which does not cancel at a Mott pole.
        whole, delta = self.matrices(mu, green)
        onsite = self.levels.diagonal().real
        density = -np.einsum("nsij,nsji->sn", delta + self.levels - np.diag(onsite), whole).imag
        hopping = trapezoid(fermi(self.omega, self.temperature) * density / np.pi, self.omega)
        return float(np.mean(hopping + self.occupations(self.omega, green) @ onsite))

    def occupations(self, omega: np.ndarray, green: np.ndarray) -> np.ndarray:
        """(site, F). Both integrals share their mesh, whose error then cancels."""
        weights = fermi(omega, self.temperature)[:, None, None]
        total = -np.pi if self.is_constrained else trapezoid(green.imag, omega, axis=0)
        return trapezoid(weights * green.imag, omega, axis=0) / total

    def filling(self, omega: np.ndarray, green: np.ndarray) -> float:
        return float(self.occupations(omega, green).sum(axis=1).mean())

    def shift_for(self, omega: np.ndarray, mu: float, change: float, limit: float) -> float:
        """The shift of mu, at most `limit`, that changes the filling by `change`."""
        rough = replace(self, lattice=self.lattice.rough)

        @cache
        def filling(shift: float) -> float:
            return self.filling(omega, diagonal(rough.local(omega, mu + shift)[0]))

        target, far = filling(0.0) + change, np.copysign(limit, change)
        if (filling(far) - target) * change <= 0:
            return float(far)
        return brentq(lambda shift: filling(shift) - target, 0, far, xtol=1e-9 * limit, rtol=1e-4)


def _between_numbers(
    before: np.ndarray, after: np.ndarray, along: np.ndarray, scale: float
) -> np.ndarray:
    """Across a pole it is the inverse that is linear."""
    along = np.broadcast_to(along[:, None, None], before.shape)
    values, jump = (1 - along) * before + along * after, np.abs(after - before)
    pole = (jump > np.minimum(np.abs(before), np.abs(after))) & (jump > scale)
    values[pole] = 1 / ((1 - along[pole]) / before[pole] + along[pole] / after[pole] + 1e-100j)
    return values


def _between_matrices(
    before: np.ndarray, after: np.ndarray, along: np.ndarray, scale: float
) -> np.ndarray:
    """The same. A shift makes sure that there is an inverse."""
    along = np.broadcast_to(along[:, None], before.shape[:2])[..., None, None]
    values, shift = (1 - along) * before + along * after, 1j * scale * np.eye(before.shape[-1])
    jump, *sizes = (np.linalg.norm(m, axis=(-2, -1)) for m in (after - before, before, after))
    pole = (jump > np.minimum(*sizes)) & (jump > scale)
    start, stop = (np.linalg.inv(each[pole] - shift) for each in (before, after))
    values[pole] = np.linalg.inv(start + along[pole] * (stop - start)) + shift
    return values
