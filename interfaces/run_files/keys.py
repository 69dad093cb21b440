"""From one table of a run file to the object that it describes."""

import inspect
import re
from collections.abc import Callable, Collection, Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np

from adanrg.core.errors import InputError, real_number, unknown, whole_number
from adanrg.core.parameters import MAX_VALUES, checked_name, checked_values

MISSING = inspect.Parameter.empty
_COMPLEX = re.compile(r"[-+.\deE() ]*\d\.?j[) ]*", re.ASCII)
# Words of the terms' own language that are not followed by a bracket.
_RESERVED = ("up", "dn", "down", "hc")
_ADJOINT = r"\+\s*[hH]\.?\s*[cC]\.?\s*$"


def choose(
    table: dict[str, Any], choices: Mapping[str, Callable[..., Any]], default: str | None = None
) -> Callable[..., Any]:
    """Take `name` out of the table and look it up, in any letter case."""
    name = table.pop("name", default)
    if name is None:
        for key in table:
            if get_close_matches(key.lower(), ["name"]):
                raise InputError(unknown("key", key, ["name"]))
        raise InputError(f"needs a name, one of {', '.join(choices)}")
    for known, choice in choices.items():
        if known.lower() == str(name).strip().lower():
            return choice
    raise InputError(unknown("name", str(name), choices))


def build(
    factory: Callable[..., Any],
    table: dict[str, Any],
    also: Collection[str] = ("name",),
    **given: Any,
) -> Any:
    require_keys(factory, table, also, given)
    values = {k: _with_complex(v) if isinstance(v, list) else v for k, v in table.items()}
    return factory(**values, **given)


def require_keys(
    factory: Callable[..., Any],
    table: dict[str, Any],
    also: Collection[str],
    given: Collection[str],
) -> None:
    """The table has all arguments of `factory` that are needed and not `given`, and no others."""
    parameters = {k: p for k, p in inspect.signature(factory).parameters.items() if k not in given}
    for key in table:
        if key not in parameters:
            raise InputError(unknown("key", key, parameters, also))
    for key, parameter in parameters.items():
        if table.get(key, parameter.default) is MISSING:
            raise InputError(f"needs the key {key!r}")


def _with_complex(value: Any) -> Any:
    """TOML has no complex numbers, so arrays hold them as strings such as "0.1+0.2j"."""
    if isinstance(value, list):
        return [_with_complex(each) for each in value]
    if isinstance(value, str) and len(value) < 100 and _COMPLEX.fullmatch(value):
        try:
            return complex(re.sub(r" *([-+]) *", r"\1", value))
        except ValueError:
            raise InputError(f'{value!r} is not a complex number such as "0.1+0.2j"') from None
    return value


def checked_axes(kind: str, parameter: Any, values: Any) -> tuple[Any, dict[str, float]]:
    """The values as lists of numbers, and the first of them by parameter."""

    def axis(given: Any) -> list[float]:
        return checked_values(evenly_spaced(given) if isinstance(given, dict) else given)

    if kind != "sweep" or not isinstance(parameter, list):
        return (numbers := axis(values)), {checked_name(parameter): numbers[0]}
    if not isinstance(values, list) or len(values) != len(parameter):
        raise InputError(
            "values must have one list, or one {start, stop, count}, for each parameter"
        )
    axes = [axis(each) for each in values]
    return axes, {checked_name(name): own[0] for name, own in zip(parameter, axes, strict=True)}


def evenly_spaced(table: dict[str, Any], most: int = MAX_VALUES) -> list[float]:
    def values(start: float, stop: float, count: int) -> list[float]:
        ends = real_number("start", start), real_number("stop", stop)
        return np.linspace(*ends, whole_number("count", count, at_least=2, at_most=most)).tolist()

    return build(values, table, ())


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
