"""Checks of a table of Gamma or Delta: its mesh, its shape and its causality."""

from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from adanrg.core.errors import InputError, notify
from adanrg.core.numerics.matrices import adjoint, components, diagonal, off_diagonal
from adanrg.core.numerics.meshes import sorted_table

ROUNDING = 1e-12
# A negative Gamma counts as noise up to these fractions of a channel's peak and of its weight.
_NOISE_DEPTH, _NOISE_WEIGHT = 0.05, 0.02
_WEAKEST_CHANNEL = 1e-3  # one that is weaker than this, relative to the strongest, may be all noise


def repaired_gamma(omega: ArrayLike, gamma: ArrayLike, name: str = "gamma") -> np.ndarray:
    """`gamma`, in its own order, with slightly negative values or eigenvalues set to zero.

    An `InputNotice` reports the repair. More than noise is refused as not causal.
    """
    mesh, table = sorted_table(omega, gamma, name)
    peak = np.abs(table).max()
    if table.ndim == 3:
        table = _hermitian(mesh, table, name, ROUNDING * peak)
    elif np.iscomplexobj(table):
        table = checked_gamma(mesh, table, name)
    repaired = positive_part(table)
    kept, added = (diagonal(each).real for each in (repaired, repaired - table))
    if added.max() > ROUNDING * peak:
        shares = np.convolve(np.diff(mesh), [0.5, 0.5])
        depth = _fraction(added.max(axis=0), kept.max(axis=0))
        weight = _fraction(shares @ added, shares @ kept)
        column = np.argmax(np.maximum(depth / _NOISE_DEPTH, weight / _NOISE_WEIGHT))
        row = added[:, column].argmax()
        lowest = np.linalg.eigvalsh(table[row])[0] if table.ndim == 3 else -added[row, column]
        fault = "has a negative eigenvalue" if table.ndim == 3 else "is negative"
        finding = f"{name} {fault} ({lowest:g} at omega = {mesh[row]:g})"
        if depth[column] > _NOISE_DEPTH or weight[column] > _NOISE_WEIGHT:
            raise InputError(
                f"{finding}, by more than noise: the bath is not causal, "
                "which needs Gamma = -Im Delta >= 0"
            )
        notify(
            f"{finding}: taken as noise and set to zero, "
            f"which adds {weight.max():.1e} of the bath's weight"
        )
    first, last = np.asarray(omega).real[[0, -1]]
    return repaired if first < last else repaired[::-1]


def positive_part(gamma: np.ndarray) -> np.ndarray:
    """The nearest table without negative values or eigenvalues. Uncoupled flavours stay so."""
    if gamma.ndim < 3:
        return np.maximum(gamma, 0)
    result = np.zeros_like(gamma)
    for members in components(np.abs(gamma).max(axis=0) > 0):
        block = gamma[:, members[:, None], members]
        if len(members) == 1:
            block = np.maximum(block.real, 0)
        else:
            rows = np.linalg.eigvalsh(block)[:, 0] < 0
            values, vectors = np.linalg.eigh(block[rows])
            clipped = (vectors * np.maximum(values, 0)[:, None]) @ adjoint(vectors)
            block[rows] = (clipped + adjoint(clipped)) / 2
        result[:, members[:, None], members] = block
    return result


def _fraction(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return part / np.maximum(whole + part, _WEAKEST_CHANNEL * (whole + part).max() or 1)


def checked_gamma(omega: np.ndarray, gamma: np.ndarray, name: str = "gamma") -> np.ndarray:
    """`gamma`, checked to be Hermitian and not negative beyond rounding."""
    if gamma.ndim == 3:
        noise = ROUNDING * np.abs(gamma).max()
        coupled = off_diagonal(gamma) > noise
        gamma = np.where(coupled | coupled.T | np.eye(len(coupled), dtype=bool), gamma, 0)
        if coupled.any():
            return _semidefinite(omega, _hermitian(omega, gamma, name, noise), name, noise)
    if np.abs(gamma.imag).max() > ROUNDING * np.abs(gamma).max():
        raise InputError(f"{name} must be real; for a complex Delta use Hybridization.from_delta")
    gamma = gamma.real
    worst = np.unravel_index(gamma.argmin(), gamma.shape)
    if gamma[worst] < -ROUNDING * np.abs(gamma).max():
        raise InputError(
            f"{name} is negative ({gamma[worst]:g} at omega = {omega[worst[0]]:g}): "
            "a causal bath has Gamma = -Im Delta >= 0"
        )
    return np.maximum(gamma, 0)


def _hermitian(omega: np.ndarray, gamma: np.ndarray, name: str, noise: float) -> np.ndarray:
    mismatch = np.abs(gamma - adjoint(gamma))
    row, i, j = np.unravel_index(mismatch.argmax(), gamma.shape)
    if mismatch[row, i, j] > 2 * noise:
        raise InputError(
            f"{name} must be Hermitian, but at omega = {omega[row]:g} element [{i}, {j}] is "
            f"{gamma[row, i, j]:g} and the conjugate of [{j}, {i}] is "
            f"{gamma[row, j, i].conjugate():g}; for a complex Delta use Hybridization.from_delta"
        )
    if np.abs(gamma.imag).max() <= noise:
        gamma = gamma.real
    return (gamma + adjoint(gamma)) / 2


def _semidefinite(omega: np.ndarray, gamma: np.ndarray, name: str, noise: float) -> np.ndarray:
    # Cholesky is much quicker than eigenvalues. The slack lets singular matrices pass.
    slack = 1e-14 * np.abs(np.einsum("nii->n", gamma)) + np.finfo(float).tiny
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(gamma + slack[:, None, None] * np.eye(gamma.shape[1]))
        return gamma
    lowest = np.linalg.eigvalsh(gamma)[:, 0]
    if lowest.min() < -noise:
        raise InputError(
            f"{name} has a negative eigenvalue ({lowest.min():g} at omega = "
            f"{omega[lowest.argmin()]:g}): a causal bath has Gamma = -Im Delta >= 0"
        )
    rows = lowest < -slack
    values, vectors = np.linalg.eigh(gamma[rows])
    repaired = (vectors * np.maximum(values, 0)[:, None]) @ adjoint(vectors)
    gamma[rows] = np.where(gamma.any(axis=0), (repaired + adjoint(repaired)) / 2, 0)
    return gamma
