"""The problem of a result or a solution, set up again with finer settings."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from adanrg.core.errors import notify, real_number, unknown
from adanrg.dmft import DMFT, Solution, TightBinding
from adanrg.dmft.lattices.descriptions import describe_lattice, restore_lattice
from adanrg.dmft.loop import default_tolerance
from adanrg.dmft.response import loop_of
from adanrg.solver import InputError, NRGSolver, Result
from adanrg.solver.settings import ACCURACIES, LAMBDA_RANGE, MAX_N_KEEP, MAX_N_Z

_LEAST_LAMBDA = 2.0  # below it, truncation costs more than the finer grid gains
_MORE_STATES = (2.0, 1.5)  # times those of a typical shell, and of the fullest one
_HIGHER_E_TRUNC, _MORE_LEVELS, _LOWER_FREQUENCY = 1.25, 1.25, 0.1
_MORE_K_POINTS, _LOWER_TOLERANCE = 1.5, 0.5

# Given one of these, nothing else is made finer.
_OF_A_SOLVE = (
    "accuracy",
    "Lambda",
    "n_z",
    "n_keep",
    "e_trunc",
    "sites",
    "lowest_frequency",
    "broadening",
)
_OF_A_LOOP = ("tolerance", "refine")
# These change only the way to the answer.
_RESOURCES = ("workers", "comm", "memory", "scratch", "progress")
_STEERING = ("max_iterations", "mixing", "history")


def require_known(original: Result | Solution, options: Mapping[str, Any]) -> None:
    known = [*_OF_A_SOLVE, *_RESOURCES]
    for name in options:
        if name in (*_OF_A_LOOP, *_STEERING):
            if isinstance(original, Result):
                raise InputError(f"{name} is a setting of a loop, but this is a single result")
        elif name not in known:
            known += [*_OF_A_LOOP, *_STEERING] * isinstance(original, Solution)
            raise InputError(unknown("setting", name, known))


def finer_solver(result: Result, options: Mapping[str, Any]) -> NRGSolver:
    model, settings = result.model, dict(vars(result.settings))
    if _is_automatic(options):
        model, settings = _with_more_levels(model), settings | _finer_settings(result)
    elif "accuracy" in options:
        wanted = replace(result.settings, accuracy=options["accuracy"]).accuracy
        settings |= _grid(result, result.settings.accuracy, wanted) | {
            "n_keep": None,
            "e_trunc": None,
        }
    return NRGSolver(model, **settings | _picked(options, *_OF_A_SOLVE, *_RESOURCES))


def finer_loop(solution: Solution, options: Mapping[str, Any]) -> DMFT:
    snapshot, is_automatic = solution.snapshot, _is_automatic(options)
    results = [result for result in solution.impurities if isinstance(result, Result)]
    if len(results) < len(solution.impurities):
        raise InputError("this loop ran another solver, whose settings adanrg cannot make finer")
    solvers = [finer_solver(result, options) for result in results]
    by_site = [solvers[index] for index in solution.equivalent_sites[: len(snapshot.sites.given)]]
    lattice = solution.lattice
    if "refine" in options:
        lattice = _with_more_k_points(lattice, options["refine"])
    elif is_automatic and isinstance(lattice, TightBinding):
        try:
            lattice = _with_more_k_points(lattice, _MORE_K_POINTS)
        except InputError:
            notify("the k-grid stays as it is, since a finer one would pass the limit of size")
    usual = default_tolerance(solvers)
    tolerance = solution.settings.get("tolerance", usual)
    if is_automatic:
        tolerance = _LOWER_TOLERANCE * min(tolerance, usual)
    changes = {"lattice": lattice, "tolerance": tolerance}
    changes |= _picked(options, "tolerance", *_STEERING)
    return loop_of(solution, by_site if len(solvers) > 1 else solvers[0], **changes)


def _typical_states(result: Result) -> int:
    """The median over the shells of the multiplets that were kept."""
    rows = result.kept_states
    _, shell = np.unique(rows[:, :2], axis=0, return_inverse=True)
    return round(np.median(np.bincount(shell.ravel(), rows[:, 2])))


def _is_automatic(options: Mapping[str, Any]) -> bool:
    return not _picked(options, *_OF_A_SOLVE, *_OF_A_LOOP)


def _picked(options: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: options[name] for name in names if name in options}


def _finer_settings(result: Result) -> dict[str, Any]:
    """The next accuracy. Given states, and all beyond the last accuracy, go as far by hand."""
    settings, levels = result.settings, list(ACCURACIES)
    now, finer_level = levels[min(levels.index(settings.accuracy), len(levels) - 2) :][:2]
    finer = _grid(result, now, finer_level) | {"accuracy": finer_level, "sites": None}
    if settings.n_keep or settings.e_trunc or settings.accuracy == finer_level:
        typical, most = _typical_states(result), result.diagnostics["most_kept"]
        # Where nothing was cut, the count must not fall.
        count = max(_MORE_STATES[0] * typical, _MORE_STATES[1] * most, settings.n_keep or 0)
        finer["n_keep"] = min(10 * math.ceil(count / 10), MAX_N_KEEP)
    if settings.e_trunc is not None:
        finer["e_trunc"] = _HIGHER_E_TRUNC * settings.e_trunc
    if settings.lowest_frequency is not None and not settings.temperature:
        finer["lowest_frequency"] = _LOWER_FREQUENCY * settings.lowest_frequency
    return finer


def _grid(result: Result, now: str, wanted: str) -> dict[str, Any]:
    """The result's Lambda and n_z, changed as the defaults change between these accuracies."""
    if result.hybridization.poles is not None:
        return {}
    settings, old, new = result.settings, ACCURACIES[now], ACCURACIES[wanted]
    Lambda = round(settings.Lambda ** (new.log_lambda / old.log_lambda), 1)
    return {
        "Lambda": min(max(Lambda, min(_LEAST_LAMBDA, settings.Lambda)), LAMBDA_RANGE[1]),
        "n_z": min(math.ceil(settings.n_z * new.shifts / old.shifts), MAX_N_Z),
    }


def _with_more_levels(model: Any) -> Any:
    if not (levels := model.space.boson_levels):
        return model
    try:
        return replace(model, boson_levels=[math.ceil(_MORE_LEVELS * count) for count in levels])
    except InputError:
        notify("boson_levels stays as it is, since more would pass the limit of local states")
        return model


def _with_more_k_points(lattice: Any, factor: object) -> TightBinding:
    if not isinstance(lattice, TightBinding):
        raise InputError(f"refine is for a lattice with a k-grid, which {lattice} is not")
    description = describe_lattice(lattice)
    description["refine"] = description.get("refine", 1) * real_number("refine", factor, above=0)
    return restore_lattice(description)
