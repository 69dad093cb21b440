"""Tensor operators in the eigenbasis of a shell."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from adanrg.core.numerics.blas import ADJOINT, PLAIN, gemm
from adanrg.core.numerics.compiled import inner, without_allocation, without_allocation_fastmath
from adanrg.core.numerics.threads import WorkShare
from adanrg.core.numerics.views import columns_of, matrix_at, row_of, rows_of, vector_at
from adanrg.solver.engine.basis import Basis, offsets, path_columns, sector_matrix
from adanrg.solver.engine.input import SiteOperators
from adanrg.solver.engine.shell import Shell
from adanrg.solver.symmetry.coupling import Terms
from adanrg.solver.symmetry.groups import Label


class KeptOperators(NamedTuple):
    """Operators of one rank between the kept multiplets of a shell."""

    rank: np.ndarray
    place: np.ndarray  # (out block, in block, copy): where their matrix starts, or -1
    elements: np.ndarray  # (operator, element)


Operators = KeptOperators | SiteOperators


def rank_of(operators: Operators) -> Label:
    return tuple(map(int, operators.rank))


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


class Windows(NamedTuple):
    """Where to compute an operator: from the kept multiplets of one sector to some of another.

    Each row is (out sector, in sector, place, index of the pair, side). On side 0, the kept ones
    are those of `out`. On side 1 they are those of `in`, and the matrix is that of the adjoint.
    """

    rows: np.ndarray
    kept: np.ndarray  # by sector, like the next two
    start: np.ndarray  # the range of the other sector's multiplets
    stop: np.ndarray


def elements_in(
    windows: Windows,
    shell: Shell,
    bras: np.ndarray,
    parts: Sequence[Operators],
    work_share: WorkShare,
) -> np.ndarray:
    """(operator, element) in the shell's eigenbasis, for the operators of all `parts` in turn.

    One of the shell before becomes U^+ (T x 1) U, and one of the shell's own site U^+ (1 x T) U.
    """
    rows, counts = windows.rows, offsets(np.array([len(part.elements) for part in parts]))
    near, far = np.where(rows[:, 4], rows[:, 1::-1].T, rows[:, :2].T)
    sizes = windows.kept[near] * (windows.stop - windows.start)[far]
    elements = np.zeros((counts[-1], sizes.sum()), bras.dtype)
    mine = windows._replace(rows=rows[work_share.share(sizes * shell.sizes[far])])
    for part, first, last in zip(parts, counts, counts[1:], strict=False):
        if isinstance(part, SiteOperators):
            terms, reduced = shell.tables().site_operator(part.rank), part.elements
            _from_site(
                shell.basis, bras, mine, terms, reduced.astype(bras.dtype), elements[first:last]
            )
        else:
            terms, marks = (
                shell.tables().block_operator(rank_of(part)),
                np.empty(len(shell.basis.block)),
            )
            workspace = np.empty(
                (last - first) * windows.kept.max() * shell.sizes.max(), bras.dtype
            )
            _carry(shell.basis, bras, mine, terms, part, workspace, marks, elements[first:last])
    work_share.combine(elements)
    return elements


def kept_operators(
    shell: Shell, bras: np.ndarray, parts: Sequence[Operators], work_share: WorkShare
) -> KeptOperators:
    """The operators of all `parts`, between the shell's kept multiplets."""
    operators, pairs = allocate(shell, rank_of(parts[0]), 0, bras.dtype)
    rows = np.column_stack([pairs, 0 * pairs[:, 0]])[pairs[:, 2] >= 0]
    windows = Windows(rows, shell.kept, 0 * shell.kept, shell.kept)
    return operators._replace(elements=elements_in(windows, shell, bras, parts, work_share))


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


@without_allocation
def _carry(
    basis: Basis,
    bras: np.ndarray,
    windows: Windows,
    terms: Terms,
    earlier: KeptOperators,
    workspace: np.ndarray,
    marks: np.ndarray,
    elements: np.ndarray,
) -> None:
    for index in range(windows.rows.shape[0]):
        pair = row_of(windows.rows, index)
        near, far = pair[pair[4]], pair[1 - pair[4]]
        own = rows_of(sector_matrix(basis, bras, near), 0, windows.kept[near])
        kets = rows_of(sector_matrix(basis, bras, far), windows.start[far], windows.stop[far])
        rows = own.shape[0]
        half = matrix_at(workspace, 0, elements.shape[0] * rows, kets.shape[1])
        times_operators(basis, terms, earlier, pair, pair[4], own, marks, half)
        for i in range(elements.shape[0]):
            target = matrix_at(row_of(elements, i), pair[2], rows, kets.shape[0])
            gemm(1.0, rows_of(half, i * rows, (i + 1) * rows), PLAIN, kets, ADJOINT, 0.0, target)


@without_allocation
def _from_site(
    basis: Basis,
    bras: np.ndarray,
    windows: Windows,
    terms: Terms,
    reduced: np.ndarray,
    elements: np.ndarray,
) -> None:
    for index in range(windows.rows.shape[0]):
        pair = row_of(windows.rows, index)
        side = pair[4]
        near, far = pair[side], pair[1 - side]
        own = rows_of(sector_matrix(basis, bras, near), 0, windows.kept[near])
        kets = rows_of(sector_matrix(basis, bras, far), windows.start[far], windows.stop[far])
        for term in range(terms.first[pair[3]], terms.first[pair[3] + 1]):
            bra, ket, copy = terms.rows[term, 0], terms.rows[term, 1], terms.rows[term, 3]
            for i in range(reduced.shape[0]):
                alpha = terms.factors[term] * reduced[i, copy, basis.site[bra], basis.site[ket]]
                if alpha != 0:
                    part = path_columns(basis, own, terms.rows[term, side])
                    source = path_columns(basis, kets, terms.rows[term, 1 - side])
                    target = matrix_at(row_of(elements, i), pair[2], own.shape[0], kets.shape[0])
                    alpha = alpha.conjugate() if side else alpha
                    gemm(alpha, part, PLAIN, source, ADJOINT, 1.0, target)


@without_allocation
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


@without_allocation_fastmath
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
