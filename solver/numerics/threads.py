"""Threads and ranks for compiled work between the solves, while the solver's cores are idle."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Protocol, TypeVar

Value = TypeVar("Value")

_LEAST_WORK = 2e6  # arithmetic operations that pay for the start of a thread, or for a message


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
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(job, _cut(rows, count)))


def _cut(rows: slice, count: int) -> list[slice]:
    ends = [rows.start + (rows.stop - rows.start) * i // count for i in range(count + 1)]
    return [slice(ends[i], ends[i + 1]) for i in range(count)]
