"""What a sweep returns, and how it lies in a file."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from adanrg.solver.errors import InputError, unknown
from adanrg.solver.io.display import Displayed
from adanrg.solver.io.hdf5 import get_record, put_record, reading, writing
from adanrg.solver.io.replacing import PathLike
from adanrg.solver.observables.subgap import Subgap
from adanrg.solver.result import Result, known_kondo_temperature, read_result, write_result


@dataclass(frozen=True, eq=False)
class SweepPoint:
    """What a sweep keeps of one result. `statics` and `errors` have the same names."""

    value: float
    statics: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]
    warnings: tuple[str, ...]
    omega: np.ndarray
    spectral: np.ndarray
    spectral_error: np.ndarray
    t_matrix: np.ndarray | None  # of a model that sits in the bath, where it is the spectrum
    subgap: Subgap | None
    # Model, settings and bath as JSON, against which a later run checks its own.
    problem: str = field(default="", repr=False)
    t_matrix_error: np.ndarray | None = None

    @classmethod
    def of(cls, result: Result, value: float, problem: str) -> "SweepPoint":
        errors = {name: np.asarray(error) for name, error in result.errors.items()}
        statics = {name: np.asarray(getattr(result, name)) for name in errors}
        subgap = result.subgap if result.has_subgap else None
        if "static_spin_susceptibility" in errors and result.hybridization.anomalous is None:
            statics["kondo_temperature"] = np.asarray(known_kondo_temperature(result))
            errors["kondo_temperature"] = np.asarray(np.nan)
        curves = result.omega, result.spectral, result.spectral_error
        t_matrix = result.t_matrix if result.model.sits_in_bath else None
        band = result.t_matrix_error if result.model.sits_in_bath else None
        warnings = tuple(result.warnings)
        return cls(value, statics, errors, warnings, *curves, t_matrix, subgap, problem, band)


@dataclass(frozen=True, eq=False)
class SweepResult(Displayed):
    """The finished `points`, in the order of the sweep's values. `result["name"]` collects a static
    value from all of them, with NaN where one lacks it. `last` is the whole result solved last.
    """

    parameter: str
    points: list[SweepPoint] = field(repr=False)
    planned: int
    last: Result

    @property
    def values(self) -> np.ndarray:
        """(points,): those of the parameter."""
        return np.array([point.value for point in self.points])

    @property
    def names(self) -> list[str]:
        """Those of the static values."""
        return list(dict.fromkeys(name for point in self.points for name in point.statics))

    def __getitem__(self, name: str) -> np.ndarray:
        if name == "value":
            return self.values
        if name not in self.names:
            raise InputError(unknown("static value", str(name), self.names))
        return _padded([point.statics.get(name) for point in self.points])

    @property
    def errors(self) -> dict[str, np.ndarray]:
        """An error estimate for each static value, by its name."""
        return {name: _padded([p.errors.get(name) for p in self.points]) for name in self.names}

    @property
    def has_subgap(self) -> bool:
        """Whether any point has a hard gap."""
        return any(point.subgap is not None for point in self.points)

    @property
    def subgap(self) -> Subgap:
        """With a first axis over the points, padded with NaN where one has fewer levels."""
        if not self.has_subgap:
            raise InputError("no point of this sweep has a bath with a hard gap")
        levels = [point.subgap for point in self.points]
        members = {
            member.name: _padded([each and getattr(each, member.name) for each in levels])
            for member in fields(Subgap)
            if member.name != "errors"
        }
        errors = {
            name: _padded([each and each.errors[name] for each in levels])
            for name in next(filter(None, levels)).errors
        }
        return Subgap(**members, errors=errors)

    @property
    def warnings(self) -> list[str]:
        """Those of all points, each with the parameter's value."""
        return [f"{self.parameter} = {p.value:g}: {w}" for p in self.points for w in p.warnings]

    @staticmethod
    def load(path: PathLike) -> "SweepResult":
        """Read the checkpoint of a sweep, finished or not."""
        with reading(path, "sweep") as file:
            group = file["sweep"]
            parameter, planned = (json.loads(group.attrs[n]) for n in ("parameter", "planned"))
            count = len(group["points"])
            points = [get_record(group[f"points/{i}"], SweepPoint) for i in range(count)]
            return SweepResult(parameter, points, planned, read_result(file["impurity"]))


def write_sweep(path: PathLike, sweep: SweepResult) -> None:
    with writing(path, "sweep") as file:
        write_result(file.create_group("impurity"), sweep.last)
        group = file.create_group("sweep")
        group.attrs.update(parameter=json.dumps(sweep.parameter), planned=json.dumps(sweep.planned))
        members = group.create_group("points")
        for index, point in enumerate(sweep.points):
            put_record(members.create_group(str(index)), point)


def _padded(rows: Sequence[Any]) -> np.ndarray:
    """Arrays with equally many axes as one. NaN fills up the smaller ones, and stands for None."""
    arrays = {index: np.asarray(row) for index, row in enumerate(rows) if row is not None}
    shape = [max(sizes) for sizes in zip(*(each.shape for each in arrays.values()), strict=True)]
    is_complex = any(map(np.iscomplexobj, arrays.values()))
    table = np.full((len(rows), *shape), complex(np.nan, np.nan) if is_complex else np.nan)
    for index, array in arrays.items():
        table[index, ...][tuple(slice(size) for size in array.shape)] = array
    return table
