"""What a loop returns, and how it lies in a file."""

import json
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np
from numpy.typing import ArrayLike

from adanrg.dmft import spectral_maps, transport
from adanrg.dmft.bands import as_multiband
from adanrg.dmft.catalogue import restore_lattice
from adanrg.dmft.doubts import doubts_about
from adanrg.dmft.foreign import AnyResult, read_foreign, write_foreign
from adanrg.dmft.grid_error import grid_doubts
from adanrg.dmft.lattices import Lattice
from adanrg.dmft.medium import BaseMedium, Medium
from adanrg.dmft.multiband import Multiband
from adanrg.dmft.orbital_medium import OrbitalMedium
from adanrg.dmft.state import State
from adanrg.solver import InputError, Result
from adanrg.solver.errors import finite_array
from adanrg.solver.files import (
    PathLike,
    get,
    get_record,
    put,
    put_record,
    reading,
    require_no_scan,
    writing,
)
from adanrg.solver.spectra.self_energy import diagonal_matrices
from adanrg.solver.storage import read_result, write_result

if TYPE_CHECKING:
    from adanrg.dmft.iteration import Outcome

_IMPURITY_GROUPS = ("impurity", "second_impurity")
_FOREIGN_GROUPS = ("foreign_impurity", "second_foreign_impurity")


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The last iteration of a loop. With two sublattices, curves are those of the first.

    Energies and moments are per site. `impurities` holds a second result only for an
    antiferromagnet in a field; otherwise the second sublattice mirrors the first.
    """

    converged: bool
    residuals: np.ndarray
    mu: float
    impurities: tuple[AnyResult, ...]
    _medium: BaseMedium
    _green: np.ndarray  # (frequency, sublattice, flavour)
    _state: State
    _problem: dict[str, Any] = field(repr=False)

    @classmethod
    def of(
        cls,
        outcome: "Outcome",
        mu: float,
        residuals: list[float],
        converged: bool,
        problem: dict[str, Any],
    ) -> "Solution":
        values = (outcome.medium, outcome.green, outcome.following, problem)
        return cls(converged, np.array(residuals), mu, tuple(outcome.impurities), *values)

    @property
    def impurity(self) -> Result | Any:
        """The last `Result`, or what stands for the result of another solver."""
        return self.impurities[0]

    @property
    def iterations(self) -> int:
        return len(self.residuals)

    @property
    def lattice(self) -> Lattice | Multiband:
        """A plain lattice that served several orbitals comes back as their `Bands`."""
        return self._medium.lattice

    @property
    def order(self) -> str:
        return self._problem["order"]

    @property
    def temperature(self) -> float:
        return self._medium.temperature

    @property
    def omega(self) -> np.ndarray:
        return self._medium.omega

    @property
    def green(self) -> np.ndarray:
        """(n, F): the diagonal of the local Green's function of the lattice."""
        return self._green[:, 0]

    @cached_property
    def green_matrix(self) -> np.ndarray:
        """(n, F, F)"""
        if isinstance(self._medium, OrbitalMedium):
            return self._medium.matrices(self.mu, self._green)[0]
        return diagonal_matrices(self.green)

    @property
    def spectral(self) -> np.ndarray:
        """(n, F): the local spectrum of the lattice."""
        return -self.green.imag / np.pi

    @property
    def self_energy(self) -> np.ndarray:
        """(n, F): the diagonal, on `omega`."""
        return np.einsum("nii->ni", self.self_energy_matrix)

    @property
    def spectral_error(self) -> np.ndarray:
        """(n, F): that of the last solve. It leaves out what the loop makes of that error."""
        return self._on_own_mesh(self.impurity.spectral_error)

    @property
    def self_energy_error(self) -> np.ndarray:
        """(n, F): the same for -Im Sigma."""
        return self._on_own_mesh(self.impurity.self_energy_error)

    @property
    def self_energy_matrix(self) -> np.ndarray:
        """(n, F, F), on `omega`."""
        potential = self._medium.potential
        if not isinstance(self._medium, OrbitalMedium):
            potential = diagonal_matrices(potential[:, 0])
        return potential - self.impurity.model.one_body()

    @property
    def occupation(self) -> np.ndarray:
        """(F,): the integral of each flavour's occupied lattice spectrum."""
        return self._occupations[0]

    @property
    def orbital_filling(self) -> np.ndarray:
        """(orbitals,): the parts of `filling`."""
        return self._occupations.mean(axis=0).reshape(self.impurity.model.orbitals, -1).sum(axis=1)

    @property
    def orbital_double_occupancy(self) -> np.ndarray:
        """(orbitals,)"""
        return np.mean([result.double_occupancy for result in self.impurities], axis=0)

    @cached_property
    def filling(self) -> float:
        """The integral of the occupied lattice spectrum."""
        return float(self._occupations.sum(axis=1).mean())

    @property
    def double_occupancy(self) -> float:
        """The mean over the orbitals."""
        return float(np.mean([result.double_occupancy for result in self.impurities]))

    @property
    def quasiparticle_weight(self) -> np.ndarray:
        """(F,)"""
        return self.impurity.quasiparticle_weight

    @property
    def magnetization(self) -> float:
        """The uniform <S_z>."""
        return sum(self._moments) / 2

    @property
    def staggered_moment(self) -> float:
        """Half the difference of <S_z> between the sublattices."""
        return (self._moments[0] - self._moments[1]) / 2

    @cached_property
    def kinetic_energy(self) -> float:
        """The expectation value of the hopping, with the lattice's crystal field."""
        return self._medium.kinetic_energy(self.mu, self._green)

    @property
    def total_energy(self) -> float:
        """Hopping plus the model's Hamiltonian, without -mu N."""
        return self.kinetic_energy + float(np.mean([r.local_energy for r in self.impurities]))

    @property
    def warnings(self) -> list[str]:
        """Why this solution should not be trusted; empty if it is converged in every sense."""
        return doubts_about(self) + self._grid_doubts

    def spectral_map(self, energy: ArrayLike, omega: ArrayLike | None = None) -> np.ndarray:
        """A(e, omega) for the band energies e, without crystal field: (energy, frequency, F)."""
        return spectral_maps.by_energy(self._medium, self.mu, energy, self._frequencies(omega))

    def spectral_at_k(self, k: ArrayLike, omega: ArrayLike | None = None) -> np.ndarray:
        """A(k, omega) on a `TightBinding`, for k of shape (K, dimensions): (K, frequency, F)."""
        return spectral_maps.by_momentum(self._medium, self.mu, k, self._frequencies(omega))

    def optical_conductivity(self, omega: ArrayLike | None = None) -> transport.OpticalConductivity:
        """Re sigma at the given frequencies, or on a mesh that holds all of its weight."""
        return transport.optical_conductivity(self._medium, self.mu, omega)

    @property
    def resistivity(self) -> float:
        """In hbar / e^2 times lattice constants; infinite in a gap. See docs/dmft.md."""
        return self._transport.checked().resistivity

    @property
    def thermopower(self) -> float:
        """In k_B / e; negative for electron-like carriers."""
        return self._transport.checked().thermopower

    def save(self, path: PathLike) -> None:
        """Write the solution atomically. The file also serves as a checkpoint and as a start."""
        require_no_scan(path)
        save_solution(self, path)

    @staticmethod
    def load(path: PathLike) -> "Solution":
        """Read a saved solution, or the latest one of a scan."""
        with reading(path, "dmft", "scan") as file:
            return read_solution(file)

    def __repr__(self) -> str:
        status = "converged" if self.converged else "NOT converged"
        return f"<Solution of {self.impurity.model} on {self.lattice}, {status}>"

    @cached_property
    def _occupations(self) -> np.ndarray:
        """(sublattice, flavour). The lines of an atom are broadened only to show them."""
        if not self.lattice.hopping:
            return np.array([result.occupation for result in self.impurities])
        return self._medium.occupations(self.omega, self._green)

    @cached_property
    def _grid_doubts(self) -> list[str]:
        return grid_doubts(self._medium, self.mu, self.spectral)

    @cached_property
    def _transport(self) -> transport.DirectCurrent:
        return transport.direct_current(self._medium, self.mu)

    @cached_property
    def _transport_or_reason(self) -> transport.DirectCurrent:
        """For tables, which show why a value is missing instead of failing."""
        try:
            return self._transport
        except InputError as error:
            return transport.DirectCurrent(np.nan, np.nan, str(error))

    def _on_own_mesh(self, curves: np.ndarray) -> np.ndarray:
        mesh = self.impurity.omega
        return np.column_stack([np.interp(self.omega, mesh, curve, 0, 0) for curve in curves.T])

    def _frequencies(self, omega: ArrayLike | None) -> np.ndarray:
        return self.omega if omega is None else finite_array("omega", omega, real=True).ravel()

    @property
    def _moments(self) -> list[float]:
        by_orbital = [r.occupation.reshape(r.model.orbitals, -1) for r in self.impurities]
        moments = [float((each[:, 0] - each[:, -1]).sum()) / 2 for each in by_orbital]
        mirror = 1 if self.order == "paramagnetic" else -1
        return [*moments, mirror * moments[0]][:2]


def save_solution(solution: Solution, path: PathLike) -> None:
    with writing(path, "dmft") as file:
        write_solution(file, solution)


def write_solution(file: h5py.File, solution: Solution) -> None:
    for site, result in enumerate(solution.impurities):
        if isinstance(result, Result):
            write_result(file.create_group(_IMPURITY_GROUPS[site]), result)
        else:
            write_foreign(file.create_group(_FOREIGN_GROUPS[site]), result)
    group = file.create_group("loop")
    group.attrs.update(converged=solution.converged, mu=solution.mu, filling=solution.filling)
    group["problem"] = json.dumps(solution._problem)
    put(group, residuals=solution.residuals, omega=solution.omega, spectral=solution.spectral)
    put(group, green=solution._green, potential=solution._medium.potential)
    put_record(group.create_group("next"), solution._state)


def read_solution(file: h5py.File) -> Solution:
    group = file["loop"]
    impurities: tuple[AnyResult, ...] = (
        *(read_result(file[name]) for name in _IMPURITY_GROUPS if name in file),
        *(read_foreign(file[name]) for name in _FOREIGN_GROUPS if name in file),
    )
    problem = json.loads(group["problem"][()])
    lattice, state = restore_lattice(problem["lattice"]), get_record(group["next"], State)
    tables = get(group, "omega"), get(group, "potential"), impurities[0].temperature
    medium: BaseMedium
    if state.basis is None:
        medium = Medium(lattice, *tables, impurities[0].model.is_constrained)
    else:
        medium = OrbitalMedium(as_multiband(lattice, impurities[0].model.orbitals), *tables)
    return Solution(
        bool(group.attrs["converged"]),
        get(group, "residuals"),
        float(group.attrs["mu"]),
        impurities,
        medium,
        get(group, "green"),
        state,
        problem,
    )
