"""Every numerical setting of a solve, declared and checked once."""

from dataclasses import dataclass
from difflib import get_close_matches

from adanrg.solver.errors import InputError, real_number, switch, whole_number
from adanrg.solver.spectra.broadening import Adaptive, Broadening, Conventional
from adanrg.solver.spectra.self_energy import ESTIMATORS
from adanrg.solver.symmetry.generators import FAMILIES, GENERATORS

MAX_N_KEEP = 50_000
MAX_N_Z = 256
MAX_SITES = 1000
LAMBDA_RANGE = (1.05, 100.0)


@dataclass(frozen=True)
class Settings:
    """The meaning and default of each is in the signature of `NRGSolver`."""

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

    def __post_init__(self) -> None:
        real_number("Lambda", self.Lambda, above=1)
        low, high = LAMBDA_RANGE
        checked: dict[str, object] = {
            "temperature": real_number("temperature", self.temperature, at_least=0),
            "Lambda": real_number("Lambda", self.Lambda, at_least=low, at_most=high),
            "n_z": whole_number("n_z", self.n_z, at_most=MAX_N_Z),
            "symmetry": _symmetry(self.symmetry),
            "susceptibilities": switch("susceptibilities", self.susceptibilities),
        }
        for name, limit in (("n_keep", MAX_N_KEEP), ("sites", MAX_SITES)):
            if (value := getattr(self, name)) is not None:
                checked[name] = whole_number(name, value, at_most=limit)
        for name in ("e_trunc", "lowest_frequency"):
            if (value := getattr(self, name)) is not None:
                checked[name] = real_number(name, value, above=0)
        if not isinstance(self.broadening, Adaptive | Conventional):
            raise InputError(
                f"broadening must be Adaptive(...) or Conventional(...), not {self.broadening!r}"
            )
        if self.self_energy not in ESTIMATORS:
            raise InputError(f"self_energy must be one of {ESTIMATORS}, not {self.self_energy!r}")
        for name, value in checked.items():
            object.__setattr__(self, name, value)


def _symmetry(value: object) -> str | tuple[str, ...]:
    if isinstance(value, str):
        if value == "auto":
            return value
        value = () if value == "none" else (value,)
    if not isinstance(value, tuple | list | set | frozenset):
        raise InputError(f'symmetry must be "auto" or a tuple of names, not {value!r}')
    for name in value:
        if not isinstance(name, str) or name not in GENERATORS:
            nearest = get_close_matches(str(name), GENERATORS, 1)
            hint = f"did you mean {nearest[0]!r}? " if nearest else ""
            raise InputError(f"unknown symmetry {name!r}: {hint}Known are {', '.join(GENERATORS)}")
    for family in FAMILIES:
        if sum(name in value for name in family) > 1:
            raise InputError(f"symmetry may name only one of {' and '.join(family)}")
    return tuple(name for name in GENERATORS if name in value)
