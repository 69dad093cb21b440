"""The eigendecomposition of one block."""

import numpy as np
from scipy.linalg import eigh, eigh_tridiagonal

from adanrg.core.numerics import blas
from adanrg.core.numerics.blas import ADJOINT, PLAIN, gemm
from adanrg.core.numerics.compiled import without_allocation
from adanrg.core.numerics.views import columns_of, matrix_at, rows_of

_SMALL = 64  # below this size, LAPACK's own driver is as fast
_PANEL = 12  # columns per step of LAPACK's reduction; its default of 32 is slower
_AS_DEAR = 1000  # up to this size, a block's time goes with its square rather than its cube


def work(sizes: np.ndarray) -> np.ndarray:
    """The operations that `diagonalize_block` takes for blocks of these sizes, up to a factor."""
    return (sizes + _AS_DEAR) * sizes**2.0


def diagonalize_block(matrix: np.ndarray) -> np.ndarray:
    """The ascending eigenvalues of a contiguous Hermitian matrix, given by its upper triangle.

    The conjugated eigenvectors overwrite its rows. LAPACK's divide and conquer can fail on the
    highly degenerate spectra of free orbitals; the slower QR iteration then takes over.
    """
    if (size := len(matrix)) < _SMALL:
        try:
            values, columns = np.linalg.eigh(matrix.T)
        except np.linalg.LinAlgError:
            values, columns = eigh(matrix.T, driver="ev")
        matrix[:] = columns.T
        return values
    (diagonal, couplings), factors = np.empty((2, size)), np.empty(size, matrix.dtype)
    workspace, name = (
        np.empty(_PANEL * size, matrix.dtype),
        "zhetrd" if factors.dtype.kind == "c" else "dsytrd",
    )
    # LAPACK sees the transpose, whose eigenvectors are the conjugates.
    blas.call(
        name, b"L", size, matrix, size, diagonal, couplings, factors, workspace, len(workspace)
    )
    values, vectors = _tridiagonal(diagonal, couplings[:-1])
    vectors, group = np.ascontiguousarray(vectors, matrix.dtype), min(max(size // 8, 16), 96)
    _reflect(vectors, matrix, factors, group, np.empty((4, group * size), matrix.dtype))
    matrix[:] = vectors
    return values


def _tridiagonal(diagonal: np.ndarray, couplings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues, and the eigenvectors as rows."""
    size, values = len(diagonal), diagonal.copy()
    rows, workspace = np.empty((size, size)), np.empty(1 + 4 * size + size**2)
    indices = np.empty(3 + 5 * size, np.int64)
    spaces = workspace, len(workspace), indices, len(indices)
    if blas.call("dstevd", b"V", size, values, couplings.copy(), rows, size, *spaces):
        values, columns = eigh_tridiagonal(diagonal, couplings, lapack_driver="stev")
        return values, columns.T
    return values, rows


@without_allocation
def _reflect(
    vectors: np.ndarray,
    reflectors: np.ndarray,
    factors: np.ndarray,
    group: int,
    workspace: np.ndarray,
) -> None:
    """Apply the reduction's reflections to each row, in larger groups than LAPACK would."""
    size, length = vectors.shape[0], workspace.shape[1]
    for first in range((size - 2) // group * group, -1, -group):
        count = min(group, size - 1 - first)
        rows = columns_of(rows_of(reflectors, first, first + count), first + 1, size)
        target = columns_of(vectors, first + 1, size)
        for i in range(count):
            for k in range(i + 1):
                rows[i, k] = k == i
        # The group is 1 - rows^+ triangle rows.
        overlaps, triangle = (
            matrix_at(workspace, 0, count, count),
            matrix_at(workspace, length, count, count),
        )
        gemm(1.0, rows, PLAIN, rows, ADJOINT, 0.0, overlaps)
        for i in range(count):
            for k in range(count):
                triangle[i, k] = factors[first + i] * (k == i)
            for j in range(i):
                factor = factors[first + i] * overlaps[i, j]
                for k in range(j + 1):
                    triangle[i, k] -= factor * triangle[j, k]
        mixed = matrix_at(workspace, 2 * length, count, rows.shape[1])
        parts = matrix_at(workspace, 3 * length, size, count)
        gemm(1.0, triangle, PLAIN, rows, PLAIN, 0.0, mixed)
        gemm(1.0, target, PLAIN, rows, ADJOINT, 0.0, parts)
        gemm(-1.0, parts, PLAIN, mixed, PLAIN, 1.0, target)
