"""The fixed frequency mesh on which a loop keeps Gamma, and the distance between two Gammas."""

import numpy as np

from adanrg.solver.spectra.broadening import cell_edges

_ROUNDING = 1e-10


class LoopMesh:
    """Tables on it are (frequency, column). `hopping` is t, the square root of Delta's weight."""

    def __init__(self, omega: np.ndarray, hopping: float, lowest: float) -> None:
        self.omega = omega
        self.cells = np.diff(cell_edges(omega))
        self._hopping = hopping
        # The imaginary axis shows a narrow quasiparticle peak, whose weight is next to nothing.
        nu = lowest * 2.0 ** np.arange(max(int(np.log2(hopping / lowest)), 0) + 1)[:, None]
        self._to_imaginary_axis = self.cells / (np.pi * hopping * (1j * nu - omega))

    @staticmethod
    def symmetric(omega: np.ndarray) -> np.ndarray:
        positive = np.unique(np.abs(omega[omega != 0]))
        return np.concatenate([-positive[::-1], [0.0], positive])

    def sample(self, omega: np.ndarray, table: np.ndarray) -> np.ndarray:
        """A table on this mesh. Spin and particle-hole symmetry survive rounding errors."""
        gamma = np.column_stack([np.interp(self.omega, omega, column, 0, 0) for column in table.T])
        for image in (gamma[:, ::-1], gamma[::-1, ::-1], gamma[::-1]):
            if (self.cells @ np.abs(gamma - image)).max() <= _ROUNDING * self._hopping**2:
                gamma = (gamma + image) / 2
        return gamma

    def residual(self, change: np.ndarray) -> float:
        """The larger of the relative integral of |change|, and the change of Delta(i nu) / t."""
        integrated = (self.cells @ np.abs(change)).max() / (np.pi * self._hopping**2)
        return float(max(integrated, np.abs(self._to_imaginary_axis @ change).max()))

    def vector(self, change: np.ndarray) -> np.ndarray:
        """A linear image of `change` whose Euclidean length is close to `residual`."""
        real_axis = np.sqrt(self.cells / self._hopping**3)[:, None] * change
        imaginary_axis = self._to_imaginary_axis @ change
        return np.concatenate([real_axis, imaginary_axis.real, imaginary_axis.imag]).ravel()
