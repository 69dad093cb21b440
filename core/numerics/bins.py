"""Spectral weights binned in frequency and in their sensitivity to the z-shift."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

BINS_PER_DECADE = 250  # a bin is then under 1% wide, far less than the usual kernel
LOG_STEP = math.log(10) / BINS_PER_DECADE
# Widths are spaced as squares, for resolution where they are small, up to 4 ln(Lambda).
STEPS_TO_LOG_LAMBDA = 20
WIDTH_BINS = 2 * STEPS_TO_LOG_LAMBDA + 1
LOWEST_BIN = 1e-3  # of the resolution: far inside the linear kernel


@dataclass(frozen=True)
class BinGrid:
    """Frequencies 0 and ±lowest exp(k LOG_STEP) for k < count, and widths |d ln(omega) / dz|."""

    lowest: float
    count: int
    log_lambda: float

    @classmethod
    def spanning(cls, lowest: float, highest: float, log_lambda: float) -> "BinGrid":
        # Half a step off, so that round numbers such as a band edge do not fall on a node.
        count = math.ceil(math.log(max(highest / lowest, 1)) / LOG_STEP) + 2
        return cls(lowest * math.exp(LOG_STEP / 2), count, log_lambda)

    @cached_property
    def positive(self) -> np.ndarray:
        return self.lowest * np.exp(LOG_STEP * np.arange(self.count))

    @property
    def omega(self) -> np.ndarray:
        return np.concatenate([-self.positive[::-1], [0.0], self.positive])

    @property
    def widths(self) -> np.ndarray:
        return self.log_lambda * (np.arange(WIDTH_BINS) / STEPS_TO_LOG_LAMBDA) ** 2


@dataclass(frozen=True)
class SparseWeights:
    """The filled (frequency, width) cells alone: cheap to hold and to send between processes."""

    filled: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, weights: np.ndarray) -> "SparseWeights":
        # Several times as fast as `any` along the short last axis.
        filled = np.zeros(weights.shape[:2], bool)
        for column in np.moveaxis(weights, 2, 0):
            filled |= column != 0
        return cls(filled, weights[filled])

    @classmethod
    def side_by_side(cls, parts: Sequence["SparseWeights"]) -> "SparseWeights":
        filled = np.any([part.filled for part in parts], axis=0)
        return cls(filled, np.hstack([part._within(filled) for part in parts]))

    @classmethod
    def mean(cls, parts: Sequence["SparseWeights"]) -> "SparseWeights":
        filled = np.any([part.filled for part in parts], axis=0)
        values = np.zeros((filled.sum(), parts[0].values.shape[1]))
        for part in parts:
            values += part._within(filled)
        values /= len(parts)
        return cls(filled, values)

    def _within(self, filled: np.ndarray) -> np.ndarray:
        values = np.zeros((filled.sum(), self.values.shape[1]))
        values[np.flatnonzero(self.filled[filled])] = self.values
        return values

    def dense(self) -> np.ndarray:
        weights = np.zeros((*self.filled.shape, self.values.shape[1]))
        weights[self.filled] = self.values
        return weights
