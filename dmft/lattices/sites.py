"""A lattice together with the sites that are correlated."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from adanrg.dmft.lattices.bands import as_multiband
from adanrg.dmft.lattices.multiband import Arrays, Multiband
from adanrg.dmft.lattices.nambu import paired
from adanrg.dmft.lattices.one_band import Lattice
from adanrg.dmft.lattices.sublattices import doubled, neel_pattern


@dataclass(frozen=True, eq=False)
class Sites:
    """`members` lists the flavours of each site, among those of the cell of `lattice`.

    The other flavours are ligands. If that cell is doubled, `single` has the user's, and `ordering`
    the wave vector unless the lattice has no k. If it `is_paired`, `single` has the normal lattice,
    and each orbital's second flavour is the hole of its spin down. `signs` are those of an
    antiferromagnet's moments, and `zeeman` has the energy of each ligand flavour in a uniform
    field, with zeros for the others.
    """

    lattice: Multiband
    members: tuple[np.ndarray, ...]
    spinful: bool
    zeeman: np.ndarray
    single: "Sites | None" = None
    ordering: np.ndarray | None = None
    is_paired: bool = False
    signs: tuple[int, ...] = ()

    @classmethod
    def of(
        cls,
        lattice: Lattice | Multiband,
        model: Any,
        correlated: Sequence[Sequence[int]] | None = None,
        order: str = "paramagnetic",
        ordering_vector: ArrayLike | None = None,
        field: float = 0.0,
    ) -> "Sites":
        """`model` is that of the first site. An antiferromagnet's cell is doubled if need be."""
        whole, spins = as_multiband(lattice, model.orbitals), 1 + model.spinful
        orbitals = [range(whole.orbitals)] if correlated is None else correlated
        members = tuple(
            np.add.outer(spins * np.array(own), range(spins)).ravel() for own in orbitals
        )
        zeeman = np.resize([field / 2, -field / 2], spins * whole.orbitals)
        zeeman[np.concatenate(members)] = 0
        sites = cls(whole, members, model.spinful, zeeman)
        if order == "superconducting":
            return replace(sites, lattice=paired(whole), single=sites, is_paired=True)
        if order != "antiferromagnetic":
            return sites
        parities, signs = neel_pattern(whole, sites.rows, ordering_vector)
        if not parities.any():
            return replace(sites, signs=tuple(signs.tolist()))
        both, ordering = doubled(whole, parities, ordering_vector is not None)
        members += tuple(own + sites.flavours for own in members)
        pattern = tuple(np.append(signs, -signs).tolist())
        return cls(both, members, model.spinful, np.tile(zeeman, 2), sites, ordering, signs=pattern)

    def __len__(self) -> int:
        return len(self.members)

    @property
    def given(self) -> "Sites":
        """In the user's cell, by which fillings and energies are counted."""
        return self if self.single is None else self.single

    @property
    def copies(self) -> int:
        return self.flavours // self.given.flavours

    @cached_property
    def charges(self) -> np.ndarray:
        """By flavour: 1, or -1 for a hole."""
        return np.resize([1, -1] if self.is_paired else [1], self.flavours)

    def electrons(self, table: np.ndarray) -> np.ndarray:
        """Diagonals (n, flavour) or matrices (n, flavour, flavour), with no holes in them.

        The spins of a singlet superconductor are alike.
        """
        if not self.is_paired:
            return table
        if table.ndim == 2:
            return np.repeat(table[:, ::2], 2, axis=1)
        return np.kron(table[:, ::2, ::2], np.eye(2))

    @property
    def is_plain(self) -> bool:
        """Whether the user's cell is one site."""
        return len(self.given) == 1 and not len(self.ligands)

    @property
    def orbitals(self) -> int:
        return self.lattice.orbitals

    @property
    def flavours(self) -> int:
        return self.orbitals * (1 + self.spinful)

    @property
    def spins(self) -> int:
        """Flavours per row of the lattice's matrices."""
        return self.flavours // len(self.lattice.local)

    @property
    def rows(self) -> list[np.ndarray]:
        """By site, those of the lattice's matrices."""
        return [own[:: self.spins] // self.spins for own in self.members]

    @cached_property
    def correlated(self) -> np.ndarray:
        return np.concatenate(self.members)

    @cached_property
    def ligands(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.flavours), self.correlated)

    @cached_property
    def local(self) -> np.ndarray:
        """H(0) between all flavours, with the field on the ligands."""
        return self.lattice.for_flavours(self.lattice.local, self.flavours) + np.diag(self.zeeman)

    @cached_property
    def levels(self) -> list[np.ndarray]:
        return [self.local[np.ix_(own, own)] for own in self.members]

    @cached_property
    def hoppings(self) -> list[np.ndarray]:
        """By site and flavour, the root of the weight of Delta."""
        outside = np.repeat(self.lattice.hoppings, self.spins)
        return [
            np.hypot(outside[own], np.linalg.norm(np.delete(self.local[own], own, axis=1), axis=1))
            for own in self.members
        ]

    @cached_property
    def hopping(self) -> float:
        return float(np.concatenate(self.hoppings).max())

    @property
    def scale(self) -> float:
        """The unit of a loop's tolerances."""
        return self.hopping or 1.0

    def hybridizations(
        self, z: np.ndarray, zetas: Arrays, statics: Arrays = ()
    ) -> list[np.ndarray]:
        return self.lattice.on_sites(z, zetas, self.members, self.zeeman, statics)

    def split(self, table: np.ndarray) -> list[np.ndarray]:
        """By site, from a last axis that runs over the `correlated` flavours."""
        return np.split(table, np.cumsum([len(own) for own in self.members[:-1]], dtype=int), -1)

    def on(self, lattice: Multiband) -> "Sites":
        """The same sites on another grid in k."""
        return replace(self, lattice=lattice)
