"""The Hamiltonian that Wannier90 writes to `seedname_hr.dat` or `seedname_tb.dat`."""

import itertools
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from adanrg.dmft import TightBinding
from adanrg.dmft.lattices.k_grid import MAX_ELEMENTS, Points
from adanrg.dmft.lattices.k_path import Path as KPath
from adanrg.dmft.lattices.multiband import MAX_ORBITALS
from adanrg.dmft.lattices.tight_binding import MAX_DISTANCE
from adanrg.interfaces.readers.lattices.wannier_lines import MAX_BYTES, Lines, Vector
from adanrg.interfaces.readers.lattices.wannier_shifts import shifted, shifts_beside
from adanrg.interfaces.tables.text import file_named, naming, read_text
from adanrg.solver.errors import InputError, finite_array, notify, switch

SPIN_ORDERS = ("interleaved", "blocked")
_BROKEN = 1e-3  # of the largest hopping: Wannier functions keep a symmetry about this well
_CLEARLY = 10.0


def read_wannier90(
    file: str | os.PathLike[str],
    points: Points = None,
    *,
    spinors: str | None = None,
    precision: float = 1e-6,
    refine: float = 1.0,
    wsvec: bool = True,
    cell: ArrayLike | None = None,
    positions: ArrayLike | None = None,
    path: KPath | None = None,
) -> TightBinding:
    """Every Wannier function is an orbital of the lattice. Energies stay in the file's unit, eV.

    If the functions are spinors, `spinors` gives their order: "interleaved" (up and down of each
    orbital in turn) or "blocked" (all up, then all down). With `wsvec`, the shifts in a
    `seedname_wsvec.dat` beside the file are applied. The other arguments are those of
    `TightBinding`. `_hr.dat` has six decimals. `cell` and `positions`, in the file's order of
    functions, replace those of a `_tb.dat`.
    """
    source = file_named("file", file)
    if spinors is not None and spinors not in SPIN_ORDERS:
        raise InputError(f"spinors must be one of {SPIN_ORDERS}, not {spinors!r}")
    with naming(source):
        content = _content(Lines(read_text(source, MAX_BYTES)))
        order, centres = _interleaving(content.size, spinors), content.positions
        if positions is not None:
            centres = finite_array("positions", positions, real=True)
            if centres.shape != (content.size, 3):
                raise InputError(f"positions must have the shape {content.size, 3}")

        def lattice_of(hoppings: dict[Vector, np.ndarray]) -> TightBinding:
            return TightBinding(
                {vector: matrix[np.ix_(order, order)] for vector, matrix in hoppings.items()},
                points,
                spinors=spinors is not None,
                precision=precision,
                refine=refine,
                cell=content.cell if cell is None else cell,
                positions=None if centres is None else centres[order],
                path=path,
                mesh=content.mesh,
            )

        lattice = lattice_of(content.hoppings)
        if switch("wsvec", wsvec) and (shifts := shifts_beside(source)):
            former, lattice = lattice, lattice_of(shifted(content.hoppings, shifts))
            lattice.former = former
    _check_spin_order(source, content, spinors, lattice.precision)
    return lattice


@dataclass(frozen=True, eq=False)
class _Content:
    size: int
    hoppings: dict[Vector, np.ndarray]
    cell: np.ndarray | None = None
    positions: np.ndarray | None = None
    mesh: tuple[int, ...] | None = None


def _content(lines: Lines) -> _Content:
    if lines.cells_ahead == 5 and "use_ws_distance" in lines.title:
        raise InputError("holds the shifts of the hoppings: give the _hr.dat or _tb.dat beside it")
    has_cell = lines.cells_ahead == 3
    cell = np.array([lines.take("a lattice vector", 3) for _ in range(3)]) if has_cell else None
    size = lines.count("the number of Wannier functions", 2 * MAX_ORBITALS)
    count = lines.count("the number of lattice vectors", MAX_ELEMENTS // size**2)
    degeneracies: list[int] = []
    while len(degeneracies) < count:
        degeneracies += lines.whole(lines.take(f"{count} degeneracies"), "a degeneracy", 1, 99999)
    if len(degeneracies) > count:
        raise lines.error(f"{len(degeneracies)} degeneracies for {count} lattice vectors")
    hoppings = {R: h[..., 0] for R, h in _operator(lines, size, degeneracies, has_cell, 1).items()}
    for vector in hoppings:
        if tuple(-r for r in vector) not in hoppings:
            raise InputError(f"the Hamiltonian is not Hermitian: it has R = {vector} but not -R")
    positions = None
    if has_cell and not lines.cells_ahead:
        notify("the _tb.dat ends after the Hamiltonian, without the positions of its orbitals")
    elif has_cell and (0, 0, 0) in (matrices := _operator(lines, size, degeneracies, True, 3)):
        positions = np.einsum("iia->ia", matrices[0, 0, 0]).real
    lines.require_end()
    return _Content(size, hoppings, cell, positions, _mesh(list(hoppings), degeneracies))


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


def _operator(
    lines: Lines, size: int, degeneracies: list[int], in_blocks: bool, components: int
) -> dict[Vector, np.ndarray]:
    """(m, n, component) by R. With `in_blocks`, R heads its elements instead of each line."""
    matrices: dict[Vector, np.ndarray] = {}
    layout = "R1 R2 R3 " * (not in_blocks) + "m n" + " Re Im" * components
    for degeneracy in degeneracies:
        matrix = np.full((size, size, components), np.nan, complex)
        first = lines.vector(lines.take("R1 R2 R3", 3)) if in_blocks else ()
        for _ in range(size**2):
            values = lines.take(layout, len(layout.split()))
            vector, values = (
                (first, values) if in_blocks else (lines.vector(values[:3]), values[3:])
            )
            m, n = lines.element(values[:2], size)
            if vector != (first := first or vector):
                raise lines.error(f"R = {vector} begins, but R = {first} lacks elements")
            if not np.isnan(matrix[m, n, 0]):
                raise lines.error(f"the element ({m + 1}, {n + 1}) of R = {vector} comes twice")
            matrix[m, n] = np.array(values[2:]).view(complex)
        if first in matrices:
            raise lines.error(f"R = {first} comes twice")
        # A vector on the surface of the supercell shares its term with its images.
        matrices[first] = matrix / degeneracy
    return matrices


def _interleaving(size: int, spinors: str | None) -> np.ndarray:
    is_blocked = spinors == "blocked" and size % 2 == 0
    return np.arange(size).reshape(2, -1).T.ravel() if is_blocked else np.arange(size)


def _check_spin_order(path: Path, content: _Content, given: str | None, precision: float) -> None:
    if content.size % 2:
        return
    matrices = np.array(list(content.hoppings.values()))
    moving = [matrix for vector, matrix in content.hoppings.items() if any(vector)]
    noise = _BROKEN * np.abs(moving).max() + 2 * precision

    def violation(spinors: str | None) -> float:
        """Of time reversal, which takes H(R) to its conjugate and flips the spin."""
        order = _interleaving(content.size, spinors)
        flip = np.kron(np.eye(content.size // 2), [[0, 1], [-1, 0]] if spinors else np.eye(2))
        ordered = matrices[:, order][:, :, order]
        return float(np.abs(flip @ ordered.conj() @ flip.T - ordered).max())

    own, other = violation(given), min(SPIN_ORDERS, key=violation)
    if own > max(noise, _CLEARLY * violation(other)):
        reading = f'with spinors="{given}"' if given else "without spinors"
        notify(
            f"{path}: read {reading}, the Hamiltonian breaks time reversal by {own:.2g}, as a "
            f'magnet does. With spinors="{other}" it keeps it: check the order of the spins'
        )
