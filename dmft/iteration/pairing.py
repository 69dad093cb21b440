"""A singlet superconductor in the loop: the symmetries of its Gamma, and its mean-field theory.

Gamma is a matrix between the spinors (d_up, d_dn^+). It has the symmetries of the normal state, and
its pairing is real: a uniform phase is only a gauge.
"""

from typing import Any

import numpy as np
from scipy.optimize import brentq

from adanrg.core.errors import InputError
from adanrg.core.numerics.matrices import is_diagonal

# Each matrix of the normal state's basis gives one for particles, for holes and for pairs.
PARTS = np.array([[[1.0, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 1], [1, 0]]])
# What becomes of those three under omega -> -omega, and under a particle-hole symmetry.
SINGLET = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])
PARTICLE_HOLE = np.abs(SINGLET)


def paired_basis(basis: np.ndarray) -> np.ndarray:
    orbitals = basis[:, ::2, ::2].real
    if not np.array_equal(basis, np.kron(orbitals, np.eye(2))):
        raise InputError("superconducting order needs equal spins: the model may have no field")
    if not is_diagonal(orbitals):
        raise InputError(
            "superconducting order needs orbitals that lattice and model do not mix on a site"
        )
    return np.array([np.kron(matrix, part) for matrix in orbitals for part in PARTS])


def attraction(model: Any) -> float:
    """The binding energy of two electrons on a lone site, phonons included; or else zero."""
    whole, charge = model.interaction(), model.space.occupations.sum(axis=1)
    none, one, two = (np.linalg.eigvalsh(whole[np.ix_(*[charge == n] * 2)])[0] for n in range(3))
    return max(float(2 * one - none - two), 0.0)


def bcs_state(energies: np.ndarray, fraction: float, coupling: float) -> tuple[float, float]:
    """The chemical potential and the gap at T = 0, for band `energies` of equal weight."""
    reach, fraction = np.ptp(energies) + coupling, min(max(fraction, 1e-6), 1 - 1e-6)

    def level_for(gap: float) -> float:
        def excess(level: float) -> float:
            return (
                0.5 - np.mean((energies - level) / np.hypot(energies - level, gap)) / 2 - fraction
            )

        return brentq(excess, energies.min() - 1e4 * reach, energies.max() + 1e4 * reach)

    def excess_gap(gap: float) -> float:
        return 1 - coupling * np.mean(0.5 / np.hypot(energies - level_for(gap), gap))

    least = 0.01 * reach  # a finer gap would fall between the sampled energies
    gap = least if excess_gap(least) >= 0 else brentq(excess_gap, least, reach)
    return level_for(gap), gap
