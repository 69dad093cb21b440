"""What one iteration hands to the next. A checkpoint stores exactly this."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from adanrg.dmft.iteration.mixing import History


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
        return replace(self, history=None, repeats_truncation=False)
