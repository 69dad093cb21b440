"""The cores, the memory and the disks that this process may use.

Limits come from Linux's control groups, from a batch system's variables and from `ulimit`.
"""

import math
import os
import platform
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

PROCESS = Path("/proc/self")
_IN_MEMORY = ("tmpfs", "ramfs", "devtmpfs", "rootfs")
# Of Slurm, PBS Professional and Torque on this host; of LSF and Grid Engine on all hosts together.
_CORES = ("SLURM_CPUS_ON_NODE", "NCPUS", "PBS_NUM_PPN", "LSB_DJOB_NUMPROC", "NSLOTS")
# Each limit, and the member of psutil's `memory_info` that counts against it.
_OF_MEMORY = {"RLIMIT_AS": "vms", "RLIMIT_DATA": "data", "RLIMIT_RSS": "rss"}


class Mount(NamedTuple):
    """`root` is the folder of the file system that appears at `point`."""

    device: str
    root: PurePosixPath
    point: Path
    kind: str
    options: list[str]


def process_table(name: str) -> list[str]:
    with suppress(OSError):
        return os.fsdecode((PROCESS / name).read_bytes()).split("\n")
    return []


def mounts() -> list[Mount]:
    found = []
    for line in process_table("mountinfo"):
        mount, _, system = line.partition(" - ")
        with suppress(ValueError):
            device, root, point = map(_unescaped, mount.split(" ")[2:5])
            kind, _, options = system.split(" ")[:3]
            found.append(Mount(device, PurePosixPath(root), Path(point), kind, options.split(",")))
    return found


def lies_in_memory(folder: str) -> bool:
    with suppress(OSError):
        number = Path(folder).stat().st_dev
        return any(
            mount.kind in _IN_MEMORY and mount.device == f"{os.major(number)}:{os.minor(number)}"
            for mount in mounts()
        )
    return False


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), field)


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


def granted_cores(tasks: int) -> float:
    """To this many tasks of the job on this host."""
    return min(*map(_count, _CORES), tasks * _count("SLURM_CPUS_PER_TASK"), _slots_of_this_host())


def granted_memory() -> float:
    """In bytes. Of the batch systems, only Slurm has variables for it."""
    if math.isinf(cores := _count("SLURM_CPUS_ON_NODE")):
        cores = _count("SLURM_CPUS_PER_TASK")
    return 2**20 * min(_count("SLURM_MEM_PER_NODE"), cores * _count("SLURM_MEM_PER_CPU"))


def _count(name: str) -> float:
    """Zero is no limit either, as in Slurm's --mem=0."""
    text = os.environ.get(name, "")
    return (text.isdecimal() and int(text)) or math.inf


def _slots_of_this_host() -> float:
    """LSF lists hosts and their slots in turn, and Grid Engine begins each line with the two."""
    words = os.environ.get("LSB_MCPU_HOSTS", "").split()
    with suppress(KeyError, OSError, ValueError):
        for line in Path(os.environ["PE_HOSTFILE"]).read_text().splitlines():
            words += line.split()[:2]
    own = platform.node().partition(".")[0]
    pairs = zip(words[::2], words[1::2], strict=False)
    slots = [int(n) for host, n in pairs if host.partition(".")[0] == own and n.isdecimal()]
    return sum(slots) or math.inf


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


def allowed_cores() -> frozenset[int]:
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def core_count(tasks: int = 1) -> int:
    """The allowed cores, unless a container or a batch system grants this many `tasks` fewer."""
    return max(1, round(min(len(allowed_cores()), core_limit(), granted_cores(tasks))))
