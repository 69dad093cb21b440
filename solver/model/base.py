"""What the solver asks of an impurity model."""

from abc import ABC, abstractmethod
from dataclasses import fields
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from adanrg.core.errors import InputError, finite_array
from adanrg.solver.model.algebra import Operator, a, a_dag
from adanrg.solver.model.fock import MAX_STATES, FockSpace

_ROUNDING = 1e-15


class Model(ABC):
    """A local Hamiltonian: a one-body matrix between flavours, and an interaction.

    Subclasses are frozen dataclasses, whose fields are their arguments.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]

    orbitals: int = 1
    spinful: bool = True
    # True if the flavours are those of the bath at the impurity's site, not levels coupled to it.
    sits_in_bath: bool = False

    @property
    def flavours(self) -> int:
        """The number F of one-particle states: the orbitals times their spins."""
        return self.orbitals * (2 if self.spinful else 1)

    @cached_property
    def space(self) -> FockSpace:
        return self._space_with(self._boson_levels())

    @abstractmethod
    def one_body(self) -> np.ndarray:
        """The one-body part of the Hamiltonian: h in sum_fg h[f, g] d_f^+ d_g, shape (F, F)."""

    def interaction(self) -> np.ndarray:
        """The Hamiltonian less its one-body part, as a matrix between the local states."""
        return self._interaction_matrix.copy()

    @property
    def is_constrained(self) -> bool:
        """Whether an infinite repulsion forbids some states. It is no part of `interaction`."""
        return False

    @cached_property
    def conserves_charge(self) -> bool:
        charge = self.space.occupations.sum(axis=1)
        return not self.interaction()[charge[:, None] != charge].any()

    def penalized(self, energy: float) -> "Model":
        """The model in which the forbidden states have this energy."""
        return self

    def sized_for(self, temperature: float) -> "Model":
        """The model with a definite number of levels for each boson."""
        return self

    def observables(self) -> dict[str, np.ndarray]:
        """The operators whose susceptibilities are computed, by name."""
        space = self.space
        spin = space.localized_spin[0]
        if self.sits_in_bath:
            named = {"spin": spin} if space.local_spins else {}
        else:
            has_spin = self.spinful or space.local_spins
            named = {"spin": spin + space.fermion_spin[0]} if has_spin else {}
            named["charge"] = space.charge
        for mode in range(len(space.boson_levels)):
            named[f"displacement_{mode}"] = (a(mode) + a_dag(mode)).matrix(space)
        return named

    def arguments(self) -> dict[str, Any]:
        """What the constructor needs to make this model again, as plain data."""
        return {field.name: _plain(getattr(self, field.name)) for field in fields(self)}

    @abstractmethod
    def _interaction(self) -> Operator: ...

    def _local_spins(self) -> tuple[float, ...]:
        return ()

    def _boson_levels(self) -> tuple[int, ...]:
        return ()

    def _space_with(self, boson_levels: tuple[int, ...]) -> FockSpace:
        flavours = tuple(range(self.flavours))
        space = FockSpace(flavours, self.spinful, self._local_spins(), boson_levels)
        if space.size > MAX_STATES:
            raise InputError(
                f"the model has {space.size} local states, more than the limit of {MAX_STATES} "
                "(five orbitals with spin): use fewer orbitals"
                + ", bosons or boson_levels"
                * bool(boson_levels)
            )
        return space

    @cached_property
    def _interaction_matrix(self) -> np.ndarray:
        return self._interaction().matrix(self.space)

    def _set(self, **checked: object) -> None:
        for name, value in checked.items():
            object.__setattr__(self, name, value)


def _plain(value: object) -> object:
    if isinstance(value, Operator):
        return value.texts()
    if isinstance(value, tuple):
        return [_plain(each) for each in value]
    return str(value) if isinstance(value, complex) else value


def numbers(name: str, values: ArrayLike) -> np.ndarray:
    """A checked array. Complex numbers may be texts, since TOML and JSON have none."""

    def converted(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [converted(each) for each in value]
        try:
            return complex(value.replace(" ", "")) if isinstance(value, str) else value
        except ValueError:
            raise InputError(f"{name} must hold numbers, not {value!r}") from None

    return finite_array(name, converted(values))


def frozen(array: np.ndarray) -> Any:
    """Nested tuples, which a frozen dataclass can compare."""
    return array.item() if array.ndim == 0 else tuple(map(frozen, array))


def without_rounding(matrix: np.ndarray, scale: float) -> np.ndarray:
    """With what is only the rounding of terms of size `scale` set to zero. Real if it can be."""
    real, imaginary = (
        np.where(np.abs(part) > _ROUNDING * scale, part, 0.0) for part in (matrix.real, matrix.imag)
    )
    return real + 1j * imaginary if imaginary.any() else real


def hermitian(name: str, matrix: np.ndarray, advice: str = "") -> np.ndarray:
    """`matrix`, checked to be Hermitian up to rounding, and made so exactly."""
    miss, scale = np.abs(matrix - matrix.conj().T).max(), np.abs(matrix).max()
    if miss > 1e-13 * scale:
        raise InputError(
            f"{name} is not Hermitian: it differs from its adjoint by {miss:.3g}{advice}"
        )
    return without_rounding((matrix + matrix.conj().T) / 2, scale)
