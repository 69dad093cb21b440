"""The matrix elements and weights of one shell's transitions."""

from typing import NamedTuple

import numpy as np

from adanrg.solver.engine.basis import Basis, matrix_at, sector_matrix
from adanrg.solver.engine.density_matrix import Density
from adanrg.solver.engine.histogram import Bins, bin_transitions
from adanrg.solver.engine.operators import KeptOperators, times_operators
from adanrg.solver.engine.precision import SinglePrecision, round_into
from adanrg.solver.numerics.blas import ADJOINT, PLAIN, gemm
from adanrg.solver.numerics.compiled import compiled
from adanrg.solver.symmetry.coupling import Terms

_THERMAL_ROWS = 192  # per product: enough for BLAS, and few enough to stay in the cache


class States(NamedTuple):
    bras: np.ndarray
    single_bras: np.ndarray
    energies: np.ndarray
    slopes: np.ndarray
    shares: np.ndarray  # by sector, the weight of a reduced element that ends there
    closest: float  # the smallest frequency that the shell resolves


class _Patch(NamedTuple):
    """Transitions from some states of one sector, the rows, to discarded ones of another."""

    first_row: int  # among the shell's states, like the next
    first_column: int
    doubled: int  # among the first columns, the mirror image counts every transition once more
    adjoint: bool
    thermal: bool  # whether the weights of discarded states count


@compiled
def add_transitions(
    basis: Basis,
    states: States,
    density: Density,
    single_part: SinglePrecision,
    pairs: np.ndarray,
    mirrored: bool,
    terms: Terms,
    earlier: KeptOperators,
    units: np.ndarray,
    elements: np.ndarray,
    bins: Bins,
) -> None:
    """Bin the transitions of each row of `allocate`, and put the kept ones into `elements`.

    Only transitions with a kept or a thermal state have weight. Those states make the rows: first
    the ones of `out`, then, through the adjoint, those of `in`. `units` are the operators' sizes.
    """
    count = len(elements)
    largest = np.diff(basis.first_state).max()
    room = count * largest * max(density.kept.max(), min(density.thermal.max(), _THERMAL_ROWS))
    work = np.empty((2, room), states.bras.dtype)
    single = np.empty((2, room), states.single_bras.dtype)
    for index in range(len(pairs)):
        out, sector, place = pairs[index, 0], pairs[index, 1], pairs[index, 2]
        own_mirror, norm = mirrored and out == sector, np.sqrt(states.shares[out])
        for side in range(1 if own_mirror else 2):
            near, far, form = (sector, out, ADJOINT) if side else (out, sector, PLAIN)
            bras = sector_matrix(basis, states.bras, near)
            kets = sector_matrix(basis, states.bras, far)
            kept, far_kept, size = density.kept[near], density.kept[far], len(kets)
            for chunk in range(1 + (density.thermal[near] + _THERMAL_ROWS - 1) // _THERMAL_ROWS):
                start, rows, first = 0, kept, far_kept
                if chunk:
                    start = kept + (chunk - 1) * _THERMAL_ROWS
                    rows = min(_THERMAL_ROWS, kept + density.thermal[near] - start)
                    first = start if own_mirror else first + side * density.thermal[far]
                goes_on = not chunk and not side and place >= 0
                if rows == 0 or (first == size and not goes_on):
                    continue
                half = matrix_at(work[0], 0, count * rows, size)
                own = bras[start : start + rows]
                times_operators(basis, terms, earlier, pairs[index], form, own, half)
                for i in range(count if goes_on else 0):
                    target = matrix_at(elements[i], place, kept, far_kept)
                    part = half[i * rows : (i + 1) * rows]
                    gemm(1.0, part, PLAIN, kets[:far_kept], ADJOINT, 0.0, target)
                if first == size:
                    continue

                a, b = basis.first_state[near] + start, basis.first_state[far] + first
                thermal = chunk > 0 or density.weights[b] > 0
                patch = _Patch(a, b, rows if own_mirror and chunk else 0, side == 1, thermal)
                corner = 0 if chunk else kept
                heavy = rows
                if single_part.used:
                    for i in range(count):
                        span = slice(i * rows * size, (i + 1) * rows * size)
                        round_into(single[0][span], work[0][span], 1 / units[i])
                    rho = matrix_at(single_part.matrices, density.first_kept[near], corner, corner)
                    columns = sector_matrix(basis, states.single_bras, far)[first:]
                    _bin(states, density, patch, rho, rows, columns, single, units * norm, bins)
                    heavy = 0 if chunk else single_part.heavy[near]
                    patch = _Patch(a, b, 0, side == 1, False)
                    for i in range(1, count):
                        for k in range(heavy * size):
                            work[0, i * heavy * size + k] = work[0, i * rows * size + k]
                if heavy:
                    exact = matrix_at(density.matrices, density.first_kept[near], corner, corner)
                    same = np.full(count, norm)
                    _bin(states, density, patch, exact, heavy, kets[first:], work, same, bins)


@compiled
def _bin(
    states: States,
    density: Density,
    patch: _Patch,
    rho: np.ndarray,
    rows: int,
    kets: np.ndarray,
    work: np.ndarray,
    units: np.ndarray,
    bins: Bins,
) -> None:
    """`work[0]` stacks each operator times the bras. `rho` is empty for discarded rows."""
    a, b, height, width = patch.first_row, patch.first_column, len(units) * rows, len(kets)
    block, weighted = matrix_at(work[1], 0, height, width), matrix_at(work[0], 0, height, width)
    gemm(1.0, matrix_at(work[0], 0, height, kets.shape[1]), PLAIN, kets, ADJOINT, 0.0, block)
    # weighted = rho T + T rho
    column_weights = density.weights[b : b + width]
    for row in range(height if patch.thermal else 0):
        weight, source, target = density.weights[a + row % rows], block[row], weighted[row]
        for k in range(width):
            target[k] = (weight + column_weights[k]) * source[k]
        for k in range(patch.doubled):
            target[k] /= 2
    for top in range(0, height if len(rho) else 0, rows):
        part, total = block[top : top + rows], weighted[top : top + rows]
        gemm(1.0, rho[:rows, :rows], PLAIN, part, PLAIN, 1.0 * patch.thermal, total)
    bin_transitions(
        bins,
        block,
        weighted,
        units,
        states.energies[a : a + rows],
        states.slopes[a : a + rows],
        states.energies[b : b + width],
        states.slopes[b : b + width],
        patch.adjoint,
        states.closest,
    )
