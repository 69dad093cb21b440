"""A grid that follows Gamma: logarithmic, on an energy axis that is stretched where the weight is.

At the energy e, intervals are denser than logarithmic by the factor Gamma(e) / Gamma_ref(e), if
that exceeds 1. Gamma_ref is the mean of Gamma from zero to K e, or its least value from e / K to e
if that is larger. A band that only falls off from zero keeps the logarithmic grid, and so does any
power law at low energies. A band or peak that stands alone gets K / ln(Lambda) intervals of equal
weight.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import label, minimum_filter1d
from scipy.special import softmax

from adanrg.solver.bath.channel import Continuum, HalfBand
from adanrg.solver.bath.matrix_channel import interpolate

REACH = 3.0  # K
_TAIL = 3.0
_SHARPNESS = 8.0
_SECOND_BAND = 10.0
_STEP = 0.01  # of ln(e), between the nodes of the map
_FAINT = 1e-3  # of the mean Gamma: structure below this gets no intervals of its own
_DEEPEST = 1e-12  # of the band edge: the grid is logarithmic below this
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Axis:
    """An ascending map from `energy` to `stretched`: linear between the nodes, and it keeps zero,
    the band edges and all beyond them in place.
    """

    energy: np.ndarray
    stretched: np.ndarray

    @classmethod
    def following(
        cls, bath: Continuum, edge: float, Lambda: float, lowest: float, symmetric: bool
    ) -> "Axis":
        count = math.ceil(math.log(max(edge / max(lowest, _DEEPEST * edge), REACH)) / _STEP)
        nodes = edge * np.exp(_STEP * np.arange(-count, 1))
        faint = _FAINT * np.pi * bath.weight / edge
        halves = []
        for side in bath.sides[: 1 if symmetric else 2]:
            excess = _density(side, nodes, faint, Lambda) - 1
            changed = np.flatnonzero(np.abs(excess) > _ROUNDING)
            stretched = nodes * np.exp(-_STEP * np.append(np.cumsum(excess[::-1])[::-1], 0))
            bends = np.unique(np.concatenate([changed, changed + 1, [count]]))
            halves.append(np.array([nodes, stretched if len(changed) else nodes])[:, bends])
        return cls(*np.hstack([-halves[-1][:, ::-1], np.zeros((2, 1)), halves[0]]))

    def stretch(self, energy: np.ndarray) -> np.ndarray:
        return _mapped(energy, self.energy, self.stretched)

    def restore(self, stretched: np.ndarray) -> np.ndarray:
        return _mapped(stretched, self.stretched, self.energy)

    def mirrored(self) -> "Axis":
        return Axis(-self.energy[::-1], -self.stretched[::-1])

    def depth(self, lowest: float) -> float:
        """Where the energy `lowest` lies, on the side that takes more intervals to get there."""
        return float(np.abs(self.stretch(np.array([-lowest, lowest]))).min())

    def table(self, omega: np.ndarray, gamma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A table of numbers or matrices on the stretched axis, with the same weight everywhere."""
        if np.array_equal(self.energy, self.stretched):
            return omega, gamma
        nodes = np.union1d(omega, self.energy[(self.energy > omega[0]) & (self.energy < omega[-1])])
        rates = np.pad(np.diff(self.stretched) / np.diff(self.energy), 1, constant_values=1)
        rate = rates[np.searchsorted(self.energy, nodes[:-1], "right")]
        matrices = gamma if gamma.ndim == 3 else gamma[:, None, None]
        ends = (
            interpolate(omega, matrices, nodes[:-1], "right"),
            interpolate(omega, matrices, nodes[1:], "left"),
        )
        values = np.stack(ends, axis=1) / rate[:, None, None, None]
        images = np.maximum.accumulate(self.stretch(nodes))
        return np.repeat(images, 2)[1:-1], values.reshape(-1, *gamma.shape[1:])


def _density(side: HalfBand, nodes: np.ndarray, faint: float, Lambda: float) -> np.ndarray:
    """In each cell, the intervals over those of a logarithmic grid."""
    weights, middles = side.weight_below(nodes), np.sqrt(nodes[1:] * nodes[:-1])
    gamma = np.diff(weights) / np.diff(nodes) + faint
    half = round(math.log(REACH) / _STEP / 2)
    least = minimum_filter1d(gamma, 2 * half + 1, mode="nearest", origin=half)
    # Half of a cell's own weight lies on either side, wherever in the cell it is.
    inner = (weights[1:] + weights[:-1]) / 2
    below = inner / ((nodes[1:] + nodes[:-1]) / 2) + faint
    above = (side.weight_below(REACH * middles) - inner) / ((REACH - 1) * middles) + faint
    dense = gamma / np.sqrt(np.maximum(below, least) * np.maximum(above, least))
    density = np.maximum(dense, np.minimum(_TAIL * gamma / below, 1))
    runs, count = label(density < 1 - _ROUNDING)
    for run in range(1, count + 1):
        # A gap gets its intervals back, up to one, where Gamma is least. No level then stands for
        # weight on both sides of it.
        cells = np.flatnonzero(runs == run)
        shares = softmax(-_SHARPNESS * np.log(gamma[cells] * middles[cells]))
        beyond = (weights[-1] - inner[cells]) / (below[cells] * middles[cells])
        length = min(np.sum(1 - density[cells]), math.log(Lambda) / _STEP)
        density[cells] += length * shares * np.minimum(_SECOND_BAND * beyond, 1)
    return density


def _mapped(points: np.ndarray, nodes: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Counted from zero outwards on either side, which keeps the digits of small values."""
    zero = int(np.searchsorted(nodes, 0))
    positive = np.interp(points, nodes[zero:], images[zero:])
    negative = np.interp(-points, -nodes[zero::-1], -images[zero::-1])
    return np.where(np.abs(points) < nodes[-1], positive - negative, points)
