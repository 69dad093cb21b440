"""The discrete weights as smooth spectra, on one mesh."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from adanrg.core.numerics.bins import LOG_STEP, SparseWeights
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
from adanrg.solver.spectra.memory import MemoryFunction
from adanrg.solver.spectra.self_energy import coordinates, less_d
from adanrg.solver.spectra.widths import (
    by_linear_width,
    fermion_guides,
    observable_guides,
    with_typical_rates,
)

# What `self_consistent` means for the paper's adaptive kernel, in units of the conventional width.
_BOUNDS_IN_A_LOOP = (0.3, 1.0)
# Thermal states lie in shells whose levels are about T apart, and never further than in the first
# shell that is cut. The linear kernel must span those gaps.
_THERMAL_WIDTH = 0.55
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
            # The peaks of a few poles are exact, and their width is only there to show them.
            self._kernel = Adaptive(kernel.alpha, kernel.gamma)
        self.is_unbiased = isinstance(self._kernel, Unbiased)
        is_bounded = self_consistent and not self.is_unbiased
        self._bounds = _BOUNDS_IN_A_LOOP if is_bounded else (0, np.inf)
        weights = self._with_widths() if self.is_unbiased else data.weights
        factors = (1, 2**0.5) if self.is_unbiased else (1,)
        linear_width, parts, thermal = settings.broadening.gamma, [(1.0, weights)], 0.0
        if temperature and linear_width is None and self.is_unbiased:
            thermal = 1 / math.hypot(1 / temperature, 1 / (_WIDEST_SPACING * data.band_edge))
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
            curve = masses.grid.omega, dyson.t_operator(masses.values)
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
        densities = [
            np.sum(
                [self._density(m, factor * part[0]) for m, part in zip(own, parts, strict=True)],
                axis=0,
            )
            for factor, own in zip(factors, spread, strict=True)
        ]
        count = data.weights.values.shape[1]
        self._densities = [each[:, :count] for each in densities]
        self._raw_densities = [each[:, count:] for each in densities]

    def is_exact(self, z: np.ndarray) -> np.ndarray:
        """Where Dyson's equation cannot improve on the weights."""
        return np.full(len(z), self.data.bath_is_discrete)

    @cached_property
    def fermionic(self) -> np.ndarray:
        """The columns from which Sigma is made."""
        return self._columns(self._densities, self._scattering_basis, slice(None))

    @cached_property
    def raw(self) -> np.ndarray:
        """The same columns, with the spectra of d and of q each extrapolated by itself."""
        flavours = self.data.fermionic.shape[1] // 2
        densities = self._raw_densities if self.is_unbiased else self._densities
        return self._columns(densities, self.data.fermionic, slice(flavours), slice(flavours, None))

    @cached_property
    def _scattering_basis(self) -> np.ndarray:
        """With q less its part along d, the matrix is far from singular however large U is."""
        return self.data.fermionic + less_d(self.data.fermionic, self._dyson.low_self_energy)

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

    def _columns(
        self, densities: list[np.ndarray], basis: np.ndarray, *blocks: slice
    ) -> np.ndarray:
        """Fermionic columns for which these diagonal `blocks` of their matrix are positive."""
        narrow, wide = (densities[i][:, : len(basis)] for i in (0, -1))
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
        """Of the two kernels, for a peak that moves with the grid. Never finer than the mesh."""
        finest = self.omega[len(self.omega) // 2 + 1]
        return self._relative_width, max(self.linear_width, finest)

    @property
    def _relative_width(self) -> float:
        relative = self.settings.broadening.alpha * self.data.grid.log_lambda / self.settings.n_z
        return min(max(relative, 2 * LOG_STEP), 1.0)

    @cached_property
    def memory(self) -> MemoryFunction | None:
        """For bosonic responses at low frequencies, if thermal states form a continuum there."""
        data, temperature = self.data, self.settings.temperature
        if not temperature or data.bath_is_discrete or self._dyson.has_sharp_gap:
            return None
        thermal = 1 / math.hypot(1 / temperature, 1 / (_WIDEST_SPACING * data.band_edge))
        return MemoryFunction(data.grid, thermal, self._relative_width, self._widening)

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
        return np.append(columns, np.ones(fermions * self.is_unbiased, bool))

    def _with_widths(self) -> SparseWeights:
        """All columns, and then the fermionic ones once more, for the raw spectra.

        Sigma takes the widths of q, whose peaks it has. Those of a raw spectrum may be far slower.
        """
        data, basis = self.data, self._scattering_basis
        values, flavours = data.weights.values, basis.shape[1] // 2
        mixtures = [*data.bosonic.values(), *data.correlators.values()]
        others = block_diag(
            observable_guides(np.reshape(mixtures, (len(mixtures), values.shape[1] - len(basis)))),
            fermion_guides(data.fermionic, self._dyson.t_operator_rows),
        )

        def width(rates: np.ndarray) -> np.ndarray:
            return self._kernel.widths(rates, data.grid.log_lambda) / self.settings.n_z

        def part(columns: np.ndarray, guides: np.ndarray, is_raw: bool) -> SparseWeights:
            return with_typical_rates(replace(data.weights, values=columns), guides, width, is_raw)

        of_sigma = part(
            values[:, : len(basis)], fermion_guides(basis, slice(flavours, None)), False
        )
        of_others = part(np.roll(values, -len(basis), axis=1), others, True)
        return SparseWeights.side_by_side([of_sigma, of_others])

    def _log_gaussian(self, weights: SparseWeights, factor: float) -> Masses:
        kernel = self._kernel, self.settings.n_z / (self._widening * factor)
        # Of a bosonic correlator, elastic weight belongs to the static susceptibility only.
        masses = log_gaussian(self.data.grid, weights, *kernel, self._bounds, self._is_fermionic)
        if self.memory:
            # Broadened here, a strong peak at zero would drown the faint continuum beside it.
            kept = 1 - self.memory.centre(masses.grid.omega)
            masses.values[:, ~self._is_fermionic] *= kept[:, None]
        return masses

    def _density(self, masses: Masses, factor: float) -> np.ndarray:
        width = self.linear_width * self._widening * factor
        return linear_kernel(self.omega, on_mesh(masses, self.omega), width, self.is_unbiased)
