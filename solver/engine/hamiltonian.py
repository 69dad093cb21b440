"""A shell's Hamiltonian in the product basis, and its slope in z in the eigenbasis."""

from typing import Any, NamedTuple

import numpy as np

from adanrg.core.numerics.blas import ADJOINT, PLAIN, gemm
from adanrg.core.numerics.compiled import inner, inner_fastmath, without_allocation
from adanrg.core.numerics.views import matrix_at, row_of
from adanrg.solver.engine.basis import Basis, path_columns, sector_matrix
from adanrg.solver.engine.operators import KeptOperators
from adanrg.solver.symmetry.coupling import Terms


@without_allocation
def add_levels(
    basis: Basis,
    sectors: np.ndarray,
    earlier: np.ndarray,
    first_earlier: np.ndarray,
    onsite: np.ndarray,
    matrices: np.ndarray,
) -> None:
    """Add the Hamiltonians of the blocks and of the site."""
    for index in range(sectors.size):
        matrix = sector_matrix(basis, matrices, sectors[index])
        first, last = basis.first_path[sectors[index]], basis.first_path[sectors[index] + 1]
        for path in range(first, last):
            block, start = basis.block[path], basis.start[path]
            size = basis.stop[path] - start
            own = matrix_at(earlier, first_earlier[block], size, size)
            for a in range(size):
                for b in range(size):
                    matrix[start + a, start + b] += own[a, b]
            for other in range(first, last):
                if basis.block[other] == block and basis.copy[other] == basis.copy[path]:
                    term = onsite[basis.site[other], basis.site[path]]
                    for k in range(size):
                        matrix[basis.start[other] + k, start + k] += term


@inner
def _hopping_term(
    basis: Basis,
    terms: Terms,
    term: int,
    coupling_operator: KeptOperators,
    site: np.ndarray,
    i: int,
) -> tuple[complex, np.ndarray]:
    """Between the term's two paths, site_i^+ end_i is this number times this matrix."""
    row, column = terms.rows[term, 0], terms.rows[term, 1]
    element = site[i, terms.rows[term, 3], basis.site[column], basis.site[row]]
    place = coupling_operator.place[basis.block[row], basis.block[column], terms.rows[term, 2]]
    height, width = basis.stop[row] - basis.start[row], basis.stop[column] - basis.start[column]
    block = matrix_at(row_of(coupling_operator.elements, i), place, height, width)
    return terms.factors[term] * element.conjugate(), block


@without_allocation
def add_hopping(
    basis: Basis,
    sectors: np.ndarray,
    terms: Terms,
    coupling_operator: KeptOperators,
    site: np.ndarray,
    matrices: np.ndarray,
) -> None:
    """Add sum_i end_i^+ site_i + h.c. to the upper triangle."""
    for index in range(sectors.size):
        matrix = sector_matrix(basis, matrices, sectors[index])
        for term in range(terms.first[sectors[index]], terms.first[sectors[index] + 1]):
            top, left = basis.start[terms.rows[term, 0]], basis.start[terms.rows[term, 1]]
            for i in range(site.shape[0]):
                alpha, block = _hopping_term(basis, terms, term, coupling_operator, site, i)
                for a in range(block.shape[0] * (alpha != 0)):
                    for b in range(block.shape[1]):
                        if top < left:
                            matrix[top + a, left + b] += alpha * block[a, b]
                        else:
                            matrix[left + b, top + a] += (alpha * block[a, b]).conjugate()


class Projection(NamedTuple):
    """An operator on its way to the eigenbasis: its `diagonal`, and its `matrices` if kept."""

    basis: Basis
    bras: np.ndarray
    sectors: np.ndarray
    kept: np.ndarray
    first_kept: np.ndarray
    diagonal: np.ndarray
    matrices: np.ndarray
    workspace: np.ndarray  # for the largest sector times the largest block


@inner_fastmath
def _project(
    into: Projection, sector: int, row: int, column: int, alpha: Any, block: np.ndarray, shift: Any
) -> None:
    """Add alpha `block` + shift, which lies between two paths."""
    basis, kept = into.basis, into.kept[sector]
    vectors = sector_matrix(basis, into.bras, sector)
    left, right = path_columns(basis, vectors, row), path_columns(basis, vectors, column)
    size, width = right.shape
    half = matrix_at(into.workspace, 0, size, width)
    gemm(alpha, left, PLAIN, block, PLAIN, 0.0, half)
    for state in range(size):
        total, image, bra, ket = 0.0, row_of(half, state), row_of(left, state), row_of(right, state)
        for k in range(width * (shift != 0)):
            image[k] += shift * bra[k]
        for k in range(width):
            total += (image[k] * ket[k].conjugate()).real
        into.diagonal[basis.first_state[sector] + state] += total
    target = matrix_at(into.matrices, into.first_kept[sector], kept, kept)
    gemm(1.0, half, PLAIN, right, ADJOINT, 1.0, target)


@without_allocation
def project_levels(
    into: Projection, earlier: np.ndarray, first_earlier: np.ndarray, onsite: np.ndarray
) -> None:
    """Add a scalar of the blocks plus one of the site."""
    basis = into.basis
    for index in range(into.sectors.size):
        sector = into.sectors[index]
        first, last = basis.first_path[sector], basis.first_path[sector + 1]
        for row in range(first, last):
            size = basis.stop[row] - basis.start[row]
            block = matrix_at(earlier, first_earlier[basis.block[row]], size, size)
            for column in range(first, last):
                term = onsite[basis.site[row], basis.site[column]]
                is_alike = (basis.block[row] == basis.block[column]) & (
                    basis.copy[row] == basis.copy[column]
                )
                if is_alike & ((row == column) | (term != 0)):
                    _project(into, sector, row, column, 0 * term + (row == column), block, term)


@without_allocation
def project_hopping(
    into: Projection, terms: Terms, coupling_operator: KeptOperators, site: np.ndarray
) -> None:
    """Add a hopping. One direction counts twice: the matrices must be made Hermitian."""
    for index in range(into.sectors.size):
        sector = into.sectors[index]
        for term in range(terms.first[sector], terms.first[sector + 1]):
            row, column = terms.rows[term, 0], terms.rows[term, 1]
            for i in range(site.shape[0]):
                alpha, block = _hopping_term(into.basis, terms, term, coupling_operator, site, i)
                if alpha != 0:
                    _project(into, sector, row, column, 2 * alpha, block, 0 * alpha)


@without_allocation
def make_hermitian(matrices: np.ndarray, kept: np.ndarray, first_kept: np.ndarray) -> None:
    for sector in range(kept.size):
        matrix = matrix_at(matrices, first_kept[sector], kept[sector], kept[sector])
        for a in range(kept[sector]):
            for b in range(a):
                mean = 0.5 * (matrix[a, b] + matrix[b, a].conjugate())
                matrix[a, b], matrix[b, a] = mean, mean.conjugate()
