"""The bands of H(k) + Re Sigma(0) of a `TightBinding`, with the velocities between them."""

import itertools
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from adanrg.core.numerics.matrices import adjoint
from adanrg.dmft.lattices.dressed import DressedLattice
from adanrg.dmft.lattices.k_grid import KGrid
from adanrg.dmft.lattices.k_sum import on_grid
from adanrg.dmft.lattices.tight_binding import TightBinding

_OFFSET = np.array([0.37, 0.19, 0.43])  # in steps: keeps the grid off the crossings of bands
_TURN, HALVINGS = 0.04, 6  # a cell in which a state rotates by more radians is halved, so often
_MOST_HALVED = 500_000  # elements of H(k) in the parts of those cells
_DEGENERATE = 1e-9  # in units of the hopping
_AT_ONCE = 2**20  # phases exp(i k.R)


class Block:
    """Flavours that hop only among themselves, with the current of the Peierls substitution."""

    def __init__(
        self, dressed: DressedLattice, mu: float, flavours: np.ndarray, direction: np.ndarray
    ) -> None:
        sites, lattice = dressed.sites, dressed.sites.lattice
        assert isinstance(lattice, TightBinding)
        self.dressed, self.mu, self.flavours, self.lattice = dressed, mu, flavours, lattice
        (vectors, matrices), (cell, positions) = lattice.terms, lattice.geometry
        rows, spin = np.divmod(flavours, sites.spins)
        self.vectors = np.vstack([0 * vectors[0], vectors])
        hoppings = matrices[:, rows[:, None], rows] * (spin[:, None] == spin)
        self.matrices = np.concatenate([sites.local[np.ix_(flavours, flavours)][None], hoppings])
        along = positions[rows] @ direction
        distances = (self.vectors @ cell @ direction)[:, None, None] + along - along[:, None]
        self.current = 1j * distances * self.matrices
        self.weight = float(np.linalg.det(cell @ cell.T)) ** -0.5
        # By site: where it lies in this block, and its shifted Sigma there.
        self._sites = [
            (np.searchsorted(flavours, own[inside]), shifted_sigma[:, inside][:, :, inside])
            for own, shifted_sigma in zip(sites.members, dressed.shifted_sigmas, strict=True)
            if (inside := np.isin(own, flavours)).any()
        ]

    @property
    def definition(self) -> list[np.ndarray]:
        return [self.matrices, self.current, *(part for site in self._sites for part in site)]

    def equals(self, other: "Block") -> bool:
        mine, theirs = self.definition, other.definition
        return len(mine) == len(theirs) and all(map(np.array_equal, mine, theirs))

    def shifted_sigma(self, omega: np.ndarray) -> np.ndarray:
        return self._in_block(self.dressed.at(omega))

    @cached_property
    def static(self) -> np.ndarray:
        return self._in_block([static[None] for static in self.dressed.statics])[0]

    @cached_property
    def levels(self) -> np.ndarray:
        """(frequency, flavour): the diagonal of h + Sigma - V_dc, on the mesh."""
        table = np.zeros((len(self.dressed.omega), len(self.flavours)), complex)
        for rows, shifted_sigma in self._sites:
            table[:, rows] = np.einsum("nii->ni", shifted_sigma)
        return table

    def mean_self_energy(self, vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """On the mesh: the mean of the shifted Sigma less `static`, in the states of these rows."""
        density = (vectors.T * weights) @ vectors.conj() / weights.sum()
        sigma = np.zeros(len(self.dressed.omega), complex) - np.vdot(density, self.static).real
        for rows, shifted_sigma in self._sites:
            sigma += np.tensordot(shifted_sigma, density[np.ix_(rows, rows)].conj(), 2)
        return sigma

    def states(self, elements: int, factor: float) -> "States":
        """On the lattice's grid times `factor`, or as fine as this many elements allow."""
        return States(self, self.lattice.grid.scaled_within(factor, len(self.flavours), elements))

    def _in_block(self, by_site: list[np.ndarray]) -> np.ndarray:
        whole = np.zeros((len(by_site[0]), len(self.flavours), len(self.flavours)), complex)
        for own, values in zip(self.dressed.sites.members, by_site, strict=True):
            rows = np.searchsorted(self.flavours, own[inside := np.isin(own, self.flavours)])
            whole[:, rows[:, None], rows] = values[:, inside][:, :, inside]
        return whole


class States:
    """At the centres of the cells of a grid, or of those that begin at `corners`, in steps.

    Values are (k, band), and `vectors` (k, row, band).
    """

    def __init__(self, block: Block, grid: KGrid, corners: np.ndarray | None = None) -> None:
        self._block, self.grid, self._corners = block, grid, corners
        self._angles = 2 * np.pi * grid.components(block.vectors) / grid.points
        steps = [1j * step[:, None, None] * block.matrices for step in self._angles.T if step.any()]
        sums = self._summed(np.stack([block.matrices, block.current, *steps], axis=1))
        self.hamiltonian, self.velocity, *self._changes = np.ascontiguousarray(sums.swapaxes(0, 1))
        self.energies, self.vectors = np.linalg.eigh(self.hamiltonian + block.static)

    def means(self, operator: np.ndarray) -> np.ndarray:
        return (self.vectors.conj() * (operator @ self.vectors)).sum(axis=1).real

    def between_bands(self, operator: np.ndarray) -> np.ndarray:
        """(k, n, m): the squared matrix elements, with zeros for n = m."""
        squares = np.abs(adjoint(self.vectors) @ operator @ self.vectors) ** 2
        return squares * (1 - np.eye(squares.shape[1]))

    def by_axis(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Its values, on a last axis, for the change of H(k) in a step along each direction."""
        return np.stack([function(change) for change in self._changes], -1)

    @cached_property
    def speeds(self) -> np.ndarray:
        return self.means(self.velocity) ** 2

    @cached_property
    def slopes(self) -> np.ndarray:
        """(k, band, direction): how far the energy moves to the next point."""
        return self.by_axis(self.means)

    @property
    def steps(self) -> np.ndarray:
        return np.linalg.norm(self.slopes, axis=2)

    @cached_property
    def turns(self) -> np.ndarray:
        """(k, n, m): the angle by which state n rotates towards m, on the way to the next point."""
        gaps = np.abs(self.energies[:, :, None] - self.energies[:, None])
        gaps += _DEGENERATE * self._block.dressed.sites.scale
        return np.sqrt(self.by_axis(self.between_bands).sum(axis=3)) / gaps

    def least_halved(self, turns: np.ndarray) -> float:
        """The angle above which cells with these `turns` (k,) are halved, within the room."""
        most = _MOST_HALVED // (self.hamiltonian[0].size * 2 ** self.slopes.shape[2])
        return max(_TURN, np.sort(turns)[-most - 1]) if most < len(turns) else _TURN

    def halved(self, chosen: np.ndarray) -> "States":
        """In the parts of the `chosen` cells, each cut in two along every direction."""
        points, corners = np.array(self.grid.points), self._corners
        if corners is None:
            corners = np.indices(self.grid.points).reshape(len(points), -1).T
            corners = corners + _OFFSET[: len(points)] - 0.5
        parts = np.where(points > 1, 2, 1)
        inside = np.array(list(itertools.product(*map(range, parts))))
        corners = ((parts * corners[chosen])[:, None] + inside).reshape(-1, len(points))
        return States(self._block, KGrid(tuple(parts * points), self.grid.axes), corners)

    def _summed(self, terms: np.ndarray) -> np.ndarray:
        if self._corners is None:
            phases = np.exp(1j * self._angles @ _OFFSET[: len(self.grid.points)])
            cells = self.grid.components(self._block.vectors)
            return on_grid(cells, phases[:, None, None, None] * terms, self.grid.points)
        # exp(i k.R) is a product over directions, each of which has few different factors.
        axes = [np.unique(angles, return_inverse=True) for angles in self._angles.T]

        def phases_at(k: np.ndarray) -> np.ndarray:
            factors = zip(k.T, axes, strict=True)
            each = (np.exp(1j * np.outer(x, a))[:, index] for x, (a, index) in factors)
            return np.asarray(math.prod(each))

        parts = np.array_split(self._corners + 0.5, 1 + len(self._corners) * len(terms) // _AT_ONCE)
        return np.concatenate([np.tensordot(phases_at(k), terms, 1) for k in parts])
