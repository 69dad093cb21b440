"""What an instrument would read for given parameters, and the solves behind that."""

import copy
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from adanrg.core.errors import AccuracyWarning, InputError, real_number, unknown
from adanrg.core.parameters import checked_name, parameters_of, split
from adanrg.solver.bath.hybridization import Continuation, Hybridization
from adanrg.solver.model.models import field_vector
from adanrg.solver.result import Result
from adanrg.solver.solver import NRGSolver, processes_of, side_by_side
from adanrg.solver.sweep.problems import bath_parameters
from adanrg.solver.sweep.sweep import problem_at

Values = Mapping[str, float]
OF_THE_READOUT = {"scale": 1.0, "offset": 0.0}
OF_A_TIP = {"fano": None, "modulation": 0.0, "bias_offset": 0.0}
OF_A_GATE = {"lever_arm": 1.0}
INSTRUMENT = (*OF_THE_READOUT, *OF_A_TIP, *OF_A_GATE)


@dataclass(frozen=True, eq=False)
class Reading:
    """Of one solve: a conductance, or for a tip its whole `result`."""

    conductance: float
    error: float
    warnings: list[str]
    continuation: Continuation
    result: Result | None


class Experiment:
    """`instrument` has the values that belong neither to the model nor to the bath."""

    def __init__(
        self, solver: NRGSolver, bath: Hybridization, against: str, x: np.ndarray, given: Values
    ) -> None:
        self.solver, self.bath, self.against, self.x = solver, bath, checked_name(against), x
        physical = ["temperature", *parameters_of(solver.model), *bath_parameters(bath)]
        axes = ["bias", *["gate"] * ("eps" in physical), *physical]
        if split(against)[0] not in axes:
            raise InputError(unknown("against =", against, axes))
        own = {"bias": OF_A_TIP, "gate": OF_A_GATE}.get(against, {})
        self.instrument: dict[str, Any] = OF_THE_READOUT | own  # type: ignore[operator]
        for name, value in given.items():
            if name not in self.instrument:
                raise InputError(
                    unknown(f"setting of a fit against {against},", name, self.instrument)
                )
            self.instrument[name] = None if value is None else real_number(name, value)
        self.known = [name for name in (*physical, *self.instrument) if name != against]

    def value_of(self, parameter: str) -> float:
        """The one that solver, bath and instrument were given."""
        name, index = split(parameter)
        if name not in self.known or parameter == self.against:
            raise InputError(unknown("parameter", parameter, self.known))
        recipe = self.bath._recipe[1] if self.bath._recipe else {}
        sources = {"temperature": self.solver.temperature, "onsite": self.bath.onsite}
        value = (sources | recipe | vars(self.solver.model) | self.instrument)[name]
        if name == "B" and (index or np.ndim(value)):
            value = field_vector(value) if index else np.linalg.norm(value)
        if value is None:
            raise InputError(f"{name} has no value to start from: give it one")
        try:
            value = np.array(value)[index] if np.ndim(value) and index else np.ravel(value)[0]
        except IndexError:
            raise InputError(f"there is no {parameter}") from None
        return real_number(parameter, value)

    def needs_solves(self, parameter: str) -> bool:
        return parameter not in self.instrument or parameter in OF_A_GATE

    def problem(self, values: Values) -> tuple[NRGSolver, Hybridization]:
        parts = self.solver, self.bath
        for name in (name for name in values if name not in self.instrument):
            parts = problem_at(*parts, name, values[name])
        return parts

    def problems(self, values: Values) -> list[tuple[NRGSolver, Hybridization]]:
        """One for each distinct x, or one for all biases."""
        solver, bath = self.problem(values)
        if self.against == "bias":
            return [(solver, bath)]
        if self.against != "gate":
            return [problem_at(solver, bath, self.against, x) for x in np.unique(self.x)]
        model: Any = solver.model
        levels, arm = np.array(model.eps), (self.instrument | dict(values))["lever_arm"]
        unit = arm * (np.eye(len(levels)) if levels.ndim == 2 else 1)
        models = (replace(model, eps=(levels - x * unit).tolist()) for x in np.unique(self.x))
        return [(solver.replace(model=each), bath) for each in models]

    def solved(
        self, sets: Iterable[Values], settings: dict[str, Any], like: Sequence[Reading] = ()
    ) -> list[list[Reading]]:
        """For each set of values. With `like`, each solve truncates as that reading's did."""
        tasks, counts = [], [0]
        for values in sets:
            for index, (solver, bath) in enumerate(self.problems(values)):
                bath = copy.copy(bath)
                bath.continuation = like[index].continuation if like else bath.continuation
                tasks.append((solver.replace(**settings), bath))
            counts.append(len(tasks))
        job = _with_result if self.against == "bias" else _linear
        readings = side_by_side(processes_of(self.solver), job, tasks, self.solver.progress)
        return [readings[start:stop] for start, stop in pairwise(counts)]

    def curve(self, readings: Sequence[Reading], values: Values, error: bool = False) -> np.ndarray:
        own = self.instrument | dict(values)
        if (result := readings[0].result) is not None:
            method = result.tunnelling_conductance_error if error else result.tunnelling_conductance
            curve = method(self.x - own["bias_offset"], own["fano"], own["modulation"])
        else:
            table = np.array([each.error if error else each.conductance for each in readings])
            curve = table[np.unique(self.x, return_inverse=True)[1]]
        return abs(own["scale"]) * curve if error else own["scale"] * curve + own["offset"]


def _solve(solver: NRGSolver, bath: Hybridization) -> tuple[Result, Continuation]:
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        result = solver.solve(bath, susceptibilities=False)
    counts, sites = result.kept_states, result._side_coupled_sites
    return result, replace(bath.continuation, kept_counts=counts, side_coupled_sites=sites)


def _with_result(solver: NRGSolver, bath: Hybridization) -> Reading:
    result, continuation = _solve(solver, bath)
    return Reading(np.nan, np.nan, result.warnings, continuation, result)


def _linear(solver: NRGSolver, bath: Hybridization) -> Reading:
    result, continuation = _solve(solver, bath)
    is_final = solver.settings.accuracy != "draft"
    error = float(result.errors["conductance"]) if is_final else np.nan
    return Reading(result.conductance, error, result.warnings, continuation, None)
