"""The symmetries of a singlet superconductor's Gamma, between the spinors (d_up, d_dn^+).

They are those of the normal state, and the pairing is real: a uniform phase is only a gauge.
"""

import numpy as np

from adanrg.solver.errors import InputError
from adanrg.solver.numerics.matrices import is_diagonal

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
            "superconducting order needs orbitals that the lattice and the model do not mix on a site"
        )
    return np.array([np.kron(matrix, part) for matrix in orbitals for part in PARTS])
