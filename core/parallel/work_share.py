"""The processes that work through one chain together."""

import numpy as np

from adanrg.core.numerics.threads import dealt_out


class WorkShare:
    """One process by default. Of several, each fills its share of an array of zeros."""

    rank, size = 0, 1

    def share(self, costs: np.ndarray) -> np.ndarray:
        """The indices of this member's tasks."""
        if self.size == 1:
            return np.arange(len(costs))
        return dealt_out(costs, self.size)[self.rank]

    def combine(self, *arrays: np.ndarray) -> None:
        """Replace each array, in place, by its sum over the members."""
