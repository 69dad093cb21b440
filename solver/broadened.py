"""The discrete weights as smooth spectra, on one mesh."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from adanrg.solver.bath.grid import refinement
from adanrg.solver.discrete import DiscreteData
from adanrg.solver.dyson import Dyson
from adanrg.solver.settings import Settings
from adanrg.solver.spectra.bias import Extrapolation
from adanrg.solver.spectra.broadening import (
    Masses,
    Unbiased,
    linear_kernel,
    log_gaussian,
    on_mesh,
    output_mesh,
)
from adanrg.solver.spectra.gamma_scan import GammaScan, scan_gamma
from adanrg.solver.spectra.widths import following_grid, without_spikes

_WIDTHS_IN_A_LOOP = (0.3, 1.0)
_THERMAL_WIDTH = 0.55
_HOTTEST = 0.15
BOUNDS = (0, np.inf)


class Spectra:
    def __init__(
        self, data: DiscreteData, dyson: Dyson, settings: Settings, self_consistent: bool
    ) -> None:
        self.data, self.settings, self._dyson = data, settings, dyson
        broadening, temperature = settings.broadening, settings.temperature
        self._unbiased = isinstance(broadening, Unbiased) and not data.bath_is_discrete
        self._bounds = _WIDTHS_IN_A_LOOP if self_consistent and not self._unbiased else BOUNDS
        self._weights = data.weights
        if self._unbiased and self_consistent:
            density = refinement(dyson.bath.trace, data.band_edge, data.grid.positive)
            self._weights = following_grid(data.weights, density)
        elif self._unbiased:
            self._weights = without_spikes(data.weights, self._is_fermionic, len(data.fermionic))
        masses = [self._log_gaussian(factor) for factor in (1, 2**0.5)[: 1 + self._unbiased]]

        self.scan: GammaScan | None = None
        gamma, linear_below = broadening.gamma, 0.0
        if temperature:
            scatterer = dyson.scatterer(masses[0].values)
            self.scan = scan_gamma(
                masses[0].grid.omega, scatterer, temperature, settings.Lambda, data.band_edge
            )
            if gamma is not None:
                linear_below = 5 * gamma
            elif self._unbiased:
                gamma = _THERMAL_WIDTH / math.hypot(1 / temperature, 1 / (_HOTTEST * data.band_edge))
            else:
                gamma = self.scan.best
        else:
            gamma = max(gamma or 0, data.resolution)
            linear_below = 5 * gamma
        self.gamma: float = gamma
        reach = max(
            data.grid.positive[-1] / (1 if data.bath_is_discrete else 10),
            *(1.05 * c.extent for c in dyson.bath.channels),
        )
        self.omega = output_mesh(
            masses[-1], max(data.resolution / 2, linear_below), reach + 40 * gamma
        )
        self._densities = [
            linear_kernel(self.omega, on_mesh(each, self.omega), gamma * 2 ** (i / 2))
            for i, each in enumerate(masses)
        ]

    @cached_property
    def fermionic(self) -> np.ndarray:
        # With q less its part along d, the matrix is far from singular however large U is.
        level = self._dyson.low_self_energy
        one = np.eye(len(level))
        turn = np.block([[one, 0 * one], [-level, one]])
        return self._columns(turn @ self.data.fermionic @ turn.conj().T, slice(None))

    @cached_property
    def raw(self) -> np.ndarray:
        flavours = self.data.fermionic.shape[1] // 2
        return self._columns(self.data.fermionic, slice(flavours), slice(flavours, None))

    def fluctuation(self, name: str) -> np.ndarray:
        return self._scalar([self.data.fluctuation(name, each) for each in self._densities])

    def correlator(self, name: str) -> np.ndarray:
        curves = [self.data.correlator(name, each) for each in self._densities]
        left, right = (self.settings.correlators or {})[name]
        if left.dagger == right:
            return self._scalar([curve.real for curve in curves])
        return 2 * curves[0] - curves[-1]

    def _scalar(self, curves: list[np.ndarray]) -> np.ndarray:
        if not self._unbiased:
            return curves[0]
        return self._extrapolation(*(curve[:, None, None] for curve in curves))[:, 0, 0]

    def _columns(self, basis: np.ndarray, *blocks: slice) -> np.ndarray:
        """Fermionic columns for which these diagonal `blocks` of their matrix are positive."""
        narrow, wide = (self._densities[i][:, : len(basis)] for i in (0, -1))
        if not self._unbiased:
            return narrow
        matrices = np.tensordot([narrow, wide], basis, 1)
        change, used = np.zeros_like(matrices[0]), np.zeros_like(basis)
        for rows in blocks:
            pair = matrices[:, :, rows, rows]
            change[:, rows, rows] = self._extrapolation(*pair) - (2 * pair[0] - pair[1])
            used[:, rows, rows] = basis[:, rows, rows]
        return 2 * narrow - wide + _coordinates(change, used)

    @cached_property
    def _extrapolation(self) -> Extrapolation:
        relative = self.settings.broadening.alpha * self.data.grid.log_lambda / self.settings.n_z
        return Extrapolation(self.omega, relative, self.gamma)

    @cached_property
    def _is_fermionic(self) -> np.ndarray:
        """By column."""
        fermions = len(self.data.fermionic)
        columns = np.arange(self.data.weights.values.shape[1]) < fermions
        for name in filter(self.settings.is_fermionic, self.data.correlators):
            columns[fermions:] |= self.data.correlators[name] != 0
        return columns

    def _log_gaussian(self, factor: float) -> Masses:
        # Of a bosonic correlator, elastic weight belongs to the static susceptibility only.
        kernel = self.settings.broadening, self.settings.n_z / factor, self._bounds
        return log_gaussian(self.data.grid, self._weights, *kernel, elastic=self._is_fermionic)


def _coordinates(matrices: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The real combinations of the `basis` that give these matrices."""
    # Scaled so that d and q count alike, whatever the size of the interaction.
    sizes = np.sqrt(np.abs(np.einsum("cii->ci", basis)).max(axis=0)) + 1e-75
    basis, matrices = (
        (each / np.outer(sizes, sizes)).reshape(len(each), -1) for each in (basis, matrices)
    )
    inverse = np.linalg.pinv(np.hstack([basis.real, basis.imag]), 1e-10)
    return np.hstack([matrices.real, matrices.imag]) @ inverse
