"""The impurity's terms in a lattice's free energy, as sums over Matsubara frequencies."""

import math
from dataclasses import dataclass

import numpy as np

from adanrg.solver import Result
from adanrg.solver.observables.matsubara import on_imaginary_axis
from adanrg.solver.result import imaginary_axis_of
from adanrg.solver.spectra.sum_rules import matsubara_rule

_STEP = 1e-3  # in ln(nu), for the derivative of Delta


@dataclass(frozen=True)
class Energies:
    """`internal` is the energy of impurity and bath, less that of the bath alone.

    `functional` is that - Tr ln(-G) + Tr(Sigma G): Luttinger and Ward's Phi, plus T times the
    impurity's entropy. Sigma has the model's one-body part in it. It is NaN at infinite U.
    """

    internal: float
    functional: float


def impurity_energies(result: Result) -> Energies:
    sigma, temperature = imaginary_axis_of(result), result.temperature
    dyson = sigma.dyson
    nu, weights = matsubara_rule(temperature, dyson.octaves)
    values, levels = on_imaginary_axis(sigma, nu), dyson.bath.onsite

    def trace_with_green(matrices: np.ndarray) -> float:
        return float(2 * weights @ np.einsum("nij,nji->n", matrices, values.green).real)

    below, delta, above = (dyson.bath.delta(1j * nu * math.exp(s)) for s in (-_STEP, 0, _STEP))
    # The coupling's energy is 2 Tr(Delta G), and the bath's own changes by the rest of this.
    with_bath = trace_with_green(delta - (above - below) / (2 * _STEP))
    occupations = dyson.particles(dyson.occupations)
    internal = result.local_energy + float(np.trace(levels @ occupations).real) + with_bath
    if result.model.is_constrained:
        return Energies(internal, math.nan)
    # Relative to free levels at zero. Of the 1 / nu tails, that of Sigma cancels in the two traces.
    logarithm = 2 * weights @ np.linalg.slogdet(nu[:, None, None] * values.green)[1]
    logarithm += np.trace(levels).real / 2 - len(levels) * temperature * math.log(2)
    interaction = trace_with_green(values.self_energy + result.model.one_body())
    return Energies(internal, float(internal - logarithm + interaction))
