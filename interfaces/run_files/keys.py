"""From one table of a run file to the object that it describes."""

import inspect
import re
from collections.abc import Callable, Collection, Mapping
from difflib import get_close_matches
from typing import Any

from adanrg.core.errors import InputError, unknown

MISSING = inspect.Parameter.empty
_COMPLEX = re.compile(r"[-+.\deE() ]*\d\.?j[) ]*", re.ASCII)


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
