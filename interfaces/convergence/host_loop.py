"""Whether the Sigma of a host's loop has converged.

A host's own criteria may be off, or look only at numbers that stand still in an insulator.
"""

from collections.abc import Mapping

import numpy as np

TOLERANCE = 0.01  # of the dynamic part of Sigma
_ROUNDING = 1e-12

Blocks = Mapping[str, np.ndarray]


class HostLoop:
    """The last two iterations of one impurity. Blocks are (n, W, W), at positive frequencies."""

    def __init__(self) -> None:
        self._steps: list[tuple[Blocks, Blocks]] = []

    def record(self, given: Blocks, solved: Blocks) -> None:
        """The Sigma that the lattice was given, and the one that the solver returned for it."""
        self._steps = [*self._steps[-1:], (given, solved)]

    def doubt(self) -> str | None:
        """Why the loop has not converged, or None."""
        if not self._steps:
            return None
        solved = self._steps[-1][1]
        for name, block in solved.items():
            # A Mott orbital's large Sigma must not hide that of a metallic one.
            own = np.abs(block - block[-1]).max(axis=0).diagonal() + TOLERANCE * np.abs(block).max()
            sizes = np.sqrt(np.outer(own, own))
            if (distance := self._distance({name: 1}, sizes)) > TOLERANCE:
                return f"Sigma is still about {distance:.0%} from its fixed point"
            if "up" in name and (other := name.replace("up", "down")) in solved:
                # Near an instability, a small splitting grows for many iterations.
                sizes = np.abs(block - solved[other]).max() + TOLERANCE * sizes
                if (distance := self._distance({name: 1, other: -1}, sizes)) > TOLERANCE:
                    return (
                        f"the spin splitting of Sigma is about {distance:.0%} from its fixed point"
                    )
        return None

    def _distance(self, signs: Mapping[str, int], sizes: np.ndarray) -> float:
        """Of a sum of blocks, in units of `sizes`. A slow loop is many residuals from its end."""
        table = [
            [sum(sign * each[name] for name, sign in signs.items()) for each in step]
            for step in self._steps
        ]
        given, solved = np.array(table).swapaxes(0, 1) / (sizes + _ROUNDING / TOLERANCE)
        residuals = solved - given
        # The secant through the two iterations, which holds for any mixing.
        step, change = (np.linalg.norm(each[-1] - each[0]) for each in (given, residuals))
        return float(np.abs(residuals[-1]).max() * max(1, step / (change + _ROUNDING)))
