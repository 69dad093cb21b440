"""Lattices, as far as DMFT sees them: a density of states, a transport function and their
Hilbert transforms.
"""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import trapezoid

from adanrg.core.errors import InputError, real_number
from adanrg.core.numerics.meshes import sorted_table
from adanrg.dmft.lattices import densities
from adanrg.dmft.lattices.densities import BandTable, FlatBandTable

NORM_TOLERANCE = 0.02  # a table that is further off is not per spin and orbital
_LEAST_NODES = 1025  # for the transport function, which is curved between a table's nodes


class Lattice(ABC):
    """A lattice with one band, known by its density of states."""

    @property
    @abstractmethod
    def band(self) -> BandTable:
        """The density of states and the transport function, as tables."""

    @property
    def hopping(self) -> float:
        """The standard deviation of the band energy."""
        return self.band.hopping

    @property
    def scale(self) -> float:
        """The unit of a loop's tolerances."""
        return self.hopping or 1.0

    def hybridization(self, zeta: ArrayLike) -> np.ndarray:
        """zeta - centre - 1 / green(zeta), without the cancellation at large zeta."""
        return self.band.hybridization(np.asarray(zeta, dtype=complex))

    def transport_transform(self, zeta: ArrayLike) -> np.ndarray:
        """The integral of Phi(e) / (zeta - e), with Phi the sum over k of v^2 delta(e - e_k)."""
        return self.band.transport_transform(zeta)

    def green(self, zeta: ArrayLike) -> np.ndarray:
        """The local Green's function: the integral of dos(e) / (zeta - e).

        Args:
            zeta: omega + mu - Sigma, of any shape, with Im zeta >= 0. A real one means zeta + i0.
        """
        return 1 / (np.asarray(zeta) - self.band.centre - self.hybridization(zeta))

    def dos(self, energy: ArrayLike) -> np.ndarray:
        """The free density of states per flavour, at the band energies `energy`."""
        return -self.green(energy).imag / np.pi

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """What the constructor needs to make this lattice again, as plain data."""


@dataclass(frozen=True)
class _Regular(Lattice):
    """A width of zero is the atomic limit."""

    def __post_init__(self) -> None:
        for field in fields(self):
            bound = None if field.name == "t_prime" else 0
            value = real_number(field.name, getattr(self, field.name), at_least=bound)
            object.__setattr__(self, field.name, value)

    @cached_property
    def band(self) -> BandTable:
        return self._band() if any(self.arguments().values()) else FlatBandTable()

    @abstractmethod
    def _band(self) -> BandTable:
        """For a width above zero."""

    def arguments(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True)
class Bethe(_Regular):
    """The lattice of infinite coordination, with D = `half_bandwidth`.

        dos(e) = 2 sqrt(D^2 - e^2) / (pi D^2)

    Its transport function, (D^2 - e^2) dos / 3, is summed over directions.

    Examples:
        >>> print(f"{np.pi * Bethe(half_bandwidth=2).dos(0.0):.6f}")
        1.000000
    """

    half_bandwidth: float = 1.0

    def _band(self) -> BandTable:
        return densities.semicircle(self.half_bandwidth)

    def hybridization(self, zeta: ArrayLike) -> np.ndarray:
        # Adding zero turns -0.0 into +0.0, which picks the retarded side of the cut.
        z = np.asarray(zeta, dtype=complex) / (self.half_bandwidth or 1) + 0j
        return self.half_bandwidth / (2 * (z + np.sqrt(z - 1) * np.sqrt(z + 1)))

    def transport_transform(self, zeta: ArrayLike) -> np.ndarray:
        reduced = 2 * self.hybridization(zeta) / (self.half_bandwidth or 1)
        return self.half_bandwidth * reduced * (3 - reduced**2) / 6


@dataclass(frozen=True)
class Square(_Regular):
    """The square lattice with the hoppings `t` and `t_prime`, to first and second neighbours.

        e_k = -2 t (cos kx + cos ky) - 4 t_prime cos kx cos ky

    Its transport function is sum_k v_x^2 delta(e - e_k).
    """

    t: float = 0.25
    t_prime: float = 0.0

    def _band(self) -> BandTable:
        if not self.t:
            # The diagonals alone form two square lattices, with longer bonds.
            band = densities.square(abs(self.t_prime), 0)
            return BandTable(band.energy, band.dos, 2 * band.transport)
        return densities.square(self.t, self.t_prime)


@dataclass(frozen=True)
class Cubic(_Regular):
    """The simple cubic lattice with the hopping `t`.

        e_k = -2 t (cos kx + cos ky + cos kz)

    Its transport function is sum_k v_x^2 delta(e - e_k).
    """

    t: float = 1 / 6

    def _band(self) -> BandTable:
        return densities.cubic(self.t)


@dataclass(frozen=True)
class Hypercubic(_Regular):
    """The cubic lattice in infinite dimensions, with the scaled hopping `t_star`.

        dos(e) = exp(-(e / t_star)^2) / (sqrt(pi) t_star)

    Its transport function, t_star^2 dos / 2, is summed over directions.
    """

    t_star: float = 1.0

    def _band(self) -> BandTable:
        return densities.gaussian(self.t_star)


class Tabulated(Lattice):
    """Any density of states, linear between the given energies and zero outside them.

    Args:
        energy: The band energies, shape (n,).
        dos: The density per flavour. It must integrate to 1 within 2%, and is then normalized.
        transport: The transport function Phi. By default dPhi/de = -(e - centre) dos in each band,
            as for hopping between nearest neighbours.
    """

    def __init__(
        self, energy: ArrayLike, dos: ArrayLike, transport: ArrayLike | None = None
    ) -> None:
        mesh, density = _band_table(energy, dos, "dos")
        norm = trapezoid(density, mesh)
        if abs(norm - 1) > NORM_TOLERANCE:
            raise InputError(
                f"dos integrates to {norm:.4g}, not 1: give it per spin and orbital, normalized"
            )
        phi = None if transport is None else _band_table(energy, transport, "transport")[1]
        self._tables = {"energy": mesh, "dos": density, "transport": phi}
        if phi is None:
            # Phi is curved where the density is linear, so a coarse table needs more nodes.
            extra = np.setdiff1d(np.linspace(mesh[0], mesh[-1], _LEAST_NODES), mesh)
            places, values = np.searchsorted(mesh, extra), np.interp(extra, mesh, density)
            mesh, density = np.insert(mesh, places, extra), np.insert(density, places, values)
        self._band = BandTable(mesh, density, phi)

    @property
    def band(self) -> BandTable:
        return self._band

    def arguments(self) -> dict[str, Any]:
        return {name: table.tolist() for name, table in self._tables.items() if table is not None}

    def __repr__(self) -> str:
        low, high = self._band.energy[[0, -1]]
        return f"<Tabulated density of states from {low:g} to {high:g}>"


def _band_table(energy: ArrayLike, values: ArrayLike, name: str) -> tuple[np.ndarray, np.ndarray]:
    mesh, table = sorted_table(energy, values, name, axis="energy")
    if table.ndim != 1 or np.iscomplexobj(table):
        raise InputError(f"{name} must be one real column")
    if table.min() < -1e-12 * table.max():
        raise InputError(f"{name} is negative ({table.min():g} at energy {mesh[table.argmin()]:g})")
    return mesh, np.maximum(table, 0)


LATTICES: dict[str, type[Lattice]] = {
    kind.__name__: kind for kind in (Bethe, Square, Cubic, Hypercubic, Tabulated)
}
