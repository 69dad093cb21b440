"""Lattices, as far as DMFT sees them: a density of states and its Hilbert transform."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from adanrg.solver.errors import real_number


class Lattice(ABC):
    """Functions of zeta = omega + mu - Sigma, for Im zeta >= 0. Real zeta means zeta + i0."""

    @property
    @abstractmethod
    def energies(self) -> np.ndarray:
        """Ascending band energies, dense enough to interpolate the density of states linearly."""

    @abstractmethod
    def hybridization(self, zeta: ArrayLike) -> np.ndarray:
        """zeta - centre - 1 / green(zeta), without the cancellation at large zeta."""

    @property
    def centre(self) -> float:
        """The mean band energy."""
        return 0.0

    def green(self, zeta: ArrayLike) -> np.ndarray:
        """The integral of dos(e) / (zeta - e)."""
        return 1 / (np.asarray(zeta) - self.centre - self.hybridization(zeta))

    def dos(self, energy: ArrayLike) -> np.ndarray:
        """The free density of states per flavour."""
        return -self.green(energy).imag / np.pi


@dataclass(frozen=True)
class Bethe(Lattice):
    """The Bethe lattice of infinite coordination: a semicircular density of states."""

    half_bandwidth: float = 1.0

    def __post_init__(self) -> None:
        checked = real_number("half_bandwidth", self.half_bandwidth, above=0)
        object.__setattr__(self, "half_bandwidth", checked)

    @property
    def energies(self) -> np.ndarray:
        half = self.half_bandwidth * np.sin(np.linspace(0, np.pi / 2, 1001))
        return np.concatenate([-half[:0:-1], half])

    def hybridization(self, zeta: ArrayLike) -> np.ndarray:
        edge = self.half_bandwidth
        # Adding zero turns -0.0 into +0.0, which picks the retarded side of the cut.
        z = np.asarray(zeta, dtype=complex) / edge + 0j
        return edge / (2 * (z + np.sqrt(z - 1) * np.sqrt(z + 1)))


LATTICES: dict[str, type[Lattice]] = {"Bethe": Bethe}
