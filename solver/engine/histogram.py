"""The inner loop of a solve: transitions go into a histogram of frequency and width."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from adanrg.core.numerics.bins import STEPS_TO_LOG_LAMBDA, WIDTH_BINS, BinGrid
from adanrg.core.numerics.compiled import inner
from adanrg.core.numerics.views import row_of, vector_at

# The exponent and 7 leading bits of a double place it to within less than one frequency bin.
_BIT_SHIFT = 52 - 7
_LANES = 4  # pairs of operators that one vector instruction adds
# Sheets: peaks beyond the gap's edge, by their xi; those between sub-gap levels; and all others.
ALL, EDGE, PEAKS, REST = range(4)
BOUND = 1e-6  # in units of the gap: a level that is closer to the edge belongs to the continuum
# Rates of ln(xi), in units of ln(Lambda): a faster peak passes the edge from a lower threshold.
_FAST, _FASTEST = 1.2, 4.0
_SAME_PEAK = 1e-3  # in units of the gap: thermal quasiparticles shift a peak by less than this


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


class Row(NamedTuple):
    """Room for the transitions from one state."""

    values: np.ndarray  # (pair, transition)
    frequency: np.ndarray
    speed: np.ndarray  # how fast it changes with z
    # Where they go: the frequency on the sheet's axis, also as an integer, the width, and how much.
    distance: np.ndarray
    bits: np.ndarray
    width: np.ndarray
    share: np.ndarray
    sheet: np.ndarray

    @classmethod
    def of(cls, bins: Bins, length: int) -> "Row":
        frequency, speed, distance, width = np.empty((4, length))
        place = distance, distance.view(np.int64), width, np.ones(length), np.zeros(length, int)
        return cls(np.zeros((bins.cells.shape[2], length)), frequency, speed, *place)


@dataclass(frozen=True, eq=False)
class Gap:
    """A gap's `edge`, and the frequencies of the `peaks` between the levels below it.

    A peak that the operators cannot drive is at infinity.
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
        self._by_thread = {0: self.bins}

    def of_thread(self, thread: int) -> Bins:
        if thread not in self._by_thread:
            cells = _aligned_zeros(*self.bins.cells.shape)
            self._by_thread[thread] = self.bins._replace(cells=cells)
        return self._by_thread[thread]

    def gather_threads(self) -> None:
        for thread in sorted(self._by_thread)[1:]:
            self.bins.cells[:] += self._by_thread.pop(thread).cells

    @property
    def weights(self) -> np.ndarray:
        return self.sheet(ALL)

    def sheet(self, index: int) -> np.ndarray:
        """(frequency, width, pair). Peaks are in the rows of their numbers."""
        rows = self.bins.sheet_rows
        return self.bins.cells[
            index * rows : (index + 1) * rows, :WIDTH_BINS, : len(self.bins.pairs)
        ]

    def deconvolved(self) -> np.ndarray:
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
def _add(typing: Any, flat: Any, places: Any, factors: Any, values: Any) -> Any:
    """flat[place : place + len(values)] += factor * values, for each place and its factor."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.VectorType(ir.DoubleType(), len(values))

        def vector(scalars: list[Any]) -> Any:
            result = ir.Constant(kind, ir.Undefined)
            for lane, scalar in enumerate(scalars):
                result = builder.insert_element(result, scalar, ir.IntType(32)(lane))
            return result

        data = context.make_array(flat)(context, builder, arguments[0]).data
        indices, weights, terms = (cgutils.unpack_tuple(builder, each) for each in arguments[1:])
        together = vector(terms)
        for index, weight in zip(indices, weights, strict=True):
            target = builder.bitcast(builder.gep(data, [index]), kind.as_pointer())
            product = builder.fmul(vector([weight] * len(values)), together, flags=["contract"])
            total = builder.fadd(builder.load(target, align=8), product, flags=["contract"])
            builder.store(total, target, align=8)
        return context.get_dummy_value()

    return types.none(flat, places, factors, values), generate


@inner
def bin_row(
    bins: Bins,
    row: Row,
    level: tuple[float, float],
    energies: np.ndarray,
    slopes: np.ndarray,
    direction: int,
    closest: float,
) -> None:
    """Add the `values` of the transitions between one `level`, with its slope, and the others.

    That level is the final state, or the initial one if `direction` is -1. No weight is put closer
    to zero frequency than `closest`.
    """
    cells, nodes, lanes = bins.cells, bins.nodes, bins.cells.shape[2]
    flat, row_stride = vector_at(cells, 0, cells.size), (WIDTH_BINS + 1) * lanes
    centre, sheet_stride = bins.sheet_rows // 2 * row_stride, bins.sheet_rows * row_stride
    distance, width, last_key = row.distance, row.width, bins.bin_of_key.size - 1
    size = energies.size
    # These loops vectorize over transitions; the last one can only do so over pairs.
    for k in range(size):
        row.frequency[k], row.speed[k] = level[0] - energies[k], math.fabs(level[1] - slopes[k])
    for k in range(size):
        distance[k] = max(math.fabs(row.frequency[k]), closest)
        ratio = bins.width_factor * row.speed[k] / (distance[k] + 1e-300)
        width[k] = min(math.sqrt(ratio), WIDTH_BINS - 1.000001)
    for sweep in range(1 + (bins.gap > 0) * (1 + bins.is_thermal)):
        if sweep:
            _sort_by_gap(bins, sweep, closest, row, size)
        for lane in range(0, lanes, _LANES):
            values = vector_at(row_of(row.values, lane), 0, size)
            for k in range(np.uint64(size)):
                first, share = centre + lane, 1.0
                if sweep:
                    first, share = first + row.sheet[k] * sheet_stride, row.share[k]
                    if share == 0:
                        continue
                key = min(max((row.bits[k] >> _BIT_SHIFT) - bins.first_key, 0), last_key)
                node = bins.bin_of_key[np.uint64(key)]
                node += distance[k] >= nodes[np.uint64(node + 1)]
                along = (distance[k] - nodes[np.uint64(node)]) * bins.inverse_steps[np.uint64(node)]
                column = np.int64(width[k])
                step = row_stride * (direction if row.frequency[k] >= 0 else -direction)
                frequency, wider = first + step * node, width[k] - column
                near, outer = frequency + column * lanes, share * along
                rest = share - outer
                places = (
                    frequency + WIDTH_BINS * lanes,
                    near,
                    near + lanes,
                    near + step,
                    near + step + lanes,
                )
                factors = (
                    along * rest,
                    rest - rest * wider,
                    rest * wider,
                    outer - outer * wider,
                    outer * wider,
                )
                if lanes == 1:
                    _add(flat, places, factors, (values[k],))
                else:
                    own = row.values
                    _add(
                        flat,
                        places,
                        factors,
                        (
                            values[k],
                            own[np.uint64(lane + 1), k],
                            own[np.uint64(lane + 2), k],
                            own[np.uint64(lane + 3), k],
                        ),
                    )


@inner
def _sort_by_gap(bins: Bins, sweep: int, closest: float, row: Row, size: int) -> None:
    """From frequency and speed to distance, width, share and sheet.

    The first sweep takes what lies at the edge, where xi = sqrt(omega^2 - gap^2) is binned, and the
    peaks. The second takes the rest. A sudden change of sheet would show as a ripple.
    """
    gap, lines = bins.gap, bins.lines
    for k in range(size):
        # What a shell cannot resolve lies beyond the edge, as it lies beyond zero without a gap.
        omega = max(math.fabs(row.frequency[k]), (closest + gap) * (closest > 0))
        distance, rate, share, sheet = 0.0, 0.0, 0.0, PEAKS
        if omega >= gap * (1 - BOUND):
            square = max((omega - gap) * (omega + gap), 1e-300)
            distance, rate, sheet = math.sqrt(square), row.speed[k] * omega / square, EDGE
            along = (rate * bins.width_factor / STEPS_TO_LOG_LAMBDA**2 - _FAST) / (_FASTEST - _FAST)
            along = min(max(along, 0.0), 1.0) * bins.is_thermal
            share = (1 - along * along) * (1 - along * along)
        else:
            nearest = _SAME_PEAK * gap
            for line in range(lines.size):
                if math.fabs(omega - lines[line]) < nearest:
                    nearest, distance, share = math.fabs(omega - lines[line]), bins.nodes[line], 1.0
        if sweep > 1:
            distance, rate, share, sheet = omega, row.speed[k] / (omega + 1e-300), 1 - share, REST
        width = min(math.sqrt(bins.width_factor * rate), WIDTH_BINS - 1.000001)
        row.distance[k], row.width[k], row.share[k], row.sheet[k] = distance, width, share, sheet
