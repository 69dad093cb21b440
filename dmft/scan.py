"""A series of loops along one parameter, each started from the one before."""

import json
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike

from adanrg.dmft.checkpoint import checkpoint_exists, require_same_problem
from adanrg.dmft.loop import DMFT, Start
from adanrg.dmft.protocol import processes_of
from adanrg.dmft.solution import Solution, read_solution, write_solution
from adanrg.dmft.state import State
from adanrg.solver import InputError
from adanrg.solver.errors import finite_array, switch
from adanrg.solver.files import PathLike, get_record, put_record, reading, writing

MAX_VALUES = 500
_ERROR_BANDS = ("spectral_error", "self_energy_error")
_LOOP_OPTIONS = ("order", "tolerance", "max_iterations", "mixing", "history")

_log = logging.getLogger("adanrg")


@dataclass(frozen=True, eq=False)
class ScanPoint:
    """What a scan keeps of one solution. `backward` marks the way back of a hysteresis loop.

    What the solver does not provide is NaN.
    """

    value: float
    backward: bool
    converged: bool
    iterations: int
    residual: float
    mu: float
    filling: float
    double_occupancy: float
    quasiparticle_weight: float
    spectral_at_zero: float
    magnetization: float
    staggered_moment: float
    kinetic_energy: float
    total_energy: float
    resistivity: float
    thermopower: float
    warnings: tuple[str, ...]
    omega: np.ndarray
    spectral: np.ndarray
    self_energy: np.ndarray
    _state: State  # to go on from, should a later run ask for more
    # These are (orbitals,). A file that lacks them is of one orbital.
    orbital_filling: np.ndarray | None = None
    orbital_double_occupancy: np.ndarray | None = None
    orbital_quasiparticle_weight: np.ndarray | None = None
    orbital_spectral_at_zero: np.ndarray | None = None
    # None from another solver, and in a file before format version 3.
    spectral_error: np.ndarray | None = None
    self_energy_error: np.ndarray | None = None

    def __post_init__(self) -> None:
        for name in ("filling", "double_occupancy", "quasiparticle_weight", "spectral_at_zero"):
            if getattr(self, f"orbital_{name}") is None:
                object.__setattr__(self, f"orbital_{name}", np.array([getattr(self, name)]))

    @classmethod
    def of(cls, solution: Solution, value: float, backward: bool) -> "ScanPoint":
        transport, shape = solution._transport_or_reason, (solution.impurity.model.orbitals, -1)
        at_zero = np.array([np.interp(0, solution.omega, curve) for curve in solution.spectral.T])
        doubt = None if np.isnan(transport.resistivity) else transport.doubt
        weights = getattr(solution, "quasiparticle_weight", np.full(len(at_zero), np.nan))
        special = {
            "value": value,
            "backward": backward,
            "residual": float(solution.residuals[-1]),
            "_state": replace(solution._state, history=None, cuts=None),
            "quasiparticle_weight": float(weights.mean()),
            "spectral_at_zero": float(np.interp(0, solution.omega, solution.spectral.mean(axis=1))),
            "resistivity": transport.resistivity,
            "thermopower": transport.thermopower,
            "warnings": (*solution.warnings, *filter(None, [doubt])),
            "double_occupancy": getattr(solution, "double_occupancy", np.nan),
            "total_energy": getattr(solution, "total_energy", np.nan),
            "orbital_double_occupancy": getattr(
                solution, "orbital_double_occupancy", np.full(shape[0], np.nan)
            ),
            "orbital_quasiparticle_weight": weights.reshape(shape).mean(axis=1),
            "orbital_spectral_at_zero": at_zero.reshape(shape).mean(axis=1),
        }
        special |= {name: getattr(solution, name, None) for name in _ERROR_BANDS}
        rest = {f.name: getattr(solution, f.name) for f in fields(cls) if f.name not in special}
        return cls(**special, **rest)


@dataclass(frozen=True, eq=False)
class ScanResult:
    """`points` in the order in which they were run. `result["name"]` collects one of their fields.

    `last` is the whole solution of the latest point, finished or not.
    """

    parameter: str
    points: list[ScanPoint]
    planned: int
    last: Solution

    @property
    def converged(self) -> bool:
        return len(self.points) == self.planned and all(point.converged for point in self.points)

    def __getitem__(self, name: str) -> np.ndarray:
        known = [field.name for field in fields(ScanPoint) if field.type in (float, bool, int)]
        known += [field.name for field in fields(ScanPoint) if field.name.startswith("orbital_")]
        if name not in known:
            raise InputError(f"a scan has no column {name!r}; known are {', '.join(known)}")
        return np.array([getattr(point, name) for point in self.points])

    @staticmethod
    def load(path: PathLike) -> "ScanResult":
        return _read(path)[0]


class Scan:
    """Run `loop` for each of `values`, and with `both_ways` back again, to show hysteresis.

    `parameter` is "temperature", "mu", "filling", or one of the model's, such as "U" or "B".
    """

    def __init__(
        self, loop: DMFT, parameter: str, values: ArrayLike, *, both_ways: bool = False
    ) -> None:
        if not isinstance(loop, DMFT):
            raise InputError(f"a scan needs a DMFT loop, not {loop!r}")
        known = ["temperature", "mu", "filling", *_numbers_of(getattr(loop.solver, "model", None))]
        if parameter not in known:
            raise InputError(f"parameter must be one of {', '.join(known)}, not {parameter!r}")
        numbers = finite_array("values", values, real=True)
        if numbers.ndim != 1 or not 0 < len(numbers) <= MAX_VALUES:
            raise InputError(f"values must be a list of 1 to {MAX_VALUES} numbers")
        self.loop, self.parameter = loop, parameter
        self._path = [(value, False) for value in numbers.tolist()]
        if switch("both_ways", both_ways):
            self._path += [(value, True) for value, _ in self._path[-2::-1]]
        # Every value is checked now, not when its turn comes.
        self._loops = [self._loop_at(value) for value, _ in self._path]

    def run(
        self, start: Start = "metal", checkpoint: PathLike | None = None, *, overwrite: bool = False
    ) -> ScanResult:
        """The arguments are those of `DMFT.run`. The checkpoint holds the whole scan."""
        team, origin = processes_of(self.loop.solver), self.loop._origin(start)
        problem = self._loops[0]._problem(origin) | {"parameter": self.parameter}
        points: list[ScanPoint] = []
        last = None
        if checkpoint is not None and team.on_root(
            lambda: checkpoint_exists(checkpoint, "scan", switch("overwrite", overwrite))
        ):
            stored, stored_problem, path = team.together(lambda: _read(checkpoint))
            # Values may be added to a scan, but those that it has reached must stay.
            reached = len(stored.points) + (stored_problem.pop("running"))
            problems = (
                stored_problem | {"values": path[:reached]},
                problem | {"values": self._path[:reached]},
            )
            first = self._loops[0].solver, self.loop.lattice
            team.together(lambda: require_same_problem(checkpoint, *problems, *first))
            self._loops[reached - 1]._require_same_solver(checkpoint, stored.last)
            points, origin = stored.points, stored.last
            last = stored.last if reached > len(points) else None

        def keep(solution: Solution, running: bool) -> None:
            if checkpoint is not None:
                header = problem | {"running": running}
                team.on_root(lambda: _write(checkpoint, header, self._path, points, solution))

        for index, point in enumerate(points):
            if not point.converged or point.residual >= self.loop.tolerance:
                assert isinstance(origin, Solution)
                points[index] = self._finish(index, point._state, None, lambda solution: None)[1]
                keep(origin, running=last is not None)
        for index in range(len(points), len(self._path)):
            origin, point = self._finish(index, origin, last, partial(keep, running=True))
            points.append(point)
            keep(origin, running=False)
            last = None
        assert isinstance(origin, Solution)
        return ScanResult(self.parameter, points, len(self._path), origin)

    def _finish(
        self,
        index: int,
        origin: str | Solution | State,
        last: Solution | None,
        keep: Callable[[Solution], None],
    ) -> tuple[Solution, ScanPoint]:
        (value, backward), is_root = self._path[index], processes_of(self.loop.solver).is_root
        if is_root:
            _log.info("point %d of %d: %s = %g", index + 1, len(self._path), self.parameter, value)
        solution = self._loops[index]._iterate(origin, last, keep)
        point = ScanPoint.of(solution, value, backward)
        if is_root and np.isfinite(point.resistivity):
            solution._transport.checked()
        return solution, point

    def _loop_at(self, value: float) -> DMFT:
        loop, solver = self.loop, self.loop.solver
        density: dict[str, Any] = {"mu": loop.mu, "filling": loop.filling}
        if self.parameter in density:
            density = {self.parameter: value}
        elif self.parameter == "temperature":
            solver = _changed(solver, "temperature", value)
        else:
            solver = _changed(solver, "model", replace(solver.model, **{self.parameter: value}))
        options = {name: getattr(loop, name) for name in _LOOP_OPTIONS}
        return DMFT(loop.lattice, solver, **density, **options)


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


def _numbers_of(model: Any) -> list[str]:
    """The parameters that are one real number. A number in place of a list would flatten it."""
    names = [field.name for field in fields(model) if field.init] if is_dataclass(model) else []
    return [name for name in names if isinstance(getattr(model, name), float | None)]


def _write(
    path: PathLike,
    problem: dict[str, Any],
    planned: Sequence[tuple[float, bool]],
    points: Sequence[ScanPoint],
    solution: Solution,
) -> None:
    with writing(path, "scan") as file:
        write_solution(file, solution)
        group = file.create_group("scan")
        group["problem"], group["planned"] = json.dumps(problem), json.dumps(planned)
        members = group.create_group("points")
        for index, point in enumerate(points):
            put_record(members.create_group(str(index)), point)


def _read(path: PathLike) -> tuple[ScanResult, dict[str, Any], list[tuple[float, bool]]]:
    with reading(path, "scan") as file:
        group: h5py.Group = file["scan"]
        problem, planned = (json.loads(group[name][()]) for name in ("problem", "planned"))
        points = [get_record(group[f"points/{i}"], ScanPoint) for i in range(len(group["points"]))]
        result = ScanResult(problem["parameter"], points, len(planned), read_solution(file))
        return result, problem, [tuple(entry) for entry in planned]
