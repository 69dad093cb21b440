"""Narrow bands and poles of the bath, which the mesh and Sigma must respect.

A narrow band gives G a zero, and a pole just beside it. If both lie in one cell, the nodes show
neither. But Gamma is known everywhere, and weight w of it that the mesh misses stands for about
|G|^2 w / pi of the spectrum.

There G and F = Sigma G both vanish, and Sigma is regular. But truncation and broadening leave an
error e in F, which gives Sigma_IFG = Sigma_H + I - F^2 / G the false pole -e^2 / G. However small
its weight, that pole is high, and in a loop it feeds itself. So there Sigma is taken from

    Sigma = Sigma_H + I - Sigma F_R - F_L Sigma + Sigma G Sigma
          = Sigma_IFG + (F_L - Sigma G) G^-1 (F_R - G Sigma),

which exact correlators satisfy as well, and whose first line divides by nothing.
"""

from collections.abc import Collection

import numpy as np

from adanrg.core.numerics.matrices import adjoint, inverse, with_eigenvalues
from adanrg.core.numerics.meshes import CELL_TOLERANCE
from adanrg.solver.bath.channel import Continuum
from adanrg.solver.spectra.self_energy import blocks

_HALVINGS = 40  # then a cell of 1% of its frequency has shrunk to rounding
# A pole's range ends where any of t G, (z - h - Sigma) G and F - Sigma G reaches its bound.
# The first is 1 or more in a metal, the second is 1 at a pole of Sigma, and the third decides
# whether the substitution converges.
_BOUNDS = (0.9, 0.5, 0.3)
_SUBSTITUTIONS = 12  # each leaves a share 2 e of the false pole, and e is a few percent at most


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


def without_false_poles(
    sigma: np.ndarray, correlators: np.ndarray, z: np.ndarray, levels: np.ndarray, hopping: float
) -> np.ndarray:
    """`sigma` (n, F, F) is "IFG" of the `correlators` at `z`.

    `levels` is h, and `hopping` t is the root of the weight of Delta.
    """
    green, left, right, _ = blocks(correlators)
    reciprocal, scale = inverse(green), (hopping + np.abs(z))[:, None, None] / _BOUNDS[0]
    local = z[:, None, None] * np.eye(len(levels)) - levels - sigma
    # Within the bounds, 1 / G is large and so is Delta. That spares most frequencies the rest.
    sizes = np.minimum(_norm(reciprocal), _norm(local - reciprocal) / (1 - _BOUNDS[1]))
    near = np.flatnonzero(sizes > scale.ravel())
    green, left, right, schur = (each[near] for each in (green, left, right, sigma))
    # One direction of flavour may see a pole of Delta, and another a metal or a pole of Sigma.
    directions = adjoint(np.linalg.svd(green)[2])
    measures = [
        scale[near] * green,
        local[near] @ green / _BOUNDS[1],
        (left - schur @ green) / _BOUNDS[2],
    ]
    distance = np.linalg.norm(np.hstack(measures) @ directions, axis=1)
    shares = (1 - np.cos(2 * np.pi * distance.clip(0.5, 1))) / 2
    if not shares.any():
        return sigma
    singular = (with_eigenvalues(directions, shares) @ reciprocal[near]) * reciprocal.any(axis=0)
    solution = schur
    for _ in range(_SUBSTITUTIONS):
        solution = schur + (left - solution @ green) @ singular @ (right - green @ solution)
    sigma = sigma.copy()
    sigma[near] = solution
    return sigma


def _norm(matrices: np.ndarray) -> np.ndarray:
    """A bound on the largest singular value, which is exact for diagonal matrices."""
    sizes = np.abs(matrices)
    return np.sqrt(sizes.sum(axis=1).max(axis=1)) * np.sqrt(sizes.sum(axis=2).max(axis=1))
