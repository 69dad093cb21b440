"""A band given by piecewise-linear tables, and its exact transforms."""

from functools import cached_property

import numpy as np
from scipy.integrate import trapezoid

from adanrg.core.numerics.hilbert import HilbertTransform
from adanrg.solver.bath.channel import Continuum

_MOMENTS = 32
_FAR = 3.0  # in radii of the band: the series in its moments is then exact to rounding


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
