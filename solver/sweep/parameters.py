"""The parameters that can be varied by name, and the model or bath at another value of one."""

import copy
import re
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from adanrg.solver.bath.hybridization import Hybridization
from adanrg.solver.errors import InputError, finite_array
from adanrg.solver.model.base import Model

MAX_VALUES = 500
_ELEMENT = re.compile(r"\s*(\w+)\s*\[\s*(\d{1,9})\s*(?:,\s*(\d{1,9})\s*)?\]\s*", re.ASCII)

Index = tuple[int, ...]


def checked_values(values: ArrayLike) -> list[float]:
    numbers = finite_array("values", values, real=True)
    if numbers.ndim != 1 or not 0 < len(numbers) <= MAX_VALUES:
        raise InputError(f"values must be a list of 1 to {MAX_VALUES} numbers")
    return numbers.tolist()


def split(parameter: str) -> tuple[str, Index]:
    """The name and the index of an element such as eps[1]. A bare name has an empty index."""
    if match := _ELEMENT.fullmatch(parameter):
        return match[1], tuple(int(each) for each in match.groups()[1:] if each is not None)
    return parameter, ()


def numbers_of(model: Any) -> list[str]:
    """The parameters that are one real number. A number in place of a list would flatten it."""
    given = [field for field in fields(model) if field.init] if is_dataclass(model) else []
    return [
        field.name
        for field in given
        if isinstance(value := getattr(model, field.name), float)
        or (value is None and "float" in str(field.type))
    ]


def model_parameters(model: Model) -> list[str]:
    """Real numbers, and vectors or matrices of numbers."""

    def is_table(value: object) -> bool:
        return (
            isinstance(value, tuple) and np.ndim(value) < 3 and np.array(value).dtype.kind in "fc"
        )

    names, numbers = [field.name for field in fields(model) if field.init], numbers_of(model)
    return [name for name in names if name in numbers or is_table(getattr(model, name))]


def bath_parameters(bath: Hybridization) -> list[str]:
    return [*(bath._recipe[1] if bath._recipe else ()), "onsite"]


def model_at(model: Model, parameter: str, value: float) -> Model:
    name = split(parameter)[0]
    # Only these may be given for each orbital.
    count = model.orbitals if name == "eps" or (name == "J" and model.sits_in_bath) else 1
    return replace(model, **{name: _changed(getattr(model, name), parameter, value, count)})


def bath_at(bath: Hybridization, parameter: str, value: float) -> Hybridization:
    name = split(parameter)[0]
    if name == "onsite":
        other = copy.copy(bath)
        onsite = _changed(bath.onsite, parameter, value, 1)
        other.onsite = Hybridization([-1, 1], [0, 0], onsite).onsite
        return other
    assert bath._recipe is not None
    kind, arguments = bath._recipe
    leads = max(np.size(each) for each in arguments.values())
    if parameter == "phase" and leads > 1:
        raise InputError(
            "one phase for all leads is only a gauge: sweep that of one lead, as in 'phase[0]'"
        )
    changed = _changed(arguments[name], parameter, value, leads)
    other = getattr(Hybridization, kind)(**arguments | {name: changed})
    other.onsite = bath.onsite
    other._set_loop_options(bath.band_edge, bath.self_consistent)
    return other


def _changed(old: Any, parameter: str, value: float, count: int) -> Any:
    """`old` with the named element at `value`. A single number stands for `count` equal ones."""
    name, index = split(parameter)
    array = np.array(0.0 if old is None else old)
    array = array.astype(np.result_type(array, float))
    if not index:
        if array.ndim > 1 or (array != array.flat[0]).any():
            example = f"{name}[{', '.join('0' * array.ndim)}]"
            raise InputError(
                f"the elements of {name} differ: sweep one of them, as in {example!r}, or give a "
                "function of the value"
            )
        return np.full(array.shape, value).tolist()
    if array.ndim == 0:
        if count == 1 and index == (0,):
            return value
        array = np.full(count, array)
    if array.ndim == 1 and len(index) == 2 and name in ("eps", "onsite"):
        array = np.diag(array)
    if len(index) != array.ndim or max(index) >= len(array):
        last = ", ".join([str(len(array) - 1)] * array.ndim)
        raise InputError(f"there is no {parameter}: the last element is {name}[{last}]")
    # A matrix stays Hermitian.
    array[index] = array[index[::-1]] = value
    return array.tolist()
