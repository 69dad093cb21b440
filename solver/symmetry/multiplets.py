"""Multiplets of states and of operators, derived numerically from the generators."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from adanrg.core.numerics.matrices import for_products, orthogonal_part
from adanrg.solver.symmetry.groups import (
    Group,
    Label,
    Symmetry,
    clebsch,
    conjugate,
    dimension,
    fuse,
    unitary_part,
)
from adanrg.solver.symmetry.unitary.irreps import irrep

_NEGLIGIBLE = 1e-11
_Action = Callable[[Any, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Multiplet:
    """Orthonormal states or operators, along the first axis, that transform as `label`."""

    label: Label
    components: np.ndarray


@dataclass(frozen=True)
class Representation:
    """A symmetry acting on a space whose basis states have definite weights."""

    symmetry: Symmetry
    weights: np.ndarray  # (states, factors): the charge, twice the z component, or Dynkin's
    raising: tuple[np.ndarray, ...]  # one real matrix per factor that is not abelian

    @cached_property
    def multiplets(self) -> list[Multiplet]:
        return self._span(list(np.eye(len(self.weights))), self.weights, lambda g, x: g @ x)

    @cached_property
    def labels(self) -> tuple[Label, ...]:
        return tuple(multiplet.label for multiplet in self.multiplets)

    def tensor_operators(self, operators: Sequence[np.ndarray]) -> list[Multiplet]:
        """Irreducible tensors that span `operators`. Earlier operators need the fewest of them."""
        transfer = self.weights[:, None] - self.weights[None]
        transfer[..., [group is Group.Z2 for group in self.symmetry]] %= 2
        return self._span(operators, transfer, lambda g, x: g @ x - x @ g)

    @cached_property
    def _by_label(self) -> dict[Label, tuple[np.ndarray, np.ndarray]]:
        """By label, its multiplets' indices and their states (multiplet, component, basis)."""
        indices: dict[Label, list[int]] = {}
        for index, label in enumerate(self.labels):
            indices.setdefault(label, []).append(index)
        return {
            label: (np.array(members), np.array([self.multiplets[i].components for i in members]))
            for label, members in indices.items()
        }

    def reduce(self, tensor: Multiplet) -> np.ndarray:
        """The reduced matrix elements of a tensor operator: (copy, multiplet, multiplet)."""
        size, part = len(self.multiplets), tensor.label[unitary_part(self.symmetry)]
        copies = max(each.stop - each.start for each in irrep(part).weight_spaces) if part else 1
        reduced = np.zeros((copies, size, size), tensor.components.dtype)
        rows_of_all = for_products(tensor.components.reshape(-1, len(self.weights)))
        for label, (columns, kets) in self._by_label.items():
            image = (rows_of_all @ kets.reshape(-1, kets.shape[2]).T).T
            image = image.reshape(*kets.shape[:2], *tensor.components.shape[:2])
            for out in self._by_label.keys() & fuse(self.symmetry, label, tensor.label):
                rows, bras = self._by_label[out]
                # By the Wigner-Eckart theorem, one component of the bra is enough.
                for copy, coupling in enumerate(clebsch(self.symmetry, label, tensor.label, out)):
                    coupled = np.tensordot(image, coupling[:, :, 0], ((1, 2), (0, 1)))
                    reduced[copy][np.ix_(rows, columns)] = bras[:, 0] @ coupled.T
        return reduced

    def reduce_scalar(self, operator: np.ndarray) -> np.ndarray:
        """The reduced matrix elements of the invariant part of `operator`."""
        reduced = np.zeros((len(self.multiplets),) * 2, operator.dtype)
        for indices, states in self._by_label.values():
            overlaps = np.tensordot(states @ operator, states, ((1, 2), (1, 2)))
            reduced[np.ix_(indices, indices)] = overlaps / states.shape[1]
        return reduced

    def expand_scalar(self, reduced: np.ndarray) -> np.ndarray:
        """The invariant operator with these reduced matrix elements."""
        size = len(self.weights)
        operator = np.zeros((size, size), reduced.dtype)
        for indices, states in self._by_label.values():
            mixed = np.tensordot(reduced[np.ix_(indices, indices)], states, 1)
            operator += np.tensordot(states, mixed, ((0, 1), (0, 1)))
        return operator

    def adjoint_phase(self, tensor: Multiplet) -> complex | None:
        """The phase p for which the tensor made of this one's adjoints is p times itself."""
        if conjugate(self.symmetry, tensor.label) != tensor.label:
            return None
        size = dimension(self.symmetry, tensor.label)
        singlet = clebsch(self.symmetry, tensor.label, tensor.label, (0,) * len(self.symmetry))
        adjoint = np.einsum("qp,pji->qij", singlet[0, ..., 0] * size**0.5, tensor.components.conj())
        phase = np.vdot(tensor.components, adjoint) / size
        return phase if np.abs(adjoint - phase * tensor.components).max() < 1e-13 else None

    def _span(
        self, targets: Sequence[np.ndarray], weights: np.ndarray, act: _Action
    ) -> list[Multiplet]:
        found: list[Multiplet] = []
        # Only components of one weight can overlap.
        spanned: dict[Label, list[np.ndarray]] = {}
        for target in targets:
            threshold = _NEGLIGIBLE * np.linalg.norm(target)
            for weight in np.unique(weights[target != 0], axis=0):
                piece = np.where((weights == weight).all(axis=-1), target, 0)
                on_node = spanned.setdefault(tuple(weight.tolist()), [])
                while np.linalg.norm(piece := _outside(piece, on_node)) > threshold:
                    found.append(self._multiplet_of(piece, weights, act))
                    for component in found[-1].components:
                        spanned.setdefault(_weight_of(component, weights), []).append(component)
        return found

    def _multiplet_of(self, seed: np.ndarray, weights: np.ndarray, act: _Action) -> Multiplet:
        """Climb from `seed` to a highest weight, then descend through all components."""
        top, generators, has_risen = seed / np.linalg.norm(seed), self._generators, True
        while has_risen:
            has_risen = False
            for raising in generators:
                while (norm := np.linalg.norm(higher := act(raising, top))) > _NEGLIGIBLE:
                    top, has_risen = higher / norm, True
        label = _weight_of(top, weights)
        twice_spins = [w for w, g in zip(label, self.symmetry, strict=True) if g is Group.SU2]
        components = [top]
        for raising, twice_spin in zip(generators, twice_spins, strict=False):
            ladders = []
            for component in components:
                ladders.append(component)
                for _ in range(twice_spin):
                    lower = act(raising.T, ladders[-1])
                    ladders.append(lower / np.linalg.norm(lower))
            components = ladders
        if dynkin := label[unitary_part(self.symmetry)]:
            lowering = [partial(act, raising.T) for raising in generators[len(twice_spins) :]]
            components = [c for each in components for c in irrep(dynkin).descend(each, lowering)]
        return Multiplet(label, np.array(components))

    @cached_property
    def _generators(self) -> list[Any]:
        return [for_products(raising) for raising in self.raising]


def coordinates(multiplet: Multiplet, target: np.ndarray) -> np.ndarray:
    """The coefficient of each of the multiplet's components in `target`."""
    return multiplet.components.reshape(len(multiplet.components), -1).conj() @ target.ravel()


def _weight_of(component: np.ndarray, weights: np.ndarray) -> Label:
    return tuple(weights[np.unravel_index(np.abs(component).argmax(), component.shape)].tolist())


def _outside(target: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    """The part of `target` orthogonal to all others."""
    if others:
        basis = np.reshape(others, (len(others), -1))
        target = orthogonal_part(target.ravel(), basis).reshape(target.shape)
    return target
