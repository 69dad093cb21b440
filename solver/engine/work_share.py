"""The processes that work through one chain together."""

import heapq

import numpy as np


class WorkShare:
    """One process by default. Of several, each fills its share of an array of zeros."""

    rank, size = 0, 1

    def share(self, costs: np.ndarray) -> np.ndarray:
        """The indices of this member's tasks: the dearest go first, each to the least loaded."""
        if self.size == 1:
            return np.arange(len(costs))
        loads, mine = [(0.0, rank) for rank in range(self.size)], []
        for task in np.argsort(-costs, kind="stable").tolist():
            load, rank = loads[0]
            heapq.heapreplace(loads, (load + float(costs[task]), rank))
            if rank == self.rank:
                mine.append(task)
        return np.array(mine, dtype=np.int64)

    def combine(self, *arrays: np.ndarray) -> None:
        """Replace each array, in place, by its sum over the members."""
