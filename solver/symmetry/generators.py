"""The factors of a symmetry group, and how they act on a Fock space."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from adanrg.core.numerics.matrices import for_products
from adanrg.solver.model.fock import FockSpace
from adanrg.solver.symmetry.groups import Group
from adanrg.solver.symmetry.multiplets import Representation

# The orbitals m = 1, 0, -1 as columns of x, y and z. SO(3) is written in this basis.
SPHERICAL = np.array([[-1, 0, 1], [-1j, 0, -1j], [0, 2**0.5, 0]]) / 2**0.5


@dataclass(frozen=True)
class Factor:
    """A group that acts on "charge", "spin" or "orbital" momentum. An "isospin" is a turned charge.

    A charge counts the orbitals whose entry of `signs` is not zero. For SU(2), the entry is the
    sign of that orbital's pair in the raising operator.

    SU(N) mixes all "flavours" or all "orbitals". It has one factor for each `root`, which moves a
    particle from kind root + 1 to kind root.
    """

    group: Group
    quantity: str
    signs: tuple[int, ...] = ()
    root: int = 0

    @property
    def name(self) -> str:
        if self.quantity == "orbital":
            return "SO3_orbital"
        if self.mixes_kinds:
            return f"SUN_{self.quantity[:-1]}" + f"({self.root})" * (self.group is Group.SUN)
        name = "parity" if self.group is Group.Z2 else f"{self.group.value}_{self.quantity}"
        orbitals = ",".join(map(str, np.flatnonzero(self.signs)))
        return name if all(self.signs) else f"{name}({orbitals})"

    @property
    def mixes_kinds(self) -> bool:
        return self.quantity in ("flavours", "orbitals")

    def staggered(self, sublattice: Sequence[int]) -> "Factor":
        """On a site of a chain, along which each orbital's sign alternates."""
        if self.group is Group.SU2 and self.signs:
            return replace(self, signs=tuple(np.multiply(self.signs, sublattice).tolist()))
        return self

    def weights(self, space: FockSpace) -> np.ndarray:
        """By state: the parity, twice the charge or twice the z component."""
        if self.quantity == "spin":
            return np.rint(2 * np.diag(space.fermion_spin[0] + space.localized_spin[0])).astype(int)
        if self.quantity == "orbital":
            return space.occupations @ (2 - 2 * space.orbitals)
        if self.mixes_kinds:
            moves = self._moves(space)
            return space.occupations @ (moves.sum(axis=1) - moves.sum(axis=0))
        counted = np.abs(self.signs)[space.orbitals]
        charge = space.occupations @ counted
        if self.group is Group.Z2:
            return charge % 2
        # Beyond half filling, so that labels do not drift along a chain.
        return (2 * charge - counted.sum()) // (2 if self.group is Group.SU2 else 1)

    def raising(self, space: FockSpace) -> np.ndarray:
        if self.quantity == "spin":
            return space.fermion_spin[1] + space.localized_spin[1]
        if self.quantity == "orbital":
            return space.bilinear(2**0.5 * _to_previous_orbital(space))
        if self.mixes_kinds:
            return space.bilinear(self._moves(space))
        move = space.fermion_move
        return space.sum_of_products(
            (self.signs[up // 2], [move(up, 1), move(down, 1)]) for up, down in space.spin_pairs
        )

    def violation(self, space: FockSpace, hamiltonian: np.ndarray) -> float:
        """The largest element of a commutator of `hamiltonian` with a generator."""
        weights = self.weights(space)
        miss = np.abs(hamiltonian[weights[:, None] != weights]).max(initial=0)
        if not self.group.is_abelian:
            raising = for_products(self.raising(space))
            miss = max(miss, np.abs(raising @ hamiltonian - hamiltonian @ raising).max())
        return float(miss)

    def _moves(self, space: FockSpace) -> np.ndarray:
        """The root's raising operator, between the flavours."""
        if self.quantity == "orbitals":
            return _to_previous_orbital(space) * (space.orbitals == self.root)[:, None]
        flavours = np.array(space.flavours)
        return 1 * np.outer(flavours == self.root, flavours == self.root + 1)


def _to_previous_orbital(space: FockSpace) -> np.ndarray:
    """Between the flavours, of which a site may hold only those of one spin."""
    flavours = np.array(space.flavours)
    return 1 * (flavours[:, None] + 1 + space.spinful == flavours)


def representation(factors: Sequence[Factor], space: FockSpace) -> Representation:
    """Fermion parity times the given groups."""
    weights = [space.occupations.sum(axis=1) % 2, *(factor.weights(space) for factor in factors)]
    raising = tuple(factor.raising(space) for factor in factors if not factor.group.is_abelian)
    groups = (Group.Z2, *(factor.group for factor in factors))
    return Representation(groups, np.column_stack(weights), raising)
