"""Spectra that are resolved in the band energy or in k."""

import numpy as np
from numpy.typing import ArrayLike

from adanrg.dmft.lattices.bands import Bands
from adanrg.dmft.lattices.dressed import DressedLattice
from adanrg.dmft.lattices.tight_binding import TightBinding
from adanrg.solver.errors import InputError, finite_array
from adanrg.solver.numerics.matrices import inverse, is_diagonal

MAX_POINTS = 10**8


def by_energy(
    dressed: DressedLattice, mu: float, energy: ArrayLike, omega: np.ndarray
) -> np.ndarray:
    band = np.atleast_1d(finite_array("energy", energy, real=True)).reshape(-1, 1, 1)
    _require_size(band.size * omega.size)
    lattice, zeta = dressed.lattice, dressed.zeta(omega, mu)
    if lattice.sites == 2:  # the unfolded spectrum
        first, second = np.einsum("nsii->sni", zeta)
        return -(((first + second) / 2 + band) / (first * second - band**2)).imag / np.pi
    zeta = zeta[:, 0]
    if not isinstance(lattice, Bands):
        raise InputError("the spectrum of a TightBinding depends on k: use spectral_at_k")
    if not is_diagonal(zeta) and np.ptp(lattice.hoppings):
        raise InputError("bands of different widths mix here, so no one band energy labels a state")
    centres = np.diag([each.band.centre for each in lattice.bands])
    hoppings = band * np.eye(lattice.orbitals) - centres
    return _spectra(zeta, lattice.for_flavours(hoppings, zeta.shape[1]))


def by_momentum(dressed: DressedLattice, mu: float, k: ArrayLike, omega: np.ndarray) -> np.ndarray:
    if not isinstance(lattice := dressed.lattice, TightBinding):
        raise InputError(f"{lattice} has band energies but no k: use spectral_map")
    hoppings = (lattice.hamiltonian(k) - lattice.local).reshape(-1, *lattice.local.shape)
    _require_size(len(hoppings) * omega.size)
    zeta = dressed.zeta(omega, mu)[:, 0]
    return _spectra(zeta, lattice.for_flavours(hoppings, zeta.shape[1]))


def _spectra(zeta: np.ndarray, hoppings: np.ndarray) -> np.ndarray:
    return np.array([-np.einsum("nii->ni", inverse(zeta - each)).imag / np.pi for each in hoppings])


def _require_size(points: int) -> None:
    if points > MAX_POINTS:
        raise InputError(f"a map may have at most {MAX_POINTS:.0e} points")
