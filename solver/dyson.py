"""Dyson's equation with the continuous hybridization."""

import numpy as np

from adanrg.solver.bath.hybridization import Hybridization, flavour_channels, flavour_onsite
from adanrg.solver.discrete import DiscreteData
from adanrg.solver.model.models import Model
from adanrg.solver.spectra.self_energy import diagonal_matrices, inverse, self_energy


class Dyson:
    """Turns the correlators of (d, q), at any complex frequencies, into Sigma and G."""

    def __init__(self, model: Model, bath: Hybridization, data: DiscreteData, estimator: str) -> None:
        self._channels = flavour_channels(bath, model.orbitals, model.flavours)
        self._levels = model.one_body() + flavour_onsite(bath, model.orbitals, model.flavours)
        self._data = data
        self._estimator = estimator
        self.flavours = model.flavours

    def raw(self, columns: np.ndarray) -> np.ndarray:
        return self._data.fermion_matrix(columns)[:, : self.flavours, : self.flavours]

    def self_energy(self, columns: np.ndarray, total_weights: np.ndarray) -> np.ndarray:
        # By the sum rule, the total weight of <<q; d^+>> is <{q, d^+}>.
        hartree = self._data.fermion_matrix(total_weights)[self.flavours :, : self.flavours]
        return self_energy(self._data.fermion_matrix(columns), hartree, self._estimator)

    def delta(self, z: np.ndarray) -> np.ndarray:
        """Delta(z) by flavour."""
        values = {channel: channel.delta(z) for channel in set(self._channels)}
        return np.column_stack([values[channel] for channel in self._channels])

    def green(self, z: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        # The infinitesimal keeps G finite where a bound state falls exactly on a node.
        free = (z + 1e-14j * self._data.resolution)[:, None] - self.delta(z)
        return inverse(diagonal_matrices(free) - self._levels - sigma)
