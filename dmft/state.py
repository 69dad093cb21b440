"""What one iteration hands to the next. A checkpoint stores exactly this."""

from dataclasses import dataclass

import numpy as np

from adanrg.dmft.mixing import History


@dataclass(frozen=True, eq=False)
class State:
    """`gamma` is (frequency, column), with the flavours of each solved sublattice side by side."""

    omega: np.ndarray
    gamma: np.ndarray
    mu: float
    staggered_field: float = 0.0  # acts for one iteration, to seed magnetic order
    # The rest is set once the first iteration has chosen the mesh.
    resolution: float = 0.0
    band_edge: float = 0.0
    history: History | None = None
    cuts: np.ndarray | None = None  # the kept states, by (sublattice, ...), once they are frozen
