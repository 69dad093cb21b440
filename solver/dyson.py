"""From the correlators of (d, q) to the self-energy, and Dyson's equation."""

from collections.abc import Callable

import numpy as np

from adanrg.solver.bath.channel import Continuum
from adanrg.solver.bath.hybridization import Hybridization, flavour_channels, flavour_onsite
from adanrg.solver.discrete import DiscreteData
from adanrg.solver.model.models import Model
from adanrg.solver.settings import Settings
from adanrg.solver.spectra.self_energy import (
    diagonal_matrices,
    inverse,
    self_energy,
    truncation_correction,
)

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
        self._sits_in_bath = model.sits_in_bath
        self._levels = model.one_body()
        if not model.sits_in_bath:
            self._levels = self._levels + flavour_onsite(bath, model.orbitals, model.flavours)
        self._bath_weights = np.array([channel.weight for channel in self.channels])
        self._data = data
        self._estimator = settings.self_energy
        self._flavours = model.flavours
        filled = weights.any(axis=1)
        self._bins, self._weights = data.grid.omega[filled], weights[filled]

        # The first Matsubara frequency, doubled until it is past the whole spectrum.
        lowest = np.pi * (settings.temperature or data.resolution)
        doublings = max(int(np.log2(data.grid.positive[-1] / lowest)), 0) + 5
        self.octaves = lowest * 2.0 ** np.arange(doublings)
        correlators = data.fermion_matrix(self.lehmann_sum(self.octaves))
        totals = data.fermion_matrix(weights.sum(axis=0))
        self._static, self._stretch = truncation_correction(correlators, totals)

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

    def self_energy(
        self,
        columns_at: Callable[[np.ndarray], np.ndarray],
        points: np.ndarray,
        columns: np.ndarray,
    ) -> np.ndarray:
        """Sigma at `points`, real or imaginary, where `columns_at` has the values `columns`."""
        stretch = self._stretch if self._estimator == "IFG" else 1
        correlators = self._data.fermion_matrix(
            columns if stretch == 1 else columns_at(stretch * points)
        )
        return stretch * self_energy(correlators, self._static / stretch, self._estimator)

    def delta(self, z: np.ndarray) -> np.ndarray:
        """Delta(z) by flavour."""
        values = {channel: channel.delta(z) for channel in set(self.channels)}
        return np.column_stack([values[channel] for channel in self.channels])

    def green(self, z: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        # The infinitesimal keeps G finite where a bound state falls exactly on a node.
        infinitesimal = 1e-14j * self._data.resolution
        if self._sits_in_bath:
            free = self._bath_weights / (self.delta(z) - 1e-100j * self._bath_weights**0.5)
        else:
            free = z[:, None] - self.delta(z)
        return inverse(diagonal_matrices(free + infinitesimal) - self._levels - sigma)

    def scatterer(self, columns: np.ndarray) -> np.ndarray:
        """By flavour, the correlator that scatters the bath: of d, or of q for a local spin."""
        start = self._flavours * self._sits_in_bath
        diagonal = np.einsum("cii->ci", self._data.fermionic).real[
            :, start : start + self._flavours
        ]
        return columns[..., : len(diagonal)] @ diagonal

    def coupling(self, omega: np.ndarray, past_edges: bool = False) -> np.ndarray:
        """The factor (frequency, flavour) that turns the scatterer's spectrum into T(omega).

        With `past_edges`, Gamma keeps its last value outwards from the band.
        """
        gamma = np.zeros((len(omega), self._flavours))
        for column, channel in zip(gamma.T, self.channels, strict=True):
            if isinstance(channel, Continuum):
                outwards = past_edges & (channel.omega[[0, -1]] * [-1, 1] > 0)
                left, right = channel.gamma[[0, -1]] * outwards
                column[:] = np.interp(omega, channel.omega, channel.gamma, left, right)
        return np.pi * gamma / (self._bath_weights if self._sits_in_bath else 1)
