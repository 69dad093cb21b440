"""The command line, run files, plots, and the files of other codes."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from adanrg.interfaces.convergence.check import check_convergence
    from adanrg.interfaces.readers.baths.file import read_hybridization
    from adanrg.interfaces.readers.lattices.dos import read_dos
    from adanrg.interfaces.readers.lattices.wannier import read_wannier90
    from adanrg.interfaces.readers.measurement import read_measurement

# Each name loads its module on first use, so that the command line starts without numpy.
_MODULES = {
    "check_convergence": "convergence.check",
    "read_dos": "readers.lattices.dos",
    "read_hybridization": "readers.baths.file",
    "read_measurement": "readers.measurement",
    "read_wannier90": "readers.lattices.wannier",
}

__all__ = [
    "check_convergence",
    "read_dos",
    "read_hybridization",
    "read_measurement",
    "read_wannier90",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_MODULES})
