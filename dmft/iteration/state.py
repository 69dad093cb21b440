"""What one iteration hands to the next. A checkpoint stores exactly this."""

from dataclasses import dataclass, field, replace

import numpy as np

from adanrg.dmft.iteration.mixing import History
from adanrg.solver.numerics.matrices import diagonal_matrices


@dataclass(frozen=True, eq=False)
class State:
    """`gamma` (frequency, K) has the coordinates of Gamma in `basis` (K, W, W).

    W counts the flavours of all solved sites, side by side.
    """

    omega: np.ndarray
    gamma: np.ndarray
    mu: float
    staggered_field: float = 0.0  # acts for one iteration, to seed magnetic order
    # These four are set once the first iteration has chosen the mesh.
    resolution: float = 0.0
    band_edge: float = 0.0
    history: History | None = None
    repeats_truncation: bool = False
    basis: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        # Files before format version 3 give one band no basis.
        if self.basis is None or not self.basis.size:
            object.__setattr__(self, "basis", diagonal_matrices(np.eye(self.gamma.shape[1])))

    def by_site(self, flavours: int) -> np.ndarray:
        """Gamma as (frequency, solved site, F, F)."""
        whole = np.tensordot(self.gamma, self.basis, 1)
        if whole.shape[1] < flavours:
            whole = np.kron(whole, np.eye(flavours))
        sites = whole.shape[1] // flavours
        return np.einsum("nsisj->nsij", whole.reshape(-1, sites, flavours, sites, flavours))

    def afresh(self) -> "State":
        """Without what holds only for the problem that led here."""
        return replace(self, history=None, repeats_truncation=False)
