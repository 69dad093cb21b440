"""The Hamiltonian that Wannier90 writes to `seedname_hr.dat` or `seedname_tb.dat`."""

import itertools
import os
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from adanrg.core.errors import InputError, finite_array, notify, switch
from adanrg.dmft import TightBinding
from adanrg.dmft.lattices.k_grid import MAX_ELEMENTS, Points
from adanrg.dmft.lattices.k_path import Path as KPath
from adanrg.dmft.lattices.multiband import MAX_ORBITALS
from adanrg.dmft.lattices.tight_binding import MAX_DISTANCE
from adanrg.interfaces.readers.lattices.wannier_lines import (
    MAX_BYTES,
    Lines,
    Vector,
    shifted,
    shifts_beside,
)
from adanrg.interfaces.readers.lattices.wannier_orbitals import (
    check_time_reversal,
    flavour_order,
    misplaced_by,
)
from adanrg.interfaces.tables.text import file_named, naming, read_text

_BROKEN = 1e-3  # of the largest hopping: Wannier functions keep a symmetry about this well


def read_wannier90(
    file: str | os.PathLike[str],
    points: Points = None,
    *,
    spinors: str | Sequence[int] | None = None,
    precision: float = 1e-6,
    refine: float = 1.0,
    wsvec: bool = True,
    cell: ArrayLike | None = None,
    positions: ArrayLike | None = None,
    path: KPath | None = None,
) -> TightBinding:
    """Read Wannier90's Hamiltonian as a lattice, with one orbital for each Wannier function.

    Args:
        file: `seedname_hr.dat`, or `seedname_tb.dat`, which also gives the cell and the positions.
            Energies stay in eV, and lengths in Å. It may have 128 MiB.
        points: The k-grid, as for `TightBinding`.
        spinors: The order of spinor functions: "interleaved" for up and down of each orbital in
            turn; "blocked" for all up before all down; or the number of orbitals of each atom, such
            as [3, 3], if each atom is blocked by itself.
        precision: Symmetries that hold within it count as exact. If the functions are symmetric
            only to 1e-4, give that: the solver is far faster in a symmetric bath.
        refine: A factor on the points of the k-grid in each direction.
        wsvec: Whether to apply the shifts in a `seedname_wsvec.dat` beside the file, as Wannier90's
            own bands do.
        cell: The lattice vectors as rows, in place of the file's.
        positions: The Cartesian centres in the file's order of functions, in place of the file's.
        path: The default path of A(k, omega), as for `TightBinding`.
    """
    source = file_named("file", file)
    with naming(source):
        written, own_cell, centres, mesh = _content(Lines(read_text(source, MAX_BYTES)))
        shifts = shifts_beside(source) if switch("wsvec", wsvec) else None
        hoppings = shifted(written, shifts) if shifts else written
        matrices = np.array(list(hoppings.values()))
        largest = np.abs(matrices[np.any(list(hoppings), axis=1)]).max(initial=0)
        if not largest:
            raise InputError(
                "has no hopping between cells. A run on the Gamma point alone keeps those in its "
                "_wsvec.dat, which must lie beside the file"
            )
        order = flavour_order(matrices.shape[1], spinors)
        if positions is not None:
            centres = finite_array("positions", positions, real=True)
            if centres.shape != (len(order), 3):
                raise InputError(f"positions must have the shape {len(order), 3}")
        lattice = TightBinding(
            {vector: matrix[np.ix_(order, order)] for vector, matrix in hoppings.items()},
            points,
            spinors=spinors is not None,
            precision=precision,
            refine=refine,
            cell=own_cell if cell is None else cell,
            positions=None if centres is None else centres[order],
            path=path,
            mesh=mesh,
        )
    noise = _BROKEN * largest + 2 * lattice.precision
    check_time_reversal(str(source), matrices, spinors, noise)
    frame = own_cell if positions is None else lattice.cell
    if centres is not None and frame is not None:
        offsets = misplaced_by(hoppings, frame, centres, noise)
        if moved := (1 + np.flatnonzero(offsets.any(axis=1))).tolist():
            outcome = "check positions, on which the conductivity depends"
            if positions is None:
                lattice.positions = (centres - offsets)[order]
                outcome = "they are moved there, unless positions is given"
            notify(
                f"{source}: by their hoppings, the centres of the functions {moved} belong into "
                f"another cell: {outcome}"
            )
    return lattice


def _content(
    lines: Lines,
) -> tuple[dict[Vector, np.ndarray], np.ndarray | None, np.ndarray | None, Vector | None]:
    """The hoppings, and the cell, the centres and the k-mesh as far as the file tells them."""
    if len(lines.ahead) == 5 and "use_ws_distance" in lines.title:
        raise InputError("holds the shifts of the hoppings: give the _hr.dat or _tb.dat beside it")
    has_cell = len(lines.ahead) == 3
    cell = np.array([lines.take("a lattice vector", 3) for _ in range(3)]) if has_cell else None
    size = lines.count("the number of Wannier functions", 2 * MAX_ORBITALS)
    count = lines.count("the number of lattice vectors", MAX_ELEMENTS // size**2)
    stated = lines.take(f"{count} degeneracies", count, ends_line=False)
    degeneracies = lines.whole(stated, "a degeneracy", 1, 99999)
    if len(lines.ahead) == 11:
        raise InputError("holds the positions, as an _r.dat does: give the _hr.dat or _tb.dat")
    terms = _elements(lines, size, count, has_cell, 1)
    centres = None
    if has_cell and not lines.ahead:
        notify("the _tb.dat ends after the Hamiltonian, without the positions of its orbitals")
    elif has_cell and (0, 0, 0) in (operator := _elements(lines, size, count, True, 3)):
        centres = np.einsum("iia->ia", operator[0, 0, 0]).real
    lines.require_end()
    listed = np.array(list(terms.values()))
    if missing := count * size**2 - np.count_nonzero(~np.isnan(listed)):
        lack = f"lacks {missing} of the {count * size**2} elements that its header announces"
        # A writer that leaves out zeros lists none, and its degeneracies must not need the order.
        is_unordered = len(terms) < count and len(set(degeneracies)) > 1
        if np.count_nonzero(listed == 0) > missing or is_unordered:
            raise InputError(f"is cut off or damaged: it {lack}")
        notify(f"the Hamiltonian {lack}; they are taken as zero")
    for vector in terms:
        if tuple(-r for r in vector) not in terms:
            raise InputError(f"is cut off or not Hermitian: it has R = {vector} but not -R")
    # A vector on the surface of the supercell shares its term with its images.
    shares = zip(terms, np.nan_to_num(listed[..., 0]), degeneracies, strict=False)
    mesh = _mesh(list(terms), degeneracies) if len(terms) == count else None
    return (
        {vector: matrix / degeneracy for vector, matrix, degeneracy in shares},
        cell,
        centres,
        mesh,
    )


def _mesh(vectors: list[Vector], degeneracies: list[int]) -> tuple[int, ...] | None:
    """The k-points of the calculation: the vectors fill their supercell exactly once."""
    shares = 1 / np.array(degeneracies)
    total = round(shares.sum())
    divisors = [n for n in range(1, total + 1) if total % n == 0]
    for a, b in itertools.product(divisors, repeat=2):
        if total % (a * b) == 0:
            mesh = a, b, total // (a * b)
            cells = np.ravel_multi_index(np.transpose(vectors), mesh, mode="wrap")
            if max(mesh) <= MAX_DISTANCE and np.allclose(np.bincount(cells, shares, total), 1):
                return mesh
    return None


def _elements(
    lines: Lines, size: int, count: int, in_blocks: bool, components: int
) -> dict[Vector, np.ndarray]:
    """(m, n, component) by R, and NaN where none is listed. In blocks, R heads all its elements."""
    matrices: dict[Vector, np.ndarray] = {}
    layout = "R1 R2 R3 " * (not in_blocks) + "m n" + " Re Im" * components
    for index in range(count * size**2):
        if index and not in_blocks and not lines.ahead:
            break
        if in_blocks and index % size**2 == 0:
            vector = lines.vector(lines.take("R1 R2 R3", 3))
        values = lines.take(layout, len(layout.split()))
        if not in_blocks:
            vector, values = lines.vector(values[:3]), values[3:]
        if vector not in matrices:
            if len(matrices) == count:
                raise lines.error(f"more than the {count} lattice vectors of the header")
            matrices[vector] = np.full((size, size, components), np.nan, complex)
        m, n = lines.element(values[:2], size)
        if not np.isnan(matrices[vector][m, n, 0]):
            raise lines.error(f"the element ({m + 1}, {n + 1}) of R = {vector} comes twice")
        matrices[vector][m, n] = np.array(values[2:]).view(complex)
    return matrices
