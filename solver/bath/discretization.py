"""Logarithmic discretization: one level per interval, placed so that z-averaging restores Gamma.

With W(e) the integral of Gamma from 0 to e and e(x) = Lambda^-x times the band edge, the
interval from x to x + 1 has its level where W equals the mean of W(e(x')) over the interval. This
is the integrated form of the equation of Zitko and Pruschke, Phys. Rev. B 79, 085106.
For x <= 0, W is the total weight, so a tail beyond the band edge joins the first interval.
Energies are those of the mapped axis in `grid`, under which the rule does not change.
"""

import math
from dataclasses import dataclass

import numpy as np

from adanrg.core.numerics.compiled import without_allocation
from adanrg.solver.bath.channel import Continuum, HalfBand

_GAUSS_POINTS, GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(4)
ALONG = (1 + _GAUSS_POINTS[:, None]) / 2
CUTS = 25  # points per interval for the quadrature of the mean of W, besides the table's own
_FROM_THE_TOP = np.linspace(1, 0, CUTS)
_NARROW = 1e-4  # a segment this short, relative to its energy, needs one logarithm for all digits


@dataclass(frozen=True)
class Star:
    """Levels, and their squared couplings to the impurity. An empty interval has weight zero."""

    energies: np.ndarray
    weights: np.ndarray
    widths: np.ndarray  # of the intervals


def discretize(bath: Continuum, edge: float, Lambda: float, z: float, intervals: int) -> Star:
    """The positive levels from the edge down, then the negative ones. The last reach to zero.

    Interval k has x = z - 1 + k. With W and e(x) as above, and the source given there,

        weight = (W(e(x)) - W(e(x + 1))) / pi,    W(level) = integral of W(e(x + u)) over 0 < u < 1.
    """
    tops = edge * Lambda ** -(z - 1 + np.arange(intervals, dtype=float))
    bottoms = np.append(tops[1:], 0.0)
    levels = [
        _level(side, bottom, top, edge, Lambda)
        for side in bath.sides
        for bottom, top in zip(bottoms, tops, strict=True)
    ]
    energies, weights = np.array(levels).T
    widths = np.tile(np.minimum(tops, edge) - bottoms, 2)
    return Star(energies * np.repeat([1, -1], intervals), weights / np.pi, widths)


def _level(
    side: HalfBand, bottom: float, uncut_top: float, edge: float, Lambda: float
) -> tuple[float, float]:
    """Energy and weight of one interval. Counting W from its lower end keeps all digits."""
    top = min(uncut_top, edge)
    cuts = top * np.exp(math.log(max(bottom, top / Lambda) / top) * _FROM_THE_TOP)
    cuts[0] = bottom
    if uncut_top >= edge and side.energy[-1] > edge:
        cuts = np.append(cuts, side.energy[-1])
    nodes, first, last = side.segments(cuts)
    steps = np.diff(nodes)
    cumulative = np.zeros(len(nodes))
    mean = _integrate(nodes, first, last, float(top), uncut_top, math.log(Lambda), cumulative)
    if cumulative[-1] <= 0:
        return (bottom + top) / 2, 0.0
    # Among the segments that hold weight: the mean can round to either end of W.
    lowest = np.searchsorted(cumulative, 0, "right")
    i = max(np.searchsorted(cumulative, min(mean, cumulative[-1])), lowest) - 1
    height = first[i] + last[i]
    start, rest = first[i] / height, (mean - cumulative[i]) / (steps[i] * height)
    root = np.sqrt(max(start**2 + 2 * (1 - 2 * start) * rest, 0))
    along = 2 * rest / (start + root) if rest > 0 else 0
    return nodes[i] + along * steps[i], cumulative[-1]


@without_allocation
def _integrate(
    nodes: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    top: float,
    uncut_top: float,
    log_Lambda: float,
    cumulative: np.ndarray,
) -> float:
    """Fill in W at the nodes. Its mean is, by parts, that of Gamma times the share of x' above."""
    mean = 0.0
    for i in range(len(first)):
        step, height, rise = nodes[i + 1] - nodes[i], (first[i] + last[i]) / 2, last[i] - first[i]
        cumulative[i + 1] = cumulative[i] + step * height
        middle = nodes[i] + step / 2
        if step < _NARROW * middle and nodes[i + 1] <= top:
            above, ratio = math.log(uncut_top / middle), step / middle
            if above + ratio < log_Lambda:
                curvature = ratio * (height * ratio / 24 - rise * (1 / 12 + ratio * ratio / 240))
                mean += step * (height * above + curvature) / log_Lambda
                continue
        for g in range(len(ALONG)):
            above = math.log(uncut_top / min(nodes[i] + ALONG[g, 0] * step, top)) / log_Lambda
            mean += GAUSS_WEIGHTS[g] * (first[i] + ALONG[g, 0] * rise) * min(above, 1.0) * step / 2
    return mean
