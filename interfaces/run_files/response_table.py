"""The table [response]: what is computed besides a solve, or from a loop's solution."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from adanrg.core.errors import InputError, real_number, switch, whole_number
from adanrg.dmft import DMFT
from adanrg.dmft.loop import per_site
from adanrg.dmft.ordering.ladder import MAX_BOX
from adanrg.dmft.ordering.susceptibility import require_ladder
from adanrg.dmft.ordering.temperature import checked_request
from adanrg.solver import Hybridization, NRGSolver


@dataclass(frozen=True)
class ImpurityResponse:
    fermi_liquid: bool = False
    kondo_temperatures: bool = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            switch(name, value)

    def values(self, solver: NRGSolver, bath: Hybridization) -> dict[str, np.ndarray]:
        """For `Result.laboratory`."""
        values = {}
        for method, prefix in (("fermi_liquid", ""), ("kondo_temperatures", "kondo_temperature_")):
            if getattr(self, method):
                found = getattr(solver, method)(bath)
                for name, error in found.errors.items():
                    values[prefix + name] = np.array([getattr(found, name), error])
        return values


@dataclass(frozen=True)
class Response:
    """`susceptibility` is a kind, a list of kinds or a matrix. `q` and `lowest` are those of
    `ordering_temperature`, which is sought for each kind. `frequencies` lists indices, which take
    the place of the static susceptibility.
    """

    loop: DMFT = field(repr=False)
    compressibility: bool = False
    specific_heat: bool = False
    susceptibility: Any = None
    ordering_temperature: bool = False
    q: Any = None
    lowest: float | None = None
    frequencies: Any = None

    def __post_init__(self) -> None:
        for name in ("compressibility", "specific_heat", "ordering_temperature"):
            switch(name, getattr(self, name))
        if self.ordering_temperature and not self.kinds:
            raise InputError('ordering_temperature needs a susceptibility, such as "spin"')
        if not self.ordering_temperature and (self.q, self.lowest) != (None, None):
            raise InputError("q and lowest need ordering_temperature = true")
        if self.lowest is not None:
            real_number("lowest", self.lowest, above=0)
        for kind in self.kinds.values():
            checked_request(self.loop, kind, self.q)
        if self.frequencies is not None:
            if not (self.kinds and self.frequencies and isinstance(self.frequencies, list)):
                raise InputError("frequencies must be a list such as [0, 1], beside susceptibility")
            for frequency in self.frequencies:
                whole_number("each of frequencies", frequency, at_least=0, at_most=MAX_BOX // 2 - 1)
            models = [solver.model for solver in per_site(self.loop.solver)]
            for kind in self.kinds.values():
                require_ladder(self.loop.layout.sites(self.loop.lattice, models), models, kind)

    @property
    def kinds(self) -> dict[str, Any]:
        """By the word that names the file of each."""
        given = self.susceptibility
        kinds = [] if given is None else [given] if isinstance(given, str) else given
        if isinstance(kinds, list) and all(isinstance(kind, str) for kind in kinds):
            return {kind: kind for kind in kinds}
        return {"operator": given}
