"""What the loop needs of any lattice."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

MAX_ORBITALS = 64  # in a cell

Arrays = Sequence[np.ndarray]


class Multiband(ABC):
    """H(k) = `local` + V(k), where V averages to zero.

    Its own matrices run over the orbitals, or with `spinors` over the flavours. Arguments are
    matrices between the flavours of the cell.
    """

    local: np.ndarray
    spinors: bool = False
    precision: float = 0.0  # energies that differ by less are equal
    sums_over_k: bool = False  # which makes each frequency costly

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
    def coarse(self) -> "Multiband":
        """A cheaper version, good enough to guess how far mu must move."""
        return self

    @property
    def on_its_mesh(self) -> "Multiband | None":
        """A version that is `far_from_axis` only on the k-points from which it was interpolated."""
        return None

    @abstractmethod
    def hybridization(self, zeta: np.ndarray) -> np.ndarray:
        """Delta (n, F, F), with 1 / (zeta - Delta) the mean of 1 / (zeta - V), for Im zeta >= 0."""

    def on_sites(
        self, z: np.ndarray, zetas: Arrays, sites: Arrays, zeeman: np.ndarray, statics: Arrays = ()
    ) -> list[np.ndarray]:
        """The Delta of each site, with 1 / (zeta - Delta) its block of the local G.

        `sites` lists the flavours of each, and `zetas` has z less their levels and self-energy.
        All other flavours are free, and shifted by their element of `zeeman` (F,). `statics` are
        the sites' Hermitian shifted Sigmas at the Fermi level, which tell a sum over k where the
        sharp bands lie.
        """
        whole = self.whole_zeta(z, zetas, sites, zeeman)
        return folded(whole, self.hybridization(whole), sites)

    def far_from_axis(
        self, z: np.ndarray, zetas: Arrays, sites: Arrays, zeeman: np.ndarray
    ) -> list[np.ndarray]:
        """The same far from the real axis, with every symmetry of the lattice kept exactly."""
        return self.on_sites(z, zetas, sites, zeeman)

    def whole_zeta(
        self, z: np.ndarray, zetas: Arrays, sites: Arrays, zeeman: np.ndarray
    ) -> np.ndarray:
        """(n, F, F), between all flavours of the cell."""
        levels = self.for_flavours(self.local, len(zeeman)) + np.diag(zeeman)
        whole = z[:, None, None] * np.eye(len(levels)) - levels + 0j
        for zeta, own in zip(zetas, sites, strict=True):
            whole[:, own[:, None], own] = zeta
        return whole

    @cached_property
    def extent(self) -> float:
        """The largest size of an eigenvalue of V."""
        return float(np.abs(np.linalg.eigvalsh(self.samples(len(self.local)))).max())

    @abstractmethod
    def samples(self, flavours: int) -> np.ndarray:
        """(k, F, F): values of V of equal weight, for a first guess."""

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """What the constructor needs to make this lattice again, as plain data."""

    def for_flavours(self, matrices: np.ndarray, flavours: int) -> np.ndarray:
        """Matrices of this lattice, with both spins alike unless it tells them apart."""
        return np.kron(matrices, np.eye(flavours // len(self.local)))


def folded(zeta: np.ndarray, delta: np.ndarray, sites: Arrays) -> list[np.ndarray]:
    """From the Delta of a whole cell to that of each site, for which the rest is a bath."""
    deltas = []
    for own in sites:
        deltas.append(delta[:, own[:, None], own])
        rest = np.setdiff1d(np.arange(zeta.shape[1]), own)
        if (out := zeta[:, own[:, None], rest] - delta[:, own[:, None], rest]).any():
            inverse = (zeta - delta)[:, rest]
            deltas[-1] += out @ np.linalg.solve(inverse[:, :, rest], inverse[:, :, own])
    return deltas


def plain(array: np.ndarray) -> list[Any]:
    """Nested lists for JSON, with complex numbers as strings."""
    return (array.astype(str) if np.iscomplexobj(array) else array).tolist()


def from_plain(values: list[Any]) -> np.ndarray:
    array = np.array(values)
    return array.astype(complex) if array.dtype.kind == "U" else array
