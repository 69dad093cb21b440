"""The symmetric Anderson model in a wide flat band at T = 0, against its exact solution."""

from functools import cache

import numpy as np
import pytest

from adanrg.solver import Anderson, Hybridization, NRGSolver

GAMMA = 1e-3
# U / (pi Gamma): the spin and charge susceptibilities over their values at U = 0
EXACT = {1: (2.798655, 0.381529), 2: (8.203405, 0.159066), 3: (24.834579, 0.074017)}
STRENGTHS = [pytest.param(u, marks=pytest.mark.slow) for u in (1, 2)] + [3]


@cache
def solved(u, temperature=0):
    U = u * np.pi * GAMMA
    return NRGSolver(Anderson(U, -U / 2), temperature).solve(Hybridization.flat(GAMMA))


@pytest.mark.parametrize("u", STRENGTHS)
def test_quasiparticle_weight(u):
    np.testing.assert_allclose(solved(u).quasiparticle_weight, 2 / sum(EXACT[u]), rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("temperature", [1e-11, 1e-8, 1e-6])
def test_quasiparticle_weight_does_not_depend_on_a_low_temperature(temperature):
    weight = solved(2, temperature).quasiparticle_weight
    np.testing.assert_allclose(weight, 2 / sum(EXACT[2]), rtol=0.02)
