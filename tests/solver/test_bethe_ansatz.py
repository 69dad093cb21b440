"""The symmetric Anderson model in a wide flat band at T = 0, against its exact solution."""

from functools import cache

import numpy as np
import pytest
from references import BETHE_ANSATZ as EXACT

from adanrg.solver import Anderson, Hybridization, NRGSolver

GAMMA = 1e-4
WARM = 5e-8  # where the T^2 law holds, and is far above the floor of Im Sigma

pytestmark = pytest.mark.slow


@cache
def solved(u, temperature=0):
    U = u * np.pi * GAMMA
    solver = NRGSolver(Anderson(U, -U / 2), temperature, susceptibilities=not temperature)
    return solver.solve(Hybridization.flat(GAMMA))


@pytest.mark.parametrize("u", EXACT)
def test_quasiparticle_weight(u):
    np.testing.assert_allclose(solved(u).quasiparticle_weight, 2 / sum(EXACT[u]), rtol=3e-3)


@pytest.mark.parametrize("temperature", [1e-9, WARM])
def test_quasiparticle_weight_does_not_depend_on_a_low_temperature(temperature):
    weight = solved(2, temperature).quasiparticle_weight
    np.testing.assert_allclose(weight, 2 / sum(EXACT[2]), rtol=3e-3)


@pytest.mark.parametrize("u", EXACT)
def test_static_susceptibilities_and_wilson_ratio(u):
    result, (spin, charge) = solved(u), EXACT[u]
    assert result.static_spin_susceptibility == pytest.approx(spin / (2 * np.pi * GAMMA), rel=3e-3)
    assert result.static_charge_susceptibility == pytest.approx(
        2 * charge / (np.pi * GAMMA), rel=3e-3
    )
    assert result.wilson_ratio == pytest.approx(2 * spin / (spin + charge), rel=0.005)
    at_zero = np.interp(0, result.omega, result.spin_susceptibility.real)
    assert at_zero == pytest.approx(spin / (2 * np.pi * GAMMA), rel=0.02)


@pytest.mark.parametrize("u", EXACT)
def test_error_bars_cover_the_true_error_and_are_not_vacuous(u):
    result, (spin, charge) = solved(u), EXACT[u]
    exact = {
        "quasiparticle_weight": 2 / (spin + charge),
        "static_spin_susceptibility": spin / (2 * np.pi * GAMMA),
        "static_charge_susceptibility": 2 * charge / (np.pi * GAMMA),
        "wilson_ratio": 2 * spin / (spin + charge),
        "conductance": 2,
        "occupation": 0.5,
    }
    for name, value in exact.items():
        assert np.all(np.abs(getattr(result, name) - value) < 3 * result.errors[name]), name
        assert np.all(result.errors[name] < 0.01 * value), name
    assert not result.warnings


@pytest.mark.parametrize("u", EXACT)
def test_the_scattering_rate_follows_its_quadratic_law(u):
    result, (spin, charge) = solved(u), EXACT[u]
    omega = 2 / (spin + charge) * GAMMA * np.geomspace(0.01, 0.1, 30)
    rate = np.interp(omega, result.omega, -result.self_energy[:, 0, 0].imag)
    np.testing.assert_allclose(rate, (spin - charge) ** 2 * omega**2 / (8 * GAMMA), rtol=0.03)


@pytest.mark.parametrize("u", EXACT)
def test_the_scattering_rate_follows_the_square_of_the_temperature(u):
    result, (spin, charge) = solved(u, WARM), EXACT[u]
    omega = WARM * np.linspace(-5, 5, 51)
    curves = -result.self_energy[:, 0, 0].imag, result.self_energy_error[:, 0]
    rate, band = (np.interp(omega, result.omega, curve) for curve in curves)
    exact = (spin - charge) ** 2 * (omega**2 + (np.pi * WARM) ** 2) / (8 * GAMMA)
    np.testing.assert_allclose(rate, exact, rtol=0.03)
    assert np.all(np.abs(rate - exact) < 2 * band)


@pytest.mark.parametrize("u", EXACT)
def test_the_dynamical_susceptibility_obeys_the_korringa_shiba_relation(u):
    result, (spin, charge) = solved(u), EXACT[u]
    omega = 2 / (spin + charge) * GAMMA * np.geomspace(0.003, 0.03, 20)
    slope = np.interp(omega, result.omega, result.spin_susceptibility.imag) / omega
    assert slope.mean() == pytest.approx(2 * np.pi * (spin / (2 * np.pi * GAMMA)) ** 2, rel=0.03)


@pytest.mark.parametrize("u", EXACT)
def test_low_temperature_thermodynamics(u):
    values, (spin, charge) = solved(u).thermodynamics, EXACT[u]
    T = 0.01 * GAMMA * 2 / (spin + charge)
    sommerfeld = np.pi * (spin + charge) / (3 * GAMMA)
    assert np.interp(T, values.temperature, values.entropy) == pytest.approx(
        sommerfeld * T, rel=0.03
    )
    chi = np.interp(T, values.temperature, values.susceptibility)
    assert chi == pytest.approx(spin / (2 * np.pi * GAMMA), rel=0.03)
