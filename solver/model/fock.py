"""Dense operators on a few fermionic flavours, local spins and bosons."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

MAX_STATES = 1024

# An operator that takes each basis state to one other: the target and the amplitude, by state.
Move = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class FockSpace:
    """With `spinful`, flavour 2 * orbital is spin up and the next one spin down.

    The first flavour is the most significant digit of a state's index. The local spins follow, from
    their highest S_z down, and the bosons' numbers are the last digits.
    """

    flavours: tuple[int, ...]
    spinful: bool = True
    local_spins: tuple[float, ...] = ()
    boson_levels: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        return math.prod(self._shape)

    @property
    def _shape(self) -> tuple[int, ...]:
        spins = tuple(round(2 * s) + 1 for s in self.local_spins)
        return (2,) * len(self.flavours) + spins + self.boson_levels

    @cached_property
    def _digits(self) -> np.ndarray:
        return np.indices(self._shape).reshape(len(self._shape), self.size).T

    @property
    def occupations(self) -> np.ndarray:
        """(state, flavour)"""
        return self._digits[:, : len(self.flavours)]

    @property
    def boson_numbers(self) -> np.ndarray:
        """(state, mode)"""
        return self._digits[:, len(self.flavours) + len(self.local_spins) :]

    @property
    def without_bosons(self) -> "FockSpace":
        return replace(self, boson_levels=())

    def boson_blocks(self, matrix: np.ndarray) -> np.ndarray:
        """With the axes (state without bosons, state of the bosons), for rows and for columns."""
        return matrix.reshape((self.without_bosons.size, math.prod(self.boson_levels)) * 2)

    def in_boson_vacuum(self, matrix: np.ndarray) -> np.ndarray:
        """An operator on the space `without_bosons`."""
        return self.boson_blocks(matrix)[:, 0, :, 0]

    @property
    def orbitals(self) -> np.ndarray:
        """The orbital of each flavour."""
        return np.array(self.flavours, dtype=int) // (1 + self.spinful)

    def fermion_move(self, flavour: int, change: int) -> Move:
        """Create (+1) or annihilate (-1), with the Jordan-Wigner sign."""
        position = self.flavours.index(flavour)
        allowed = self._digits[:, position] == (change < 0)
        signs = 1.0 - 2 * (self._digits[:, :position].sum(axis=1) % 2)
        return self._shifted(position, change * allowed), signs * allowed

    def spin_move(self, index: int, change: int) -> Move:
        """S_+ (+1), S_- (-1) or S_z (0) of a local spin."""
        position, spin = len(self.flavours) + index, self.local_spins[index]
        m = spin - self._digits[:, position]
        amplitudes = np.sqrt(spin * (spin + 1) - m * (m + change)) if change else m * 1.0
        return self._shifted(position, -change * (amplitudes != 0)), amplitudes

    def boson_move(self, mode: int, changes: Sequence[int]) -> Move:
        """A product of a^+ (+1) and a (-1), from left to right.

        Only its result is cut off. Otherwise a a^+ would give the top level no energy.
        """
        numbers, squares = self.boson_numbers[:, mode], np.ones(self.size)
        for change in reversed(changes):
            squares, numbers = squares * (numbers + (change > 0)), numbers + change
        allowed = (squares > 0) & (numbers < self.boson_levels[mode])
        position = len(self.flavours) + len(self.local_spins) + mode
        return self._shifted(position, sum(changes) * allowed), np.sqrt(squares * allowed)

    def _shifted(self, position: int, steps: np.ndarray) -> np.ndarray:
        return np.arange(self.size) + steps * math.prod(self._shape[position + 1 :])

    def sum_of_products(self, terms: Iterable[tuple[complex, Iterable[Move]]]) -> np.ndarray:
        """Each term is a coefficient and its factors, from left to right. Real if it can be."""
        total, states = np.zeros((self.size, self.size), complex), np.arange(self.size)
        for coefficient, moves in terms:
            targets, amplitudes = states, np.ones(self.size)
            for target, amplitude in reversed(list(moves)):
                targets, amplitudes = target[targets], amplitudes * amplitude[targets]
            total[targets, states] += coefficient * amplitudes
        return total if total.imag.any() else total.real.copy()

    @cached_property
    def annihilators(self) -> dict[int, np.ndarray]:
        return {f: self.sum_of_products([(1, [self.fermion_move(f, -1)])]) for f in self.flavours}

    def number(self, flavour: int) -> np.ndarray:
        return np.diag(self.occupations[:, self.flavours.index(flavour)] * 1.0)

    def bilinear(self, matrix: np.ndarray) -> np.ndarray:
        """The operator sum_ab matrix[a, b] c_a^+ c_b, with a and b counting `flavours`."""
        flavours, move = self.flavours, self.fermion_move
        return self.sum_of_products(
            (matrix[a, b], [move(flavours[a], 1), move(flavours[b], -1)])
            for a, b in zip(*np.nonzero(matrix), strict=True)
        )

    def rotation(self, matrix: np.ndarray) -> np.ndarray:
        """Columns: the basis states built with the creators a_j^+ = sum_f matrix[f, j] c_f^+."""
        states = np.eye(self.size, self.size // 2 ** len(self.flavours))
        creators = np.array([annihilator.T for annihilator in self.annihilators.values()])
        for column in matrix.T[::-1]:
            states = np.hstack([states, np.tensordot(column, creators, 1) @ states])
        return states

    @property
    def charge(self) -> np.ndarray:
        return np.diag(self.occupations.sum(axis=1) * 1.0)

    @property
    def spin_pairs(self) -> list[tuple[int, int]]:
        """The (up, down) flavours of every orbital that has both."""
        ups = [f for f in self.flavours if f % 2 == 0] if self.spinful else []
        return [(up, up + 1) for up in ups if up + 1 in self.flavours]

    @property
    def fermion_spin(self) -> tuple[np.ndarray, np.ndarray]:
        """S_z and S_+ of all fermions."""
        move = self.fermion_move
        z = self.occupations @ [self.spinful * (0.5 - f % 2) for f in self.flavours]
        flips = ((1, [move(up, 1), move(down, -1)]) for up, down in self.spin_pairs)
        return np.diag(z * 1.0), self.sum_of_products(flips)

    @property
    def localized_spin(self) -> tuple[np.ndarray, np.ndarray]:
        """S_z and S_+ of all local spins."""
        z, raising = (
            self.sum_of_products(
                (1, [self.spin_move(i, change)]) for i in range(len(self.local_spins))
            )
            for change in (0, 1)
        )
        return z, raising
