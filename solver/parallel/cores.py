"""How many cores this process may use, and BLAS threads to match."""

import os
from contextlib import AbstractContextManager
from functools import cache

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks)
from threadpoolctl import ThreadpoolController

from adanrg.solver.machine.cgroups import core_limit


def allowed_cores() -> frozenset[int]:
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def core_count() -> int:
    """The allowed cores, or a container's quota if that is less."""
    return max(1, round(min(len(allowed_cores()), core_limit())))


@cache
def _blas() -> tuple[ThreadpoolController, int]:
    """The loaded libraries, and the thread count that the user's environment allows them."""
    controller = ThreadpoolController().select(user_api="blas")
    return controller, max((info["num_threads"] for info in controller.info()), default=1)


def blas_threads(count: int) -> AbstractContextManager[object]:
    controller, allowed = _blas()
    return controller.limit(limits=min(count, allowed))
