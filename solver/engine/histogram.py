"""The inner loop of a solve: transitions go into a histogram of frequency and width."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from adanrg.solver.numerics.bins import STEPS_TO_LOG_LAMBDA, WIDTH_BINS, BinGrid
from adanrg.solver.numerics.compiled import compiled

# The exponent and 7 leading bits of a double place it to within less than one frequency bin.
_BIT_SHIFT = 52 - 7
_LANES = 4  # pairs of operators that one vector instruction adds
# Sheets: lines beyond the gap's edge, by their xi; those between sub-gap levels; and all others.
ALL, EDGE, LINES, REST = range(4)
BOUND = 1e-6  # in units of the gap: a level that is closer to the edge belongs to the continuum
# Rates of ln(xi), in units of ln(Lambda): a faster line passes the edge from a lower threshold.
_FAST, _FASTEST = 1.2, 4.0
_SAME_LINE = 1e-3  # in units of the gap: thermal quasiparticles shift a line by less than this


class Bins(NamedTuple):
    """A histogram as compiled loops see it."""

    # (frequency, width, pair). One more width holds the variance that splitting has added.
    cells: np.ndarray
    pairs: np.ndarray
    nodes: np.ndarray
    inverse_steps: np.ndarray
    # A table from the leading bits of a frequency to its bin saves a logarithm.
    bin_of_key: np.ndarray
    first_key: int
    width_factor: float
    # With a gap, `cells` holds all transitions once more, shared out over three further sheets.
    sheet_rows: int
    gap: float
    is_thermal: bool
    lines: np.ndarray


@dataclass(frozen=True, eq=False)
class Gap:
    """A gap's `edge`, and the frequencies of the `lines` between the levels below it.

    A line that the operators cannot drive is at infinity.
    """

    edge: float
    lines: np.ndarray
    is_thermal: bool


class Histogram:
    """Collects transitions. Each is split linearly between two frequencies and two widths."""

    def __init__(self, grid: BinGrid, pairs: np.ndarray, gap: Gap | None = None) -> None:
        self._grid, rows = grid, 2 * grid.count + 1
        nodes = np.append(0.0, grid.positive)
        first, last = nodes[[1, -1]].view(np.int64) >> _BIT_SHIFT
        starts = (np.arange(first - 1, last + 1) << _BIT_SHIFT).view(np.float64)
        lanes = 1 if len(pairs) == 1 else _LANES * math.ceil(len(pairs) / _LANES)
        self.bins = Bins(
            _aligned_zeros(rows * (REST + 1 if gap else 1), WIDTH_BINS + 1, lanes),
            np.ascontiguousarray(pairs, dtype=np.int64),
            nodes,
            1 / np.diff(nodes),
            np.minimum(np.searchsorted(nodes, starts, "right") - 1, grid.count - 2),
            int(first) - 1,
            STEPS_TO_LOG_LAMBDA**2 / grid.log_lambda,
            rows,
            gap.edge if gap else 0.0,
            bool(gap and gap.is_thermal),
            gap.lines if gap else np.zeros(1),
        )

    @property
    def weights(self) -> np.ndarray:
        return self.sheet(ALL)

    def sheet(self, index: int) -> np.ndarray:
        """(frequency, width, pair). Lines are in the rows of their numbers."""
        rows = self.bins.sheet_rows
        return self.bins.cells[
            index * rows : (index + 1) * rows, :WIDTH_BINS, : len(self.bins.pairs)
        ]

    def sharpened(self) -> np.ndarray:
        """Weights (frequency, pair) without the variance that splitting them has added.

        Sums over a smooth kernel, such as Matsubara values, then have an error of third order.
        """
        count, nodes = self._grid.count, self._grid.positive[:, None]
        steps = np.diff(nodes, axis=0)
        inner, outer = steps[:-1], steps[1:]
        weights = np.einsum("fwp->fp", self.weights)
        spread = self.bins.cells[: len(weights), WIDTH_BINS, : weights.shape[1]]
        for side in (slice(count + 1, None), slice(count - 1, None, -1)):
            variance = spread[side][:-1] * steps**2
            share = (variance[:-1] + variance[1:]) / 2
            weights[side][:-2] -= share / (inner * (inner + outer))
            weights[side][1:-1] += share / (inner * outer)
            weights[side][2:] -= share / (outer * (inner + outer))
        return weights


def _aligned_zeros(*shape: int) -> np.ndarray:
    """So that no vector straddles two cache lines."""
    memory = np.zeros(math.prod(shape) + _LANES)
    start = -memory.ctypes.data // 8 % _LANES
    return memory[start : start + math.prod(shape)].reshape(shape)


@intrinsic
def _add(typing: Any, flat: Any, index: Any, factor: Any, values: Any) -> Any:
    """flat[index : index + len(values)] += factor * values, for a tuple of doubles."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.VectorType(ir.DoubleType(), len(values))

        def vector(scalars: list[Any]) -> Any:
            result = ir.Constant(kind, ir.Undefined)
            for lane, scalar in enumerate(scalars):
                result = builder.insert_element(result, scalar, ir.IntType(32)(lane))
            return result

        data = context.make_array(flat)(context, builder, arguments[0]).data
        target = builder.bitcast(builder.gep(data, [arguments[1]]), kind.as_pointer())
        terms = vector(cgutils.unpack_tuple(builder, arguments[3]))
        product = builder.fmul(vector([arguments[2]] * len(values)), terms, flags=["contract"])
        total = builder.fadd(builder.load(target, align=8), product, flags=["contract"])
        builder.store(total, target, align=8)
        return context.get_dummy_value()

    return types.none(flat, types.intp, types.float64, values), generate


@compiled
def bin_transitions(
    bins: Bins,
    elements: np.ndarray,
    weighted: np.ndarray,
    units: np.ndarray,
    row_energies: np.ndarray,
    row_slopes: np.ndarray,
    energies: np.ndarray,
    slopes: np.ndarray,
    adjoint: bool,
    closest: float,
) -> None:
    """Add conj(elements[i]) * weighted[j], made Hermitian, for every pair (i, j).

    Both arrays stack one matrix per operator, in that operator's unit. Its rows are the final
    states, or the initial ones if it is the operator's `adjoint`. No weight is put closer to zero
    frequency than `closest`.
    """
    cells, pairs, nodes, inverse_steps, bin_of_key, first_key, width_factor = bins[:7]
    rows, direction = len(row_energies), -1 if adjoint else 1
    size, lanes = len(energies), cells.shape[2]
    flat, row_stride = cells.reshape(-1), (WIDTH_BINS + 1) * lanes
    centre, groups = bins.sheet_rows // 2 * row_stride, (lanes + _LANES - 1) // _LANES
    moves, places, sheets = np.empty((2, size)), np.empty((3, size)), np.zeros(size, np.int64)
    distance, width, share = places[0], places[1], places[2]
    sweeps, sheet_stride = 2 + bins.is_thermal if bins.gap else 1, bins.sheet_rows * row_stride
    bits = distance.view(np.int64)
    values = np.zeros((lanes, size))
    for row in range(rows):
        energy, slope = row_energies[row], row_slopes[row]
        # These loops vectorize over transitions; the last one can only do so over pairs.
        for k in range(size):
            distance[k] = max(abs(energy - energies[k]), closest)
            ratio = width_factor * abs(slope - slopes[k]) / (distance[k] + 1e-300)
            width[k] = min(math.sqrt(ratio), WIDTH_BINS - 1.000001)
        for k in range(size if bins.gap else 0):
            moves[0, k], moves[1, k] = distance[k], abs(slope - slopes[k])
        for c in range(len(pairs)):
            i, j, imaginary = pairs[c, 0], pairs[c, 1], pairs[c, 2] == 1
            a, rho_a = elements[i * rows + row], weighted[i * rows + row]
            b, rho_b = elements[j * rows + row], weighted[j * rows + row]
            factor, line = 0.5 * units[i] * units[j] * (direction if imaginary else 1), values[c]
            for k in range(size):
                value = a[k].conjugate() * rho_b[k] + rho_a[k].conjugate() * b[k]
                line[k] = factor * (value.imag if imaginary else value.real)
        for turn in range(sweeps * groups):
            sweep, lane = turn // groups, turn % groups * _LANES
            if sweep and not lane:
                _sort_by_gap(bins, sweep, closest, moves, places, sheets)
            group = values[lane:]
            for k in range(np.uint64(size)):
                first, part = centre + lane, 1.0
                if sweep:
                    first, part = first + sheets[k] * sheet_stride, share[k]
                    if part == 0:
                        continue
                key = min(max((bits[k] >> _BIT_SHIFT) - first_key, 0), len(bin_of_key) - 1)
                node = bin_of_key[np.uint64(key)]
                node += distance[k] >= nodes[np.uint64(node + 1)]
                outer = (distance[k] - nodes[np.uint64(node)]) * inverse_steps[np.uint64(node)]
                column = int(width[k])
                step = row_stride * (direction if energy >= energies[k] else -direction)
                place = first + step * node, step, column, outer, width[k] - column, part
                if lanes == 1:
                    _split(flat, lanes, place, (group[0, k],))
                else:
                    _split(flat, lanes, place, (group[0, k], group[1, k], group[2, k], group[3, k]))


@compiled
def _sort_by_gap(
    bins: Bins,
    sweep: int,
    closest: float,
    moves: np.ndarray,
    places: np.ndarray,
    sheets: np.ndarray,
) -> None:
    """From `moves` (frequency, slope) to `places` (distance, width, share) and `sheets`.

    The first sweep takes what lies at the edge, where xi = sqrt(omega^2 - gap^2) is binned, and the
    lines. The second takes the rest. A sudden change of sheet would show as a ripple.
    """
    gap, lines = bins.gap, bins.lines
    for k in range(len(sheets)):
        # What a shell cannot resolve lies beyond the edge, as it lies beyond zero without a gap.
        omega = max(moves[0, k], closest + gap) if closest else moves[0, k]
        distance, rate, share, sheet = 0.0, 0.0, 0.0, LINES
        if omega >= gap * (1 - BOUND):
            square = max((omega - gap) * (omega + gap), 1e-300)
            distance, rate, sheet = math.sqrt(square), moves[1, k] * omega / square, EDGE
            along = (rate * bins.width_factor / STEPS_TO_LOG_LAMBDA**2 - _FAST) / (_FASTEST - _FAST)
            share = (1 - min(max(along, 0.0), 1.0) ** 2) ** 2 if bins.is_thermal else 1.0
        else:
            nearest = _SAME_LINE * gap
            for line in range(len(lines)):
                if abs(omega - lines[line]) < nearest:
                    nearest, distance, share = abs(omega - lines[line]), bins.nodes[line], 1.0
        if sweep > 1:
            distance, rate, share, sheet = omega, moves[1, k] / (omega + 1e-300), 1 - share, REST
        width = min(math.sqrt(bins.width_factor * rate), WIDTH_BINS - 1.000001)
        places[0, k], places[1, k], places[2, k], sheets[k] = distance, width, share, sheet


@compiled
def _split(flat: np.ndarray, lanes: int, place: Any, values: Any) -> None:
    frequency, step, column, along, wider, share = place
    near, inner, outer = frequency + column * lanes, share - share * along, share * along
    _add(flat, frequency + WIDTH_BINS * lanes, along * inner, values)
    _add(flat, near, inner - inner * wider, values)
    _add(flat, near + lanes, inner * wider, values)
    _add(flat, near + step, outer - outer * wider, values)
    _add(flat, near + step + lanes, outer * wider, values)
