"""Every numerical setting of a solve, declared and checked once."""

from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import NamedTuple

from adanrg.core.errors import InputError, real_number, switch, whole_number
from adanrg.solver.model.algebra import Operator
from adanrg.solver.model.parsing import as_operator
from adanrg.solver.spectra.broadening import Adaptive, Broadening, Conventional
from adanrg.solver.spectra.self_energy import ESTIMATORS
from adanrg.solver.symmetry.detection import FAMILIES, NAMES

MAX_N_KEEP = 50_000
MAX_N_Z = 256
MAX_SITES = 1000
MAX_CORRELATORS = 50
LAMBDA_RANGE = (1.05, 100.0)


class Accuracy(NamedTuple):
    """Factors on the default ln(Lambda), n_z, and work that a shell may take for a given error."""

    log_lambda: float
    shifts: float
    budgets: tuple[float, float]  # for one channel, and for several


# A draft of one channel is limited by its broadening, and so needs few states.
ACCURACIES = {
    "draft": Accuracy(1.25, 0.5, (0.015, 0.1)),
    "default": Accuracy(1.0, 1.0, (1.0, 1.0)),
    "fine": Accuracy(0.9, 1.5, (8.0, 8.0)),
}


@dataclass(frozen=True)
class Settings:
    """The meaning and default of each is in the signature of `NRGSolver`.

    `Lambda` and `n_z` are None until the number of channels is known.
    """

    temperature: float
    Lambda: float
    n_z: int
    n_keep: int | None
    e_trunc: float | None
    symmetry: str | tuple[str, ...]
    broadening: Broadening
    sites: int | None
    self_energy: str
    lowest_frequency: float | None
    susceptibilities: bool
    interleaved: bool | None = None
    correlators: dict[str, tuple[Operator, Operator]] | None = None
    accuracy: str = "default"

    def __post_init__(self) -> None:
        checked: dict[str, object] = {
            "temperature": real_number("temperature", self.temperature, at_least=0),
            "correlators": _correlators(self.correlators),
            "symmetry": _symmetry(self.symmetry),
            "susceptibilities": switch("susceptibilities", self.susceptibilities),
        }
        if self.Lambda is not None:
            real_number("Lambda", self.Lambda, above=1)
            low, high = LAMBDA_RANGE
            checked["Lambda"] = real_number("Lambda", self.Lambda, at_least=low, at_most=high)
        if self.interleaved is not None:
            checked["interleaved"] = switch("interleaved", self.interleaved)
        for name, limit in (("n_z", MAX_N_Z), ("n_keep", MAX_N_KEEP), ("sites", MAX_SITES)):
            if (value := getattr(self, name)) is not None:
                checked[name] = whole_number(name, value, at_most=limit)
        for name in ("e_trunc", "lowest_frequency"):
            if (value := getattr(self, name)) is not None:
                checked[name] = real_number(name, value, above=0)
        if not isinstance(self.broadening, Adaptive | Conventional):
            raise InputError(
                "broadening must be Unbiased(...), Adaptive(...) or Conventional(...), "
                f"not {self.broadening!r}"
            )
        if self.self_energy not in ESTIMATORS:
            raise InputError(f"self_energy must be one of {ESTIMATORS}, not {self.self_energy!r}")
        if not isinstance(self.accuracy, str) or self.accuracy not in ACCURACIES:
            raise InputError(f"accuracy must be one of {tuple(ACCURACIES)}, not {self.accuracy!r}")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def is_fermionic(self, correlator: str) -> bool:
        return any(1 in operator.parities for operator in (self.correlators or {})[correlator])

    def is_positive(self, correlator: str) -> bool:
        left, right = (self.correlators or {})[correlator]
        return bool(left.dagger == right)


def _correlators(value: object) -> dict[str, tuple[Operator, Operator]] | None:
    if value is None:
        return None
    if not isinstance(value, Mapping) or len(value) > MAX_CORRELATORS:
        raise InputError(
            f"correlators must map up to {MAX_CORRELATORS} names to an operator or a pair of them"
        )
    pairs = {}
    for name, given in value.items():
        if not isinstance(name, str) or not name.isidentifier():
            raise InputError(f"a correlator's name must be letters, digits and _, not {name!r}")
        what = f"the correlator {name}"
        if not isinstance(given, tuple | list):
            left = as_operator(what, given)
            right = left.dagger
        elif len(given) == 2:
            left, right = (as_operator(what, each) for each in given)
        else:
            raise InputError(f"{what} must be one operator or a pair, not {len(given)} of them")
        if len(left.parities | right.parities) > 1:
            raise InputError(f"{what} mixes fermionic and bosonic terms")
        pairs[name] = left, right
    return pairs or None


def _symmetry(value: object) -> str | tuple[str, ...]:
    if isinstance(value, str):
        if value == "auto":
            return value
        value = () if value == "none" else (value,)
    if not isinstance(value, tuple | list | set | frozenset):
        raise InputError(f'symmetry must be "auto" or a tuple of names, not {value!r}')
    for name in value:
        if not isinstance(name, str) or name not in NAMES:
            nearest = get_close_matches(str(name), NAMES, 1)
            hint = f"did you mean {nearest[0]!r}? " if nearest else ""
            raise InputError(f"unknown symmetry {name!r}: {hint}Known are {', '.join(NAMES)}")
    for family in FAMILIES:
        if len(named := [name for name in family if name in value]) > 1:
            raise InputError(f"symmetry may name only one of {' and '.join(named)}")
    return tuple(name for name in NAMES if name in value)
