"""A series of loops along one parameter, each started from the one before."""

import logging
from collections.abc import Callable
from dataclasses import asdict, fields, is_dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from adanrg.dmft.iteration.snapshot import Snapshot
from adanrg.dmft.iteration.start import Origin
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
        models = [getattr(solver, "model", None) for solver in per_site(loop.solver)]
        known = ["temperature", "mu", "filling"]
        known += dict.fromkeys(name for model in models for name in numbers_of(model))
        if parameter not in known:
            raise InputError(f"parameter must be one of {', '.join(known)}, not {parameter!r}")
        self.loop, self.parameter = loop, parameter
        self._path = [(value, False) for value in checked_values(values)]
        if switch("both_ways", both_ways):
            self._path += [(value, True) for value, _ in self._path[-2::-1]]
        # Every value is checked now, not when its turn comes.
        self.loops = [self._loop_at(value) for value, _ in self._path]

    def run(
        self, start: Start = "metal", checkpoint: PathLike | None = None, *, overwrite: bool = False
    ) -> ScanResult:
        """The arguments are those of `DMFT.run`. The checkpoint holds the whole scan."""
        first = Run(self.loops[0])
        processes, origin = first.solver.processes, first.origin(start)
        problem = first.problem(origin) | {"parameter": self.parameter}
        points: list[ScanPoint] = []
        last = None
        if checkpoint is not None and first.has_checkpoint(checkpoint, "scan", overwrite):
            stored, stored_problem, path = processes.together(lambda: read_scan(checkpoint))
            # Values may be added to a scan, but those that it has reached must stay.
            reached = len(stored.points) + (stored_problem.pop("running"))
            first.require_same_problem(
                checkpoint,
                stored_problem | {"values": path[:reached]},
                problem | {"values": self._path[:reached]},
            )
            points, latest = stored.points, stored.last.snapshot
            Run(self.loops[reached - 1]).require_same_solver(checkpoint, latest)
            origin, last = latest if points else origin, latest if reached > len(points) else None

        def keep(snapshot: Snapshot, running: bool) -> None:
            if checkpoint is not None:
                content = problem | {"running": running}, self._path, points, snapshot
                processes.on_root(lambda: write_scan(checkpoint, *content))

        for index, point in enumerate(points):
            if not point.converged or point.residual >= self.loop.tolerance:
                assert isinstance(origin, Snapshot)
                points[index] = self._finish(index, point.state, None, lambda snapshot: None)[1]
                keep(origin, running=last is not None)
        for index in range(len(points), len(self._path)):
            origin, point = self._finish(index, origin, last, partial(keep, running=True))
            points.append(point)
            keep(origin, running=False)
            last = None
        assert isinstance(origin, Snapshot)
        return ScanResult(self.parameter, points, len(self._path), Solution(origin))

    def _finish(
        self, index: int, origin: Origin, last: Snapshot | None, keep: Callable[[Snapshot], None]
    ) -> tuple[Snapshot, ScanPoint]:
        (value, backward), run = self._path[index], Run(self.loops[index])
        if is_root := run.solver.processes.is_root:
            _log.info("point %d of %d: %s = %g", index + 1, len(self._path), self.parameter, value)
        solution = run.iterate(origin, last, keep)
        point = ScanPoint.of(solution, value, backward)
        if is_root and np.isfinite(point.resistivity):
            solution.transport()  # for its warning
        return solution.snapshot, point

    def _loop_at(self, value: float) -> DMFT:
        loop, name, solvers = self.loop, self.parameter, per_site(self.loop.solver)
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
