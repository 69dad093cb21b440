"""A grid that follows Gamma: logarithmic, on an energy axis that is stretched where the weight is.

At the energy e, intervals are denser than logarithmic by the factor Gamma(e) / Gamma_ref(e), if
that exceeds 1. Gamma_ref is the mean of Gamma from zero to K e, or its least value from e / K to e
if that is larger. A band that only falls off from zero keeps the logarithmic grid, and so does any
power law at low energies. A band or peak that stands alone gets K / ln(Lambda) intervals of equal
weight.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import minimum_filter1d

from adanrg.solver.bath.channel import Continuum, HalfBand
from adanrg.solver.bath.matrix_channel import interpolate

REACH = 3.0  # K
_STEP = 0.01  # of ln(e), between the nodes of the map
_FAINT = 1e-3  # of the mean Gamma: structure below this gets no intervals of its own
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Axis:
    """A map from `energy` to `stretched`, linear between the nodes and odd."""

    energy: np.ndarray
    stretched: np.ndarray

    @classmethod
    def following(cls, baths: Iterable[Continuum], edge: float, lowest: float) -> "Axis":
        """One axis for both signs and all baths, so that their chains stay in step."""
        count = math.ceil(math.log(max(edge / lowest, REACH)) / _STEP)
        nodes = edge * np.exp(_STEP * np.arange(-count, 1))
        factors = np.ones(count)
        for bath in baths:
            for side in bath.sides if bath.extent else ():
                faint = _FAINT * np.pi * bath.weight / edge
                factors = np.maximum(factors, _refinement(side, nodes, faint))
        refined = np.flatnonzero(factors > 1 + _ROUNDING)
        if not len(refined):
            return PLAIN
        stretched = nodes * np.exp(_STEP * np.append(0, np.cumsum(factors - 1)))
        bends = np.union1d(refined, refined + 1)
        return cls(*(np.append(0.0, each[bends]) for each in (nodes, stretched)))

    def stretch(self, energy: np.ndarray | float) -> np.ndarray:
        return _odd_map(energy, self.energy, self.stretched)

    def restore(self, stretched: np.ndarray) -> np.ndarray:
        return _odd_map(stretched, self.stretched, self.energy)

    def table(self, omega: np.ndarray, gamma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A table of numbers or matrices on the stretched axis, with the same weight everywhere."""
        if len(self.energy) == 2:
            return omega, gamma
        bends = np.concatenate([-self.energy[1:], self.energy[1:]])
        nodes = np.union1d(omega, bends[(bends > omega[0]) & (bends < omega[-1])])
        rates = np.diff(self.stretched) / np.diff(self.energy)
        rates = np.append(rates, self.stretched[-1] / self.energy[-1])
        rate = rates[np.searchsorted(self.energy[1:], np.abs(nodes[1:] + nodes[:-1]) / 2)]
        matrices = gamma if gamma.ndim == 3 else gamma[:, None, None]
        ends = (
            interpolate(omega, matrices, nodes[:-1], "right"),
            interpolate(omega, matrices, nodes[1:], "left"),
        )
        values = np.stack(ends, axis=1) / rate[:, None, None, None]
        return np.repeat(self.stretch(nodes), 2)[1:-1], values.reshape(-1, *gamma.shape[1:])


PLAIN = Axis(np.array([0.0, 1.0]), np.array([0.0, 1.0]))


def _refinement(side: HalfBand, nodes: np.ndarray, faint: float) -> np.ndarray:
    """Gamma / Gamma_ref in each cell."""
    gamma = np.diff(side.weight_below(nodes)) / np.diff(nodes)
    half = round(math.log(REACH) / _STEP / 2)
    least = np.maximum(minimum_filter1d(gamma, 2 * half + 1, mode="nearest", origin=half), faint)
    middles = np.sqrt(nodes[1:] * nodes[:-1])
    # Half of the cell's own weight lies on either side, wherever in the cell it is.
    inner = side.weight_below(nodes[:-1]) + gamma * np.diff(nodes) / 2
    below = inner / middles
    above = (side.weight_below(REACH * middles) - inner) / ((REACH - 1) * middles)
    return gamma / np.sqrt(np.maximum(below, least) * np.maximum(above, least))


def _odd_map(points: np.ndarray | float, nodes: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Proportional beyond the last node."""
    size = np.abs(points)
    beyond = size * (images[-1] / nodes[-1])
    return np.sign(points) * np.where(size < nodes[-1], np.interp(size, nodes, images), beyond)
