"""A lattice with a given local self-energy: its Green's function, hybridization and filling."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.integrate import trapezoid
from scipy.optimize import brentq
from scipy.special import expit

from adanrg.core.numerics.matrices import (
    causal,
    diagonal,
    diagonal_matrices,
    inverse,
    is_diagonal,
)
from adanrg.core.numerics.meshes import matsubara_rule, resolve_peaks
from adanrg.dmft.lattices.multiband import Arrays
from adanrg.dmft.lattices.sigma_tables import above_axis, on_axis, static_part
from adanrg.dmft.lattices.sites import Sites
from adanrg.dmft.lattices.thinning import Thinned

_REFINEMENTS = 16  # enough for the inverse square root at the edge of a magnetic gap
_INFINITESIMAL = 1e-30
_COLD = 1e-2  # in units of the hopping: the lowest frequency of a sum over frequencies at T = 0

Hybridizations = Callable[[np.ndarray], list[np.ndarray]]


def fermi(omega: np.ndarray, temperature: float) -> np.ndarray:
    return expit(-omega / temperature) if temperature else (1 - np.sign(omega)) / 2


@dataclass(frozen=True, eq=False)
class DressedLattice:
    """G(omega) = mean over k of 1 / (omega + mu - H(k) - `shifted_sigmas`).

    Each site has a shifted Sigma (frequency, F, F): its model's one-body part plus the self-energy,
    less the double counting. An argument `green` is the diagonal of G: (frequency, flavour of the
    cell). Georges, Kotliar, Krauth and Rozenberg, Rev. Mod. Phys. 68, 13, section II.
    """

    sites: Sites
    omega: np.ndarray
    shifted_sigmas: Arrays
    temperature: float
    is_constrained: bool = False  # by an infinite U, which takes weight out of the spectrum
    opposites: tuple[int, ...] = ()  # by site, one whose spin up is known to equal its spin down

    @property
    def is_diagonal(self) -> bool:
        return all(map(is_diagonal, self.shifted_sigmas))

    @cached_property
    def statics(self) -> list[np.ndarray]:
        return [static_part(self.omega, each, self.sites.scale) for each in self.shifted_sigmas]

    def statics_at(self, mu: float) -> list[np.ndarray]:
        """Counted from the electrons' chemical potential, from which that of holes differs."""
        shifts = (np.diag(mu - mu * self.sites.charges[own]) for own in self.sites.members)
        return [static + shift for static, shift in zip(self.statics, shifts, strict=True)]

    def at(self, omega: np.ndarray) -> list[np.ndarray]:
        return [on_axis(self.omega, each, omega, self.sites.scale) for each in self.shifted_sigmas]

    def on(self, omega: np.ndarray) -> "DressedLattice":
        return replace(self, omega=omega, shifted_sigmas=self.at(omega))

    def zetas(self, omega: np.ndarray, mu: float) -> list[np.ndarray]:
        """By site: omega + mu less its levels and its shifted Sigma."""
        return self.zetas_for(self._retarded(omega), mu, self.at(omega))

    def whole_zeta(self, omega: np.ndarray, mu: float) -> np.ndarray:
        """The same between all flavours of the cell: G(k) is 1 / (zeta - V(k))."""
        sites, z = self.sites, self._retarded(omega + mu)
        return sites.lattice.whole_zeta(z, self.zetas(omega, mu), sites.members, sites.zeeman)

    @cached_property
    def with_ligands(self) -> "DressedLattice":
        """With each ligand flavour as a site without Sigma, so that its G is computed too."""
        if not len(ligands := self.sites.ligands):
            return self
        sites = replace(self.sites, members=(*self.sites.members, *ligands[:, None]))
        free = [np.zeros((len(self.omega), 1, 1), complex)] * len(ligands)
        return replace(self, sites=sites, shifted_sigmas=[*self.shifted_sigmas, *free])

    def resolved(
        self, omega: np.ndarray, mu: float
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """A mesh that adds to `omega` what singularities need, with `green` and each Delta on it.

        The ligands' columns of `green` are NaN.
        """
        sites, scale = self.sites, self.sites.scale
        hybridizations = self._hybridizations(omega, mu)

        def evaluate(points: np.ndarray) -> tuple[np.ndarray, ...]:
            deltas = hybridizations(points)
            green = local_diagonals(self.zetas(points, mu), deltas)
            # A gap gives Delta a pole, whose weight needs the same care. The search for it takes
            # an inverse, even of a band that does not hop.
            weights = np.hstack([diagonal(delta) for delta in deltas]) / scale**2
            return np.hstack([green, weights - 1j * _INFINITESIMAL / scale]), *deltas

        omega, (both, *deltas) = resolve_peaks(omega, evaluate, _REFINEMENTS)
        green = np.full((len(omega), sites.flavours), complex(np.nan, np.nan))
        green[:, sites.correlated], weights = np.split(both, 2, axis=1)
        for delta, own in zip(deltas, sites.split(weights), strict=True):
            diagonal(delta)[...] = own * scale**2
        return omega, green, deltas

    def completed(self, mu: float) -> tuple["DressedLattice", np.ndarray]:
        """On a mesh that resolves the ligands too, and `green` with their columns."""
        omega, green, _ = self.with_ligands.resolved(self.omega, mu)
        return self.on(omega), green

    def green_matrix(self, mu: float, green: np.ndarray) -> np.ndarray:
        """Between all flavours. The diagonal `green` has the weight of unresolved peaks."""
        cell = replace(self.sites, members=(np.arange(self.sites.flavours),))
        shifted_sigma = np.zeros((len(self.omega), *cell.local.shape), complex)
        for own, each in zip(self.sites.members, self.shifted_sigmas, strict=True):
            shifted_sigma[:, own[:, None], own] = each
        return replace(self, sites=cell, shifted_sigmas=[shifted_sigma]).site_matrices(mu, green)[
            0
        ][0]

    def hopping_energy(self, mu: float, green: np.ndarray) -> float:
        """The expectation value of the lattice's Hamiltonian without its diagonal, per cell."""
        sites, density = self.sites, 0
        # The sum over k of H(k) G(k) is (levels + Delta) G, which does not cancel at a Mott pole.
        for (whole, delta), levels in zip(self.site_matrices(mu, green), sites.levels, strict=True):
            hopping = delta + levels - np.diag(levels.diagonal())
            density = density - np.einsum("nij,nji->n", hopping, whole).imag / np.pi
        energy = trapezoid(fermi(self.omega, self.temperature) * density, self.omega)
        return float(energy + self._ligand_hopping(mu)) / sites.copies

    def occupations(self, mu: float, green: np.ndarray) -> np.ndarray:
        """By flavour of the cell. Both integrals share their mesh, whose error then cancels."""
        sites, weights = self.sites, fermi(self.omega, self.temperature)[:, None]
        spectra, occupations = green[:, sites.correlated].imag, np.zeros(sites.flavours)
        total = -np.pi if self.is_constrained else trapezoid(spectra, self.omega, axis=0)
        occupations[sites.correlated] = trapezoid(weights * spectra, self.omega, axis=0) / total
        occupations = np.where(sites.charges < 0, 1 - occupations, occupations)
        if len(sites.ligands):
            occupations[sites.ligands] = self.summed_occupations(mu)[sites.ligands]
        return occupations

    def filling(self, mu: float, green: np.ndarray) -> float:
        return float(self.occupations(mu, green).sum()) / self.sites.copies

    def shift_for(self, mu: float, change: float, limit: float) -> float:
        """The shift of mu, at most `limit`, that changes the filling by `change`."""
        coarse = replace(self, sites=self.sites.on(self.sites.lattice.coarse))

        @cache
        def filling(shift: float) -> float:
            if self.sites.lattice.sums_over_k or len(self.sites.ligands):
                return coarse.summed_occupations(mu + shift).sum() / self.sites.copies
            zetas = self.zetas(self.omega, mu + shift)
            deltas = self.sites.hybridizations(self._retarded(self.omega + mu + shift), zetas)
            green = local_diagonals(zetas, deltas)[:, np.argsort(self.sites.correlated)]
            return self.filling(mu, green)

        target, far = filling(0.0) + change, np.copysign(limit, change)
        if (filling(far) - target) * change <= 0:
            return float(far)
        return brentq(lambda shift: filling(shift) - target, 0, far, xtol=1e-9 * limit, rtol=1e-4)

    def _retarded(self, energy: np.ndarray) -> np.ndarray:
        return energy + 1j * _INFINITESIMAL * self.sites.scale

    def zetas_for(self, z: np.ndarray, mu: float, shifted_sigmas: Arrays) -> list[np.ndarray]:
        sites = self.sites
        return [
            diagonal_matrices(z[:, None] + mu * sites.charges[own]) - each - levels
            for each, levels, own in zip(shifted_sigmas, sites.levels, sites.members, strict=True)
        ]

    def _hybridizations(self, mesh: np.ndarray, mu: float) -> Hybridizations:
        """Each site's Delta, for frequencies that will be about as dense as `mesh`."""
        sites = self.sites

        def exact(omega: np.ndarray) -> list[np.ndarray]:
            statics = self.statics_at(mu) if sites.lattice.sums_over_k else ()
            z, zetas = self._retarded(omega + mu), self.zetas(omega, mu)
            if not statics or len(self.opposites) != len(sites):
                return sites.hybridizations(z, zetas, statics)
            # Equal spins are summed once.
            ups = [[np.kron(m[..., ::2, ::2], np.eye(2)) for m in ms] for ms in (zetas, statics)]
            deltas = sites.hybridizations(z, *ups)
            for delta, other in zip(deltas, self.opposites, strict=True):
                delta[:, 1::2, 1::2] = deltas[other][:, ::2, ::2]
            return deltas

        def flat(omega: np.ndarray) -> np.ndarray:
            return np.hstack([delta.reshape(len(omega), -1) for delta in exact(omega)])

        if not sites.lattice.sums_over_k:
            return exact
        thinned, sizes = Thinned(flat, mesh, sites.scale), [len(own) for own in sites.members]

        def interpolated(omega: np.ndarray) -> list[np.ndarray]:
            parts = np.split(thinned(omega), np.cumsum(np.square(sizes))[:-1], axis=1)
            deltas = [part.reshape(-1, n, n) for part, n in zip(parts, sizes, strict=True)]
            return [causal(delta)[0] * delta.any(axis=0) for delta in deltas]

        return interpolated

    def site_matrices(self, mu: float, green: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """G and Delta of each site, on the mesh."""
        deltas, pairs = self._hybridizations(self.omega, mu)(self.omega), []
        for own, zeta, delta in zip(
            self.sites.members, self.zetas(self.omega, mu), deltas, strict=True
        ):
            pairs.append((inverse(zeta - delta), delta))
            diagonal(pairs[-1][0])[...] = green[:, own]
        return pairs

    @cached_property
    def imaginary_axis(self) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """Frequencies and weights of a Matsubara sum, and the shifted Sigmas there."""
        log_frequencies = np.array([_COLD * self.sites.scale, np.abs(self.omega).max()])
        nu, weights = matsubara_rule(self.temperature, log_frequencies)
        shifted_sigmas = self.at(self.omega)
        return (
            nu,
            weights,
            [above_axis(self.omega, p, nu, self.sites.scale) for p in shifted_sigmas],
        )

    def _on_imaginary_axis(self, mu: float) -> tuple[np.ndarray, np.ndarray]:
        """The diagonals of G and Delta, in the order of the cell's flavours."""
        whole = self.with_ligands
        nu, _, shifted_sigmas = whole.imaginary_axis
        zetas, order = (
            whole.zetas_for(1j * nu, mu, shifted_sigmas),
            np.argsort(whole.sites.correlated),
        )
        deltas = whole.sites.hybridizations(1j * nu + mu, zetas)
        return local_diagonals(zetas, deltas)[:, order], np.hstack([*map(diagonal, deltas)])[
            :, order
        ]

    @cached_property
    def summed_occupations(self) -> Callable[[float], np.ndarray]:
        """The occupations at a given mu. Few frequencies do, and none meets a singularity."""
        weights, charges = self.with_ligands.imaginary_axis[1], self.sites.charges
        return cache(lambda mu: 0.5 + 2 * weights @ self._on_imaginary_axis(mu)[0].real * charges)

    def _ligand_hopping(self, mu: float) -> float:
        if not len(ligands := self.sites.ligands):
            return 0.0
        green, delta = self._on_imaginary_axis(mu)
        return 2 * (self.with_ligands.imaginary_axis[1] @ (green * delta).real)[ligands].sum()


def local_diagonals(zetas: Arrays, deltas: Arrays) -> np.ndarray:
    """Of each site's G, side by side."""
    return np.hstack([diagonal(inverse(a - b)) for a, b in zip(zetas, deltas, strict=True)])
