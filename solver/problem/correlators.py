"""Which irreducible correlators the engine must sum, and how they make up the wanted ones."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from adanrg.solver.engine.input import CorrelatorSet, SiteOperators
from adanrg.solver.model.base import Model, without_rounding
from adanrg.solver.problem.adapted_model import AdaptedModel
from adanrg.solver.settings import Settings
from adanrg.solver.symmetry.groups import Group, Label, conjugate
from adanrg.solver.symmetry.multiplets import Multiplet, Representation, coordinates


@dataclass(frozen=True, eq=False)
class Measurements:
    """The sets of operators, and the maps from their columns that `DiscreteData` describes."""

    correlator_sets: tuple[CorrelatorSet, ...]
    fermionic: np.ndarray
    bosonic: dict[str, np.ndarray]
    correlators: dict[str, np.ndarray]


def measurements(
    model: Model,
    adapted: AdaptedModel,
    local: Representation,
    settings: Settings,
    real: bool,
    nambu: bool,
) -> Measurements:
    space, interaction = model.space, model.interaction()
    scale = np.abs(interaction).max()
    creators = [operator.T for operator in space.annihilators.values()]
    creators += [each.T for each in creators if nambu]
    creators += [without_rounding(interaction @ c - c @ interaction, 4 * scale) for c in creators]
    wanted = np.ones((len(creators),) * 2)
    # At large U, q is far smaller at low energies than its norm. As a tensor of its own it keeps
    # its digits there. With an isospin, tensors that start from d are their own adjoints instead.
    order = (
        1 if any(factor.signs for factor in adapted.factors if factor.group is Group.SU2) else -1
    )
    correlator_sets, fermionic = sets_for(
        local, [*map(adapted.operator, creators[::order])], wanted, real
    )

    observables = model.observables() if settings.susceptibilities else {}
    pairs = settings.correlators or {}
    operators = list(observables.values())
    for left, right in pairs.values():
        operators += [left.dagger.matrix(space), right.matrix(space)]
    own, first = np.arange(len(observables)), np.arange(len(observables), len(operators), 2)
    wanted = np.zeros((len(operators),) * 2)
    wanted[own, own] = wanted[first, first + 1] = 1
    unit = np.eye(space.size) / space.size
    traceless = [adapted.operator(each - np.trace(each) * unit) for each in operators]
    more, mix = sets_for(local, traceless, wanted, real)
    return Measurements(
        (*correlator_sets, *more),
        fermionic[:, ::order, ::order].copy(),
        {name: mix[:, i, i].real for i, name in enumerate(observables)},
        {name: mix[:, i, i + 1] for i, name in zip(first, pairs, strict=True)},
    )


def sets_for(
    representation: Representation, operators: Sequence[np.ndarray], wanted: np.ndarray, real: bool
) -> tuple[list[CorrelatorSet], np.ndarray]:
    """Probes for the weights of <{X_i^+, X_j}> wherever `wanted[i, j]` is set.

    Also returns `mix`: those weights are the sum of mix[c, i, j] times the weights of the engine's
    column c. `real` says that the Hamiltonian is.
    """
    # With a real Hamiltonian, real tensors keep all the work real.
    parts = [part for each in operators for part in (each.real, each.imag)] if real else operators
    tensors = representation.tensor_operators(parts)
    groups: dict[Label, list[Multiplet]] = {}
    for tensor in tensors:
        groups.setdefault(tensor.label, []).append(tensor)
    correlator_sets, mix = [], []
    while groups:
        group = groups.pop(rank := next(iter(groups)))
        columns = [_mix(group, operators, wanted, real)]
        opposite = conjugate(representation.symmetry, rank)
        if reflected := opposite in groups and _spans_adjoints(group, groups[opposite]):
            del groups[opposite]
            adjoints = [operator.conj().T for operator in operators]
            columns.append({k: m.T for k, m in _mix(group, adjoints, wanted.T, real).items()})
        if pairs := sorted(set().union(*columns)):
            mix += [each.get(pair, 0 * wanted) for each in columns for pair in pairs]
            elements = np.array([representation.reduce(tensor) for tensor in group])
            phases = [representation.adjoint_phase(tensor) for tensor in group]
            signs = np.sign(np.array(phases)) if real and None not in phases else None
            correlator_sets.append(
                CorrelatorSet(SiteOperators(rank, elements), np.array(pairs), signs, reflected)
            )
    return correlator_sets, np.array(mix).reshape(len(mix), len(operators), len(operators))


def _mix(
    group: Sequence[Multiplet], operators: Sequence[np.ndarray], wanted: np.ndarray, real: bool
) -> dict[tuple[int, int, int], np.ndarray]:
    """By row of `CorrelatorSet.pairs`, what it adds to the wanted weights, if anything."""
    norms = np.array([np.linalg.norm(operator) for operator in operators])
    units = np.outer(norms, norms) + 1e-300
    shares = [_shares(tensor, operators) for tensor in group]
    mix = {}
    for a, b in itertools.combinations_with_replacement(range(len(group)), 2):
        forward = wanted * (shares[a].conj() @ shares[b].T)
        backward = wanted * (shares[b].conj() @ shares[a].T) * (a != b)
        halves = [forward + backward] + ([] if real or a == b else [1j * (forward - backward)])
        for part, matrix in enumerate(halves):
            matrix = without_rounding(matrix / units, 100) * units
            if matrix.any():
                mix[a, b, part] = matrix
    return mix


def _spans_adjoints(group: Sequence[Multiplet], others: Sequence[Multiplet]) -> bool:
    for other in others:
        adjoint = other.components[0].conj().T
        inside = sum(np.tensordot(coordinates(t, adjoint), t.components, 1) for t in group)
        if np.linalg.norm(adjoint - inside) > 1e-13:
            return False
    return True


def _shares(tensor: Multiplet, operators: Sequence[np.ndarray]) -> np.ndarray:
    """Coefficients (operator, component), with what is only rounding set to zero."""
    shares = np.array([coordinates(tensor, operator) for operator in operators])
    norms = np.array([np.linalg.norm(operator) for operator in operators])
    return np.where(np.abs(shares) > 1e-13 * norms[:, None], shares, 0)
