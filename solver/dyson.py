"""From the correlators of (d, q) to the self-energy, and Dyson's equation."""

import numpy as np

from adanrg.solver.bath.hybridization import Hybridization, flavour_channels, flavour_onsite
from adanrg.solver.discrete import DiscreteData
from adanrg.solver.model.models import Model
from adanrg.solver.settings import Settings
from adanrg.solver.spectra.self_energy import diagonal_matrices, inverse, self_energy, static_part

_BLOCK = 256  # frequencies per matrix product, to bound the memory


class Dyson:
    """For `weights` (bin, column): those of one z-shift, or their mean."""

    def __init__(
        self,
        model: Model,
        bath: Hybridization,
        settings: Settings,
        data: DiscreteData,
        weights: np.ndarray,
    ) -> None:
        self.channels = flavour_channels(bath, model.orbitals, model.flavours)
        self._levels = model.one_body() + flavour_onsite(bath, model.orbitals, model.flavours)
        self._data = data
        self._estimator = settings.self_energy
        self._flavours = size = model.flavours
        filled = weights.any(axis=1)
        self._bins, self._weights = data.grid.omega[filled], weights[filled]

        # The first Matsubara frequency, doubled until it is past the whole spectrum.
        lowest = np.pi * (settings.temperature or data.resolution)
        doublings = max(int(np.log2(data.grid.positive[-1] / lowest)), 0) + 5
        self.octaves = lowest * 2.0 ** np.arange(doublings)
        # By the sum rule, the total weight of <<q; d^+>> is <{q, d^+}>.
        hartree = data.fermion_matrix(weights.sum(axis=0))[size:, :size]
        self._static = static_part(data.fermion_matrix(self.lehmann_sum(self.octaves)), hartree)

    def lehmann_sum(self, nu: np.ndarray) -> np.ndarray:
        """Every column's correlator at the imaginary frequencies i nu."""
        blocks, moments = [], self._bins[:, None] * self._weights
        for start in range(0, len(nu), _BLOCK):
            block = nu[start : start + _BLOCK, None]
            kernel = 1 / (block**2 + self._bins**2)
            blocks.append(-kernel @ moments - 1j * block * (kernel @ self._weights))
        return np.concatenate(blocks)

    def raw(self, columns: np.ndarray) -> np.ndarray:
        return self._data.fermion_matrix(columns)[:, : self._flavours, : self._flavours]

    def self_energy(self, columns: np.ndarray) -> np.ndarray:
        return self_energy(self._data.fermion_matrix(columns), self._static, self._estimator)

    def delta(self, z: np.ndarray) -> np.ndarray:
        """Delta(z) by flavour."""
        values = {channel: channel.delta(z) for channel in set(self.channels)}
        return np.column_stack([values[channel] for channel in self.channels])

    def green(self, z: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        # The infinitesimal keeps G finite where a bound state falls exactly on a node.
        free = (z + 1e-14j * self._data.resolution)[:, None] - self.delta(z)
        return inverse(diagonal_matrices(free) - self._levels - sigma)
