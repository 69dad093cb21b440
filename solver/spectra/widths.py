"""Which peaks get which width, under the default broadening.

A peak's rate is its slope in z, r = |d ln(omega) / dz| / ln(Lambda). Taken by itself it is a poor
guide: it vanishes at a turning point, and jumps where the peak mixes with a faster one, which
stalls a self-consistency loop. So each peak gets the typical rate at its frequency: the mean by
weight, over about the width that this rate gives, without the peaks that are far faster than it.

A sharp feature may stand on a background, whose peaks move with the grid at r = 1. It shows as an
excess of the plain mean over the typical rate. Its peaks then keep a width that leaves no comb.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.ndimage import gaussian_filter1d

from adanrg.core.numerics.bins import LOG_STEP, STEPS_TO_LOG_LAMBDA, WIDTH_BINS, SparseWeights
from adanrg.core.numerics.matrices import components

_NEIGHBOURS = 1.25  # in kernel widths: the standard deviation of the window for a mean
_WINDOWS, _PASSES = 7, 5  # windows that are computed, and steps in the search between them
# The rates over which a peak becomes background, and how much it then counts in a raw spectrum.
_FAST, _FAST_WEIGHT = (0.7, 0.95), 0.03
_OUTLIER = 2.5  # in units of the mean rate: that of a peak that counts half
_BACKGROUND = 3.0  # its rate, per excess of the plain mean
_LEAST_SMOOTH = 0.5  # the least rate whose widths still join peaks that move with the grid
_FRACTIONS = np.array([1 / 8, 1 / 4, 1 / 2, 1])  # of the linear width: those that are computed
_RATES = (np.arange(WIDTH_BINS) / STEPS_TO_LOG_LAMBDA) ** 2

Width = Callable[[np.ndarray], np.ndarray]


def with_typical_rates(
    weights: SparseWeights, guides: np.ndarray, width: Width, is_raw: bool
) -> SparseWeights:
    """The same weights, each at the typical rate of its frequency.

    `guides[:, c]` combines the columns into the spectrum whose peaks set the rate of column c.
    `width` gives the kernel's width in ln(omega) for a rate.

    In a spectrum that `is_raw`, even a strong background hardly counts in the typical rate. In
    Sigma it does: there, fast and slow peaks belong to one continuum of three particles.
    """
    frequency, step = np.nonzero(weights.filled)
    rate, count = _RATES[step, None], len(weights.filled)
    fast = np.interp(rate, _FAST, (0, 1))
    guides, guide_of = np.unique(guides, axis=1, return_inverse=True)
    sizes = np.abs(weights.values @ guides)

    def by_frequency(values: np.ndarray) -> np.ndarray:
        return np.column_stack([np.bincount(frequency, each, count) for each in values.T])

    def mean_rate(shares: np.ndarray | float) -> np.ndarray:
        return _local_ratio(
            by_frequency(shares * sizes * rate), by_frequency(shares * sizes), width
        )

    counted = 1 - (1 - _FAST_WEIGHT) * fast * is_raw
    plain, guess = mean_rate(1.0), mean_rate(counted)
    typical = mean_rate(counted / (1 + (rate / (_OUTLIER * guess[frequency] + 1e-9)) ** 4))
    background = np.minimum(_BACKGROUND * (plain - typical), np.maximum(plain, _LEAST_SMOOTH))
    dense = np.zeros((count, WIDTH_BINS, len(guides)))
    rows, columns = np.indices((count, len(guides)))
    for rates, share in ((typical, 1 - fast), (np.maximum(typical, background), fast)):
        totals = by_frequency(share * weights.values)
        steps = STEPS_TO_LOG_LAMBDA * np.sqrt(rates[:, guide_of.ravel()])
        steps = np.minimum(steps, WIDTH_BINS - 1.000001)
        dense[rows, steps.astype(int), columns] += (1 - steps % 1) * totals
        dense[rows, steps.astype(int) + 1, columns] += steps % 1 * totals
    return SparseWeights.of(dense)


def _local_ratio(moments: np.ndarray, weights: np.ndarray, width: Width) -> np.ndarray:
    """A mean rate, from sums over a window that narrows where the peaks in it are slow."""
    slowest, usual = width(np.array([0.0, 1.0]))
    windows, table = np.geomspace(slowest, usual, _WINDOWS), []
    for window in windows:
        sums = gaussian_filter1d([moments, weights], _NEIGHBOURS * window / LOG_STEP, axis=1)
        table.append(sums[0] / (sums[1] + 1e-300))
    steps, place = np.arange(_WINDOWS), np.full(weights.shape, _WINDOWS - 1.0)
    for _ in range(_PASSES):
        rates = np.sum(np.maximum(1 - np.abs(steps[:, None, None] - place), 0) * table, axis=0)
        # Half a step, since a window that just reaches a resonance would swing back and forth.
        place = (place + np.interp(np.log(width(rates)), np.log(windows), steps)) / 2
    return rates


def fermion_guides(basis: np.ndarray, rows: slice) -> np.ndarray:
    """For columns with the matrices `basis` between (d, q): the trace over these `rows`.

    Flavours that do not mix each go by their own.
    """
    flavours = basis.shape[1] // 2
    parts = np.concatenate([basis[:, :flavours], basis[:, flavours:]], axis=2)
    spans = (parts @ parts.conj().swapaxes(1, 2)).reshape(len(basis), -1)
    spans = spans / (np.linalg.norm(spans, axis=1, keepdims=True) + 1e-300)
    traces = np.einsum("cii->c", basis[:, rows, rows]).real
    return _in_blocks(traces, np.abs(spans.conj() @ spans.T) > 1e-9)


def observable_guides(mixtures: np.ndarray) -> np.ndarray:
    """For columns that the rows of `mixtures` combine into spectra: the sum of those they enter."""
    mixtures = mixtures / (np.linalg.norm(mixtures, axis=1, keepdims=True) + 1e-300)
    sizes = np.abs(mixtures)
    return _in_blocks((mixtures.real + mixtures.imag).sum(axis=0), sizes.T @ sizes > 1e-9)


def _in_blocks(spectrum: np.ndarray, coupled: np.ndarray) -> np.ndarray:
    """Columns that are `coupled` share one guide, so that their sum stays positive."""
    guides = np.zeros(coupled.shape)
    for block in components(coupled):
        guides[np.ix_(block, block)] = spectrum[block, None]
    return guides


def by_linear_width(
    weights: SparseWeights, omega: np.ndarray, thermal: float
) -> Iterator[tuple[float, SparseWeights]]:
    """Parts of the weights, each with the fraction of the linear width that it needs.

    A slow peak away from zero is a resonance, which the thermal states' coarse levels do not
    move. `thermal` is their energy.
    """
    frequency, width = np.nonzero(weights.filled)
    needed = _RATES[width] / _LEAST_SMOOTH
    needed = np.maximum(needed, 1 / (1 + (omega[frequency] / thermal) ** 2))
    for fraction, own in zip(_FRACTIONS, np.eye(len(_FRACTIONS)), strict=True):
        shares = np.interp(needed**2, _FRACTIONS**2, own)
        filled = np.zeros_like(weights.filled)
        filled[frequency, width] = shares > 0
        if filled.any():
            yield fraction, SparseWeights(filled, (shares[:, None] * weights.values)[shares > 0])
