"""The values of a series, and the parameters of a dataclass that they can be given to by name."""

import re
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from adanrg.core.errors import InputError, finite_array

MAX_VALUES = 500
_ELEMENT = re.compile(r"\s*(\w+)\s*\[\s*(\d{1,9})\s*(?:,\s*(\d{1,9})\s*)?\]\s*", re.ASCII)
_MATRICES = ("eps", "onsite", "crystal_field")  # a list of these is the diagonal of a matrix


def checked_values(values: ArrayLike) -> list[float]:
    numbers = finite_array("values", values, real=True)
    if numbers.ndim != 1 or not 0 < len(numbers) <= MAX_VALUES:
        raise InputError(f"values must be a list of 1 to {MAX_VALUES} numbers")
    return numbers.tolist()


def checked_name(parameter: object) -> str:
    if not (isinstance(parameter, str) and parameter.strip() and parameter.isprintable()):
        raise InputError(f"parameter must be a name such as 'eps', not {parameter!r:.80}")
    return parameter


def split(parameter: str) -> tuple[str, tuple[int, ...]]:
    """The name and the index of an element such as eps[1]. A bare name has an empty index."""
    if match := _ELEMENT.fullmatch(parameter):
        return match[1], tuple(int(each) for each in match.groups()[1:] if each is not None)
    return parameter, ()


def parameters_of(record: Any) -> list[str]:
    """The fields of a dataclass that are real numbers, or vectors or matrices of numbers."""

    def is_numeric(value: object, kind: object) -> bool:
        if isinstance(value, tuple):
            return np.ndim(value) < 3 and np.array(value).dtype.kind in "fc"
        return isinstance(value, float) or (value is None and "float" in str(kind))

    given = [field for field in fields(record) if field.init] if is_dataclass(record) else []
    return [field.name for field in given if is_numeric(getattr(record, field.name), field.type)]


def with_element(old: Any, parameter: str, value: float, count: int = 1) -> Any:
    """`old` with the named element at `value`. A single number stands for `count` equal ones."""
    name, index = split(parameter)
    array = np.array(0.0 if old is None else old)
    array = array.astype(np.result_type(array, float))
    if not index:
        if array.ndim > 1 or (array != array.flat[0]).any():
            example = f"{name}[{', '.join('0' * array.ndim)}]"
            raise InputError(
                f"the elements of {name} differ: vary one of them, as in {example!r}, or give a "
                "function of the value"
            )
        return np.full(array.shape, value).tolist()
    if array.ndim == 0:
        if count == 1 and index == (0,):
            return value
        array = np.full(count, array)
    if array.ndim == 1 and len(index) == 2 and name in _MATRICES:
        array = np.diag(array)
    if len(index) != array.ndim or max(index) >= len(array):
        last = ", ".join([str(len(array) - 1)] * array.ndim)
        raise InputError(f"there is no {parameter}: the last element is {name}[{last}]")
    # A matrix stays Hermitian.
    array[index] = array[index[::-1]] = value
    return array.tolist()
