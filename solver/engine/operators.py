"""Tensor operators in the eigenbasis of a shell."""

from typing import NamedTuple

import numpy as np

from adanrg.solver.engine.basis import Basis, matrix_at, sector_matrix
from adanrg.solver.engine.input import SiteOperators
from adanrg.solver.engine.shell import Shell
from adanrg.solver.engine.work_share import WorkShare
from adanrg.solver.numerics.blas import ADJOINT, PLAIN, gemm
from adanrg.solver.numerics.compiled import compiled, compiled_in_any_order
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
    place, rows, size = _lay_out(shell.tables().pairs(rank), shell.kept)
    return KeptOperators(np.array(rank), place, np.zeros((count, size), dtype)), rows


@compiled
def _lay_out(pairs: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    block, blocks, copies = np.empty(len(kept), np.int64), 0, 1
    for sector in range(len(kept)):
        block[sector] = blocks
        blocks += kept[sector] > 0
    for index in range(len(pairs)):
        copies = max(copies, pairs[index, 2] + 1)
    place, rows, size = np.full((blocks, blocks, copies), -1), np.full((len(pairs), 4), -1), 0
    for index in range(len(pairs)):
        out, sector = pairs[index, 0], pairs[index, 1]
        rows[index, 0], rows[index, 1], rows[index, 3] = out, sector, index
        if kept[out] and kept[sector]:
            rows[index, 2] = place[block[out], block[sector], pairs[index, 2]] = size
            size += kept[out] * kept[sector]
    return place, rows, size


def _mine(work_share: WorkShare, shell: Shell, pairs: np.ndarray) -> np.ndarray:
    pairs = pairs[pairs[:, 2] >= 0]
    return pairs[work_share.share(shell.kept[pairs[:, :2]].prod(axis=1) * shell.sizes[pairs[:, 1]])]


def carry(
    shell: Shell, bras: np.ndarray, earlier: KeptOperators, work_share: WorkShare
) -> KeptOperators:
    """Operators of the shell before, between this shell's kept multiplets: U^+ (T x 1) U."""
    operators, pairs = allocate(shell, rank_of(earlier), len(earlier.elements), bras.dtype)
    terms, mine = shell.tables().block_operator(rank_of(earlier)), _mine(work_share, shell, pairs)
    _carry(shell.basis, bras, shell.kept, mine, terms, earlier, operators.elements)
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


@compiled
def times_operators(
    basis: Basis,
    terms: Terms,
    operators: KeptOperators,
    pair: np.ndarray,
    form: int,
    bras: np.ndarray,
    half: np.ndarray,
) -> None:
    """Stack in `half`, for each operator T of the shell before, `bras` times <out|T|in>.

    With the form ADJOINT, `bras` belong to the sector `in` and meet the adjoint of that matrix.
    """
    far, rows = pair[1] if form == PLAIN else pair[0], len(bras)
    first = basis.first_path[far]
    written = np.zeros(basis.first_path[far + 1] - first)
    for term in range(terms.first[pair[3]], terms.first[pair[3] + 1]):
        left, right = terms.rows[term, 0], terms.rows[term, 1]
        near, path = (left, right) if form == PLAIN else (right, left)
        place = operators.place[basis.block[left], basis.block[right], terms.rows[term, 2]]
        height, width = basis.stop[left] - basis.start[left], basis.stop[right] - basis.start[right]
        source = bras[:, basis.start[near] : basis.stop[near]]
        for i in range(len(operators.elements)):
            block = matrix_at(operators.elements[i], place, height, width)
            target = half[i * rows : (i + 1) * rows, basis.start[path] : basis.stop[path]]
            gemm(terms.factors[term], source, PLAIN, block, form, written[path - first], target)
        written[path - first] = 1.0
    for path in range(first, first + len(written)):
        for row in range(0 if written[path - first] else len(half)):
            for column in range(basis.start[path], basis.stop[path]):
                half[row, column] = 0


@compiled
def _carry(
    basis: Basis,
    bras: np.ndarray,
    kept: np.ndarray,
    pairs: np.ndarray,
    terms: Terms,
    earlier: KeptOperators,
    elements: np.ndarray,
) -> None:
    for index in range(len(pairs)):
        out, sector, place = pairs[index, 0], pairs[index, 1], pairs[index, 2]
        rows, kets = kept[out], sector_matrix(basis, bras, sector)[: kept[sector]]
        half = np.empty((len(elements) * rows, kets.shape[1]), bras.dtype)
        own = sector_matrix(basis, bras, out)[:rows]
        times_operators(basis, terms, earlier, pairs[index], PLAIN, own, half)
        for i in range(len(elements)):
            target = matrix_at(elements[i], place, rows, len(kets))
            gemm(1.0, half[i * rows : (i + 1) * rows], PLAIN, kets, ADJOINT, 0.0, target)


@compiled
def _from_site(
    basis: Basis,
    bras: np.ndarray,
    kept: np.ndarray,
    pairs: np.ndarray,
    terms: Terms,
    reduced: np.ndarray,
    elements: np.ndarray,
) -> None:
    for index in range(len(pairs)):
        out, sector, place = pairs[index, 0], pairs[index, 1], pairs[index, 2]
        left = sector_matrix(basis, bras, out)[: kept[out]]
        right = sector_matrix(basis, bras, sector)[: kept[sector]]
        for term in range(terms.first[pairs[index, 3]], terms.first[pairs[index, 3] + 1]):
            bra, ket, copy = terms.rows[term, 0], terms.rows[term, 1], terms.rows[term, 3]
            for i in range(len(reduced)):
                alpha = terms.factors[term] * reduced[i, copy, basis.site[bra], basis.site[ket]]
                if alpha != 0:
                    part = left[:, basis.start[bra] : basis.stop[bra]]
                    source = right[:, basis.start[ket] : basis.stop[ket]]
                    target = matrix_at(elements[i], place, len(left), len(right))
                    gemm(alpha, part, PLAIN, source, ADJOINT, 1.0, target)


@compiled
def fill_adjoints(
    kept: np.ndarray, pairs: np.ndarray, terms: Terms, phases: np.ndarray, elements: np.ndarray
) -> None:
    """Complete real, self-adjoint operators from their blocks with out > in."""
    for index in range(len(pairs)):
        out, sector, place = pairs[index, 0], pairs[index, 1], pairs[index, 2]
        if out >= sector or place < 0:
            continue
        for term in range(terms.first[index], terms.first[index + 1]):
            for i in range(len(phases)):
                source = matrix_at(
                    elements[i], pairs[terms.rows[term, 0], 2], kept[sector], kept[out]
                )
                target = matrix_at(elements[i], place, kept[out], kept[sector])
                for row in range(len(target)):
                    for column in range(len(source)):
                        target[row, column] += terms.factors[term] * phases[i] * source[column, row]


@compiled_in_any_order
def mean_squares(operators: KeptOperators, sizes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By operator, the squared elements summed with the weights of both their multiplets."""
    totals, stops = np.zeros(len(operators.elements)), np.cumsum(sizes)
    for a, b, copy in np.ndindex(operators.place.shape):
        place = int(operators.place[a, b, copy])
        for i in range(len(totals) if place >= 0 else 0):
            block = matrix_at(operators.elements[i], place, sizes[a], sizes[b])
            left, right = weights[stops[a] - sizes[a] :], weights[stops[b] - sizes[b] :]
            total = 0.0
            for row in range(sizes[a]):
                line, weight = block[row], left[row]
                for k in range(len(line)):
                    total += (weight + right[k]) * (line[k] * np.conj(line[k])).real
            totals[i] += total
    return totals
