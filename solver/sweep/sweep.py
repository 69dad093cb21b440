"""A series of independent solves of one impurity."""

import itertools
import json
import warnings
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import numpy as np

from adanrg.core.errors import AccuracyWarning, InputError, unknown
from adanrg.core.parameters import checked_name, checked_values, parameters_of, split
from adanrg.core.series import SeriesRun, label
from adanrg.core.storage.checkpoints import (
    is_from_earlier_release,
    require_equal,
    tell_of_earlier_release,
)
from adanrg.core.storage.replacing import PathLike
from adanrg.solver.bath.hybridization import Hybridization
from adanrg.solver.observables.kondo_scale import KondoScale, kondo_problem
from adanrg.solver.observables.tunnelling import Tip
from adanrg.solver.result import Result, kondo_scale_of, write_result
from adanrg.solver.solver import NRGSolver, left_to_defaults, processes_of, side_by_side
from adanrg.solver.sweep.problems import bath_at, bath_parameters, described, model_at
from adanrg.solver.sweep.result import SweepPoint, SweepResult

MAX_POINTS = 10_000


class Sweep:
    """Solve one impurity for each value of a parameter, or on the grid of two.

    Every value is checked before the first solve.

    Args:
        solver: The solver; or a function that returns it for a value, or for two.
        hybridization: The bath, or such a function. With a function for either, nothing else
            changes, and `parameter` is only a label.
        parameter: "temperature"; a parameter of the model, such as "U", "eps[1]" or "eps[0, 1]";
            "onsite"; or an argument of a `flat`, `semicircular` or `bcs` bath, such as "gamma" or
            "phase[0]". Or a pair of such names.
        values: Up to 500 numbers; for two parameters, a pair of such lists with up to 10 000
            combinations.
        tip: With it, each point has `bias` and its `tunnelling_conductance`.
    """

    def __init__(
        self,
        solver: NRGSolver | Callable[..., NRGSolver],
        hybridization: Hybridization | Callable[..., Hybridization],
        parameter: str | Sequence[str],
        values: Any,
        tip: Tip | None = None,
    ) -> None:
        if not isinstance(tip, Tip | None):
            raise InputError(f"tip must be a Tip, not {tip!r:.80}")
        for name, given, kind in _with_kinds(solver, hybridization):
            if not isinstance(given, kind) and (not callable(given) or isinstance(given, type)):
                raise InputError(
                    f"{name} must be of the class {kind.__name__}, or a function that returns one "
                    f"for a value, not {given!r:.80}"
                )
        self.solver, self.hybridization, self.tip = solver, hybridization, tip
        self.parameter, self.values, self._points = _checked_axes(parameter, values)
        if not callable(solver) and not callable(hybridization):
            known = ["temperature", *parameters_of(solver.model)]
            known += bath_parameters(hybridization)
            for name in np.ravel(self.parameter).tolist():
                if split(name)[0] not in known:
                    raise InputError(unknown("parameter", name, known))
        self.problems = [self._checked_at(value) for value in self._points]

    def run(self, checkpoint: PathLike | None = None, *, overwrite: bool = False) -> SweepResult:
        """Solve the points in turn. Under MPI, every rank calls this and gets the result.

        Args:
            checkpoint: A file that gets each point as it is finished. If it exists, only what it
                lacks is solved. Values may be added anywhere.
            overwrite: Whether to replace the file of another problem, which is otherwise refused.
        """
        processes, plan = processes_of(self.problems[0][0]), [(v, False) for v in self._points]
        run = SeriesRun(SweepResult, self.parameter, plan, processes, checkpoint, chained=False)
        with processes.locking(checkpoint):
            stored = run.resume(overwrite, partial(self._require_same, checkpoint or ""))
            last = stored and stored.last
            run.tell([*run.finished.values()])
            problems = (json.loads(point.problem) for point in run.finished.values())
            if checkpoint and processes.is_root and any(map(is_from_earlier_release, problems)):
                tell_of_earlier_release(checkpoint)
            # One Kondo temperature serves all points that differ only in T or the field.
            scales = {
                self._kondo_problem(place): KondoScale(point.kondo_temperature)
                for place, point in run.finished.items()
                if np.isfinite(point.statics.get("kondo_temperature", np.nan))
            }
            ahead: dict[int, Result] = {}
            for place in run.missing():
                solver, bath = self.problems[place]
                ahead = ahead if place in ahead else self._solved_from(place, run.finished)
                last = ahead.pop(place)
                last.tip = self.tip
                known = scales.get(key := self._kondo_problem(place))
                scales[key] = kondo_scale_of(last, processes_of(solver), solver._resources, known)
                problem = "" if checkpoint is None else described(solver, bath, self.tip)
                point = processes.together(partial(SweepPoint.of, last, plan[place][0], problem))
                run.keep_state(partial(_write_last, last))
                run.keep(place, point)
                run.tell([point])
            run.close(partial(_write_last, last))
        return SweepResult(self.parameter, plan, run.finished, last)

    def _solved_from(self, first: int, finished: Collection[int]) -> dict[int, Result]:
        """Most of a draft is its curves, which z-shifts cannot share. So each process takes one."""
        solver, processes = self.problems[first][0], processes_of(self.problems[first][0])
        coming = (place for place in range(first, len(self.problems)) if place not in finished)
        places = [*itertools.islice(coming, processes.size)]
        drafts = [place for place in places if self.problems[place][0].settings.accuracy == "draft"]
        places = places if len(drafts) == processes.size else [first]
        results = side_by_side(
            processes, _solve, [self.problems[i] for i in places], solver.progress
        )
        return dict(zip(places, results, strict=True))

    def _require_same(self, path: PathLike, stored: dict[str, Any], place: int, value: Any) -> None:
        solver, bath = self.problems[place] if value == self._points[place] else self._at(value)
        wanted = json.loads(described(solver, bath, self.tip))
        require_equal(path, stored, wanted, left_to_defaults(solver))

    def _kondo_problem(self, place: int) -> tuple[object, ...]:
        solver, bath = self.problems[place]
        return kondo_problem(solver.model, bath, solver.settings)

    def _checked_at(self, value: Any) -> tuple[NRGSolver, Hybridization]:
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
            raise InputError(f"at {label(self.parameter, value)}: {error}") from None
        return solver, bath

    def _at(self, value: Any) -> tuple[NRGSolver, Hybridization]:
        solver, bath, numbers = self.solver, self.hybridization, np.ravel(value).tolist()
        if callable(solver) or callable(bath):
            solver = solver(*numbers) if callable(solver) else solver
            return solver, bath(*numbers) if callable(bath) else bath
        for name, number in zip(np.ravel(self.parameter).tolist(), numbers, strict=True):
            solver, bath = problem_at(solver, bath, name, number)
        return solver, bath


def _solve(solver: NRGSolver, bath: Hybridization) -> Result:
    # They come again with the point's value, or Python would show equal ones only once.
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        result = solver.solve(bath)
    processes_of(solver).together(partial(SweepPoint.of, result, None, ""))  # fills its caches
    return result


def problem_at(
    solver: NRGSolver, bath: Hybridization, parameter: str, value: float
) -> tuple[NRGSolver, Hybridization]:
    if parameter == "temperature":
        return solver.replace(temperature=value), bath
    if split(parameter)[0] in parameters_of(solver.model):
        return solver.replace(model=model_at(solver.model, parameter, value)), bath
    return solver, bath_at(bath, parameter, value)


def _checked_axes(parameter: Any, values: Any) -> tuple[Any, Any, list[Any]]:
    """The parameter or the pair of them, their values, and those of each point."""
    if not isinstance(parameter, tuple | list):
        numbers = checked_values(values)
        return checked_name(parameter), numbers, numbers
    names = tuple(map(checked_name, parameter))
    if len(names) != 2 or names[0] == names[1]:
        raise InputError(f"parameter must be one name or two different ones, not {parameter!r:.80}")
    if not np.iterable(values) or [np.iterable(axis) for axis in values] != [True, True]:
        raise InputError("with two parameters, values must be a pair of lists")
    axes = tuple(map(checked_values, values))
    for name, axis in zip(names, axes, strict=True):
        if len(set(axis)) < len(axis):
            raise InputError(f"the values of {name} must differ from each other")
    if (count := len(axes[0]) * len(axes[1])) > MAX_POINTS:
        raise InputError(f"the sweep has {count} points, over the limit of {MAX_POINTS}")
    return names, axes, list(itertools.product(*axes))


def _with_kinds(solver: object, bath: object) -> list[tuple[str, object, type]]:
    return [("solver", solver, NRGSolver), ("hybridization", bath, Hybridization)]


def _write_last(result: Result, file: Any) -> None:
    write_result(file.create_group("impurity"), result)
