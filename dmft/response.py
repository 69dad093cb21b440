"""Derivatives of a solution, from two more loops on either side of it."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from adanrg.core.errors import InputError, warn
from adanrg.dmft.iteration.disorder import parts_of
from adanrg.dmft.iteration.requirements import Layout
from adanrg.dmft.loop import DMFT
from adanrg.dmft.protocol import solver_of
from adanrg.dmft.scan import Scan
from adanrg.dmft.solution import Solution

# The steps in mu, over the scale on which the filling bends, and in ln T. Their own error is 0.5%.
_MU_STEP, _LOG_STEP = 0.1, 0.15
_TIGHTER = 0.2  # on the loop's tolerance, which would be several percent of so small a step
_JUMP = 0.5  # slopes on the two sides that differ by this share of their sum have a kink between


class Estimate(float):
    """A number with one standard `error`."""

    error: float

    def __new__(cls, value: float, error: float = 0.0) -> "Estimate":
        number = super().__new__(cls, value)
        number.error = float(error)
        return number


def compressibility(solution: Solution, solver: Any = None) -> Estimate:
    """The charge compressibility dn/dmu per cell, at fixed T. It runs two more loops.

    Args:
        solution: A converged solution. The loops stay in its phase.
        solver: The solver, or one per site. By default that of the solution is made again, which
            is not possible for an external one.
    """
    loop = loop_of(solution, solver, mu=converged(solution).mu, filling=None)
    T = solution.temperature
    weight = np.min(getattr(solution.impurity, "quasiparticle_weight", 1.0))
    step = _MU_STEP * max(weight * solution.snapshot.sites.hopping, T, 1e-3 * loop.lattice.scale)
    return _slope(loop, solution, "mu", solution.mu + step * np.array([-1, 1]), "filling", step)


def specific_heat(solution: Solution, solver: Any = None) -> Estimate:
    """The specific heat T dS/dT per cell at fixed filling, in k_B. It runs two more loops.

    Args:
        solution: A converged solution. The loops stay in its phase.
        solver: As for `compressibility`.
    """
    loop = loop_of(solution, solver, mu=None, filling=converged(solution).snapshot.wanted_filling)
    solution.entropy  # noqa: B018  (refuses an external solver without one, before any work)
    if not solution.temperature:
        return Estimate(0.0)
    values = solution.temperature * np.exp(_LOG_STEP * np.array([-1, 1]))
    return _slope(loop, solution, "temperature", values, "entropy", _LOG_STEP)


def converged(solution: Solution) -> Solution:
    if not isinstance(solution, Solution) or not solution.converged:
        raise InputError(f"this needs a converged solution of DMFT, not {solution!r:.80}")
    return solution


def loop_of(solution: Solution, solver: Any = None, **changes: Any) -> DMFT:
    """The loop that gave `solution`, with these `changes` and the default `max_iterations`."""
    if solver is None:
        solved = [solver_of(parts_of([result])[0]) for result in solution.impurities]
        sources = solution.equivalent_sites[: len(solution.snapshot.sites.given)]
        solver = [solved[source] for source in sources] if len(solved) > 1 else solved[0]
    problem = solution.snapshot.problem
    options: dict[str, Any] = {name: problem[name] for name in ("mu", "filling")}
    options["lattice"] = solution.lattice
    options |= asdict(Layout.stored_in(problem))
    options |= {
        name: value for name, value in solution.settings.items() if name != "max_iterations"
    }
    return DMFT(solver=solver, **options | changes)


def _slope(
    loop: DMFT, solution: Solution, parameter: str, values: np.ndarray, name: str, step: float
) -> Estimate:
    loop.tolerance *= _TIGHTER
    scan = Scan(loop, parameter, values)
    below, above = (getattr(each.run(solution), name) for each in scan.loops)
    middle = getattr(solution, name)
    slope, bend = (above - below) / (2 * step), abs(above - 2 * middle + below) / step
    noise = loop.tolerance * solution.snapshot.following.gain / step
    # A third derivative is about the square of the second over the first.
    error = math.hypot(min(bend**2 / (6 * abs(slope) + 1e-300), bend), noise)
    if bend > 2 * _JUMP * abs(slope) + 3 * noise:
        warn([f"a transition lies within the step in {parameter}: the slopes on its sides differ"])
    return Estimate(slope, error)
