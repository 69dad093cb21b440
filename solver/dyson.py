"""From the correlators of (d, q) to the self-energy, and Dyson's equation."""

import numpy as np

from adanrg.solver.bath.flavour_bath import FlavourBath
from adanrg.solver.discrete import DiscreteData
from adanrg.solver.model.base import Model
from adanrg.solver.settings import Settings
from adanrg.solver.spectra.self_energy import (
    diagonal_matrices,
    inverse,
    self_energy,
    static_part,
    low_frequency_mean,
)

_BLOCK = 256  # frequencies per matrix product, to bound the memory


def lehmann_sum(omega: np.ndarray, weights: np.ndarray, nu: np.ndarray) -> np.ndarray:
    """The sum of `weights` (frequency, column) over i nu - omega."""
    values, moments = np.empty((len(nu), weights.shape[1]), complex), omega[:, None] * weights
    for start in range(0, len(nu), _BLOCK):
        block = nu[start : start + _BLOCK, None]
        kernel = 1 / (block**2 + omega**2)
        values[start : start + _BLOCK] = -kernel @ moments - 1j * block * (kernel @ weights)
    return values


class Dyson:
    """For `weights` (bin, column): those of one z-shift, or their mean."""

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
        self._flavours = model.flavours
        filled = weights.any(axis=1)
        self._bins, self._weights = data.grid.omega[filled], weights[filled]

        # The first Matsubara frequency, doubled until it is past the whole spectrum.
        lowest = np.pi * (settings.temperature or data.resolution)
        doublings = max(int(np.log2(data.grid.positive[-1] / lowest)), 0) + 5
        self.octaves = lowest * 2.0 ** np.arange(doublings)
        size, totals = model.flavours, data.fermion_matrix(weights.sum(axis=0))
        self.totals = totals
        # The spectral weight that lies at infinity.
        self.forbidden = (np.eye(size) - totals[:size, :size]) * model.is_constrained
        columns = self.lehmann_sum(self.octaves)
        self._discrete = self._correlators(columns, 1j * self.octaves)
        self.static = self.static_part(columns)

    def static_part(self, columns: np.ndarray) -> np.ndarray:
        """The constant in Sigma, for correlators that have the values `columns` at the octaves."""
        return static_part(self._discrete, self._correlators(columns, 1j * self.octaves))

    @property
    def low_self_energy(self) -> np.ndarray:
        """Re Sigma near zero frequency."""
        return low_frequency_mean(self._discrete, self_energy(self._discrete, self.static, "FG"))

    @property
    def hartree(self):
        return self.totals[self._flavours:, :self._flavours]

    def _correlators(self, columns: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The matrix between (d, q). A weight N at infinity adds -N to F, and -N z to I."""
        matrix, size = self._data.fermion_matrix(columns), self._flavours
        if self.forbidden.any():
            matrix[:, size:, :size] -= self.forbidden
            matrix[:, :size, size:] -= self.forbidden
            matrix[:, size:, size:] -= z[:, None, None] * self.forbidden
        return matrix

    def lehmann_sum(self, nu: np.ndarray) -> np.ndarray:
        """Every column's correlator at the imaginary frequencies i nu."""
        return lehmann_sum(self._bins, self._weights, nu)

    def raw(self, columns: np.ndarray) -> np.ndarray:
        return self._data.fermion_matrix(columns)[:, : self._flavours, : self._flavours]

    def self_energy(self, columns: np.ndarray, z: np.ndarray, static: np.ndarray) -> np.ndarray:
        """Sigma at z, where the correlators have the values `columns`."""
        return self_energy(self._correlators(columns, z), static, self._estimator)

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
