"""Tables of the ready-made lattices, with nodes that crowd at every van Hove singularity."""

import itertools

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import ellipkm1, expit

from adanrg.dmft.lattices.band_table import BandTable

_NODES = 1500  # between two singularities
_ANGLES = 2000  # for the one integral over k that has no closed form


def _nodes(*singularities: float) -> np.ndarray:
    """Nodes up to 1e-13 from each singularity, but not on it."""
    u = np.linspace(-1, 1, _NODES)
    along = expit(3 * u + 27 * u**9)
    ends = np.unique(np.round(singularities, 12))
    return np.concatenate([low + (high - low) * along for low, high in itertools.pairwise(ends)])


def _even(energy: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Extend a table at positive energies to an exactly symmetric one."""
    return np.concatenate([-energy[::-1], energy]), np.concatenate([values[::-1], values])


def semicircle(edge: float) -> BandTable:
    x = np.sin(np.linspace(0, np.pi / 2, _NODES + 1))
    return BandTable(*_even(edge * x, np.sqrt(1 - x**2)))


def gaussian(t_star: float) -> BandTable:
    x = np.linspace(0, 6, 4 * _NODES + 1)
    return BandTable(*_even(t_star * x, np.exp(-(x**2))))


def _square_dos(energy: np.ndarray, ratio: float) -> np.ndarray:
    """In units of t, with ratio = t' / t.

    At fixed x = cos kx, the ky integral gives the inverse root of two linear factors in x. With
    1 - x^2 that is a quartic, and the integral between two of its roots is a complete elliptic one.
    """
    # Each factor is p + q x: 1 + x, 1 - x, and the two whose product is b^2 - (e - a)^2.
    ones = np.ones_like(energy)
    p = np.array([ones, ones, 2 - energy, 2 + energy])
    q = np.array([1, -1, 4 * ratio - 2, 4 * ratio + 2])[:, None] * ones

    def bracket(i: int, j: int) -> np.ndarray:
        return p[i] * q[j] - p[j] * q[i]

    # The three ways to pair the roots: that of roots i and j has the index (i xor j) - 1.
    pairings = np.abs(
        [bracket(0, i) * bracket(j, k) for i, j, k in ((1, 2, 3), (2, 1, 3), (3, 1, 2))]
    )
    largest = pairings.max(axis=0)
    roots = -p / np.where(q == 0, 1e-100, q)
    order, roots = np.argsort(roots, axis=0), np.clip(np.sort(roots, axis=0), -1, 1)
    dos = np.zeros_like(energy)
    for k in range(3):
        middle = (roots[k] + roots[k + 1]) / 2
        inside = (roots[k + 1] > roots[k]) & ((p + q * middle).prod(axis=0) > 0)
        joins_the_ends = np.arange(1, 4)[:, None] == order[k] ^ order[k + 1]
        complement = np.where(joins_the_ends, np.inf, pairings).min(axis=0) / largest
        dos += inside * 2 * ellipkm1(np.maximum(complement, 1e-300)) / np.sqrt(largest)
    return dos / np.pi**2


def square(t: float, t_prime: float) -> BandTable:
    ratio = t_prime / t
    if ratio == 0:
        energy = _nodes(0, 4)
        return BandTable(*_even(t * energy, _square_dos(energy, 0)), directions=2)
    # Energies at the corners of the zone, and on the line of saddles that a large t' brings.
    extra = [1 / ratio] if abs(ratio) > 0.5 else []
    energy = _nodes(-4 - 4 * ratio, 4 * ratio, 4 - 4 * ratio, *extra)
    x = np.cos(np.pi * (np.arange(_ANGLES) + 0.5) / _ANGLES)
    # Phi is the mean over kx of |v_y| / pi, where the band crosses the energy.
    speed = [
        np.sqrt(np.maximum((2 + 4 * ratio * x) ** 2 - (e + 2 * x) ** 2, 0)).mean() for e in energy
    ]
    return BandTable(t * energy, _square_dos(energy, ratio), t * np.array(speed) / np.pi)


def cubic(t: float) -> BandTable:
    plane = square(1.0, 0.0)
    below = cumulative_trapezoid(plane.dos, plane.energy, initial=0)
    # In each slice of kz, the square lattice's density is averaged over the energies that it spans.
    shifts = 2 * np.cos(np.linspace(0, np.pi, _ANGLES + 1))
    energy = np.concatenate(
        [
            2 * np.sin(np.linspace(0, np.pi / 2, 200)),
            4 - 2 * np.cos(np.linspace(0, np.pi, _NODES))[1:],
        ]
    )
    dos = [
        (np.diff(np.interp(e + shifts, plane.energy, below)) / np.diff(shifts)).mean()
        for e in energy
    ]
    return BandTable(*_even(t * energy, np.array(dos)), directions=3)
