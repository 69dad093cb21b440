"""What a phase diagram returns, and how it lies in a file."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import h5py
import numpy as np

from adanrg.core.errors import InputError, unknown
from adanrg.core.quantities import Displayed
from adanrg.core.series import Arrays, Series, padded
from adanrg.core.storage.hdf5 import get, get_record, put_record, reading, save
from adanrg.core.storage.replacing import PathLike
from adanrg.dmft.scan_result import ScanPoint, ScanResult

KIND = "diagram"
_PLAIN = ("parameter", "branch_parameter", "both_ways", "inputs", "problem")
# Two solutions are unlike phases if A(0) differs by the first share of the spectrum's height, or a
# filling, a moment or the pairing by the second number.
_UNLIKE_SPECTRA, _UNLIKE_VALUES = 0.1, 0.02
_ORDER_PARAMETERS = ("orbital_filling", "magnetization", "staggered_moment", "pairing")


def folder_of(checkpoint: PathLike) -> Path:
    return Path(f"{checkpoint}.branches")


def branch_file(folder: Path, parameter: str, value: float) -> Path:
    return folder / f"{parameter}={value:.12g}.h5"


@dataclass(frozen=True, eq=False)
class Branch:
    """The numbers of one scan's finished points, in the order in which they were run."""

    value: float
    columns: Arrays = field(default_factory=dict)
    coexisting: tuple[int, ...] = ()  # places among the scan's values
    warnings: tuple[str, ...] = ()
    failure: str = ""
    errors: Arrays = field(default_factory=dict)

    @classmethod
    def of(cls, value: float, points: Sequence[ScanPoint], parameter: str) -> "Branch":
        scan = Series(parameter, [], dict(enumerate(points)), None)
        reversal = sum(not point.backward for point in points) - 1
        pairs = [(reversal - i, point) for i, point in enumerate(points[reversal + 1 :], 1)]
        return cls(
            value,
            {name: scan[name] for name in ("value", "backward", *scan.names) if points},
            tuple(place for place, point in pairs if _coexist(points[place], point)),
            tuple(scan.warnings),
            errors=scan.errors,
        )


def _coexist(one: ScanPoint, other: ScanPoint) -> bool:
    def distance(name: str) -> float:
        return np.abs(getattr(one, name) - getattr(other, name)).max()

    height = min(point.spectral.mean(axis=1).max() for point in (one, other))
    is_unlike = distance("orbital_spectral_at_zero") > _UNLIKE_SPECTRA * height
    is_unlike |= any(distance(name) > _UNLIKE_VALUES for name in _ORDER_PARAMETERS)
    return bool(is_unlike and one.converged and other.converged)


def _crossing(values: np.ndarray, gain: np.ndarray) -> float:
    """For ascending `values`. `gain` is NaN where there is only one phase."""
    if len(places := np.flatnonzero(np.isfinite(gain))) < 2:
        return np.nan
    # The pair with a change of sign, or else the one that is nearest to it.
    products = gain[places[:-1]] * gain[places[1:]]
    (a, b), last = places[np.argmin(products) :][:2], len(values) - 1
    root = values[a] - gain[a] * (values[b] - values[a]) / (gain[b] - gain[a] or np.nan)
    low, high = values[max(places[0] - 1, 0)], values[min(places[-1] + 1, last)]
    return float(root) if low <= root <= high else np.nan


@dataclass(frozen=True, eq=False)
class PhaseDiagramResult(Displayed):
    """The tables of a `PhaseDiagram`. `result[name]` is a column of `ScanResult` on the way there.

    Its shape is (branches, values), followed by any axes of that column. A point that was not
    reached has NaN, and has not `converged`.

    Attributes:
        parameter: The name of what each scan varies.
        values: Its values on the way there, shape (values,).
        branch_parameter: The name of what differs between the branches.
        both_ways: Whether the scans return through their values.
    """

    parameter: str
    values: np.ndarray
    branch_parameter: str
    both_ways: bool
    inputs: dict[str, str]  # in words, for summaries
    branches: list[Branch] = field(repr=False)
    # That of the first branch's first point as JSON, against which a later run checks its own.
    problem: str = field(default="", repr=False)

    @property
    def branch_values(self) -> np.ndarray:
        """The values of the second parameter, shape (branches,)."""
        return np.array([branch.value for branch in self.branches])

    @property
    def planned(self) -> int:
        """The number of points that all branches are to have."""
        return len(self.branches) * (len(self.values) + self.both_ways * (len(self.values) - 1))

    @property
    def finished(self) -> int:
        """The number of points that were reached."""
        return sum(len(branch.columns.get("value", ())) for branch in self.branches)

    @property
    def converged(self) -> bool:
        """Whether all planned points were reached and have converged."""
        done = sum(np.sum(branch.columns.get("converged", 0)) for branch in self.branches)
        return bool(done == self.planned) and not self.failures

    @property
    def failures(self) -> dict[float, str]:
        """The error that ended a branch, by that branch's value."""
        return {branch.value: branch.failure for branch in self.branches if branch.failure}

    @property
    def warnings(self) -> list[str]:
        """Why points should not be trusted, each with both values; and the failures."""
        name = self.branch_parameter
        failed = [f"the branch {name} = {v:g} failed: {why}" for v, why in self.failures.items()]
        return [f"{name} = {b.value:g}, {w}" for b in self.branches for w in b.warnings] + failed

    @property
    def coexistence(self) -> np.ndarray:
        """Where the two ways have converged to unlike phases, shape (branches, values).

        They are unlike if A(0) differs by a tenth of the spectrum's height, or a filling, a moment
        or the pairing by 0.02.
        """
        places = np.arange(len(self.values))
        return np.array([np.isin(places, branch.coexisting) for branch in self.branches])

    @property
    def stable(self) -> np.ndarray:
        """Which of two coexisting solutions is stable, shape (branches, values).

        It is 1 for that of the way there, -1 for that of the way back, and 0 without coexistence.
        They are compared by `free_energy` at fixed filling, and by `grand_potential` at fixed mu.
        """
        return np.nan_to_num(np.sign(self._gain)).astype(int)

    @property
    def transition(self) -> np.ndarray:
        """The value of `parameter` at which the two solutions change places, shape (branches,).

        It is where the difference of their potentials, linear between two coexisting points,
        vanishes. It is NaN with fewer than two, or if it would lie outside the hysteresis.
        """
        order = np.argsort(self.values)
        return np.array([_crossing(self.values[order], gain[order]) for gain in self._gain])

    @property
    def end_point(self) -> tuple[float, float]:
        """The critical end of that line, as values of `parameter` and `branch_parameter`.

        The jump of the double occupancy closes as the root of the distance from it. That is
        extrapolated from the two branches with the smallest jumps, and is NaN without two.
        """
        line, rows = self.transition, []
        jumps = np.abs(self["double_occupancy"] - self.backward("double_occupancy"))
        for row in np.flatnonzero(np.isfinite(line)):
            both = self.coexistence[row]
            jump = np.polyval(np.polyfit(self.values[both], jumps[row, both], 1), line[row])
            rows.append((jump**2, line[row], self.branch_values[row]))
        if len(rows) < 2:
            return np.nan, np.nan
        near, far = np.array(sorted(rows)[:2])
        _, value, branch_value = near - near[0] * (far - near) / (far[0] - near[0])
        return float(value), float(branch_value)

    @property
    def _gain(self) -> np.ndarray:
        """The potential of the way back less that of the way there, where they coexist."""
        if not self.both_ways or "free_energy" not in self.names:
            return np.full(self.coexistence.shape, np.nan)
        varied = self.parameter, self.branch_parameter
        has_mu = "filling" not in varied and json.loads(self.problem or "{}").get("mu") is not None
        name = "grand_potential" if has_mu or "mu" in varied else "free_energy"
        return np.where(self.coexistence, self.backward(name) - self[name], np.nan)

    @property
    def names(self) -> list[str]:
        """The names of the columns."""
        return list(dict.fromkeys(name for branch in self.branches for name in branch.columns))

    @property
    def errors(self) -> Arrays:
        """One standard error of each column on the way there, by name; NaN if it has none."""
        places = np.arange(len(self.values))
        return {name: self._table(name, places, "errors") for name in self.names}

    def __getitem__(self, name: str) -> np.ndarray:
        return self._table(name, np.arange(len(self.values)))

    def backward(self, name: str) -> np.ndarray:
        """The column `name` on the way back, in the order and the shape of `result[name]`."""
        if not self.both_ways:
            raise InputError("this diagram has no way back: its scan needs both_ways=True")
        return self._table(name, 2 * (len(self.values) - 1) - np.arange(len(self.values)))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the tables to the file `path`. The curves stay in the branches' checkpoints.

        It replaces an earlier diagram, and with `overwrite` any result.
        """

        def write(file: h5py.File) -> None:
            group = file.create_group(KIND)
            group["values"] = self.values
            for name in _PLAIN:
                group[name] = json.dumps(getattr(self, name))
            for index, branch in enumerate(self.branches):
                put_record(group.create_group(f"branches/{index}"), branch)

        save(path, KIND, write, overwrite)

    @staticmethod
    def load(path: PathLike) -> "PhaseDiagramResult":
        """Read the tables in the file `path`, with what unfinished branches have added since."""
        with reading(path, KIND) as file:
            group, members = file[KIND], file[f"{KIND}/branches"]
            result = PhaseDiagramResult(
                values=get(group, "values"),
                branches=[get_record(members[str(i)], Branch) for i in range(len(members))],
                **{name: json.loads(group[name][()]) for name in _PLAIN},
            )
        for index, branch in enumerate(result.branches):
            known = len(branch.columns.get("value", ()))
            if not branch.failure and known < result.planned // len(result.branches):
                with suppress(InputError):
                    name = branch_file(folder_of(path), result.branch_parameter, branch.value)
                    if len(points := ScanResult.load(name).points) > known:
                        result.branches[index] = Branch.of(branch.value, points, result.parameter)
        return result

    def _table(self, name: str, points: np.ndarray, part: str = "columns") -> np.ndarray:
        if self.finished and name not in self.names:
            raise InputError(unknown("column", str(name), self.names))
        columns = [getattr(branch, part).get(name, []) for branch in self.branches]
        table = padded(
            [own[point] if point < len(own) else None for own in columns for point in points]
        )
        table = table.reshape(len(columns), len(points), *table.shape[1:])
        return table == 1 if name in ("converged", "backward") and part == "columns" else table
