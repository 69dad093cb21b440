"""The sites of a cell: which are solved, and which symmetries their baths keep."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from adanrg.dmft.iteration.hartree import Hartree
from adanrg.dmft.iteration.requirements import needs_matrices
from adanrg.dmft.iteration.symmetry import Operation, SharedSymmetry, coordinates, symmetrized
from adanrg.dmft.lattices.bands import as_multiband
from adanrg.dmft.lattices.multiband import Multiband
from adanrg.dmft.lattices.one_band import Lattice
from adanrg.solver.numerics.matrices import diagonal_matrices

_ROUNDING = 1e-14
# Of one band, as (order of frequencies, spins flipped, the deviation that is only rounding).
# No field breaks the second, so it may allow for the solver's single precision.
_MIGHT_HOLD = ((1, True, 1e-10), (-1, True, 1e-6), (-1, False, 1e-10))


class Reflection(NamedTuple):
    """Gamma equals gamma[::`frequencies`] @ `columns`, if it does so `within` this weight."""

    frequencies: int
    columns: np.ndarray
    within: float


class Cell:
    """Several orbitals keep exactly what lattice and model share, so that the solver can use it.

    One band gets a column for each flavour. Its solver may then break any symmetry.

    Attributes:
        solved: How many sites are solved. Any other is the first with its spins flipped.
        local: (F, F): the lattice's levels.
        site_basis: (K, F, F): orthogonal matrices that span what one site's Gamma and Sigma can be.
    """

    def __init__(
        self, lattice: Lattice | Multiband, model: Any, filling: float | None, order: str
    ) -> None:
        self.lattice, self.model = as_multiband(lattice, model.orbitals, order), model
        self.filling, self.is_one_band = filling, not needs_matrices(lattice, model)
        self.hartree = Hartree(self.lattice, model)
        self.flips_spin = self.is_one_band and not np.ptp(model.one_body().diagonal())
        self.solved = 1 if self.flips_spin else self.lattice.sites
        self.local = self.lattice.for_flavours(self.lattice.local, model.flavours)
        self.site_basis: np.ndarray = diagonal_matrices(np.eye(model.flavours))
        self._mirror: Operation | None = None
        if not self.is_one_band:
            symmetry = SharedSymmetry(self.lattice, model, self.hartree.centre)
            self.local, self.site_basis = symmetry.local, symmetry.basis
            self._mirror = symmetry.mirror

    @cached_property
    def basis(self) -> np.ndarray:
        """Of the solved sites side by side."""
        return np.concatenate([np.kron(np.diag(s), self.site_basis) for s in np.eye(self.solved)])

    def columns(self, matrices: np.ndarray) -> np.ndarray:
        """The coordinates in `basis` of Hermitian `matrices` (n, site, F, F)."""
        solved = coordinates(matrices[:, : self.solved], self.site_basis).real
        return solved.reshape(len(matrices), -1)

    def on_all_sites(self, matrices: np.ndarray) -> np.ndarray:
        """From (n, solved site, F, F)."""
        both = np.concatenate([matrices, flipped(matrices[:, :1])], axis=1)
        return both[:, : self.lattice.sites]

    def symmetric_part(self, sigma: np.ndarray) -> np.ndarray:
        return symmetrized(sigma, self.site_basis)

    def is_mirrored(self, mu: float) -> bool:
        """Whether particle-hole symmetry is imposed, since the loop sits where it holds."""
        if self._mirror is None:
            return False
        if self.filling is not None:
            return self.filling == self.model.flavours / 2
        return abs(mu - self.hartree.centre) <= _ROUNDING * (abs(mu) + self.lattice.scale)

    def reflections(self, mu: float) -> list[Reflection]:
        if self._mirror is not None and self.is_mirrored(mu):
            return [Reflection(-1, self.columns(self._mirror(self.site_basis)[:, None]), np.inf)]
        if not self.is_one_band:
            return []
        same = np.eye(len(self.basis))
        flip = same[np.arange(len(same)) ^ self.model.spinful]
        return [
            Reflection(way, flip if flips else same, limit) for way, flips, limit in _MIGHT_HOLD
        ]


def flipped(matrices: np.ndarray) -> np.ndarray:
    """Those of one band, with the spins exchanged."""
    return matrices[..., ::-1, ::-1]
