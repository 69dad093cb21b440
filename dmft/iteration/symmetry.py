"""Operations on the flavours of a site, and the matrices that they leave unchanged."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from adanrg.core.numerics.matrices import adjoint

_ROUNDING = 1e-14
# Rotations by pi about three axes: what they all keep is kept by every rotation of the spin.
SPIN_ROTATIONS = np.array(
    [[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]
)


@dataclass(frozen=True, eq=False)
class Operation:
    """A unitary between flavours. `transposed` also reverses time."""

    unitary: np.ndarray
    transposed: bool = False

    def __call__(self, matrices: np.ndarray) -> np.ndarray:
        matrices = matrices.swapaxes(-1, -2) if self.transposed else matrices
        return self.unitary @ matrices @ adjoint(self.unitary)

    @property
    def inverse(self) -> "Operation":
        return Operation(
            self.unitary.T if self.transposed else adjoint(self.unitary), self.transposed
        )

    @property
    def is_permutation(self) -> bool:
        return np.count_nonzero(self.unitary) == len(self.unitary)

    def permuted(self, values: np.ndarray) -> np.ndarray:
        """Values by flavour or by orbital. A rotation mixes them as those of a diagonal matrix."""
        count = len(values)
        weights = np.abs(self.unitary.reshape(count, -1, count, len(self.unitary) // count)) ** 2
        weights = weights.sum(axis=3).mean(axis=1)
        return values[weights.argmax(axis=1)] if self.is_permutation else weights @ values


def bath_symmetries(model: Any, delta: np.ndarray, slack: float) -> tuple[np.ndarray, np.ndarray]:
    """For Delta (n, F, F) with its constant, known to `slack`: bases of the matrices that have its
    symmetries, and of those that have the ones that it shares with the model.
    """
    operations = candidates(model.orbitals, model.spinful)

    def keeps_bath(operation: Operation) -> bool:
        # Most fail at once, which saves the rest.
        return all(np.abs(operation(part) - part).max() <= slack for part in (delta[:1], delta))

    site = SiteHamiltonian(model, np.zeros(delta.shape[1:]), 0.0)
    return kept_basis(operations, [keeps_bath]), kept_basis(operations, [keeps_bath, site.keeps])


def coordinates(matrices: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """(..., K), of the nearest combination of `basis`. Real for Hermitian matrices."""
    return np.tensordot(matrices, basis.conj(), ([-2, -1], [1, 2])) / np.count_nonzero(
        basis, (1, 2)
    )


def symmetrized(matrices: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return np.tensordot(coordinates(matrices, basis), basis, 1)


@cache
def candidates(orbitals: int, spinful: bool) -> list[Operation]:
    """Exchanges and signs of orbitals, spin rotations and time reversal; the identity first."""
    return [
        Operation(np.kron(orbital, spin), transposed)
        for orbital in _signed_permutations(orbitals)
        for spin in (SPIN_ROTATIONS if spinful else [np.eye(1)])
        for transposed in (False, True)
    ]


def kept_basis(operations: list[Operation], tests: list[Callable[[Operation], bool]]) -> np.ndarray:
    """(K, F, F): orthogonal Hermitian matrices that span all that is left unchanged by the
    operations that pass the tests.
    """
    kept, size = operations[:1], len(operations[0].unitary)
    basis = _invariants(kept, size)
    for operation in operations:
        # Most are products of those found before, and need no test.
        generic = np.tensordot(np.arange(1, len(basis) + 1), basis, 1)
        if (operation(generic) != generic).any() and all(test(operation) for test in tests):
            kept.append(operation)
            basis = _invariants(kept, size)
    return basis


def _signed_permutations(size: int) -> Iterator[np.ndarray]:
    for order in itertools.permutations(range(size)):
        for signs in itertools.product((1, -1), repeat=size - 1):
            yield np.diag(np.array([1, *signs], complex))[list(order)]


def _invariants(operations: list[Operation], size: int) -> np.ndarray:
    """Sums over the orbits of unit matrices. Their elements are exactly 0, +-1 or +-i."""
    units = np.zeros((size * size, size, size), complex)
    for unit, (f, g) in zip(units, itertools.product(range(size), repeat=2), strict=True):
        unit[f, g] = 1 if f <= g else 1j
        unit[g, f] = unit[f, g].conj()
    count, targets = len(units), []
    for operation in operations:
        # Each unit turns into another one or its negative, which is `count` nodes further on.
        equivalents = coordinates(operation(units), units).real
        target = np.abs(equivalents).argmax(axis=1) + count * (equivalents.sum(axis=1) < 0)
        targets += [target, (target + count) % (2 * count)]
    sources = np.tile(np.arange(2 * count), len(operations))
    graph = coo_matrix((np.ones(len(sources)), (sources, np.concatenate(targets))))
    plus, minus = connected_components(graph, directed=False)[1].reshape(2, count)
    _, firsts = np.unique(np.minimum(plus, minus), return_index=True)
    sums = [
        units[plus == plus[i]].sum(axis=0) - units[minus == plus[i]].sum(axis=0)
        for i in sorted(firsts)
    ]
    basis = np.array([each for each in sums if each.any()])
    return basis if basis.imag.any() else basis.real


class SiteHamiltonian:
    """The many-body Hamiltonian of one site, with `levels` added to the model's."""

    def __init__(self, model: Any, levels: np.ndarray, scale: float) -> None:
        whole = model.interaction() + model.space.bilinear(model.one_body() + levels)
        self._space, self._whole = model.space, whole
        self._tolerance = _ROUNDING * (np.abs(whole).max() + model.flavours * scale)
        size, spin_states = 2**model.flavours, len(whole) // 2**model.flavours
        powers = [whole]
        # Local spins and bosons are traced out of several powers, which show how they couple.
        for _ in range(3 * (spin_states > 1)):
            powers.append(powers[-1] @ whole / np.linalg.norm(whole, 2))
        traced = np.einsum("paibi->pab", np.reshape(powers, (-1, *(size, spin_states) * 2)))
        self._matrices = traced / spin_states
        self._rows, self._columns = np.nonzero(traced.any(axis=0))
        self._bits = 2 ** np.arange(model.flavours)[::-1]
        self._filled = (np.arange(size)[:, None] & self._bits > 0).astype(int)

    def keeps_rotation(self, operation: Operation, share: float) -> bool:
        """For any unitary, which is known to this relative precision."""
        rotation = self._space.rotation(operation.unitary)
        image = Operation(rotation, operation.transposed)(self._whole)
        return bool(np.abs(image - self._whole).max() <= share * np.abs(self._whole).max())

    def keeps(self, operation: Operation, mirrored: bool = False) -> bool:
        """For a permutation with phases. `mirrored` also exchanges particles and holes."""
        targets = np.abs(operation.unitary).argmax(axis=0)
        phases = operation.unitary.sum(axis=0)
        # Reversing all occupations turns d_f into (-1)^f d_f^+ and a matrix h into -h^T.
        filled = 1 - self._filled if mirrored else self._filled
        phases = phases * (-1) ** (mirrored * np.arange(len(phases)))
        crossings = np.triu(targets[:, None] > targets).astype(int)
        signs = (-1) ** ((filled @ crossings) * filled).sum(axis=1)
        factors = signs * np.where(filled, phases, 1).prod(axis=1)
        states, rows, columns = filled @ self._bits[targets], self._rows, self._columns
        values = self._matrices[:, rows, columns]
        values = values.conj() if operation.transposed != mirrored else values
        equivalents = values * factors[rows] * factors[columns].conj()
        error = np.abs(self._matrices[:, states[rows], states[columns]] - equivalents)
        return bool(error.max(initial=0) <= self._tolerance)
