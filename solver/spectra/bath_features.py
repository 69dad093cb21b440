"""Nodes for the features of Gamma that are narrower than the cells of a mesh.

A narrow band gives G a zero, and a pole just beside it. If both lie in one cell, the nodes show
neither. But Gamma is known everywhere, and weight w of it that the mesh misses stands for about
|G|^2 w / pi of the spectrum.
"""

from collections.abc import Collection

import numpy as np

from adanrg.core.numerics.peaks import CELL_TOLERANCE
from adanrg.solver.bath.channel import Continuum

_HALVINGS = 40  # then a cell of 1% of its frequency has shrunk to rounding


def feature_nodes(
    omega: np.ndarray, response: np.ndarray, channels: Collection[Continuum]
) -> np.ndarray:
    """The nodes to add to `omega`. `response` (n,) is the size of dG / dDelta on it."""
    # Inside a feature G is small, so a cell goes by the larger value, and so do its parts.
    response = np.maximum(response[:-1], response[1:])
    mesh, depth = omega, np.zeros(len(response), int)
    fresh = np.arange(len(response))
    for _ in range(_HALVINGS):
        missed = sum(_missed_weight(each, mesh[fresh], mesh[fresh + 1]) for each in channels)
        # Re Delta falls off slowly beside a feature, so the cells may only grow step by step.
        padded = np.pad(depth, 1)
        coarse = np.maximum(padded[:-2], padded[2:]) > depth + 1
        coarse[fresh] |= response[fresh] * missed / np.pi > CELL_TOLERANCE
        middles = (mesh[:-1] + mesh[1:]) / 2
        cells = np.flatnonzero(coarse & (mesh[:-1] < middles) & (middles < mesh[1:]))
        if not len(cells):
            break
        depth[cells] += 1
        mesh = np.insert(mesh, cells + 1, middles[cells])
        depth, response = (np.insert(each, cells, each[cells]) for each in (depth, response))
        fresh = np.add.outer(cells + np.arange(len(cells)), [0, 1]).ravel()
    return np.setdiff1d(mesh, omega, assume_unique=True)


def _missed_weight(channel: Continuum, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """By how much the trapezoidal rule misses the integral of Gamma in each cell."""
    positive, negative = channel.sides
    ends = np.array([start, stop])
    below = positive.weight_below(ends.clip(0)) - negative.weight_below((-ends).clip(0))
    sampled = np.interp(ends, channel.omega, channel.gamma, 0, 0).mean(axis=0) * (stop - start)
    missed = np.abs(below[1] - below[0] - sampled)
    # At a bound state |G|^2 is large enough to make a feature of rounding.
    return missed * (missed > 1e-13 * np.abs(below).max(axis=0))
