"""A fit that searches on drafts, and corrects them by their difference from whole solves."""

import json
import logging
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares

from adanrg.core.errors import InputError, finite_array, real_number, warn
from adanrg.core.parameters import MAX_VALUES, checked_name, split
from adanrg.core.storage.checkpoints import another_problem, holds_work, require_equal
from adanrg.core.storage.replacing import PathLike
from adanrg.solver.bath.hybridization import Hybridization, adjusted
from adanrg.solver.fitting.experiment import Experiment, Reading
from adanrg.solver.fitting.result import KIND, FitResult
from adanrg.solver.observables.tunnelling import MAX_BIASES, Tip
from adanrg.solver.solver import NRGSolver, processes_of
from adanrg.solver.sweep.problems import described

MAX_PARAMETERS = 20
_POSITIVE = ("temperature", "gamma", "gap", "half_bandwidth", "omega0", "modulation")
_STEP = 2e-3  # of a parameter's size, for its derivative
_TOLERANCE, _MOST_STEPS = 2e-3, 40  # of the search on drafts, whose noise is about as large
_SETTLED, _MOST_CORRECTIONS = 0.5, 4  # in error bars: a smaller correction needs no further one
# A parameter is not fixed if its error is this share of its size, or if the others can do all but
# the second share of what it does to the curve. Derivatives are no better than that.
_LOOSE, _REDUNDANT = 0.5, 3e-3
_POOR = 5  # standard deviations of chi^2

_log = logging.getLogger("adanrg")


def fit(
    solver: NRGSolver,
    hybridization: Hybridization,
    data: ArrayLike,
    against: str,
    parameters: Sequence[str] | Mapping[str, float],
    **instrument: float,
) -> FitResult:
    """Fit parameters to a measured conductance. Under MPI, every rank calls this.

        measured = scale * G + offset

    G is `Result.tunnelling_conductance` against the bias, and else `Result.conductance`.

    Args:
        solver: With the model and the temperature. The fit ends at its accuracy.
        hybridization: The bath.
        data: Rows of (x, measured) or (x, measured, error), as from `read_measurement`. Up to 500
            rows, or 100 000 against the bias. An energy in x is in the model's unit.
        against: What x is: "bias"; "gate", which makes the level eps - lever_arm * x;
            "temperature"; or any other parameter of a sweep, such as "B".
        parameters: The names of those to fit: any of a sweep or of the `instrument`. They start
            from the values that are given for them, or from those of a dictionary here.
        **instrument: `scale` (1) and `offset` (0). Against the gate, `lever_arm` (1). Against the
            bias, `fano` (none), `modulation` (0) and `bias_offset` (0), which is taken off x.
    """
    return Fit(solver, hybridization, data, against, parameters, instrument).run()


class Fit:
    """Its inputs are checked before any solve."""

    def __init__(
        self,
        solver: NRGSolver,
        bath: Hybridization,
        data: ArrayLike,
        against: str,
        parameters: Sequence[str] | Mapping[str, float],
        instrument: Mapping[str, float],
    ) -> None:
        if not (isinstance(solver, NRGSolver) and isinstance(bath, Hybridization)):
            raise InputError("fit needs an NRGSolver and then a Hybridization")
        self._names = _checked_names(parameters)
        x, self._y, *error = _checked_data(data, against, len(self._names))
        self._has_errors = bool(error)
        self._sigma = error[0] if error else np.ones(len(x))
        self._experiment = own = Experiment(solver, adjusted(bath), against, x, instrument)
        given = parameters if isinstance(parameters, Mapping) else {}
        own.instrument |= {name: 0.0 for name in given if own.instrument.get(name, 0) is None}
        self._start = np.array(
            [real_number(name, given.get(name, own.value_of(name))) for name in self._names]
        )
        self._sizes = np.array([*map(self._size, self._names, self._start)])
        # One symmetry for all solves: a step may break that of a special point.
        moved = self._values(
            self._start + _STEP * self._sizes * np.sqrt(np.arange(len(self._names)) + 2)
        )
        found = [each.estimate(bath).symmetry for each, bath in own.problems(moved)[:3]]
        self._symmetry = {"symmetry": min(found, key=lambda names: "".join(names).count("SU"))}
        if against != "bias" and (bath.poles is not None or bath.anomalous is not None):
            raise InputError("a linear conductance needs a normal continuum as its bath")
        if against == "bias":
            Tip(x, *(self._problem(self._start)[name] for name in ("fano", "modulation")))
        self._drafts = lru_cache(2)(self._solve_drafts)

    def require_no_other_result(self, path: PathLike, overwrite: bool) -> None:
        """Only an earlier fit of these parameters to these data may be replaced."""
        if holds_work(path, KIND, overwrite):
            old, own = FitResult.load(path), self._experiment
            if not (np.array_equal(old.x, own.x) and np.array_equal(old.measured, self._y)):
                raise another_problem(path, "other data")
            if [*old.names] != self._names:
                raise another_problem(path, f"a fit of {', '.join(old.names)}")
            require_equal(path, json.loads(old.problem), self._problem(old.values))

    def run(self) -> FitResult:
        own, messages = self._experiment, []
        lower = [0 if split(name)[0] in _POSITIVE else -np.inf for name in self._names]
        unit = np.linalg.norm(self._y / self._sigma) or 1.0
        correction, best = (
            np.zeros(len(self._y)),
            np.maximum(self._start, np.add(lower, _STEP * self._sizes)),
        )

        def misfit(point: np.ndarray) -> np.ndarray:
            return (self._draft(point) + correction - self._y) / self._sigma / unit

        for _ in range(_MOST_CORRECTIONS):
            options = {
                "xtol": _TOLERANCE,
                "ftol": _TOLERANCE,
                "gtol": None,
                "max_nfev": _MOST_STEPS,
            }
            found = least_squares(
                lambda x: misfit(x * self._sizes),
                best / self._sizes,
                lambda x: self._jacobian(x * self._sizes) * self._sizes / unit,
                (lower, np.inf),
                **options,
            )
            best, jacobian = found.x * self._sizes, found.jac * unit
            self._say("whole solves at %s", self._text(best))
            (readings,) = own.solved([self._values(best)], self._symmetry)
            curve = own.curve(readings, self._values(best))
            correction = curve - self._draft(best)
            residuals = (self._y - curve) / self._sigma
            step = np.linalg.lstsq(jacobian, residuals, rcond=_REDUNDANT**2)[0]
            rest, freedom = residuals - jacobian @ step, len(residuals) - len(best)
            scatter = 1.0 if self._has_errors else np.sqrt(rest @ rest / freedom)
            # The last step is linear. The solver's own error bounds what more of them could gain.
            is_small = np.abs(step).max() < 5 * _STEP
            is_inside = (found.x + step > lower).all()
            if is_inside and (is_small or np.linalg.norm(jacobian @ step) < _SETTLED * scatter):
                best, curve = best + step * self._sizes, curve + self._sigma * (jacobian @ step)
                break
            if not is_inside and np.linalg.norm(correction / self._sigma) < scatter:
                break
        else:
            messages.append("the fit has not settled: start it from these values, or fix some")
        return self._result(best, jacobian, curve, readings, messages)

    def _result(
        self,
        best: np.ndarray,
        jacobian: np.ndarray,
        curve: np.ndarray,
        readings: Sequence[Reading],
        messages: list[str],
    ) -> FitResult:
        """`jacobian` is in units of the data's errors and the parameters' sizes."""
        own, values, freedom = self._experiment, self._values(best), len(curve) - len(best)
        chi_squared = float(np.sum(((self._y - curve) / self._sigma) ** 2) / freedom)
        scatter = 1.0 if self._has_errors else max(chi_squared**0.5, 1e-150)
        norms = np.linalg.norm(jacobian, axis=0) + 1e-100
        _, singular, axes = np.linalg.svd(jacobian / norms, full_matrices=False)
        inverse = axes.T / (singular**2 + 1e-24) @ axes
        covariance = inverse * np.outer(*[scatter * self._sizes / norms] * 2)
        is_loose = covariance.diagonal() > (_LOOSE * np.maximum(self._sizes, np.abs(best))) ** 2
        is_loose |= inverse.diagonal() > _REDUNDANT**-2
        if undetermined := np.compress(is_loose, self._names).tolist():
            messages.append(f"the data do not fix {', '.join(undetermined)}: fit fewer parameters")
        if self._has_errors and chi_squared > 1 + _POOR * np.sqrt(2 / freedom):
            messages.append(
                f"chi^2 is {chi_squared:.1f} per degree of freedom: the model does not describe "
                "the data within their errors, or the fit needs another start"
            )
        messages += dict.fromkeys(message for each in readings for message in each.warnings)
        if processes_of(own.solver).is_root:
            warn(messages)
        return FitResult(
            tuple(self._names),
            best,
            covariance,
            tuple(undetermined),
            own.against,
            own.x,
            self._y,
            scatter * self._sigma,
            curve,
            own.curve(readings, values, error=True),
            chi_squared / scatter**2,
            str(own.problem(values)[0].model),
            json.dumps(self._problem(best)),
            tuple(messages),
        )

    def _problem(self, point: np.ndarray) -> dict[str, Any]:
        own, values = self._experiment, self._values(point)
        instrument = {name: values.get(name, value) for name, value in own.instrument.items()}
        return json.loads(described(*own.problem(values))) | instrument | {"against": own.against}

    def _size(self, parameter: str, start: float) -> float:
        """Its start, unless that may be small by chance."""
        name, own = split(parameter)[0], self._experiment
        gamma, spread = float(np.median(np.abs(own.bath.gamma))), float(np.ptp(own.x))
        small = max(own.solver.temperature, spread / 10 if own.against != "gate" else 0) or gamma
        typical = dict.fromkeys(("eps", "onsite", "U"), gamma) | {"fano": 1.0, "phase": 1.0}
        typical |= dict.fromkeys(("B", "D", "E", "bias_offset", "modulation"), small)
        typical["offset"] = float(np.ptp(self._y))
        if not (size := max(abs(start), typical.get(name, 0))):
            raise InputError(f"{parameter} must start from a value other than zero")
        return size

    def _values(self, point: np.ndarray) -> dict[str, float]:
        return dict(zip(self._names, point.tolist(), strict=True))

    def _text(self, point: np.ndarray) -> str:
        return ", ".join(f"{name} = {value:.5g}" for name, value in self._values(point).items())

    def _say(self, *line: Any) -> None:
        if processes_of(self._experiment.solver).is_root:
            _log.info(*line)

    def _solve_drafts(self, physical: tuple[tuple[str, float], ...]) -> list[Reading]:
        return self._experiment.solved([dict(physical)], self._symmetry | {"accuracy": "draft"})[0]

    def _readings(self, point: np.ndarray) -> list[Reading]:
        items = self._values(point).items()
        return self._drafts(tuple(each for each in items if self._experiment.needs_solves(each[0])))

    def _draft(self, point: np.ndarray) -> np.ndarray:
        return self._experiment.curve(self._readings(point), self._values(point))

    def _jacobian(self, point: np.ndarray) -> np.ndarray:
        own, steps, here = self._experiment, _STEP * self._sizes, self._readings(point)
        curve = own.curve(here, self._values(point))
        spread = np.sqrt(np.mean((curve - self._y) ** 2))
        self._say("drafts at %s: off by %.3g", self._text(point), spread)
        moved = dict(zip(self._names, map(self._values, point + np.diag(steps)), strict=True))
        solving = {name: values for name, values in moved.items() if own.needs_solves(name)}
        settings = self._symmetry | {"accuracy": "draft"}
        readings = dict(zip(solving, own.solved(solving.values(), settings, here), strict=True))
        curves = np.transpose([own.curve(readings.get(name, here), moved[name]) for name in moved])
        return (curves - curve[:, None]) / steps / self._sigma[:, None]


def _checked_names(parameters: Any) -> list[str]:
    if not isinstance(parameters, list | tuple | Mapping):
        raise InputError(
            f'parameters must list names, such as ["U", "eps"]; not {parameters!r:.80}'
        )
    names = [*map(checked_name, parameters)]
    if not 0 < len(set(names)) == len(names) <= MAX_PARAMETERS:
        raise InputError(f"parameters must have 1 to {MAX_PARAMETERS} different names")
    return names


def _checked_data(data: ArrayLike, against: str, parameters: int) -> np.ndarray:
    table, most = (
        finite_array("data", data, real=True),
        MAX_BIASES if against == "bias" else MAX_VALUES,
    )
    if table.ndim != 2 or table.shape[1] not in (2, 3):
        raise InputError(
            f"data must have rows of (x, measured) or (x, measured, error), not shape {table.shape}"
        )
    if not parameters < len(table) <= most:
        raise InputError(
            f"{parameters} parameter(s) need {parameters + 1} to {most} rows of data, not "
            f"{len(table)}. Average the neighbours in a longer table"
        )
    if (table[:, 2:] <= 0).any():
        raise InputError(
            f"every error must be positive, but that of row {table[:, 2].argmin()} is not"
        )
    return table.T
