"""The processes that share one solve."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import numpy as np

from adanrg.solver.engine.work_share import WorkShare
from adanrg.solver.parallel.cores import blas_threads

Value = TypeVar("Value")
Report = Callable[[float], None]
Job = Callable[[Any, Report, WorkShare], Value]


class Processes(ABC):
    """Under MPI every method is collective; the defaults here serve a single program."""

    is_root = True
    size = 1  # processes
    on_this_host = 1  # of them; to read it is collective too

    @abstractmethod
    def map(self, job: Job[Value], tasks: Sequence[Any], report: Report) -> list[Value]:
        """`job(task, report, work_share)` for every task, in order."""

    def sharing(self, tasks: int) -> int:
        """How many of the processes work on that many tasks."""
        return min(self.size, tasks)

    def own_cores(self) -> int:
        """How many this process may use while no task runs."""
        return self.size

    def together(self, action: Callable[[], Value]) -> Value:
        """Run `action` on every rank. If it fails on one, it fails on all."""
        return action()

    def on_root(self, action: Callable[[], Value]) -> Value:
        """Run `action` on one rank, and give its value or its error to all."""
        return action()

    def require_same(self, fingerprint: tuple[str, list[np.ndarray]]) -> None:  # noqa: B027
        """Refuse to combine the work of ranks that were given different problems."""

    def threads(self, count: int) -> AbstractContextManager[object]:
        return blas_threads(count)
