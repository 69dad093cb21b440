"""The bath of several flavours that no constant rotation separates: a continuum or a few poles."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from adanrg.core.numerics.hilbert import HilbertTransform
from adanrg.core.numerics.matrices import adjoint, congruent
from adanrg.solver.bath.channel import SAME, Continuum, Poles

_ROUNDING = 1e-13


def interpolate(x: np.ndarray, table: np.ndarray, points: np.ndarray, side: str) -> np.ndarray:
    """The limit from the "left" or the "right" of a linear interpolant that is zero outside."""
    after = np.searchsorted(x, points, "left" if side == "left" else "right")
    inside = (after > 0) & (after < len(x))
    after = np.where(inside, after, 1)
    step = np.where(inside, x[after] - x[after - 1], np.inf)
    # Two separate fractions keep the digits of a Gamma that vanishes at either node.
    early, late = (x[after] - points) / step, (points - x[after - 1]) / step
    return early[:, None, None] * table[after - 1] + late[:, None, None] * table[after]


class HermitianTransform:
    """The Hilbert transform of Hermitian matrices, through that of W^2 real columns."""

    def __init__(self, x: np.ndarray, density: np.ndarray) -> None:
        # The real part is symmetric and the imaginary one antisymmetric: their sum holds both.
        self._is_complex = np.iscomplexobj(density)
        self._packed = HilbertTransform(x, density.real + density.imag)

    def __call__(self, z: ArrayLike) -> np.ndarray:
        packed = self._packed(z)
        if not self._is_complex:
            return packed
        return ((1 + 1j) * packed + (1 - 1j) * packed.swapaxes(-1, -2)) / 2


@dataclass(frozen=True, eq=False)
class MatrixContinuum:
    """Gamma(omega) of shape (n, W, W), linear between ascending points and zero outside them."""

    omega: np.ndarray
    gamma: np.ndarray

    @cached_property
    def delta(self) -> HermitianTransform:
        """Delta(z), of shape (..., W, W). Real z means z + i0."""
        return HermitianTransform(self.omega, self.gamma / np.pi)

    @cached_property
    def weight(self) -> np.ndarray:
        """The integral of Gamma / pi."""
        steps = np.diff(self.omega)
        shares = np.append(steps, 0) + np.append(0, steps)
        return np.tensordot(shares, self.gamma, 1) / (2 * np.pi)

    @cached_property
    def trace(self) -> Continuum:
        return Continuum(self.omega, np.maximum(np.einsum("nii->n", self.gamma).real, 0))

    @property
    def extent(self) -> float:
        return float(self.trace.extent)

    @property
    def band_edge(self) -> float:
        return self.trace.band_edge

    @property
    def residues(self) -> np.ndarray:
        """The bath is diagonal in a basis in which all of these are."""
        return self.gamma

    def at(self, omega: ArrayLike) -> np.ndarray:
        """Gamma at these frequencies. At a step it is the upper side's, as in `np.interp`."""
        points = np.asarray(omega, dtype=float)
        flat = points.ravel()
        values = interpolate(self.omega, self.gamma, flat, "right")
        values[flat == self.omega[-1]] = self.gamma[-1]
        return values.reshape(points.shape + self.gamma.shape[1:])

    def transformed(self, R: np.ndarray) -> "MatrixContinuum":
        """The bath of the operators R^+ d."""
        gamma = congruent(self.gamma, R)
        noise = _ROUNDING * self.trace.gamma.max() * np.abs(R).max() ** 2
        if np.abs(gamma).max() <= noise / 100:
            gamma = np.zeros(gamma.shape)
        if np.abs(gamma.imag).max() <= noise:
            gamma = gamma.real
        return MatrixContinuum(self.omega, (gamma + adjoint(gamma)) / 2)

    def diagonal(self, i: int) -> Continuum:
        return Continuum(self.omega, np.maximum(self.gamma[:, i, i].real, 0))

    def equals(self, other: "MatrixChannel") -> bool:
        if other is self or not isinstance(other, MatrixContinuum):
            return other is self
        if self.gamma.shape[1:] != other.gamma.shape[1:]:
            return False
        if np.array_equal(self.omega, other.omega) and _close(self.gamma, other.gamma):
            return True
        # Inner points, since meshes that agree to rounding may differ on which side a step is.
        nodes = np.union1d(self.omega, other.omega)
        steps = np.diff(nodes)
        wide = steps > 1e-14 * np.abs(nodes[1:])
        inner = (nodes[:-1][wide] + along * steps[wide] for along in (0.25, 0.75))
        return all(_close(self.at(points), other.at(points)) for points in inner)


@dataclass(frozen=True, eq=False)
class MatrixPoles:
    """Delta[f, g] = sum_k V[k, f] conj(V[k, g]) / (z - energies[k]), with V = `couplings`."""

    energies: np.ndarray
    couplings: np.ndarray

    def delta(self, z: ArrayLike) -> np.ndarray:
        """Delta(z), of shape (..., W, W)."""
        poles = 1 / (np.asarray(z, dtype=complex)[..., None] - self.levels)
        return np.tensordot(poles, self.residues, 1)

    @cached_property
    def levels(self) -> np.ndarray:
        """The distinct energies that couple at all, ascending."""
        return np.unique(self.energies[self.couplings.any(axis=1)])

    @cached_property
    def residues(self) -> np.ndarray:
        """The summed residue at each of `levels`."""
        width = self.couplings.shape[1]
        shared = (self.couplings[self.energies == level] for level in self.levels)
        return np.array([V.T @ V.conj() for V in shared]).reshape(-1, width, width)

    @property
    def weight(self) -> np.ndarray:
        return self.couplings.T @ self.couplings.conj()

    @cached_property
    def trace(self) -> Poles:
        return Poles.merged(self.energies, (np.abs(self.couplings) ** 2).sum(axis=1))

    @property
    def extent(self) -> float:
        return self.trace.extent

    @property
    def band_edge(self) -> float:
        return self.extent

    def transformed(self, R: np.ndarray) -> "MatrixPoles":
        """The bath of the operators R^+ d."""
        couplings = self.couplings @ R.conj()
        # A coupling left by rounding would count as a level of its own.
        noise = _ROUNDING * (np.abs(self.couplings).max(axis=1, keepdims=True) * np.abs(R).max())
        couplings[np.abs(couplings) <= noise] = 0
        return MatrixPoles(self.energies, couplings).real_if_possible()

    def real_if_possible(self) -> "MatrixPoles":
        """The same bath with real couplings, if its residues are real."""
        if not np.iscomplexobj(self.couplings):
            return self
        sizes = np.abs(self.residues).max(axis=(1, 2), keepdims=True)
        if np.any(np.abs(self.residues.imag) > _ROUNDING * sizes):
            return self
        # Re(v v^+) is the sum of the residues of Re v and of Im v.
        parts = np.vstack([self.couplings.real, self.couplings.imag])
        return MatrixPoles(np.tile(self.energies, 2), parts).independent()

    def independent(self) -> "MatrixPoles":
        """The same bath with as few levels at each energy as its residue's rank."""
        energies, couplings = [self.energies[:0]], [self.couplings[:0]]
        for level in self.levels:
            _, sizes, rows = np.linalg.svd(self.couplings[self.energies == level], False)
            couplings.append((sizes[:, None] * rows)[sizes > _ROUNDING * sizes[0]])
            energies.append(np.full(len(couplings[-1]), level))
        return MatrixPoles(np.concatenate(energies), np.vstack(couplings))

    def diagonal(self, i: int) -> Poles:
        weights = np.abs(self.couplings) ** 2
        coupled = weights[:, i] > _ROUNDING**2 * weights.max(axis=1)
        return Poles.merged(self.energies, weights[:, i] * coupled)

    def equals(self, other: "MatrixChannel") -> bool:
        return (
            isinstance(other, MatrixPoles)
            and self.residues.shape == other.residues.shape
            and np.allclose(self.levels, other.levels, rtol=SAME, atol=1e-15 * self.extent)
            and _close(self.residues, other.residues, floor=0)
        )


def _close(a: np.ndarray, b: np.ndarray, floor: float = 3e-15) -> bool:
    """Whether two tables agree, each matrix relative to its own size."""
    sizes = np.abs(a).max(axis=(1, 2), keepdims=True)
    return bool(np.all(np.abs(a - b) <= SAME * sizes + floor * sizes.max(initial=0)))


MatrixChannel = MatrixContinuum | MatrixPoles
