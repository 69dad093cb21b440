"""What a phase diagram returns, and how it lies in a file."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from adanrg.dmft.scan_result import COLUMNS, ScanPoint
from adanrg.solver.errors import InputError
from adanrg.solver.io.display import Displayed
from adanrg.solver.io.hdf5 import get, get_record, put_record, reading, saving
from adanrg.solver.io.replacing import PathLike

KIND = "diagram"
_PLAIN = ("parameter", "branch_parameter", "both_ways", "inputs", "problem")
# Two solutions are unlike phases if A(0) differs by the first share of the spectrum's height, or a
# filling, a moment or the pairing by the second number.
_UNLIKE_SPECTRA, _UNLIKE_VALUES = 0.1, 0.02
_ORDER_PARAMETERS = ("orbital_filling", "magnetization", "staggered_moment", "pairing")


@dataclass(frozen=True, eq=False)
class Branch:
    """The numbers of one scan's finished points, in the order in which they were run."""

    value: float
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    coexisting: tuple[int, ...] = ()  # places among the scan's values
    warnings: tuple[str, ...] = ()
    failure: str = ""

    def having(self, points: Sequence[ScanPoint], parameter: str) -> "Branch":
        turn = sum(not point.backward for point in points) - 1
        pairs = [(turn - i, point) for i, point in enumerate(points[turn + 1 :], 1)]
        return replace(
            self,
            columns={n: np.array([getattr(p, n) for p in points]) for n in COLUMNS if points},
            coexisting=tuple(place for place, point in pairs if _coexist(points[place], point)),
            warnings=tuple(f"{parameter} = {p.value:g}: {w}" for p in points for w in p.warnings),
        )


def _coexist(one: ScanPoint, other: ScanPoint) -> bool:
    def distance(name: str) -> float:
        return np.abs(getattr(one, name) - getattr(other, name)).max()

    height = min(point.spectral.mean(axis=1).max() for point in (one, other))
    is_unlike = distance("orbital_spectral_at_zero") > _UNLIKE_SPECTRA * height
    is_unlike |= any(distance(name) > _UNLIKE_VALUES for name in _ORDER_PARAMETERS)
    return bool(is_unlike and one.converged and other.converged)


@dataclass(frozen=True, eq=False)
class PhaseDiagramResult(Displayed):
    """`result["name"]` is a column of the scans, as a table (branch_values, values).

    A point that was not reached has NaN, and has not `converged`.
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
        """Those of the second parameter."""
        return np.array([branch.value for branch in self.branches])

    @property
    def planned(self) -> int:
        """The points of all branches."""
        return len(self.branches) * (len(self.values) + self.both_ways * (len(self.values) - 1))

    @property
    def finished(self) -> int:
        """The points that were reached."""
        return sum(len(branch.columns.get("value", ())) for branch in self.branches)

    @property
    def converged(self) -> bool:
        """Whether all planned points were reached and have converged."""
        done = sum(np.sum(branch.columns.get("converged", 0)) for branch in self.branches)
        return bool(done == self.planned) and not self.failures

    @property
    def failures(self) -> dict[float, str]:
        """By its value, the error that ended a branch."""
        return {branch.value: branch.failure for branch in self.branches if branch.failure}

    @property
    def warnings(self) -> list[str]:
        """Those of all points, and the failures of branches."""
        name = self.branch_parameter
        failed = [f"the branch {name} = {v:g} failed: {why}" for v, why in self.failures.items()]
        return [f"{name} = {b.value:g}, {w}" for b in self.branches for w in b.warnings] + failed

    @property
    def coexistence(self) -> np.ndarray:
        """Where the two ways have converged to unlike phases."""
        places = np.arange(len(self.values))
        return np.array([np.isin(places, branch.coexisting) for branch in self.branches])

    def __getitem__(self, name: str) -> np.ndarray:
        return self._table(name, np.arange(len(self.values)))

    def backward(self, name: str) -> np.ndarray:
        """The table of the way back, in the same order. The two share their last column."""
        if not self.both_ways:
            raise InputError("this diagram has no way back: its scan needs both_ways=True")
        return self._table(name, 2 * (len(self.values) - 1) - np.arange(len(self.values)))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the tables, as in `Result.save`. The curves stay in the branches' checkpoints."""
        with saving(path, KIND, overwrite) as file:
            group = file.create_group(KIND)
            group["values"] = self.values
            for name in _PLAIN:
                group[name] = json.dumps(getattr(self, name))
            for index, branch in enumerate(self.branches):
                put_record(group.create_group(f"branches/{index}"), branch)

    @staticmethod
    def load(path: PathLike) -> "PhaseDiagramResult":
        """Read the tables of a diagram, finished or not."""
        with reading(path, KIND) as file:
            group, members = file[KIND], file[f"{KIND}/branches"]
            return PhaseDiagramResult(
                values=get(group, "values"),
                branches=[get_record(members[str(i)], Branch) for i in range(len(members))],
                **{name: json.loads(group[name][()]) for name in _PLAIN if name in group},
            )

    def _table(self, name: str, points: np.ndarray) -> np.ndarray:
        if not isinstance(name, str) or name not in COLUMNS:
            raise InputError(f"a diagram has no column {name!r}; known are {', '.join(COLUMNS)}")
        columns = {i: b.columns[name] for i, b in enumerate(self.branches) if name in b.columns}
        orbitals = max((column.shape[1:] for column in columns.values()), default=())
        blank = False if name in ("converged", "backward") else np.nan
        table = np.full((len(self.branches), len(points), *orbitals), blank)
        for row, column in columns.items():
            table[row, points < len(column)] = column[points[points < len(column)]]
        return table
