"""Anderson mixing of the loop's state, guarded against leaving the physical region."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

_RIDGE = 1e-6
_GROWTH = 1.5  # a residual that grows by more than this discredits the history
_LONGEST_STEP = 10.0  # in units of the plain step


@dataclass
class Mixer:
    """Proposes the next input from earlier inputs and their residuals (output minus input)."""

    mixing: float
    history: int
    inputs: list[np.ndarray] = field(default_factory=list)
    residuals: list[np.ndarray] = field(default_factory=list)

    def next(
        self,
        state: np.ndarray,
        residual: np.ndarray,
        measure: Callable[[np.ndarray], np.ndarray],
        admissible: Callable[[np.ndarray], np.ndarray | None],
    ) -> np.ndarray:
        """`measure` maps a state linearly to a vector whose length matters. `admissible` returns
        a state with its rounding-level faults mended, or None if it is unphysical.
        """
        size = np.linalg.norm(measure(residual))
        if self.residuals and size > _GROWTH * np.linalg.norm(measure(self.residuals[-1])):
            self.inputs.clear()
            self.residuals.clear()
        self.inputs = [*self.inputs, state][-self.history - 1 :]
        self.residuals = [*self.residuals, residual][-self.history - 1 :]
        plain = state + self.mixing * residual
        if len(self.inputs) == 1:
            return plain
        steps, changes = np.diff(self.inputs, axis=0), np.diff(self.residuals, axis=0)
        measured = np.array([measure(change) for change in changes])
        overlaps = measured @ measured.T
        overlaps += np.diag(_RIDGE * overlaps.diagonal() + 1e-300)
        weights = np.linalg.solve(overlaps, measured @ measure(residual))
        correction = -np.tensordot(weights, steps + self.mixing * changes, 1)
        length = np.linalg.norm(measure(correction))
        if length > _LONGEST_STEP * size:
            correction *= _LONGEST_STEP * size / length
        for fraction in (1, 0.5, 0.25):
            if (proposal := admissible(plain + fraction * correction)) is not None:
                return proposal
        return plain
