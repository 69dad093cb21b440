"""The processes that share one solve."""

import multiprocessing
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import numpy as np

from adanrg.solver.engine.crew import Crew
from adanrg.solver.errors import whole_number
from adanrg.solver.parallel.cores import blas_threads, core_count
from adanrg.solver.parallel.launcher import launched_ranks

MAX_WORKERS = 1024

Value = TypeVar("Value")
Report = Callable[[float], None]
Job = Callable[[Any, Report, Crew], Value]


class Team(ABC):
    """Under MPI every method is collective; the defaults here serve a single program."""

    is_root = True
    size = 1  # processes
    on_this_host = 1  # of them; to read it is collective too

    @abstractmethod
    def map(self, job: Job[Value], tasks: Sequence[Any], report: Report) -> list[Value]:
        """`job(task, report, crew)` for every task, in order."""

    def sharing(self, tasks: int) -> int:
        """How many of the processes work on that many tasks."""
        return min(self.size, tasks)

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


def make_team(workers: int | None = None, comm: Any = None) -> Team:
    from adanrg.solver.parallel.local import LocalTeam
    from adanrg.solver.parallel.mpi import MPITeam, checked_communicator

    if workers is not None:
        workers = whole_number("workers", workers, at_most=MAX_WORKERS)
    if (comm := checked_communicator(comm)) is not None and comm.Get_size() > 1:
        return MPITeam(comm)
    # One of many ranks, or a worker of the user's own pool, has no claim on the other cores.
    shared = launched_ranks() > 1 or multiprocessing.parent_process() is not None
    return LocalTeam(workers or (1 if shared else core_count()))


def team_of(solver: object) -> Team:
    """The processes that run a solver in step; one that is not ours counts as running alone."""
    from adanrg.solver.parallel.local import LocalTeam

    return getattr(solver, "_team", None) or LocalTeam(1)
