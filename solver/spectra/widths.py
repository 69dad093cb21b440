"""Which lines get which width, under the default broadening.

A line's own slope in z is a poor guide where it passes a turning point, where its shell was cut
before the grid had told on it, and wherever it mixes with a level nearby. Rates are those slopes,
|d ln(omega) / dz|, in units of ln(Lambda).
"""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from adanrg.solver.numerics.bins import LOG_STEP, STEPS_TO_LOG_LAMBDA, WIDTH_BINS, SparseWeights

_NEIGHBOURS = 0.1  # in ln(omega): the range of the lines whose mean rate is the least one
_GRID_RANGE = 0.05  # the same for the mean density of the grid
_GRID_MARGIN = 0.3  # and for its largest density, so that the edges of a band stay sharp
_FRACTIONS = np.array([1 / 8, 1 / 4, 1 / 2, 1])  # of the linear width: those that are computed
_FULL_WIDTH = 2.0  # a line that is this many times slower than the grid still gets it
_STEPS = np.arange(WIDTH_BINS)


def without_spikes(weights: SparseWeights, fermionic: np.ndarray, own: int) -> SparseWeights:
    """No line is slower than the mean of those around it.

    The `fermionic` columns go by the first `own` of them, and the others by themselves.
    """
    dense = weights.dense()
    for columns, guides in ((fermionic, slice(own)), (~fermionic, ~fermionic)):
        sizes = np.abs(dense[:, :, guides])
        totals = sizes.sum(axis=(0, 1))
        # A column that vanishes by a symmetry holds only rounding, which must not count.
        sizes = sizes @ (1 / np.maximum(totals, 1e-2 * totals.max(initial=0) + 1e-300))
        moments = sizes @ np.vander((_STEPS / STEPS_TO_LOG_LAMBDA) ** 2, 2)
        moments = gaussian_filter1d(moments, _NEIGHBOURS / LOG_STEP, axis=0)
        slower = _share_up_to(moments[:, 0] / (moments[:, 1] + 1e-300))
        dense[:, :, columns] = np.diff(slower * dense[:, :, columns].cumsum(axis=1), 1, 1, 0)
    return SparseWeights.of(dense)


def following_grid(weights: SparseWeights, refinement: list[np.ndarray]) -> SparseWeights:
    """Every line is as slow as the bath's levels at its frequency.

    In a loop the spectrum has the features of its bath, and this choice is smooth in Gamma.
    """
    densest = maximum_filter1d(refinement, round(_GRID_MARGIN / LOG_STEP) | 1)
    positive, negative = gaussian_filter1d(densest, _GRID_RANGE / LOG_STEP)
    slower = _share_up_to(1 / np.concatenate([negative[::-1], [1], positive]))
    totals = weights.dense().sum(axis=1, keepdims=True)
    return SparseWeights.of(np.diff(slower, 1, 1, 0) * totals)


def _share_up_to(rates: np.ndarray) -> np.ndarray:
    """(frequency, width, 1): how much of a line at these `rates` lies at or below each width."""
    return np.clip(_STEPS + 1 - STEPS_TO_LOG_LAMBDA * np.sqrt(rates)[:, None], 0, 1)[:, :, None]


def by_linear_width(
    weights: SparseWeights, omega: np.ndarray, thermal: float
) -> Iterator[tuple[float, SparseWeights]]:
    """Parts of the weights, each with the fraction of the linear width that it needs.

    A slow line away from zero is a resonance, which the thermal states' coarse levels do not
    move. `thermal` is their energy.
    """
    frequency, width = np.nonzero(weights.filled)
    needed = _FULL_WIDTH * (width / STEPS_TO_LOG_LAMBDA) ** 2
    needed = np.maximum(needed, 1 / (1 + (omega[frequency] / thermal) ** 2))
    for fraction, own in zip(_FRACTIONS, np.eye(len(_FRACTIONS)), strict=True):
        shares = np.interp(needed**2, _FRACTIONS**2, own)
        filled = np.zeros_like(weights.filled)
        filled[frequency, width] = shares > 0
        if filled.any():
            yield fraction, SparseWeights(filled, (shares[:, None] * weights.values)[shares > 0])
