"""Threads and ranks for compiled work, on cores that have no z-shift of their own."""

import heapq
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Protocol, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks)
from threadpoolctl import ThreadpoolController

Value = TypeVar("Value")

_LEAST_WORK = 2e6  # arithmetic operations that pay for the start of a thread, or for a message
_BUSY_THREADS = 3  # if tasks cannot keep this many busy, or three quarters of all, BLAS gets them


class Ranks(Protocol):
    """Processes that make the same calls of `in_slices`."""

    rank: int
    size: int

    def gathered(self, mark: object, own: Callable[[], Value]) -> list[Value] | None: ...


_threads = ContextVar("threads", default=1)
_ranks: ContextVar[Ranks | None] = ContextVar("ranks", default=None)


@contextmanager
def _having(variable: ContextVar[Value], value: Value) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def allowing_threads(count: int) -> AbstractContextManager[None]:
    return _having(_threads, count)


def allowing_ranks(ranks: Ranks) -> AbstractContextManager[None]:
    return _having(_ranks, ranks)


@cache
def _blas() -> tuple[ThreadpoolController, int]:
    """The loaded libraries, and the thread count that the user's environment allows them."""
    controller = ThreadpoolController().select(user_api="blas")
    return controller, max((info["num_threads"] for info in controller.info()), default=1)


def blas_threads(count: int) -> AbstractContextManager[object]:
    controller, allowed = _blas()
    return controller.limit(limits=min(count, allowed))


@contextmanager
def solving_on_threads(count: int) -> Iterator[None]:
    """For `parallel_for`, as far as the user's environment allows BLAS threads.

    BLAS itself rests at one: after each call its threads would spin on the cores that ours need.
    """
    with blas_threads(1), allowing_threads(min(count, _blas()[1])):
        yield


@contextmanager
def _pool(count: int) -> Iterator[ThreadPoolExecutor]:
    """Threads in which BLAS has one thread.

    MKL and OpenMP keep that number for each thread, and start a new one at their default. Other
    libraries keep one for the process, which the outer limit restores.
    """
    with (
        blas_threads(1),
        ThreadPoolExecutor(count, initializer=blas_threads, initargs=(1,)) as pool,
    ):
        yield pool


def schedule(costs: np.ndarray, count: int) -> list[np.ndarray]:
    """The tasks of each of `count` workers: the dearest go first, each to the least loaded."""
    loads, shares = [(0.0, worker) for worker in range(count)], [list[int]() for _ in range(count)]
    for task in np.argsort(-costs, kind="stable").tolist():
        load, worker = loads[0]
        heapq.heapreplace(loads, (load + float(costs[task]), worker))
        shares[worker].append(task)
    return [np.array(share, dtype=np.int64) for share in shares]


def parallel_for(job: Callable[[int, np.ndarray], None], costs: np.ndarray) -> None:
    """`job(thread, tasks)`, for tasks that take `costs` operations and release the interpreter."""
    if (allowed := _threads.get()) > 1 and costs.sum() > 2 * _LEAST_WORK:
        busy = costs.sum() / costs.max()
        if busy >= min(_BUSY_THREADS, 0.75 * allowed):
            shares = schedule(costs, min(allowed, int(busy) + 1))
            with _pool(len(shares)) as pool:
                list(pool.map(job, range(len(shares)), shares))
        else:
            with blas_threads(allowed):
                job(0, np.arange(len(costs)))
    else:
        job(0, np.arange(len(costs)))


def in_slices(
    job: Callable[[slice], Value], rows: int, work: float, mark: object = None
) -> list[Value]:
    """`job` on consecutive slices of the rows, which take `work` operations in all.

    `mark` tells this job from others, so that ranks combine only what belongs together.
    """
    most = max(1, min(rows, int(work / _LEAST_WORK)))
    if (ranks := _ranks.get()) is not None and (count := min(ranks.size, most)) > 1:
        own = _cut(slice(0, rows), count)[ranks.rank : ranks.rank + 1]
        parts = ranks.gathered(
            (rows, work, mark),
            lambda: [value for part in own for value in _on_threads(job, part, most // count)],
        )
        if parts is not None:
            return [value for part in parts for value in part]
    return _on_threads(job, slice(0, rows), most)


def _on_threads(job: Callable[[slice], Value], rows: slice, most: int) -> list[Value]:
    if (count := min(_threads.get(), most)) == 1:
        return [job(rows)]
    with _pool(count) as pool:
        return list(pool.map(job, _cut(rows, count)))


def _cut(rows: slice, count: int) -> list[slice]:
    ends = [rows.start + (rows.stop - rows.start) * i // count for i in range(count + 1)]
    return [slice(ends[i], ends[i + 1]) for i in range(count)]


class WorkShare:
    """One process by default. Of several, each fills its share of an array of zeros."""

    rank, size = 0, 1

    def share(self, costs: np.ndarray) -> np.ndarray:
        """The indices of this member's tasks."""
        if self.size == 1:
            return np.arange(len(costs))
        return schedule(costs, self.size)[self.rank]

    def combine(self, *arrays: np.ndarray) -> None:
        """Replace each array, in place, by its sum over the members."""
