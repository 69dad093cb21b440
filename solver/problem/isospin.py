"""Turns of each orbital's spinor (d_up, d_dn^+) that simplify a problem with pairing.

Such a transformation rotates the charge isospin. If the bath's isospin field has one axis at all
energies, then with that axis along z the bath has no pairing left. The component along it is
conserved, if the model keeps it too.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from adanrg.solver.bath.channel import Channel
from adanrg.solver.bath.flavour_bath import Block
from adanrg.solver.bath.paired_channel import PAULI, PairedContinuum
from adanrg.solver.model.fock import FockSpace

_ROUNDING = 1e-11

# By orbital, a rotation vector: its direction is the axis, and its length the angle.
Rotations = np.ndarray


def possible_rotations(
    space: FockSpace, blocks: Sequence[Block], hamiltonian: np.ndarray
) -> Iterator[Rotations]:
    """Those worth a try. An orbital whose bath has no axis may follow any other, either way up."""
    pairs = space.spin_pairs
    fixed, free = np.zeros((len(pairs), 3)), []
    channels = {block.flavours: block.channel for block in blocks}
    axes = []
    for orbital, (up, down) in enumerate(pairs):
        own, other = channels.get((up,)), channels.get((down,))
        if isinstance(own, PairedContinuum) and len(own.directions) > 1:
            fixed[orbital] = _making_real(own.directions)
        elif isinstance(own, PairedContinuum) and len(own.directions):
            axes.append(own.directions[0])
            fixed[orbital] = _from_z(axes[-1])
            free += [(orbital, axes[-1])] * (len(axes) > 1)
        elif isinstance(own, PairedContinuum) or _is_isotropic(own, other):
            free.append((orbital, None))
    yield fixed
    if not (axes := axes or _model_axes(space, hamiltonian)):
        return
    for signs in itertools.product((1, -1), repeat=len(free)):
        turns = fixed.copy()
        for sign, (orbital, axis) in zip(signs, free, strict=True):
            turns[orbital] = _from_z(sign * (axes[0] if axis is None else axis))
        if not np.array_equal(turns, fixed):
            yield turns


def rotated_blocks(blocks: Sequence[Block], turns: Rotations) -> list[Block]:
    channels: dict[tuple[PairedContinuum, bytes], PairedContinuum] = {}
    turned = []
    for block in blocks:
        if isinstance(channel := block.channel, PairedContinuum):
            turn = turns[block.flavours[0] // 2]
            if (key := (channel, turn.tobytes())) not in channels:
                channels[key] = channel.turned(expm(-0.5j * np.tensordot(turn, PAULI, 1)))
            block = replace(block, channel=channels[key])
        turned.append(block)
    return turned


def rotated_states(space: FockSpace, turns: Rotations, sits_in_bath: bool) -> np.ndarray:
    """Columns: the basis states of the rotated spinors.

    A model that sits in the bath acts on its first site, whose holes couple with a minus sign.
    """
    states = np.eye(space.size)
    for (up, down), turn in zip(space.spin_pairs, turns, strict=True):
        if angle := np.linalg.norm(turn):
            x, y, z = turn / angle * ([-1, -1, 1] if sits_in_bath else 1)
            pair = (x - 1j * y) * space.annihilators[up].T @ space.annihilators[down].T
            charge = space.number(up) + space.number(down) - np.eye(space.size)
            along = pair + pair.conj().T + z * charge
            # It is +-1 between the empty and the doubly occupied state, and else zero.
            states = states + states @ (
                (np.cos(angle / 2) - 1) * charge**2 - 1j * np.sin(angle / 2) * along
            )
    return states if states.imag.any() else states.real


def mixes_charge(turns: Rotations) -> np.ndarray:
    """By orbital."""
    return np.hypot(turns[:, 0], turns[:, 1]) > 0


def _is_isotropic(up: object, down: object) -> bool:
    return isinstance(up, Channel) and isinstance(down, Channel) and up.equals(down.mirrored())


def _from_z(axis: np.ndarray) -> np.ndarray:
    """A rotation that takes z to `axis`."""
    x, y, z = np.where(np.abs(axis) > _ROUNDING, axis, 0)
    if not (x or y):
        return np.zeros(3)
    tilt, azimuth = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    # The tilt about y comes first, so that a real model stays real.
    if not y:
        return np.array([0, np.sign(x) * tilt, 0])
    return Rotation.from_euler("yz", [tilt, azimuth]).as_rotvec()


def _making_real(directions: np.ndarray) -> np.ndarray:
    """The change of gauge that does so, if the pairing has one phase at all energies."""
    _, sizes, rows = np.linalg.svd(directions[:, :2])
    has_one_phase = sizes[1] < _ROUNDING**0.5 and abs(rows[0, 1]) > _ROUNDING
    return np.array([0, 0, np.arctan2(rows[0, 1], rows[0, 0]) * has_one_phase])


def _model_axes(space: FockSpace, hamiltonian: np.ndarray) -> list[np.ndarray]:
    """The isospin field on the first orbital that has a pairing term of its own."""
    for up, down in space.spin_pairs:
        pair = space.annihilators[up].T @ space.annihilators[down].T
        charge = pair @ pair.T - pair.T @ pair
        if amplitude := complex(np.vdot(pair, hamiltonian)):
            field = np.array(
                [amplitude.real, -amplitude.imag, np.vdot(charge, hamiltonian).real / 2]
            )
            return [field / np.linalg.norm(field)]
    return []
