"""The ready-made impurity models."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import ClassVar

import numpy as np

from adanrg.solver.errors import real_number
from adanrg.solver.model.fock import FockSpace


@dataclass(frozen=True)
class Model(ABC):
    """A local Hamiltonian: a one-body matrix between flavours, and an interaction."""

    orbitals: ClassVar[int] = 1
    spinful: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, real_number(field.name, getattr(self, field.name)))

    @property
    def flavours(self) -> int:
        return self.orbitals * (2 if self.spinful else 1)

    @property
    def space(self) -> FockSpace:
        return FockSpace(tuple(range(self.flavours)), self.spinful)

    @abstractmethod
    def one_body(self) -> np.ndarray:
        """The matrix h of sum_fg h[f, g] d_f^+ d_g."""

    @abstractmethod
    def interaction(self) -> np.ndarray:
        """The rest of the Hamiltonian, as a matrix on `space`."""

    def observables(self) -> dict[str, np.ndarray]:
        """The operators whose susceptibilities are computed, by name."""
        space = self.space
        spin = {"spin": space.fermion_spin[0]} if self.spinful else {}
        return spin | {"charge": space.charge}


@dataclass(frozen=True)
class Anderson(Model):
    """One spinful level: U n_up n_dn + eps n + B S_z."""

    U: float
    eps: float = 0.0
    B: float = 0.0

    def one_body(self) -> np.ndarray:
        return np.diag([self.eps + self.B / 2, self.eps - self.B / 2])

    def interaction(self) -> np.ndarray:
        space = self.space
        return self.U * space.number(0) @ space.number(1)


MODELS: dict[str, type[Model]] = {model.__name__: model for model in (Anderson,)}
