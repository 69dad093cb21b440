"""What a scan returns."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import h5py
import numpy as np

from adanrg.core.errors import InputError
from adanrg.core.series import Arrays, Point, Series
from adanrg.dmft.iteration.state import State
from adanrg.dmft.solution import Solution, read_solution
from adanrg.dmft.stored import impurity_name
from adanrg.solver import Result
from adanrg.solver.sweep.result import responses_of, with_error_bands

_OPTIONAL = ("double_occupancy", "quasiparticle_weight", "total_energy")  # for an external solver
_MAY_BE_UNKNOWN = ("free_energy", "grand_potential", "entropy", "hall_coefficient")


@dataclass(frozen=True, eq=False, kw_only=True)
class ScanPoint(Point):
    """What a scan keeps of one `Solution`. All curves are on the lattice's `omega`."""

    state: State = field(repr=False)  # to go on from, should a later run ask for more

    @classmethod
    def of(cls, solution: Solution, value: float, backward: bool, problem: str) -> "ScanPoint":
        statics = {n: np.asarray(getattr(solution, n)) for n in ("converged", "iterations")}
        statics |= {"residual": solution.residuals[-1]} | _reduced(solution, solution.statics)
        errors, curves = _reduced(solution, solution.errors), {"omega": solution.omega}
        curves |= {"spectral": solution.spectral, "self_energy": solution.self_energy}
        with suppress(InputError):
            curves |= with_error_bands(solution, ["spectral", "self_energy"])
        correlators: tuple[Arrays, Arrays] = {}, {}
        for index, result in enumerate(solution.impurities):
            if isinstance(result, Result):
                prefix = f"{impurity_name(index)}_" * (index > 0)
                for own, found in ((statics, result.statics), (errors, result.errors)):
                    own |= {
                        prefix + n: v
                        for n, v in found.items()
                        if prefix + n not in solution.statics
                    }
                responses = with_error_bands(result, responses_of(result))
                named = result.correlators, result.correlator_errors if result.correlators else {}
                for own, found in zip((curves, *correlators), (responses, *named), strict=True):
                    own |= {
                        prefix + n: _on(solution.omega, result.omega, c) for n, c in found.items()
                    }
        for name in _OPTIONAL:
            statics.setdefault(name, np.array(np.nan))
            if name != "total_energy":
                statics.setdefault(f"orbital_{name}", np.nan * solution.orbital_filling)
        statics |= {name: np.array(np.nan) for name in _MAY_BE_UNKNOWN if name not in statics}
        transport = solution.direct_current
        doubts = [transport.warning] if transport.warning and not transport.is_refused else []
        return cls(
            value=value,
            backward=backward,
            statics={name: np.asarray(each) for name, each in statics.items()},
            errors={name: np.asarray(each) for name, each in errors.items()},
            curves=curves,
            correlators=correlators[0],
            correlator_errors=correlators[1],
            warnings=(*solution.warnings, *doubts),
            problem=problem,
            state=solution.snapshot.following.afresh(),
        )


def _reduced(solution: Solution, values: Arrays) -> Arrays:
    """A scan has Z, A(0) and the pairing as means, and the first two by orbital as well."""
    cell, reduced = solution.snapshot.sites.given, dict(values)
    chosen: dict[str, Any] = {
        "quasiparticle_weight": cell.correlated,
        "spectral_at_zero": ...,
        "pairing": ...,
    }
    for name in (name for name in chosen if name in values):
        reduced[name] = values[name][chosen[name]].mean()
        if name != "pairing":
            reduced[f"orbital_{name}"] = values[name].reshape(cell.orbitals, -1).mean(axis=1)
    return reduced


def _on(omega: np.ndarray, mesh: np.ndarray, curve: np.ndarray) -> np.ndarray:
    return np.apply_along_axis(lambda column: np.interp(omega, mesh, column), 0, curve)


@dataclass(frozen=True, eq=False)
class ScanResult(Series[ScanPoint]):
    """The finished points of a `Scan`, in the order in which they were run.

    `scan[name]` collects a static value over the points. The names are `value`, `backward`,
    `converged`, `iterations` and `residual`; the static values of `Solution`; and any other of the
    impurity's `Result`, such as `static_spin_susceptibility`. Those of further impurities begin
    with `second_impurity_`, `impurity_2_` and so on. `quasiparticle_weight`, `spectral_at_zero`
    and `pairing` are means over the flavours; the first two also come with `orbital_` in front,
    in the shape (points, orbitals).

    Attributes:
        parameter: The name of what was varied.
        last: The whole `Solution` of the latest point, finished or not.
    """

    last: Solution
    latest: int = field(default=0, repr=False)  # the place of `last` in the plan

    kind, point_type = "scan", ScanPoint

    @property
    def converged(self) -> bool:
        """Whether every planned point was reached and has converged."""
        return len(self.points) == self.planned and all(point.converged for point in self.points)

    @staticmethod
    def _read_state(file: h5py.File) -> tuple[Solution, int]:
        if sorted(map(int, file["scan/points"])) != [*range(len(file["scan/points"]))]:
            raise LookupError("a point is missing")
        return read_solution(file), int(file["latest"].attrs["place"])
