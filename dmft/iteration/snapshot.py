"""A loop after one of its iterations."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from adanrg.dmft.iteration.requirements import needs_matrices
from adanrg.dmft.iteration.state import State
from adanrg.dmft.lattices.dressed import DressedLattice
from adanrg.dmft.lattices.one_band import LATTICES
from adanrg.dmft.protocol import AnyResult


@dataclass(frozen=True, eq=False)
class Snapshot:
    """All that a solution shows, and all that the loop needs to go on."""

    impurities: tuple[AnyResult, ...]  # of the solved sites
    mu: float
    dressed: DressedLattice  # on a mesh that resolves the lattice's singularities
    green: np.ndarray  # (frequency, site, F)
    following: State
    residuals: np.ndarray
    converged: bool = False
    problem: dict[str, Any] = field(default_factory=dict)

    @property
    def model(self) -> Any:
        return self.impurities[0].model

    @property
    def is_one_band(self) -> bool:
        is_plain = self.problem["lattice"]["name"] in LATTICES
        return is_plain and not needs_matrices(None, self.model)

    @property
    def spectral(self) -> np.ndarray:
        """(frequency, F), of the first site."""
        return -self.green[:, 0].imag / np.pi

    @cached_property
    def occupations(self) -> np.ndarray:
        """(site, F). The lines of an atom are broadened only to show them."""
        if not self.dressed.lattice.hopping:
            return np.array([result.occupation for result in self.impurities])
        return self.dressed.occupations(self.dressed.omega, self.green)

    @property
    def filling(self) -> float:
        return float(self.occupations.sum(axis=1).mean())

    @property
    def orbital_filling(self) -> np.ndarray:
        return self.occupations.mean(axis=0).reshape(self.model.orbitals, -1).sum(axis=1)

    @property
    def moments(self) -> np.ndarray:
        """<S_z> by site. One that is not solved is the first with its spins flipped."""
        by_orbital = [r.occupation.reshape(r.model.orbitals, -1) for r in self.impurities]
        moments = [float((each[:, 0] - each[:, -1]).sum()) / 2 for each in by_orbital]
        return np.array([*moments, -moments[0]][: self.dressed.lattice.sites])

    @property
    def staggered_moment(self) -> float:
        return float(self.moments[0] - self.moments[-1]) / 2
