"""The command line, run files, plots, and the files of other codes."""

from importlib import import_module
from typing import Any

# Each name loads its module on first use, so that the command line starts without numpy.
_MODULES = {
    "read_dos": "readers.lattices.dos",
    "read_hybridization": "readers.baths.file",
    "read_wannier90": "readers.lattices.wannier",
}

__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_MODULES})
