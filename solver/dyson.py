"""From the correlators of (d, q) to the self-energy, and Dyson's equation."""

from collections.abc import Callable

import numpy as np

from adanrg.solver.bath.flavour_bath import FlavourBath
from adanrg.solver.discrete import DiscreteData
from adanrg.solver.model.base import Model
from adanrg.solver.settings import Settings
from adanrg.solver.spectra.self_energy import (
    diagonal_matrices,
    inverse,
    low_frequency_mean,
    self_energy,
)

_BLOCK = 256  # frequencies per matrix product, to bound the memory

Analytic = Callable[[np.ndarray], np.ndarray]


def lehmann_sum(omega: np.ndarray, weights: np.ndarray, nu: np.ndarray) -> np.ndarray:
    """The sum of `weights` (frequency, column) over i nu - omega."""
    values, moments = np.empty((len(nu), weights.shape[1]), complex), omega[:, None] * weights
    for start in range(0, len(nu), _BLOCK):
        block = nu[start : start + _BLOCK, None]
        kernel = 1 / (block**2 + omega**2)
        values[start : start + _BLOCK] = -kernel @ moments - 1j * block * (kernel @ weights)
    return values


class Dyson:
    """For `weights` (bin, column): those of one z-shift, or their mean.

    Truncation puts weights slightly too far out. In "IFG" = Sigma_H + D(z) the two terms largely
    cancel at low frequencies, so that error would break Friedel's rule. It drops out of the
    equation of motion, F = Sigma G. So "IFG" is taken as S + s D(s z), which is as causal and has
    the same weight, with the `stretch` s and the constant S that restore this equation where G is
    large. Without truncation, s = 1 and S = Sigma_H.
    """

    def __init__(
        self,
        model: Model,
        bath: FlavourBath,
        settings: Settings,
        data: DiscreteData,
        weights: np.ndarray,
    ) -> None:
        self.bath = bath
        self._sits_in_bath = model.sits_in_bath
        self._levels = model.one_body()
        if not model.sits_in_bath:
            self._levels = self._levels + bath.onsite
        self._bath_weights = np.array([channel.weight for channel in bath.channels])
        self._data = data
        self._estimator = settings.self_energy
        self._flavours = size = model.flavours
        filled = weights.any(axis=1)
        self._bins, self._weights = data.grid.omega[filled], weights[filled]

        # The first Matsubara frequency, doubled until it is past the whole spectrum.
        lowest = np.pi * (settings.temperature or data.resolution)
        doublings = max(int(np.log2(data.grid.positive[-1] / lowest)), 0) + 5
        self.octaves = lowest * 2.0 ** np.arange(doublings)
        totals = data.fermion_matrix(weights.sum(axis=0))
        # The spectral weight that an infinite U has moved to infinity.
        self.forbidden = (np.eye(size) - totals[:size, :size]) * model.is_constrained
        # By the sum rule, the total weight of <<q; d^+>> is <{q, d^+}>.
        hartree = totals[size:, :size]
        self._discrete = self._correlators(self._on_imaginary_axis, 1j * self.octaves)
        self.low_self_energy = self._low(self._discrete, "FG")

        self.stretch, self.shift = 1.0, 0.0
        if self._estimator == "IFG" and not model.is_constrained:
            # An orbital that sits in the bath couples to the rest of it by about the band edge.
            coupling = data.band_edge**2 if model.sits_in_bath else self._bath_weights.sum()
            dynamical = self._low(self._discrete, "IFG")
            missing = self.low_self_energy - hartree - dynamical
            # Where D is small beside the bath's coupling, stretching it would mend nothing.
            scale = np.vdot(dynamical, dynamical).real + coupling
            self.stretch = float(np.exp(np.vdot(dynamical, missing).real / scale)) if scale else 1.0
            rest = self._static(self._on_imaginary_axis) - hartree
            scale = abs(np.trace(totals[size:, size:] - hartree @ hartree))
            scale += coupling
            self.shift = float(np.linalg.norm(rest) / np.sqrt(scale)) if scale else 0.0
        self.matsubara_self_energy = self.self_energy_of(self._on_imaginary_axis)

    def lehmann_sum(self, nu: np.ndarray) -> np.ndarray:
        """Every column's correlator at the imaginary frequencies i nu."""
        return lehmann_sum(self._bins, self._weights, nu)

    def raw(self, columns: np.ndarray) -> np.ndarray:
        return self._data.fermion_matrix(columns)[:, : self._flavours, : self._flavours]

    def self_energy_of(self, columns: Analytic) -> Analytic:
        """Sigma(z), from the correlators `columns(z)` of the discrete or the broadened weights."""
        static, s = self._static(columns), self.stretch
        return lambda z: (
            s * self_energy(self._correlators(columns, s * z), static / s, self._estimator)
        )

    def _static(self, columns: Analytic) -> np.ndarray:
        stretched = self._correlators(columns, 1j * self.stretch * self.octaves)
        return self.low_self_energy - self.stretch * self._low(stretched, "IFG")

    def _low(self, correlators: np.ndarray, estimator: str) -> np.ndarray:
        """Re Sigma near zero frequency, without any constant of "IFG"."""
        sigma = self_energy(correlators, np.zeros_like(self.forbidden), estimator)
        return low_frequency_mean(self._discrete, sigma)

    def _on_imaginary_axis(self, z: np.ndarray) -> np.ndarray:
        return self.lehmann_sum(z.imag)

    def _correlators(self, columns: Analytic, z: np.ndarray) -> np.ndarray:
        """The matrix between (d, q). A weight N at infinity adds -N to F, and -N z to I."""
        matrix, size = self._data.fermion_matrix(columns(z)), self._flavours
        if self.forbidden.any():
            matrix[:, size:, :size] -= self.forbidden
            matrix[:, :size, size:] -= self.forbidden
            matrix[:, size:, size:] -= z[:, None, None] * self.forbidden
        return matrix

    def green(self, z: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        # The infinitesimal keeps G finite where a bound state falls exactly on a node.
        infinitesimal = 1e-14j * self._data.resolution
        delta = self.bath.delta(z)
        if self._sits_in_bath:
            delta = np.einsum("nii->ni", delta) - 1e-100j * self._bath_weights**0.5
            free = diagonal_matrices(self._bath_weights / delta + infinitesimal)
        else:
            free = (z + infinitesimal)[:, None, None] * np.eye(self._flavours) - delta
        return inverse(free - self._levels - sigma)

    def scatterer(self, columns: np.ndarray) -> np.ndarray:
        """By flavour, the correlator that scatters the bath: of d, or of q for a local spin."""
        start = self._flavours * self._sits_in_bath
        diagonal = np.einsum("cii->ci", self._data.fermionic).real[
            :, start : start + self._flavours
        ]
        return columns[..., : len(diagonal)] @ diagonal

    def transmission(
        self, omega: np.ndarray, spectrum: np.ndarray, past_edges: bool = False
    ) -> np.ndarray:
        """T(omega) by flavour: the diagonal of pi Gamma times the scatterer's spectral matrix."""
        product = np.einsum("nfg,ngf->nf", self.bath.gamma(omega, past_edges), spectrum).real
        return np.pi * product / (self._bath_weights if self._sits_in_bath else 1)

    def scatterer_matrix(self, columns: np.ndarray) -> np.ndarray:
        rows = slice(self._flavours, None) if self._sits_in_bath else slice(self._flavours)
        return np.tensordot(
            columns[:, : len(self._data.fermionic)], self._data.fermionic[:, rows, rows], 1
        )
