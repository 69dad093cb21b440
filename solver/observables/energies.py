"""The energy of an impurity with its bath, less that of the bath alone."""

import math

import numpy as np

from adanrg.core.numerics.meshes import matsubara_rule
from adanrg.solver.spectra.sum_rules import CorrectedSelfEnergy

_STEP = 1e-3  # in ln(nu), for the derivative of Delta


def internal_energy(sigma: CorrectedSelfEnergy, local_energy: float) -> float:
    """E = <H_model> + tr(onsite n) + T sum_n tr[(Delta - z dDelta/dz) G](i omega_n).

    The coupling's energy is 2 Tr(Delta G), and the bath's own changes by the rest. Delta is the
    continuous one, so the grid enters only through Sigma.
    """
    dyson = sigma.dyson
    nu, weights = matsubara_rule(dyson.temperature, dyson.log_frequencies)
    of_bath = dyson.bath.nambu_delta if dyson.is_nambu else dyson.bath.delta
    below, delta, above = (of_bath(1j * nu * math.exp(s)) for s in (-_STEP, 0, _STEP))
    green = dyson.green(1j * nu, sigma(1j * nu))
    traces = np.einsum("nij,nji->n", delta - (above - below) / (2 * _STEP), green).real
    levels = np.trace(dyson.bath.onsite @ dyson.particles(dyson.occupations)).real
    # Between (d, d^+), every state counts twice.
    return float(local_energy + levels + (1 if dyson.is_nambu else 2) * weights @ traces)
