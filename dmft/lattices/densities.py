"""Densities of states as tables: their Hilbert transforms, and those of the regular lattices."""

import itertools
from functools import cached_property

import numpy as np
from scipy.integrate import cumulative_trapezoid, trapezoid
from scipy.special import ellipkm1, expit

from adanrg.core.numerics.hilbert import HilbertTransform
from adanrg.solver.bath.channel import Continuum

_MOMENTS = 32
_FAR = 3.0  # in radii of the band: the series in its moments is then exact to rounding
_NODES = 1500  # between two singularities
_ANGLES = 2000  # for the one integral over k that has no closed form


class BandTable:
    """Without `transport`, Phi solves dPhi/de = -(e - centre) dos / `directions`."""

    def __init__(
        self,
        energy: np.ndarray,
        dos: np.ndarray,
        transport: np.ndarray | None = None,
        directions: int = 1,
    ) -> None:
        self.energy = energy
        self.dos = dos / trapezoid(dos, energy)
        first = self._segment_moments(0.0, 1.0, 2)[1]
        self.is_symmetric = Continuum(energy, dos).equals(Continuum(energy, dos).mirrored())
        self.centre = 0.0 if self.is_symmetric else float(first.sum())
        self._radius = float(np.abs(energy - self.centre).max())
        moments = self._segment_moments(self.centre, self._radius, _MOMENTS)
        self._moments = moments.sum(axis=1)
        # The standard deviation of the energy, which sets the weight of the hybridization.
        self.hopping = self._radius * float(np.sqrt(self._moments[2]))
        self.transport = (
            self._own_transport(*moments[:2]) / directions if transport is None else transport
        )

    def _own_transport(self, weights: np.ndarray, first_moments: np.ndarray) -> np.ndarray:
        """Each band between two gaps counts about its own centre, so Phi vanishes in the gaps."""
        transport = np.zeros(len(self.energy))
        gaps = np.flatnonzero((weights == 0) & (np.diff(self.energy) > 0))
        for start, stop in zip([0, *(gaps + 1)], [*gaps, len(weights)], strict=True):
            weight, moment = weights[start:stop], first_moments[start:stop]
            if weight.any():
                steps = self._radius * (moment - weight * moment.sum() / weight.sum())
                # Summed inwards from both edges, which keeps its digits in the tails.
                rising, falling = -np.cumsum(steps)[:-1], np.cumsum(steps[::-1])[-2::-1]
                transport[start + 1 : stop] = np.where(steps[:-1] < 0, rising, falling)
        return transport

    @cached_property
    def _green(self) -> HilbertTransform:
        return HilbertTransform(self.energy, self.dos)

    @cached_property
    def transport_transform(self) -> HilbertTransform:
        return HilbertTransform(self.energy, self.transport)

    def hybridization(self, zeta: np.ndarray) -> np.ndarray:
        distance = np.atleast_1d(zeta) - self.centre
        far = np.abs(distance) > _FAR * self._radius
        delta = np.empty(distance.shape, complex)
        # The tiny damping keeps Delta finite where G passes through zero in a gap.
        green = self._green(np.atleast_1d(zeta)[~far]) - 1e-30j / self._radius
        delta[~far] = distance[~far] - 1 / green
        u = self._radius / distance[far]
        series = np.polynomial.polynomial.polyval(u, self._moments[2:])
        delta[far] = self._radius * u * series / (1 + u**2 * series)
        return delta.reshape(zeta.shape)

    def fermi_level(self, fraction: float) -> float:
        """The energy below which `fraction` of the states lie; the middle of a gap if many are."""
        if self.is_symmetric and fraction == 0.5:
            return 0.0
        return float(self.quantiles(fraction + np.array([-1e-6, 1e-6])).mean())

    def quantiles(self, fractions: np.ndarray) -> np.ndarray:
        below = np.append(0, np.cumsum(self._segment_moments(0.0, 1.0, 1)[0]))
        return np.interp(fractions, below, self.energy)

    def _segment_moments(self, origin: float, unit: float, count: int) -> np.ndarray:
        """The integral of dos ((e - origin) / unit)^p over each segment: (p, segment)."""
        points, weights = np.polynomial.legendre.leggauss(count // 2 + 1)
        moments, steps = np.zeros((count, len(self.energy) - 1)), np.diff(self.energy)
        for along, weight in zip((1 + points) / 2, weights / 2, strict=True):
            term = weight * steps * ((1 - along) * self.dos[:-1] + along * self.dos[1:])
            position = (self.energy[:-1] + along * steps - origin) / unit
            for row in moments:
                row += term
                term = term * position
        return moments


class FlatBandTable(BandTable):
    """All states at zero energy."""

    def __init__(self) -> None:
        self.energy, self.dos, self.transport = np.zeros((3, 2))
        self.is_symmetric, self.centre, self.hopping = True, 0.0, 0.0

    def transport_transform(self, zeta: np.ndarray) -> np.ndarray:  # type: ignore[override]
        return np.zeros(np.shape(zeta), complex)

    def hybridization(self, zeta: np.ndarray) -> np.ndarray:
        return np.zeros(zeta.shape, complex)

    def quantiles(self, fractions: np.ndarray) -> np.ndarray:
        return np.zeros(len(fractions))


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
