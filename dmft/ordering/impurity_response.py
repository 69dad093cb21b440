"""How an impurity's Sigma answers a small change of its levels and of its bath.

Seen from the imaginary axis, any change of the bath is a sum of a few smooth ones. So a solve for
each of those holds all that a static susceptibility needs of the vertex.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import helmert

from adanrg.core.numerics.matrices import adjoint, diagonal_matrices
from adanrg.core.numerics.meshes import windows
from adanrg.dmft.iteration.symmetry import SPIN_ROTATIONS as PAULI
from adanrg.dmft.protocol import Effort, SolverInLoop, sigma_on_axis
from adanrg.solver import Hybridization
from adanrg.solver.bath.flavour_bath import FlavourBath

_WINDOW = 0.7  # the relative width in frequency of a change of the bath
_OUTER_WEIGHT = 0.01  # of Gamma on either side, which needs no windows of its own
# A change is this share of Gamma and of the hopping, and at most the second share of T. What is
# not linear in it is then under 0.1%.
_STEP, _OF_TEMPERATURE = 0.01, 0.05
_MOST_SHIFTS = 4  # the imaginary axis needs fewer than a curve does


def generators(orbitals: int, spinful: bool) -> np.ndarray:
    """An orthonormal basis of Hermitian matrices. Index modulo 4 is that of the Pauli matrix.

    The first treats all orbitals alike, so that equivalent ones need no other.
    """
    basis = list(diagonal_matrices(helmert(orbitals, full=True)) + 0j)
    for pair in zip(*np.triu_indices(orbitals, 1), strict=True):
        for pauli in PAULI[1:3]:
            basis.append(np.zeros((orbitals, orbitals), complex))
            basis[-1][np.ix_(pair, pair)] = pauli / np.sqrt(2)
    spins = PAULI / np.sqrt(2) if spinful else np.ones((1, 1, 1))
    return np.array([np.kron(orbital, spin) for orbital in basis for spin in spins])


class ImpurityResponse:
    """Of one solved site. With `holes`, its spin down is a hole, so that pairing is a spin flip."""

    def __init__(self, result: Any, solver: Any, nu: np.ndarray, scale: float, holes: bool) -> None:
        model, bath, self._nu, self._scale = result.model, result.hybridization, nu, scale
        self.generators, self._temperature = (
            generators(model.orbitals, model.spinful),
            nu[0] / np.pi,
        )
        self._step = min(_STEP, _OF_TEMPERATURE * self._temperature / scale)
        self._omega, self._band_edge, self._symmetry = bath.omega, bath.band_edge, result.symmetry
        gamma = bath.gamma.reshape(len(bath.omega), -1)
        gamma = bath.gamma if bath.gamma.ndim == 3 else diagonal_matrices(gamma)
        self._gamma = np.kron(gamma, np.eye(model.flavours // gamma.shape[1]))
        self._onsite = FlavourBath(bath, model.orbitals, model.flavours).onsite
        if holes:
            level, table = (model.one_body() + self._onsite)[0, 0].real, gamma[:, 0, 0].real
            self._omega = np.union1d(bath.omega, -bath.omega)
            both = [np.interp(sign * self._omega, bath.omega, table, 0, 0) for sign in (1, -1)]
            self._gamma = diagonal_matrices(np.transpose(both))
            self._onsite, self._symmetry = np.diag([level + model.U, -level]), ("U1_spin",)
            model = replace(model, U=-model.U, eps=0.0)
        self._model, settings = model, result.settings
        shifts = min(settings.n_z, _MOST_SHIFTS)
        only_sigma = {"susceptibilities": False, "correlators": None, "symmetry": "auto"}
        self.solver = SolverInLoop(
            solver.replace(model=model, Lambda=settings.Lambda, n_z=shifts, **only_sigma)
        )

    @property
    def changes(self) -> int:
        """For each generator: that of the levels, and then those of the bath."""
        return 1 + len(self._windows)

    def to(self, generator: int, change: int) -> np.ndarray:
        """A change of levels and Delta, and the one of Sigma that follows: (2, frequency, F, F)."""
        matrix = self.generators[generator]
        levels, gamma = 0 * matrix, self._step * self._root @ matrix @ self._root
        if change:
            gamma = gamma * self._windows[change - 1][:, None, None]
        else:
            levels, gamma = self._step * self._scale * matrix, 0 * gamma
        up, result = self._solved(gamma, levels, None)
        if (flip := self._flip(generator)) is not None:
            down = flip @ up @ flip
        else:
            down = self._solved(-gamma, -levels, result)[0]
        return (up - down) / (2 * self._step * (1 if change else self._scale))

    def _solved(self, gamma: np.ndarray, levels: np.ndarray, like: Any) -> tuple[np.ndarray, Any]:
        table, onsite = self._gamma + gamma, self._onsite + levels
        bath = Hybridization(self._omega, table, onsite, band_edge=self._band_edge, like=like)
        result = self.solver.solve(bath, self._scale, lambda sigma: sigma, Effort.FINAL)
        delta = FlavourBath(bath, self._model.orbitals, self._model.flavours).delta(1j * self._nu)
        return np.array([onsite + delta, sigma_on_axis(result, self._nu)]), result

    def _flip(self, generator: int) -> np.ndarray | None:
        """A symmetry that reverses the generator, and so saves the solve with the other sign."""
        pauli = generator % 4 * self._model.spinful
        if pauli and ("SU2_spin" in self._symmetry or (pauli < 3 and "U1_spin" in self._symmetry)):
            return np.kron(np.eye(self._model.orbitals), PAULI[1 if pauli == 3 else 3].real)
        return None

    @cached_property
    def _root(self) -> np.ndarray:
        """Of Gamma. A change between two such roots leaves it positive."""
        values, vectors = np.linalg.eigh(self._gamma)
        return vectors * np.sqrt(np.maximum(values, 0))[:, None, :] @ adjoint(vectors)

    @cached_property
    def _windows(self) -> np.ndarray:
        weight = np.einsum("nii->n", self._gamma).real
        if not (below := cumulative_trapezoid(weight, self._omega, initial=0))[-1]:
            return np.zeros((0, len(weight)))
        ends = np.interp([_OUTER_WEIGHT, 1 - _OUTER_WEIGHT], below / below[-1], self._omega)
        rows = windows(np.clip(self._omega, *ends), _WINDOW, _WINDOW * np.pi * self._temperature)
        return rows[rows.max(axis=1) > 0.1]
