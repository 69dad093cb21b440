"""What a loop returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from adanrg.dmft.io.solutions import read_snapshot, write_snapshot
from adanrg.dmft.iteration import turned
from adanrg.dmft.iteration.requirements import needs_matrices
from adanrg.dmft.iteration.snapshot import Snapshot
from adanrg.dmft.lattices.bands import Bands
from adanrg.dmft.lattices.k_path import Path
from adanrg.dmft.lattices.multiband import Multiband
from adanrg.dmft.lattices.one_band import LATTICES, Lattice
from adanrg.dmft.observables import spectral_maps
from adanrg.dmft.observables.accuracy_warnings import loop_warnings
from adanrg.dmft.observables.loop_errors import bath_error, solution_errors, tell_impurities
from adanrg.dmft.observables.transport import (
    DirectCurrent,
    OpticalConductivity,
    direct_current,
    optical_conductivity,
)
from adanrg.dmft.protocol import AnyResult
from adanrg.solver import Result
from adanrg.solver.errors import InputError, finite_array
from adanrg.solver.io.display import Displayed
from adanrg.solver.io.hdf5 import (
    reading,
    saving,
)
from adanrg.solver.io.replacing import PathLike
from adanrg.solver.numerics.matrices import diagonal


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Displayed):
    """The last iteration of a loop. F counts all flavours of the lattice's cell, in its order.

    Energies and fillings are per cell, and moments per correlated site. In a cell that was doubled
    for order, curves are those of the first half. `impurities` has one result for each set of
    equivalent sites.
    """

    snapshot: Snapshot  # for the loop and the command line

    def __post_init__(self) -> None:
        object.__setattr__(self, "snapshot", self.snapshot.completed())
        tell_impurities(self.snapshot, self._bath_error)

    @property
    def converged(self) -> bool:
        """Whether the residual fell below the loop's tolerance."""
        return self.snapshot.converged

    @property
    def residuals(self) -> np.ndarray:
        """That of each iteration."""
        return self.snapshot.residuals

    @property
    def mu(self) -> float:
        """The chemical potential."""
        return self.snapshot.mu

    @property
    def impurities(self) -> tuple[AnyResult, ...]:
        """One result for each set of equivalent sites."""
        return self.snapshot.impurities

    @property
    def impurity(self) -> Result | Any:
        """The last `Result`, or what stands for the result of another solver."""
        return self.impurities[0]

    @property
    def equivalent_sites(self) -> tuple[int, ...]:
        """By site, which of the `impurities` it equals, if need be in a turned frame."""
        return tuple(source for source, _ in self.snapshot.images)

    @property
    def double_counting(self) -> np.ndarray:
        """By site, the energy that was taken off its levels."""
        return self.snapshot.subtracted[list(self.equivalent_sites)]

    @property
    def iterations(self) -> int:
        """Their number, those before a checkpoint included."""
        return len(self.residuals)

    @property
    def lattice(self) -> Lattice | Multiband:
        """A plain lattice that served several orbitals comes back as their `Bands`."""
        lattice = self.snapshot.sites.given.lattice
        is_plain = self.snapshot.problem["lattice"]["name"] in LATTICES
        is_alone = is_plain and not needs_matrices(None, self.impurity.model)
        return cast(Bands, lattice).bands[0] if is_alone else lattice

    @property
    def order(self) -> str:
        """The kind of order that the loop allowed."""
        return self.snapshot.problem["order"]

    @property
    def temperature(self) -> float:
        """That of the solver."""
        return self.snapshot.dressed.temperature

    @property
    def omega(self) -> np.ndarray:
        """(n,) ascending, measured from `mu`."""
        return self.snapshot.dressed.omega

    @property
    def green(self) -> np.ndarray:
        """(n, F): the diagonal of the local Green's function of the lattice."""
        return self.snapshot.sites.electrons(self.snapshot.green[:, : self._flavours])

    @cached_property
    def green_matrix(self) -> np.ndarray:
        """(n, F, F): `green` with its off-diagonal elements."""
        return self.snapshot.sites.electrons(
            self._whole_green[:, : self._flavours, : self._flavours]
        )

    @property
    def pairing(self) -> np.ndarray:
        """(orbitals,): <d_dn d_up>; zero without superconducting order."""
        return self.snapshot.pairing

    @property
    def anomalous_green(self) -> np.ndarray:
        """(n, orbitals): the local <<d_up; d_dn>> of the lattice."""
        return self._anomalous(
            [diagonal(self._whole_green[:, ::2, 1::2])], [np.arange(self._flavours)]
        )

    @property
    def anomalous_self_energy(self) -> np.ndarray:
        """(n, orbitals), on `omega`."""
        parts = [diagonal(each[:, ::2, 1::2]) for each in self.snapshot.dressed.potentials]
        return self._anomalous(parts, self.snapshot.sites.members)

    @property
    def spectral(self) -> np.ndarray:
        """(n, F): the local spectrum of the lattice."""
        return self.snapshot.spectral

    @property
    def self_energy(self) -> np.ndarray:
        """(n, F): the diagonal, on `omega`."""
        return self._in_cell([diagonal(sigma) for sigma in self._self_energies], 0)

    @property
    def spectral_error(self) -> np.ndarray:
        """(n, F): that of the last solve, and the loop's error of its bath. Zero for ligands."""
        band = self._error_band("spectral_error")
        return np.hypot(band, self._bath_error * self.spectral * (band > 0))

    @property
    def self_energy_error(self) -> np.ndarray:
        """(n, F): the same for -Im Sigma."""
        return np.hypot(
            self._error_band("self_energy_error"), self._bath_error * self.self_energy.imag
        )

    @property
    def self_energy_matrix(self) -> np.ndarray:
        """(n, F, F), on `omega`."""
        whole = np.zeros((len(self.omega), self._flavours, self._flavours), complex)
        for own, sigma in zip(self.snapshot.sites.given.members, self._self_energies, strict=False):
            whole[:, own[:, None], own] = sigma
        return whole

    @property
    def occupation(self) -> np.ndarray:
        """(F,): the integral of each flavour's occupied lattice spectrum."""
        return self.snapshot.occupations[: self._flavours]

    @property
    def orbital_filling(self) -> np.ndarray:
        """(orbitals,): the parts of `filling`."""
        return self.snapshot.orbital_filling

    @property
    def orbital_double_occupancy(self) -> np.ndarray:
        """(orbitals,): NaN for ligands."""
        sites, spins = self.snapshot.sites, 1 + self.snapshot.sites.spinful
        values = np.full(sites.flavours, np.nan)
        values[sites.correlated] = np.repeat(np.hstack(self._by_site("double_occupancy")), spins)
        return values[::spins].reshape(sites.copies, -1).mean(axis=0)

    @property
    def filling(self) -> float:
        """The integral of the occupied lattice spectrum."""
        return self.snapshot.filling

    @property
    def double_occupancy(self) -> float:
        """The mean over the correlated orbitals."""
        return float(np.hstack(self._by_site("double_occupancy")).mean())

    @property
    def quasiparticle_weight(self) -> np.ndarray:
        """(F,): 1 for ligands."""
        return self._in_cell(self._by_site("quasiparticle_weight"), 1)

    @property
    def moments(self) -> np.ndarray:
        """<S_z> by site."""
        return self.snapshot.moments

    @property
    def magnetization(self) -> float:
        """The uniform <S_z>."""
        return float(self.snapshot.moments.mean())

    @property
    def staggered_moment(self) -> float:
        """The mean of <S_z> with the signs of the order; zero without antiferromagnetic order."""
        is_staggered = self.order == "antiferromagnetic"
        return self.snapshot.ordered_moment(self.order) if is_staggered else 0.0

    @property
    def kinetic_energy(self) -> float:
        """The expectation value of the hopping, with the lattice's crystal field."""
        return self.snapshot.kinetic_energy

    @property
    def total_energy(self) -> float:
        """Hopping plus the models' Hamiltonians, less the double counting, without -mu N."""
        return self.snapshot.total_energy

    @cached_property
    def errors(self) -> dict[str, float]:
        """By name, one standard error of the filling, the double occupancy, moments and energies.

        Like `impurity.errors`, they include the distance that is left to the fixed point, and the
        bias of the broadening that the loop feeds back.
        """
        if not all(isinstance(result, Result) for result in self.impurities):
            raise InputError("errors need NRGSolver: another solver does not tell its own")
        return solution_errors(self.snapshot)

    @property
    def warnings(self) -> list[str]:
        """Why this solution should not be trusted; empty if it is converged in every sense."""
        return list(self._warnings)

    def spectral_map(self, energy: ArrayLike, omega: ArrayLike | None = None) -> np.ndarray:
        """A(e, omega) for the band energies e, without crystal field: (energy, frequency, F)."""
        return spectral_maps.by_energy(
            self.snapshot.dressed, self.mu, energy, self._frequencies(omega)
        )

    def spectral_at_k(self, k: ArrayLike, omega: ArrayLike | None = None) -> np.ndarray:
        """A(k, omega) for k of shape (K, dimensions) and period 2 pi: (K, frequency, F)."""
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
        """A(k, omega) at about so many points of a path, by default the lattice's.

        `path` has rows such as ("X", 0.5, 0), in fractions of the reciprocal vectors. `broadening`
        is added to -Im Sigma, and shows bands that do not scatter.
        """
        return spectral_maps.along_path(
            self.snapshot.dressed, self.mu, path, self._frequencies(omega), points, broadening
        )

    def fermi_surface(
        self, points: int = 151, *, height: float = 0.0, broadening: float | None = None
    ) -> spectral_maps.FermiSurface:
        """A(k, 0) on the plane k_z = `height`. The default `broadening` is that of one pixel."""
        return spectral_maps.fermi_surface(
            self.snapshot.dressed, self.mu, points, height, broadening
        )

    def optical_conductivity(
        self, omega: ArrayLike | None = None, direction: ArrayLike | None = None
    ) -> OpticalConductivity:
        """Re sigma at the given frequencies, or on a mesh that holds all of its weight.

            sigma(W) = pi sum_k integral of tr[v A(k, w) v A(k, w + W)] (f(w) - f(w + W)) / W

        On a `TightBinding`, `direction` is a Cartesian vector; by default along x.
        """
        return optical_conductivity(self.snapshot.dressed, self.mu, omega, direction)

    def transport(self, direction: ArrayLike | None = None) -> DirectCurrent:
        """`resistivity` and `thermopower` along a direction; also in SI units, as `..._si`."""
        return direct_current(self.snapshot.dressed, self.mu, direction).checked()

    @property
    def resistivity(self) -> float:
        """In hbar / e^2 times a^(d - 2), for the lattice constant a; infinite in a gap."""
        return self._transport.checked().resistivity

    @property
    def thermopower(self) -> float:
        """In k_B / e; negative for electron-like carriers."""
        return self._transport.checked().thermopower

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the solution, as in `Result.save`. The file serves as checkpoint and as start."""
        with saving(path, "dmft", overwrite) as file:
            write_snapshot(file, self.snapshot)

    @staticmethod
    def load(path: PathLike) -> "Solution":
        """Read a saved solution, or the latest one of a scan."""
        with reading(path, "dmft", "scan") as file:
            return Solution(read_snapshot(file))

    def __repr__(self) -> str:
        status = "converged" if self.converged else "NOT converged"
        return f"<Solution of {self.impurity.model} on {self.lattice}, {status}>"

    @cached_property
    def _bath_error(self) -> float:
        return bath_error(self.snapshot)

    @cached_property
    def _warnings(self) -> list[str]:
        return loop_warnings(self.snapshot)

    @cached_property
    def _transport(self) -> DirectCurrent:
        return direct_current(self.snapshot.dressed, self.mu)

    @cached_property
    def _whole_green(self) -> np.ndarray:
        return self.snapshot.dressed.green_matrix(self.mu, self.snapshot.green)

    def _anomalous(self, parts: Sequence[np.ndarray], members: Sequence[np.ndarray]) -> np.ndarray:
        if not self.snapshot.sites.is_paired:
            raise InputError('anomalous functions need order="superconducting"')
        return np.hstack(parts)[:, np.argsort(np.concatenate(members)[::2])]

    @property
    def _flavours(self) -> int:
        return self.snapshot.sites.given.flavours

    @property
    def _self_energies(self) -> list[np.ndarray]:
        by_site = self.snapshot.dressed.potentials, self.snapshot.models, self.double_counting
        return [
            self.snapshot.sites.electrons(potential)
            - model.one_body()
            + shift * np.eye(model.flavours)
            for potential, model, shift in zip(*by_site, strict=True)
        ]

    def _by_site(self, name: str) -> list[np.ndarray]:
        pairs = zip(self.snapshot.images, self.snapshot.results, strict=True)
        return [getattr(turned, name)(result, turn) for (_, turn), result in pairs]

    def _in_cell(self, by_site: list[np.ndarray], for_ligands: float) -> np.ndarray:
        """Joins last axes that run over each site's flavours."""
        joined, sites = np.concatenate(by_site, axis=-1), self.snapshot.sites
        whole = np.full((*joined.shape[:-1], sites.flavours), for_ligands, joined.dtype)
        whole[..., sites.correlated] = joined
        return whole[..., : self._flavours]

    def _error_band(self, name: str) -> np.ndarray:
        bands = []
        for (_, turn), result in zip(self.snapshot.images, self.snapshot.results, strict=True):
            curves = np.abs(turn.unitary) ** 2 @ getattr(result, name).T
            bands.append(
                np.transpose([np.interp(self.omega, result.omega, c, 0, 0) for c in curves])
            )
        return self._in_cell(bands, 0)

    def _frequencies(self, omega: ArrayLike | None) -> np.ndarray:
        return self.omega if omega is None else finite_array("omega", omega, real=True).ravel()
