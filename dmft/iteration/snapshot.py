"""A loop after one of its iterations."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from adanrg.dmft.iteration import rotated_sites
from adanrg.dmft.iteration.cell import signs, spin_z
from adanrg.dmft.iteration.double_counting import DoubleCounting
from adanrg.dmft.iteration.equivalence import EquivalentSite
from adanrg.dmft.iteration.requirements import needs_matrices
from adanrg.dmft.iteration.state import State
from adanrg.dmft.lattices.dressed import DressedLattice
from adanrg.dmft.lattices.one_band import LATTICES
from adanrg.dmft.lattices.sites import Sites
from adanrg.dmft.protocol import AnyResult


@dataclass(frozen=True, eq=False)
class Snapshot:
    """All that a solution shows, and all that the loop needs to go on."""

    impurities: tuple[AnyResult, ...]  # of the solved sites
    equivalents: tuple[EquivalentSite, ...]  # one per site
    v_dc: np.ndarray  # the double counting of each solved site
    mu: float
    dressed: DressedLattice  # on a mesh that resolves the lattice's singularities
    green: np.ndarray  # (frequency, flavour of the cell); NaN for ligands until `completed`
    following: State
    residuals: np.ndarray
    converged: bool = False
    problem: dict[str, Any] = field(default_factory=dict)
    k_refinement: float = 1.0  # of the lattice in `dressed`, over the one in `problem`
    settings: dict[str, Any] = field(default_factory=dict)  # of the loop: its tolerance and mixing

    @property
    def sites(self) -> Sites:
        return self.dressed.sites

    @property
    def results(self) -> list[AnyResult]:
        """By site, that of the solved site which it equals."""
        return [self.impurities[source] for source, _ in self.equivalents]

    @property
    def models(self) -> list[Any]:
        return [result.model for result in self.results]

    @property
    def is_one_band(self) -> bool:
        """Whether it has a plain lattice, one orbital and nothing but diagonal matrices."""
        is_plain = self.problem["lattice"]["name"] in LATTICES and not self.sites.is_paired
        return is_plain and not needs_matrices(None, self.impurities[0].model)

    @property
    def double_counting(self) -> DoubleCounting:
        return DoubleCounting(self.problem.get("double_counting", 0.0), self.models)

    @property
    def charges(self) -> np.ndarray:
        """By site, the electrons on the impurity."""
        return np.array([result.occupation.sum() for result in self.results])

    @property
    def spectral(self) -> np.ndarray:
        """(frequency, flavour of the user's cell)"""
        return -self.sites.electrons(self.green[:, : self.sites.given.flavours]).imag / np.pi

    @cached_property
    def occupations(self) -> np.ndarray:
        """By flavour of the cell. The peaks of an atom are broadened only to show them."""
        if not self.sites.hopping:
            pairs = zip(self.equivalents, self.results, strict=True)
            return np.concatenate(
                [rotation.permuted(each.occupation) for (_, rotation), each in pairs]
            )
        return self.dressed.occupations(self.mu, self.green)

    @property
    def filling(self) -> float:
        return float(self.occupations.sum()) / self.sites.copies

    @cached_property
    def hopping_energy(self) -> float:
        """Per cell, that of the lattice's Hamiltonian without its diagonal."""
        return self.dressed.hopping_energy(self.mu, self.green)

    @property
    def kinetic_energy(self) -> float:
        """With the lattice's levels, whose mean counts by the filling that was asked for."""
        levels = self._levels - self.sites.zeeman
        centred = (levels - levels.mean()) @ self.occupations / self.sites.copies
        return float(self.hopping_energy + centred + levels.mean() * self.wanted_filling)

    @property
    def total_energy(self) -> float:
        """E - mu N does not feel a small error of the filling, nor the zero of energy."""
        sites, occupations = self.sites, self.occupations.copy()
        # The interaction is that of the impurity, so each site's charge must be so too.
        for own, charge in zip(sites.members, self.charges, strict=True):
            occupations[own] += (charge - occupations[own].sum()) / len(own)
        local = sum(result.local_energy for result in self.results)
        local -= self.double_counting.energies(self.charges).sum()
        grand = (
            self.hopping_energy + (local + (self._levels - self.mu) @ occupations) / sites.copies
        )
        return float(grand + self.mu * self.wanted_filling)

    @property
    def _levels(self) -> np.ndarray:
        return self.sites.charges * self.sites.local.diagonal().real

    @property
    def wanted_filling(self) -> float:
        return (self.converged and self.problem["filling"]) or self.filling

    @property
    def orbital_filling(self) -> np.ndarray:
        shape = self.sites.copies, self.sites.given.orbitals, -1
        return self.occupations.reshape(shape).mean(axis=0).sum(axis=1)

    @property
    def moments(self) -> np.ndarray:
        """<S_z> by site."""
        pairs = zip(self.equivalents, self.results, strict=True)
        return np.array(
            [
                spin_z(result.model).diagonal() @ rotated_sites.occupation(result, rotation) / 2
                for (_, rotation), result in pairs
            ]
        )

    @property
    def pairing(self) -> np.ndarray:
        """<d_dn d_up> by orbital of the user's cell."""
        pairing = np.zeros(self.sites.given.orbitals)
        if self.sites.is_paired:
            by_site = self.equivalents, self.results, self.sites.members
            for (_, rotation), result, own in zip(*by_site, strict=True):
                pairing[own[::2] // 2] = rotation.permuted(result.pairing.real)
        return pairing

    def ordered_moment(self, order: str) -> float:
        """Per site, in the pattern of that order."""
        return float(np.mean(signs(order, self.sites) * self.moments))

    def completed(self) -> "Snapshot":
        """With the ligands' spectra, which no iteration needs."""
        if not np.isnan(self.green[0]).any():
            return self
        dressed, green = self.dressed.completed(self.mu)
        return replace(self, dressed=dressed, green=green)
