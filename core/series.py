"""A series of solves along one parameter, or over a grid of two: its points, its file and its run.

A sweep is a series of impurities, a scan one of loops, and a phase diagram has a scan in each row.
"""

import itertools
import json
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, Self, TypeVar, cast

import h5py
import numpy as np

from adanrg.core.errors import InputError, switch, unknown, warn
from adanrg.core.parallel.processes import Processes
from adanrg.core.quantities import Displayed
from adanrg.core.storage.checkpoints import another_problem, holds_work, require_equal
from adanrg.core.storage.hdf5 import get_record, image_of, put_record, reading
from adanrg.core.storage.journal import Journal
from adanrg.core.storage.replacing import PathLike

# Two values are one if they differ by this share of the distance to any other, or of their size:
# a longer linspace rounds differently.
_OF_THE_SPACING, _OF_THE_SIZE = 1e-9, 1e-13

# Each point's value, or its pair of values, and whether it lies on the way back.
Plan = list[tuple[Any, bool]]
Arrays = dict[str, np.ndarray]

_log = logging.getLogger("adanrg")


@dataclass(frozen=True, eq=False, kw_only=True)
class Point:
    """What a series keeps of one solve. Each of its `statics` and `curves` is an attribute too.

    Attributes:
        value: The parameter's value, or a pair of them.
        backward: Whether the point lies on the way back of a scan.
        statics: Every static value, by name.
        errors: One standard error of those that have an estimate.
        curves: `omega`, and on it `spectral`, `self_energy`, `t_matrix`, `spin_susceptibility`,
            `charge_susceptibility` and `phonon_propagator`, as far as they exist. The error band
            of each has `_error` added to its name.
        correlators: Those that the solver was given, by name, on `omega`.
        correlator_errors: One standard error of their imaginary parts.
        warnings: Why this point should not be trusted.
    """

    value: Any
    backward: bool = False
    statics: Arrays
    errors: Arrays
    curves: Arrays = field(repr=False)
    correlators: Arrays = field(default_factory=dict, repr=False)
    correlator_errors: Arrays = field(default_factory=dict, repr=False)
    warnings: tuple[str, ...]
    problem: str = field(repr=False)  # as JSON, against which a later run checks its own

    def __getattr__(self, name: str) -> Any:
        found = vars(self).get("statics", {}) | vars(self).get("curves", {})
        if name in found:
            return found[name] if np.ndim(found[name]) else np.asarray(found[name]).item()
        if name.removesuffix("_error") in ("spectral", "self_energy", "t_matrix"):
            return None
        raise AttributeError(f"this point has no {name}; it has {', '.join(found)}")


P = TypeVar("P", bound=Point)


@dataclass(frozen=True, eq=False)
class Series(Displayed, Generic[P]):
    """The finished points of a sweep or a scan. `series[name]` collects a static value.

    That has a first axis over the points, or for two parameters one axis for each. It is NaN where
    a point lacks the value.
    """

    parameter: Any
    plan: Plan = field(repr=False)
    finished: dict[int, P] = field(repr=False)  # by their places in the plan
    last: Any

    kind: ClassVar[str]
    point_type: ClassVar[type[Point]]

    @property
    def points(self) -> list[P]:
        """The finished points, in the order of the values."""
        return [self.finished[place] for place in sorted(self.finished)]

    @property
    def planned(self) -> int:
        """The number of points of the whole series. An interrupted one has fewer `points`."""
        return len(self.plan)

    @property
    def values(self) -> Any:
        """The parameter at the finished points, shape (points,); for two, the pair of its axes."""
        if isinstance(self.parameter, str):
            return np.array([point.value for point in self.points])
        axes = zip(*(value for value, _ in self.plan), strict=True)
        return tuple(np.array(list(dict.fromkeys(axis))) for axis in axes)

    @property
    def names(self) -> list[str]:
        """The names of the static values."""
        return list(dict.fromkeys(name for point in self.points for name in point.statics))

    def __getitem__(self, name: str) -> np.ndarray:
        if name in ("value", "backward"):
            return self.table(lambda point: getattr(point, name))
        if self.finished and name not in self.names:
            raise InputError(unknown("static value", str(name), self.names))
        return self.table(lambda point: point.statics.get(name))

    @property
    def errors(self) -> Arrays:
        """One standard error of each static value, by name and in its shape; NaN if it has none."""
        return {name: self._error(name) for name in self.names}

    @property
    def warnings(self) -> list[str]:
        """Why points should not be trusted, each message with the value of its point."""
        return [message for point in self.points for message in _warnings(self.parameter, point)]

    def table(self, of_point: Callable[[P], Any]) -> np.ndarray:
        """Any function of a point, collected as `series[name]` is."""
        if isinstance(self.parameter, str):
            return padded([of_point(point) for point in self.points])
        points = map(self.finished.get, range(self.planned))
        table = padded([point and of_point(point) for point in points])
        return table.reshape(*map(len, self.values), *table.shape[1:])

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read the checkpoint of a series, finished or not."""
        with reading(path, cls.kind) as file:
            group = file[cls.kind]
            plan = [(_frozen(value), back) for value, back in json.loads(group["plan"][()])]
            points = {int(k): get_record(v, cls.point_type) for k, v in group["points"].items()}
            parameter = _frozen(json.loads(group.attrs["parameter"]))
            return cls(parameter, plan, points, *cls._read_state(file))  # type: ignore[arg-type]

    @staticmethod
    def _read_state(file: h5py.File) -> tuple[Any, ...]:
        """The fields from `last` on."""
        raise NotImplementedError

    def _error(self, name: str) -> np.ndarray:
        def error(point: P) -> np.ndarray | None:
            if name not in point.statics:
                return None
            return np.resize(point.errors.get(name, np.nan), point.statics[name].shape)

        return self.table(error)


class SeriesRun(Generic[P]):
    """A series at work. Under MPI every method is collective. The caller locks the checkpoint.

    The points of a `chained` series each start from the one before, so its values can only be
    added at the end. Those of another may be added anywhere.
    """

    def __init__(
        self,
        kind: type[Series[P]],
        parameter: Any,
        plan: Plan,
        processes: Processes,
        checkpoint: PathLike | None,
        chained: bool,
    ) -> None:
        self._kind, self._parameter, self._plan, self._chained = kind, parameter, plan, chained
        self._processes, self._path = processes, checkpoint
        self._journal: Journal | None = None
        self.finished: dict[int, P] = {}
        self.has_changed = False  # since it was read
        self.is_writing = False  # once it has stored a state
        # Ranks that went through different values would wait for each other for ever.
        processes.require_same((repr(parameter), [np.array([value for value, _ in plan])]))

    def resume(self, overwrite: bool, require_same: Callable[[Any, int, Any], None]) -> Any:
        """Take over the checkpoint's points, and return the stored series or None.

        No finished point may be lost. `require_same(problem, place, value)` refuses the stored
        problem of a point, whose value may differ from the planned one by rounding.
        """
        path, processes, overwrite = self._path, self._processes, switch("overwrite", overwrite)
        kind = self._kind.kind
        if path is None or not processes.on_root(lambda: holds_work(path, kind, overwrite)):
            return None
        stored = processes.together(lambda: self._kind.load(path))

        def take_over() -> None:
            require_equal(path, {"parameter": stored.parameter}, {"parameter": self._parameter})
            for old, point in stored.finished.items():
                places = self.places_of(path, old, point.value, point.backward)
                if point.problem:
                    require_same(json.loads(point.problem), places[0], point.value)
                self.finished |= dict.fromkeys(places, point)

        processes.together(take_over)
        self.has_changed = stored.planned != len(self._plan) or [*self.finished] != [
            *stored.finished
        ]
        if processes.is_root:
            _log.info("going on from %d points of the checkpoint", len(self.finished))
        return stored

    def places_of(self, path: PathLike, old: int, value: Any, backward: bool) -> list[int]:
        """Where the plan has the point that the checkpoint has at the place `old`."""
        places = same_values([each for each, _ in self._plan], value)
        if self._chained:
            places = [old] * (old in places and self._plan[old][1] == backward)
        if not places:
            lost = f"{label(self._parameter, value)} is solved there, and not among the values here"
            raise another_problem(path, lost + ", in that order" * self._chained)
        return places

    def missing(self) -> Iterator[int]:
        """The places that are still to be solved, one by one."""
        for place in itertools.filterfalse(self.finished.__contains__, range(len(self._plan))):
            self.announce(place)
            yield place

    def announce(self, place: int) -> None:
        if self._processes.is_root:
            where = label(self._parameter, self._plan[place][0])
            _log.info("point %d of %d: %s", place + 1, len(self._plan), where)

    def keep_state(self, write: Callable[[h5py.File], None]) -> None:
        """Store the latest whole result or iteration. It must come before the first point."""

        def store(path: PathLike) -> None:
            if self._journal:
                self._journal.set_state(image_of(write))
            else:
                base = image_of(self._write_series, self._kind.kind)
                self._journal = Journal(path, base, image_of(write))

        self.is_writing = True
        self._on_file(store)

    def keep(self, place: int, point: P) -> None:
        """Store a finished point. It is written once."""
        values = [value for value, _ in self._plan]
        places = [place] if self._chained else same_values(values, point.value)
        self.finished |= dict.fromkeys(places, point)

        def store(path: PathLike) -> None:
            assert self._journal
            for name in (f"{self._kind.kind}/points/{each}" for each in places):
                image = image_of(lambda file: put_record(file.create_group(name), point))  # noqa: B023
                self._journal.add(name, image)

        self._on_file(store)

    def tell(self, points: Sequence[P]) -> None:
        if self._processes.is_root:
            warn(message for point in points for message in _warnings(self._parameter, point))

    def close(self, write: Callable[[h5py.File], None]) -> None:
        """Leave a plain HDF5 file, with this last state. A file that has not changed stays."""
        if self.has_changed:
            self.keep_state(write)
            self._on_file(lambda path: cast(Journal, self._journal).close())

    def _on_file(self, action: Callable[[PathLike], object]) -> None:
        self.has_changed = True
        if (path := self._path) is not None:
            self._processes.on_root(lambda: action(path))

    def _write_series(self, file: h5py.File) -> None:
        group = file.create_group(self._kind.kind)
        group.attrs["parameter"], group["plan"] = (
            json.dumps(self._parameter),
            json.dumps(self._plan),
        )
        members = group.create_group("points")
        for place, point in self.finished.items():
            put_record(members.create_group(str(place)), point)


def same_values(values: Sequence[Any], value: Any) -> list[int]:
    """The places of `value`, up to rounding."""
    table, wanted = np.reshape(values, (len(values), -1)), np.ravel(value)
    distances = np.abs(table - wanted)
    nearest = distances.min(axis=0)
    spacings = np.where(distances > nearest, distances, np.inf).min(axis=0)
    slack = np.maximum(
        _OF_THE_SPACING * np.nan_to_num(spacings, posinf=0), _OF_THE_SIZE * abs(wanted)
    )
    return np.flatnonzero((distances <= slack).all(axis=1)).tolist()


def label(parameter: Any, value: Any) -> str:
    pairs = zip(np.ravel(parameter), np.ravel(value), strict=True)
    return ", ".join(f"{name} = {number:g}" for name, number in pairs)


def padded(rows: Sequence[Any]) -> np.ndarray:
    """Arrays with equally many axes as one. NaN fills up the smaller ones, and stands for None."""
    arrays = {index: np.asarray(row) for index, row in enumerate(rows) if row is not None}
    shapes = {each.shape for each in arrays.values()}
    if len(arrays) == len(rows) and len(shapes) < 2:
        return np.array(rows)
    shape = [max(sizes) for sizes in zip(*shapes, strict=True)]
    is_complex = any(map(np.iscomplexobj, arrays.values()))
    table = np.full((len(rows), *shape), complex(np.nan, np.nan) if is_complex else np.nan)
    for index, array in arrays.items():
        table[index, ...][tuple(slice(size) for size in array.shape)] = array
    return table


def _warnings(parameter: Any, point: Point) -> list[str]:
    return [f"{label(parameter, point.value)}: {message}" for message in point.warnings]


def _frozen(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value
