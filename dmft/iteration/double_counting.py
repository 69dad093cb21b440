"""The part of the interaction that the lattice's levels already hold."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from adanrg.core.errors import InputError, finite_array
from adanrg.dmft.iteration.exchange import mean_exchange, mean_repulsion, pair_energies

FORMULAS = ("FLL", "AMF", "Held")

Stated = str | float | list[float]


class DoubleCounting:
    """By site, the energy V = a + b N that is taken off its levels when it holds N electrons.

    U and U - J are the mean repulsions between opposite and equal spins, W that between any two of
    the F flavours:

        FLL:  V = U (N - 1/2) - J (N - 1) / 2    Czyzyk and Sawatzky, Phys. Rev. B 49, 14211
        AMF:  V = W N (1 - 1/F)                  Anisimov et al., Phys. Rev. B 44, 943
        Held: V = W (N - 1/2)                    Held, Adv. Phys. 56, 829
    """

    def __init__(self, stated: Stated, models: Sequence[Any]) -> None:
        self.follows_charge = isinstance(stated, str)
        if isinstance(stated, str):
            distinct = {id(model): model for model in models}
            lines = {key: _line(stated, model) for key, model in distinct.items()}
            self.constants, self._slopes = np.transpose([lines[id(model)] for model in models])
        else:
            self.constants, self._slopes = np.resize(stated, len(models)), np.zeros(len(models))

    def potentials(self, charges: np.ndarray) -> np.ndarray:
        return self.constants + self._slopes * charges

    def energies(self, charges: np.ndarray) -> np.ndarray:
        return self.potentials(charges / 2) * charges


def checked_double_counting(value: Any, sites: int, has_ligands: bool) -> Stated:
    known = "a number, one number per site, " + ", ".join(map(repr, FORMULAS))
    if value is None and has_ligands:
        raise InputError(
            "double_counting is missing: it sets the correlated levels against the other orbitals. "
            f"Give {known}"
        )
    if isinstance(value, str):
        if not (matches := [name for name in FORMULAS if name.lower() == value.strip().lower()]):
            raise InputError(f"double_counting must be {known}; not {value!r}")
        return matches[0]
    numbers = finite_array("double_counting", 0 if value is None else value, real=True)
    if numbers.shape not in ((), (sites,)):
        raise InputError(f"double_counting must be one number or {sites}, not {value!r}")
    return numbers.astype(float).tolist()


def _line(formula: str, model: Any) -> tuple[float, float]:
    if (flavours := model.flavours) == 1:
        return 0.0, 0.0
    W = mean_repulsion(pairs := pair_energies(model))
    if formula == "AMF":
        return 0.0, W * (1 - 1 / flavours)
    if formula == "Held" or not model.spinful or model.orbitals == 1:
        return -W / 2, W
    J = mean_exchange(pairs)
    U = W + J * (model.orbitals - 1) / (flavours - 1)
    return (J - U) / 2, U - J / 2
