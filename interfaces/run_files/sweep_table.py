"""The values of a sweep, a scan or a diagram in a run file, and their names in terms."""

import re
from typing import Any

import numpy as np

from adanrg.core.errors import InputError, real_number, whole_number
from adanrg.core.parameters import MAX_VALUES, checked_name, checked_values
from adanrg.interfaces.run_files.keys import build

# Words of the terms' own language that are not followed by a bracket.
_RESERVED = ("up", "dn", "down", "hc")
_ADJOINT = r"\+\s*[hH]\.?\s*[cC]\.?\s*$"


def checked_axes(kind: str, parameter: Any, values: Any) -> tuple[Any, dict[str, float]]:
    """The values as lists of numbers, and the first of them by parameter."""

    def axis(given: Any) -> list[float]:
        return checked_values(
            build(_evenly_spaced, given, ()) if isinstance(given, dict) else given
        )

    if kind != "sweep" or not isinstance(parameter, list):
        return (numbers := axis(values)), {checked_name(parameter): numbers[0]}
    if not isinstance(values, list) or len(values) != len(parameter):
        raise InputError(
            "values must have one list, or one {start, stop, count}, for each parameter"
        )
    axes = [axis(each) for each in values]
    return axes, {checked_name(name): own[0] for name, own in zip(parameter, axes, strict=True)}


def _evenly_spaced(start: float, stop: float, count: int) -> list[float]:
    ends = real_number("start", start), real_number("stop", stop)
    count = whole_number("count", count, at_least=2, at_most=MAX_VALUES)
    return np.linspace(*ends, count).tolist()


def is_in_terms(name: object, terms: Any) -> bool:
    """Whether the text or texts of an `Impurity` use `name` as a number."""
    if not isinstance(name, str) or not name.isidentifier() or name in _RESERVED:
        return False
    return with_value(terms, name, 0.0) != terms


def with_value(terms: Any, name: str, value: float) -> Any:
    """The texts with the number in place of the name. The parser then reads them as ever."""
    if isinstance(terms, list):
        return [with_value(term, name, value) for term in terms]
    if not isinstance(terms, str):
        return terms
    # Not a function, an attribute, a keyword, or part of a number or of "+ h.c.".
    word = rf"({_ADJOINT})|(?<![\w.]){re.escape(name)}(?!\w|\s*[(=])"
    number = real_number("values", value)
    return re.sub(word, lambda match: match[1] or f"({number!r})", terms)


def require_own_name(name: str, taken: list[str]) -> None:
    if name in taken:
        raise InputError(
            f"{name!r} is both a name in the hamiltonian and a parameter of the solver or the "
            "bath: rename it in the hamiltonian"
        )
