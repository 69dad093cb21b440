"""What the loop needs of any lattice."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

MAX_ORBITALS = 5


class Multiband(ABC):
    """H(k) = `local` + V(k), where V averages to zero.

    Its own matrices run over the orbitals, or with `spinors` over the flavours. Arguments are
    matrices between a model's flavours.
    """

    local: np.ndarray
    sites: int = 1  # in a cell
    spinors: bool = False
    precision: float = 0.0  # energies that differ by less are equal
    former: "Multiband | None" = None  # what the release of format 2 made of the same file

    @property
    def orbitals(self) -> int:
        return len(self.local) // (2 if self.spinors else 1)

    @property
    @abstractmethod
    def hoppings(self) -> np.ndarray:
        """The root of the diagonal of <V^2>, which is the weight of each hybridization."""

    @property
    def hopping(self) -> float:
        return float(self.hoppings.max())

    @property
    def scale(self) -> float:
        """The unit of a loop's tolerances."""
        return self.hopping or 1.0

    @property
    def rough(self) -> "Multiband":
        """A cheaper version, good enough to guess how far mu must move."""
        return self

    @abstractmethod
    def hybridization(self, zeta: np.ndarray) -> np.ndarray:
        """Delta (n, F, F), with 1 / (zeta - Delta) the mean of 1 / (zeta - V), for Im zeta >= 0."""

    def on_sites(self, zeta: np.ndarray) -> np.ndarray:
        """The same for each site of a cell: both are (n, site, F, F)."""
        return self.hybridization(zeta[:, 0])[:, None]

    @cached_property
    def extent(self) -> float:
        """The largest size of an eigenvalue of V."""
        return float(np.abs(np.linalg.eigvalsh(self.samples(len(self.local)))).max())

    @abstractmethod
    def samples(self, flavours: int) -> np.ndarray:
        """(k, F, F): values of V of equal weight, for a first guess."""

    @abstractmethod
    def keeps(self, unitary: np.ndarray, transposed: bool, mirrored: bool) -> bool:
        """Whether no local quantity changes if V becomes U V U^+, with V^T or -V for V if asked."""

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """What the constructor needs to make this lattice again, as plain data."""

    def for_flavours(self, matrices: np.ndarray, flavours: int) -> np.ndarray:
        """Matrices of this lattice, with both spins alike unless it tells them apart."""
        return np.kron(matrices, np.eye(flavours // len(self.local)))


def plain(array: np.ndarray) -> list[Any]:
    """Nested lists for JSON, with complex numbers as strings."""
    return (array.astype(str) if np.iscomplexobj(array) else array).tolist()


def from_plain(values: list[Any]) -> np.ndarray:
    array = np.array(values)
    return array.astype(complex) if array.dtype.kind == "U" else array
