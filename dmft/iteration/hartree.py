"""Hartree theory, as a first guess."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from adanrg.dmft.iteration.double_counting import DoubleCounting
from adanrg.dmft.iteration.pairing import attraction, bcs_state
from adanrg.dmft.lattices.bands import Bands
from adanrg.dmft.lattices.sites import Sites

_FRACTIONS = 0.5 + 0.499 * np.linspace(-1, 1, 33)
_MARGIN = 1.2  # on the extent of the bands, for their tails
_BAND_TAIL = 0.05  # of the states: a doped Hubbard band has its Fermi level no further out
_SMEARING = 0.05  # in units of the hopping: hides the steps of a coarse grid


class Guess(NamedTuple):
    """The first bath is that of the `levels` of the user's cell, filled to `fermi_level`."""

    mu: float
    fraction: float  # that each correlated flavour holds
    levels: np.ndarray
    fermi_level: float
    gap: float = 0.0  # of a superconductor


class Hartree:
    """The mean field is that of equally filled flavours: a self-consistent one would polarize
    the orbitals far more than correlations allow.
    """

    def __init__(
        self, sites: Sites, models: Sequence[Any], double_counting: DoubleCounting
    ) -> None:
        self._sites, self._double_counting = sites.given, double_counting
        self._models, self._sizes = models[: len(sites.given)], [m.flavours for m in models]
        self.attraction = attraction(models[0]) if sites.is_paired else 0.0
        fields = {id(model): model for model in self._models}
        self._fields = {key: MeanField(model) for key, model in fields.items()}

    def levels(self, fraction: float) -> np.ndarray:
        """Those of the cell with their mean fields, if each correlated flavour holds `fraction`."""
        return self._bare(fraction) + self._in_cell(
            [self._fields[id(model)](fraction) for model in self._models]
        )

    @cached_property
    def centre(self) -> float:
        """The only chemical potential at which particles and holes can be symmetric."""
        return float(self.levels(0.5).diagonal().real[self._sites.correlated].mean())

    def guess(self, mu: float | None, filling: float | None) -> Guess:
        """For a given `filling` if there is one, and else for `mu`."""
        share = None if filling is None else filling / self._sites.flavours
        if len(self._sites.ligands):
            return self._with_ligands(mu, share)
        fraction = self._fraction(mu) if share is None else share
        if self.attraction:
            own, _, levels, _, gap = self._paired(fraction)
            return Guess(own if share is not None or mu is None else mu, fraction, levels, own, gap)
        own, levels = self._mu(fraction), self.levels(fraction)
        mu = own if share is not None or mu is None else mu
        return Guess(mu, fraction, levels, self._quantile(levels, fraction) + (mu - own))

    def reach(self, guess: Guess) -> float:
        """How far from the Fermi level the bands extend, with a margin for their tails."""
        distances = np.abs(np.linalg.eigvalsh(guess.levels) - guess.fermi_level)
        return _MARGIN * (self._sites.lattice.extent + distances.max())

    def _in_cell(self, blocks: Sequence[np.ndarray]) -> np.ndarray:
        whole = np.zeros(self._sites.local.shape, np.result_type(*blocks))
        for own, block in zip(self._sites.members, blocks, strict=True):
            whole[np.ix_(own, own)] = block
        return whole

    def _bare(self, fraction: float) -> np.ndarray:
        shifts = self._double_counting.potentials(fraction * np.array(self._sizes))
        pairs = zip(self._models, shifts, strict=False)
        return self._sites.local + self._in_cell(
            [model.one_body() - shift * np.eye(model.flavours) for model, shift in pairs]
        )

    def _with_ligands(self, mu: float | None, share: float | None) -> Guess:
        def filled(levels: np.ndarray) -> Guess:
            energies, states = np.linalg.eigh(self._samples + levels)
            level: Any = mu if share is None else np.quantile(energies, share, method="hazen")
            occupied = expit((level - energies) / (_SMEARING * self._sites.scale))[:, None]
            weights = np.abs(states[:, self._sites.correlated]) ** 2
            fraction = np.clip((weights * occupied).sum(axis=2).mean(), *_FRACTIONS[[0, -1]])
            return Guess(float(level), float(fraction), levels, float(level))

        if self._double_counting.follows_charge:  # it is meant to cancel the mean field
            return filled(self._sites.local + self._in_cell([m.one_body() for m in self._models]))
        ends = _FRACTIONS[[0, -1]]
        return filled(
            self.levels(brentq(lambda x: filled(self.levels(x)).fraction - x, *ends, xtol=1e-4))
        )

    def _paired(self, fraction: float) -> Guess:
        """In the theory of BCS. Without its gap, mu would fall as a strong attraction fills."""
        levels = self.levels(0.5) - self.attraction * (fraction - 0.5) * np.eye(
            self._sites.flavours
        )
        energies = np.linalg.eigvalsh(self._samples + levels).ravel()
        mu, gap = bcs_state(energies, fraction, self.attraction)
        return Guess(mu, fraction, levels, mu, gap)

    def _mu(self, fraction: float) -> float:
        """The Fermi level, which for one orbital is kept out of a Mott gap."""
        if self.attraction:
            return self._paired(fraction).mu
        model, bare = self._models[0], self._bare(fraction)
        if model.is_constrained:
            return self._quantile(bare, min(2 * fraction, 1 - _BAND_TAIL))
        mu, energy = self._quantile(self.levels(fraction), fraction), self._fields[id(model)].energy
        # What a first and a last electron cost. Only a boson shifts the first.
        first, last = energy[1] - energy[0], energy[-1] - energy[1]
        is_hubbard = len(energy) == 4 and model.orbitals == 1 and model.spinful and last > first
        if not is_hubbard or fraction == 0.5 or any(other != model for other in self._models[1:]):
            return mu
        if fraction < 0.5:
            return min(mu, self._quantile(bare, 1 - _BAND_TAIL) + first)
        return max(mu, self._quantile(bare, _BAND_TAIL) + last)

    def _fraction(self, mu: Any) -> float:
        """Attraction gives several solutions: this is the one nearest to half filling."""
        excess = np.array([self._mu(fraction) for fraction in _FRACTIONS]) - mu
        crossings = np.flatnonzero(excess[:-1] * excess[1:] <= 0)
        if not len(crossings):
            return float(_FRACTIONS[0 if excess[0] > 0 else -1])
        i = crossings[np.argmin(np.abs(_FRACTIONS[crossings] - 0.5))]
        along = excess[i] / (excess[i] - excess[i + 1]) if excess[i] else 0
        return float(_FRACTIONS[i] + along * (_FRACTIONS[i + 1] - _FRACTIONS[i]))

    def _quantile(self, levels: np.ndarray, fraction: float) -> float:
        """The energy below which `fraction` of the states of `levels` + V lie."""
        if isinstance(lattice := self._sites.lattice, Bands) and lattice.orbitals == 1:
            band = lattice.bands[0].band
            return band.fermi_level(fraction) - band.centre + float(levels.diagonal().real.mean())
        return float(np.quantile(np.linalg.eigvalsh(self._samples + levels), fraction))

    @cached_property
    def _samples(self) -> np.ndarray:
        return self._sites.lattice.samples(self._sites.flavours)


class MeanField:
    """(F, F): that of a model's interaction, if each flavour holds a given fraction."""

    def __init__(self, model: Any) -> None:
        space, interaction = model.space.without_bosons, _with_relaxed_bosons(model)
        self._charge, self._flavours = space.charge.diagonal().real, model.flavours
        # By state, the expectation values of H_int, of d_g^+ d_f and of their product.
        lowered = np.array([space.annihilators[f] for f in range(model.flavours)])
        self.energy = interaction.diagonal().real
        self._density = np.einsum("gas,fas->fgs", lowered, lowered)
        self._product = np.einsum("gas,fas->fgs", lowered @ interaction.T, lowered)

    def __call__(self, fraction: float) -> np.ndarray:
        weights = fraction**self._charge * (1 - fraction) ** (self._flavours - self._charge)
        weights /= weights.sum()
        # The response of the energy to a change in <d_g^+ d_f>.
        covariance = self._product @ weights - (self._density @ weights) * (self.energy @ weights)
        return covariance / (fraction * (1 - fraction))


def _with_relaxed_bosons(model: Any) -> np.ndarray:
    """The interaction of the fermions and spins, if the bosons follow each of their states."""
    space, whole = model.space, model.interaction()
    interaction = space.in_boson_vacuum(whole).copy()
    lowest = np.linalg.eigvalsh(np.einsum("iaib->iab", space.boson_blocks(whole)))[:, 0]
    np.fill_diagonal(interaction, lowest)
    return interaction
