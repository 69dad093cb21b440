"""A causal bath that reproduces Delta(i omega_n), with the symmetries that those values have."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from adanrg.core.errors import InputError, notify
from adanrg.core.numerics.matrices import adjoint, components, congruent
from adanrg.solver.bath.fitting.matsubara_data import Octaves, merged, positive_half
from adanrg.solver.bath.fitting.matsubara_models import Weights, fit_continuum, fit_poles

_SAME = 1e-9  # parts of the data that agree this well are taken to be equal by symmetry
_SAME_LEVEL = 1e-11
_NOTICED = 1e-3  # a larger misfit is reported
_NOISE_ALLOWANCE = 2.0  # a misfit of this many times the noise does not count as acausal
_LARGEST_NOISE = 0.2  # relative to Delta: noisier data are refused
_WEAKEST_CHANNEL = 1e-3  # of the strongest: a weaker one's misfit is compared with this

Fitter = Callable[[np.ndarray], Weights | None]


@dataclass(frozen=True)
class Fit:
    """`values` are the couplings of poles at `energies`, or else Gamma there."""

    energies: np.ndarray
    values: np.ndarray
    onsite: np.ndarray
    misfit: float
    is_discrete: bool


def fit_matsubara(omega_n: ArrayLike, delta: ArrayLike, tolerance: float) -> Fit:
    given_omega, given = positive_half(omega_n, delta)
    omega, table = merged(given_omega, given)
    # Only the differences between frequencies tell of the bath, and the imaginary part.
    constant = (table[-1] + adjoint(table[-1])) / 2
    table = table - constant
    same = _SAME * np.abs(table).max() + 1e-14 * np.abs(constant).max()
    with threadpool_limits(1):
        bath = _by_blocks(table, partial(fit_poles, omega), same)
        if not bath or not len(bath.energies):
            bath = _by_blocks(table, partial(fit_continuum, omega), same)
    assert bath is not None
    data = Octaves.of(omega, table)
    model = bath.delta(1j * given_omega)
    errors = np.interp(given_omega, data.omega, data.errors)
    rest = given - constant - model
    shift = np.average(rest + adjoint(rest), axis=0, weights=errors**-2) / 2
    onsite = _evened(constant + shift, _SAME_LEVEL / _SAME * same)
    misfit = _judged(given_omega, given - onsite, model, data, tolerance, same)

    energies, values = bath.levels() if bath.is_discrete else (bath.energies, bath.matrices)
    if np.ndim(delta) < 3:
        onsite = onsite.diagonal().real
        values = values if bath.is_discrete else np.einsum("nii->ni", values).real
    if np.ndim(delta) == 1:
        values, onsite = values[:, 0], onsite[0]
    return Fit(energies, values, onsite, misfit, bath.is_discrete)


def _by_blocks(table: np.ndarray, fitter: Fitter, same: float) -> Weights | None:
    """Each block is fitted alone, unless it equals another or its particle-hole transform."""
    done: list[tuple[np.ndarray, Weights]] = []
    parts = []
    for members in _components(table, same):
        block = table[:, members[:, None], members]
        twins = (
            fit
            for other, fit in done
            if other.shape == block.shape and np.abs(other - block).max() <= same
        )
        if (fit := next(twins, None) or _one_block(block, fitter, same)) is None:
            return None
        done += [(block, fit), (-adjoint(block), fit.mirrored())]
        parts.append(fit.transformed(np.eye(table.shape[1])[members]))
    return Weights.total(parts)


def _one_block(table: np.ndarray, fitter: Fitter, same: float) -> Weights | None:
    is_real = np.abs(table - table.swapaxes(1, 2)).max() <= same
    if is_real:
        table = (table + table.swapaxes(1, 2)) / 2
    if table.shape[1] > 1:
        # If any rotation separates the bath, so do the eigenvectors of a generic sum of its values.
        rows = np.unique(np.geomspace(1, len(table), 20).astype(int)) - 1
        factors = np.exp(1j * np.arange(1, len(rows) + 1) ** 2 / 7)
        generic = np.tensordot(factors, table[rows], 1)
        rotation = np.linalg.eigh(generic.real if is_real else generic + adjoint(generic))[1]
        rotated = congruent(table, rotation)
        if len(_components(rotated, same)) > 1:
            fit = _by_blocks(rotated, fitter, same)
            return fit and fit.transformed(adjoint(rotation))
    fit = fitter(table if np.abs(table).max() > same else np.zeros_like(table))
    if fit and np.abs(table + adjoint(table)).max() <= same:
        return fit.symmetrized()
    return fit


def _components(table: np.ndarray, same: float) -> list[np.ndarray]:
    return components(np.abs(table).max(axis=0) > same)


def _evened(matrix: np.ndarray, rounding: float) -> np.ndarray:
    """With elements that differ from each other or from zero only by rounding made equal."""
    values = np.concatenate([[0], matrix.real.ravel(), matrix.imag.ravel()])
    first = np.argmax(np.abs(np.abs(values)[:, None] - np.abs(values)) <= rounding, axis=1)
    real, imag = (np.sign(values) * np.abs(values[first]))[1:].reshape(2, *matrix.shape)
    return real + 1j * imag


def _judged(
    omega: np.ndarray,
    delta: np.ndarray,
    model: np.ndarray,
    data: Octaves,
    tolerance: float,
    same: float,
) -> float:
    """The misfit of the worst row of the matrix. Octaves count alike, unless they are noisier."""
    if np.abs(delta).max() <= 2 * same:
        return 0.0
    weights = np.gradient(np.log(omega)) / np.interp(omega, data.omega, data.errors) ** 2

    def rms(matrices: np.ndarray) -> np.ndarray:
        return np.sqrt(np.average((np.abs(matrices) ** 2).sum(axis=2), axis=0, weights=weights))

    size = np.maximum(rms(delta), _WEAKEST_CHANNEL * rms(delta).max())
    misfit, noise = rms(delta - model) / size, rms(data.noise_at(omega)) / size
    if (excess := misfit - _NOISE_ALLOWANCE * noise).max() > tolerance:
        is_advanced = np.einsum("nii->i", delta.imag * weights[:, None, None]).max() > 0
        cause = (
            "Im delta is positive at positive frequencies: is it conjugated, or of the wrong sign?"
        )
        if not is_advanced:
            cause = "check the frequencies and the order of the columns, or raise tolerance"
        raise InputError(
            f"delta is not causal: the best fit has a misfit of {misfit[excess.argmax()]:.2g}, "
            f"beyond its noise and the tolerance of {tolerance:g}; {cause}"
        )
    if noise[size.argmax()] > max(_LARGEST_NOISE, tolerance):
        raise InputError(
            f"delta is too noisy for a causal fit: its scatter is {noise[size.argmax()]:.0%} of "
            f"its size, and the misfit {misfit.max():.2g}"
        )
    if misfit.max() > _NOTICED:
        notify(
            f"the causal fit of delta has a misfit of {misfit.max():.1e}; "
            f"the noise of the data is about {noise[misfit.argmax()]:.1e}"
        )
    if data.ends_inside_the_bath:
        notify(
            f"delta has not begun to fall as 1 / omega at its last frequency, {omega[-1]:g}, so "
            "the bath beyond that and its constant are a guess: give more frequencies"
        )
    return float(misfit.max())
