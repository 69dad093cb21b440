"""Compilation of the inner loops."""

import glob
import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite
import numba
import numpy as np

from adanrg.solver.numerics.source_digest import source_digest

Function = TypeVar("Function", bound=Callable[..., Any])

_COMPILER = numba.__version__, llvmlite.__version__, np.__version__


def compiled(function: Function, **options: Any) -> Function:
    """Compile on first use, and keep the machine code on disk if any cache folder is writable."""
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
        cache = dispatcher._cache
        cache._cache_file = _CacheFiles(cache._cache_file, source_digest(function.__module__))
    except (RuntimeError, OSError, AttributeError):
        # No cache is better than Numba's own, which goes stale.
        dispatcher = numba.njit(**options)(function)
    return cast(Function, dispatcher)


def compiled_in_any_order(function: Function) -> Function:
    """The same, with sums reordered so that they vectorize."""
    return compiled(function, fastmath={"reassoc", "contract"})


class _CacheFiles:
    """Numba's cache, with each file named by what it holds.

    Numba itself numbers the files, and updates their index before it writes one. Among ranks that
    start together, one could then load the code of another signature, or of an earlier release.
    And it watches only a function's own file, although the machine code also holds the callees,
    the constants and the layouts of tuples from other files. `sources` covers those.
    """

    def __init__(self, files: Any, sources: str) -> None:
        self._read, self._write, self.flush = files._load_data, files._save_data, files.flush
        self._folder = Path(files._cache_path)
        self._stem = files._index_name.removesuffix(".nbi")  # module.function-line.python
        self._sources = sources[:16]

    def _name(self, key: object) -> str:
        digest = hashlib.sha256(repr((_COMPILER, key)).encode()).hexdigest()
        return f"{self._stem}.{self._sources}.{digest[:16]}.nbc"

    def load(self, key: object) -> object:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            return self._read(self._name(key))
        return None

    def save(self, key: object, code: object) -> None:
        # A full quota costs the next run its compilation, and this one nothing.
        with suppress(OSError):
            self._remove_outdated()
        with suppress(OSError):
            self._write(self._name(key), code)

    def _remove_outdated(self) -> None:
        function = self._stem.rpartition("-")[0]
        for file in self._folder.glob(f"{glob.escape(function)}-*.nbc"):
            if self._sources not in file.name:
                file.unlink(missing_ok=True)
