"""The limits of a container or a batch job, from Linux's control groups of version 1 or 2."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from adanrg.core.machine.mounts import mounts, process_table


def memory_limit() -> float:
    """In bytes."""
    limits = [math.inf]
    for folder in _groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(int((folder / name).read_text()))
        # In version 1, this also tells of the groups above a container's own.
        with suppress(OSError, ValueError, KeyError):
            values = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            limits.append(int(values["hierarchical_memory_limit"]))
    return min(limits)


def core_limit() -> float:
    """The share of processor time, in cores."""
    limits = [math.inf]
    for folder in _groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            # No limit reads "max" in version 2, and -1 in version 1.
            with suppress(OSError, ValueError):
                text = " ".join((folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0 and period > 0:
                    limits.append(quota / period)
    return min(limits)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of those above it, which all bind it."""
    paths = {}
    for line in process_table("cgroup"):
        with suppress(ValueError):
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for mount in mounts():
        if mount.kind in paths and (mount.kind == "cgroup2" or controller in mount.options):
            # A container may mount its own group alone.
            with suppress(ValueError):
                own = paths[mount.kind].relative_to(mount.root)
                yield from (mount.point / group for group in (own, *own.parents))
