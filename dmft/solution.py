"""What a loop returns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from adanrg.dmft.io.solutions import read_snapshot, save_snapshot
from adanrg.dmft.iteration.snapshot import Snapshot
from adanrg.dmft.lattices.bands import Bands
from adanrg.dmft.lattices.multiband import Multiband
from adanrg.dmft.lattices.one_band import Lattice
from adanrg.dmft.observables import spectral_maps, transport
from adanrg.dmft.observables.accuracy_warnings import loop_warnings
from adanrg.dmft.protocol import AnyResult
from adanrg.solver import Result
from adanrg.solver.errors import finite_array
from adanrg.solver.io.hdf5 import (
    reading,
    require_no_scan,
)
from adanrg.solver.io.replacing import PathLike


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The last iteration of a loop. With two sublattices, curves are those of the first.

    Energies and moments are per site. `impurities` holds a second result only for an
    antiferromagnet in a field; otherwise the second sublattice mirrors the first.
    """

    snapshot: Snapshot  # for the loop and the command line

    @property
    def converged(self) -> bool:
        return self.snapshot.converged

    @property
    def residuals(self) -> np.ndarray:
        return self.snapshot.residuals

    @property
    def mu(self) -> float:
        return self.snapshot.mu

    @property
    def impurities(self) -> tuple[AnyResult, ...]:
        return self.snapshot.impurities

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
        lattice = self.snapshot.dressed.lattice
        return cast(Bands, lattice).bands[0] if self.snapshot.is_one_band else lattice

    @property
    def order(self) -> str:
        return self.snapshot.problem["order"]

    @property
    def temperature(self) -> float:
        return self.snapshot.dressed.temperature

    @property
    def omega(self) -> np.ndarray:
        return self.snapshot.dressed.omega

    @property
    def green(self) -> np.ndarray:
        """(n, F): the diagonal of the local Green's function of the lattice."""
        return self.snapshot.green[:, 0]

    @cached_property
    def green_matrix(self) -> np.ndarray:
        """(n, F, F)"""
        return self.snapshot.dressed.matrices(self.mu, self.snapshot.green)[0][:, 0]

    @property
    def spectral(self) -> np.ndarray:
        """(n, F): the local spectrum of the lattice."""
        return self.snapshot.spectral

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
        return self.snapshot.dressed.potential[:, 0] - self.impurity.model.one_body()

    @property
    def occupation(self) -> np.ndarray:
        """(F,): the integral of each flavour's occupied lattice spectrum."""
        return self.snapshot.occupations[0]

    @property
    def orbital_filling(self) -> np.ndarray:
        """(orbitals,): the parts of `filling`."""
        return self.snapshot.orbital_filling

    @property
    def orbital_double_occupancy(self) -> np.ndarray:
        """(orbitals,)"""
        return np.mean([result.double_occupancy for result in self.impurities], axis=0)

    @property
    def filling(self) -> float:
        """The integral of the occupied lattice spectrum."""
        return self.snapshot.filling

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
        return float(self.snapshot.moments.mean())

    @property
    def staggered_moment(self) -> float:
        """Half the difference of <S_z> between the sublattices."""
        return self.snapshot.staggered_moment

    @cached_property
    def kinetic_energy(self) -> float:
        """The expectation value of the hopping, with the lattice's crystal field."""
        return self.snapshot.dressed.kinetic_energy(self.mu, self.snapshot.green)

    @property
    def total_energy(self) -> float:
        """Hopping plus the model's Hamiltonian, without -mu N."""
        return self.kinetic_energy + float(np.mean([r.local_energy for r in self.impurities]))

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
        """A(k, omega) on a `TightBinding`, for k of shape (K, dimensions): (K, frequency, F)."""
        return spectral_maps.by_momentum(
            self.snapshot.dressed, self.mu, k, self._frequencies(omega)
        )

    def optical_conductivity(self, omega: ArrayLike | None = None) -> transport.OpticalConductivity:
        """Re sigma at the given frequencies, or on a mesh that holds all of its weight."""
        return transport.optical_conductivity(self.snapshot.dressed, self.mu, omega)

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
        save_snapshot(self.snapshot, path)

    @staticmethod
    def load(path: PathLike) -> "Solution":
        """Read a saved solution, or the latest one of a scan."""
        with reading(path, "dmft", "scan") as file:
            return Solution(read_snapshot(file))

    def __repr__(self) -> str:
        status = "converged" if self.converged else "NOT converged"
        return f"<Solution of {self.impurity.model} on {self.lattice}, {status}>"

    @cached_property
    def _warnings(self) -> list[str]:
        return loop_warnings(self.snapshot)

    @cached_property
    def _transport(self) -> transport.DirectCurrent:
        return transport.direct_current(self.snapshot.dressed, self.mu)

    def _on_own_mesh(self, curves: np.ndarray) -> np.ndarray:
        mesh = self.impurity.omega
        return np.column_stack([np.interp(self.omega, mesh, curve, 0, 0) for curve in curves.T])

    def _frequencies(self, omega: ArrayLike | None) -> np.ndarray:
        return self.omega if omega is None else finite_array("omega", omega, real=True).ravel()
