"""MPI ranks that all run the same calculation, and each do a slice of its long sums."""

from collections.abc import Callable
from typing import Any, TypeVar

from adanrg.core.parallel.mpi_share import wait

Value = TypeVar("Value")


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
