"""Our options in the section [impurity_solver] of DCore's input file."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from adanrg.core.errors import real_number
from adanrg.solver import InputError, NRGSolver
from adanrg.solver.model.base import Model
from adanrg.solver.spectra.broadening import BROADENINGS

_READ_BY_DCORE = ("name", "basis_rotation")
_SWITCHES = {"true": True, "1": True, "false": False, "0": False}


def _switch(text: str) -> bool:
    return _SWITCHES[text.lower()]


def _names(text: str) -> str | tuple[str, ...]:
    names = text.replace(",", " ").split()
    return names[0] if len(names) == 1 else tuple(names)


def _folder(text: str) -> str:
    # The solver runs in another folder than DCore was started in.
    return str(Path(text).resolve())


_TYPES: dict[Callable[[str], Any], tuple[str, tuple[str, ...]]] = {
    int: ("a whole number", ("n_z", "n_keep", "workers")),
    float: ("a number", ("Lambda", "e_trunc", "alpha", "gamma", "memory")),
    str: ("a text", ("accuracy", "broadening", "self_energy")),
    _switch: ("True or False", ("interleaved", "susceptibilities")),
    _names: ("a list of names", ("symmetry",)),
    _folder: ("a folder", ("scratch",)),
}
_PARSERS = {name: parse for parse, (_, names) in _TYPES.items() for name in names}
_PARSERS |= {"fit_tolerance": float, "precision": float}


@dataclass(frozen=True)
class Options:
    """`settings` are plain data, so that they can be handed to another process."""

    settings: dict[str, Any]
    fit_tolerance: float = 0.01
    precision: float = 1e-6

    @classmethod
    def read(cls, section: Mapping[str, str]) -> "Options":
        """DCore's own reading would skip a key without a type, and take "False" for true."""
        values: dict[str, Any] = {}
        for key, text in section.items():
            if key in _READ_BY_DCORE:
                continue
            name = key.partition("{")[0].strip()
            if name in values:
                raise InputError(f"[impurity_solver] gives {name} twice")
            values[name] = _parsed(name, text)
        own = {
            name: real_number(name, values.pop(name), above=0, at_most=most)
            for name, most in (("fit_tolerance", 1), ("precision", 0.01))
            if name in values
        }
        return cls(values, **own)

    def solver(self, model: Model, temperature: float) -> NRGSolver:
        # DCore's --np counts the cores, and its loop has no use for susceptibilities.
        settings: dict[str, Any] = {"workers": 1, "susceptibilities": False} | self.settings
        kind = settings.pop("broadening", "unbiased")
        if kind.capitalize() not in BROADENINGS:
            raise InputError(f"broadening must be {' or '.join(BROADENINGS)}, not {kind!r}")
        widths = {name: settings.pop(name) for name in ("alpha", "gamma") if name in settings}
        broadening = BROADENINGS[kind.capitalize()](**widths)
        return NRGSolver(model, temperature, broadening=broadening, **settings)


def _parsed(name: str, text: str) -> Any:
    if name not in _PARSERS:
        nearest = get_close_matches(name, _PARSERS, 1)
        hint = f"did you mean {nearest[0]}? " if nearest else ""
        raise InputError(
            f"[impurity_solver] has the unknown option {name}: {hint}"
            f"Known are {', '.join(_PARSERS)}"
        )
    try:
        return _PARSERS[name](text)
    except (ValueError, KeyError):
        expected, _ = _TYPES[_PARSERS[name]]
        raise InputError(f"[impurity_solver] {name} must be {expected}, not {text!r}") from None
