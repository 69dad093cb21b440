"""The processes that share one solve, and their division into groups."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np

from adanrg.core.numerics.threads import WorkShare, blas_threads
from adanrg.core.storage.locks import locked
from adanrg.core.storage.replacing import PathLike

Value = TypeVar("Value")
Report = Callable[[float], None]
Job = Callable[[Any, Report, WorkShare], Value]
GroupJob = Callable[[Any, "Processes"], Value]
_SERIAL = 0.1  # the share of a job that every process of its group repeats
_SHARED_SHIFT_GAIN, _MOST_PER_SHIFT = (
    0.6,
    4,
)  # n processes on one z-shift are n to this power as fast


class Processes(ABC):
    """Under MPI every method is collective; the defaults here serve a single program."""

    is_root = True
    size = 1  # processes
    on_this_host = 1  # of them; to read it is collective too
    node_total = 0  # if they are one of several groups: the processes of all groups on this host
    are_ranks = False  # whether each of them runs the whole program

    @abstractmethod
    def map(self, job: Job[Value], tasks: Sequence[Any], report: Report) -> list[Value]:
        """`job(task, report, work_share)` for every task, in order."""

    @abstractmethod
    def in_groups(
        self, job: GroupJob[Value], tasks: Sequence[Any], sizes: Sequence[int]
    ) -> list[Value]:
        """`job(task, group)` for all tasks at once, each on a group of that many processes."""

    def can_hand_out(self, task: object) -> bool:
        """Whether the other processes could work with it."""
        return True

    def on_node(self, tasks: int) -> int:
        """How many processes need this host's memory while that many tasks run."""
        return self.node_total or min(self.on_this_host, self.sharing(tasks))

    def sharing(self, tasks: int) -> int:
        """How many of the processes work on that many tasks."""
        return min(self.size, tasks)

    def own_cores(self) -> int:
        """How many this process may use while no task runs."""
        return self.size

    def together(self, action: Callable[[], Value]) -> Value:
        """Run `action` on every rank. If it fails on one, it fails on all."""
        return action()

    def attempt(self, action: Callable[[], Value]) -> Value | Exception:
        """The value of a collective `action`, or its error. All may go on in either case."""
        try:
            return action()
        except Exception as error:
            return error

    def on_root(self, action: Callable[[], Value]) -> Value:
        """Run `action` on one rank, and give its value or its error to all."""
        return action()

    @contextmanager
    def locking(self, path: PathLike | None) -> Iterator[None]:
        """Keep other jobs off `path`, if there is one. The rank that writes it holds the lock."""
        if path is None:
            yield
            return
        with ExitStack() as stack:
            self.on_root(lambda: stack.enter_context(locked(path)))
            yield
            self.on_root(stack.close)  # so that no rank goes on to find it still locked

    def require_same(self, fingerprint: tuple[str, list[np.ndarray]]) -> None:  # noqa: B027
        """Refuse to combine the work of ranks that were given different problems."""

    def sharing_sums(self) -> AbstractContextManager[object]:
        """Ranks share the work of `in_slices` in this. Nothing else in it may be collective."""
        return blas_threads(self.own_cores())

    def threads(self, count: int) -> AbstractContextManager[object]:
        return blas_threads(count)


class Group(NamedTuple):
    size: int  # processes
    jobs: list[int]  # in the order in which it takes them


def relative_time(size: int, shifts: int) -> float:
    """Of a job whose solves have that many z-shifts, on `size` processes instead of one."""
    per_shift = min(max(size // shifts, 1), _MOST_PER_SHIFT)
    return (
        _SERIAL + (1 - _SERIAL) * math.ceil(shifts / size) / shifts / per_shift**_SHARED_SHIFT_GAIN
    )


def even_groups(jobs: int, size: int, shifts: int) -> list[Group]:
    """For jobs of one length that cannot be interrupted."""
    count = min(
        range(1, min(jobs, size) + 1),
        key=lambda count: math.ceil(jobs / count) * relative_time(size // count, shifts),
    )
    return [
        Group(size // count + (i < size % count), list(range(i, jobs, count))) for i in range(count)
    ]
