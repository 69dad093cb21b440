"""Spectra that are resolved in the band energy or in k. A doubled cell's are unfolded."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from adanrg.core.errors import InputError, finite_array, real_number, whole_number
from adanrg.core.numerics.matrices import components, diagonal, inverse, is_diagonal
from adanrg.dmft.lattices.bands import Bands
from adanrg.dmft.lattices.dressed import DressedLattice
from adanrg.dmft.lattices.k_path import Path, along, checked_path, default_path
from adanrg.dmft.lattices.sublattices import with_momenta
from adanrg.dmft.lattices.tight_binding import TightBinding

MAX_POINTS = 10**8
_AT_ONCE = 2**21  # matrix elements
_REACH = 1.5  # of a Fermi surface's plane, in units of pi over the shortest hop


@dataclass(frozen=True, eq=False)
class BandStructure:
    """The spectral function A(k, omega) along a path.

    Attributes:
        distance: Of each point along the path, shape (K,). The two ends of a jump share one.
        k: The momenta, of period 2 pi, shape (K, dimensions).
        omega: The frequencies, shape (n,).
        spectral: A of each flavour, shape (K, n, F).
        ticks: The distances of the corners.
        labels: Their names. A jump has one, such as "X|M".
    """

    distance: np.ndarray
    k: np.ndarray
    omega: np.ndarray
    spectral: np.ndarray
    ticks: np.ndarray
    labels: list[str]


@dataclass(frozen=True, eq=False)
class FermiSurface:
    """The spectral function A(k, 0) on a plane.

    Attributes:
        x: The first Cartesian component of k, in the inverse of the cell's unit of length.
        y: The second one.
        k: The same momenta with the period 2 pi, shape (x, y, dimensions).
        spectral: A of each flavour, shape (x, y, F).
        axes: The Cartesian axes of the plane.
    """

    x: np.ndarray
    y: np.ndarray
    k: np.ndarray
    spectral: np.ndarray
    axes: str


def by_energy(
    dressed: DressedLattice, mu: float, energy: ArrayLike, omega: np.ndarray
) -> np.ndarray:
    band = np.atleast_1d(finite_array("energy", energy, real=True)).reshape(-1, 1, 1)
    _require_size(band.size * omega.size)
    if not isinstance(lattice := dressed.sites.given.lattice, Bands) or _has_vector(dressed):
        raise InputError("the spectrum of a TightBinding depends on k: use spectral_at_k")
    is_unmixed = dressed.is_diagonal or dressed.sites.is_paired  # pairs join no two orbitals
    if not (is_unmixed and is_diagonal(lattice.local)) and np.ptp(lattice.hoppings):
        raise InputError("bands of different widths mix here, so no one band energy labels a state")
    hoppings = band * np.eye(lattice.orbitals) - np.diag([b.band.centre for b in lattice.bands])
    return _spectra(dressed, mu, omega, hoppings, -hoppings, 0.0)


def by_momentum(
    dressed: DressedLattice, mu: float, k: ArrayLike, omega: np.ndarray, broadening: float = 0.0
) -> np.ndarray:
    lattice, broadening = momenta_of(dressed), real_number("broadening", broadening, at_least=0)
    points = np.atleast_1d(finite_array("k", k, real=True))
    _require_size(points.size // len(lattice.points) * omega.size)

    def hoppings(at: np.ndarray) -> np.ndarray:
        return (lattice.hamiltonian(at) - lattice.local).reshape(-1, *lattice.local.shape)

    here, ordering = hoppings(points), dressed.sites.ordering
    there = -here if ordering is None else hoppings(points + 2 * np.pi * ordering)
    if dressed.sites.is_paired:
        there = -hoppings(-points).conj()
    return _spectra(dressed, mu, omega, here, there, broadening)


def along_path(
    dressed: DressedLattice,
    mu: float,
    path: Path | None,
    omega: np.ndarray,
    points: int,
    broadening: float,
) -> BandStructure:
    lattice = momenta_of(dressed)
    if path is None:
        path = lattice.path or default_path(lattice.directions)
    path, points = (
        checked_path(path, len(lattice.points)),
        whole_number("points", points, at_least=2, at_most=10**5),
    )
    distance, k, ticks, labels = along(path, lattice.geometry[0], points)
    spectral = by_momentum(dressed, mu, k, omega, broadening)
    return BandStructure(distance, k, omega, spectral, ticks, labels)


def fermi_surface(
    dressed: DressedLattice, mu: float, points: int, height: float, broadening: float | None
) -> FermiSurface:
    lattice, points = momenta_of(dressed), whole_number("points", points, at_least=2, at_most=2000)
    if len(axes := lattice.cartesian_axes) < 2:
        raise InputError("a Fermi surface needs hopping in two directions: use spectral_along")
    cell = lattice.geometry[0]
    shortest = np.linalg.norm(lattice.terms[0] @ cell, axis=1).min()
    x = _REACH * np.pi / shortest * np.linspace(-1, 1, points)
    plane = np.full((points, points, cell.shape[1]), real_number("height", height))
    plane[..., axes[0]], plane[..., axes[1]] = x[:, None], x
    if broadening is None:  # a thinner peak would fall between the points
        broadening = lattice.hopping * shortest * (x[1] - x[0]) / 2
    k = plane @ cell.T
    spectral = by_momentum(dressed, mu, k, np.zeros(1), broadening).reshape(points, points, -1)
    return FermiSurface(x, x, k, spectral, "".join("xyz"[axis] for axis in axes[:2]))


def momenta_of(dressed: DressedLattice) -> TightBinding:
    if (lattice := with_momenta(dressed.sites.given.lattice)) is None:
        raise InputError(
            f"{dressed.sites.given.lattice} has band energies but no k: use spectral_map"
        )
    return lattice


def _has_vector(dressed: DressedLattice) -> bool:
    return dressed.sites.ordering is not None


def _spectra(
    dressed: DressedLattice,
    mu: float,
    omega: np.ndarray,
    here: np.ndarray,
    there: np.ndarray,
    broadening: float,
) -> np.ndarray:
    """For the hoppings V(k) `here`. In a doubled cell, order couples them to V(k + Q) `there`.

    With pairing, `there` is the holes' -V(-k)^T.
    """
    sites, size = dressed.sites, dressed.sites.given.flavours
    spectra = np.empty((len(here), len(omega), sites.flavours))
    rows, spin = np.divmod(np.arange(size), sites.given.spins)
    hops = np.kron(np.eye(sites.copies), (abs(here) + abs(there)).sum(axis=0)[np.ix_(rows, rows)])
    same_spin = np.tile(spin[:, None] == spin, (sites.copies,) * 2)
    for some in _batches(len(omega), sites.flavours**2):
        zeta = dressed.whole_zeta(omega[some], mu) + 1j * broadening * np.eye(sites.flavours)
        if sites.copies == 2:
            first, second = zeta[:, :size, :size], zeta[:, size:, size:]
            zeta = (
                np.block([[first + second, first - second], [first - second, first + second]]) / 2
            )
        for block in components(zeta.any(axis=0) + hops * same_spin):
            half, own = np.divmod(block, size)
            pairs = (slice(None), rows[own][:, None], rows[own])
            mask = same_spin[np.ix_(block, block)] & (half[:, None] == half)
            part = zeta[:, block[:, None], block]
            is_other = half + (sites.charges[block] < 0)
            for ks in _batches(len(here), part.size):
                hoppings = np.where(is_other, there[ks][pairs], here[ks][pairs]) * mask
                spectra[ks, some, block] = diagonal(inverse(part - hoppings[:, None])).imag
    electrons = sites.electrons(spectra[..., :size].reshape(-1, size))
    return -electrons.reshape(len(here), len(omega), size) / np.pi


def _batches(count: int, size: int) -> list[slice]:
    step = max(_AT_ONCE // size, 1)
    return [slice(start, start + step) for start in range(0, count, step)]


def _require_size(points: int) -> None:
    if points > MAX_POINTS:
        raise InputError(f"a map may have at most {MAX_POINTS:.0e} points")
