"""The basis of flavours that the engine works in: the one that shows the most symmetry."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import expm

from adanrg.core.errors import InputError
from adanrg.solver.bath.channel import Channel
from adanrg.solver.bath.flavour_bath import Block, FlavourBath
from adanrg.solver.bath.paired_channel import PairedContinuum
from adanrg.solver.model.base import Model, without_rounding
from adanrg.solver.model.fock import FockSpace
from adanrg.solver.problem.isospin import (
    mixes_charge,
    possible_rotations,
    rotated_blocks,
    rotated_states,
)
from adanrg.solver.symmetry.detection import (
    BETWEEN_ORBITALS,
    AbsentError,
    BathSymmetry,
    Detector,
    gain,
)
from adanrg.solver.symmetry.generators import SPHERICAL, Factor

# A symmetry breaking term smaller than this per orbital, relative to the Hamiltonian, is rounding.
_ROUNDING = 1e-14
_ROTATION_ROUNDING = 30  # times as much
_MOST_FOR_SPIN = 256  # local states, for which other axes of the spin are tried
# Kanamori's pair hopping keeps the charge of each of these two orbitals.
_CIRCULAR = np.array([[1, 1], [1j, -1j]]) / 2**0.5


@dataclass(frozen=True, eq=False)
class AdaptedModel:
    space: FockSpace
    states: np.ndarray | None  # this basis in the model's Fock space, unless they are the same
    blocks: list[Block]
    hamiltonian: np.ndarray
    symmetry: tuple[str, ...]
    factors: tuple[Factor, ...]

    @property
    def ties_orbitals(self) -> bool:
        return bool(self.space.orbitals.any() and BETWEEN_ORBITALS & {*self.symmetry})

    @property
    def ties_spins(self) -> bool:
        return bool({"SU2_spin", "SUN_flavour"} & {*self.symmetry})

    def operator(self, matrix: np.ndarray) -> np.ndarray:
        """From the model's basis to this one."""
        return _rotated(matrix, self.states)

    def restore(self, matrix: np.ndarray) -> np.ndarray:
        return matrix if self.states is None else self.states @ matrix @ self.states.conj().T


def _rotated(matrix: np.ndarray, states: np.ndarray | None) -> np.ndarray:
    if states is None:
        return matrix
    rotated = states.conj().T @ matrix @ states
    return without_rounding(rotated, _ROTATION_ROUNDING * np.abs(matrix).max())


def adapt_model(
    model: Model, bath: FlavourBath, wanted: str | tuple[str, ...], whole_sites: bool
) -> AdaptedModel:
    """For the `wanted` symmetries, or with "auto" for the most useful ones.

    A symmetry between channels needs `whole_sites`, which hold all of them.
    """
    space, onsite = model.space, bath.onsite * (not model.sits_in_bath)
    terms = [space.bilinear(model.one_body()), space.bilinear(onsite), model.interaction()]
    hamiltonian = terms[0] + terms[1] + terms[2]
    tolerance = _ROUNDING * model.orbitals * max(np.abs(term).max() for term in terms)
    separating, blocks, conserves_spin = bath.decompose()
    alike = _alike_orbitals(space, blocks) if conserves_spin else []
    has_singlets = model.spinful and (bath.is_paired or not model.conserves_charge)
    levels = separating.conj().T @ (model.one_body() + onsite) @ separating
    candidates, reasons, spin_turns = [], [], list(_spin_rotations(space, hamiltonian, tolerance))
    for orbitals in _orbital_rotations(levels, model.orbitals, alike, whole_sites):
        rotation = separating @ np.kron(orbitals, np.eye(1 + model.spinful))
        states = (
            None if np.array_equal(rotation, np.eye(len(rotation))) else space.rotation(rotation)
        )
        bases = [(states, blocks, np.zeros(model.orbitals, bool))]
        if has_singlets:
            bases = list(_rotated_bases(model, blocks, hamiltonian, states))
        if _bath_symmetry(space, blocks, conserves_spin, []).spins_alike and conserves_spin:
            bases += [
                (turn if states is None else turn @ states, own, turned)
                for turn in spin_turns
                for states, own, turned in bases
            ]
        for states, own, turned in bases:
            local = _rotated(hamiltonian, states)
            slack = tolerance * (1 if states is None else _ROTATION_ROUNDING)
            allowed = _bath_symmetry(space, own, conserves_spin, alike if whole_sites else [])
            detector = Detector(
                space, local, slack, replace(allowed, turned=tuple(turned.tolist()))
            )
            try:
                found = (
                    detector.best()
                    if isinstance(wanted, str)
                    else (wanted, detector.factors(wanted))
                )
                candidates.append(AdaptedModel(space, states, own, local, *found))
            except AbsentError as reason:
                reasons.append(str(reason))
    if not candidates:
        raise InputError(reasons[0])
    return max(candidates, key=lambda each: (gain(each.factors), np.isrealobj(each.hamiltonian)))


def _spin_rotations(
    space: FockSpace, hamiltonian: np.ndarray, tolerance: float
) -> Iterator[np.ndarray]:
    """If S_z is not conserved: to the axis of the field, to x or y, or to a field in the xz plane.

    One of them may have a conserved spin, or at least a real Hamiltonian.
    """
    z, plus = np.add(space.fermion_spin, space.localized_spin)
    if space.size > _MOST_FOR_SPIN or np.abs(z @ hamiltonian - hamiltonian @ z).max() <= tolerance:
        return
    x, y = (plus + plus.T) / 2, (plus - plus.T) / 2j
    field = [np.vdot(each, hamiltonian).real for each in (x, y, z)]
    around = expm(-1j * np.arctan2(field[1], field[0]) * z)
    tilted = around @ expm(-1j * np.arctan2(np.hypot(*field[:2]), field[2]) * y)
    for turn in (tilted, expm(-0.5j * np.pi * y), expm(0.5j * np.pi * x), around):
        yield without_rounding(turn, 1)


def _rotated_bases(
    model: Model, blocks: list[Block], hamiltonian: np.ndarray, states: np.ndarray | None
) -> Iterator[tuple[np.ndarray | None, list[Block], np.ndarray]]:
    """The states, the bath, and by orbital whether it mixes particles and holes."""
    for turns in possible_rotations(model.space, blocks, _rotated(hamiltonian, states)):
        own = rotated_states(model.space, turns, model.sits_in_bath) if turns.any() else None
        both = states if own is None else own if states is None else states @ own
        yield both, rotated_blocks(blocks, turns), mixes_charge(turns)


def _own_channels(space: FockSpace, blocks: list[Block]) -> dict[int, list[Channel]]:
    """By orbital, the channel of each spin, for the orbitals that the bath mixes with no other."""
    scalars = {b.flavours[0]: b.channel for b in blocks if isinstance(b.channel, Channel)}
    channels = {}
    for orbital in set(space.orbitals.tolist()):
        with suppress(KeyError):
            channels[orbital] = [scalars[int(f)] for f in np.flatnonzero(space.orbitals == orbital)]
    return channels


def _alike_orbitals(space: FockSpace, blocks: list[Block]) -> list[list[int]]:
    """Sets of orbitals that can be rotated into each other without changing the bath."""
    channels, sets = _own_channels(space, blocks), list[list[int]]()
    for orbital in sorted(channels):
        for members in sets:
            if all(
                a.equals(b) for a, b in zip(channels[orbital], channels[members[0]], strict=True)
            ):
                members.append(orbital)
                break
        else:
            sets.append([orbital])
    return [members for members in sets if len(members) > 1]


def _bath_symmetry(
    space: FockSpace, blocks: list[Block], conserves_spin: bool, alike: list[list[int]]
) -> BathSymmetry:
    orbitals, own = space.orbitals.tolist(), _own_channels(space, blocks)
    has_spins = space.spinful and conserves_spin
    pairs = zip(blocks[::2], blocks[1::2], strict=True) if has_spins else ()
    return BathSymmetry(
        linked=tuple((orbitals[b.flavours[0]], orbitals[f]) for b in blocks for f in b.flavours),
        conserves_spin=conserves_spin,
        spins_alike=all(up.channel.equals(down.channel) for up, down in pairs),  # type: ignore[arg-type]
        orbitals_alike=alike == [sorted(set(orbitals))],
        particle_hole=tuple(
            has_spins and i in own and own[i][0].equals(own[i][1].mirrored())
            for i in range(max(orbitals) + 1)
        ),
        paired=tuple(
            orbitals[b.flavours[0]]
            for b in blocks
            if isinstance(b.channel, PairedContinuum) and not b.channel.conserves_charge
        ),
    )


def _orbital_rotations(
    levels: np.ndarray, orbitals: int, alike: list[list[int]], whole_sites: bool
) -> Iterator[np.ndarray]:
    """Bases worth a try: the given one, that of the levels, those of definite L_z, even and odd."""
    unit = np.eye(orbitals)
    yield unit
    spins = len(levels) // orbitals
    levels = np.einsum("asbs->ab", levels.reshape(orbitals, spins, orbitals, spins))
    levels = without_rounding(levels, _ROTATION_ROUNDING * np.abs(levels).max())
    diagonalizing = unit.astype(levels.dtype)
    for members in alike:
        inside = np.ix_(members, members)
        if np.triu(levels[inside], 1).any():
            diagonalizing[inside] = np.linalg.eigh(levels[inside])[1]
    if not np.array_equal(diagonalizing, unit):
        yield diagonalizing
    if alike == [[0, 1, 2]] and orbitals == 3:
        yield SPHERICAL
    # Interleaving would treat the two senses of rotation unequally, and so break time reversal.
    if alike == [[0, 1]] and orbitals == 2 and whole_sites:
        yield _CIRCULAR
    for members in alike:
        for pair in itertools.combinations(members[:3], 2):
            mirrored = unit.copy()
            mirrored[np.ix_(pair, pair)] = np.array([[1, 1], [1, -1]]) / 2**0.5
            yield mirrored
