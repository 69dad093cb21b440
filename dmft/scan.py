"""A series of loops along one parameter, each started from those before."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, fields, is_dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from adanrg.dmft.iteration.extrapolation import extrapolated
from adanrg.dmft.iteration.snapshot import Snapshot
from adanrg.dmft.iteration.start import Origin
from adanrg.dmft.iteration.state import State
from adanrg.dmft.loop import DMFT, Run, Start, per_site
from adanrg.dmft.scan_result import ScanPoint, ScanResult, read_scan, write_scan
from adanrg.dmft.solution import Solution
from adanrg.solver import InputError
from adanrg.solver.errors import switch
from adanrg.solver.io.replacing import PathLike
from adanrg.solver.sweep.parameters import checked_values, numbers_of

_LOOP_OPTIONS = ("tolerance", "max_iterations", "mixing", "history")

_log = logging.getLogger("adanrg")


class Scan:
    """Run `loop` for each of `values`, and with `both_ways` back again, to show hysteresis.

    `parameter` is "temperature", "mu", "filling", or one of the model's, such as "U" or "B".
    It changes on every site whose model has it.
    """

    def __init__(
        self, loop: DMFT, parameter: str, values: ArrayLike, *, both_ways: bool = False
    ) -> None:
        if not isinstance(loop, DMFT):
            raise InputError(f"a scan needs a DMFT loop, not {loop!r}")
        require_parameter(loop, parameter)
        self.loop, self.parameter = loop, parameter
        self.values, self.both_ways = checked_values(values), switch("both_ways", both_ways)
        # Every value is checked now, not when its turn comes.
        self.loops = [loop_at(loop, parameter, value) for value, _ in path_of(self)]

    def run(
        self, start: Start = "metal", checkpoint: PathLike | None = None, *, overwrite: bool = False
    ) -> ScanResult:
        """The arguments are those of `DMFT.run`. The checkpoint holds the whole scan."""
        with Run(self.loops[0]).solver.processes.locking(checkpoint):
            run = ScanRun(self, start, checkpoint, overwrite)
            run.retake()
            run.advance()
        return run.result()


class _PausedError(Exception):
    """Leaves a loop between two iterations."""


class ScanRun:
    """A scan at work, alone or as one branch of a phase diagram. It begins with its checkpoint."""

    def __init__(
        self, scan: Scan, start: Start, checkpoint: PathLike | None, overwrite: bool = False
    ) -> None:
        self._scan, self._path, self._checkpoint = scan, path_of(scan), checkpoint
        first, self._saved_at = Run(scan.loops[0]), time.monotonic()
        self._processes, self._origin = first.solver.processes, first.origin(start)
        self._problem = first.problem(self._origin) | {"parameter": scan.parameter}
        self.points: list[ScanPoint] = []
        self.running: Snapshot | None = None  # the latest iteration of an unfinished point
        if checkpoint is not None and first.has_checkpoint(checkpoint, "scan", overwrite):
            stored, problem, path = self._processes.together(lambda: read_scan(checkpoint))
            # Values may be added to a scan, but those that it has reached must stay.
            reached = len(stored.points) + (problem.pop("running"))
            first.require_same_problem(
                checkpoint,
                problem | {"values": path[:reached]},
                self._problem | {"values": self._path[:reached]},
            )
            self.points, latest = stored.points, stored.last.snapshot
            Run(scan.loops[reached - 1]).require_same_solver(checkpoint, latest)
            self._origin = latest if self.points else self._origin
            self.running = latest if reached > len(self.points) else None

    @property
    def missed(self) -> list[int]:
        """The finished points that miss the tolerance."""
        return [
            index
            for index, point in enumerate(self.points)
            if not point.converged or point.residual >= self._scan.loop.tolerance
        ]

    def retake(self) -> None:
        for index in self.missed:
            run, state = Run(self._scan.loops[index]), self.points[index].state
            self.points[index] = self._finish(index, run, state, None, lambda snapshot: None)[1]
            self._keep()

    def advance(
        self, is_time_up: Callable[[], bool] = lambda: False, seconds_between_saves: float = 0
    ) -> None:
        """To the last point, unless the time is up, which is asked once for each iteration.

        The end of a point and a pause are always saved.
        """

        def keep(snapshot: Snapshot) -> None:
            self.running = snapshot
            # A loop that has just given up would get as many iterations again after a pause.
            goes_on = len(snapshot.residuals) % self._scan.loop.max_iterations
            if goes_on and not snapshot.converged and is_time_up():
                self._keep()
                raise _PausedError
            self._keep(unless_within=seconds_between_saves)

        with suppress(_PausedError):
            while (index := len(self.points)) < len(self._path):
                run = Run(self._scan.loops[index])
                origin = (self.running is None and self._trend(run)) or self._origin
                self._origin, point = self._finish(index, run, origin, self.running, keep)
                self.points.append(point)
                if index == 1:
                    self._match_the_first()
                self.running = None
                self._keep()
                if is_time_up():
                    return

    def _match_the_first(self) -> None:
        """Only the second point shows how closely the first must converge."""
        first, run = self.points[0], Run(self._scan.loops[0])
        if first.converged and first.residual > run.tolerance_beside(
            first.state, self.points[1].state
        ):
            point = self._finish(0, run, first.state, None, lambda snapshot: None)[1]
            iterations = first.iterations + point.iterations
            self.points[0] = replace(point, iterations=iterations) if point.converged else first

    def result(self) -> ScanResult:
        return ScanResult(
            self._scan.parameter, self.points, len(self._path), Solution(self._latest)
        )

    @property
    def _latest(self) -> Snapshot:
        latest = self.running or self._origin
        assert isinstance(latest, Snapshot)
        return latest

    def _keep(self, unless_within: float = 0) -> None:
        def write(checkpoint: PathLike) -> None:
            if time.monotonic() - self._saved_at >= unless_within:
                problem = self._problem | {"running": self.running is not None}
                write_scan(checkpoint, problem, self._path, self.points, self._latest)
                self._saved_at = time.monotonic()

        if self._checkpoint is not None:
            self._processes.on_root(partial(write, self._checkpoint))

    def _trend(self, run: Run) -> State | None:
        """The next point's start from the last two, which a checkpoint has as well."""
        if len(self.points) < 2 or run.solver.model is None:
            return None
        (earlier, later), value = self.points[-2:], self._path[len(self.points)][0]
        if not (earlier.converged and later.converged) or earlier.value == later.value:
            return None
        step = (value - later.value) / (later.value - earlier.value)  # negative at a turn
        plain = run.iteration.first_state(self._latest)
        return extrapolated(plain, earlier.state, later.state, step, run.iteration.cell) or plain

    def _finish(
        self,
        index: int,
        run: Run,
        origin: Origin,
        last: Snapshot | None,
        keep: Callable[[Snapshot], None],
    ) -> tuple[Snapshot, ScanPoint]:
        (value, backward), parameter = self._path[index], self._scan.parameter
        if is_root := run.solver.processes.is_root:
            _log.info("point %d of %d: %s = %g", index + 1, len(self._path), parameter, value)
        beside = self.points[abs(index - 1) :][:1]
        solution = run.iterate(origin, last, keep, beside[0].state if beside else None)
        with run.solver.processes.sharing_sums():
            point = ScanPoint.of(solution, value, backward)
        if is_root and np.isfinite(point.resistivity):
            solution.transport()  # for its warning
        return solution.snapshot, point


def path_of(scan: Scan) -> list[tuple[float, bool]]:
    """The value of each point, and whether it is on the way back."""
    back = scan.values[-2::-1] if scan.both_ways else []
    return [(value, False) for value in scan.values] + [(value, True) for value in back]


def require_parameter(loop: DMFT, parameter: str) -> None:
    models = [getattr(solver, "model", None) for solver in per_site(loop.solver)]
    known = ["temperature", "mu", "filling"]
    known += dict.fromkeys(name for model in models for name in numbers_of(model))
    if not isinstance(parameter, str) or parameter not in known:
        raise InputError(f"parameter must be one of {', '.join(known)}, not {parameter!r}")


def loop_at(loop: DMFT, name: str, value: float) -> DMFT:
    solvers = per_site(loop.solver)
    density: dict[str, Any] = {"mu": loop.mu, "filling": loop.filling}
    if name in density:
        density = {name: value}
    else:
        # A solver that serves several sites stays one.
        changed = {id(solver): _solver_at(solver, name, value) for solver in solvers}
        solvers = [changed[id(solver)] for solver in solvers]
    options = {option: getattr(loop, option) for option in _LOOP_OPTIONS} | asdict(loop.layout)
    return DMFT(loop.lattice, solvers if len(solvers) > 1 else solvers[0], **density, **options)


def _solver_at(solver: Any, name: str, value: float) -> Any:
    if name == "temperature":
        return _changed(solver, name, value)
    if name not in numbers_of(solver.model):
        return solver
    return _changed(solver, "model", replace(solver.model, **{name: value}))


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
