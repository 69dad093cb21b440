"""A lattice of several orbitals with a given self-energy matrix."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.integrate import trapezoid

from adanrg.dmft.bands import Bands
from adanrg.dmft.medium import INFINITESIMAL, REFINEMENTS, BaseMedium, Medium, fermi, like_green
from adanrg.dmft.multiband import Multiband, is_diagonal
from adanrg.solver.errors import InputError
from adanrg.solver.spectra.peaks import resolve_peaks
from adanrg.solver.spectra.self_energy import causal, diagonal_matrices, inverse


@dataclass(frozen=True, eq=False)
class OrbitalMedium(BaseMedium):
    """`potential` (frequency, F, F) is the model's levels plus the self-energy."""

    lattice: Multiband

    def zeta(self, omega: np.ndarray, mu: float) -> np.ndarray:
        """omega + mu - potential - the lattice's levels, at any frequencies: (frequency, F, F)."""
        hopping, identity = self.lattice.scale, np.eye(self.potential.shape[1])
        if is_diagonal(self.potential):
            diagonal = np.einsum("nii->ni", self.potential)[:, None]
            return diagonal_matrices(self._interpolated(diagonal, omega, mu)[:, 0]) - self.levels
        cell, along, inside = self._cells(omega)
        before, after = self.potential[cell], self.potential[cell + 1]
        potential = (1 - along) * before + along * after
        jump, *sizes = (np.linalg.norm(m, axis=(1, 2)) for m in (after - before, before, after))
        # Across a pole it is the inverse that is linear. The shift makes sure that there is one.
        pole, shift = (jump > np.minimum(*sizes)) & (jump > hopping), 1j * hopping * identity
        if pole.any():
            start, stop = (np.linalg.inv(each[pole] - shift) for each in (before, after))
            potential[pole] = np.linalg.inv(start + along[pole] * (stop - start)) + shift
        potential[~inside] = (potential[~inside] + potential[~inside].conj().swapaxes(1, 2)) / 2
        frequency = (omega + mu + 1j * INFINITESIMAL * hopping)[:, None, None] * identity
        # Repaired matrices would have rounding errors in place of their exact zeros.
        return frequency - causal(potential)[0] * self.potential.any(axis=0) - self.levels

    @cached_property
    def levels(self) -> np.ndarray:
        return self.lattice.for_flavours(self.lattice.local, self.potential.shape[1])

    def local(self, zeta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The local G and Delta, each shaped like `zeta`."""
        delta = self.lattice.hybridization(zeta)
        return inverse(zeta - delta), delta

    def resolved(self, omega: np.ndarray, mu: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A mesh that resolves G and Delta, the diagonal of G (n, 1, F), and Delta (n, F, F)."""
        flavours, scale = self.potential.shape[1], self.lattice.scale

        def evaluate(points: np.ndarray) -> tuple[np.ndarray, ...]:
            green, delta = self.local(self.zeta(points, mu))
            weights = like_green(np.einsum("nii->ni", delta), scale)
            return diagonal_matrices(np.hstack([np.einsum("nii->ni", green), weights])), delta

        omega, (both, delta) = resolve_peaks(omega, evaluate, REFINEMENTS)
        green, weights = np.split(np.einsum("nii->ni", both), [flavours], axis=1)
        np.einsum("nii->ni", delta)[...] = weights * scale**2
        return omega, green[:, None].copy(), delta

    def on(self, omega: np.ndarray, mu: float) -> "OrbitalMedium":
        frequency = (omega + mu)[:, None, None] * np.eye(len(self.levels))
        return replace(self, omega=omega, potential=frequency - self.zeta(omega, mu) - self.levels)

    def kinetic_energy(self, mu: float, green: np.ndarray) -> float:
        # The sum over k of H(k) G(k) is (levels + Delta) G, which does not cancel at a Mott pole.
        whole, delta = self.matrices(mu, green)
        diagonal = self.levels.diagonal().real
        density = -np.einsum("nij,nji->n", delta + self.levels - np.diag(diagonal), whole).imag
        hopping = trapezoid(fermi(self.omega, self.temperature) * density / np.pi, self.omega)
        return float(hopping + diagonal @ self.occupations(self.omega, green)[0])

    def matrices(self, mu: float, green: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """G and Delta on the mesh. The diagonal `green` has the weight of unresolved peaks."""
        whole, delta = self.local(self.zeta(self.omega, mu))
        np.einsum("nii->ni", whole)[...] = green[:, 0]
        return whole, delta

    def channels(self) -> list[Medium]:
        if not isinstance(self.lattice, Bands):
            raise InputError(
                "transport is not available for a TightBinding: the current needs the unit cell "
                "and the positions of the orbitals"
            )
        if not is_diagonal(
            self.potential + self.lattice.for_flavours(self.lattice.crystal_field, len(self.levels))
        ):
            raise InputError("transport is not available if levels or self-energy mix the flavours")
        spins = len(self.levels) // self.lattice.orbitals
        potentials = np.einsum("nii->ni", self.potential).reshape(len(self.omega), 1, -1, spins)
        fields = self.lattice.crystal_field.diagonal().real
        return [
            Medium(band, self.omega, potentials[:, :, m] + fields[m], self.temperature)
            for m, band in enumerate(self.lattice.bands)
        ]

    def _rough_green(self, omega: np.ndarray, mu: float) -> np.ndarray:
        zeta = self.zeta(omega, mu)
        green = inverse(zeta - self.lattice.rough.hybridization(zeta))
        return np.einsum("nii->ni", green)[:, None]
