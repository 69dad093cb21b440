"""The mesh of a loop whose Gamma is a matrix."""

import numpy as np

from adanrg.dmft.mesh import LEAST_SHARE, TRUST, LoopMesh
from adanrg.dmft.multiband import Multiband, adjoint, is_diagonal, with_eigenvalues
from adanrg.dmft.symmetry import Operation, coordinates

_LEAST_HOPPING = 0.1  # of the widest band's: a flatter band is held to no finer a tolerance


class OrbitalMesh(LoopMesh):
    """Columns are coordinates in `basis`, so every table has the symmetry of the problem.

    `mirror` is the particle-hole symmetry, if there is one.
    """

    def __init__(
        self,
        omega: np.ndarray,
        lattice: Multiband,
        resolution: float,
        basis: np.ndarray,
        mirror: Operation | None,
    ) -> None:
        super().__init__(omega, lattice.scale, resolution)
        self._basis = basis
        self._mirror = None if mirror is None else self._columns(mirror(basis))
        self._is_diagonal = is_diagonal(basis)
        shares = np.repeat(lattice.hoppings, basis.shape[1] // len(lattice.local)) / lattice.scale
        # Each band's change counts against its own weight.
        pairs = np.outer(*[np.maximum(shares, _LEAST_HOPPING)] * 2)
        self._units = (np.abs(basis) * pairs).max(axis=(1, 2))
        self._hops = (np.abs(basis) * np.outer(shares, shares)).any(axis=(1, 2))

    def table(self, delta: np.ndarray) -> np.ndarray:
        return self._columns(0.5j * (delta - adjoint(delta)))

    def admitted(self, gamma: np.ndarray) -> np.ndarray:
        return self.symmetrized(gamma - self.negative_part(gamma))

    def negative_part(self, gamma: np.ndarray) -> np.ndarray:
        if self._is_diagonal:
            return np.minimum(gamma, 0)
        values, vectors = np.linalg.eigh(self._matrices(gamma))
        return self._columns(with_eigenvalues(vectors, np.minimum(values, 0)))

    def symmetrized(self, gamma: np.ndarray) -> np.ndarray:
        if self._mirror is not None:
            gamma = (gamma + gamma[::-1] @ self._mirror) / 2
        return gamma * self._hops

    def trusted(
        self, proposal: np.ndarray, plain: np.ndarray, before: np.ndarray, loose: bool
    ) -> np.ndarray:
        if self._is_diagonal:
            return super().trusted(proposal, plain, before, loose)
        if loose:
            return proposal - self.negative_part(proposal - LEAST_SHARE * plain)
        # The bounds hold for the eigenvalues of the ratio, so in every basis alike.
        values, vectors = np.linalg.eigh(self._matrices(plain))
        roots = np.sqrt(np.maximum(values, 0))
        usable = roots > 1e-6 * roots[:, -1:] + 1e-100
        divide = with_eigenvalues(vectors, usable / np.where(usable, roots, 1))
        ratios, axes = np.linalg.eigh(divide @ self._matrices(proposal) @ divide)
        axes = with_eigenvalues(vectors, roots) @ axes
        return self._columns(with_eigenvalues(axes, np.clip(ratios, 1 / TRUST, TRUST)))

    def weight(self, table: np.ndarray) -> float:
        return super().weight(table / self._units)

    def vector(self, change: np.ndarray) -> np.ndarray:
        return super().vector(change / self._units)

    def _sizes(self, gamma: np.ndarray) -> np.ndarray:
        """An off-diagonal element is measured against the diagonal ones that it joins."""
        own = super()._sizes(gamma / np.sqrt(self._units)) * np.sqrt(self._units)
        roots = np.sqrt(own @ np.abs(np.einsum("kii->ki", self._basis)))
        return np.einsum("ni,kij,nj->nk", roots, np.abs(self._basis), roots) / np.count_nonzero(
            self._basis, (1, 2)
        )

    def _matrices(self, table: np.ndarray) -> np.ndarray:
        return np.tensordot(table, self._basis, 1)

    def _columns(self, matrices: np.ndarray) -> np.ndarray:
        return coordinates(matrices, self._basis).real
