"""Compilation of the inner loops."""

import ast
import gc
import glob
import hashlib
import logging
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib.util import resolve_name
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, TypeVar, cast

import llvmlite
import numba
import numpy as np
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

_COMPILER = numba.__version__, llvmlite.__version__, np.__version__
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_ANY_ORDER = {"reassoc", "contract"}

announcer = logging.getLogger("adanrg.compiling")  # all but one process of a job disable it


class _Source(NamedTuple):
    spec: object
    content: bytes
    imports: frozenset[str]


_sources: dict[str, _Source] = {}


def source_digest(name: str) -> str:
    """Of a module whose imports have run. Raises OSError if a source cannot be read."""
    package, contents, waiting = name.partition(".")[0], {}, [name]
    while waiting:
        if (each := waiting.pop()) not in contents and each in sys.modules:
            _, contents[each], imports = _source(sys.modules[each])
            waiting += [other for other in imports if other.partition(".")[0] == package]
    return hashlib.sha256(repr(sorted(contents.items())).encode()).hexdigest()


def _source(module: ModuleType) -> _Source:
    """Read once for each import or reload: a later edit is not the code that runs."""
    known = _sources.get(module.__name__)
    if known is None or known.spec is not module.__spec__:
        file = getattr(module, "__file__", None)
        text = Path(file).read_bytes() if file else b""
        imports = _imports(ast.parse(text), module.__package__) if file else ()
        known = _Source(module.__spec__, hashlib.sha256(text).digest(), frozenset(imports))
        _sources[module.__name__] = known
    return known


def _imports(node: ast.AST, package: str | None) -> Iterator[str]:
    """Those outside functions, since only they give names that compiled code can see."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        origin = resolve_name("." * node.level + (node.module or ""), package)
        for alias in node.names:
            submodule = f"{origin}.{alias.name}"
            yield submodule if submodule in sys.modules else origin
    elif not isinstance(node, ast.FunctionDef | ast.expr):
        for child in ast.iter_child_nodes(node):
            yield from _imports(child, package)


def compiled(function: Function, **options: Any) -> Function:
    """Compile on first use, and keep the machine code on disk if any cache folder is writable."""
    options |= _OPTIONS
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
        cache = dispatcher._cache
        cache._cache_file = _CacheFiles(cache._cache_file, source_digest(function.__module__))
    except (RuntimeError, OSError, AttributeError):
        # No cache is better than Numba's own, which goes stale.
        dispatcher = numba.njit(**options)(function)
    return cast(Function, dispatcher)


def without_allocation(function: Function, **options: Any) -> Function:
    """For a loop that makes no arrays, and takes its parts from `views`. It compiles faster."""
    return compiled(function, _nrt=False, **options)


def without_allocation_fastmath(function: Function) -> Function:
    """The same, with sums reordered so that they vectorize."""
    return without_allocation(function, fastmath=_ANY_ORDER)


def inner(function: Function, **options: Any) -> Function:
    """For a lean loop that only compiled code may call. It is cached as a part of its callers."""
    options |= _OPTIONS | {"_nrt": False, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(**{"fastmath": False} | options)(function))


def inner_fastmath(function: Function) -> Function:
    return inner(function, fastmath=_ANY_ORDER)


class _Compilation(event.Listener):
    """Says what the wait is. The garbage collector rests meanwhile, which saves a tenth of it."""

    _depth, _collects, _has_told = 0, False, False

    def on_start(self, started: Any) -> None:
        if self._is_ours(started):
            if not self._has_told:
                self._has_told = True
                announcer.warning(
                    "adanrg is compiling its inner loops for this machine. That takes up to about "
                    "20 s, and later runs reuse them"
                )
            if not self._depth:
                self._collects = gc.isenabled()
                gc.disable()
            self._depth += 1

    def on_end(self, ended: Any) -> None:
        if self._is_ours(ended):
            self._depth -= 1
            if not self._depth and self._collects:
                gc.enable()

    @staticmethod
    def _is_ours(compiling: Any) -> bool:
        return str(compiling.data["dispatcher"].py_func.__module__).startswith("adanrg.")


_compilation = _Compilation()
event.register("numba:compile", _compilation)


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
