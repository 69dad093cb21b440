"""From binned weights to smooth curves: a log-Gaussian kernel, then a linear one."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import erf

from adanrg.core.errors import real_number
from adanrg.core.numerics.bins import LOG_STEP, BinGrid, SparseWeights
from adanrg.core.numerics.compiled import without_allocation_fastmath
from adanrg.core.numerics.meshes import cell_edges, mesh_between
from adanrg.core.numerics.views import row_of, vector_at

_GAUSSIAN_REACH = 5.6  # in widths: the kernel is below 1e-13 beyond
_LINEAR_REACH = 36.0  # the same in units of gamma
_SLOW_PEAKS = 3.0  # how much more than their share of the width they get
_BIN_BEAT = 8 * LOG_STEP  # over n_z: the least width, which hides the beat of peaks against bins
_WIDEST = 6.0  # a log-Gaussian beyond this width would spread weight over dozens of decades
_BLOCK = 64  # frequencies in one block of a convolution
_LOST_TAIL = 1e-8  # of a column's weight: the mesh ends where no more than this is left


@dataclass(frozen=True)
class Broadening:
    """The kernels from delta peaks to curves: a log-Gaussian of width sigma, then a linear one.

    Args:
        alpha: Scales sigma. Use 1 to 2.
        gamma: The linear kernel's width, an energy. By default it follows the temperature.
    """

    alpha: float = 1.5
    gamma: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", real_number("alpha", self.alpha, above=0, at_most=1000))
        if self.gamma is not None:
            object.__setattr__(self, "gamma", real_number("gamma", self.gamma, at_least=0))

    def widths(self, rates: np.ndarray, log_lambda: float) -> np.ndarray:
        """n_z times the width of peaks that move by `rates` intervals per unit of z."""
        return self.alpha * log_lambda * rates


@dataclass(frozen=True)
class Adaptive(Broadening):
    """The kernel of Lee and Weichselbaum, Phys. Rev. B 94, 235127: a width for each delta peak.

        sigma = (alpha / n_z) |d ln(omega) / dz|

    Args:
        alpha: The factor on the logarithmic width sigma. Use 1 to 2.
        gamma: The width of the linear kernel that follows, an energy. By default a scan
            chooses it, near 0.1 T.
    """


@dataclass(frozen=True)
class Conventional(Broadening):
    """The kernel of other codes: the same logarithmic width for every delta peak.

        sigma = (alpha / n_z) ln(Lambda)

    Args:
        alpha: The factor on the logarithmic width sigma. Use 1 to 2.
        gamma: The width of the linear kernel that follows, an energy. By default a scan
            chooses it, near 0.1 T.
    """


@dataclass(frozen=True)
class Unbiased(Adaptive):
    """The default kernel: adaptive widths, with the curves extrapolated from them to zero width.

        A = 2 A(sigma, gamma) - A(sqrt(2) sigma, sqrt(2) gamma)

    Args:
        alpha: The factor on the logarithmic width sigma. Use 1 to 2.
        gamma: The width of the linear kernel that follows, an energy. By default 0.55 T.
    """

    alpha: float = 1.1

    def widths(self, rates: np.ndarray, log_lambda: float) -> np.ndarray:
        # Slow peaks crowd unevenly, and the extrapolation makes a wider kernel cheap.
        rates = _SLOW_PEAKS * rates / (1 + (_SLOW_PEAKS - 1) * rates)
        return np.hypot(super().widths(rates, log_lambda), _BIN_BEAT)


BROADENINGS: dict[str, type[Broadening]] = {
    kind.__name__: kind for kind in (Unbiased, Adaptive, Conventional)
}


@dataclass(frozen=True)
class Masses:
    """Weight in cells around the nodes of a logarithmic grid: (node, column)."""

    grid: BinGrid
    values: np.ndarray


def log_gaussian(
    grid: BinGrid,
    weights: SparseWeights,
    broadening: Broadening,
    n_z: float,
    bounds: tuple[float, float] = (0, np.inf),
    elastic: np.ndarray | bool = True,
) -> Masses:
    """Spread weights (frequency, width, column) over ln|omega|.

    The kernel exp(-(ln|w / w_k| / s - s / 4)^2) / (sqrt(pi) s |w|) has unit integral over w and
    over w_k, so it keeps both the sum rule and the height of a flat spectrum. It is integrated over
    the cells, since it can be narrower than they are. `bounds` limit adaptive widths, in
    units of ln(Lambda). Weight at zero frequency stays only in the `elastic` columns.

    The kernel is that of Weichselbaum and von Delft, Phys. Rev. Lett. 99, 076402. The adaptive
    width s = (alpha / n_z) |d ln(w_k) / dz| is from Lee and Weichselbaum, Phys. Rev. B 94, 235127.
    """
    if isinstance(broadening, Conventional):
        bounds = (1, 1)
    rates = np.clip(grid.widths / grid.log_lambda, *bounds)
    widths = broadening.widths(rates, grid.log_lambda) / n_z
    widths, kernel_of_width = np.unique(np.minimum(widths, _WIDEST), return_inverse=True)
    kernels = [_cell_kernel(width) for width in widths]
    pad, count = max(len(kernel) for kernel in kernels) // 2, grid.count
    frequency, width = np.nonzero(weights.filled)
    columns, own_kernel = weights.values.shape[1], kernel_of_width[width]
    centre = weights.values[frequency == count].sum(axis=0)
    # (frequency, side, column), each side counted outwards
    spread = np.zeros((count + 2 * pad + 2 * _BLOCK, 2, columns))
    outwards, side = np.abs(frequency - count) - 1, 1 * (frequency < count)
    for index, kernel in enumerate(kernels):
        if len(cells := np.flatnonzero((own_kernel == index) & (outwards >= 0))):
            first, last = outwards[cells].min(), outwards[cells].max()
            length = (last - first) // _BLOCK * _BLOCK + _BLOCK
            places = (2 * (outwards[cells] - first) + side[cells])[:, None] * columns
            places = (places + np.arange(columns)).ravel()
            lines = np.bincount(places, weights.values[cells].ravel(), 2 * length * columns)
            image = _convolved(lines.reshape(length, -1), kernel).reshape(-1, 2, columns)
            start = pad + first - len(kernel) // 2
            spread[start : start + len(image)] += image
    centre = elastic * centre + spread[:pad].sum(axis=(0, 1))
    spread = spread[pad : count + 2 * pad]
    values = np.concatenate([spread[::-1, 1], [centre], spread[:, 0]])
    return Masses(BinGrid(grid.lowest, count + pad, grid.log_lambda), values)


def _convolved(lines: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Of each column, as products of blocks. A Fourier transform would drown the faint tails."""
    blocks, columns = len(lines) // _BLOCK, lines.shape[1]
    offsets = (len(kernel) + _BLOCK - 2) // _BLOCK + 1
    padded = np.zeros((offsets + 1) * _BLOCK - 1)
    padded[_BLOCK - 1 : _BLOCK - 1 + len(kernel)] = kernel
    bands = np.lib.stride_tricks.sliding_window_view(padded, _BLOCK)[:, ::-1]
    sources = lines.reshape(blocks, _BLOCK, columns).transpose(0, 2, 1).reshape(-1, _BLOCK)
    image = np.zeros(((blocks + offsets - 1) * columns, _BLOCK))
    for offset, band in enumerate(bands.copy().reshape(offsets, _BLOCK, _BLOCK)):
        image[offset * columns : (offset + blocks) * columns] += sources @ band.T
    image = image.reshape(-1, columns, _BLOCK).transpose(0, 2, 1).reshape(-1, columns)
    return image[: len(lines) + len(kernel) - 1]


def _cell_kernel(width: float) -> np.ndarray:
    if width == 0:
        return np.ones(1)
    reach = math.ceil((_GAUSSIAN_REACH * width + width**2 / 4) / LOG_STEP)
    edges = LOG_STEP * (np.arange(-reach, reach + 2) - 0.5)
    return np.diff(erf(edges / width - width / 4)) / 2


def output_mesh(masses: Masses, linear_below: float, at_least: float) -> np.ndarray:
    """The grid's own nodes, evenly spaced near zero, and ending where the weight has run out."""
    count = masses.grid.count
    totals = np.abs(masses.values).sum(axis=0)
    # A column that vanishes by a symmetry holds only rounding, which must not shape the mesh.
    size = np.abs(masses.values) / np.maximum(totals, 1e-2 * totals.max() + 1e-300)
    outer = np.cumsum((size[:count] + size[:count:-1]).max(axis=1))
    last = masses.grid.positive[max(count - 1 - int(np.searchsorted(outer, _LOST_TAIL)), 0)]
    top = max(1.05 * last, at_least, 2 * linear_below)
    nodes = BinGrid.spanning(masses.grid.lowest, top, 1).count
    return mesh_between(BinGrid(masses.grid.lowest, nodes, 1), linear_below)


def on_mesh(masses: Masses, omega: np.ndarray) -> np.ndarray:
    """The weight in the cells of a symmetric mesh, each source cell being filled evenly."""
    count, half = masses.grid.count, len(omega) // 2
    source = cell_edges(masses.grid.omega)[count + 1 :]
    target = cell_edges(omega)[half + 1 :]
    # Both sets of borders together cut the axis into pieces that lie in one cell of each.
    cuts = np.union1d(source, target)
    cuts = np.append(0.0, cuts[cuts <= min(source[-1], target[-1])])
    middles = (cuts[1:] + cuts[:-1]) / 2
    origin, destination = np.searchsorted(source, middles), np.searchsorted(target, middles)
    fraction = np.diff(cuts) / np.append(2 * source[0], np.diff(source))[origin]
    result = np.zeros((len(omega), masses.values.shape[1]))
    for sign in (1, -1):
        pieces = fraction[:, None] * masses.values[count + sign * origin]
        np.add.at(result, half + sign * destination, pieces)
    return result


def linear_kernel(
    omega: np.ndarray, cell_weights: np.ndarray, width: float, is_gaussian: bool = False
) -> np.ndarray:
    """The density after convolution with minus the slope of a Fermi function of this `width`.

    That is 1 / (4 width cosh^2((w - w') / (2 width))). It smooths the range below the temperature,
    where a log-Gaussian is too narrow. Lee and Weichselbaum, Phys. Rev. B 94, 235127.

    A Gaussian of the same height smooths as well. Without the long tails, an extrapolation to zero
    width leaves it only two fifths of the bias.
    """
    cells = np.diff(cell_edges(omega))
    if width == 0:
        return cell_weights / cells[:, None]
    x = omega / (4 * width / math.sqrt(math.pi) if is_gaussian else width)
    reach = _GAUSSIAN_REACH if is_gaussian else _LINEAR_REACH
    spans = x.searchsorted(x - reach), x.searchsorted(x + reach, "right")
    weights = np.ascontiguousarray(cell_weights.T)
    density, kernel = np.zeros_like(weights), np.empty(len(omega))
    _convolve(x, is_gaussian, *spans, cells, weights, kernel, density)
    return density.T.copy()


@without_allocation_fastmath
def _convolve(
    x: np.ndarray,
    is_gaussian: bool,
    starts: np.ndarray,
    stops: np.ndarray,
    cells: np.ndarray,
    weights: np.ndarray,
    kernel: np.ndarray,
    density: np.ndarray,
) -> None:
    for source in range(cells.size):
        start, length = starts[source], stops[source] - starts[source]
        # Normalized on the mesh, which conserves weight where the kernel is narrower than a cell.
        norm, sizes = 0.0, vector_at(cells, start, length)
        for i in range(length):
            distance = abs(x[start + i] - x[source])
            decay = math.exp(-distance * distance if is_gaussian else -distance)
            kernel[i] = decay if is_gaussian else decay / ((1 + decay) * (1 + decay))
            norm += kernel[i] * sizes[i]
        for column in range(weights.shape[0]):
            share = weights[column, source] / norm
            target = vector_at(row_of(density, column), start, length)
            for i in range(length):
                target[i] += kernel[i] * share
