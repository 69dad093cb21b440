"""The Kondo temperature as the conductance and the resonance show it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from adanrg.core.errors import InputError
from adanrg.solver.bath.hybridization import Hybridization, adjusted
from adanrg.solver.observables.kondo_scale import without_field
from adanrg.solver.result import Result

_FIRST_GUESS = 1.5  # of our Kondo temperature: about where the conductance has halved
_SLOPE = -0.18  # of G / G(0) in ln T there, for a spin 1/2
_CLOSE, _MOST_SOLVES = 0.05, 8  # in ln T: a smaller step is taken without a further solve
_PEAK_WITHIN = 5  # Kondo temperatures of zero


@dataclass(frozen=True)
class KondoTemperatures:
    """Three scales of one model, as energies. One that the curves do not show is NaN.

    Attributes:
        spin: `Result.kondo_temperature`, where Im chi of the spin peaks.
        conductance: The T at which the linear conductance has half its value at T = 0.
        half_width: The half width at half maximum of the resonance in `t_matrix`, at T = 0.
        errors: One standard error of the last two, by name.
    """

    spin: float
    conductance: float
    half_width: float
    errors: dict[str, float]


def kondo_temperatures(solver: Any, bath: Hybridization) -> KondoTemperatures:
    options = {"sites": None, "correlators": None, "susceptibilities": True}
    solver = solver.replace(model=without_field(solver.model), temperature=0.0, **options)
    cold = solver.solve(bath := adjusted(bath))
    scale = cold.kondo_temperature
    halved, width = _halved(solver, bath, cold, scale), _half_width(cold, scale)
    errors = {"conductance": halved[1], "half_width": width[1]}
    return KondoTemperatures(scale, halved[0], width[0], errors)


def _halved(solver: Any, bath: Hybridization, cold: Result, scale: float) -> tuple[float, float]:
    """By secants in ln T. Far from half filling the conductance may rise instead."""
    x, slope, before = math.log(_FIRST_GUESS * scale), _SLOPE, None
    for _ in range(_MOST_SOLVES):
        warm = solver.replace(temperature=math.exp(x)).solve(bath, susceptibilities=False)
        excess = warm.conductance / cold.conductance - 0.5
        if before:
            slope = min((excess - before[1]) / (x - before[0]), _SLOPE / 4)
        step, before = float(np.clip(-excess / slope, -1, 1)), (x, excess)
        if abs(step) < _CLOSE:
            error = warm.errors["conductance"] / cold.conductance / slope
            return math.exp(x + step), abs(error) * math.exp(x + step)
        x += step
    return math.nan, math.nan


def _half_width(cold: Result, scale: float) -> tuple[float, float]:
    omega, curve = cold.omega, cold.t_matrix.mean(axis=1)
    near = np.flatnonzero(np.abs(omega) < _PEAK_WITHIN * scale)
    top = near[np.argmax(curve[near])]
    if not curve[top]:
        raise InputError("the bath has no states at the Fermi level, and so no resonance")

    def width(table: np.ndarray) -> float:
        ends = []
        for side in (slice(top, None), slice(top, None, -1)):
            if not (after := int(np.argmax(table[side] < curve[top] / 2))):
                return math.nan
            pair = [after, after - 1]
            ends.append(np.interp(curve[top] / 2, table[side][pair], omega[side][pair]))
        return float(ends[0] - ends[1]) / 2

    return width(curve), width(curve) - width(curve - cold.t_matrix_error.mean(axis=1))
