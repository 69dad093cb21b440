"""Sums over the Brillouin zone on the real-frequency axis.

A plain sum is a comb of poles. Here each k-point stands for its neighbourhood: V(k) becomes
V(k) + x D(k), with x a random number of nearly Gaussian distribution and D(k) >= 0 the spread of V
around k. The result is the exact G of a Hermitian Hamiltonian, so G and Delta are causal for every
Sigma, and no damping is added in frequency. The distribution is rational, so the mean over x is a
sum over its poles.
"""

import itertools
import math
import zlib
from collections.abc import Sequence

import numpy as np

from adanrg.core.numerics.compiled import compiled
from adanrg.core.numerics.matrices import adjoint, diagonal, with_eigenvalues
from adanrg.core.numerics.threads import in_slices

_WIDTH = 0.6  # the standard deviation of the neighbourhood, in steps of the grid
_POLES = 4  # the distribution's tails fall as x ** (-2 * _POLES)
_MAIN_HOPPING = 1e-3  # of the largest: weaker ones do not shape the neighbourhood
_APART = 3.0  # times the change of V in a neighbourhood: bands this far apart do not cross in it
_LEAST_SPREAD = 1e-5  # in units of the hopping: keeps the pivots of a flat band off zero
_FAR = 30.0  # in units of the hopping: beyond it, zeta - 1 / G starts to lose digits
_LANES = 128  # matrices that are inverted side by side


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

    Between bands of V + `static` that lie far apart, a change of V mostly rotates the states, which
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


class KSum:
    """For V(k) = sum of `matrices` exp(i k.R) over R = `vectors`, of the scale `hopping`.

    The first `size` rows have a self-energy. The others are ligands, which act on those as a bath
    with the same few poles at all frequencies. V + `static` has the bands that are sharp.
    """

    def __init__(
        self,
        vectors: np.ndarray,
        matrices: np.ndarray,
        points: tuple[int, ...],
        hopping: float,
        size: int,
        static: np.ndarray,
    ) -> None:
        self._hopping = hopping
        mean, variance = neighbourhoods(vectors, matrices / hopping, points, static / hopping)
        # Points that a symmetry makes equal are summed once.
        keys = np.hstack([mean, variance]).reshape(len(mean), -1).view(float).round(11) + 0.0
        rows = keys.view(np.dtype((np.void, keys.strides[0]))).ravel()
        _, chosen, counts = np.unique(rows, return_index=True, return_counts=True)
        values, axes = np.linalg.eigh(variance[chosen])
        spread = with_eigenvalues(axes, np.sqrt(np.abs(values) + _LEAST_SPREAD**2))
        poles, residues = distribution()
        terms = np.concatenate([mean[chosen] + pole * spread for pole in poles])
        weights = np.outer(residues, counts / len(mean)).ravel()
        # The last lanes are filled with copies of no weight.
        padding = -len(terms) % _LANES
        terms = np.concatenate([terms, np.repeat(terms[:1], padding, axis=0)])
        if size < terms.shape[1]:
            levels, states = np.linalg.eig(terms[:, size:, size:])
            terms[:, :size, size:] = terms[:, :size, size:] @ states
            terms[:, size:, :size] = np.linalg.solve(states, terms[:, size:, :size])
            diagonal(terms[:, size:, size:])[...] = levels
        terms = np.moveaxis(terms.reshape(-1, _LANES, *terms.shape[1:]), 1, -1)
        self._terms = _split(terms)
        self._weights = _split(np.pad(weights, (0, padding)).reshape(-1, _LANES))

    def hybridizations(
        self, z: np.ndarray, zeta: np.ndarray, sites: Sequence[slice]
    ) -> list[np.ndarray]:
        """Delta = zeta - 1 / G on each of the `sites`, the diagonal blocks of zeta (n, size, size).

        With z in the place of zeta for ligands, the local Green's function is

            G = mean over k of sum_j w_j / (zeta - V(k) - x_j D(k)),

        where x_j and w_j are the poles and weights of `distribution`, and V and D^2 the mean and
        the variance of `neighbourhoods`. With D = 0 it is the plain sum of Georges, Kotliar,
        Krauth and Rozenberg, Rev. Mod. Phys. 68, 13.
        """
        zeta = np.ascontiguousarray(zeta / self._hopping, dtype=complex)
        far = np.abs(zeta).max(axis=(1, 2)) > _FAR
        z = z / self._hopping + 0j

        def sums(rows: slice) -> tuple[np.ndarray, np.ndarray]:
            return _sums(z[rows], zeta[rows], far[rows], self._terms, self._weights)

        work = zeta.shape[1] * len(z) * self._terms.size
        parts = in_slices(sums, len(z), work, mark=zlib.crc32(z.tobytes() + zeta.tobytes()))
        green, moment = np.concatenate(parts, axis=1)
        deltas = []
        for own in sites:
            inverse = np.linalg.inv(green[:, own, own])
            # zeta G = 1 + <V g> makes the difference a product, which holds at a pole of Sigma.
            ways = moment[:, own, own] @ inverse, zeta[:, own, own] - inverse
            deltas.append(self._hopping * np.where(far[:, None, None], *ways))
        return deltas


def _split(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray([values.real, values.imag])


@compiled
def _sums(
    z: np.ndarray, zeta: np.ndarray, far: np.ndarray, terms: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted sums of g = 1 / (zeta - term) and, where `far`, of term g.

    Real and imaginary parts lie apart, with the lanes innermost, so that the loops vectorize.
    """
    size, lanes = zeta.shape[1], terms.shape[-1]
    sums = np.zeros((2, len(zeta), size, size), np.complex128)
    re, im = np.empty((size, size, lanes)), np.empty((size, size, lanes))
    scratch, folded = np.empty((4, lanes)), np.empty((2, size, size, lanes))
    for n in range(len(zeta)):
        totals = np.zeros((4, size, size, lanes))
        for chunk in range(terms.shape[1]):
            term_re, term_im = terms[0, chunk], terms[1, chunk]
            if len(term_re) > size:
                _fold(z[n], term_re, term_im, folded[0], folded[1], scratch)
                term_re, term_im = folded[0], folded[1]
            for i in range(size):
                for j in range(size):
                    value = zeta[n, i, j]
                    for k in range(lanes):
                        re[i, j, k] = value.real - term_re[i, j, k]
                        im[i, j, k] = value.imag - term_im[i, j, k]
            invert(re, im, scratch[0], scratch[1])
            for i in range(size):
                for j in range(size):
                    _scale(re, im, i, j, weights[0, chunk], weights[1, chunk])
                    for k in range(lanes):
                        totals[0, i, j, k] += re[i, j, k]
                        totals[1, i, j, k] += im[i, j, k]
                    for m in range(size if far[n] else 0):
                        for k in range(lanes):
                            a, b = term_re[m, i, k], term_im[m, i, k]
                            totals[2, m, j, k] += a * re[i, j, k] - b * im[i, j, k]
                            totals[3, m, j, k] += a * im[i, j, k] + b * re[i, j, k]
        for s in range(2):
            for i in range(size):
                for j in range(size):
                    sums[s, n, i, j] = (
                        totals[2 * s, i, j].sum() + 1j * totals[2 * s + 1, i, j].sum()
                    )
    return sums[0], sums[1]


@compiled
def _fold(
    z: complex,
    term_re: np.ndarray,
    term_im: np.ndarray,
    re: np.ndarray,
    im: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """The first rows and columns of a term, with the poles of its other rows added."""
    size, lanes = re.shape[1:]
    a, b, c, d = scratch[0], scratch[1], scratch[2], scratch[3]
    for i in range(size):
        for j in range(size):
            for k in range(lanes):
                re[i, j, k], im[i, j, k] = term_re[i, j, k], term_im[i, j, k]
    for p in range(size, len(term_re)):
        for k in range(lanes):
            x, y = z.real - term_re[p, p, k], z.imag - term_im[p, p, k]
            norm = 1 / (x * x + y * y)
            a[k], b[k] = x * norm, -y * norm
        for i in range(size):
            for k in range(lanes):
                x, y = term_re[i, p, k], term_im[i, p, k]
                c[k], d[k] = a[k] * x - b[k] * y, a[k] * y + b[k] * x
            for j in range(size):
                for k in range(lanes):
                    x, y = term_re[p, j, k], term_im[p, j, k]
                    re[i, j, k] += c[k] * x - d[k] * y
                    im[i, j, k] += c[k] * y + d[k] * x


@compiled
def _scale(re: np.ndarray, im: np.ndarray, i: int, j: int, a: np.ndarray, b: np.ndarray) -> None:
    """Multiply the element (i, j) by a + i b."""
    for k in range(len(a)):
        x, y = re[i, j, k], im[i, j, k]
        re[i, j, k], im[i, j, k] = a[k] * x - b[k] * y, a[k] * y + b[k] * x


@compiled
def invert(re: np.ndarray, im: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """Gauss-Jordan in place, for (row, column, lane) and two lanes of scratch.

    A definite imaginary part makes pivoting unnecessary.
    """
    size, lanes = re.shape[1:]
    for p in range(size):
        for k in range(lanes):
            norm = 1 / (re[p, p, k] ** 2 + im[p, p, k] ** 2)
            a[k], b[k] = re[p, p, k] * norm, -im[p, p, k] * norm
            re[p, p, k], im[p, p, k] = 1.0, 0.0
        for j in range(size):
            _scale(re, im, p, j, a, b)
        for i in range(size):
            if i == p:
                continue
            for k in range(lanes):
                a[k], b[k] = re[i, p, k], im[i, p, k]
                re[i, p, k], im[i, p, k] = 0.0, 0.0
            for j in range(size):
                for k in range(lanes):
                    x, y = re[p, j, k], im[p, j, k]
                    re[i, j, k] -= a[k] * x - b[k] * y
                    im[i, j, k] -= a[k] * y + b[k] * x
