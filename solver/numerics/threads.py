"""Threads for compiled work between the solves, while the solver's cores are idle."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Value = TypeVar("Value")

_LEAST_WORK = 2e6  # arithmetic operations that pay for the start of a thread

_threads = ContextVar("threads", default=1)


@contextmanager
def allowing_threads(count: int) -> Iterator[None]:
    token = _threads.set(count)
    try:
        yield
    finally:
        _threads.reset(token)


def in_slices(job: Callable[[slice], Value], rows: int, work: float) -> list[Value]:
    """`job` on consecutive slices of the rows, which take `work` operations in all."""
    count = max(1, min(_threads.get(), rows, int(work / _LEAST_WORK)))
    slices = [slice(rows * i // count, rows * (i + 1) // count) for i in range(count)]
    if count == 1:
        return [job(slices[0])]
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(job, slices))
