"""Gamma and the constant, from a retarded Delta as other codes tabulate it."""

import numpy as np
from scipy.integrate import trapezoid

from adanrg.core.errors import finite_array, notify
from adanrg.core.numerics.hilbert import HilbertTransform
from adanrg.core.numerics.matrices import components, diagonal, diagonal_matrices
from adanrg.solver.bath.fitting.deconvolution import (
    deconvolved,
    eta_of_tails,
    parts,
    require_broadened,
    transform,
)
from adanrg.solver.bath.fitting.entropy import fit_density, without
from adanrg.solver.bath.tables import ROUNDING, checked_gamma, repaired_gamma

_SAMPLES = 1001
# How far Re Delta may stray from the transform of Gamma, relative to the size of Delta: before a
# Gamma that is cut off is continued, and before any other is doubted.
_CONTINUED_FROM, _DOUBTED_FROM = 5e-3, 0.03
_FEWEST_POINTS = 20  # fewer cannot show weight beyond the mesh
_OUTSIDE = np.append(0, np.geomspace(1e-3, 4, 40))  # nodes past each end, in widths of the window
_SIZE_QUANTILE, _SPREAD_QUANTILE = 0.9, 0.75  # not maxima, which singularities would set
_ZERO_CONSTANT = 1e-3  # of the scatter of Re Delta: a smaller constant is zero
# By trial, for the fit of the weight outside: its error in units of the mismatch, the least share
# of that error, the entropy's measure, and the prior's decay.
_FIT_ERROR, _FIT_FLOOR, _FIT_MEASURE, _PRIOR_POWER = 0.01, 0.1, 0.2, 5
_LEAST_GAIN = 4  # that weight is kept only if it lowers the mismatch by this factor


def split_delta(
    omega: np.ndarray, delta: np.ndarray, eta: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mesh, Gamma and `onsite` of Delta(omega + i eta), given on an ascending mesh."""
    real, gamma = parts(delta)
    gamma = repaired_gamma(omega, finite_array("delta", gamma), "-Im delta")
    gamma = checked_gamma(omega, gamma)
    sample = np.unique(np.linspace(0, len(omega) - 1, _SAMPLES).astype(int))
    sample = np.union1d(sample, len(omega) - 1 - sample)
    points, real = omega[sample] + 1j * eta, real[sample]
    if eta:
        require_broadened(omega, delta, eta)
        omega, gamma = deconvolved(omega, gamma, eta)
    elif width := eta_of_tails(omega, delta):
        notify(
            f"delta has the tails of a function at omega + {width:.3g} i, and is taken as it "
            "stands. If that is an artificial broadening, give it as eta to have it undone"
        )
    own = transform(omega, gamma, points)
    rest = real - parts(own)[0]
    size = np.quantile(np.abs(own).reshape(len(points), -1).max(axis=1), _SIZE_QUANTILE)
    is_cut = np.abs(gamma[[0, -1]]).max() > 1e-6 * np.abs(gamma).max()
    # A real part that does not vary at all was left out, and tells nothing.
    is_given = size and (real != real[0]).any()
    if is_given and _spread(rest) > (_CONTINUED_FROM if is_cut else _DOUBTED_FROM) * size:
        omega, gamma, rest = _continued(omega, gamma, points, rest)
    if size and _spread(rest) > _DOUBTED_FROM * size:
        notify(
            f"Re delta differs from the Kramers-Kronig transform of Im delta by "
            f"{_spread(rest) / size:.0%} of its size, and gives only the constant: check the "
            "columns and their signs, and that the mesh resolves the bath"
        )
    return omega, gamma, _constant(rest, ROUNDING * np.abs(delta).max())


def _median(values: np.ndarray) -> np.ndarray:
    return np.median(values.real, axis=0) + 1j * np.median(values.imag, axis=0)


def _spread(rest: np.ndarray) -> float:
    """How far from a constant, leaving out the few points at singularities."""
    return float(np.quantile(np.abs(rest - _median(rest)), _SPREAD_QUANTILE, axis=0).max())


def _constant(rest: np.ndarray, rounding: float) -> np.ndarray:
    constant = _median(rest)
    # A constant that the data cannot tell from zero must not break a symmetry.
    noise = _ZERO_CONSTANT * (np.median(np.abs(rest - constant), axis=0) + rounding)
    real, imag = (np.where(np.abs(c) > noise, c, 0) for c in (constant.real, constant.imag))
    return real + 1j * imag


def _continued(
    omega: np.ndarray, gamma: np.ndarray, points: np.ndarray, rest: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The table and the rest of Re Delta, with weight past the ends if that explains the rest."""
    span, spread = omega[-1] - omega[0], _spread(rest)
    even = np.linspace(points[0].real, points[-1].real, 202)[1:-1]
    rows = np.unique(np.searchsorted(points.real[:-2], even).clip(1))
    if len(rows) < _FEWEST_POINTS:
        return omega, gamma, rest
    sides = [omega[0] - span * _OUTSIDE[::-1], omega[-1] + span * _OUTSIDE]
    hats = [HilbertTransform(side, np.eye(len(side)) / np.pi)(points).real for side in sides]
    kernel, error = np.hstack(hats), _FIT_ERROR * spread
    ends, values = (_as_matrices(each) for each in (gamma[[0, -1]], rest))
    distance = np.append(_OUTSIDE[::-1], _OUTSIDE)
    outside = np.zeros((len(distance), *ends.shape[1:]), values.dtype)
    for members in components(np.abs(_as_matrices(gamma)).max(axis=0) > 0):
        block = (slice(None), members[:, None], members)
        heights = np.einsum("nii->n", ends[block]).real / len(members) + error
        prior = np.repeat(heights, len(_OUTSIDE)) / (1 + 2 * distance) ** _PRIOR_POWER
        matrix, data = (without(np.ones(len(rows)), a[rows]) for a in (kernel, values[block]))
        measure = _FIT_MEASURE * (1 + distance) ** 2
        outside[block] = fit_density(matrix / error, data / error, measure, prior, _FIT_FLOOR)
    if gamma.ndim < 3:
        outside = np.einsum("nii->ni", outside).reshape(-1, *gamma.shape[1:])
    if _is_even(omega, gamma) and _is_even(points.real, np.diff(rest, axis=0), 1e-9):
        outside = (outside + outside[::-1]) / 2
    remaining = rest - np.tensordot(kernel, outside, 1)
    if _spread(remaining) > spread / _LEAST_GAIN:
        return omega, gamma, rest
    table = np.concatenate([outside[: len(_OUTSIDE)], gamma, outside[len(_OUTSIDE) :]])
    mesh = np.concatenate([sides[0], omega, sides[1]])
    inside, total = (trapezoid(_trace(g), x) for g, x in ((gamma, omega), (table, mesh)))
    notify(
        f"Re delta shows weight beyond the mesh, [{omega[0]:g}, {omega[-1]:g}]: Gamma was "
        f"continued there to match, with {1 - inside / total:.1%} of the bath's weight"
    )
    return mesh, table, remaining


def _as_matrices(table: np.ndarray) -> np.ndarray:
    return table if table.ndim == 3 else diagonal_matrices(table.reshape(len(table), -1))


def _trace(table: np.ndarray) -> np.ndarray:
    return diagonal(table).real.sum(axis=1)


def _is_even(omega: np.ndarray, table: np.ndarray, within: float = 1e-11) -> bool:
    pairs = ((omega, -omega[::-1]), (table, table[::-1]))
    return all(np.abs(a - b).max() <= within * np.abs(a).max() for a, b in pairs)
