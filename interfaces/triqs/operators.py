"""TRIQS's operators as ours.

Iterating over one gives (factors, coefficient), and a factor is (is_creator, [block, index]).
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from adanrg.core.errors import InputError, finite_array, notify
from adanrg.interfaces.triqs.blocks import Layout
from adanrg.solver.model.algebra import Operator, c, c_dag
from adanrg.solver.model.base import Model, hermitian
from adanrg.solver.model.models import Impurity

Term = tuple[list[tuple[bool, int]], complex]


def with_spins_of(h_int: Any, layout: Layout) -> Layout:
    """The order of blocks that mix the spins, which only a model of ours needs to be told.

    A TRIQS operator names the blocks' own indices, so G and Sigma are right in any order. The
    result's orbitals and spins are those between which the repulsion is strongest.
    """
    if not layout.mixes_spins or layout.width == 2:
        return layout
    if isinstance(h_int, Model | Operator | str):
        if layout.is_unknown:
            raise InputError(layout.question())
        return layout
    readings = layout, layout.with_up_first()
    repulsions = [
        sum(
            abs(value)
            for factors, value in _terms("h_int", h_int, each)
            if len(factors) == 4 and len({flavour // 2 for _, flavour in factors}) == 1
        )
        for each in readings
    ]
    is_tied = np.isclose(repulsions[0], repulsions[1], atol=0)
    if len(layout.flavours) > 1 or (is_tied and layout.is_unknown):
        notify(f"G and Sigma are right, but for the spins of `result`, {layout.question()}")
    return readings[layout.is_unknown if is_tied else int(np.argmax(repulsions))]


def as_model(h_int: Any, layout: Layout) -> Model:
    """A model with a flavour for each index of the blocks, or two if those name no spin."""
    if isinstance(h_int, Model):
        model = h_int
    elif isinstance(h_int, Operator | str):
        model = Impurity(h_int, layout.width // (1 + layout.spinful))
    else:
        terms = [_product(term, layout.spinful) for term in _terms("h_int", h_int, layout)]
        total = Operator(pair for term in terms for pair in term.terms.items())
        model = Impurity(total, layout.width // (1 + layout.spinful), layout.spinful)
    if model.sits_in_bath:
        raise InputError(f"{model} has no level of its own to give G and Sigma: use NRGSolver")
    fits = model.spinful and model.flavours == layout.width
    if not fits and (layout.spinful or model.orbitals != layout.width):
        raise InputError(f"{model} does not fit blocks with {layout.width} indices in all")
    return model


def level_matrix(h_loc0: Any, layout: Layout) -> np.ndarray:
    """The matrix between flavours of a quadratic operator, or of one matrix for each block."""
    if isinstance(h_loc0, list) and all(isinstance(each, np.ndarray) for each in h_loc0):
        names = layout.flavours if len(h_loc0) == len(layout.flavours) else range(len(h_loc0))
        h_loc0 = dict(zip(names, h_loc0, strict=True))
    if isinstance(h_loc0, Mapping):
        blocks = {str(k): np.atleast_2d(finite_array("h_loc0", v)) for k, v in h_loc0.items()}
        shapes = {name: (len(rows),) * 2 for name, rows in layout.flavours.items()}
        if {name: block.shape for name, block in blocks.items()} != shapes:
            raise InputError(f"h_loc0 must hold matrices of the shapes {shapes}")
        return hermitian("h_loc0", layout.joined(blocks))
    matrix = np.zeros((layout.width, layout.width), complex)
    for factors, coefficient in _terms("h_loc0", h_loc0, layout):
        if [is_creator for is_creator, _ in factors] == [True, False]:
            matrix[factors[0][1], factors[1][1]] += coefficient
        elif factors:
            raise InputError("h_loc0 may only hold terms c_dag * c; the others belong in h_int")
    return hermitian("h_loc0", matrix)


def _terms(name: str, operator: Any, layout: Layout) -> list[Term]:
    try:
        terms = [
            (
                [(bool(is_creator), tuple(indices)) for is_creator, indices in factors],
                complex(value),
            )
            for factors, value in operator
        ]
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a TRIQS operator, not {type(operator).__name__}"
        ) from None
    flavours = {
        (block, str(index)): int(flavour)
        for block, rows in layout.flavours.items()
        for index, flavour in enumerate(rows)
    }

    def flavour(indices: tuple[Any, ...]) -> int:
        if (key := tuple(map(str, indices))) not in flavours:
            sizes = {block: len(rows) for block, rows in layout.flavours.items()}
            raise InputError(f"{name} has the indices {indices}, but the blocks' sizes are {sizes}")
        return flavours[key[0], key[1]]

    return [([(kind, flavour(at)) for kind, at in factors], value) for factors, value in terms]


def _product(term: Term, spinful: bool) -> Operator:
    product = Operator([((), term[1])])
    for is_creator, flavour in term[0]:
        orbital, spin = divmod(flavour, 2) if spinful else (flavour, None)
        product = product * (c_dag if is_creator else c)(orbital, spin)
    return product
