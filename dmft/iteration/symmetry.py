"""The symmetries that lattice and model share, so that a loop can keep them exactly."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import expm
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from adanrg.dmft.lattices.multiband import Multiband
from adanrg.solver.numerics.matrices import adjoint

_ROUNDING = 1e-14
# Half turns about three axes: what they all keep is kept by every rotation of the spin.
_SPIN_TURNS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


@dataclass(frozen=True, eq=False)
class Operation:
    """A unitary for the orbitals and one for the spin. `transposed` also reverses time."""

    orbital: np.ndarray
    spin: np.ndarray
    transposed: bool = False

    @cached_property
    def unitary(self) -> np.ndarray:
        return np.kron(self.orbital, self.spin)

    def __call__(self, matrices: np.ndarray) -> np.ndarray:
        matrices = matrices.swapaxes(-1, -2) if self.transposed else matrices
        return self.unitary @ matrices @ adjoint(self.unitary)


class SharedSymmetry:
    """Exchanges, signs and threefold turns of orbitals, turns of the spin, and time reversal.

    Attributes:
        basis: (K, F, F): orthogonal Hermitian matrices that span all that these keep.
        local: The lattice's local levels between flavours, cleaned of its stated imprecision.
        mirror: What particle-hole symmetry does besides reversing omega, if it holds at `centre`.
    """

    def __init__(self, lattice: Multiband, model: Any, centre: float) -> None:
        self._lattice = lattice
        self._answers: dict[tuple[bytes, bool, bool], bool] = {}
        flavours, spins = model.flavours, np.eye(model.flavours // model.orbitals)
        candidates = list(_candidates(model.orbitals, model.spinful))
        # A threefold axis makes a doublet such as e_g equivalent. Of matrices between flavours
        # it keeps the same ones as a quarter turn, which is a permutation with signs.
        planes = [
            plane
            for plane in _planes(model.orbitals)
            if self._hopping_keeps(Operation(expm(2 * np.pi / 3 * plane) + 0j, spins))
        ]
        turns = [Operation(np.eye(len(p)) + p + p @ p, spins) for p in planes]

        local = lattice.for_flavours(lattice.local, flavours)
        slack = 2 * lattice.precision + _ROUNDING * lattice.scale

        def keeps_local(operation: Operation) -> bool:
            return bool(np.abs(operation(local) - local).max() <= slack)

        own = _shared(
            candidates, [keeps_local, self._hopping_keeps], list(filter(keeps_local, turns))
        )
        self.local = symmetrized(local, own)

        site = _Site(model, self.local - centre * np.eye(flavours), lattice.scale + abs(centre))
        turns = [t for t, p in zip(turns, planes, strict=True) if site.conserves(np.kron(p, spins))]
        self.basis = _shared(candidates, [site.keeps, self._hopping_keeps], turns)
        mirrors = (
            op for op in candidates if site.keeps(op, True) and self._hopping_keeps(op, True)
        )
        self.mirror = next(mirrors, None)

    def _hopping_keeps(self, operation: Operation, mirrored: bool = False) -> bool:
        unitary = operation.unitary
        if len(unitary) > len(self._lattice.local):
            unitary = operation.orbital
        key = (unitary.tobytes(), operation.transposed, mirrored)
        if key not in self._answers:
            self._answers[key] = self._lattice.keeps(unitary, operation.transposed, mirrored)
        return self._answers[key]


def bath_symmetries(model: Any, delta: np.ndarray, slack: float) -> tuple[np.ndarray, np.ndarray]:
    """For Delta (n, F, F) with its constant, known to `slack`: bases of the matrices that have its
    symmetries, and of those that have the ones that it shares with the model.
    """
    candidates = list(_candidates(model.orbitals, model.spinful))

    def keeps_bath(operation: Operation) -> bool:
        # Most fail at once, which saves the rest.
        return all(np.abs(operation(part) - part).max() <= slack for part in (delta[:1], delta))

    site = _Site(model, np.zeros(delta.shape[1:]), 0.0)
    return _shared(candidates, [keeps_bath], []), _shared(candidates, [keeps_bath, site.keeps], [])


def coordinates(matrices: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """(..., K), of the nearest combination of `basis`. Real for Hermitian matrices."""
    return np.tensordot(matrices, basis.conj(), ([-2, -1], [1, 2])) / np.count_nonzero(
        basis, (1, 2)
    )


def symmetrized(matrices: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return np.tensordot(coordinates(matrices, basis), basis, 1)


def _candidates(orbitals: int, spinful: bool) -> Iterator[Operation]:
    """The identity comes first."""
    for order in itertools.permutations(range(orbitals)):
        for signs in itertools.product((1, -1), repeat=orbitals - 1):
            orbital = np.diag(np.array([1, *signs], complex))[list(order)]
            for spin in _SPIN_TURNS if spinful else [np.eye(1)]:
                yield from (Operation(orbital, spin, transposed) for transposed in (False, True))


def _shared(
    candidates: list[Operation], tests: list[Callable[[Operation], bool]], known: list[Operation]
) -> np.ndarray:
    """A basis of what `known` keeps, and all candidates that pass the tests."""
    kept, size = [candidates[0], *known], len(candidates[0].unitary)
    basis = _invariants(kept, size)
    for operation in candidates:
        # Most are products of those found before, and need no test.
        generic = np.tensordot(np.arange(1, len(basis) + 1), basis, 1)
        if (operation(generic) != generic).any() and all(test(operation) for test in tests):
            kept.append(operation)
            basis = _invariants(kept, size)
    return basis


def _planes(orbitals: int) -> Iterator[np.ndarray]:
    """The generator of the rotations of each pair of orbitals."""
    for one, other in itertools.combinations(np.eye(orbitals), 2):
        yield np.outer(one, other) - np.outer(other, one)


def _invariants(operations: list[Operation], size: int) -> np.ndarray:
    """Sums over the orbits of unit matrices. Their elements are exactly 0, +-1 or +-i."""
    units = np.zeros((size * size, size, size), complex)
    for unit, (f, g) in zip(units, itertools.product(range(size), repeat=2), strict=True):
        unit[f, g] = 1 if f <= g else 1j
        unit[g, f] = unit[f, g].conj()
    count, targets = len(units), []
    for operation in operations:
        # Each unit turns into another one or its negative, which is `count` nodes further on.
        images = coordinates(operation(units), units).real
        target = np.abs(images).argmax(axis=1) + count * (images.sum(axis=1) < 0)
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


class _Site:
    """The many-body Hamiltonian of one site, with `levels` added to the model's."""

    def __init__(self, model: Any, levels: np.ndarray, scale: float) -> None:
        whole = model.interaction() + model.space.bilinear(model.one_body() + levels)
        self._space, self._whole = model.space, whole
        self._tolerance = _ROUNDING * (np.abs(whole).max() + model.flavours * scale)
        size, spin_states = 2**model.flavours, len(whole) // 2**model.flavours
        powers = [whole]
        # Local spins are traced out of several powers, which together show how they couple.
        for _ in range(3 * (spin_states > 1)):
            powers.append(powers[-1] @ whole / np.linalg.norm(whole, 2))
        traced = np.einsum("paibi->pab", np.reshape(powers, (-1, *(size, spin_states) * 2)))
        self._matrices = traced / spin_states
        self._rows, self._columns = np.nonzero(traced.any(axis=0))
        self._bits = 2 ** np.arange(model.flavours)[::-1]
        self._filled = (np.arange(size)[:, None] & self._bits > 0).astype(int)

    def conserves(self, generator: np.ndarray) -> bool:
        operator = self._space.bilinear(generator)
        commutator = operator @ self._whole - self._whole @ operator
        return bool(np.abs(commutator).max() <= self._tolerance)

    def keeps(self, operation: Operation, mirrored: bool = False) -> bool:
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
        images = values * factors[rows] * factors[columns].conj()
        error = np.abs(self._matrices[:, states[rows], states[columns]] - images)
        return bool(error.max(initial=0) <= self._tolerance)
