"""What each point of a grid in k stands for: how V(k) varies around it."""

import itertools
import math

import numpy as np

from adanrg.core.numerics.matrices import adjoint

_WIDTH = 0.6  # the standard deviation of the neighbourhood, in steps of the grid
_POLES = 4  # the distribution's tails fall as x ** (-2 * _POLES)
_MAIN_HOPPING = 1e-3  # of the largest: weaker ones do not shape the neighbourhood
_APART = 3.0  # times the change of V in a neighbourhood: bands this far apart do not cross in it


def on_grid(vectors: np.ndarray, matrices: np.ndarray, points: tuple[int, ...]) -> np.ndarray:
    """The sum of matrices exp(i k.R) on a grid that includes k = 0: (k, W, W)."""
    table = np.zeros((*points, *matrices.shape[1:]), complex)
    np.add.at(table, tuple((vectors % points).T), matrices)
    summed = np.fft.ifftn(table, axes=range(len(points)), norm="forward")
    return summed.reshape(-1, *matrices.shape[1:])


def distribution() -> tuple[np.ndarray, np.ndarray]:
    """Lower poles and weights of one over the Taylor series of exp(x^2), with unit variance."""
    series = np.zeros(2 * _POLES + 1)
    series[::2] = [1 / math.factorial(n) for n in range(_POLES + 1)]
    denominator = np.polynomial.Polynomial(series)
    poles = denominator.roots()
    poles = poles[poles.imag < 0]
    weights = 1 / denominator.deriv()(poles)
    weights /= weights.sum()
    return poles / np.sqrt((weights @ poles**2).real), weights


def neighbourhoods(
    vectors: np.ndarray, matrices: np.ndarray, points: tuple[int, ...], static: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mean and variance of V(k + q) for a small Gaussian q, to second order in q.

    A random shift of k changes no sum over k. So the move of the mean undoes the smoothing of a
    band's density of states, up to the fourth power of the step.

    Between bands of V + `static` that lie far apart, a change of V mostly turns the states, which
    the grid follows by itself. Only its second-order shift of the energies is kept there.
    """
    steps = _WIDTH * 2 * np.pi * vectors / points
    # Oblique axes get the metric of the main hoppings, which has the lattice's point group.
    sizes = np.linalg.norm(matrices, axis=(1, 2)) * vectors.any(axis=1)
    main = steps[sizes > _MAIN_HOPPING * sizes.max(initial=0)]
    lengths = np.linalg.norm(main, axis=0)
    directions = main / np.where(lengths, lengths, 1)
    values, axes = np.linalg.eigh(directions.T @ directions)
    steps = steps @ axes / np.sqrt(np.where(values > 1e-9, values, 1))

    def transform(factors: np.ndarray) -> np.ndarray:
        return on_grid(vectors, factors[:, None, None] * matrices, points)

    centre = transform(np.ones(len(vectors)))
    slopes = [transform(1j * step) for step in steps.T]
    pairs = list(itertools.combinations_with_replacement(range(len(slopes)), 2))
    curvatures = [transform(-steps[:, a] * steps[:, b]) for a, b in pairs]

    def moments() -> tuple[np.ndarray, np.ndarray]:
        shift, variance = np.zeros_like(centre), sum(slope @ slope for slope in slopes)
        for (a, b), curvature in zip(pairs, curvatures, strict=True):
            shift += curvature / 2 * (a == b)
            variance += curvature @ curvature / (2 if a == b else 1)
        return shift, np.asarray(variance)

    shift, variance = moments()
    if len(static) == 1:
        return centre + shift, variance
    energies, states = np.linalg.eigh(centre + static)
    gaps = energies[:, :, None] - energies[:, None]
    reach = _APART**2 * np.linalg.eigvalsh(variance)[:, -1, None, None] + 1e-20
    close = np.exp(-np.minimum(gaps**2 / reach, 100))
    denominators = (1 - close**2) * gaps / (gaps**2 + 1e-12 * reach)
    slopes = [adjoint(states) @ slope @ states for slope in slopes]
    for i, (a, b) in enumerate(pairs):
        repulsion = (denominators * slopes[a]) @ slopes[b] + (denominators * slopes[b]) @ slopes[a]
        own = adjoint(states) @ curvatures[i] @ states
        curvatures[i] = close * (own + (repulsion + adjoint(repulsion)) / 2)
    slopes = [close * slope for slope in slopes]
    shift, variance = (states @ moment @ adjoint(states) for moment in moments())
    return centre + shift - shift.mean(axis=0), variance
