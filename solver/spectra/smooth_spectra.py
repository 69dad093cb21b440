"""The discrete weights as smooth spectra, on one mesh."""

import math
from functools import cached_property

import numpy as np

from adanrg.solver.bath.channel import Continuum
from adanrg.solver.bath.grid import refinement
from adanrg.solver.numerics.bins import LOG_STEP, SparseWeights
from adanrg.solver.spectra.bias import BiasRemoval
from adanrg.solver.spectra.broadening import (
    Adaptive,
    Masses,
    Unbiased,
    linear_kernel,
    log_gaussian,
    on_mesh,
    output_mesh,
)
from adanrg.solver.spectra.discrete import CurveSettings, DiscreteData
from adanrg.solver.spectra.dyson import Dyson
from adanrg.solver.spectra.gamma_scan import GammaScan, scan_gamma
from adanrg.solver.spectra.imaginary_axis import coordinates, less_d
from adanrg.solver.spectra.widths import by_linear_width, following_grid, without_spikes

# What `self_consistent` means for the paper's adaptive kernel, in units of the conventional width.
_BOUNDS_IN_A_LOOP = (0.3, 1.0)
# Thermal states lie in shells whose levels are about T apart, and never further than in the first
# shell that is cut. The linear kernel must span those gaps.
_THERMAL_WIDTH = 0.6
_WIDEST_SPACING = 0.15  # of the band edge
_EVEN_MESH = 5  # in linear widths: the curve is smooth below, so its mesh is evenly spaced
# The mesh reaches at least the bound on all energies over the first, plus the second in linear
# widths, which holds that kernel's tail.
_BINS_OVER_MESH, _MESH_MARGIN = 10, 40


class Spectra:
    """Densities on `omega`. With `widening`, every kernel is that many times as wide.

    `is_cold` leaves out all smoothing but that at the resolution.
    """

    def __init__(
        self,
        data: DiscreteData,
        dyson: Dyson,
        settings: CurveSettings,
        self_consistent: bool,
        widening: float = 1.0,
        is_cold: bool = False,
    ) -> None:
        self.data, self.settings, self._dyson = data, settings, dyson
        self._widening, temperature = widening, 0.0 if is_cold else settings.temperature
        self._kernel = kernel = settings.broadening
        if isinstance(kernel, Unbiased) and data.bath_is_discrete:
            # The lines of a few poles are exact, and their width is only there to show them.
            self._kernel = Adaptive(kernel.alpha, kernel.gamma)
        self.is_unbiased = isinstance(self._kernel, Unbiased)
        is_bounded = self_consistent and not self.is_unbiased
        self._bounds = _BOUNDS_IN_A_LOOP if is_bounded else (0, np.inf)
        weights = self._with_widths(self_consistent)
        factors = (1, 2**0.5) if self.is_unbiased else (1,)
        linear_width, parts, thermal = settings.broadening.gamma, [(1.0, weights)], 0.0
        if temperature and linear_width is None and self.is_unbiased:
            thermal = 1 / math.hypot(1 / temperature, 1 / (_WIDEST_SPACING * data.band_edge))
            if not self_consistent:
                parts = list(by_linear_width(weights, data.grid.omega, thermal))
        spread = [[self._log_gaussian(part, factor) for _, part in parts] for factor in factors]
        masses, widest = (
            Masses(s[0].grid, np.sum([m.values for m in s], axis=0))
            for s in (spread[0], spread[-1])
        )

        self.scan: GammaScan | None = None
        if not temperature:
            linear_width = max(0 if is_cold else linear_width or 0, data.resolution)
        else:
            curve = masses.grid.omega, dyson.scatterer(masses.values)
            # Far above the band, even the scan's narrowest width would merge the peaks.
            widest_gamma = min(temperature, np.inf if data.bath_is_discrete else data.band_edge)
            self.scan = scan_gamma(*curve, widest_gamma, settings.Lambda, data.band_edge)
        linear_below = _EVEN_MESH * (linear_width or 0.0)
        if linear_width is None:
            linear_width = _THERMAL_WIDTH * thermal or (self.scan.best if self.scan else 0.0)
        self.linear_width: float = linear_width

        reach = max(
            data.grid.positive[-1] / (1 if data.bath_is_discrete else _BINS_OVER_MESH),
            *(1.05 * c.extent for c in dyson.bath.channels),
        )
        self.omega = output_mesh(
            widest, max(data.resolution / 2, linear_below), reach + _MESH_MARGIN * linear_width
        )
        self._densities = [
            np.sum(
                [self._density(m, factor * part[0]) for m, part in zip(own, parts, strict=True)],
                axis=0,
            )
            for factor, own in zip(factors, spread, strict=True)
        ]

    def is_exact(self, z: np.ndarray) -> np.ndarray:
        """Where Dyson's equation cannot improve on the weights."""
        return np.full(len(z), self.data.bath_is_discrete)

    @cached_property
    def fermionic(self) -> np.ndarray:
        """The columns from which Sigma is made."""
        # With q less its part along d, the matrix is far from singular however large U is.
        basis = self.data.fermionic
        return self._columns(basis + less_d(basis, self._dyson.low_self_energy), slice(None))

    @cached_property
    def raw(self) -> np.ndarray:
        """The same columns, with the spectra of d and of q each extrapolated by itself."""
        flavours = self.data.fermionic.shape[1] // 2
        return self._columns(self.data.fermionic, slice(flavours), slice(flavours, None))

    def fluctuation(self, name: str) -> np.ndarray:
        return self._positive([self.data.fluctuation(name, each) for each in self._densities])

    def correlator(self, name: str) -> np.ndarray:
        curves = [self.data.correlator(name, each) for each in self._densities]
        if self.settings.is_positive(name):
            return self._positive([curve.real for curve in curves])
        return 2 * curves[0] - curves[-1]

    def _positive(self, curves: list[np.ndarray]) -> np.ndarray:
        if not self.is_unbiased:
            return curves[0]
        return self._extrapolation(*(curve[:, None, None] for curve in curves))[:, 0, 0]

    def _columns(self, basis: np.ndarray, *blocks: slice) -> np.ndarray:
        """Fermionic columns for which these diagonal `blocks` of their matrix are positive."""
        narrow, wide = (self._densities[i][:, : len(basis)] for i in (0, -1))
        if not self.is_unbiased:
            return narrow
        matrices = np.tensordot([narrow, wide], basis, 1)
        change, used = np.zeros_like(matrices[0]), np.zeros_like(basis)
        for rows in blocks:
            pair = matrices[:, :, rows, rows]
            change[:, rows, rows] = self._extrapolation(*pair) - (2 * pair[0] - pair[1])
            used[:, rows, rows] = basis[:, rows, rows]
        return 2 * narrow - wide + coordinates(change, used)

    @property
    def widths(self) -> tuple[float, float]:
        """Of the two kernels, for a line that moves with the grid. Never finer than the mesh."""
        relative = self.settings.broadening.alpha * self.data.grid.log_lambda / self.settings.n_z
        finest = self.omega[len(self.omega) // 2 + 1]
        return min(max(relative, 2 * LOG_STEP), 1.0), max(self.linear_width, finest)

    @cached_property
    def _extrapolation(self) -> BiasRemoval:
        return BiasRemoval(self.omega, *(self._widening * width for width in self.widths))

    @cached_property
    def _is_fermionic(self) -> np.ndarray:
        """By column."""
        fermions = len(self.data.fermionic)
        columns = np.arange(self.data.weights.values.shape[1]) < fermions
        for name in filter(self.settings.is_fermionic, self.data.correlators):
            columns[fermions:] |= self.data.correlators[name] != 0
        return columns

    def _with_widths(self, self_consistent: bool) -> SparseWeights:
        data = self.data
        if not self.is_unbiased:
            return data.weights
        if self_consistent:
            bath = self._dyson.bath
            own = {channel for channel in bath.channels if isinstance(channel, Continuum)}
            density = refinement(bath.trace, own, data.band_edge, data.grid.positive)
            return following_grid(data.weights, density)
        return without_spikes(data.weights, self._is_fermionic, len(data.fermionic))

    def _log_gaussian(self, weights: SparseWeights, factor: float) -> Masses:
        kernel = self._kernel, self.settings.n_z / (self._widening * factor)
        # Of a bosonic correlator, elastic weight belongs to the static susceptibility only.
        return log_gaussian(self.data.grid, weights, *kernel, self._bounds, self._is_fermionic)

    def _density(self, masses: Masses, factor: float) -> np.ndarray:
        width = self.linear_width * self._widening * factor
        return linear_kernel(self.omega, on_mesh(masses, self.omega), width)
