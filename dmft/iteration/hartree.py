"""Hartree theory, as a first guess."""

from functools import cached_property
from typing import Any

import numpy as np

from adanrg.dmft.lattices.bands import Bands
from adanrg.dmft.lattices.multiband import Multiband

_FRACTIONS = 0.5 + 0.499 * np.linspace(-1, 1, 33)
_MARGIN = 1.2  # on the extent of the bands, for their tails
_BAND_TAIL = 0.05  # of the states: a doped Hubbard band has its Fermi level no further out


class Hartree:
    """The mean field is that of equally filled flavours: a self-consistent one would polarize
    the orbitals far more than correlations allow.
    """

    def __init__(self, lattice: Multiband, model: Any) -> None:
        self._lattice, self._model, self._flavours = lattice, model, model.flavours
        self._bare = model.one_body() + lattice.for_flavours(lattice.local, model.flavours)
        space, interaction = model.space, model.interaction()
        self._charge = space.charge.diagonal().real
        # By state, the expectation values of H_int, of d_g^+ d_f and of their product.
        lowered = np.array([space.annihilators[f] for f in range(model.flavours)])
        self._energy = interaction.diagonal().real
        self._density = np.einsum("gas,fas->fgs", lowered, lowered)
        self._product = np.einsum("gas,fas->fgs", lowered @ interaction.T, lowered)

    def levels(self, fraction: float) -> np.ndarray:
        """(F, F): the local levels and the mean field, if each flavour holds `fraction`."""
        weights = fraction**self._charge * (1 - fraction) ** (self._flavours - self._charge)
        weights /= weights.sum()
        # The response of the energy to a change in <d_g^+ d_f>.
        covariance = self._product @ weights - (self._density @ weights) * (self._energy @ weights)
        return self._bare + covariance / (fraction * (1 - fraction))

    @cached_property
    def centre(self) -> float:
        """The only chemical potential at which particles and holes can be symmetric."""
        return float(self.levels(0.5).diagonal().real.mean())

    def fermi_level(self, fraction: float) -> float:
        return self._quantile(self.levels(fraction), fraction)

    def mu(self, fraction: float) -> float:
        """The Fermi level, which for one orbital is kept out of a Mott gap."""
        if self._model.is_constrained:
            return self._quantile(self._bare, min(2 * fraction, 1 - _BAND_TAIL))
        mu, repulsion = self.fermi_level(fraction), self._energy[-1] - self._energy[0]
        if len(self._energy) != 4 or self._model.orbitals > 1 or repulsion <= 0 or fraction == 0.5:
            return mu
        if fraction < 0.5:
            return min(mu, self._quantile(self._bare, 1 - _BAND_TAIL))
        return max(mu, self._quantile(self._bare, _BAND_TAIL) + repulsion)

    def fraction(self, mu: float) -> float:
        """Attraction gives several solutions: this is the one nearest to half filling."""
        excess = np.array([self.mu(fraction) for fraction in _FRACTIONS]) - mu
        crossings = np.flatnonzero(excess[:-1] * excess[1:] <= 0)
        if not len(crossings):
            return float(_FRACTIONS[0 if excess[0] > 0 else -1])
        i = crossings[np.argmin(np.abs(_FRACTIONS[crossings] - 0.5))]
        along = excess[i] / (excess[i] - excess[i + 1]) if excess[i] else 0
        return float(_FRACTIONS[i] + along * (_FRACTIONS[i + 1] - _FRACTIONS[i]))

    def reach(self, fraction: float, mu: float) -> float:
        """How far from mu the bands extend, with a margin for their tails."""
        levels = np.linalg.eigvalsh(self.levels(fraction))
        return _MARGIN * (self._lattice.extent + np.abs(levels - mu).max())

    def _quantile(self, levels: np.ndarray, fraction: float) -> float:
        """The energy below which `fraction` of the states of `levels` + V lie."""
        if isinstance(self._lattice, Bands) and self._lattice.orbitals == 1:
            band = self._lattice.bands[0].band
            return band.fermi_level(fraction) - band.centre + float(levels.diagonal().real.mean())
        return float(np.quantile(np.linalg.eigvalsh(self._samples + levels), fraction))

    @cached_property
    def _samples(self) -> np.ndarray:
        return self._lattice.samples(self._flavours)
