"""What a loop returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import h5py
import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import trapezoid

from adanrg.core.errors import InputError, finite_array
from adanrg.core.numerics.matrices import diagonal
from adanrg.core.quantities import Measured, StoredValues, errors_of, quantity
from adanrg.core.storage.hdf5 import get_record, put_record, reading, save
from adanrg.core.storage.replacing import PathLike
from adanrg.dmft.iteration import rotated_sites
from adanrg.dmft.iteration.requirements import needs_matrices
from adanrg.dmft.iteration.snapshot import Snapshot
from adanrg.dmft.lattices.bands import Bands
from adanrg.dmft.lattices.dressed import DressedLattice
from adanrg.dmft.lattices.k_path import Path
from adanrg.dmft.lattices.multiband import Multiband
from adanrg.dmft.lattices.one_band import LATTICES, Lattice
from adanrg.dmft.observables import spectral_maps
from adanrg.dmft.observables.accuracy import (
    bath_error,
    energy_error,
    entropy_error,
    loop_warnings,
    tell_impurities,
)
from adanrg.dmft.observables.bubble import fermi_window
from adanrg.dmft.observables.free_energy import LatticeThermodynamics
from adanrg.dmft.observables.hall import hall_coefficient, hall_si_unit
from adanrg.dmft.observables.transport import (
    DirectCurrent,
    OpticalConductivity,
    direct_current,
    direct_current_or_reason,
    gap_edges,
    intrinsic_level,
    optical_conductivity,
    window_beyond,
    without_floor,
)
from adanrg.dmft.protocol import AnyResult
from adanrg.dmft.stored import read_snapshot, write_snapshot
from adanrg.solver import Result

_EDGE_ERROR = 0.03  # relative, of the edge of a gap: the kernel rounds it over about 10%


def _never(solution: "Solution") -> bool:
    """For what a summary shows with the impurity's values."""
    return False


def _has_orbitals(solution: "Solution") -> bool:
    return solution.snapshot.sites.given.orbitals > 1


def _is_normal(solution: "Solution") -> bool:
    return solution.order != "superconducting"


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Measured):
    """The last iteration of a `DMFT` loop.

    In shapes, n counts the frequencies `omega`, and F all flavours of the lattice's cell, in its
    order. Energies and fillings are per cell, and moments per correlated site. In a cell that was
    doubled for magnetic order, curves are those of the first half.
    """

    snapshot: Snapshot  # for the loop and the command line
    stored: StoredValues | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "snapshot", self.snapshot.completed())
        tell_impurities(self.snapshot, self._bath_error)

    @property
    def converged(self) -> bool:
        """Whether the residual fell below the loop's tolerance."""
        return self.snapshot.converged

    @property
    def residuals(self) -> np.ndarray:
        """The relative change of the bath and of mu in each iteration, shape (iterations,)."""
        return self.snapshot.residuals

    @property
    def iterations(self) -> int:
        """The number of iterations, those before a checkpoint included."""
        return len(self.residuals)

    @property
    def settings(self) -> dict[str, Any]:
        """The loop's `tolerance`, `max_iterations`, `mixing` and `history`, where known."""
        return dict(self.snapshot.settings)

    @property
    def impurities(self) -> tuple[AnyResult, ...]:
        """The last impurity result of each set of equivalent sites."""
        return self.snapshot.impurities

    @property
    def impurity(self) -> Result | Any:
        """The last `Result` of the first site, or what stands for that of an external solver."""
        return self.impurities[0]

    @property
    def equivalent_sites(self) -> tuple[int, ...]:
        """For each site, the index of the one of `impurities` that it equals up to a rotation."""
        return tuple(source for source, _ in self.snapshot.equivalents)

    @property
    def lattice(self) -> Lattice | Multiband:
        """The lattice, with the k-grid that was used. One band for several orbitals is `Bands`."""
        lattice = self.snapshot.sites.given.lattice
        is_plain = self.snapshot.problem["lattice"]["name"] in LATTICES
        is_alone = is_plain and not needs_matrices(None, self.impurity.model)
        return cast(Bands, lattice).bands[0] if is_alone else lattice

    @property
    def order(self) -> str:
        """The kind of order that the loop allowed, such as "paramagnetic"."""
        return self.snapshot.problem["order"]

    @property
    def temperature(self) -> float:
        """The temperature, in the unit of energy."""
        return self.snapshot.dressed.temperature

    @property
    def omega(self) -> np.ndarray:
        """The real frequencies of all curves, ascending and measured from `mu`, shape (n,)."""
        return self.snapshot.dressed.omega

    @property
    def green(self) -> np.ndarray:
        """The diagonal of the lattice's local retarded Green's function, shape (n, F).

        G(omega) = mean over k of 1 / (omega + mu - H(k) - h - Sigma(omega) + V_dc)
        """
        return self.snapshot.sites.electrons(self.snapshot.green[:, : self._flavours])

    @cached_property
    def green_matrix(self) -> np.ndarray:
        """The local Green's function with its off-diagonal elements, shape (n, F, F)."""
        return self.snapshot.sites.electrons(
            self._whole_green[:, : self._flavours, : self._flavours]
        )

    @property
    def spectral(self) -> np.ndarray:
        """The local spectral function A = -Im G / pi of each flavour, shape (n, F)."""
        return self.snapshot.spectral

    @property
    def self_energy(self) -> np.ndarray:
        """The diagonal of the retarded self-energy, with its static part, shape (n, F)."""
        return self._in_cell([diagonal(sigma) for sigma in self._self_energies], 0)

    @property
    def self_energy_matrix(self) -> np.ndarray:
        """The self-energy with its off-diagonal elements, shape (n, F, F)."""
        whole = np.zeros((len(self.omega), self._flavours, self._flavours), complex)
        for own, sigma in zip(self.snapshot.sites.given.members, self._self_energies, strict=False):
            whole[:, own[:, None], own] = sigma
        return whole

    @property
    def spectral_error(self) -> np.ndarray:
        """One standard error of `spectral`, shape (n, F); zero for ligands.

        It is that of the last solve, with the loop's error of the bath.
        """
        band = self._error_band("spectral_error")
        return np.hypot(band, self._bath_error * self.spectral * (band > 0))

    @property
    def self_energy_error(self) -> np.ndarray:
        """One standard error of the imaginary part of `self_energy`, shape (n, F)."""
        return np.hypot(
            self._error_band("self_energy_error"), self._bath_error * self.self_energy.imag
        )

    @property
    def anomalous_green(self) -> np.ndarray:
        """The local anomalous function <<d_up; d_dn>> of a superconductor, shape (n, orbitals)."""
        return self._anomalous(
            [diagonal(self._whole_green[:, ::2, 1::2])], [np.arange(self._flavours)]
        )

    @property
    def anomalous_self_energy(self) -> np.ndarray:
        """The element of Sigma between d_up and d_dn^+ in a superconductor, shape (n, orbitals)."""
        parts = [diagonal(each[:, ::2, 1::2]) for each in self.snapshot.dressed.shifted_sigmas]
        return self._anomalous(parts, self.snapshot.sites.members)

    @quantity("mu", error=lambda s: s._error_of_mu)
    def mu(self) -> float:
        """The chemical potential. The Hamiltonian is hopping + model - mu N."""
        return self.snapshot.mu

    @quantity("filling", error=lambda s: s._errors_by_flavour("occupation").sum())
    def filling(self) -> float:
        """The electrons per cell: the integral of the occupied lattice spectrum."""
        return self.snapshot.filling

    @quantity("n", error=lambda s: s._errors_by_flavour("occupation"), is_shown=_never)
    def occupation(self) -> np.ndarray:
        """The electrons in each flavour, from the lattice's spectrum, shape (F,)."""
        return self.snapshot.occupations[: self._flavours]

    @quantity("double occ.", error=lambda s: s._mean_error("double_occupancy"), is_shown=_never)
    def double_occupancy(self) -> float:
        """Double occupancy <n_up n_dn>, as the mean over the correlated orbitals."""
        return float(np.hstack(self._by_site("double_occupancy")).mean())

    @quantity("Z", error=lambda s: s._errors_by_flavour("quasiparticle_weight"), is_shown=_never)
    def quasiparticle_weight(self) -> np.ndarray:
        """Quasiparticle weight Z = 1 / (1 - Im Sigma(i pi T) / pi T), shape (F,); 1 for ligands."""
        return self._in_cell(self._by_site("quasiparticle_weight"), 1)

    @quantity("A(0)", error=lambda s: s._at_zero(s.spectral_error), is_shown=_has_orbitals)
    def spectral_at_zero(self) -> np.ndarray:
        """The spectral function of each flavour at the Fermi level, shape (F,)."""
        return self._at_zero(self.spectral)

    @quantity("S_z", error=lambda s: s._mean_error("magnetization"), is_shown=_never)
    def magnetization(self) -> float:
        """The uniform moment: the mean of <S_z> over the correlated sites."""
        return float(self.snapshot.moments.mean())

    @quantity(
        "staggered",
        error=lambda s: s._mean_error("magnetization") * (s.order == "antiferromagnetic"),
        is_shown=lambda s: s.order == "antiferromagnetic",
    )
    def staggered_moment(self) -> float:
        """The mean of <S_z> with the signs of antiferromagnetic order; zero without that order."""
        is_staggered = self.order == "antiferromagnetic"
        return self.snapshot.ordered_moment(self.order) if is_staggered else 0.0

    @quantity("E_kin", error=lambda s: s._error_of_hopping)
    def kinetic_energy(self) -> float:
        """The expectation value of the lattice's H(k) per cell, its crystal field included."""
        return self.snapshot.kinetic_energy

    @quantity("E_total", error=lambda s: np.hypot(s._error_of_hopping, s._error_of_interaction))
    def total_energy(self) -> float:
        """The energy per cell, without -mu N.

            E = <H(k)> + sum over sites of (<H_model> - E_dc)

        At fixed filling, the lattice's small miss of it is corrected for with dE/dN = mu.
        """
        return self.snapshot.total_energy

    @quantity(
        "resistivity",
        error=lambda s: s.direct_current.resistivity * s._relative_error_of_rate,
        is_shown=_is_normal,
        quietly=lambda s: s.direct_current.resistivity,
    )
    def resistivity(self) -> float:
        """The direct-current resistivity 1 / sigma(0) along x, without vertex corrections.

        Its unit is hbar / e^2 times a^(d - 2), for the lattice constant a. In an insulator it is
        activated, and its error bar is that of the gap's edge.
        """
        return self.direct_current.checked().resistivity

    @quantity(
        "thermopower", "k_B/e", is_shown=_is_normal, quietly=lambda s: s.direct_current.thermopower
    )
    def thermopower(self) -> float:
        """The Seebeck coefficient along x, in k_B / e; negative for electron-like carriers."""
        return self.direct_current.checked().thermopower

    @quantity(
        "pairing",
        error=lambda s: s._errors_by_flavour("pairing")[:: 1 + s.snapshot.sites.spinful],
        is_shown=lambda s: not (_is_normal(s) or s.snapshot.sites.given.is_plain),
    )
    def pairing(self) -> np.ndarray:
        """Pair amplitude <d_dn d_up>, shape (orbitals,); zero without superconducting order."""
        return self.snapshot.pairing

    @quantity(
        "filling",
        error=lambda s: s._errors_by_flavour("occupation").reshape(len(s.pairing), -1).sum(axis=1),
        is_shown=_has_orbitals,
    )
    def orbital_filling(self) -> np.ndarray:
        """The electrons in each orbital, which add up to `filling`, shape (orbitals,)."""
        return self.snapshot.orbital_filling

    @quantity(
        "double occ.",
        error=lambda s: s._errors_by_flavour("double_occupancy")[:: 1 + s.snapshot.sites.spinful],
        is_shown=_never,
    )
    def orbital_double_occupancy(self) -> np.ndarray:
        """Double occupancy <n_up n_dn> of each orbital, shape (orbitals,); NaN for ligands."""
        sites, spins = self.snapshot.sites, 1 + self.snapshot.sites.spinful
        values = np.full(sites.flavours, np.nan)
        values[sites.correlated] = np.repeat(np.hstack(self._by_site("double_occupancy")), spins)
        return values[::spins].reshape(sites.copies, -1).mean(axis=0)

    @quantity(
        "S_z",
        error=lambda s: np.hstack(s._site_errors("magnetization")),
        is_shown=_never,
        is_by_orbital=False,
    )
    def moments(self) -> np.ndarray:
        """The spin <S_z> of each correlated site, shape (sites,)."""
        return self.snapshot.moments

    @quantity("V_dc", is_shown=lambda s: s.double_counting.any(), is_by_orbital=False)
    def double_counting(self) -> np.ndarray:
        """The energy V_dc that was taken off the levels of each site, shape (sites,)."""
        return self.snapshot.v_dc[list(self.equivalent_sites)]

    @quantity("Omega", error=lambda s: s._error_of_free_energy)
    def grand_potential(self) -> float:
        """The grand potential per cell, Omega = F - mu N.

        Of two solutions at one mu, that with the lower one is stable.
        """
        return self._thermodynamics.grand_potential

    @quantity("F", error=lambda s: s._error_of_free_energy)
    def free_energy(self) -> float:
        """The free energy per cell, F = E - T S.

        Of two solutions at one filling, that with the lower one is stable. Unlike `total_energy`,
        it does not feel the loop's residual to first order.
        """
        return self.grand_potential + self.mu * self.snapshot.wanted_filling

    @quantity("S", "k_B", error=lambda s: s._error_of_entropy)
    def entropy(self) -> float:
        """The entropy per cell, S = -dOmega/dT, without that of any disorder's configurations."""
        return self._thermodynamics.entropy

    @quantity("R_H", "V/e", error=lambda s: abs(s.hall_coefficient) * s._error_of_a_ratio)
    def hall_coefficient(self) -> float:
        """The Hall coefficient in a weak field along z, in cell volumes over e.

        It is -1 / n for few electrons, and 1 / n for few holes. It needs a plane of hoppings, and
        bands that do not mix.
        """
        dressed = self.conducting
        window = fermi_window(dressed.omega, self.temperature, 0.0)
        if self.direct_current.gap and (edges := gap_edges(dressed, self._conducting_mu)):
            window = window_beyond(edges, self.temperature)
        return hall_coefficient(dressed, self._conducting_mu, *window)

    @property
    def hall_coefficient_si(self) -> float:
        """The Hall coefficient in m^3/C for a cell of three vectors, and in m^2/C for a sheet."""
        return self.hall_coefficient * hall_si_unit(self.snapshot.dressed)

    @quantity(
        "kappa",
        error=lambda s: s.direct_current.thermal_conductivity * s._relative_error_of_rate,
        is_shown=_is_normal,
        quietly=lambda s: s.direct_current.thermal_conductivity,
    )
    def thermal_conductivity(self) -> float:
        """The electrons' thermal conductivity along x at zero current, without vertex corrections.

            kappa = sigma T (<x^2> - <x>^2),    x = omega / T

        The means have the weight of the conductivity. Its unit is k_B / hbar times that of energy
        and a^(2 - d).
        """
        return self.direct_current.checked().thermal_conductivity

    @quantity(
        "Lorenz",
        "(k_B/e)²",
        error=lambda s: s.direct_current.lorenz_number * s._error_of_a_ratio,
        is_shown=_is_normal,
        quietly=lambda s: s.direct_current.lorenz_number,
    )
    def lorenz_number(self) -> float:
        """The Lorenz number kappa / (sigma T), in (k_B / e)^2.

        It is pi^2 / 3 for elastic scattering, and 12 - pi^2 in a Fermi liquid.
        """
        return self.direct_current.checked().lorenz_number

    @property
    def errors(self) -> dict[str, np.ndarray]:
        """One standard error of the static values, by name; empty with an external solver.

        Like `impurity.errors`, they include the distance that is left to the fixed point, and the
        bias of the broadening that the loop feeds back.
        """
        return errors_of(self)

    @property
    def warnings(self) -> list[str]:
        """Why this solution should not be trusted; empty if it is converged in every sense."""
        return list(self.stored.warnings if self.stored else self._warnings)

    def spectral_map(self, energy: ArrayLike, omega: ArrayLike | None = None) -> np.ndarray:
        """The spectral function A(e, omega) by band energy, shape (energies, frequencies, F).

        Args:
            energy: The band energies e, without the crystal field.
            omega: The frequencies; by default those of the solution.
        """
        return spectral_maps.by_energy(
            self.snapshot.dressed, self.mu, energy, self._frequencies(omega)
        )

    def spectral_at_k(self, k: ArrayLike, omega: ArrayLike | None = None) -> np.ndarray:
        """The spectral function A(k, omega), shape (K, frequencies, F).

        Args:
            k: The momenta, shape (K, dimensions). Each component has the period 2 pi.
            omega: The frequencies; by default those of the solution.
        """
        return spectral_maps.by_momentum(
            self.snapshot.dressed, self.mu, k, self._frequencies(omega)
        )

    def spectral_along(
        self,
        path: Path | None = None,
        omega: ArrayLike | None = None,
        *,
        points: int = 200,
        broadening: float = 0.0,
    ) -> spectral_maps.BandStructure:
        """The spectral function A(k, omega) along a path through the Brillouin zone.

        Args:
            path: Corners such as ("X", 0.5, 0), in fractions of the reciprocal vectors. A "|"
                between two is a jump. By default the lattice's path, or a trip along its axes.
            omega: The frequencies; by default those of the solution.
            points: About the number of momenta.
            broadening: An energy that is added to -Im Sigma, to show bands that do not scatter.
        """
        return spectral_maps.along_path(
            self.snapshot.dressed, self.mu, path, self._frequencies(omega), points, broadening
        )

    def fermi_surface(
        self, points: int = 151, *, height: float = 0.0, broadening: float | None = None
    ) -> spectral_maps.FermiSurface:
        """The spectral function A(k, 0) on a plane of constant k_z.

        Args:
            points: The number of momenta along each Cartesian axis.
            height: The value of k_z, in the inverse of the cell's unit of length.
            broadening: An energy that is added to -Im Sigma; by default that of one pixel.
        """
        return spectral_maps.fermi_surface(
            self.snapshot.dressed, self.mu, points, height, broadening
        )

    def optical_conductivity(
        self, omega: ArrayLike | None = None, direction: ArrayLike | None = None
    ) -> OpticalConductivity:
        """The real part of the optical conductivity, in e^2 / hbar times a^(2 - d).

            sigma(W) = pi sum_k integral of tr[v A(k, w) v A(k, w + W)] (f(w) - f(w + W)) / W

        Args:
            omega: The frequencies W; by default a mesh that holds all of the weight.
            direction: On a `TightBinding`, the Cartesian vector of the field; by default x.
        """
        return optical_conductivity(self.conducting, self._conducting_mu, omega, direction)

    def transport(self, direction: ArrayLike | None = None) -> DirectCurrent:
        """Resistivity, thermopower and thermal conductivity along a direction, also in SI units.

        Args:
            direction: On a `TightBinding`, the Cartesian vector of the current; by default x.
        """
        return direct_current(self.conducting, self._conducting_mu, direction).checked()

    @cached_property
    def direct_current(self) -> DirectCurrent:
        """The transport along x, with any doubt as its `warning`, and NaN where it is refused."""
        return direct_current_or_reason(self.conducting, self._conducting_mu)

    @cached_property
    def conducting(self) -> DressedLattice:
        """The lattice whose transport is computed: without NRG's numerical floor of Im Sigma."""
        is_clean = all(isinstance(result, Result) for result in self.impurities)
        dressed = without_floor(self.snapshot.dressed) if is_clean else self.snapshot.dressed
        return replace(dressed, omega=dressed.omega - (self._conducting_mu - self.mu))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the solution to an HDF5 file, which also serves as a checkpoint and as a start.

        Args:
            path: The file. It may replace an earlier solution. If it may not replace what is there,
                it writes beside it, and raises an `InputError` that names that copy.
            overwrite: Whether it may replace another kind of result too.
        """
        save(path, "dmft", partial(write_solution, self), overwrite)

    @staticmethod
    def load(path: PathLike) -> "Solution":
        """Read the solution in the file `path`, or the latest one of a scan."""
        with reading(path, "dmft", "scan") as file:
            return read_solution(file)

    def __repr__(self) -> str:
        status = "converged" if self.converged else "NOT converged"
        return f"<Solution of {self.impurity.model} on {self.lattice}, {status}>"

    @cached_property
    def _conducting_mu(self) -> float:
        if self.snapshot.problem["mu"] is not None:
            return self.mu
        return self.mu + intrinsic_level(self.snapshot.dressed, self.mu, self.spectral.sum(axis=1))

    @cached_property
    def _bath_error(self) -> float:
        return bath_error(self.snapshot)

    @cached_property
    def _warnings(self) -> list[str]:
        return loop_warnings(self.snapshot)

    @cached_property
    def _whole_green(self) -> np.ndarray:
        return self.snapshot.dressed.green_matrix(self.mu, self.snapshot.green)

    @cached_property
    def _impurity_errors(self) -> list[dict[str, np.ndarray]]:
        return [result.errors for result in self.impurities]

    def _site_errors(self, name: str) -> list[np.ndarray]:
        errors = (self._impurity_errors[source] for source in self.equivalent_sites)
        return [np.atleast_1d(each.get(name, 0.0)) for each in errors]

    def _mean_error(self, name: str) -> float:
        return float(np.hstack(self._site_errors(name)).mean())

    def _errors_by_flavour(self, name: str) -> np.ndarray:
        pairs = zip(self.snapshot.equivalents, self._site_errors(name), strict=True)
        rotated = [
            rotation.permuted(np.repeat(error, len(rotation.unitary) // len(error)))
            for (_, rotation), error in pairs
        ]
        return self._in_cell(rotated, 0)

    @property
    def _error_of_mu(self) -> float:
        """At fixed filling. That of the filling is a shift of mu by about as much of the band."""
        relative = self._bath_error + self._mean_error("occupation")
        return relative * self.snapshot.sites.hopping * (self.snapshot.problem["mu"] is None)

    @property
    def _error_of_hopping(self) -> float:
        relative = self._bath_error + self._errors_by_flavour("occupation").max()
        return abs(self.snapshot.hopping_energy) * relative

    @property
    def _error_of_interaction(self) -> float:
        return float(np.sum(self._site_errors("local_energy"))) / self.snapshot.sites.copies

    @cached_property
    def _thermodynamics(self) -> LatticeThermodynamics:
        return LatticeThermodynamics(self.snapshot)

    @property
    def _error_of_entropy(self) -> float:
        own = sum(map(entropy_error, self.snapshot.results))
        lattice = self._bath_error * self._thermodynamics.entropy_of_hopping
        return float(np.hypot(own, lattice)) / self.snapshot.sites.copies

    @property
    def _error_of_free_energy(self) -> float:
        """The loop's own error enters only squared."""
        thermal = self.temperature * self._error_of_entropy  # which an external solver lacks
        relative = self._bath_error**2 + sum(map(energy_error, self.snapshot.results)) / len(
            self.snapshot.results
        )
        scale = self.snapshot.sites.scale * len(self.snapshot.sites.given)
        return float(np.hypot(relative * scale, thermal))

    @property
    def _relative_error_of_rate(self) -> float:
        """Of -Im Sigma within the Fermi window; in a gap, of the number of carriers."""
        if gap := self.direct_current.gap:
            return float(np.expm1(min(_EDGE_ERROR * gap / (self.temperature or np.inf), 700)))
        omega, window = fermi_window(self.omega, self.temperature, 0.0)
        curves = self.self_energy_error.sum(axis=1), -self.self_energy.imag.sum(axis=1)
        error, rate = (trapezoid(window * np.interp(omega, self.omega, c), omega) for c in curves)
        return float(error / rate) if rate > 0 else np.nan

    @property
    def _error_of_a_ratio(self) -> float:
        """The size of the scattering rate cancels in it, and only its shape is left."""
        return min(self._relative_error_of_rate, 1.0) / 2

    def _at_zero(self, curves: np.ndarray) -> np.ndarray:
        return np.array([np.interp(0, self.omega, curve) for curve in curves.T])

    def _anomalous(self, parts: Sequence[np.ndarray], members: Sequence[np.ndarray]) -> np.ndarray:
        if not self.snapshot.sites.is_paired:
            raise InputError('anomalous functions need order="superconducting"')
        return np.hstack(parts)[:, np.argsort(np.concatenate(members)[::2])]

    @property
    def _flavours(self) -> int:
        return self.snapshot.sites.given.flavours

    @property
    def _self_energies(self) -> list[np.ndarray]:
        by_site = self.snapshot.dressed.shifted_sigmas, self.snapshot.models, self.double_counting
        return [
            self.snapshot.sites.electrons(shifted_sigma)
            - model.one_body()
            + shift * np.eye(model.flavours)
            for shifted_sigma, model, shift in zip(*by_site, strict=True)
        ]

    def _by_site(self, name: str) -> list[np.ndarray]:
        pairs = zip(self.snapshot.equivalents, self.snapshot.results, strict=True)
        return [getattr(rotated_sites, name)(result, rotation) for (_, rotation), result in pairs]

    def _in_cell(self, by_site: list[np.ndarray], for_ligands: float) -> np.ndarray:
        """Joins last axes that run over each site's flavours."""
        joined, sites = np.concatenate(by_site, axis=-1), self.snapshot.sites
        whole = np.full((*joined.shape[:-1], sites.flavours), for_ligands, joined.dtype)
        whole[..., sites.correlated] = joined
        return whole[..., : self._flavours]

    def _error_band(self, name: str) -> np.ndarray:
        bands = []
        for (_, rotation), result in zip(
            self.snapshot.equivalents, self.snapshot.results, strict=True
        ):
            curves = np.abs(rotation.unitary) ** 2 @ getattr(result, name).T
            bands.append(
                np.transpose([np.interp(self.omega, result.omega, c, 0, 0) for c in curves])
            )
        return self._in_cell(bands, 0)

    def _frequencies(self, omega: ArrayLike | None) -> np.ndarray:
        return self.omega if omega is None else finite_array("omega", omega, real=True).ravel()


def write_solution(solution: Solution, file: h5py.File) -> None:
    """With every number that it shows, unlike the checkpoint of an iteration."""
    write_snapshot(solution.snapshot, file, is_final=True)
    put_record(file.create_group("loop/values"), StoredValues.of(solution))
    put_record(file.create_group("loop/transport"), solution.direct_current)


def read_solution(file: h5py.File) -> Solution:
    if "loop/values" not in file:
        return Solution(read_snapshot(file))
    solution = Solution(read_snapshot(file), get_record(file["loop/values"], StoredValues))
    vars(solution)["direct_current"] = get_record(file["loop/transport"], DirectCurrent)
    return solution
