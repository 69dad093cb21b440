"""What a result adds in a problem with pairing."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from adanrg.core.errors import InputError
from adanrg.solver.model.base import Model
from adanrg.solver.observables.error_bands import ErrorBands
from adanrg.solver.observables.subgap import Subgap
from adanrg.solver.spectra.curves import Curves
from adanrg.solver.spectra.discrete import DiscreteData
from adanrg.solver.spectra.dyson import Dyson, singlet_elements


@dataclass(frozen=True, eq=False)
class Nambu:
    """The functions between all components of (d_0, ..., d_(F-1), d_0^+, ..., d_(F-1)^+).

    Attributes:
        green: The Sigma-improved retarded G, shape (n, 2F, 2F).
        green_raw: G from the broadened weights alone, of the same shape.
        self_energy: Sigma, with any pairing terms of the model, of the same shape.
    """

    green: np.ndarray
    green_raw: np.ndarray
    self_energy: np.ndarray


class PairedValues(ABC):
    """The attributes of `Result` that need pairing in the bath or the model."""

    model: Model
    _curves: Curves
    _data: DiscreteData
    _dyson: Dyson

    @property
    @abstractmethod
    def _bands(self) -> ErrorBands: ...

    @property
    def nambu(self) -> Nambu | None:
        """G and Sigma as Nambu matrices between (d, d^+); None without pairing."""
        curves = self._curves
        whole = Nambu(curves.green, curves.green_raw, curves.self_energy)
        return whole if self._dyson.is_nambu else None

    @property
    def anomalous_green(self) -> np.ndarray:
        """The anomalous Green's function F = <<d_up; d_dn>>, shape (n, orbitals)."""
        return self._anomalous(self._curves.green)

    @property
    def anomalous_green_raw(self) -> np.ndarray:
        """F = <<d_up; d_dn>> from the broadened weights alone, shape (n, orbitals)."""
        return self._anomalous(self._curves.green_raw)

    @property
    def anomalous_self_energy(self) -> np.ndarray:
        """The element of Sigma between d_up and d_dn^+, shape (n, orbitals)."""
        return self._anomalous(self._curves.self_energy)

    @property
    def anomalous_green_error(self) -> np.ndarray:
        """One standard error of the absorptive part of `anomalous_green`, shape (n, orbitals)."""
        return np.pi * self._anomalous(_geometric_means(self._bands.spectral))

    @property
    def anomalous_self_energy_error(self) -> np.ndarray:
        """One standard error of the absorptive part of `anomalous_self_energy`, of its shape."""
        return self._anomalous(_geometric_means(self._bands.self_energy))

    @property
    def has_subgap(self) -> bool:
        """Whether the bath has a hard gap, and so the result a `subgap`."""
        return self._data.gap is not None

    @cached_property
    def subgap(self) -> Subgap:
        """The levels inside a superconductor's gap, and the poles of G between them."""
        if not self.has_subgap:
            raise InputError(
                "subgap needs a superconducting bath with no states at all inside its gap, a gap "
                "above 1e-10 band edges, and self_consistent=False"
            )
        return Subgap.of(self._data, self._dyson, self.model.flavours)

    def _anomalous(self, matrices: np.ndarray) -> np.ndarray:
        if not self._dyson.has_singlets:
            raise InputError(f"{self.model} has no singlet pairing in this bath")
        return singlet_elements(matrices, self.model.flavours)


def _geometric_means(bands: np.ndarray) -> np.ndarray:
    """An off-diagonal element of a positive matrix is bounded by that of the diagonal ones."""
    return np.sqrt(bands[:, :, None] * bands[:, None, :])
