"""The limits of `ulimit`. They bind each process by itself, while a job's bind all together."""

import math
from contextlib import suppress

# Each limit, and the member of psutil's `memory_info` that counts against it.
_OF_MEMORY = {"RLIMIT_AS": "vms", "RLIMIT_DATA": "data", "RLIMIT_RSS": "rss"}


def process_memory_limit() -> float:
    """The resident bytes that a process may reach under `ulimit -v`, `-d` and `-m`."""
    limits = [(_soft_limit(name), use) for name, use in _OF_MEMORY.items()]
    rooms = [limit - _reserved(use) for limit, use in limits if limit < math.inf]
    return min(rooms, default=math.inf)


def file_size_limit() -> float:
    """In bytes, under `ulimit -f`."""
    return _soft_limit("RLIMIT_FSIZE")


def _soft_limit(name: str) -> float:
    with suppress(ImportError, AttributeError):
        import resource

        if (limit := resource.getrlimit(getattr(resource, name))[0]) != resource.RLIM_INFINITY:
            return limit
    return math.inf


def _reserved(use: str) -> float:
    """Libraries, stacks and the buffers of BLAS count against a limit without being resident."""
    with suppress(ImportError, AttributeError, OSError):
        import psutil

        with suppress(psutil.Error):
            memory = psutil.Process().memory_info()
            return max(getattr(memory, use) - memory.rss, 0)
    return 0
