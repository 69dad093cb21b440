"""Which of the named symmetries a Hamiltonian and its bath have."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from adanrg.solver.model.fock import FockSpace
from adanrg.solver.symmetry.generators import Factor
from adanrg.solver.symmetry.groups import Group

# At most one of each family applies.
FAMILIES = (
    ("SU2_charge", "U1_charge", "SU2_channel_charge", "U1_channel_charge", "U1_isospin"),
    ("SU2_spin", "U1_spin", "SUN_flavour"),
    ("SO3_orbital", "SUN_orbital", "parity"),
)
NAMES = tuple(name for family in FAMILIES for name in family)
MAX_N = 6
# Those that turn the orbitals into each other.
BETWEEN_ORBITALS = frozenset({"SUN_flavour", "SO3_orbital", "SUN_orbital"})
# Roughly how much time a factor saves. SU(N) has N - 1 of them.
_GAINS = {Group.Z2: 2, Group.U1: 3, Group.SU2: 10, Group.SUN: 8}
_BROKEN = "the model's Hamiltonian, with the hybridization's onsite energy, breaks it"


class AbsentError(Exception):
    """The reason why a symmetry does not hold."""


@dataclass(frozen=True)
class BathSymmetry:
    """What a bath allows."""

    linked: tuple[tuple[int, int], ...]  # orbitals that it mixes
    conserves_spin: bool
    spins_alike: bool
    orbitals_alike: bool
    particle_hole: tuple[bool, ...]  # by orbital: spin down has the mirror image of spin up
    paired: tuple[int, ...] = ()  # orbitals whose charge it changes by two
    turned: tuple[bool, ...] = ()  # by orbital: its charge is another component of the isospin


def gain(factors: Sequence[Factor]) -> int:
    return math.prod(_GAINS[f.group] * (1 + (f.quantity == "orbital")) for f in factors)


def _require_compatible(name: str, names: Sequence[str]) -> None:
    if {*names} & {*FAMILIES[0]} - {"U1_charge"}:
        raise AbsentError("of the charge symmetries it goes with U1_charge only")
    if others := [other for other in names if other in FAMILIES[2] and other != name]:
        raise AbsentError(f"it leaves no room for {others[0]}")


@dataclass(frozen=True, eq=False)
class Detector:
    """Terms of the Hamiltonian below `tolerance` are rounding."""

    space: FockSpace
    hamiltonian: np.ndarray
    tolerance: float
    bath: BathSymmetry

    def best(self) -> tuple[tuple[str, ...], tuple[Factor, ...]]:
        """The names and the factors of the most useful symmetry."""
        present = [[*filter(self._holds, family), ""] for family in FAMILIES]
        options = []
        for choice in itertools.product(*present):
            names = tuple(filter(None, choice))
            try:
                options.append((names, self.factors(names)))
            except AbsentError:
                continue
        return max(options, key=lambda option: gain(option[1]))

    def factors(self, names: Sequence[str]) -> tuple[Factor, ...]:
        """The factors of the named symmetries, which are in the order of `NAMES`."""
        factors: list[Factor] = []
        for name in names:
            try:
                if name in BETWEEN_ORBITALS and self._orbitals > 1:
                    _require_compatible(name, names)
                factors += self._parities(factors) if name == "parity" else self._find(name)
            except AbsentError as reason:
                raise AbsentError(f"the symmetry {name} does not hold: {reason}") from None
        return tuple(factors)

    def _holds(self, name: str) -> bool:
        try:
            return bool(self.factors([name]))
        except AbsentError:
            return False

    def _find(self, name: str) -> list[Factor]:
        bath, group = self.bath, Group.U1 if name.startswith("U1") else Group.SU2
        if name == "SO3_orbital":
            if self._orbitals != 3 or not bath.orbitals_alike:
                raise AbsentError(
                    "it needs three orbitals with equal, separate baths, not interleaved"
                )
            return [self._checked(Factor(group, "orbital"))]
        if name in BETWEEN_ORBITALS:
            return self._unitary(name.removeprefix("SUN_") + "s")
        if not self.space.spinful and (group is Group.SU2 or name == "U1_spin"):
            raise AbsentError("the model is spinless")
        if name.endswith("_spin"):
            factor = self._checked(Factor(group, "spin"))
            if not bath.conserves_spin or (group is Group.SU2 and not bath.spins_alike):
                raise AbsentError("the hybridization depends on spin")
            return [factor]
        if "channel" not in name:
            total = self._charge((1,) * self._orbitals)
            if bath.paired or not name.endswith(total.quantity):
                raise AbsentError(
                    "it needs pairing about one axis of the isospin"
                    if name == "U1_isospin"
                    else "pairing changes the charge"
                )
            self._checked(total)
            return [total if group is Group.U1 else self._isospin(total)]
        charges = self._channel_charges()
        return charges if group is Group.U1 else self._some_isospins(charges)

    def _unitary(self, kinds: str) -> list[Factor]:
        has_spins = kinds == "flavours" and self.space.spinful
        count = self._orbitals * (1 + has_spins)
        if not 2 <= count <= MAX_N:
            raise AbsentError(f"it needs 2 to {MAX_N} {kinds}, and the model has {count}")
        if has_spins and self.space.local_spins:
            raise AbsentError("a local spin is none of the flavours")
        if has_spins and self._orbitals == 1:
            return self._find("SU2_spin")
        if not self.bath.orbitals_alike or (has_spins and not self.bath.spins_alike):
            raise AbsentError(f"it needs {kinds} with equal, separate baths, not interleaved")
        group = Group.SUN if count > 2 else Group.SU2
        return [self._checked(Factor(group, kinds, root=root)) for root in range(count - 1)]

    @property
    def _orbitals(self) -> int:
        return len(self.bath.particle_hole)

    @cached_property
    def _verdicts(self) -> dict[Factor, bool]:
        return {}

    def _commutes(self, factor: Factor) -> bool:
        if factor not in self._verdicts:
            self._verdicts[factor] = (
                factor.violation(self.space, self.hamiltonian) <= self.tolerance
            )
        return self._verdicts[factor]

    def _charge(self, members: tuple[int, ...]) -> Factor:
        is_rotated = any(a and b for a, b in zip(members, self.bath.turned, strict=False))
        return Factor(Group.U1, "isospin" if is_rotated else "charge", members)

    def _checked(self, factor: Factor) -> Factor:
        if not self._commutes(factor):
            raise AbsentError(_BROKEN)
        return factor

    def _isospin(self, charge: Factor) -> Factor:
        """The SU(2) that extends a conserved charge, for some choice of sublattices."""
        inside = np.flatnonzero(charge.signs).tolist()
        choices = [
            (1,) if i == inside[0] else (1, -1) if s else (0,) for i, s in enumerate(charge.signs)
        ]
        factors = (Factor(Group.SU2, "charge", signs) for signs in itertools.product(*choices))
        if (factor := next(filter(self._commutes, factors), None)) is None:
            raise AbsentError(_BROKEN)
        if not all(self.bath.particle_hole[i] for i in inside):
            raise AbsentError("the hybridization is not particle-hole symmetric, or not diagonal")
        return factor

    def _some_isospins(self, charges: list[Factor]) -> list[Factor]:
        factors, reasons = [], []
        for charge in charges:
            try:
                factors.append(self._isospin(charge))
            except AbsentError as reason:
                factors.append(charge)
                reasons.append(reason)
        if len(reasons) == len(charges):
            raise reasons[0]
        return factors

    @cached_property
    def _transfers(self) -> tuple[np.ndarray, np.ndarray]:
        """The sets of orbitals, smallest first, and the charge that each term moves into each."""
        unit = np.eye(self._orbitals, dtype=int)
        charges = self.space.occupations @ unit[self.space.orbitals]
        final, initial = np.nonzero(np.abs(self.hamiltonian) > self.tolerance)
        moves = [
            charges[final] - charges[initial],
            *(unit[a] - unit[b] for a, b in self.bath.linked),
            *(2 * unit[a] for a in self.bath.paired),
        ]
        sets = np.array(sorted(itertools.product((1, 0), repeat=self._orbitals), key=sum)[1:])
        return sets, sets @ np.unique(np.vstack(moves), axis=0).T

    def _channel_charges(self) -> list[Factor]:
        sets, moved = self._transfers
        chosen: list[np.ndarray] = []
        for members in sets[:-1][~moved[:-1].any(axis=1)]:
            if not any(members @ other for other in chosen):
                chosen.append(members)
        if not chosen:
            raise AbsentError("no part of the orbitals keeps its charge")
        return [self._charge(tuple(members.tolist())) for members in chosen]

    def _parities(self, others: list[Factor]) -> list[Factor]:
        """Those that follow neither from fermion parity, nor the other factors, nor each other."""
        sets, moved = self._transfers
        known = [(1,) * self._orbitals, *(np.abs(f.signs) for f in others if f.signs)]
        implied, factors = {(0,) * self._orbitals}, []
        for index, members in enumerate([*known, *sets[~(moved % 2).any(axis=1)]]):
            if tuple(members) not in implied:
                implied |= {tuple(np.array(members) ^ each) for each in implied}
                if index >= len(known):
                    factors.append(Factor(Group.Z2, "charge", tuple(map(int, members))))
        if not factors:
            raise AbsentError(
                "no part of the orbitals keeps a parity beyond what the charges imply"
            )
        return factors
