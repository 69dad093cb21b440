"""The static values of a result, each declared once.

Summaries, notebooks, exports, checks of convergence, series and stored files all loop over them.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast

import numpy as np

from adanrg.core.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Value = TypeVar("Value")
Of = Callable[[Any], Value]

# The one place where a lower layer calls a higher one. Tables and pictures serve all kinds of
# results, and loading them by name keeps matplotlib out of every worker and rank.
VIEWS = "adanrg.interfaces.notebook"


def _always(result: Any) -> bool:
    return True


@dataclass(eq=False)
class Quantity(Generic[Value]):
    """A read-only attribute that is a number or a short array.

    Attributes:
        compute: Gives it, or raises `InputError` where it is not defined.
        symbol: Its title in a narrow column or on an axis.
        unit: If it is neither a pure number nor in the user's unit of energy.
        error: Gives one standard error.
        exists: Whether a result lists it among its `statics`.
        is_shown: Whether a summary of that result has a row for it.
        is_by_orbital: Whether an array has one element per orbital or flavour, and not per lead,
            boson or site.
        quietly: For a `compute` that may warn or solve again: gives the value for `statics`, with
            neither. The attribute itself then always calls `compute`.
    """

    compute: Of[Value]
    symbol: str
    unit: str = ""
    error: Of[Any] | None = None
    exists: Of[bool] = _always
    is_shown: Of[bool] = _always
    is_by_orbital: bool = True
    quietly: Of[Value] | None = None

    def __post_init__(self) -> None:
        self.name, self.__doc__ = self.compute.__name__, self.compute.__doc__

    def __get__(self, result: "Measured | None", owner: type) -> Value:
        if result is None:
            return cast(Value, self)
        if self.quietly or not (stored := result.stored) or self.name not in stored.statics:
            return self.compute(result)
        value = np.asarray(stored.statics[self.name])
        return cast(Value, value.copy() if value.ndim else value.item())

    def __set__(self, result: object, value: object) -> None:
        raise AttributeError(f"{self.name} is computed, and cannot be set")


def quantity(symbol: str, unit: str = "", **options: Any) -> Callable[[Of[Value]], Quantity[Value]]:
    """Makes a method a `Quantity` with these fields, as `property` makes it an attribute."""
    return partial(Quantity, symbol=symbol, unit=unit, **options)


def quantities_of(kind: type) -> dict[str, Quantity[Any]]:
    """In the order of their definition."""
    members = (item for base in kind.__mro__ for item in vars(base).items())
    return {name: member for name, member in members if isinstance(member, Quantity)}


@dataclass(frozen=True, eq=False)
class StoredValues:
    """What a result showed when it was saved. A later release shows the same."""

    statics: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, result: Any) -> "StoredValues":
        return cls(result.statics, errors_of(result), tuple(result.warnings))


class Displayed:
    """What every kind of result has in a notebook."""

    def plot(self) -> "Figure":
        """The picture of `adanrg plot`, as a matplotlib figure.

        A notebook shows it. In a script, call its `savefig`; it needs no screen.
        """
        return import_module(VIEWS).figure_of(self)

    def _repr_html_(self) -> str:
        return import_module(VIEWS).html_of(self)

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        return {"text/plain": import_module(VIEWS).text_of(self)}


class Measured(Displayed):
    """A result with `Quantity` attributes."""

    stored: StoredValues | None = None

    @property
    def statics(self) -> dict[str, np.ndarray]:
        """Every static value that this problem defines, by the name of its attribute."""
        values = {}
        for name, each in quantities_of(type(self)).items():
            with suppress(InputError):
                if (self.stored and name in self.stored.statics) or each.exists(self):
                    value = each.quietly(self) if each.quietly else getattr(self, name)
                    values[name] = np.asarray(value)
        return values


def errors_of(result: Measured) -> dict[str, np.ndarray]:
    """One standard error of each static value that has an estimate."""
    stored = result.stored
    errors = dict(stored.errors) if stored else {}
    for name, each in quantities_of(type(result)).items():
        with suppress(InputError):
            if each.error and not (stored and name in stored.statics) and each.exists(result):
                errors[name] = np.asarray(each.error(result))[()]
    return errors
