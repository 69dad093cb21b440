"""What a sweep returns."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from operator import attrgetter
from typing import Any

import h5py
import numpy as np

from adanrg.core.errors import InputError
from adanrg.core.series import Arrays, Point, Series
from adanrg.solver.observables.subgap import Subgap
from adanrg.solver.observables.tunnelling import Tip
from adanrg.solver.result import Result, read_result

_SUSCEPTIBILITIES = ("spin_susceptibility", "charge_susceptibility")
TUNNELLING = ("bias", "tunnelling_conductance", "tunnelling_conductance_error")


@dataclass(frozen=True, eq=False, kw_only=True)
class SweepPoint(Point):
    """What a sweep keeps of one `Result`. `subgap` is None unless the bath has a hard gap."""

    subgap: Subgap | None = None

    @classmethod
    def of(cls, result: Result, value: Any, problem: str) -> "SweepPoint":
        names = ["spectral", *["t_matrix"] * result.model.sits_in_bath, *responses_of(result)]
        tunnelling = tunnelling_of(result, result.tip) if result.tip else {}
        return cls(
            value=value,
            statics=result.statics,
            errors={name: np.asarray(error) for name, error in result.errors.items()},
            curves={"omega": result.omega} | with_error_bands(result, names) | tunnelling,
            correlators=result.correlators,
            correlator_errors=result.correlator_errors if result.correlators else {},
            warnings=tuple(result.warnings),
            problem=problem,
            subgap=result.subgap if result.has_subgap else None,
        )


def tunnelling_of(result: Result, tip: Tip) -> Arrays:
    arguments = tip.bias.ravel(), tip.fano, tip.modulation
    return {"bias": arguments[0]} | {n: getattr(result, n)(*arguments) for n in TUNNELLING[1:]}


def responses_of(result: Result) -> list[str]:
    """The names of the bosonic curves that it has."""
    errors = result.errors
    names = [name for name in _SUSCEPTIBILITIES if f"static_{name}" in errors]
    has_bosons = bool(result.model.space.boson_levels) and result.settings.susceptibilities
    return names + ["phonon_propagator"] * has_bosons


def with_error_bands(result: object, names: list[str]) -> Arrays:
    return {key: getattr(result, key) for name in names for key in (name, f"{name}_error")}


class SweepResult(Series[SweepPoint]):
    """The finished points of a `Sweep`. `result[name]` collects a static value of `Result`.

    Its first axis runs over the points; with two parameters, there is one axis for each. It is NaN
    where a point lacks the value.

    Attributes:
        parameter: The name of what was varied, or the pair of names.
        last: The whole `Result` that was solved last.
    """

    last: Result
    kind, point_type = "sweep", SweepPoint

    @property
    def has_subgap(self) -> bool:
        """Whether the bath of any point has a hard gap, so that `subgap` exists."""
        return any(point.subgap is not None for point in self.points)

    @property
    def subgap(self) -> Subgap:
        """The sub-gap levels and poles, with first axes over the points, and padded with NaN.

        The levels of each point ascend, so a column changes its state where two levels cross.
        """
        if not self.has_subgap:
            raise InputError("no point of this sweep has a bath with a hard gap")

        def collected(read: Callable[[Subgap], Any]) -> np.ndarray:
            return self.table(lambda point: point.subgap and read(point.subgap))

        names = [each.name for each in fields(Subgap) if each.name != "errors"]
        keys = next(point.subgap for point in self.points if point.subgap).errors
        errors = {key: collected(partial(lambda k, each: each.errors[k], key)) for key in keys}
        return Subgap(**{name: collected(attrgetter(name)) for name in names}, errors=errors)

    @staticmethod
    def _read_state(file: h5py.File) -> tuple[Result]:
        return (read_result(file["impurity"]),)
