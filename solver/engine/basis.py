"""The product basis of a shell, as flat tables that compiled loops can read."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from adanrg.core.numerics.views import view
from adanrg.solver.symmetry.coupling import Coupling


class Basis(NamedTuple):
    """A sector holds the multiplets of one label; a block is a kept sector of the shell before.

    A path joins one block with one multiplet of the site, and spans a range of its sector's basis.
    """

    first_path: np.ndarray  # by sector, with the total at the end; likewise the next two
    first_state: np.ndarray
    first_element: np.ndarray  # of a square matrix per sector
    block: np.ndarray  # by path; likewise the next four
    site: np.ndarray
    copy: np.ndarray  # the outer-multiplicity index
    start: np.ndarray
    stop: np.ndarray
    dimensions: np.ndarray  # by sector, the states in one multiplet
    block_dimensions: np.ndarray


def offsets(counts: np.ndarray) -> np.ndarray:
    starts = np.zeros(len(counts) + 1, np.int64)
    counts.cumsum(out=starts[1:])
    return starts


def product_basis(coupling: Coupling, block_sizes: np.ndarray) -> Basis:
    sizes, first_path = block_sizes[coupling.block], coupling.first_path
    positions = offsets(sizes)
    first_state = positions[first_path]
    start = positions[:-1] - np.repeat(first_state[:-1], np.diff(first_path))
    return Basis(
        first_path,
        first_state,
        offsets(np.diff(first_state) ** 2),
        coupling.block,
        coupling.site,
        coupling.copy,
        start,
        start + sizes,
        coupling.dimensions,
        coupling.block_dimensions,
    )


@intrinsic
def sector_matrix(typing: Any, basis: Any, flat: Any, sector: Any) -> Any:
    """The square matrix of one sector, in a flat array of all."""
    kind = types.Array(flat.dtype, 2, "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        item, own = partial(_item, context, builder, basis, values[0]), values[2]
        following = builder.add(own, own.type(1))
        size = builder.sub(item("first_state", following), item("first_state", own))
        source = context.make_array(flat)(context, builder, values[1])
        return view(context, builder, kind, source, item("first_element", own), size, size)

    return kind(basis, flat, types.intp), generate


@intrinsic
def path_columns(typing: Any, basis: Any, matrix: Any, path: Any) -> Any:
    """Those columns of a matrix, over the basis of a sector, that belong to one of its paths."""
    kind = types.Array(matrix.dtype, 2, "A")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        item = partial(_item, context, builder, basis, values[0])
        start, stop = item("start", values[2]), item("stop", values[2])
        source = context.make_array(matrix)(context, builder, values[1])
        shape = builder.extract_value(source.shape, 0), builder.sub(stop, start)
        return view(context, builder, kind, source, start, *shape)

    return kind(basis, matrix, types.intp), generate


def _item(context: Any, builder: Any, kind: Any, basis: Any, name: str, index: Any) -> Any:
    """Code for basis.name[index]."""
    field = Basis._fields.index(name)
    array = context.make_array(kind[field])(context, builder, builder.extract_value(basis, field))
    return builder.load(builder.gep(array.data, [index]))
