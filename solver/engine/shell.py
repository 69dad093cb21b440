"""The eigenstates of one shell, sorted into symmetry sectors."""

from dataclasses import dataclass

import numpy as np

from adanrg.solver.symmetry.groups import Label
from adanrg.solver.symmetry.recoupling import Path, Recoupling


@dataclass
class Sector:
    """Multiplets of one label, in ascending energy: the first `kept` go on to the next shell."""

    parts: dict[Path, slice]  # where each (earlier sector, site multiplet) lies in the basis
    energies: np.ndarray  # above the shell's ground state
    vectors: np.ndarray  # (eigenstate, basis)
    slopes: np.ndarray  # dE/dz, less that of the ground state
    degeneracy: int
    kept: int = 0


@dataclass
class Shell:
    sectors: dict[Label, Sector]
    recoupling: Recoupling
    ground_shift: float  # ground-state energy above that of the shell before
    ground_slope: float  # its derivative with respect to z
    scale: float  # the largest coupling from this site on, its own included
    omitted_coupling: float  # the largest one after it
    site_states: int

    @property
    def kept(self) -> int:
        return sum(sector.kept for sector in self.sectors.values())
