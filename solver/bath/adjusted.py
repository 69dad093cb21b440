"""A copy of a bath with another level, or with other options for its grid."""

import copy

import numpy as np
from numpy.typing import ArrayLike

from adanrg.core.errors import InputError
from adanrg.solver.bath.hybridization import Hybridization


def adjusted(
    bath: Hybridization,
    onsite: ArrayLike = 0.0,
    band_edge: float | None = None,
    self_consistent: bool | None = None,
) -> Hybridization:
    """With `onsite` added to its own, and the other two replaced if they are given."""
    is_steady = bath.self_consistent if self_consistent is None else self_consistent
    edge = bath.band_edge if band_edge is None else band_edge
    checked = Hybridization([-1, 1], [0, 0], onsite, band_edge=edge, self_consistent=is_steady)
    other = copy.copy(bath)
    other.onsite = _sum(np.asarray(bath.onsite), np.asarray(checked.onsite))
    other.band_edge, other.self_consistent = checked.band_edge, checked.self_consistent
    return other


def _sum(one: np.ndarray, other: np.ndarray) -> float | np.ndarray:
    """Of two constants, each a number, a diagonal or a matrix, by orbital or by flavour."""
    sizes = [len(each) for each in (one, other) if each.ndim]
    if not sizes:
        return float(one + other)
    if max(sizes) not in (min(sizes), 2 * min(sizes)):
        raise InputError(f"onsite has {sizes[1]} components, and the file {sizes[0]}")
    matrices = [each if each.ndim == 2 else np.diag(np.atleast_1d(each)) for each in (one, other)]
    total = np.sum([np.kron(m, np.eye(max(sizes) // len(m))) for m in matrices], axis=0)
    return total if 2 in (one.ndim, other.ndim) else total.diagonal().copy()
