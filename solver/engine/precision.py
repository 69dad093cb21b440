"""Which transitions of a shell may be computed in single precision, which is twice as fast.

Only the last product before binning is, so its rounding is random and reaches no later shell.
"""

from typing import NamedTuple

import numpy as np

from adanrg.solver.engine.basis import matrix_at
from adanrg.solver.engine.density_matrix import Density
from adanrg.solver.engine.shell import Shell
from adanrg.solver.numerics.compiled import compiled

# Bounds on the weight that gets single precision. They keep the sum rule to about 1e-11.
_KEPT_WEIGHT = 1e-8  # its sum: coherence with the heavy states goes with the root of that
_THERMAL_WEIGHT = 1e-4  # the root of its sum of squares
_SMALLEST_BLOCK = 64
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
    degeneracies = np.repeat(shell.degeneracies, shell.sizes)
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
    if 2 * heavy.sum() > (shell.kept + density.thermal).sum():
        return none
    matrices = single(density.matrices, _FLUSHED**1.5)
    _clear_corners(matrices, shell.first_kept_element, shell.kept, heavy)
    return SinglePrecision(True, heavy, matrices)


@compiled
def _clear_corners(
    matrices: np.ndarray, first: np.ndarray, sizes: np.ndarray, corners: np.ndarray
) -> None:
    for sector in range(len(sizes)):
        matrix = matrix_at(matrices, first[sector], sizes[sector], sizes[sector])
        for row in range(corners[sector]):
            for column in range(corners[sector]):
                matrix[row, column] = 0


def single(flat: np.ndarray, smallest: float = _FLUSHED) -> np.ndarray:
    copy = np.empty(len(flat), np.complex64 if flat.dtype.kind == "c" else np.float32)
    round_into(copy, flat, 1.0, smallest)
    return copy


@compiled
def round_into(
    target: np.ndarray, source: np.ndarray, factor: float, smallest: float = _FLUSHED
) -> None:
    parts, rounded = source.view(np.float64), target.view(np.float32)
    for k in range(len(parts)):
        value = factor * parts[k]
        rounded[k] = value if abs(value) > smallest else 0.0
