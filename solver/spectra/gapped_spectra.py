"""Smooth spectra in a bath with a hard gap: the continuum, and sharp poles inside the gap.

Peaks that accumulate at the gap's edge are broadened on the axis xi = sqrt(omega^2 - gap^2), on
which the grid is logarithmic. So no weight leaks into the gap, and the resolution goes as the
distance from the edge. Compare Hecht, Weichselbaum, von Delft and Bulla, J. Phys.: Condens. Matter
20, 275213. The other peaks come from thermal states, and are broadened as without a gap.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from adanrg.core.numerics.matrices import with_eigenvalues
from adanrg.solver.spectra.discrete import CurveSettings, DiscreteData, GapData
from adanrg.solver.spectra.dyson import Dyson
from adanrg.solver.spectra.self_energy import coordinates
from adanrg.solver.spectra.smooth_spectra import Spectra

_SPIKE = 1e-6  # in units of the gap: half the foot of the triangle that stands for a pole
_BESIDE = np.geomspace(2e-6, 1e-2, 16)  # in the same unit: nodes beside a pole, and inside the edge
_INSIDE = np.linspace(-1, 1, 201)
_BELOW_RESOLUTION = 4  # the linear kernel on the axis of xi is this much finer than its resolution
_Z_SPREAD = 1e-4  # a part of a pole's residue below this share comes from the mean over z


class GappedSpectra:
    """Densities on `omega`, as those of `Spectra`."""

    memory = None

    def __init__(
        self, data: DiscreteData, dyson: Dyson, settings: CurveSettings, widening: float
    ) -> None:
        assert data.gap is not None
        self.data, self.settings, self._gap = data, settings, data.gap
        gap, least = data.gap.edge, data.gap.resolution
        on_xi = replace(data, weights=data.gap.at_edge, resolution=least / _BELOW_RESOLUTION)
        self._edge = Spectra(on_xi, dyson, settings, False, widening, is_cold=True)
        self._resolved = np.abs(self._edge.omega) >= least
        xi = self._edge.omega[self._resolved]
        self._outer = np.copysign(np.hypot(xi, gap), xi)
        self._slopes = self._outer / xi

        self._rest = None
        if settings.temperature and data.gap.rest.values.size:
            thermal = replace(data, weights=data.gap.rest)
            self._rest = Spectra(thermal, dyson, settings, False, widening)
        beside = np.concatenate([[0, _SPIKE], _BESIDE]) * gap
        inner = [
            gap * _INSIDE,
            gap - gap * _BESIDE,
            np.add.outer(data.gap.poles, [beside, -beside]),
        ]
        nodes = [self._outer, *map(np.ravel, inner), *([self._rest.omega] if self._rest else [])]
        positive = np.unique(np.abs(np.concatenate(nodes)))
        self.omega = np.append(-positive[:0:-1], positive)

        self.is_unbiased = self._edge.is_unbiased
        self.scan, self.linear_width = None, self._rest.linear_width if self._rest else 0.0
        self.widths = self._edge.widths[0], max(self.linear_width, _BESIDE[-1] * gap)

    def is_exact(self, z: np.ndarray) -> np.ndarray:
        """Inside the gap, where Dyson's equation would only move the poles by its own error."""
        return (np.abs(z) <= self._gap.edge) & (np.imag(z) == 0)

    @cached_property
    def fermionic(self) -> np.ndarray:
        return self._joined(lambda part: part.fermionic, _single_levels(self._gap, self.data))

    @cached_property
    def raw(self) -> np.ndarray:
        return self._joined(lambda part: part.raw, self._poles[:, : len(self.data.fermionic)])

    def fluctuation(self, name: str) -> np.ndarray:
        poles = self.data.fluctuation(name, self._poles)
        return self._joined(lambda part: part.fluctuation(name), poles)

    def correlator(self, name: str) -> np.ndarray:
        poles = self.data.correlator(name, self._poles)
        return self._joined(lambda part: part.correlator(name), poles)

    @property
    def _poles(self) -> np.ndarray:
        return self._gap.pole_weights_by_z.mean(axis=0)

    def _joined(self, curve: Callable[[Spectra], np.ndarray], poles: np.ndarray) -> np.ndarray:
        gap, half = self._gap.edge, len(self._outer) // 2
        outer = (curve(self._edge)[self._resolved].T * self._slopes).T
        nodes = np.insert(self._outer, half, [-gap, gap])
        total = _interpolated(self.omega, nodes, np.insert(outer, [half, half], 0, axis=0))
        if self._rest:
            total = total + _interpolated(self.omega, self._rest.omega, curve(self._rest))
        foot = _SPIKE * gap
        triangles = 1 - np.abs(self.omega[:, None] - self._gap.poles) / foot
        return total + np.where(triangles > 1e-6, triangles, 0) / foot @ poles


def _interpolated(omega: np.ndarray, nodes: np.ndarray, table: np.ndarray) -> np.ndarray:
    return np.apply_along_axis(lambda column: np.interp(omega, nodes, column, 0, 0), 0, table)


def _single_levels(gap: GapData, data: DiscreteData) -> np.ndarray:
    """The poles' fermionic columns, with the rank that each has in one z-shift.

    The mean over z adds to the rank, which would give Sigma a pole where G has one.
    """
    sizes = np.sqrt(np.abs(data.fermion_matrix(data.weights.values.sum(axis=0)).diagonal())) + 1e-75
    units, weights = np.outer(sizes, sizes), gap.pole_weights_by_z.mean(axis=0)
    if not len(weights):
        return weights[:, : len(data.fermionic)]
    values, vectors = np.linalg.eigh(data.fermion_matrix(weights) / units)
    values *= values > _Z_SPREAD * values[:, -1:]
    return coordinates(with_eigenvalues(vectors, values) * units, data.fermionic)


AnySpectra = Spectra | GappedSpectra


def spectra_of(
    data: DiscreteData, dyson: Dyson, settings: CurveSettings, in_loop: bool, widening: float
) -> AnySpectra:
    if dyson.has_sharp_gap:
        return GappedSpectra(data, dyson, settings, widening)
    return Spectra(data, dyson, settings, in_loop, widening)
