"""The ready-made impurity models."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import ClassVar

import numpy as np

from adanrg.solver.errors import InputError, real_number
from adanrg.solver.model.fock import FockSpace

MAX_SPIN = 10


@dataclass(frozen=True)
class Model(ABC):
    """A local Hamiltonian: a one-body matrix between flavours, and an interaction."""

    orbitals: ClassVar[int] = 1
    spinful: ClassVar[bool] = True
    # True if the flavours are those of the bath at the impurity's site, not levels coupled to it.
    sits_in_bath: ClassVar[bool] = False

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


@dataclass(frozen=True)
class ResonantLevel(Model):
    """One spinless level without interaction: eps n."""

    spinful: ClassVar[bool] = False

    eps: float

    def one_body(self) -> np.ndarray:
        return np.array([[self.eps]])

    def interaction(self) -> np.ndarray:
        return np.zeros((2, 2))


@dataclass(frozen=True)
class Kondo(Model):
    """A local spin S coupled to the bath's spin at its site: J S.s + B S_z, with s = f^+ sigma/2 f.

    The hybridization gives only the shape of the bath's density of states. Green's functions,
    self-energy and occupations are those of the bath orbital f.
    """

    sits_in_bath: ClassVar[bool] = True

    J: float
    B: float = 0.0
    spin: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.spin % 0.5 or not 0 < self.spin <= MAX_SPIN:
            raise InputError(
                f"spin must be a multiple of 1/2 from 0.5 to {MAX_SPIN}, not {self.spin:g}"
            )

    @property
    def space(self) -> FockSpace:
        return FockSpace((0, 1), local_spin=self.spin)

    def one_body(self) -> np.ndarray:
        return np.zeros((2, 2))

    def interaction(self) -> np.ndarray:
        (local_z, local_up), (bath_z, bath_up) = self.space.localized_spin, self.space.fermion_spin
        flip = local_up @ bath_up.T
        return self.J * (local_z @ bath_z + (flip + flip.T) / 2) + self.B * local_z

    def observables(self) -> dict[str, np.ndarray]:
        return {"spin": self.space.localized_spin[0]}


MODELS: dict[str, type[Model]] = {
    model.__name__: model for model in (Anderson, ResonantLevel, Kondo)
}
