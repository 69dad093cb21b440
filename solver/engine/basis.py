"""The product basis of a shell, as flat tables that compiled loops can read."""

from typing import NamedTuple

import numpy as np

from adanrg.solver.numerics.compiled import compiled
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


@compiled
def matrix_at(flat: np.ndarray, offset: int, rows: int, columns: int) -> np.ndarray:
    return flat[offset : offset + rows * columns].reshape(rows, columns)


@compiled
def sector_matrix(basis: Basis, flat: np.ndarray, sector: int) -> np.ndarray:
    size = basis.first_state[sector + 1] - basis.first_state[sector]
    return matrix_at(flat, basis.first_element[sector], size, size)
