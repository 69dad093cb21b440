"""A shell's Hamiltonian in the product basis, and its slope in z in the eigenbasis."""

import numpy as np

from adanrg.solver.engine.basis import Basis, matrix_at, sector_matrix
from adanrg.solver.engine.operators import KeptOperators
from adanrg.solver.numerics.blas import ADJOINT, PLAIN, gemm
from adanrg.solver.numerics.compiled import compiled, compiled_in_any_order
from adanrg.solver.symmetry.coupling import Terms


@compiled
def add_levels(
    basis: Basis,
    sectors: np.ndarray,
    energies: np.ndarray,
    first_energy: np.ndarray,
    onsite: np.ndarray,
    matrices: np.ndarray,
) -> None:
    """Add the energies of the blocks and the Hamiltonian of the site."""
    for sector in sectors:
        matrix = sector_matrix(basis, matrices, sector)
        for path in range(basis.first_path[sector], basis.first_path[sector + 1]):
            block, start = basis.block[path], basis.start[path]
            for other in range(basis.first_path[sector], basis.first_path[sector + 1]):
                if basis.block[other] == block and basis.copy[other] == basis.copy[path]:
                    for k in range(basis.stop[path] - start):
                        level = energies[first_energy[block] + k] if other == path else 0.0
                        term = onsite[basis.site[other], basis.site[path]]
                        matrix[basis.start[other] + k, start + k] += level + term


@compiled
def _hopping_term(
    basis: Basis, terms: Terms, term: int, end: KeptOperators, site: np.ndarray, i: int
) -> tuple[complex, np.ndarray]:
    """Between the term's two paths, site_i^+ end_i is this number times this matrix."""
    row, column = terms.rows[term, 0], terms.rows[term, 1]
    element = site[i, terms.rows[term, 3], basis.site[column], basis.site[row]]
    place = end.place[basis.block[row], basis.block[column], terms.rows[term, 2]]
    height, width = basis.stop[row] - basis.start[row], basis.stop[column] - basis.start[column]
    return terms.factors[term] * np.conj(element), matrix_at(end.elements[i], place, height, width)


@compiled
def add_hopping(
    basis: Basis,
    sectors: np.ndarray,
    terms: Terms,
    end: KeptOperators,
    site: np.ndarray,
    matrices: np.ndarray,
) -> None:
    """Add sum_i end_i^+ site_i + h.c. to the upper triangle."""
    for sector in sectors:
        matrix = sector_matrix(basis, matrices, sector)
        for term in range(terms.first[sector], terms.first[sector + 1]):
            top, left = basis.start[terms.rows[term, 0]], basis.start[terms.rows[term, 1]]
            for i in range(len(site)):
                alpha, block = _hopping_term(basis, terms, term, end, site, i)
                if alpha == 0:
                    continue
                height, width = block.shape
                if top < left:
                    for a in range(height):
                        for b in range(width):
                            matrix[top + a, left + b] += alpha * block[a, b]
                else:
                    for b in range(width):
                        for a in range(height):
                            matrix[left + b, top + a] += np.conj(alpha * block[a, b])


@compiled_in_any_order
def _project(
    basis: Basis,
    bras: np.ndarray,
    sector: int,
    row: int,
    column: int,
    alpha: complex,
    block: np.ndarray,
    diagonal: np.ndarray,
    kept: np.ndarray,
) -> None:
    """Add alpha `block`, which lies between two paths, to the `diagonal` and the `kept` matrix."""
    vectors = sector_matrix(basis, bras, sector)
    right = vectors[:, basis.start[column] : basis.stop[column]]
    half = np.empty(right.shape, bras.dtype)
    gemm(alpha, vectors[:, basis.start[row] : basis.stop[row]], PLAIN, block, PLAIN, 0.0, half)
    gemm(1.0, half[: len(kept)], PLAIN, right[: len(kept)], ADJOINT, 1.0, kept)
    for state in range(len(vectors)):
        total, image, ket = 0.0, half[state], vectors[state, basis.start[column] :]
        for k in range(len(image)):
            total += (image[k] * np.conj(ket[k])).real
        diagonal[basis.first_state[sector] + state] += total


@compiled
def project_levels(
    basis: Basis,
    bras: np.ndarray,
    sectors: np.ndarray,
    kept: np.ndarray,
    first_kept: np.ndarray,
    earlier: np.ndarray,
    first_earlier: np.ndarray,
    onsite: np.ndarray,
    diagonal: np.ndarray,
    matrices: np.ndarray,
) -> None:
    """A scalar of the blocks plus one of the site: add its diagonal and its kept matrices."""
    for sector in sectors:
        target = matrix_at(matrices, first_kept[sector], kept[sector], kept[sector])
        for row in range(basis.first_path[sector], basis.first_path[sector + 1]):
            size = basis.stop[row] - basis.start[row]
            for column in range(basis.first_path[sector], basis.first_path[sector + 1]):
                term = onsite[basis.site[row], basis.site[column]]
                is_alike = (
                    basis.block[row] == basis.block[column]
                    and basis.copy[row] == basis.copy[column]
                )
                if not is_alike or (row != column and term == 0):
                    continue
                if row == column:
                    block = matrix_at(earlier, first_earlier[basis.block[row]], size, size).copy()
                else:
                    block = np.zeros((size, size), bras.dtype)
                for k in range(size):
                    block[k, k] += term
                _project(basis, bras, sector, row, column, 1.0, block, diagonal, target)


@compiled
def project_hopping(
    basis: Basis,
    bras: np.ndarray,
    sectors: np.ndarray,
    kept: np.ndarray,
    first_kept: np.ndarray,
    terms: Terms,
    end: KeptOperators,
    site: np.ndarray,
    diagonal: np.ndarray,
    matrices: np.ndarray,
) -> None:
    """The same for a hopping. One direction counts twice: `matrices` must be made Hermitian."""
    for sector in sectors:
        target = matrix_at(matrices, first_kept[sector], kept[sector], kept[sector])
        for term in range(terms.first[sector], terms.first[sector + 1]):
            row, column = terms.rows[term, 0], terms.rows[term, 1]
            for i in range(len(site)):
                alpha, block = _hopping_term(basis, terms, term, end, site, i)
                if alpha != 0:
                    _project(basis, bras, sector, row, column, 2 * alpha, block, diagonal, target)


@compiled
def make_hermitian(matrices: np.ndarray, kept: np.ndarray, first_kept: np.ndarray) -> None:
    for sector in range(len(kept)):
        matrix = matrix_at(matrices, first_kept[sector], kept[sector], kept[sector])
        for a in range(len(matrix)):
            for b in range(a):
                matrix[a, b] = (matrix[a, b] + np.conj(matrix[b, a])) / 2
                matrix[b, a] = np.conj(matrix[a, b])
