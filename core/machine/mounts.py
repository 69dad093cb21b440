"""Linux's table of mounted file systems. Elsewhere it is empty."""

import os
import re
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

PROCESS = Path("/proc/self")
_IN_MEMORY = ("tmpfs", "ramfs", "devtmpfs", "rootfs")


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
