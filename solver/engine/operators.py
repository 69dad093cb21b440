"""Tensor operators in the eigenbasis of a shell."""

from typing import NamedTuple

import numpy as np

from adanrg.solver.engine.basis import Basis, offsets, path_columns, sector_matrix
from adanrg.solver.engine.input import SiteOperators
from adanrg.solver.engine.shell import Shell
from adanrg.solver.engine.work_share import WorkShare
from adanrg.solver.numerics.blas import ADJOINT, PLAIN, gemm
from adanrg.solver.numerics.compiled import inner, lean, lean_in_any_order
from adanrg.solver.numerics.views import columns_of, matrix_at, row_of, rows_of, vector_at
from adanrg.solver.symmetry.coupling import Terms
from adanrg.solver.symmetry.groups import Label


class KeptOperators(NamedTuple):
    """Operators of one rank between the kept multiplets of a shell."""

    rank: np.ndarray
    place: np.ndarray  # (out block, in block, copy): where their matrix starts, or -1
    elements: np.ndarray  # (operator, element)


def rank_of(operators: KeptOperators) -> Label:
    return tuple(operators.rank.tolist())


def allocate(
    shell: Shell, rank: Label, count: int, dtype: np.dtype
) -> tuple[KeptOperators, np.ndarray]:
    """Operators that are zero, and rows (out sector, in sector, place or -1, index of the pair)."""
    out, into, copy = shell.tables().pairs(rank).T[:3]
    sizes, block = shell.kept[out] * shell.kept[into], (shell.kept > 0).cumsum() - 1
    stops = sizes.cumsum()
    rows = np.empty((len(out), 4), np.int64)
    rows.T[:] = out, into, np.where(sizes, stops - sizes, -1), np.arange(len(out))
    place = np.full((block[-1] + 1, block[-1] + 1, copy.max(initial=0) + 1), -1)
    kept = sizes.nonzero()[0]
    place[block[out[kept]], block[into[kept]], copy[kept]] = rows[kept, 2]
    return KeptOperators(np.array(rank), place, np.zeros((count, sizes.sum()), dtype)), rows


def _mine(work_share: WorkShare, shell: Shell, pairs: np.ndarray) -> np.ndarray:
    pairs = pairs[pairs[:, 2] >= 0]
    return pairs[work_share.share(shell.kept[pairs[:, :2]].prod(axis=1) * shell.sizes[pairs[:, 1]])]


def carry(
    shell: Shell, bras: np.ndarray, earlier: KeptOperators, work_share: WorkShare
) -> KeptOperators:
    """Operators of the shell before, between this shell's kept multiplets: U^+ (T x 1) U."""
    operators, pairs = allocate(shell, rank_of(earlier), len(earlier.elements), bras.dtype)
    terms, mine = shell.tables().block_operator(rank_of(earlier)), _mine(work_share, shell, pairs)
    room = np.empty(len(earlier.elements) * shell.kept.max() * shell.sizes.max(), bras.dtype)
    marks = np.empty(len(shell.basis.block))
    _carry(shell.basis, bras, shell.kept, mine, terms, earlier, room, marks, operators.elements)
    work_share.combine(operators.elements)
    return operators


def from_site(
    shell: Shell, bras: np.ndarray, site: SiteOperators, work_share: WorkShare
) -> KeptOperators:
    """Operators of the shell's own site, between its kept multiplets: U^+ (1 x T) U."""
    reduced = site.elements.astype(bras.dtype)
    operators, pairs = allocate(shell, site.rank, len(reduced), bras.dtype)
    terms, mine = shell.tables().site_operator(site.rank), _mine(work_share, shell, pairs)
    _from_site(shell.basis, bras, shell.kept, mine, terms, reduced, operators.elements)
    work_share.combine(operators.elements)
    return operators


@inner
def times_operators(
    basis: Basis,
    terms: Terms,
    operators: KeptOperators,
    pair: np.ndarray,
    side: int,
    bras: np.ndarray,
    written: np.ndarray,
    half: np.ndarray,
) -> None:
    """Stack in `half`, for each operator T of the shell before, `bras` times <out|T|in>.

    On `side` 1, `bras` belong to the sector `in` and meet the adjoint of that matrix. `written`
    is room for a number per path.
    """
    rows, form = bras.shape[0], PLAIN + side * (ADJOINT - PLAIN)
    first, last = basis.first_path[pair[1 - side]], basis.first_path[pair[1 - side] + 1]
    for path in range(first, last):
        written[path] = 0.0
    for term in range(terms.first[pair[3]], terms.first[pair[3] + 1]):
        left, right, path = terms.rows[term, 0], terms.rows[term, 1], terms.rows[term, 1 - side]
        place = operators.place[basis.block[left], basis.block[right], terms.rows[term, 2]]
        height, width = basis.stop[left] - basis.start[left], basis.stop[right] - basis.start[right]
        source = path_columns(basis, bras, terms.rows[term, side])
        for i in range(operators.elements.shape[0]):
            block = matrix_at(row_of(operators.elements, i), place, height, width)
            target = path_columns(basis, rows_of(half, i * rows, (i + 1) * rows), path)
            gemm(terms.factors[term], source, PLAIN, block, form, written[path], target)
        written[path] = 1.0
    for path in range(first, last):
        if written[path] == 0:
            empty = columns_of(bras, 0, 0)
            gemm(0.0, empty, PLAIN, half, PLAIN, 0.0, path_columns(basis, half, path))


@lean
def _carry(
    basis: Basis,
    bras: np.ndarray,
    kept: np.ndarray,
    pairs: np.ndarray,
    terms: Terms,
    earlier: KeptOperators,
    room: np.ndarray,
    marks: np.ndarray,
    elements: np.ndarray,
) -> None:
    for index in range(pairs.shape[0]):
        pair = row_of(pairs, index)
        rows, kets = kept[pair[0]], sector_matrix(basis, bras, pair[1])
        half = matrix_at(room, 0, elements.shape[0] * rows, kets.shape[1])
        own = rows_of(sector_matrix(basis, bras, pair[0]), 0, rows)
        times_operators(basis, terms, earlier, pair, 0, own, marks, half)
        for i in range(elements.shape[0]):
            target = matrix_at(row_of(elements, i), pair[2], rows, kept[pair[1]])
            gemm(1.0, rows_of(half, i * rows, (i + 1) * rows), PLAIN, kets, ADJOINT, 0.0, target)


@lean
def _from_site(
    basis: Basis,
    bras: np.ndarray,
    kept: np.ndarray,
    pairs: np.ndarray,
    terms: Terms,
    reduced: np.ndarray,
    elements: np.ndarray,
) -> None:
    for index in range(pairs.shape[0]):
        pair = row_of(pairs, index)
        left, right = sector_matrix(basis, bras, pair[0]), sector_matrix(basis, bras, pair[1])
        for term in range(terms.first[pair[3]], terms.first[pair[3] + 1]):
            bra, ket, copy = terms.rows[term, 0], terms.rows[term, 1], terms.rows[term, 3]
            for i in range(reduced.shape[0]):
                alpha = terms.factors[term] * reduced[i, copy, basis.site[bra], basis.site[ket]]
                if alpha != 0:
                    part, source = path_columns(basis, left, bra), path_columns(basis, right, ket)
                    target = matrix_at(row_of(elements, i), pair[2], kept[pair[0]], kept[pair[1]])
                    gemm(alpha, part, PLAIN, source, ADJOINT, 1.0, target)


@lean
def fill_adjoints(
    kept: np.ndarray, pairs: np.ndarray, terms: Terms, phases: np.ndarray, elements: np.ndarray
) -> None:
    """Complete real, self-adjoint operators from their blocks with out > in."""
    for index in range(pairs.shape[0]):
        rows, columns, place = kept[pairs[index, 0]], kept[pairs[index, 1]], pairs[index, 2]
        if (pairs[index, 0] < pairs[index, 1]) & (place >= 0):
            for term in range(terms.first[index], terms.first[index + 1]):
                for i in range(phases.size):
                    own, factor = row_of(elements, i), terms.factors[term] * phases[i]
                    source = matrix_at(own, pairs[terms.rows[term, 0], 2], columns, rows)
                    target = matrix_at(own, place, rows, columns)
                    for row in range(rows):
                        for column in range(columns):
                            target[row, column] += factor * source[column, row]


def mean_squares(
    kept: np.ndarray, pairs: np.ndarray, elements: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """By operator, the squared elements summed with the weights of both their multiplets."""
    totals = np.zeros(len(elements))
    _add_squares(offsets(kept), pairs, elements, weights, totals)
    return totals


@lean_in_any_order
def _add_squares(
    first: np.ndarray,
    pairs: np.ndarray,
    elements: np.ndarray,
    weights: np.ndarray,
    totals: np.ndarray,
) -> None:
    for index in range(pairs.shape[0]):
        out, sector = pairs[index, 0], pairs[index, 1]
        right = vector_at(weights, first[sector], first[sector + 1] - first[sector])
        for i in range(totals.size):
            for row in range(first[out + 1] - first[out]):
                line = vector_at(
                    row_of(elements, i), pairs[index, 2] + row * right.size, right.size
                )
                total, weight = 0.0, weights[first[out] + row]
                for k in range(right.size):
                    total += (weight + right[k]) * (line[k] * line[k].conjugate()).real
                totals[i] += total
