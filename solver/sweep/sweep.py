"""A series of independent solves along one parameter."""

import json
import logging
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from adanrg.solver.bath.hybridization import Hybridization
from adanrg.solver.errors import AccuracyWarning, InputError, switch, unknown, warn
from adanrg.solver.io.checkpoints import ADVICE, another_problem, holds_work, require_equal
from adanrg.solver.io.replacing import PathLike
from adanrg.solver.observables.kondo_scale import KondoScale, kondo_problem
from adanrg.solver.parallel.processes import Processes
from adanrg.solver.result import kondo_scale_of
from adanrg.solver.solver import NRGSolver, processes_of
from adanrg.solver.sweep import identity, parameters
from adanrg.solver.sweep.result import SweepPoint, SweepResult, write_sweep

# Values that differ by less than this, relatively, are one: a finer linspace rounds differently.
_SAME_VALUE = 1e-13

_log = logging.getLogger("adanrg")


class Sweep:
    """Solve one impurity for each of `values`.

    `parameter` is "temperature"; one of the model's, such as "U" or "eps[1]"; "onsite"; or an
    argument of a `flat`, `semicircular` or `bcs` bath, such as "gamma" or "phase[0]". If `solver`
    or `hybridization` is a function of the value, nothing else changes, and it is only a label.
    """

    def __init__(
        self,
        solver: NRGSolver | Callable[[float], NRGSolver],
        hybridization: Hybridization | Callable[[float], Hybridization],
        parameter: str,
        values: ArrayLike,
    ) -> None:
        for name, given, kind in _with_kinds(solver, hybridization):
            if not isinstance(given, kind) and (not callable(given) or isinstance(given, type)):
                raise InputError(
                    f"{name} must be of the class {kind.__name__}, or a function that returns one "
                    f"for a value, not {given!r:.80}"
                )
        if not (isinstance(parameter, str) and parameter.strip() and parameter.isprintable()):
            raise InputError(f"parameter must be a name such as 'eps', not {parameter!r:.80}")
        self.solver, self.hybridization, self.parameter = solver, hybridization, parameter
        self.values = parameters.checked_values(values)
        if not callable(solver) and not callable(hybridization):
            _require_known(parameter, solver, hybridization)
        # Every value is checked now, not when its turn comes.
        self.problems = [self._checked_at(value) for value in self.values]

    def run(self, checkpoint: PathLike | None = None, *, overwrite: bool = False) -> SweepResult:
        """Under MPI, every rank calls this and gets the result.

        `checkpoint` is rewritten after every point; if it exists, only what it lacks is solved. One
        that belongs to another problem is refused unless `overwrite` is set.
        """
        processes, overwrite = processes_of(self.problems[0][0]), switch("overwrite", overwrite)
        # Ranks that went through different values would wait for each other for ever.
        processes.require_same((self.parameter, [np.array(self.values)]))
        with processes.locking(checkpoint):
            return self._run(processes, checkpoint, overwrite)

    def _run(
        self, processes: Processes, checkpoint: PathLike | None, overwrite: bool
    ) -> SweepResult:
        points: dict[int, SweepPoint] = {}
        last, described = None, [""] * len(self.values)
        if checkpoint is not None:
            described = processes.on_root(
                lambda: [identity.described(*each) for each in self.problems]
            )
            if processes.on_root(lambda: holds_work(checkpoint, "sweep", overwrite, ADVICE)):
                stored = processes.together(lambda: SweepResult.load(checkpoint))
                points = processes.on_root(lambda: self._resumed(checkpoint, stored, described))
                last = stored.last
                if processes.is_root:
                    _log.info("going on from %d points of the checkpoint", len(points))
                    warn(stored.warnings)

        def so_far() -> SweepResult:
            assert last is not None
            finished = [points[index] for index in sorted(points)]
            sweep = SweepResult(self.parameter, finished, len(self.values), last)
            if checkpoint is not None:
                processes.on_root(lambda: write_sweep(checkpoint, sweep))
            return sweep

        # One Kondo temperature serves all points that differ only in T or the field.
        scales = {
            self._kondo_problem(index): KondoScale(float(point.statics["kondo_temperature"]))
            for index, point in points.items()
            if np.isfinite(point.statics.get("kondo_temperature", np.nan))
        }
        sweep = None
        for index, value in enumerate(self.values):
            if index in points:
                continue
            if processes.is_root:
                place = index + 1, len(self.values), self.parameter, value
                _log.info("point %d of %d: %s = %g", *place)
            solver, bath = self.problems[index]
            # They come again below with the value, or Python would show equal ones only once.
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                last = solver.solve(bath)
            known = scales.get(key := self._kondo_problem(index))
            scales[key] = kondo_scale_of(last, processes_of(solver), solver._resources, known)
            point = processes.together(partial(SweepPoint.of, last, value, described[index]))
            points |= dict.fromkeys(self._places_of(value), point)
            sweep = so_far()
            if processes.is_root:
                warn(SweepResult(self.parameter, [point], 1, last).warnings)
        return sweep or so_far()

    def _kondo_problem(self, index: int) -> tuple[object, ...]:
        solver, bath = self.problems[index]
        return kondo_problem(solver.model, bath, solver.settings)

    def _places_of(self, value: float) -> list[int]:
        values = np.array(self.values)
        return np.flatnonzero(np.abs(values - value) <= _SAME_VALUE * abs(value)).tolist()

    def _resumed(
        self, path: PathLike, stored: SweepResult, described: list[str]
    ) -> dict[int, SweepPoint]:
        """By their new places. Values may be added anywhere, but no finished point may be lost."""
        require_equal(path, {"parameter": stored.parameter}, {"parameter": self.parameter}, ADVICE)
        points: dict[int, SweepPoint] = {}
        for point in stored.points:
            if not (places := self._places_of(point.value)):
                lost = f"{self.parameter} = {point.value!r} is solved there"
                raise another_problem(path, f"{lost}, and not among the values here", ADVICE)
            is_exact = self.values[places[0]] == point.value
            wanted = (
                described[places[0]] if is_exact else identity.described(*self._at(point.value))
            )
            require_equal(path, json.loads(point.problem), json.loads(wanted), ADVICE)
            points |= dict.fromkeys(places, point)
        return points

    def _checked_at(self, value: float) -> tuple[NRGSolver, Hybridization]:
        try:
            solver, bath = self._at(value)
            for name, given, kind in _with_kinds(solver, bath):
                if not isinstance(given, kind):
                    raise InputError(
                        f"the function for {name} must return an object of the class "
                        f"{kind.__name__}, not {given!r:.80}"
                    )
            with processes_of(solver).threads(1):
                solver._prepared(bath, solver.settings)  # refuses what does not fit together
        except InputError as error:
            raise InputError(f"at {self.parameter} = {value:g}: {error}") from None
        return solver, bath

    def _at(self, value: float) -> tuple[NRGSolver, Hybridization]:
        solver, bath, parameter = self.solver, self.hybridization, self.parameter
        if callable(solver) or callable(bath):
            solver = solver(value) if callable(solver) else solver
            return solver, bath(value) if callable(bath) else bath
        if parameter == "temperature":
            return solver.replace(temperature=value), bath
        if parameters.split(parameter)[0] in parameters.model_parameters(solver.model):
            return solver.replace(model=parameters.model_at(solver.model, parameter, value)), bath
        return solver, parameters.bath_at(bath, parameter, value)


def _with_kinds(solver: object, bath: object) -> list[tuple[str, object, type]]:
    return [("solver", solver, NRGSolver), ("hybridization", bath, Hybridization)]


def _require_known(parameter: str, solver: NRGSolver, bath: Hybridization) -> None:
    known = [*parameters.model_parameters(solver.model), *parameters.bath_parameters(bath)]
    if parameter != "temperature" and parameters.split(parameter)[0] not in known:
        raise InputError(unknown("parameter", parameter, ["temperature", *known]))
