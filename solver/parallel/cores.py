"""How many cores this process may use."""

import os

from adanrg.solver.machine.cgroups import core_limit


def allowed_cores() -> frozenset[int]:
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def core_count() -> int:
    """The allowed cores, or a container's quota if that is less."""
    return max(1, round(min(len(allowed_cores()), core_limit())))
