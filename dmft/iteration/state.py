"""What one iteration hands to the next: the bath, and the history for Anderson mixing."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

_RIDGE = 1e-6  # relative: keeps the fit solvable when past steps are nearly parallel
_GROWTH = 1.5  # a residual that grows by more than this discredits the history
_STAGNATION = 0.5  # a full history is dropped unless the residual fell to this share over it
_LONGEST_STEP = 10.0  # in units of the plain step
_SHORT_HISTORY = 3  # a history of at most this depth is never dropped for that
_MEMORY, _LARGEST_GAIN = 0.95, 100.0  # the power of `gain` that a step keeps, and its bound
_TRIES = 3  # of a correction that is not admissible, each half the last; then the plain step


@dataclass(frozen=True, eq=False)
class History:
    """Earlier states and their residuals (output minus input), one per row."""

    states: np.ndarray
    residuals: np.ndarray

    @classmethod
    def empty(cls, size: int) -> "History":
        return cls(np.zeros((0, size)), np.zeros((0, size)))

    def moved_to(self, state: np.ndarray, residual: np.ndarray) -> "History":
        """With this as its last entry, and the same steps before.

        For a solver that now answers a little differently: its slopes still hold, its values not.
        """
        return History(
            self.states + (state - self.states[-1]),
            self.residuals + (residual - self.residuals[-1]),
        )

    def gain(self, measure: Callable[[np.ndarray], np.ndarray], earlier: float) -> float:
        """How far the state must move to change the residual by one, along the slowest direction.

        A step shows only a lower bound. So the `earlier` value holds on, and slowly fades.
        """
        if len(self.states) < 2:
            return earlier
        step, change = (measure(rows[-1] - rows[-2]) for rows in (self.states, self.residuals))
        ratio = np.linalg.norm(step) / (np.linalg.norm(change) + 1e-300)
        return float(min(max(ratio, earlier**_MEMORY), _LARGEST_GAIN))

    def extended(
        self,
        state: np.ndarray,
        residual: np.ndarray,
        depth: int,
        measure: Callable[[np.ndarray], np.ndarray],
    ) -> "History":
        if len(self.states):
            before, now = (np.linalg.norm(measure(r)) for r in (self.residuals[-1], residual))
            # The last step is kept: it tells an overshoot, which needs damping, from a runaway.
            depth = min(depth, 1) if now > _GROWTH * before else depth
            # A full history that has brought no progress only keeps the steps short.
            oldest = np.linalg.norm(measure(self.residuals[0]))
            if _SHORT_HISTORY < depth < len(self.states) and now > _STAGNATION * oldest:
                depth = 0
        return History(
            np.vstack([self.states, state])[-depth - 1 :],
            np.vstack([self.residuals, residual])[-depth - 1 :],
        )


def propose(
    history: History,
    mixing: float,
    measure: Callable[[np.ndarray], np.ndarray],
    admissible: Callable[[np.ndarray], bool],
) -> np.ndarray:
    """The next state. `measure` maps a state linearly to a vector whose length matters.

    With the last state x, its residual r, and the differences dX and dR along the history,

        next = x + mixing r - (dX + mixing dR) c,    where c minimizes |measure(r - dR c)|.

    Anderson, J. ACM 12, 547, in the form of Walker and Ni, SIAM J. Numer. Anal. 49, 1715.
    """
    plain = history.states[-1] + mixing * history.residuals[-1]
    if len(history.states) == 1:
        return plain
    residual = measure(history.residuals[-1])
    steps, changes = np.diff(history.states, axis=0), np.diff(history.residuals, axis=0)
    measured = np.array([measure(change) for change in changes])
    overlaps = measured @ measured.T
    overlaps += np.diag(_RIDGE * overlaps.diagonal() + 1e-300)
    correction = -np.linalg.solve(overlaps, measured @ residual) @ (steps + mixing * changes)
    image = measure(correction)
    # A step against the flow heads for an unstable solution, which a plain loop would leave.
    if (image + mixing * residual) @ residual < 0:
        return plain
    longest = _LONGEST_STEP * np.linalg.norm(residual)
    fraction = min(1.0, longest / (np.linalg.norm(image) + 1e-300))
    for _ in range(_TRIES):
        if admissible(proposal := plain + fraction * correction):
            return proposal
        fraction /= 2
    return plain


@dataclass(frozen=True, eq=False)
class State:
    """`gamma` (frequency, K) has the coordinates of Gamma in `basis` (K, W, W).

    W counts the flavours of all solved sites, side by side.
    """

    omega: np.ndarray
    gamma: np.ndarray
    mu: float
    basis: np.ndarray
    staggered_field: float = 0.0  # acts for one iteration, to seed magnetic order
    # These four are set once the first iteration has chosen the mesh.
    resolution: float = 0.0
    band_edge: float = 0.0
    history: History | None = None
    repeats_truncation: bool = False
    jumps: int = 0  # solves on this grid since then, set back by a chain's new length
    double_counting: np.ndarray = field(default_factory=lambda: np.zeros(0))  # by solved site
    gain: float = 1.0  # the distance to the fixed point, in residuals
    k_refinement: float = 1.0  # what the loop has multiplied a default k-grid's points by

    def by_site(self, sizes: Sequence[int]) -> list[np.ndarray]:
        """Gamma (frequency, F, F) of each solved site, from their numbers of flavours."""
        basis = self.basis
        if basis.shape[1] < sum(sizes):  # one column serves all flavours, or one site both
            basis = np.kron(np.eye(sum(sizes) // basis.shape[1]), basis)
        ends = itertools.pairwise(np.cumsum([0, *sizes]))
        return [np.tensordot(self.gamma, basis[:, a:b, a:b], 1) for a, b in ends]

    def afresh(self) -> "State":
        """Without what holds only for the problem that led here."""
        return replace(self, history=None, repeats_truncation=False, jumps=0)
