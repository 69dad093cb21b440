"""What the models that may hold bosons share: the field `boson_levels`, and its default."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from adanrg.core.errors import InputError, whole_number
from adanrg.solver.model import bosons
from adanrg.solver.model.base import Model, hermitian
from adanrg.solver.model.fock import MAX_STATES, FockSpace


class BosonicModel(Model):
    """Without `boson_levels`, its own `space` has those that T = 0 needs."""

    boson_levels: Any

    def sized_for(self, temperature: float) -> Model:
        if self.boson_levels is not None or not self.space.boson_levels:
            return self
        if temperature not in self._sized:
            levels = self._needed_levels(temperature) if temperature else self.space.boson_levels
            # Only the last is kept: a scan would otherwise collect large matrices.
            self._set(_sized={temperature: replace(self, boson_levels=levels)})
        return self._sized[temperature]

    @property
    def top_levels(self) -> np.ndarray:
        """(state, mode): whether the state borders on the cutoff."""
        return bosons.top_levels(self._interaction(), self.space)

    @cached_property
    def overflow(self) -> np.ndarray:
        """By mode, the weight of `top_levels` in the side bands at T = 0."""
        with threadpool_limits(1):
            return bosons.overflow(self._interaction(), self.space, 0.0)

    @cached_property
    def _sized(self) -> dict[float, Model]:
        return {}

    def _check_bosons(self) -> None:
        hamiltonian, given = self._interaction(), self.boson_levels
        if not (modes := hamiltonian.boson_modes):
            if given is not None:
                raise InputError("boson_levels is given, but the hamiltonian has no a or a_dag")
            return
        self._hermitian_matrix(self._space_with(bosons.fewest_levels(hamiltonian)))
        bosons.require_bound(hamiltonian, self._space_with(()))
        if given is not None:
            is_list = isinstance(given, list | tuple) or np.ndim(given) > 0
            listed = list(given) if is_list else [given] * modes
            if len(listed) != modes:
                raise InputError(
                    f"boson_levels must be one number, or one for each of the {modes} boson(s); "
                    f"not {given!r}"
                )
            levels = [
                whole_number("boson_levels", n, at_least=2, at_most=MAX_STATES) for n in listed
            ]
            self._set(boson_levels=levels[0] if modes == 1 else tuple(levels))
        self.space  # noqa: B018  (refuses too many states)

    def _hermitian_matrix(self, space: FockSpace) -> np.ndarray:
        advice = "; add the missing terms, with term + term.dagger or '+ h.c.'"
        return hermitian("the hamiltonian", self._interaction().matrix(space), advice)

    def _boson_levels(self) -> tuple[int, ...]:
        if self.boson_levels is not None:
            return tuple(np.atleast_1d(self.boson_levels).tolist())
        return self._needed_levels(0.0) if self._interaction().boson_modes else ()

    def _needed_levels(self, temperature: float) -> tuple[int, ...]:
        # On busy cores, threads make these many small diagonalizations ten times slower.
        with threadpool_limits(1):
            return bosons.needed_levels(self._interaction(), self._space_with(()), temperature)
