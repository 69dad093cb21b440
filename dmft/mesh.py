"""The fixed frequency mesh on which a loop keeps Gamma, and the distance between two Gammas."""

from functools import cached_property

import numpy as np

from adanrg.solver.spectra.bins import BinGrid
from adanrg.solver.spectra.broadening import cell_edges, mesh_between, windows

# A solver sees Gamma to about this relative resolution. Finer detail, such as the edge of a gap,
# is far from linear in the loop's state, and must not steer the mixer.
_RESOLUTION, _DETAIL = 0.1, 0.02
TRUST = 1.5  # the factor by which a mixed Gamma may differ from that of the plain step
LEAST_SHARE = 0.1
# Symmetries as (order of frequencies, spins flipped, the deviation that is only rounding).
# No field breaks the second, so it may allow for the solver's single precision.
_SYMMETRIES = ((1, True, 1e-10), (-1, True, 1e-6), (-1, False, 1e-10))
_SMALL_DELTA = 0.05  # in units of t: a smaller Delta(i nu) is compared to this, not to itself


class LoopMesh:
    """Tables on it are (frequency, column). `hopping` is t, the square root of Delta's weight."""

    def __init__(self, omega: np.ndarray, hopping: float, resolution: float) -> None:
        self.omega = omega
        self.cells = np.diff(cell_edges(omega))
        self._hopping = hopping
        # The imaginary axis shows a narrow quasiparticle peak, whose weight is next to nothing.
        self._lowest = lowest = np.pi * resolution
        nu = lowest * 2.0 ** np.arange(max(int(np.log2(hopping / lowest)), 0) + 1)[:, None]
        self._to_imaginary_axis = self.cells / (np.pi * hopping * (1j * nu - omega))

    @cached_property
    def _windows(self) -> np.ndarray:
        """Each about as wide as the solver's resolution there."""
        return windows(self.omega, _RESOLUTION, _RESOLUTION * self._lowest)

    @cached_property
    def _blur(self) -> np.ndarray:
        rows = self._windows * np.sqrt(self.cells)
        # Neighbours overlap, so each gets half of the square of a smooth table.
        return rows / (2**0.5 * np.linalg.norm(rows, axis=1, keepdims=True))

    @staticmethod
    def nodes(resolution: float, top: float) -> np.ndarray:
        """The nodes that the solver's curves have at this resolution."""
        return mesh_between(BinGrid.spanning(1e-3 * resolution, top, 1), resolution / 2)

    def project(self, omega: np.ndarray, table: np.ndarray) -> np.ndarray:
        """A piecewise-linear table on this mesh, with its weight kept however sharp its peaks are.

        Spin and particle-hole symmetry survive rounding errors.
        """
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

    def table(self, delta: np.ndarray) -> np.ndarray:
        """The columns of Gamma, from a medium's Delta."""
        return -delta.imag.reshape(len(delta), -1)

    def admitted(self, gamma: np.ndarray) -> np.ndarray:
        return self.symmetrized(np.maximum(gamma, 0))

    def negative_part(self, gamma: np.ndarray) -> np.ndarray:
        return np.minimum(gamma, 0)

    def trusted(
        self, proposal: np.ndarray, plain: np.ndarray, before: np.ndarray, loose: bool
    ) -> np.ndarray:
        """The mixer's proposal, kept near the plain step from `before`.

        Where Gamma is tiny, as in a gap, the mixer's fit says nothing. Left alone, it would keep
        bringing back a quasiparticle peak that has died. `loose` only keeps Gamma positive.
        """
        if loose:
            gamma = np.maximum(proposal, LEAST_SHARE * np.minimum(before, plain))
            # Beside a moving edge this adds much weight, which the solver would take for real.
            added, held = (self._windows * self.cells) @ np.array([gamma - proposal, gamma])
            return gamma * (1 - self._windows.T @ np.minimum(added / (held + 1e-300), 0.5))
        return np.clip(proposal, plain / TRUST, plain * TRUST)

    def symmetrized(self, gamma: np.ndarray) -> np.ndarray:
        for frequencies, flip, rounding in _SYMMETRIES:
            image = gamma[::frequencies]
            if flip and gamma.shape[1] % 2 == 0:
                image = image[:, np.arange(gamma.shape[1]) ^ 1]
            if (self.cells @ np.abs(gamma - image)).max() <= rounding * self._hopping**2:
                gamma = (gamma + image) / 2
        return gamma

    def weight(self, table: np.ndarray) -> float:
        """The largest integral of |table|, in units of that of Gamma."""
        return float((self.cells @ np.abs(table)).max() / (np.pi * self._hopping**2))

    def residual(self, gamma: np.ndarray, change: np.ndarray) -> float:
        """The larger of the relative changes of Gamma, integrated, and of Delta(i nu)."""
        relative = self._to_imaginary_axis @ change / self._sizes(gamma)
        return max(self.weight(change), float(np.abs(relative).max()))

    def vector(self, change: np.ndarray) -> np.ndarray:
        """A linear image of `change` whose length is close to `residual`, if it is smooth."""
        real_axis = np.sqrt(self.cells / self._hopping**3)[:, None] * change / 2
        real_axis = np.concatenate([self._blur @ real_axis, _DETAIL * real_axis])
        imaginary_axis = (
            self._to_imaginary_axis @ change / np.sqrt(len(self._to_imaginary_axis) / 4)
        )
        return np.concatenate([real_axis, imaginary_axis.real, imaginary_axis.imag]).ravel()

    def resolved_size(self, change: np.ndarray) -> float:
        """The part of the residual that a solver can see."""
        return float(np.linalg.norm(self.vector(change)))

    def _sizes(self, gamma: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(self._to_imaginary_axis @ gamma), _SMALL_DELTA)
