"""The fixed frequency mesh on which a loop keeps Gamma, and the distance between two Gammas."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from adanrg.core.numerics.bins import LOWEST_BIN, BinGrid
from adanrg.core.numerics.matrices import adjoint, is_diagonal, with_eigenvalues
from adanrg.core.numerics.meshes import cell_edges, mesh_between, windows
from adanrg.dmft.iteration.cell import Cell
from adanrg.dmft.iteration.symmetry import coordinates

# A solver sees Gamma to about this relative resolution. Finer detail, such as the edge of a gap,
# is far from linear in the loop's state, and must not steer the mixer.
_RESOLUTION, _DETAIL = 0.1, 0.02
_TRUST = 1.5  # the factor by which a mixed Gamma may differ from that of the plain step
_POLE = 4.0  # times the mean of Gamma at that resolution: so high a peak counts as a pole
_LEAST_SHARE = 0.1  # of the plain step's Gamma, where a moment lifts that bound
_LEAST_HOPPING = 0.1  # of the widest band's: a flatter band is held to no finer a tolerance
_SMALL_DELTA = 0.05  # in units of t: a smaller Delta(i nu) is compared to this, not to itself
_MOST_TAKEN_BACK = 0.5  # of Gamma, where that lower bound has added weight
_REAL_NORM, _IMAGINARY_NORM = 2, 4  # by trial: they bring the mixer's norm near the residual


class LoopMesh:
    """Tables on it are (frequency, column): coordinates in the cell's basis, with its symmetry.

    The unit of energy is t, the root of the weight of Delta.
    """

    def __init__(self, omega: np.ndarray, resolution: float, cell: Cell, mu: float) -> None:
        self.omega, self.cells = omega, np.diff(cell_edges(omega))
        self._hopping = hopping = cell.sites.scale
        self._basis, self._reflections = cell.basis, cell.reflections(mu)
        self._is_diagonal = is_diagonal(cell.basis)
        shares = np.concatenate([cell.sites.hoppings[site] for site in cell.solved]) / hopping
        # Each band's change counts against its own weight.
        pairs = np.outer(*[np.maximum(shares, _LEAST_HOPPING)] * 2)
        self._units = (np.abs(cell.basis) * pairs).max(axis=(1, 2))
        self._hops = (np.abs(cell.basis) * np.outer(shares, shares)).any(axis=(1, 2))
        # The imaginary axis shows a narrow quasiparticle peak, whose weight is next to nothing.
        self._lowest = lowest = np.pi * resolution
        nu = lowest * 2.0 ** np.arange(max(int(np.log2(hopping / lowest)), 0) + 1)[:, None]
        self._to_imaginary_axis = self.cells / (np.pi * hopping * (1j * nu - omega))

    @cached_property
    def _windows(self) -> np.ndarray:
        """Each about as wide as the solver's resolution there."""
        return windows(self.omega, _RESOLUTION, _RESOLUTION * self._lowest)

    @cached_property
    def _cell_shares(self) -> np.ndarray:
        """Takes a table to its weight in each window."""
        return self._windows * self.cells

    @cached_property
    def _blur(self) -> np.ndarray:
        rows = self._windows * np.sqrt(self.cells)
        # Neighbours overlap, so each gets half of the square of a smooth table.
        return rows / (2**0.5 * np.linalg.norm(rows, axis=1, keepdims=True))

    @staticmethod
    def nodes(resolution: float, top: float) -> np.ndarray:
        """The nodes that the solver's curves have at this resolution."""
        return mesh_between(BinGrid.spanning(LOWEST_BIN * resolution, top, 1), resolution / 2)

    def project(self, omega: np.ndarray, table: np.ndarray) -> np.ndarray:
        """A piecewise-linear table on this mesh, with its weight kept however sharp it is."""
        cuts = np.union1d(self.omega, omega[(omega > self.omega[0]) & (omega < self.omega[-1])])
        middles = (cuts[1:] + cuts[:-1]) / 2
        node = np.searchsorted(self.omega, cuts[:-1], "right") - 1
        # Shared between the two nearest nodes, so that the result follows a moving peak smoothly.
        upper = (middles - self.omega[node]) / np.diff(self.omega)[node]
        gamma = np.zeros((len(self.omega), table.shape[1]))
        for target, column in zip(gamma.T, table.T, strict=True):
            area = np.diff(cuts) * np.interp(middles, omega, column, 0, 0)
            target[:-1] += np.bincount(node, area * (1 - upper))
            target[1:] += np.bincount(node, area * upper)
        gamma /= self.cells[:, None]
        return self.admitted(gamma)

    def admitted(self, gamma: np.ndarray) -> np.ndarray:
        return self.symmetrized(gamma - self.negative_part(gamma))

    def negative_part(self, gamma: np.ndarray) -> np.ndarray:
        if self._is_diagonal:
            return np.minimum(gamma, 0)
        values, vectors = np.linalg.eigh(self._matrices(gamma))
        return self._columns(with_eigenvalues(vectors, np.minimum(values, 0)))

    def trusted(
        self, proposal: np.ndarray, plain: np.ndarray, before: np.ndarray, loose: bool
    ) -> np.ndarray:
        """The mixer's proposal, kept near the plain step from `before`.

        Where Gamma is tiny, as in a gap, the mixer's fit says nothing. Left alone, it would keep
        bringing back a quasiparticle peak that has died. `loose` only keeps Gamma positive.
        """
        if loose and self._is_diagonal:
            gamma = np.maximum(proposal, _LEAST_SHARE * np.minimum(before, plain))
            # Beside a moving edge this adds much weight, which the solver would take for real.
            added, held = self._cell_shares @ np.array([gamma - proposal, gamma])
            return gamma * (
                1 - self._windows.T @ np.minimum(added / (held + 1e-300), _MOST_TAKEN_BACK)
            )

        def bounded(wanted: np.ndarray, usual: np.ndarray) -> np.ndarray:
            if loose:
                return wanted - self.negative_part(wanted - _LEAST_SHARE * usual)
            if self._is_diagonal:
                return np.clip(wanted, usual / _TRUST, usual * _TRUST)
            return self._with_bounded_ratio(wanted, usual)

        # A pole that has moved by one cell is all outside the bounds, but must keep its weight.
        weights = bounded(*self._cell_shares @ np.array([proposal, plain]))
        return self._with_weights(bounded(proposal, plain), weights)

    def symmetrized(self, gamma: np.ndarray) -> np.ndarray:
        for frequencies, columns, within in self._reflections:
            image = gamma[::frequencies] @ columns
            if (self.cells @ np.abs(gamma - image)).max() <= within * self._hopping**2:
                gamma = (gamma + image) / 2
        return gamma * self._hops

    def weight(self, table: np.ndarray) -> float:
        """The largest integral of |table|, in units of that of Gamma."""
        return float((self.cells @ np.abs(table) / self._units).max() / (np.pi * self._hopping**2))

    def residual(self, gamma: np.ndarray, change: np.ndarray) -> float:
        """The larger of the relative changes of Gamma, integrated, and of Delta(i nu).

        A pole that moves by a hair changes Gamma wholly, so there only each window's weight counts.
        """
        relative = self._to_imaginary_axis @ change / self._sizes(gamma)
        poles = self._poles(gamma)
        shares = self._cell_shares[poles]
        moved = np.abs(shares @ change) / shares.sum(axis=1, keepdims=True)
        counted = self._windows[poles].T @ moved + self._apart_from(poles) * np.abs(change)
        return max(self.weight(counted), float(np.abs(relative).max()))

    def measure(self, gamma: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Maps a change of `gamma` linearly to a vector: the residual that a solver can see."""
        detail = _DETAIL * self._apart_from(self._poles(gamma))
        widths = np.sqrt(self.cells / self._hopping**3)[:, None] / _REAL_NORM
        log_frequencies = self._to_imaginary_axis / np.sqrt(
            len(self._to_imaginary_axis) / _IMAGINARY_NORM
        )

        def vector(change: np.ndarray) -> np.ndarray:
            real, imaginary = widths * change / self._units, log_frequencies @ change / self._units
            parts = self._blur @ real, detail * real, imaginary.real, imaginary.imag
            return np.concatenate(parts).ravel()

        return vector

    def _poles(self, gamma: np.ndarray) -> np.ndarray:
        """Which windows hold one."""
        sizes, windows = np.abs(gamma), self._windows
        means = self._cell_shares @ sizes / (windows @ self.cells)[:, None]
        heights = np.array([(windows * column).max(axis=1) for column in sizes.T]).T
        on_diagonal = np.einsum("kii->k", np.abs(self._basis)) > 0
        return (heights > _POLE * windows.max(axis=1)[:, None] * means)[:, on_diagonal].any(axis=1)

    def _apart_from(self, poles: np.ndarray) -> np.ndarray:
        """(frequency, 1): the share of the other windows."""
        return self._windows[~poles].sum(axis=0)[:, None]

    def _sizes(self, gamma: np.ndarray) -> np.ndarray:
        """Of Delta(i nu). An off-diagonal element goes by the diagonal ones that it joins."""
        own = np.maximum(np.abs(self._to_imaginary_axis @ gamma), _SMALL_DELTA * self._units**0.5)
        roots = np.sqrt(own @ np.abs(np.einsum("kii->ki", self._basis)))
        pairs = np.einsum("ni,kij,nj->nk", roots, np.abs(self._basis), roots)
        return pairs / np.count_nonzero(self._basis, (1, 2))

    def _with_bounded_ratio(self, proposal: np.ndarray, plain: np.ndarray) -> np.ndarray:
        """The bounds hold for the eigenvalues of the ratio, so in every basis alike."""
        root, divide = self._roots(plain)
        ratios, axes = np.linalg.eigh(divide @ self._matrices(proposal) @ divide)
        return self._columns(with_eigenvalues(root @ axes, np.clip(ratios, 1 / _TRUST, _TRUST)))

    def _with_weights(self, gamma: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Scaled smoothly, so that each window's share of it has the given weight."""
        held = self._cell_shares @ gamma
        if self._is_diagonal:
            return gamma * (self._windows.T @ (weights / (held + 1e-300)))
        window, node = np.nonzero(self._windows > 1e-9)
        factors = (self._roots(weights)[0] @ self._roots(held)[1])[window]
        shares = self._columns(factors @ self._matrices(gamma)[node] @ adjoint(factors))
        scaled = np.zeros_like(gamma)
        np.add.at(scaled, node, self._windows[window, node, None] * shares)
        return scaled

    def _roots(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The square root of each matrix, and its inverse where that exists."""
        values, vectors = np.linalg.eigh(self._matrices(table))
        roots = np.sqrt(np.maximum(values, 0))
        usable = roots > 1e-6 * roots[:, -1:] + 1e-100
        inverses = usable / np.where(usable, roots, 1)
        return with_eigenvalues(vectors, roots), with_eigenvalues(vectors, inverses)

    def _matrices(self, table: np.ndarray) -> np.ndarray:
        return np.tensordot(table, self._basis, 1)

    def _columns(self, matrices: np.ndarray) -> np.ndarray:
        return coordinates(matrices, self._basis).real
