"""A grid that follows Gamma: logarithmic, on an energy axis that is stretched where the weight is.

Each sign of the energy e has its own density of intervals. Relative to a logarithmic grid it is

    Gamma(e) / sqrt(below(e) above(e)),

with the means of Gamma from 0 to e and from e to 3 e. They count as no less than the least
Gamma from e / 3 and from e / 30 to e, so a band that only falls off from zero is not refined. A
band that stands alone gets pi sqrt(2) / ln(Lambda) intervals, crowded towards its edges like
Chebyshev nodes.

Both edges need that. A level's weight then rises and falls smoothly as z carries it through the
band. A kink in that weight would make Re Delta vary with z, and leave ripples in the mean over z.

The density is less than 1 only where Gamma is far under its mean below. Levels of their own in
such a tail or gap would be weak, and would put large hoppings late in the chain.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import label, minimum_filter1d
from scipy.special import softmax

from adanrg.solver.bath.channel import Continuum, HalfBand
from adanrg.solver.bath.matrix_channel import interpolate

REACH = 3.0  # the ratio of energies that count as neighbours
_BAND_RATIO = 30.0  # the largest ratio of a band's edges for which it stands alone
_TAIL = 3.0  # the grid thins where Gamma is this many times less than its mean below
_SECOND_BAND = 0.1  # the weight beyond a gap, relative to that below it, that is a band of its own
_SHARPNESS = 2.0  # the power by which a gap's empty interval is drawn to its deepest point
_FAINT = 1e-3  # of the mean Gamma: structure below this does not shape the grid
_STEP = 0.01  # of ln(e), between the nodes of the map
_DEEPEST = 1e-12  # of the band edge: the grid is logarithmic below this
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Axis:
    """An ascending map from `energy` to `mapped`, linear between the nodes.

    Zero, the band edges and all beyond them stay in place.
    """

    energy: np.ndarray
    mapped: np.ndarray

    @classmethod
    def following(cls, bath: Continuum, edge: float, Lambda: float, lowest: float) -> "Axis":
        count = math.ceil(math.log(max(edge / max(lowest, _DEEPEST * edge), REACH)) / _STEP)
        nodes = edge * np.exp(_STEP * np.arange(-count, 1))
        halves = []
        for side in bath.sides:
            excess = _Cells(side, nodes, bath.weight / edge).density(Lambda) - 1
            changed = np.flatnonzero(np.abs(excess) > _ROUNDING)
            mapped = nodes * np.exp(-_STEP * np.append(np.cumsum(excess[::-1])[::-1], 0))
            bends = np.unique(np.concatenate([changed, changed + 1, [count]]))
            halves.append(np.array([nodes, mapped if len(changed) else nodes])[:, bends])
        return cls(*np.hstack([-halves[1][:, ::-1], np.zeros((2, 1)), halves[0]]))

    def mapping(self, energy: np.ndarray) -> np.ndarray:
        return _mapped(energy, self.energy, self.mapped)

    def restore(self, mapped: np.ndarray) -> np.ndarray:
        return _mapped(mapped, self.mapped, self.energy)

    def mirrored(self) -> "Axis":
        return Axis(-self.energy[::-1], -self.mapped[::-1])

    def depth(self, lowest: float) -> float:
        """Where the energy `lowest` lies, on the side that takes more intervals to get there."""
        return float(np.abs(self.mapping(np.array([-lowest, lowest]))).min())

    def table(self, omega: np.ndarray, gamma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A table of numbers or matrices on the mapped axis, with the same weight everywhere."""
        if np.array_equal(self.energy, self.mapped):
            return omega, gamma
        nodes = np.union1d(omega, self.energy[(self.energy > omega[0]) & (self.energy < omega[-1])])
        rates = np.pad(np.diff(self.mapped) / np.diff(self.energy), 1, constant_values=1)
        rate = rates[np.searchsorted(self.energy, nodes[:-1], "right")]
        matrices = gamma if gamma.ndim == 3 else gamma[:, None, None]
        ends = (
            interpolate(omega, matrices, nodes[:-1], "right"),
            interpolate(omega, matrices, nodes[1:], "left"),
        )
        values = np.stack(ends, axis=1) / rate[:, None, None, None]
        images = np.maximum.accumulate(self.mapping(nodes))
        return np.repeat(images, 2)[1:-1], values.reshape(-1, *gamma.shape[1:])


class _Cells:
    """Gamma between `nodes` that ascend by a constant ratio."""

    def __init__(self, side: HalfBand, nodes: np.ndarray, height: float) -> None:
        faint, weights = _FAINT * np.pi * height, side.weight_below(nodes)
        self._step = math.log(nodes[1] / nodes[0])
        self._energy = (nodes[1:] + nodes[:-1]) / 2
        self._gamma = np.diff(weights) / np.diff(nodes) + faint
        # Half of a cell's own weight lies on either side, wherever in the cell it is.
        inner = (weights[1:] + weights[:-1]) / 2
        self._below = inner / self._energy + faint
        self._beyond = (weights[-1] - inner) / self._energy
        outer = side.weight_below(REACH * self._energy) - inner
        above = outer / ((REACH - 1) * self._energy) + faint
        means = np.maximum([self._below, above], [self._least(REACH), self._least(_BAND_RATIO)])
        self._crowding = self._gamma / np.sqrt(means[0]) / np.sqrt(means[1])

    def _least(self, ratio: float) -> np.ndarray:
        """The least Gamma from e / ratio to e."""
        half = round(math.log(ratio) / self._step / 2)
        return minimum_filter1d(self._gamma, 2 * half + 1, mode="nearest", origin=half)

    def density(self, Lambda: float) -> np.ndarray:
        density = np.maximum(self._crowding, np.minimum(_TAIL * self._gamma / self._below, 1))
        runs, count = label(density < 1 - _ROUNDING)
        for run in range(1, count + 1):
            # A gap gets its intervals back, up to one, where Gamma is least. No level then stands
            # for weight on both sides of it.
            cells = np.flatnonzero(runs == run)
            shares = softmax(-_SHARPNESS * np.log(self._gamma[cells] * self._energy[cells]))
            is_gap = np.minimum(self._beyond[cells] / (_SECOND_BAND * self._below[cells]), 1)
            length = min(np.sum(1 - density[cells]), math.log(Lambda) / self._step)
            density[cells] += length * shares * is_gap
        return density


def _mapped(points: np.ndarray, nodes: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Counted from zero outwards on either side, which keeps the digits of small values."""
    zero = int(np.searchsorted(nodes, 0))
    positive = np.interp(points, nodes[zero:], images[zero:])
    negative = np.interp(-points, -nodes[zero::-1], -images[zero::-1])
    return np.where(np.abs(points) < nodes[-1], positive - negative, points)
