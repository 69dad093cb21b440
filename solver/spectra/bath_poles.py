"""The estimator "IFG" near a pole of Delta, such as that in the gap of a Kondo insulator.

There G and F = Sigma G both vanish, and Sigma is regular. But truncation and broadening leave an
error e in F, which gives Sigma_IFG = Sigma_H + I - F^2 / G the false pole -e^2 / G. However small
its weight, that pole is high, and in a loop it feeds itself. So there Sigma is taken from

    Sigma = Sigma_H + I - Sigma F_R - F_L Sigma + Sigma G Sigma
          = Sigma_IFG + (F_L - Sigma G) G^-1 (F_R - G Sigma),

which exact correlators satisfy as well, and whose first line divides by nothing.
"""

import numpy as np

from adanrg.core.numerics.matrices import adjoint, inverse, with_eigenvalues
from adanrg.solver.spectra.self_energy import blocks

# A pole's range ends where any of t G, (z - h - Sigma) G and F - Sigma G reaches its bound.
# The first is 1 or more in a metal, the second is 1 at a pole of Sigma, and the third decides
# whether the substitution converges.
_BOUNDS = (0.9, 0.5, 0.3)
_SUBSTITUTIONS = 12  # each leaves a share 2 e of the false pole, and e is a few percent at most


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
