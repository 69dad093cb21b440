"""A table (frequency, F, F) of a site's h + Sigma - V_dc, as a function. `scale` is the hopping."""

import numpy as np

from adanrg.core.numerics.matrices import (
    adjoint,
    causal,
    diagonal,
    diagonal_matrices,
    inverse,
    is_diagonal,
    with_eigenvalues,
)
from adanrg.core.numerics.meshes import cell_edges

_LARGEST_SHIFT = 20.0  # in units of the hopping


def on_axis(mesh: np.ndarray, table: np.ndarray, omega: np.ndarray, scale: float) -> np.ndarray:
    """Causal, linear between the nodes, and real and constant beyond them."""
    cell = np.clip(np.searchsorted(mesh, omega) - 1, 0, len(mesh) - 2)
    along = (omega - mesh[cell]) / (mesh[cell + 1] - mesh[cell])
    outside, along = (along < 0) | (along > 1), np.clip(along, 0, 1)
    if is_diagonal(table):
        numbers = diagonal(table) + 0j
        values = _between_numbers(numbers[cell], numbers[cell + 1], along, scale)
        values.imag = np.minimum(values.imag, 0) * ~outside[:, None]
        return diagonal_matrices(values)
    values = _between_matrices(table[cell], table[cell + 1], along, scale)
    values[outside] = (values[outside] + adjoint(values[outside])) / 2
    # Repaired matrices would have rounding errors in place of their exact zeros.
    return causal(values)[0] * table.any(axis=0)


def static_part(mesh: np.ndarray, table: np.ndarray, scale: float) -> np.ndarray:
    """The Hermitian part at the Fermi level. A pole there must not tear the bands apart."""
    far, here = on_axis(mesh, table, np.array([2 * mesh[-1], 0.0]), scale)
    values, vectors = np.linalg.eigh((here + adjoint(here)) / 2 - far)
    return far + with_eigenvalues(vectors, values / (1 + (values / (_LARGEST_SHIFT * scale)) ** 4))


def above_axis(mesh: np.ndarray, table: np.ndarray, nu: np.ndarray, scale: float) -> np.ndarray:
    """At i nu, by Poisson's integral of 1 / (table - i scale), which has no pole."""
    shift, edges = 1j * scale * np.eye(table.shape[1]), cell_edges(mesh)
    edges[[0, -1]] = -np.inf, np.inf
    weights = np.diff(np.arctan(edges / nu[:, None])) / np.pi
    return inverse(np.tensordot(weights, inverse(table - shift), 1)) + shift


def _between_numbers(
    before: np.ndarray, after: np.ndarray, along: np.ndarray, scale: float
) -> np.ndarray:
    """Across a pole it is the inverse that is linear."""
    along = np.broadcast_to(along[:, None], before.shape)
    values, jump = (1 - along) * before + along * after, np.abs(after - before)
    pole = (jump > np.minimum(np.abs(before), np.abs(after))) & (jump > scale)
    values[pole] = 1 / ((1 - along[pole]) / before[pole] + along[pole] / after[pole] + 1e-100j)
    return values


def _between_matrices(
    before: np.ndarray, after: np.ndarray, along: np.ndarray, scale: float
) -> np.ndarray:
    """The same. A shift makes sure that there is an inverse."""
    along, shift = along[:, None, None], 1j * scale * np.eye(before.shape[-1])
    values = (1 - along) * before + along * after + 0j
    jump, *sizes = (np.linalg.norm(m, axis=(-2, -1)) for m in (after - before, before, after))
    pole = (jump > np.minimum(*sizes)) & (jump > scale)
    start, stop = (np.linalg.inv(each[pole] - shift) for each in (before, after))
    values[pole] = np.linalg.inv(start + along[pole] * (stop - start)) + shift
    return values
