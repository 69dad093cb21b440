"""A lattice given by its hopping matrices."""

import copy
import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from adanrg.core.errors import InputError, finite_array, real_number, switch, whole_number
from adanrg.core.numerics.matrices import adjoint, components
from adanrg.dmft.lattices.k_grid import MAX_ELEMENTS, KGrid, Points
from adanrg.dmft.lattices.k_path import Path, checked_path
from adanrg.dmft.lattices.k_sum import KSum, on_grid
from adanrg.dmft.lattices.multiband import MAX_ORBITALS, Arrays, Multiband, plain

MAX_DISTANCE = 10_000
_SYMMETRIC_POINTS = {1: 96, 2: 24, 3: 12}  # by the number of directions with hopping
_LARGE_CELL = 16  # with more rows, half as many points are probed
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
        cell: The lattice vectors, as rows. Results in SI units take them to be in angstroms.
        positions: The Cartesian centre of each row of H, in the unit of `cell`.
        path: Where pictures and exports show A(k, omega): rows of a label and a point k, in
            fractions of the reciprocal vectors. A "|" between two rows is a jump.
        mesh: The k-points in each direction, if H(R) was interpolated from so few. That can break
            symmetries, so sites that are equivalent on this mesh count as equivalent.

    Examples:
        >>> chain = TightBinding({(1,): [[-0.5]]})
        >>> chain.hamiltonian([[0], [np.pi]]).real.ravel().tolist()
        [-1.0, 1.0]
    """

    sums_over_k = True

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
        path: Path | None = None,
        mesh: Sequence[int] | None = None,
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
                f"the lattice has {self.orbitals} orbitals, more than the limit of {MAX_ORBITALS}"
            )
        if not moves.any():
            raise InputError(
                "hoppings has no H(R) other than zero for any R other than 0; "
                "the atomic limit is Bethe(0)"
            )
        self._vectors, self._matrices = vectors[moves], matrices[moves]
        self.cell, self.positions = _geometry(cell, positions, vectors.shape[1], size)
        self.path = None if path is None else checked_path(path, vectors.shape[1])
        self.mesh = None if mesh is None else _checked_mesh(mesh, vectors.shape[1])
        self.grid = KGrid.stated(points, self.directions)
        if points is None:
            self.grid = KGrid.following(self._vectors, self._matrices)
        self.grid.checked(size, "points")
        self._refine = real_number("refine", refine, at_least=0.1, at_most=100)
        self.has_default_grid = points is None and self._refine == 1
        if self._refine != 1:
            self.grid = self.grid.scaled(self._refine).checked(size, "refine")
        self._sums: dict[Any, tuple[np.ndarray, KSum]] = {}

    @classmethod
    def from_k(
        cls,
        hamiltonian: Callable[..., ArrayLike] | ArrayLike,
        dimensions: int,
        points: Points = None,
        **options: Any,
    ) -> "TightBinding":
        """A lattice from its H(k).

        Args:
            hamiltonian: A function H(k1, ...) of period 2 pi. Or its values at k = 2 pi j / n, of
                shape (n1, ..., W, W), or (n1, ...) for one band, which a Fourier series joins.
            dimensions: The number of components of k.
            points: The k-grid, as for the class.
            **options: The other arguments of the class.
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
            # On the edge of the supercell, R and its periodic copies share the term.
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
        """The matrices H(k), shape (..., W, W), at the momenta `k` of shape (..., dimensions)."""
        momenta = np.atleast_1d(finite_array("k", k, real=True))
        if momenta.shape[-1] != len(self.points):
            raise InputError(f"k must have {len(self.points)} components, not {momenta.shape[-1]}")
        return self.local + np.tensordot(np.exp(1j * momenta @ self._vectors.T), self._matrices, 1)

    @property
    def points(self) -> tuple[int, ...]:
        """The number of points of the k-grid, in each of its directions."""
        return self.grid.points

    @property
    def directions(self) -> np.ndarray:
        """Whether H depends on each component of k."""
        return np.asarray(self._vectors.any(axis=0))

    @property
    def terms(self) -> tuple[np.ndarray, np.ndarray]:
        """Every R but zero, and its H(R)."""
        return self._vectors, self._matrices

    @property
    def geometry(self) -> tuple[np.ndarray, np.ndarray]:
        """Cell and positions. Where not given: a unit cube, with all orbitals at its corner."""
        cell = np.eye(len(self.points)) if self.cell is None else self.cell
        origin = np.zeros((len(self.local), cell.shape[1]))
        return cell, origin if self.positions is None else self.positions

    @property
    def cartesian_axes(self) -> np.ndarray:
        """The numbers of those along which anything hops."""
        reach = np.abs(self._vectors @ self.geometry[0]).max(axis=0)
        return np.flatnonzero(reach > 1e-9 * reach.max())

    @property
    def refinement(self) -> float:
        """How much denser than the default the grid is, in each direction."""
        default = KGrid.following(self._vectors, self._matrices).points
        return float((np.prod(self.points) / np.prod(default)) ** (1 / self.directions.sum()))

    @cached_property
    def hoppings(self) -> np.ndarray:
        return np.linalg.norm(self._matrices, axis=(0, 2))

    @cached_property
    def coarse(self) -> "TightBinding":
        return self._on(self.grid.coarse)

    def refined(self, factor: float) -> "TightBinding":
        """With `factor` times the points in each direction."""
        other = self._on(self.grid.scaled(factor).checked(len(self.local), "refine"))
        vars(other).update(_refine=self._refine * factor)
        return other

    @cached_property
    def regridded(self) -> "TightBinding":
        """On a finer grid if there is room for one, to tell the error of this one."""
        finer = self.grid.scaled(_FINER)
        return self._on(finer if finer.fits(len(self.local)) else self.grid.scaled(_COARSER))

    @property
    def on_its_mesh(self) -> "TightBinding | None":
        if self.mesh is None or not (grid := KGrid(tuple(self.mesh), self.grid.axes)).fits(
            len(self.local)
        ):
            return None
        other = self._on(self.grid)
        other.symmetric_samples = on_grid(self._vectors, self._matrices, grid.points)
        return other

    def hybridization(self, zeta: np.ndarray) -> np.ndarray:
        whole = np.arange(zeta.shape[1])
        return self.on_sites(np.zeros(len(zeta)), [zeta], [whole], np.zeros(len(whole)))[0]

    def on_sites(
        self, z: np.ndarray, zetas: Arrays, sites: Arrays, zeeman: np.ndarray, statics: Arrays = ()
    ) -> list[np.ndarray]:
        spins = len(zeeman) // len(self.local)
        linked = np.kron(self._linked, np.eye(spins)) != 0
        for zeta, own in zip(zetas, sites, strict=True):
            linked[np.ix_(own, own)] |= zeta.any(axis=0)
        static = np.zeros(linked.shape, complex)
        for shifted_sigma, own in zip(statics, sites, strict=False):
            static[np.ix_(own, own)] = shifted_sigma
        deltas = [np.zeros(zeta.shape, complex) for zeta in zetas]
        done: dict[Any, tuple[np.ndarray, list[np.ndarray]]] = {}
        for block in components(linked):
            parts = [(i, np.flatnonzero(np.isin(own, block))) for i, own in enumerate(sites)]
            if not (parts := [(i, rows) for i, rows in parts if len(rows)]):
                continue
            ends = np.cumsum([0] + [len(rows) for _, rows in parts])
            slices = list(itertools.starmap(slice, itertools.pairwise(ends)))
            zeta = np.zeros((len(z), ends[-1], ends[-1]), complex)
            for (i, rows), span in zip(parts, slices, strict=True):
                zeta[:, span, span] = zetas[i][:, rows[:, None], rows]
            order = np.concatenate([sites[i][rows] for i, rows in parts])
            order = np.append(order, np.setdiff1d(block, order))
            # The two spins of the same orbitals have one key, and often one zeta.
            key = spins, tuple((order - (order % spins).min()).tolist()), tuple(ends.tolist())
            fields = zeeman[order] * (np.arange(len(order)) >= ends[-1])
            if key not in done or fields.any() or not np.array_equal(zeta, done[key][0]):
                grid = self._sum(*key, static[np.ix_(order, order)], fields, int(order[0] % spins))
                done[key] = zeta, grid.hybridizations(z, zeta, slices)
            for (i, rows), delta in zip(parts, done[key][1], strict=True):
                deltas[i][:, rows[:, None], rows] = delta
        return deltas

    def far_from_axis(
        self, z: np.ndarray, zetas: Arrays, sites: Arrays, zeeman: np.ndarray
    ) -> list[np.ndarray]:
        whole = self.whole_zeta(z, zetas, sites, zeeman)
        samples = self.for_flavours(self.symmetric_samples, whole.shape[1])
        green = np.array([np.linalg.inv(each - samples).mean(axis=0) for each in whole])
        pairs = zip(zetas, sites, strict=True)
        return [zeta - np.linalg.inv(green[:, own[:, None], own]) for zeta, own in pairs]

    def samples(self, flavours: int) -> np.ndarray:
        grid = self.grid.coarse
        values = on_grid(grid.components(self._vectors), self._matrices, grid.points)
        return self.for_flavours(values, flavours)

    def arguments(self) -> dict[str, Any]:
        stated: dict[str, Any] = {"points": list(self.points)}
        if self.grid.is_rotated:
            stated = {"points": None, "refine": self._refine}
        for name, table in (("cell", self.cell), ("positions", self.positions)):
            stated |= {} if table is None else {name: table.tolist()}
        stated |= {name: value for name in ("path", "mesh") if (value := getattr(self, name))}
        return stated | {
            "vectors": [[0] * len(self.points), *self._vectors.tolist()],
            "matrices": plain(np.concatenate([self.local[None], self._matrices])),
            "spinors": self.spinors,
            "precision": self.precision,
        }

    def __eq__(self, other: object) -> bool:
        unknown = {"mesh": None}
        return isinstance(other, TightBinding) and (
            self.arguments() | unknown == other.arguments() | unknown
        )

    def __repr__(self) -> str:
        grid = " x ".join(map(str, self.points))
        return f"<TightBinding of {self.orbitals} orbital(s) on {grid} k-points>"

    def _sum(
        self,
        spins: int,
        flavours: tuple[int, ...],
        ends: tuple[int, ...],
        static: np.ndarray,
        zeeman: np.ndarray,
        spin: int,
    ) -> KSum:
        """Over these `flavours`, of which those between successive `ends` are a site.

        The last one is kept for each `spin`.
        """
        # A common shift changes no band's shape, and rounding must not cost a new sum.
        static = ((static - static[0, 0] * np.eye(len(static))) / self.hopping).round(6)
        shifts = np.vstack([static, zeeman])
        key = spins, flavours, ends, shifts.any() and (spin,)
        if key not in self._sums or not np.array_equal(shifts, self._sums[key][0]):
            rows, own = np.divmod(flavours, spins)
            matrices = np.concatenate([self.local[None], self._matrices])[:, rows[:, None], rows]
            matrices = matrices * (own[:, None] == own)
            matrices[0] += np.diag(zeeman)
            levels = self.hopping * static + matrices[0]
            for start, stop in itertools.pairwise(ends):
                matrices[0, start:stop, start:stop] = 0  # a site's levels are in its zeta
            vectors = self.grid.components(np.vstack([0 * self._vectors[0], self._vectors]))
            options = self.points, self.hopping, ends[-1], levels - matrices[0]
            self._sums[key] = shifts, KSum(vectors, matrices, *options)
        return self._sums[key][1]

    @cached_property
    def _linked(self) -> np.ndarray:
        return np.abs(self._matrices).sum(axis=0) + np.abs(self.local)

    @cached_property
    def symmetric_samples(self) -> np.ndarray:
        """Equally many points along all axes: only such a grid has every symmetry."""
        hops = self.directions
        count = _SYMMETRIC_POINTS[int(hops.sum())] // (2 if len(self.local) > _LARGE_CELL else 1)
        points = tuple(count if moves else 1 for moves in hops)
        return on_grid(self._vectors, self._matrices, points)

    def _on(self, grid: KGrid) -> "TightBinding":
        other = copy.copy(self)
        vars(other).update(grid=grid, _sums={})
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


def _checked_mesh(mesh: Any, dimensions: int) -> list[int]:
    if np.ndim(mesh) != 1 or len(mesh) != dimensions:
        raise InputError(f"mesh must be {dimensions} whole numbers, not {mesh!r}")
    return [whole_number("mesh", count, at_most=MAX_DISTANCE) for count in mesh]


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
    stated = KGrid.stated(points, np.ones(dimensions, bool))
    grid = stated.checked(len(np.atleast_1d(value)), "points").points
    momenta = itertools.product(*(2 * np.pi * np.arange(n) / n for n in grid))
    values: Any = [function(*k) for k in momenta]
    return finite_array("H(k)", values).reshape(*grid, *value.shape)
