"""The Hall coefficient in a weak field, for bands that do not mix.

With the current along x and the field along z, and sums over the flavours,

    sigma_ab = pi integral of -f'(w) Phi_ab(e) A(e, w)^2,      Phi_ab of v_a v_b,
    sigma_H = (2 pi^2 / 3) integral of -f'(w) Phi_H(e) A(e, w)^3,
    Phi_H of (v_x^2 e_yy + v_y^2 e_xx) / 2 - v_x v_y e_xy,
    R_H = -sigma_H / (sigma_xx sigma_yy - sigma_xy^2).

Each Phi is the mean over k of its term times delta(e - e_k). Voruganti, Golubentsev and John, Phys.
Rev. B 45, 13945; Pruschke, Jarrell and Freericks, Adv. Phys. 44, 187.
"""

from functools import lru_cache

import numpy as np
from scipy import constants
from scipy.integrate import trapezoid

from adanrg.core.errors import InputError
from adanrg.core.numerics.matrices import diagonal, is_diagonal
from adanrg.dmft.lattices.bands import Bands
from adanrg.dmft.lattices.dressed import DressedLattice
from adanrg.dmft.lattices.k_sum import on_grid
from adanrg.dmft.lattices.one_band import Hypercubic
from adanrg.dmft.lattices.sublattices import with_momenta
from adanrg.dmft.observables.bubble import LEAST_DAMPING
from adanrg.dmft.observables.velocities import smoothed

_NODES, _FINER, _MOST_POINTS = 1000, 3.0, 400_000  # of Phi, and of its grid in k
_ANGLES = np.polynomial.legendre.leggauss(96)
_MIXED = (
    "the Hall coefficient has a closed formula only for bands that do not mix, but here the "
    "hopping, the levels, the self-energy or an order mixes them"
)

Table = tuple[np.ndarray, np.ndarray]  # energies, and rows for xx, yy, xy and H


def hall_coefficient(
    dressed: DressedLattice, mu: float, omega: np.ndarray, window: np.ndarray
) -> float:
    """In cell volumes over e, for the Fermi `window` on `omega`."""
    tables, zetas = _tables(dressed), diagonal(dressed.whole_zeta(omega, mu))
    sigmas = np.zeros(4)
    for (energies, phis), zeta in zip(tables, zetas.T, strict=True):
        rate = np.abs(zeta.imag[:, None]) + LEAST_DAMPING * dressed.sites.scale
        # With e = Re zeta + rate tan(angle), a Lorentzian of any width becomes cos^2.
        ends = np.arctan((energies[[0, -1]] - zeta.real[:, None]) / rate)
        angles = ends.mean(axis=1, keepdims=True) + np.diff(ends) / 2 * _ANGLES[0]
        weights, heights = np.diff(ends) / 2 * _ANGLES[1], np.cos(angles) ** 2 / (np.pi * rate)
        places = zeta.real[:, None] + rate * np.tan(angles)
        kernels = [heights] * 3 + [2 * np.pi / 3 * heights**2]
        for index, (phi, kernel) in enumerate(zip(phis, kernels, strict=True)):
            inner = (weights * kernel * np.interp(places, energies, phi)).sum(axis=1)
            sigmas[index] += trapezoid(window * inner, omega)
    xx, yy, xy, hall = sigmas
    if not xx * yy:
        raise InputError("the Hall coefficient needs carriers at the Fermi level")
    return float(-(hall / xx) / (yy - xy**2 / xx))


def hall_si_unit(dressed: DressedLattice) -> float:
    """The volume of the cell over the charge."""
    if (cell := getattr(dressed.sites.given.lattice, "cell", None)) is None:
        raise InputError("SI units need a TightBinding with its cell, in angstroms")
    return (
        float(np.linalg.det(cell @ cell.T)) ** 0.5 * constants.angstrom ** len(cell) / constants.e
    )


def _tables(dressed: DressedLattice) -> list[Table]:
    """By flavour."""
    sites, lattice = dressed.sites, dressed.sites.given.lattice
    if sites.single is not None or not (dressed.is_diagonal and is_diagonal(lattice.local)):
        raise InputError(_MIXED)
    if isinstance(lattice, Bands) and all(isinstance(b, Hypercubic) for b in lattice.bands):
        # Each direction holds the share 1 / d of the energy, and e_yy is minus that.
        rows = [(b.band.energy, b.band.transport) for b in lattice.bands]
        own = [(e, np.array([phi, phi, 0 * phi, -e * phi])) for e, phi in rows]
        return [table for table in own for _ in range(sites.spins)]
    if (model := with_momenta(lattice)) is None or len(axes := model.cartesian_axes[:2]) < 2:
        raise InputError(f"the Hall coefficient needs a plane of hoppings, which {lattice} lacks")
    vectors, matrices = model.terms
    if not is_diagonal(matrices):
        raise InputError(_MIXED)
    grid = model.grid.scaled_within(_FINER, 1, _MOST_POINTS)
    columns = np.hstack([grid.components(vectors), (vectors @ model.geometry[0])[:, axes]])
    own = [
        _of_band(grid.points, tuple(map(tuple, columns)), tuple(hoppings))
        for hoppings in diagonal(matrices).T
    ]
    return [table for table in own for _ in range(sites.spins)]


@lru_cache(maxsize=16)
def _of_band(points: tuple[int, ...], columns: tuple, hoppings: tuple) -> Table:
    """`columns` has each R on the grid's axes, and then its x and y."""
    *cells, x, y = np.transpose(columns)
    steps = [2j * np.pi * own / count for own, count in zip(cells, points, strict=True)]
    factors = np.transpose([1 + 0 * x, 1j * x, 1j * y, -x * x, -y * y, -x * y, *steps])
    terms = (factors * np.array(hoppings)[:, None])[:, None]
    sums = on_grid(np.transpose(cells).astype(int), terms, points)[:, 0].real.T
    energies, vx, vy, exx, eyy, exy, *slopes = np.ascontiguousarray(sums)
    widths = np.linalg.norm(slopes, axis=0)
    margin = 1e-2 * np.ptp(energies) + 1e-30
    nodes = np.linspace(energies.min() - margin, energies.max() + margin, _NODES)
    weights = vx**2, vy**2, vx * vy, (vx**2 * eyy + vy**2 * exx) / 2 - vx * vy * exy
    return nodes, np.array([smoothed(nodes, energies, widths, w / len(w)) for w in weights])
