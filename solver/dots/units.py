"""The units in which laboratories give an energy."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import constants

from adanrg.core.errors import InputError, finite_array, real_number, unknown

_BOHR_MAGNETON = constants.value("Bohr magneton")
_JOULES = {"eV": constants.e, "V": constants.e, "K": constants.k, "T": _BOHR_MAGNETON}
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6}
_UNITS = {
    p + name: factor * each for name, each in _JOULES.items() for p, factor in _PREFIXES.items()
}
_UNITS["GHz"] = 1e9 * constants.h


def convert(value: ArrayLike, unit: str, to: str = "meV", g: float = 2.0) -> np.ndarray | float:
    """A temperature, a field, a bias or an energy in another of these units.

        k_B T = g mu_B B = e V = h f

    Args:
        value: A number or an array.
        unit: Its unit: "K", "T", "V" or "eV", each also with "m" or "u" in front; or "GHz".
        to: The unit of the answer.
        g: The g-factor, for a field.

    Examples:
        >>> print(f"{convert(1, 'K'):.5f} {convert(1, 'T'):.5f} {convert(1, 'meV', 'K'):.3f}")
        0.08617 0.11577 11.605
    """

    def joules(name: str) -> float:
        if not isinstance(name, str) or name not in _UNITS:
            raise InputError(unknown("unit", str(name), _UNITS))
        return _UNITS[name] * (real_number("g", g, above=0) if name.endswith("T") else 1)

    converted = finite_array("value", value, real=True) * joules(unit) / joules(to)
    return converted if np.ndim(converted) else float(converted)
