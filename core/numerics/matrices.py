"""Stacks of small matrices, one for each frequency."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

_DENSE = 64  # up to this size, a sparse product costs more to set up than it saves


def adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def gamma_of(delta: np.ndarray) -> np.ndarray:
    return 0.5j * (delta - adjoint(delta))


def congruent(table: np.ndarray, R: np.ndarray) -> np.ndarray:
    """R^+ M R for each matrix M of a table, as one large product."""
    flat = table.reshape(len(table), len(R) ** 2) @ np.kron(R.conj(), R)
    return flat.reshape(len(table), R.shape[1], R.shape[1])


def inverse(matrices: np.ndarray) -> np.ndarray:
    """The inverse of each matrix; diagonal ones skip LAPACK."""
    if not is_diagonal(matrices):
        return np.linalg.inv(matrices)
    return diagonal_matrices(1 / np.einsum("...ii->...i", matrices))


def diagonal_matrices(diagonal: np.ndarray) -> np.ndarray:
    matrices = np.zeros((*diagonal.shape, diagonal.shape[-1]), diagonal.dtype)
    np.einsum("...ii->...i", matrices)[...] = diagonal
    return matrices


def causal(sigma: np.ndarray, pole: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
    """Sigma without the positive part of its imaginary part, and that part.

    A part above `pole` is a pole whose width is noise of the wrong sign. Removing it would remove
    the pole, so its sign is turned instead.
    """
    values, vectors = np.linalg.eigh((sigma - adjoint(sigma)) / 2j)
    damping = with_eigenvalues(vectors, np.where(values > pole, -values, np.minimum(values, 0)))
    removed = with_eigenvalues(vectors, np.where(values > pole, 0, np.maximum(values, 0)))
    return (sigma + adjoint(sigma)) / 2 + 1j * damping, removed


def components(coupled: np.ndarray) -> list[np.ndarray]:
    """The sets of flavours that a matrix of booleans connects."""
    count, labels = connected_components(coupled, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def orthogonal_part(vector: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """What lies outside the orthonormal rows of `basis`; projected twice against rounding."""
    for _ in range(2):
        vector = vector - (basis.conj() @ vector) @ basis
    return vector


def diagonal(table: np.ndarray) -> np.ndarray:
    """A writable view of that of matrices (n, ..., W, W). Numbers or diagonals give (n, W)."""
    return np.einsum("...ii->...i", table) if table.ndim >= 3 else table.reshape(len(table), -1)


def off_diagonal(matrices: np.ndarray) -> np.ndarray:
    """The largest size of each off-diagonal element."""
    return np.abs(matrices).max(axis=0) * (1 - np.eye(matrices.shape[1]))


def with_eigenvalues(vectors: np.ndarray, values: np.ndarray) -> np.ndarray:
    return (vectors * values[..., None, :]) @ adjoint(vectors)


def is_diagonal(matrices: np.ndarray) -> bool:
    return np.count_nonzero(matrices) == np.count_nonzero(np.einsum("...ii->...i", matrices))


def for_products(matrix: np.ndarray) -> Any:
    """An operator between many-body states, which has few elements, in the form that is faster."""
    if matrix.shape[1] <= _DENSE:
        return matrix
    from scipy.sparse import csr_array  # slow to import, and small models never need it

    return csr_array(matrix)
