"""A lattice given by its hopping matrices."""

import copy
import itertools
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from adanrg.dmft.lattices.k_grid import MAX_ELEMENTS, KGrid, Points
from adanrg.dmft.lattices.k_sum import KSum, on_grid
from adanrg.dmft.lattices.multiband import MAX_ORBITALS, Multiband, plain
from adanrg.solver.errors import InputError, finite_array, real_number, switch, whole_number
from adanrg.solver.numerics.matrices import adjoint, components

MAX_DISTANCE = 10_000
_PROBE_POINTS = {1: 96, 2: 24, 3: 12}  # by the number of directions with hopping
_ROUNDING = 1e-12
_FINER, _COARSER = 1.5, 0.8  # the grid that shows this one's error, and its stand-in if too large


class TightBinding(Multiband):
    """H(k) = sum over R of H(R) exp(i k.R), with each component of k in [0, 2 pi).

    Args:
        hoppings: H(R)[m, n] = <m, 0|H|n, R> by R, which is one to three whole numbers. H(0) holds
            the crystal field. A missing H(-R) is the adjoint of H(R).
        points: Of the k-grid, for all directions or for each. By default it follows the
            dispersion.
        spinors: Whether the matrices run over the flavours 2 * orbital + spin, not the orbitals.
        precision: The error of the matrix elements. Symmetries that hold within it count as exact.
        refine: Multiplies the points in each direction.
        cell: The lattice vectors, as rows.
        positions: The Cartesian centre of each row of H, in the unit of `cell`.
    """

    def __init__(
        self,
        hoppings: Mapping[Any, ArrayLike],
        points: Points = None,
        *,
        spinors: bool = False,
        precision: float = 0.0,
        refine: float = 1.0,
        cell: ArrayLike | None = None,
        positions: ArrayLike | None = None,
    ) -> None:
        self.spinors = switch("spinors", spinors)
        self.precision = real_number("precision", precision, at_least=0)
        vectors, matrices = _hermitian(_checked(hoppings), self.precision)
        size, moves = matrices.shape[1], vectors.any(axis=1) & matrices.any(axis=(1, 2))
        if spinors and size % 2:
            raise InputError(f"spinors need matrices of even size, not {size}")
        self.local = finite_array("H(0)", matrices[~vectors.any(axis=1)].sum(axis=0))
        if self.orbitals > MAX_ORBITALS:
            raise InputError(
                f"the lattice has {self.orbitals} orbitals, more than the limit of {MAX_ORBITALS}: "
                "all of them belong to the impurity"
            )
        if not moves.any():
            raise InputError(
                "hoppings has no H(R) other than zero for any R other than 0; "
                "the atomic limit is Bethe(0)"
            )
        self._vectors, self._matrices = vectors[moves], matrices[moves]
        self.cell, self.positions = _geometry(cell, positions, vectors.shape[1], size)
        self._grid = KGrid.stated(points, self.directions, size)
        self._points_in_format_2 = self._grid.points
        if points is None:
            self._grid = KGrid.following(self._vectors, self._matrices)
        self._refine = real_number("refine", refine, at_least=0.1, at_most=100)
        if self._refine != 1:
            self._grid = self._grid.scaled(self._refine).checked(size, "refine")
        self._sums: dict[tuple[int, ...], KSum] = {}

    @classmethod
    def from_k(
        cls,
        hamiltonian: Callable[..., ArrayLike] | ArrayLike,
        dimensions: int,
        points: Points = None,
        **options: Any,
    ) -> "TightBinding":
        """From a function H(k1, ...) of period 2 pi, or from its values at k = 2 pi j / n.

        Values have the shape (n1, ..., W, W), or (n1, ...) for one band, and are interpolated by
        their Fourier series. The other arguments are those of the class.
        """
        dimensions = whole_number("dimensions", dimensions, at_most=3)
        if callable(hamiltonian):
            hamiltonian = _sampled(hamiltonian, dimensions, points)
        values = finite_array("hamiltonian", hamiltonian)
        if values.ndim == dimensions:
            values = values[..., None, None]
        if values.ndim != dimensions + 2 or values.shape[-1] != values.shape[-2] or not values.size:
            raise InputError(
                f"hamiltonian must have {dimensions} axes for k and then a square matrix, "
                f"not the shape {values.shape}"
            )
        shape = values.shape[:dimensions]
        series = np.fft.fftn(values, axes=range(dimensions), norm="forward")
        for part in (series.real, series.imag):
            part[np.abs(part) < 1e-14 * np.abs(values).max()] = 0
        hoppings = {(0,) * dimensions: series[(0,) * dimensions]}
        for index in np.argwhere(series.any(axis=(-1, -2))).tolist():
            # On the edge of the supercell, R and its images share the term.
            nearest = [
                [r for r in (j, j - n) if 2 * abs(r) <= n]
                for j, n in zip(index, shape, strict=True)
            ]
            images = list(itertools.product(*nearest))
            hoppings |= dict.fromkeys(images, series[tuple(index)] / len(images))
        # Here a missing H(-R) is zero, and must not be filled in.
        zeros = {tuple(-r for r in vector): 0 * matrix for vector, matrix in hoppings.items()}
        return cls(zeros | hoppings, points, **options)

    def hamiltonian(self, k: ArrayLike) -> np.ndarray:
        """H(k) of shape (..., W, W), for `k` of shape (..., dimensions)."""
        momenta = np.atleast_1d(finite_array("k", k, real=True))
        if momenta.shape[-1] != len(self.points):
            raise InputError(f"k must have {len(self.points)} components, not {momenta.shape[-1]}")
        return self.local + np.tensordot(np.exp(1j * momenta @ self._vectors.T), self._matrices, 1)

    @property
    def points(self) -> tuple[int, ...]:
        return self._grid.points

    @property
    def directions(self) -> np.ndarray:
        """Whether H depends on each component of k."""
        return np.asarray(self._vectors.any(axis=0))

    @cached_property
    def hoppings(self) -> np.ndarray:
        return np.linalg.norm(self._matrices, axis=(0, 2))

    @cached_property
    def rough(self) -> "TightBinding":
        return self._on(self._grid.rough)

    @cached_property
    def regridded(self) -> "TightBinding":
        """On a finer grid if there is room for one, to tell the error of this one."""
        finer = self._grid.scaled(_FINER)
        return self._on(finer if finer.fits(len(self.local)) else self._grid.scaled(_COARSER))

    def hybridization(self, zeta: np.ndarray) -> np.ndarray:
        flavours = zeta.shape[1]
        spins = flavours // len(self.local)
        linked = self.for_flavours(np.abs(self._matrices).sum(axis=0), flavours) + zeta.any(axis=0)
        delta = np.zeros(zeta.shape, complex)
        done: dict[tuple[int, ...], tuple[slice, np.ndarray, np.ndarray]] = {}
        for block in components(linked):
            part = (slice(None), block[:, None], block)
            # The two spins of the same orbitals have one key, and often one zeta.
            key = tuple((block - (block % spins).min()).tolist())
            if key in done and np.array_equal(zeta[part], zeta[done[key]]):
                delta[part] = delta[done[key]]
                continue
            if (spins, *key) not in self._sums:
                vectors = self._grid.components(self._vectors)
                matrices = self.for_flavours(self._matrices, flavours)[part]
                self._sums[spins, *key] = KSum(vectors, matrices, self.points, self.hopping)
            delta[part], done[key] = self._sums[spins, *key].hybridization(zeta[part]), part
        return delta

    def samples(self, flavours: int) -> np.ndarray:
        grid = self._grid.rough
        values = on_grid(grid.components(self._vectors), self._matrices, grid.points)
        return self.for_flavours(values, flavours)

    def keeps(self, unitary: np.ndarray, transposed: bool, mirrored: bool) -> bool:
        def image(matrices: np.ndarray) -> np.ndarray:
            matrices = matrices.swapaxes(1, 2) if transposed else matrices
            return (
                unitary
                @ (-matrices.conj().swapaxes(1, 2) if mirrored else matrices)
                @ (adjoint(unitary))
            )

        # Delta at a zeta without any symmetry tells, whichever way the operation moves k.
        zeta, delta = self._probe
        error = np.abs(self._plain_hybridization(image(zeta)) - image(delta)).max()
        return bool(error <= 1e-10 * self.hopping + 2 * self.precision)

    def arguments(self) -> dict[str, Any]:
        stated: dict[str, Any] = {"points": list(self.points)}
        if self._grid.is_turned:
            stated = {"points": None, "refine": self._refine}
        for name, table in (("cell", self.cell), ("positions", self.positions)):
            stated |= {} if table is None else {name: table.tolist()}
        return stated | {
            "vectors": [[0] * len(self.points), *self._vectors.tolist()],
            "matrices": plain(np.concatenate([self.local[None], self._matrices])),
            "spinors": self.spinors,
            "precision": self.precision,
        }

    def arguments_in_format_2(self) -> dict[str, Any]:
        known = {k: v for k, v in self.arguments().items() if k != "refine"}
        return known | {"points": list(self._points_in_format_2)}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TightBinding) and self.arguments() == other.arguments()

    def __repr__(self) -> str:
        grid = " x ".join(map(str, self.points))
        return f"<TightBinding of {self.orbitals} orbital(s) on {grid} k-points>"

    @cached_property
    def _probe(self) -> tuple[np.ndarray, np.ndarray]:
        size = len(self.local)
        noise = np.random.default_rng(0).normal(size=(1, size, size, 2)) @ [1, 1j]
        zeta = self.hopping * ((noise + adjoint(noise)) / 4 + 0.5j * np.eye(size))
        return zeta, self._plain_hybridization(zeta)

    def _plain_hybridization(self, zeta: np.ndarray) -> np.ndarray:
        green = np.linalg.inv(zeta - self._even_samples).mean(axis=0)
        return zeta - np.linalg.inv(green)

    @cached_property
    def _even_samples(self) -> np.ndarray:
        """Equally many points along all axes: only such a grid has every symmetry."""
        hops = self.directions
        points = tuple(_PROBE_POINTS[int(hops.sum())] if moves else 1 for moves in hops)
        return on_grid(self._vectors, self._matrices, points)

    def _on(self, grid: KGrid) -> "TightBinding":
        other = copy.copy(self)
        vars(other).update(_grid=grid, _sums={})
        vars(other).pop("regridded", None)
        return other


def _checked(hoppings: Mapping[Any, ArrayLike]) -> dict[tuple[int, ...], np.ndarray]:
    if not isinstance(hoppings, Mapping) or not hoppings:
        raise InputError("hoppings must map vectors R to matrices, such as {(1, 0): [[-0.25]]}")
    table: dict[tuple[int, ...], np.ndarray] = {}
    for key, value in hoppings.items():
        vector = tuple(
            whole_number("a component of R", r, at_least=-MAX_DISTANCE, at_most=MAX_DISTANCE)
            for r in (key if isinstance(key, tuple) else (key,))
        )
        matrix = np.atleast_2d(finite_array(f"H{vector}", value))
        if vector in table:
            raise InputError(f"R = {vector} is given twice")
        table[vector] = matrix
        first, model = next(iter(table.items()))
        if not 0 < len(vector) <= 3 or len(vector) != len(first):
            raise InputError(f"all R must have the same 1, 2 or 3 components, unlike {vector}")
        if matrix.shape != (len(model), len(model)):
            raise InputError(
                f"all H(R) must be square and of one size, but H{vector} has shape {matrix.shape}"
            )
        if len(hoppings) * matrix.size > MAX_ELEMENTS:
            raise InputError(f"hoppings has more than the limit of {MAX_ELEMENTS} elements")
    return table


def _hermitian(
    table: dict[tuple[int, ...], np.ndarray], precision: float
) -> tuple[np.ndarray, np.ndarray]:
    """All vectors in order, and matrices with H(-R) exactly the adjoint of H(R)."""
    tolerance = 2 * precision + _ROUNDING * max(np.abs(matrix).max() for matrix in table.values())
    whole = {}
    for vector, matrix in table.items():
        opposite = tuple(-r for r in vector)
        partner = adjoint(table[opposite]) if opposite in table else matrix
        if (error := np.abs(matrix - partner).max()) > tolerance:
            raise InputError(
                f"the Hamiltonian is not Hermitian: H{vector} differs from the adjoint of "
                f"H{opposite} by {error:.3g}"
            )
        whole[vector] = (matrix + partner) / 2
        whole[opposite] = adjoint(whole[vector])
    vectors = sorted(whole)
    # Adding zero removes the sign of -0.0, which would tell equal lattices apart in a file.
    return np.array(vectors), finite_array("hoppings", [whole[vector] for vector in vectors]) + 0.0


def _geometry(
    cell: ArrayLike | None, positions: ArrayLike | None, dimensions: int, size: int
) -> tuple[np.ndarray | None, np.ndarray | None]:
    if cell is None:
        if positions is not None:
            raise InputError("positions need a cell")
        return None, None
    rows = np.atleast_2d(finite_array("cell", cell, real=True))
    if rows.ndim != 2 or not len(rows) == np.linalg.matrix_rank(rows) == dimensions:
        raise InputError(f"cell must have {dimensions} independent vectors as its rows")
    if positions is None:
        return rows, None
    centres = finite_array("positions", positions, real=True)
    if centres.shape != (size, rows.shape[1]):
        raise InputError(f"positions must have shape {(size, rows.shape[1])}, not {centres.shape}")
    return rows, centres


def _sampled(function: Callable[..., ArrayLike], dimensions: int, points: Points) -> np.ndarray:
    k = np.sqrt([2.0, 3.0, 5.0])[:dimensions]
    value = finite_array("H(k)", function(*k))
    for shifted in k + 2 * np.pi * np.eye(dimensions):
        if np.abs(function(*shifted) - value).max() > 1e-9 * np.abs(value).max():
            raise InputError(
                "H(k) must have the period 2 pi in each component of k: use the reciprocal basis, "
                "and leave the positions of the orbitals out of its phases"
            )
    grid = KGrid.stated(points, np.ones(dimensions, bool), len(np.atleast_1d(value))).points
    momenta = itertools.product(*(2 * np.pi * np.arange(n) / n for n in grid))
    values: Any = [function(*k) for k in momenta]
    return finite_array("H(k)", values).reshape(*grid, *value.shape)
