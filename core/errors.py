"""The errors and warnings that users see, and the checks of single values that raise them."""

import inspect
import math
import warnings
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike


class InputError(ValueError):
    """A value, a file or an environment that cannot be used. The message names the cause."""


class AccuracyWarning(UserWarning):
    """A result that should not be trusted. The message names the setting to change."""


class InputNotice(UserWarning):
    """Something that was assumed about an input, or repaired in it."""


def notify(message: str) -> None:
    _warn_the_caller(message, InputNotice)


def _warn_the_caller(message: str, category: type[Warning]) -> None:
    """The first one outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("adanrg."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def real_number(
    name: str,
    value: object,
    *,
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
) -> float:
    """Return `value` as a finite float within the given bounds."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} must be a real number, not {value!r}")
    number = float(value)
    if not math.isfinite(number):
        raise InputError(f"{name} must be finite, not {number}")
    if above is not None and number <= above:
        raise InputError(f"{name} must be greater than {above:g}, not {number:g}")
    if at_least is not None and number < at_least:
        raise InputError(f"{name} must be at least {at_least:g}, not {number:g}")
    if at_most is not None and number > at_most:
        raise InputError(f"{name} must be at most {at_most:g}, not {number:g}")
    return number


def whole_number(name: str, value: object, *, at_least: int = 1, at_most: int) -> int:
    """Return `value` as an int within the given bounds."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    if not at_least <= int(value) <= at_most:
        raise InputError(f"{name} must be between {at_least} and {at_most}, not {value}")
    return int(value)


def switch(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return bool(value)


def finite_array(name: str, values: ArrayLike, *, real: bool = False) -> np.ndarray:
    """Return a float copy of `values`, or a complex one if they have an imaginary part."""
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries: fill or remove them")
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} must be an array of numbers with rows of equal length") from None
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must hold numbers, not values of type {array.dtype}")
    bad = np.argwhere(~np.isfinite(np.atleast_1d(array)))
    if len(bad):
        value = np.atleast_1d(array)[tuple(bad[0])]
        kind = "NaN" if np.isnan(value) else "infinite"
        raise InputError(f"{name} must be finite, but is {kind} at index {bad[0][0]}")
    if np.iscomplexobj(array) and np.any(array.imag):
        if real:
            raise InputError(f"{name} must be real, but has an imaginary part")
        return np.array(array, dtype=complex)
    return np.array(array.real, dtype=float)


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        _warn_the_caller(message, AccuracyWarning)


def unknown(what: str, word: str, known: Collection[str], also: Collection[str] = ()) -> str:
    by_lower_case = {name.lower(): name for name in (*known, *also) if name != word}
    nearest = get_close_matches(word.lower(), by_lower_case, 1, cutoff=0)
    hint = f": did you mean {by_lower_case[nearest[0]]!r}?" if nearest else "."
    return f"unknown {what} {word!r}{hint} Known are {', '.join(known)}"
