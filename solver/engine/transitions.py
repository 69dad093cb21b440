"""The matrix elements and weights of one shell's transitions."""

from typing import NamedTuple

import numpy as np

from adanrg.core.numerics.blas import ADJOINT, PLAIN, gemm
from adanrg.core.numerics.compiled import without_allocation
from adanrg.core.numerics.threads import parallel_for
from adanrg.core.numerics.views import columns_of, matrix_at, row_of, rows_of, vector_at
from adanrg.solver.engine.basis import Basis, sector_matrix
from adanrg.solver.engine.density_matrix import Density
from adanrg.solver.engine.histogram import Bins, Histogram, Row, bin_row
from adanrg.solver.engine.operators import KeptOperators, times_operators
from adanrg.solver.symmetry.coupling import Terms

_THERMAL_ROWS = 192  # per product: enough for BLAS, and few enough to stay in the cache


class States(NamedTuple):
    """What the transitions of a shell need, whatever their precision."""

    basis: Basis
    terms: Terms
    energies: np.ndarray
    slopes: np.ndarray
    kept: np.ndarray
    first_kept: np.ndarray
    weights: np.ndarray
    shares: np.ndarray  # by sector, the weight of a reduced element that ends there
    closest: float  # the smallest frequency that the shell resolves


class Matrices(NamedTuple):
    """A shell in one precision."""

    bras: np.ndarray
    earlier: KeptOperators  # the operators of the shell before, in their `units`
    units: np.ndarray
    density: np.ndarray
    elements: np.ndarray  # where they go between this shell's kept states


# A patch holds the transitions from some states of one sector, its rows, to discarded ones of
# another. The first four columns are its row of `allocate`.
_SIDE, _START, _ROWS, _BINNED, _FIRST, _DOUBLED, _THERMAL = range(4, 11)


def patches_of(
    sizes: np.ndarray, density: Density, pairs: np.ndarray, mirrored: bool, heavy: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Those in double precision, and those in single: all but the `heavy` states, if given.

    Only transitions with a kept or a thermal state have weight. Those states make the rows: on side
    0 the ones of `out`, and on side 1, through the adjoint, those of `in`.

    A patch has its rows from START on, and its columns from FIRST on. The first BINNED rows are
    binned, with the weights of discarded states if THERMAL. Among the first DOUBLED columns, the
    mirror image counts every transition once more.
    """
    is_own_mirror = (pairs[:, 0] == pairs[:, 1]) & mirrored
    sides = np.zeros((2 * len(pairs) - is_own_mirror.sum(), _THERMAL + 1), np.int64)
    sides[: len(pairs), :4], sides[len(pairs) :, :4] = pairs, pairs[~is_own_mirror]
    sides[len(pairs) :, 2], sides[len(pairs) :, _SIDE] = -1, 1
    near = np.where(sides[:, _SIDE], sides[:, 1], sides[:, 0])
    far = sides[:, 0] + sides[:, 1] - near
    kept, thermal = density.kept[near], density.thermal[near]
    sides[:, _FIRST], sides[:, _THERMAL] = density.kept[far], density.thermal[far] > 0
    sides[:, _ROWS], sides[:, _BINNED] = kept, kept * (density.kept[far] < sizes[far])
    double, single = [sides], [sides[:0]]
    if thermal.any():
        own = np.repeat(np.arange(len(sides)), counts := -(-thermal // _THERMAL_ROWS))
        passed = (np.arange(len(own)) - (counts.cumsum() - counts)[own]) * _THERMAL_ROWS
        chunks, is_own_mirror = sides[own], (near == far)[own] & mirrored
        chunks[:, 2], chunks[:, _START], chunks[:, _THERMAL] = -1, kept[own] + passed, 1
        chunks[:, _ROWS] = np.minimum(thermal[own] - passed, _THERMAL_ROWS)
        chunks[:, _FIRST] += passed * is_own_mirror + chunks[:, _SIDE] * density.thermal[far[own]]
        chunks[:, _BINNED] = chunks[:, _ROWS] * (chunks[:, _FIRST] < sizes[far[own]])
        chunks[:, _DOUBLED] = chunks[:, _ROWS] * is_own_mirror
        (double if heavy is None else single).append(chunks)
    if heavy is not None:
        is_split = heavy[near] < kept
        single.append(sides[is_split])
        single[-1][:, 2] = -1
        sides[:, _BINNED] = np.minimum(sides[:, _BINNED], heavy[near])
        sides[is_split, _THERMAL] = 0
    tables = np.concatenate(double), np.concatenate(single)
    for table in tables:
        table[:, _ROWS] = np.where(table[:, 2] < 0, table[:, _BINNED], table[:, _ROWS])
    return tables[0][tables[0][:, _ROWS] > 0], tables[1][tables[1][:, _ROWS] > 0]


def add_transitions(
    states: States, matrices: Matrices, patches: np.ndarray, histogram: Histogram
) -> None:
    """Bin the transitions of the patches, and fill in the elements of those that have a place."""
    sizes = np.diff(states.basis.first_state)
    largest, paths = int(sizes.max()), len(states.basis.block)

    def add(thread: int, tasks: np.ndarray) -> None:
        bins, size = (
            histogram.of_thread(thread),
            len(matrices.units) * largest * patches[:, _ROWS].max(),
        )
        workspace, marks = np.empty((2, size), matrices.bras.dtype), np.empty(paths)
        _add_patches(
            states, matrices, patches[tasks], workspace, marks, Row.of(bins, largest), bins
        )

    if len(patches):
        parallel_for(add, 4.0 * patches[:, _ROWS] * sizes[patches[:, 0]] * sizes[patches[:, 1]])


@without_allocation
def _add_patches(
    states: States,
    matrices: Matrices,
    patches: np.ndarray,
    workspace: np.ndarray,
    marks: np.ndarray,
    line: Row,
    bins: Bins,
) -> None:
    basis, units, count = states.basis, matrices.units, matrices.units.size
    for index in range(patches.shape[0]):
        patch = row_of(patches, index)
        side, start, rows, binned = patch[_SIDE], patch[_START], patch[_ROWS], patch[_BINNED]
        near, far, first = patch[side], patch[1 - side], patch[_FIRST]
        own = rows_of(sector_matrix(basis, matrices.bras, near), start, start + rows)
        kets, kept = sector_matrix(basis, matrices.bras, far), states.kept[near]
        size, direction = kets.shape[0], 1 - 2 * side
        width, half = size - first, matrix_at(workspace, 0, count * rows, size)
        times_operators(basis, states.terms, matrices.earlier, patch, side, own, marks, half)
        block = matrix_at(workspace, workspace.shape[1], count * binned, width)
        for i in range(count):
            part = rows_of(half, i * rows, (i + 1) * rows)
            if patch[2] >= 0:
                target = matrix_at(row_of(matrices.elements, i), patch[2], rows, first)
                gemm(1.0, part, PLAIN, kets, ADJOINT, 0.0, target)
            if (i == 0) | (binned < rows):
                target = rows_of(block, i * binned, (i + 1 if binned < rows else count) * binned)
                gemm(1.0, part, PLAIN, rows_of(kets, first, size), ADJOINT, 0.0, target)

        # weighted = rho T + T rho
        weighted = matrix_at(workspace, 0, count * binned, width)
        a, b = basis.first_state[near] + start, basis.first_state[far] + first
        column_weights = vector_at(states.weights, b, width)
        for row in range(count * binned * patch[_THERMAL]):
            weight, source = states.weights[a + row % binned], row_of(block, row)
            product = row_of(weighted, row)
            for k in range(width):
                product[k] = (weight + column_weights[k]) * source[k]
        rho = columns_of(
            matrix_at(matrices.density, states.first_kept[near], kept, kept), 0, binned
        )
        for i in range(count * (start < kept)):
            top, bottom = i * binned, (i + 1) * binned
            total = rows_of(weighted, top, bottom)
            gemm(1.0, rho, PLAIN, rows_of(block, top, bottom), PLAIN, patch[_THERMAL], total)

        # Each pair (i, j) gets conj(T_i) weighted_j, made Hermitian.
        energies, slopes = vector_at(states.energies, b, width), vector_at(states.slopes, b, width)
        for row in range(binned):
            for pair in range(bins.pairs.shape[0]):
                i, j, imaginary = bins.pairs[pair, 0], bins.pairs[pair, 1], bins.pairs[pair, 2] == 1
                x, rho_x = row_of(block, i * binned + row), row_of(weighted, i * binned + row)
                y, rho_y = row_of(block, j * binned + row), row_of(weighted, j * binned + row)
                factor = 0.5 * units[i] * units[j] * states.shares[patch[0]]
                factor, values = factor * (direction if imaginary else 1), row_of(line.values, pair)
                for k in range(width):
                    value = x[k].conjugate() * rho_y[k] + rho_x[k].conjugate() * y[k]
                    values[k] = factor * (value.imag if imaginary else value.real)
                for k in range(patch[_DOUBLED]):
                    values[k] *= 0.5
            own_level = states.energies[a + row], states.slopes[a + row]
            bin_row(bins, line, own_level, energies, slopes, direction, states.closest)
