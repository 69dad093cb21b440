"""The memory and the disk that a solve may use."""

import math
import os
import shutil
import tempfile
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from adanrg.core.errors import InputError, real_number
from adanrg.core.machine import (
    file_size_limit,
    granted_memory,
    lies_in_memory,
    memory_limit,
    process_memory_limit,
)

_LEAST_MEGABYTES = 16  # of eigenvectors that a process keeps before it spills to disk
_FAIR_SHARE = 0.5  # of the free memory, for all the processes on a host
_UNKNOWN = 2e9  # bytes that count as free where the system does not tell


@dataclass(frozen=True)
class Resources:
    """Where eigenvectors wait. This changes no result."""

    memory: float | None
    scratch: str | os.PathLike[str] | None

    def __post_init__(self) -> None:
        if self.memory is not None:
            real_number("memory", self.memory, at_least=0)
        if self.scratch is None:
            return
        if not isinstance(self.scratch, str | os.PathLike) or not Path(self.scratch).is_dir():
            raise InputError(f"scratch must be a folder that exists, not {self.scratch!r}")
        if not os.access(self.scratch, os.W_OK):
            raise InputError(f"the scratch folder {self.scratch} is read-only")

    @property
    def budget(self) -> float:
        """In bytes."""
        return 1e6 * (_LEAST_MEGABYTES if self.memory is None else self.memory)

    def with_fair_share(self, memory_shares: float, working: float, stored: float) -> "Resources":
        """Sets `memory`, unless given, to a fair share of the free memory less `working` bytes.

        If the disk has no room for the rest of the `stored` bytes, that stays in memory too.
        """
        if self.memory is not None:
            return self
        room = min(available_memory(only_free=True) / memory_shares, process_memory_limit())
        share = max(_FAIR_SHARE * room - working, self.budget)
        if stored - share > min(self.free_disk / memory_shares, file_size_limit()):
            share = 2 * stored + 1e8
        return replace(self, memory=share / 1e6)

    @property
    def folder(self) -> str:
        with suppress(FileNotFoundError):
            return tempfile.gettempdir() if self.scratch is None else os.fspath(self.scratch)
        return "the temporary folder"

    @property
    def scratch_is_memory(self) -> bool:
        return lies_in_memory(self.folder)

    @property
    def free_disk(self) -> float:
        with suppress(OSError):
            usage = shutil.disk_usage(self.folder)
            # A ramfs has no size of its own, and reports zero.
            return math.inf if not usage.total and self.scratch_is_memory else usage.free
        return 0


def available_memory(only_free: bool = False) -> float:
    """What the machine has, or the limit of this container or batch job if that is less."""
    limit = min(memory_limit(), granted_memory())
    # A system that does not tell its memory, such as a sandbox without /proc, can still solve.
    with suppress(ImportError, AttributeError, OSError):
        import psutil

        memory = psutil.virtual_memory()
        return min(limit, memory.available if only_free else memory.total)
    return _UNKNOWN if only_free and math.isinf(limit) else limit
