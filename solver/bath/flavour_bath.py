"""A hybridization as the flavours of one model see it, and the basis in which it falls apart."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from adanrg.core.errors import InputError
from adanrg.core.numerics.matrices import diagonal_matrices
from adanrg.solver.bath.channel import Channel, Continuum
from adanrg.solver.bath.hybridization import Hybridization
from adanrg.solver.bath.matrix_channel import MatrixChannel, MatrixContinuum
from adanrg.solver.bath.paired_channel import PairedContinuum

_UNCOUPLED = 1e-12  # an off-diagonal element this small, relative to the largest one, is rounding
_EMPTY = 1e-14  # the same for a diagonal one, relative to the trace at its frequency


@dataclass(frozen=True)
class Block:
    """Flavours that the bath mixes. A single one has a scalar channel."""

    flavours: tuple[int, ...]
    channel: Channel | MatrixChannel | PairedContinuum  # the last is shared by both spins


class FlavourBath:
    def __init__(self, hybridization: Hybridization, orbitals: int, flavours: int) -> None:
        self._hybridization, self._orbitals, self._flavours = hybridization, orbitals, flavours
        shape = hybridization.gamma.shape
        self._repeats = flavours if len(shape) == 1 else self._copies("the hybridization", shape[1])
        self.is_diagonal, self.leads = hybridization.is_diagonal, hybridization.leads
        self.is_paired = hybridization.anomalous is not None
        self.has_pairs = self.is_paired and bool(
            np.any(hybridization.anomalous) or hybridization.gap
        )
        if self.is_paired and flavours == orbitals:
            raise InputError(
                "a superconducting bath pairs opposite spins, but the model is spinless"
            )
        if self.is_paired and self._repeats == 1:
            raise InputError(
                "a superconducting bath must be the same for both spins: give gamma and anomalous "
                "one column per orbital, and put a field into the model"
            )

    @cached_property
    def channels(self) -> list[Channel]:
        """The diagonal element of each flavour."""
        if self.is_diagonal:
            channels = self._hybridization._channels
        else:
            matrix = self._hybridization._matrix
            channels = [matrix.diagonal(i) for i in range(self._flavours // self._repeats)]
        return [channel for channel in channels for _ in range(self._repeats)]

    @property
    def trace(self) -> Continuum:
        """Of a continuum, up to a factor."""
        gamma = self._hybridization.gamma
        diagonal = np.einsum("nii->ni", gamma).real if gamma.ndim == 3 else gamma
        return Continuum(self._hybridization.omega, diagonal.reshape(len(gamma), -1).sum(axis=1))

    @property
    def onsite(self) -> np.ndarray:
        """(F, F)"""
        onsite = np.asarray(self._hybridization.onsite)
        if onsite.ndim == 0:
            return onsite * np.eye(self._flavours)
        matrix = np.diag(onsite) if onsite.ndim == 1 else onsite
        return np.kron(matrix, np.eye(self._copies("onsite", len(matrix))))

    def delta(self, z: np.ndarray) -> np.ndarray:
        """(n, F, F), without `onsite`."""
        if not self.is_diagonal:
            return np.kron(self._hybridization.delta(z), np.eye(self._repeats))
        values = {channel: channel.delta(z) for channel in set(self.channels)}
        return diagonal_matrices(np.column_stack([values[channel] for channel in self.channels]))

    def nambu_delta(self, z: np.ndarray) -> np.ndarray:
        """(n, 2F, 2F), between the components of (d, d^+)."""
        if not self.is_paired:
            particles, holes = self.delta(z), -self.delta(-np.conj(z)).conj()
            return np.block([[particles, 0 * holes], [0 * holes, holes]])
        rows = np.split(self._hybridization._nambu.delta(z), 2, axis=1)
        return self.in_flavours(*(part for row in rows for part in np.split(row, 2, axis=2)))

    def in_flavours(self, *blocks: np.ndarray) -> np.ndarray:
        """From the four blocks of a matrix of singlets between (d_up, d_dn^+) to (d, d^+)."""
        copies, flip = np.eye(self._repeats // 2), np.array([[0, 1], [-1, 0]])
        spins = np.eye(2), flip, flip.T, np.eye(2)
        a, b, c, d = (np.kron(m, np.kron(copies, s)) for m, s in zip(blocks, spins, strict=True))
        return np.block([[a, b], [c, d]])

    def gamma(self, omega: np.ndarray, past_edges: bool = False) -> np.ndarray:
        """(n, F, F). With `past_edges`, a diagonal keeps its last value outwards from the band."""
        if not self.is_diagonal and isinstance(self._hybridization._matrix, MatrixContinuum):
            return np.kron(self._hybridization._matrix.at(omega), np.eye(self._repeats))
        gamma = np.zeros((len(omega), self._flavours))
        for column, channel in zip(gamma.T, self.channels, strict=True):
            if isinstance(channel, Continuum):
                outwards = past_edges & (channel.omega[[0, -1]] * [-1, 1] > 0)
                left, right = channel.gamma[[0, -1]] * outwards
                column[:] = np.interp(omega, channel.omega, channel.gamma, left, right)
        return diagonal_matrices(gamma)

    def decompose(self) -> tuple[np.ndarray, list[Block], bool]:
        """A unitary R, the blocks of the operators R^+ d, and whether the bath conserves S_z."""
        unit = np.eye(self._flavours)
        if self.is_paired:
            return self._paired_orbitals()
        if self.is_diagonal:
            return unit, [Block((f,), channel) for f, channel in enumerate(self.channels)], True
        matrix, spins = self._hybridization._matrix, self._flavours // self._orbitals
        conserves_spin = self._repeats == spins or not _couplings([matrix])[::2, 1::2].any()
        parts = [matrix] * self._repeats
        if conserves_spin and self._repeats < spins:
            up, down = (matrix.transformed(unit[:, spin::2]) for spin in (0, 1))
            parts = [up, up if up.equals(down) else down]
        rotation = _separating_rotation(parts)
        blocks = []
        for members in _components([part.transformed(rotation) for part in set(parts)]):
            channels = {part: _restricted(part, rotation[:, members]) for part in set(parts)}
            for spin, part in enumerate(parts):
                blocks.append(Block(tuple((len(parts) * members + spin).tolist()), channels[part]))
        blocks.sort(key=lambda block: block.flavours)
        return np.kron(rotation, np.eye(len(parts))), blocks, conserves_spin

    def _paired_orbitals(self) -> tuple[np.ndarray, list[Block], bool]:
        nambu = self._hybridization._nambu
        width, half = nambu.gamma.shape[1] // 2, slice(len(nambu.omega) // 2, None)
        energy, quarters = nambu.omega[half], nambu.gamma[half].reshape(-1, 2, width, 2, width)
        tables = [quarters[:, i, :, j] for i, j in ((0, 0), (0, 1), (1, 1))]
        parts: list[MatrixChannel] = [
            MatrixContinuum(energy, part) for table in tables for part in (table.real, table.imag)
        ]
        rotation = _separating_rotation(parts) if width > 1 else np.eye(1)
        quarters = np.einsum("niajb,ac,bd->nicjd", quarters, rotation, rotation, optimize=True)
        sizes = np.abs(quarters).max(axis=(0, 1, 3))
        if np.triu(sizes, 1).max() > _UNCOUPLED * sizes.max():
            raise InputError(
                "a superconducting bath must couple to each orbital by itself, or to real "
                "combinations of them, such as the even and the odd one; this one mixes them"
            )
        channels: list[Channel | PairedContinuum] = []
        for table in np.einsum("niaja->anij", quarters):
            table = table * (np.abs(table).max() > _UNCOUPLED * sizes.max())
            channel = PairedContinuum(energy, table)
            if channel.conserves_charge and not channel.gap:
                gamma = np.append(table[::-1, 1, 1], table[:, 0, 0]).real
                channels.append(Continuum(nambu.omega, np.maximum(gamma, 0)))
            else:
                channels.append(channel)
        blocks = [Block((f,), channels[f // self._repeats]) for f in range(self._flavours)]
        return np.kron(rotation, np.eye(self._repeats)), blocks, True

    def _copies(self, name: str, width: int) -> int:
        if width not in (self._orbitals, self._flavours):
            raise InputError(
                f"{name} has {width} components, but the model has {self._orbitals} orbital(s) "
                f"and {self._flavours} flavour(s)"
            )
        return self._flavours // width


def _couplings(parts: list[MatrixChannel]) -> np.ndarray:
    """Which elements are more than rounding."""
    sizes = np.max([np.abs(part.residues).max(axis=0, initial=0) for part in parts], axis=0)
    return sizes > _UNCOUPLED * sizes.max()


def _components(parts: list[MatrixChannel]) -> list[np.ndarray]:
    count, labels = connected_components(_couplings(parts), directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def _separating_rotation(parts: list[MatrixChannel]) -> np.ndarray:
    """If any rotation separates the bath, so do the eigenvectors of a generic sum of residues."""
    random = np.random.default_rng(0)
    generic = sum(
        np.tensordot(random.exponential(size=len(part.residues)) ** 3, part.residues, 1)
        for part in parts
    )
    rotation = np.eye(len(parts[0].weight), dtype=np.result_type(generic))
    for members in _components(parts):
        trial = (
            rotation[:, members] @ np.linalg.eigh(-np.asarray(generic)[np.ix_(members, members)])[1]
        )
        if len(_components([part.transformed(trial) for part in parts])) > 1:
            rotation[:, members] = trial
    return rotation


def _restricted(part: MatrixChannel, columns: np.ndarray) -> Channel | MatrixChannel:
    matrix = part.transformed(columns)
    if columns.shape[1] > 1:
        return matrix
    channel = matrix.diagonal(0)
    if isinstance(channel, Continuum) and isinstance(part, MatrixContinuum):
        return replace(channel, gamma=channel.gamma * (channel.gamma > _EMPTY * part.trace.gamma))
    return channel
