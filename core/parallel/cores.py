"""How many cores this process may use."""

import os

from adanrg.core.machine.cgroups import core_limit
from adanrg.core.machine.schedulers import granted_cores


def allowed_cores() -> frozenset[int]:
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def core_count(tasks: int = 1) -> int:
    """The allowed cores, unless a container or a batch system grants this many `tasks` fewer."""
    return max(1, round(min(len(allowed_cores()), core_limit(), granted_cores(tasks))))
