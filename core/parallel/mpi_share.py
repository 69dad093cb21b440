"""MPI ranks that work through one chain, or one long sum, together."""

import os
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from adanrg.core.numerics.threads import WorkShare

_SPIN_SECONDS = 2e-3
_LARGEST_MESSAGE = 2**24  # elements; MPI counts them in 32 bits
Value = TypeVar("Value")


class StoppedError(Exception):
    """Another rank has failed."""


def wait(request: Any, spin_seconds: float = _SPIN_SECONDS, patience: float = np.inf) -> bool:
    """Whether the request ended within `patience` seconds.

    A long wait sleeps: a blocking call would spin on a core that others may need.
    """
    start = time.perf_counter()
    while not request.Test():
        if (waited := time.perf_counter() - start) > patience:
            return False
        if waited > spin_seconds:
            time.sleep(2e-4)
        elif hasattr(os, "sched_yield"):
            os.sched_yield()
    return True


class MPIWorkShare(WorkShare):
    """Members meet before every exchange and on leaving, so that none waits for a lost one."""

    def __init__(self, comm: Any) -> None:
        self._comm, self._is_whole = comm, True
        self.rank, self.size = comm.Get_rank(), comm.Get_size()

    def combine(self, *arrays: np.ndarray) -> None:
        from mpi4py import MPI

        self._meet(leaving=False)
        if not self._is_whole:
            raise StoppedError
        for array in arrays if self.size > 1 else ():
            flat = array.reshape(-1)
            for start in range(0, len(flat), _LARGEST_MESSAGE):
                # All have arrived, and data move only while they poll: so nobody sleeps.
                part = flat[start : start + _LARGEST_MESSAGE]
                wait(self._comm.Iallreduce(MPI.IN_PLACE, part), spin_seconds=np.inf)

    def leave(self) -> None:
        self._meet(leaving=True)
        self._comm.Free()

    def _meet(self, leaving: bool) -> None:
        if self._is_whole and self.size > 1:
            mine, leavers = np.array([leaving], np.int32), np.zeros(1, np.int32)
            wait(self._comm.Iallreduce(mine, leavers))
            self._is_whole = not leavers[0]


class MPISlices:
    """Rounding on unlike nodes, or an error, may lead one rank to another sum than the rest. They
    notice that at their next meeting, and from there on each sums alone.
    """

    def __init__(self, comm: Any) -> None:
        self._comm, self._is_in_step = comm, True
        self.rank, self.size = comm.Get_rank(), comm.Get_size()

    def gathered(self, mark: object, own: Callable[[], Value]) -> list[Value] | None:
        """What `own` gives on each rank, or None unless all have come with the same `mark`."""
        if not self._is_in_step:
            return None
        parts = self._meet(mark, own())
        return parts if self._is_in_step else None

    def leave(self) -> None:
        if self._is_in_step:
            self._meet(None, None)

    def _meet(self, mark: object, part: Any) -> list[Any]:
        wait(self._comm.Ibarrier())
        marks, parts = zip(*self._comm.allgather((mark, part)), strict=True)
        self._is_in_step = mark is not None and all(each == mark for each in marks)
        return list(parts)
