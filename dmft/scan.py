"""A series of loops along one parameter, each started from those before."""

import json
from collections.abc import Callable
from dataclasses import asdict, fields, is_dataclass, replace
from functools import partial
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike

from adanrg.core.errors import InputError, switch, unknown
from adanrg.core.parameters import checked_name, checked_values, parameters_of, split, with_element
from adanrg.core.series import Plan, SeriesRun
from adanrg.core.storage.checkpoints import is_from_earlier_release, tell_of_earlier_release
from adanrg.core.storage.replacing import PathLike
from adanrg.dmft.iteration.snapshot import Snapshot
from adanrg.dmft.iteration.start import Origin, extrapolated
from adanrg.dmft.iteration.state import State
from adanrg.dmft.lattices.bands import Bands
from adanrg.dmft.loop import DMFT, Run, Start, per_site
from adanrg.dmft.scan_result import ScanPoint, ScanResult
from adanrg.dmft.solution import Solution, write_solution
from adanrg.dmft.stored import essence, write_snapshot
from adanrg.solver.sweep.problems import model_at


class Scan:
    """Run a DMFT loop for each value of a parameter. Each point starts from those before.

    Every value is checked before the first solve.

    Args:
        loop: The loop; or a function that returns it for a value. Then nothing else changes, and
            `parameter` is only a label.
        parameter: "temperature", "mu", "filling" or "double_counting"; a parameter of the model,
            such as "U", "eps[1]" or "eps[0, 1]", which changes on every site that has it; or one of
            a ready-made lattice, such as "t_prime" or "crystal_field[1]".
        values: Up to 500 numbers.
        both_ways: Whether to return through the values, which shows hysteresis.
    """

    def __init__(
        self,
        loop: DMFT | Callable[[float], DMFT],
        parameter: str,
        values: ArrayLike,
        *,
        both_ways: bool = False,
    ) -> None:
        if isinstance(loop, DMFT):
            require_parameter(loop, parameter)
        elif not callable(loop) or isinstance(loop, type):
            raise InputError(f"a scan needs a DMFT loop or a function for one, not {loop!r:.80}")
        self.loop, self.parameter = loop, checked_name(parameter)
        self.values, self.both_ways = checked_values(values), switch("both_ways", both_ways)
        loops = [self.loop_at(value) for value in self.values]
        back = slice(-2, None, -1) if both_ways else slice(0)
        self.loops = loops + loops[back]
        self.plan: Plan = [(v, False) for v in self.values] + [(v, True) for v in self.values[back]]

    def run(
        self, start: Start = "metal", checkpoint: PathLike | None = None, *, overwrite: bool = False
    ) -> ScanResult:
        """Run the points in turn. Under MPI, every rank calls this and gets the result.

        Args:
            start: That of the first point: "metal", "insulator", a `Solution` or the file of one.
            checkpoint: A file that gets every iteration and every finished point. If it exists, the
                scan goes on from it, and takes up points that miss the tolerance. Values may be
                added at the end, unless the way back has begun.
            overwrite: Whether to replace the file of another problem, which is otherwise refused.
        """
        with Run(self.loops[0]).solver.processes.locking(checkpoint):
            run = ScanRun(self, start, checkpoint)
            run.resume(overwrite)
            return run.finish()

    def loop_at(self, value: float) -> DMFT:
        """The loop at any `value` of the parameter."""
        if isinstance(self.loop, DMFT):
            return changed_loop(self.loop, self.parameter, value)
        if not isinstance(loop := self.loop(value), DMFT):
            raise InputError(f"the function must return a DMFT loop, not {loop!r:.80}")
        return loop


class ScanRun:
    """A scan at work, alone or as one row of a phase diagram."""

    def __init__(self, scan: Scan, start: Start, checkpoint: PathLike | None) -> None:
        self._scan, self._checkpoint, first = scan, checkpoint, Run(scan.loops[0])
        self._processes, self._start = first.solver.processes, first.origin(start)
        arguments = scan.parameter, scan.plan, self._processes, checkpoint
        self._series = SeriesRun(ScanResult, *arguments, chained=True)
        self._last: Solution | None = None  # the latest solution, and its place in the plan
        self._latest = -1

    @property
    def points(self) -> list[ScanPoint]:
        return [self._series.finished[place] for place in range(len(self._series.finished))]

    @property
    def is_done(self) -> bool:
        return len(self.points) == len(self._scan.plan) and not self._missed

    def resume(self, overwrite: bool = False, is_checked: bool = False) -> None:
        """Take over the checkpoint. That of another problem is refused, unless it `is_checked`."""
        path = self._checkpoint
        stored = self._series.resume(overwrite, self._require_same if not is_checked else _trust)
        if stored is None or path is None:
            return
        self._last, self._latest = stored.last, stored.latest
        if is_checked:
            return
        (value, backward), problem = stored.plan[stored.latest], stored.last.snapshot.problem

        def require_same_latest() -> None:
            self._series.places_of(path, stored.latest, value, backward)
            # A later point starts from the one before.
            own_start = {"start": self._problem(0)["start"]} if stored.points else {}
            self._require_same(problem | own_start, stored.latest, value)

        self._processes.together(require_same_latest)
        Run(self._scan.loops[stored.latest]).require_same_solver(path, stored.last.snapshot)
        if self._processes.is_root and is_from_earlier_release(problem):
            tell_of_earlier_release(path)

    def finish(self) -> ScanResult:
        series = self._series
        for place in self._missed:
            self._keep(place, self._again(place))
        for place in series.missing():
            run, running = (
                Run(self._scan.loops[place]),
                self._last if self._latest == place else None,
            )
            origin: Origin = self._start if self._last is None or not place else self._last.snapshot
            origin = (running is None and self._trend(run)) or origin
            self._last, point = self._solve(place, run, origin, running)
            self._latest = place
            self._keep(place, point)
            if place == 1:
                self._match_the_first()
        assert self._last is not None
        series.close(partial(_write_state, self._last, self._latest))
        return ScanResult(
            self._scan.parameter, self._scan.plan, series.finished, self._last, self._latest
        )

    @property
    def _missed(self) -> list[int]:
        """The finished points that miss the tolerance."""
        pairs = enumerate(zip(self.points, self._scan.loops, strict=False))
        return [i for i, (p, loop) in pairs if not p.converged or p.residual >= loop.tolerance]

    def _problem(self, place: int) -> dict[str, Any]:
        return essence(Run(self._scan.loops[place]).problem(self._start))

    def _require_same(self, stored: dict[str, Any], place: int, value: float) -> None:
        scan = self._scan
        run = Run(scan.loops[place] if value == scan.plan[place][0] else scan.loop_at(value))
        assert self._checkpoint is not None
        run.require_same_problem(self._checkpoint, stored, self._start)

    def _keep(self, place: int, point: ScanPoint) -> None:
        if not self._series.is_writing:
            self._series.keep_state(partial(_write_state, self._last, self._latest))
        self._series.keep(place, point)

    def _again(self, place: int) -> ScanPoint:
        self._series.announce(place)
        return self._solve(place, Run(self._scan.loops[place]), self.points[place].state, None)[1]

    def _match_the_first(self) -> None:
        """Only the second point shows how closely the first must converge."""
        first, second = self.points
        wanted = Run(self._scan.loops[0]).tolerance_beside(first.state, second.state)
        if first.converged and first.residual > wanted and (point := self._again(0)).converged:
            iterations = {"iterations": np.array(first.iterations + point.iterations)}
            self._keep(0, replace(point, statics=point.statics | iterations))

    def _trend(self, run: Run) -> State | None:
        """The next point's start from the last two, which a checkpoint has as well."""
        if len(points := self.points) < 2 or run.solver.model is None or self._last is None:
            return None
        (earlier, later), value = points[-2:], self._scan.plan[len(points)][0]
        if not (earlier.converged and later.converged) or earlier.value == later.value:
            return None
        step = (value - later.value) / (later.value - earlier.value)  # negative at the reversal
        plain = run.iteration.first_state(self._last.snapshot)
        return extrapolated(plain, earlier.state, later.state, step, run.iteration.cell) or plain

    def _solve(
        self, place: int, run: Run, origin: Origin, running: Solution | None
    ) -> tuple[Solution, ScanPoint]:
        def keep(snapshot: Snapshot) -> None:
            if place not in self._series.finished:
                self._series.keep_state(partial(_write_state, snapshot, place))

        beside = self.points[abs(place - 1) :][:1]
        solution = run.iterate(origin, running, keep, beside[0].state if beside else None)
        problem = "" if self._checkpoint is None else json.dumps(self._problem(place))
        with self._processes.sharing_sums():
            point = ScanPoint.of(solution, *self._scan.plan[place], problem)
        if self._processes.is_root and np.isfinite(point.resistivity):
            solution.direct_current.checked()
        return solution, point


def _trust(problem: dict[str, Any], place: int, value: float) -> None:
    pass


def _write_state(latest: Solution | Snapshot | None, place: int, file: h5py.File) -> None:
    if isinstance(latest, Solution):
        write_solution(latest, file)
    elif latest:
        write_snapshot(latest, file)
    file.create_group("latest").attrs["place"] = place


def require_parameter(loop: DMFT, parameter: str) -> None:
    known = ["temperature", "mu", "filling", "double_counting", *_of_lattice(loop.lattice)]
    for solver in per_site(loop.solver):
        known += [
            name for name in parameters_of(getattr(solver, "model", None)) if name not in known
        ]
    if split(checked_name(parameter))[0] not in known:
        raise InputError(unknown("parameter", parameter, known))


def changed_loop(loop: DMFT, parameter: str, value: float) -> DMFT:
    name, lattice, solvers = split(parameter)[0], loop.lattice, per_site(loop.solver)
    options: dict[str, Any] = (
        loop.settings | asdict(loop.layout) | {"mu": loop.mu, "filling": loop.filling}
    )
    if name in ("mu", "filling"):
        options |= {"mu": None, "filling": None, name: with_element(None, parameter, value)}
    elif name == "double_counting":
        given = None if isinstance(options[name], str) else options[name]
        options[name] = with_element(given, parameter, value, len(loop.layout.correlated or [0]))
    elif isinstance(lattice, Bands) and name == "crystal_field":
        field = lattice.crystal_field
        field = field if (field - np.diag(field.diagonal())).any() else field.diagonal()
        lattice = Bands(lattice.bands, with_element(field, parameter, value))
    elif name in _of_lattice(lattice):
        lattice = replace(lattice, **{name: with_element(None, parameter, value)})  # type: ignore[type-var]
    else:
        # A solver that serves several sites stays one.
        changed = {id(solver): _solver_at(solver, parameter, value) for solver in solvers}
        solvers = [changed[id(solver)] for solver in solvers]
    return DMFT(lattice, solvers if len(solvers) > 1 else solvers[0], **options)


def _of_lattice(lattice: object) -> list[str]:
    return ["crystal_field"] if isinstance(lattice, Bands) else parameters_of(lattice)


def _solver_at(solver: Any, parameter: str, value: float) -> Any:
    if split(parameter)[0] == "temperature":
        return _changed(solver, "temperature", with_element(None, parameter, value))
    if split(parameter)[0] not in parameters_of(solver.model):
        return solver
    return _changed(solver, "model", model_at(solver.model, parameter, value))


def _changed(solver: Any, name: str, value: Any) -> Any:
    """A copy of `solver` with another model or temperature."""
    if callable(getattr(solver, "replace", None)):
        other = solver.replace(**{name: value})
    elif is_dataclass(solver) and name in [field.name for field in fields(solver) if field.init]:
        other = replace(solver, **{name: value})  # type: ignore[type-var]
    else:
        raise InputError(
            f"to scan its {name}, the solver must have a method replace({name}=...) or be a "
            "dataclass with that field"
        )
    if other is solver or getattr(other, name, None) != value:
        raise InputError(f"the solver's replace must return a new solver with the given {name}")
    return other
