"""Which transitions of a shell may be computed in single precision, which is twice as fast.

Only products that feed the bins alone are, so their rounding is random and reaches no later shell.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from adanrg.core.numerics.compiled import without_allocation
from adanrg.solver.engine.density_matrix import Density
from adanrg.solver.engine.shell import Shell

# Bounds on the weight that gets single precision. They keep the sum rule to about 1e-11.
_KEPT_WEIGHT = 1e-8  # its sum: coherence with the heavy states goes with the root of that
_THERMAL_WEIGHT = 1e-4  # the root of its sum of squares
_LEAST_SHARE = 2e-3  # however little weight a shell holds, its part of the curve needs its digits
_SMALLEST_BLOCK = 96
_FLUSHED = 1e-12  # products of smaller numbers could be subnormal, which is slow


class SinglePrecision(NamedTuple):
    """What is done in single precision: all but the density between heavy states."""

    used: bool
    heavy: np.ndarray  # by sector, how many of its first states are
    matrices: np.ndarray  # the kept density matrices, without their heavy corners


def choose(shell: Shell, density: Density, share: float) -> SinglePrecision:
    """`share` is the part of a correlator's weight that this shell and the later ones hold."""
    none = SinglePrecision(False, shell.kept, single(density.matrices[:0]))
    if shell.sizes.max() < _SMALLEST_BLOCK:
        return none
    degeneracies, share = np.repeat(shell.degeneracies, shell.sizes), max(share, _LEAST_SHARE)
    if share * np.linalg.norm(density.weights * degeneracies) > _THERMAL_WEIGHT:
        return none
    kept = np.flatnonzero(shell.is_kept)
    weights = share**2 * density.matrices[shell.kept_diagonal].real * degeneracies[kept]
    ascending = np.append(np.sort(weights), np.inf)
    lightest_heavy = ascending[np.argmax(np.cumsum(ascending) > _KEPT_WEIGHT)]
    is_heavy = np.zeros(len(degeneracies), bool)
    # With a margin, so that rounding does not decide between equal weights.
    is_heavy[kept] = weights > 0.9 * lightest_heavy
    # Weight falls with energy, so a sector's heavy states are about its first ones.
    heavy = shell.count(is_heavy)
    heavy = np.where(2 * heavy > shell.kept, shell.kept, heavy)
    return SinglePrecision(True, heavy, _without_corners(shell, density, heavy))


def _without_corners(shell: Shell, density: Density, corners: np.ndarray) -> np.ndarray:
    matrices = single(density.matrices, smallest=_FLUSHED**1.5)
    for sector in np.flatnonzero(corners).tolist():
        first, last = shell.first_kept_element[sector : sector + 2]
        matrices[first:last].reshape(shell.kept[sector], -1)[
            : corners[sector], : corners[sector]
        ] = 0
    return matrices


def single(
    values: np.ndarray, units: Iterable[float] = (1.0,), smallest: float = _FLUSHED
) -> np.ndarray:
    """A flat array, or one for each of the `units` in which they are to be counted."""
    copy = np.empty(values.shape, np.complex64 if values.dtype.kind == "c" else np.float32)
    for target, source, unit in zip(
        np.atleast_2d(copy), np.atleast_2d(values), units, strict=False
    ):
        _round_into(target.view(np.float32), source.view(np.float64), 1 / unit, smallest)
    return copy


@without_allocation
def _round_into(target: np.ndarray, source: np.ndarray, factor: float, smallest: float) -> None:
    for k in range(source.size):
        value = factor * source[k]
        target[k] = value * (math.fabs(value) > smallest)
