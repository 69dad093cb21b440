"""The impurity problem of one of DCore's shells, translated both ways.

DCore lists all spin-up orbitals first, as two blocks or as one with spin-orbit coupling. Its
interaction is half the sum of u_mat[i, j, k, l] c_i^+ c_j^+ c_l c_k. Levels, chemical potential and
double counting are all in G0, and so become the bath's constant.
"""

import numpy as np
from scipy.linalg import block_diag

from adanrg.core.numerics.matrices import adjoint, is_diagonal
from adanrg.dmft.iteration.symmetry import bath_symmetries, symmetrized
from adanrg.dmft.observables.accuracy import FILLING_MISMATCH
from adanrg.solver import Coulomb, Hybridization, Result, n

_ROUNDING = 1e-13


class Shell:
    """`weiss` holds the blocks of G0, each (n, size, size), at the positive Matsubara frequencies.

    What is symmetric to within `precision` of Delta's size counts as exactly so.
    """

    def __init__(
        self, weiss: list[np.ndarray], u_mat: np.ndarray, beta: float, precision: float
    ) -> None:
        # DCore's index of each of our flavours.
        self._order = np.arange(len(u_mat)).reshape(2, -1).T.ravel()
        self._blocks = len(weiss)
        self.model = Coulomb(u_mat[np.ix_(*[self._order] * 4)], indices="flavours")
        self.omega = (2 * np.arange(len(weiss[0])) + 1) * np.pi / beta
        joined = np.array([block_diag(*blocks) for blocks in zip(*weiss, strict=True)])
        self._inverse = np.linalg.inv(joined[:, self._order[:, None], self._order])
        delta = 1j * self.omega[:, None, None] * np.eye(len(u_mat)) - self._inverse
        size, rounding = np.abs(delta - delta[-1]).max(), _ROUNDING * np.abs(self._inverse).max()
        if size <= rounding:  # an atom: the fit would take the rounding errors for its bath
            delta[:] = (delta[0] + adjoint(delta[0])) / 2
        slack = precision * size + rounding
        self._bath_basis, self._basis = bath_symmetries(self.model, delta, slack)
        # The fit would magnify rounding errors until the solver could use no symmetry.
        self._delta = symmetrized(delta, self._bath_basis)

    def bath(self, tolerance: float) -> Hybridization:
        delta, basis = self._delta, self._bath_basis
        if np.array_equal(basis, np.kron(basis[:, ::2, ::2], np.eye(2))):
            delta = delta[:, ::2, ::2]
        if is_diagonal(basis):
            delta = np.einsum("nii->ni", delta)
        return Hybridization.from_matsubara(self.omega, delta, tolerance=tolerance)

    def matsubara(self, result: Result) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The blocks of Sigma and G. Dyson's equation holds with DCore's G0, not with the fit."""
        sigma = self._symmetric(result.matsubara(len(self.omega)).self_energy)
        return self._as_blocks(sigma), self._as_blocks(np.linalg.inv(self._inverse - sigma))

    def warnings(self, result: Result, green: list[np.ndarray]) -> list[str]:
        """The result's own, and whether its density matrix has the filling that DCore will see."""
        trace = np.einsum("bnii->n", np.array(green)).real
        first, last = self.omega[[0, -1]]
        # Beyond the last frequency, Re G falls as 1 / omega^2.
        total = 2 * first * trace.sum() + trace[-1] * last**2 / (last + first)
        filling, occupation = self.model.orbitals + total / np.pi, result.occupation.sum()
        if abs(filling - occupation) <= FILLING_MISMATCH:
            return result.warnings
        return [
            *result.warnings,
            f"the fillings of G ({filling:.4f}) and the density matrix ({occupation:.4f}) differ; "
            "raise n_keep, n_z or n_iw",
        ]

    def real_axis(self, result: Result, omega: np.ndarray) -> list[np.ndarray]:
        """The blocks of Sigma(omega)."""
        return self._as_blocks(self._symmetric(result.on_mesh(omega).self_energy))

    def density_correlations(self, result: Result) -> np.ndarray:
        """<n_i n_j>, in DCore's order."""
        numbers = [n(m, spin) for spin in ("up", "dn") for m in range(self.model.orbitals)]
        return np.array([[result.expectation(a * b) for b in numbers] for a in numbers]).real

    def _symmetric(self, sigma: np.ndarray) -> np.ndarray:
        # Truncation splits equivalent orbitals slightly, which the loop would feed back.
        return symmetrized(sigma, self._basis)

    def _as_blocks(self, matrices: np.ndarray) -> list[np.ndarray]:
        rows = np.argsort(self._order).reshape(self._blocks, -1)
        return [matrices[:, each[:, None], each] for each in rows]
