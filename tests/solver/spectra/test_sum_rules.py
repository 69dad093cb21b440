"""Truncated chains against sum rules, closed forms and invariances."""

import numpy as np
import pytest
from references import by_diagonalization
from scipy.integrate import trapezoid
from scipy.special import expit

from adanrg.solver import Anderson, Conventional, Hybridization, Kanamori, NRGSolver, Unbiased
from adanrg.solver.spectra import sum_rules

W = np.linspace(-1, 1, 801)
WIDE = np.sinh(np.linspace(-9, 9, 1201)) / 20
BATHS = {
    "flat": Hybridization.flat(0.1),
    "ramp": Hybridization([-1, 2], [0.02, 0.3], onsite=0.05),
    "spin dependent": Hybridization(W, np.transpose([0.1 + 0 * W, 0.3 * (1 - W**2) * (1 + W)])),
    "gap": Hybridization(W, 0.2 * (np.abs(W) > 0.2)),
    "pseudogap": Hybridization(W, 0.4 * np.abs(W)),
    "half metal": Hybridization(W, np.transpose([0.1 + 0 * W, 0.1 * (np.abs(W) > 0.3)])),
    "one sided": Hybridization([0.1, 1], [0.2, 0.2]),
    "step at zero": Hybridization([-1, 0, 0, 1], [0.05, 0.05, 0.2, 0.2]),
    "sharp peak": Hybridization(W, 0.05 + 5 * np.exp(-(((W - 0.3) / 0.004) ** 2))),
    "long tails": Hybridization(WIDE, 0.02 / (WIDE**2 + 0.1)),
    "poles": Hybridization.from_poles([-0.4, 0.1], [0.2, 0.1]),
    "none": Hybridization.flat(0),
}


def rough_solver(model, temperature, **options):
    rough = {"n_z": 2, "n_keep": 150, "lowest_frequency": 1e-5, "susceptibilities": False}
    return NRGSolver(model, temperature, workers=1, **rough | options)


@pytest.mark.parametrize("temperature", [0, 0.02])
@pytest.mark.parametrize("bath", BATHS)
@pytest.mark.filterwarnings("ignore:to meet its sum rules")
def test_sum_rules_and_causality_with_truncation(bath, temperature):
    solver = rough_solver(Anderson(0.8, -0.3), temperature, susceptibilities=temperature > 0)
    result = solver.solve(BATHS[bath])
    np.testing.assert_allclose(result.diagnostics["weight_sum"], 1, atol=1e-10, rtol=0)
    for each in (result, result.rebroaden(Conventional(2))):
        assert np.all(np.diff(each.omega) > 0)
        assert np.isfinite(each.self_energy).all()
        assert each.diagnostics["causality_violation"] < 2e-3
        np.testing.assert_allclose(trapezoid(each.spectral, each.omega, axis=0), 1, atol=3e-3)
        np.testing.assert_allclose(trapezoid(each.spectral_raw, each.omega, axis=0), 1, atol=1e-5)


@pytest.mark.parametrize("eps", [0.0, 0.1, 1.5])
@pytest.mark.parametrize("bath", ["gap", "one sided", "sharp peak"])
def test_bound_states_of_a_free_level_keep_their_weight(bath, eps):
    result = rough_solver(Anderson(0, eps), 0.01).solve(BATHS[bath])
    np.testing.assert_allclose(trapezoid(result.spectral, result.omega, axis=0), 1, atol=3e-3)


@pytest.mark.parametrize(
    "bath", ["ramp", "spin dependent", "half metal", "pseudogap", "long tails"]
)
def test_free_level_from_the_raw_weights_equals_the_closed_form(bath):
    bath = BATHS[bath]
    values = rough_solver(Anderson(0, -0.1), 0.01, n_z=4, n_keep=300).solve(bath).matsubara(20)
    z = 1j * values.omega
    expected = 1 / (z[:, None] + 0.1 - bath.onsite - bath.delta(z).reshape(20, -1))
    error = np.einsum("nii->ni", values.green_raw) - expected
    assert np.abs(error).max() < 0.015 * np.abs(expected).max()


def test_weights_sum_to_one_when_truncating_by_energy():
    result = rough_solver(Anderson(0.8, -0.3), 1e-3, n_keep=None, e_trunc=5).solve(BATHS["flat"])
    assert result.diagnostics["most_kept"] < 1000
    np.testing.assert_allclose(result.diagnostics["weight_sum"], 1, atol=1e-10, rtol=0)


@pytest.mark.parametrize(
    ("eps", "options"),
    [
        (-1.5e-3, {"n_keep": 300, "lowest_frequency": 1e-7}),
        *(pytest.param(eps, {}, marks=pytest.mark.slow) for eps in (-4e-3, -1.5e-3, 5e-4)),
    ],
)
def test_friedel_sum_rule(eps, options):
    gamma = 1e-3
    solver = NRGSolver(Anderson(8e-3, eps), 0, susceptibilities=False, **options)
    result = solver.solve(Hybridization.flat(gamma))
    expected = np.sin(np.pi * result.occupation[0]) ** 2 / (np.pi * gamma)
    for curve in (result.spectral, result.spectral_raw):
        assert np.interp(0, result.omega, curve[:, 0]) == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("temperature", [0, 3e-3])
def test_scaling_every_energy_only_rescales_the_result(temperature):
    def solve(unit):
        bath = Hybridization(unit * W, unit * (0.1 + 0.05 * W), onsite=0.02 * unit)
        model = Anderson(0.7 * unit, -0.3 * unit, 0.01 * unit)
        return rough_solver(model, temperature * unit, lowest_frequency=None).solve(bath)

    one, large = solve(1), solve(1000)
    np.testing.assert_allclose(large.omega / 1000, one.omega, rtol=1e-12)
    np.testing.assert_allclose(large.occupation, one.occupation, atol=1e-10)
    np.testing.assert_allclose(large.quasiparticle_weight, one.quasiparticle_weight, rtol=1e-6)
    np.testing.assert_allclose(large.green * 1000, one.green, atol=1e-6)
    np.testing.assert_allclose(large.self_energy / 1000, one.self_energy, atol=1e-6)
    np.testing.assert_allclose(large.spectral_raw * 1000, one.spectral_raw, atol=1e-5)


def test_rebroadening_equals_solving_with_that_broadening():
    model, bath, other = Anderson(0.8, -0.3), BATHS["flat"], Conventional(1.2, 2e-3)
    first = rough_solver(model, 0.01).solve(bath)
    second = rough_solver(model, 0.01, broadening=other).solve(bath)
    np.testing.assert_array_equal(first.rebroaden(other).green, second.green)
    np.testing.assert_allclose(second.rebroaden(Unbiased()).green, first.green, rtol=1e-12)


def test_a_truncated_spectrum_has_the_occupation_of_exact_diagonalization():
    model, bath, T = Anderson(2, -0.4), Hybridization.semicircular(0.5), 0.1
    exact = by_diagonalization(model, T, bath.delta)
    result = NRGSolver(model, T, n_keep=100, susceptibilities=False).solve(bath)
    filled = trapezoid(expit(-result.omega / T) * result.spectral[:, 0], result.omega)
    assert filled == pytest.approx(exact.occupation[0], abs=5e-4)
    ours, theirs = (each.matsubara(10).self_energy for each in (result, exact))
    np.testing.assert_allclose(ours, theirs, atol=3e-3)


def test_a_bath_that_is_like_an_earlier_result_keeps_its_states():
    def bath(height, like=None):
        return Hybridization([-1, 1], [0.05, height], like=like)

    solver = rough_solver(Anderson(0.8, -0.3), 0.01, n_keep=60)
    earlier, free = solver.solve(bath(0.2)), solver.solve(bath(0.21))
    held = solver.solve(bath(0.21, like=earlier))
    assert not np.array_equal(free.kept_states, earlier.kept_states)
    np.testing.assert_array_equal(held.kept_states, earlier.kept_states)
    # Only the truncation is the earlier one.
    change = abs(free.double_occupancy - earlier.double_occupancy)
    assert abs(held.double_occupancy - free.double_occupancy) < 0.1 * change


@pytest.mark.parametrize("noise", [-1e-7, 1e-7])
def test_a_mott_pole_outlasts_noise_of_either_sign_beside_a_metal(noise, monkeypatch):
    estimator = sum_rules.self_energy

    def noisy(correlators, *rest):
        return estimator(correlators + 1j * noise * np.diag([0, 0, 1, 1, 0, 0, 0, 0]), *rest)

    monkeypatch.setattr(sum_rules, "self_energy", noisy)
    model = Kanamori(2, U=1, J=0, U_prime=0, eps=-0.5)
    solver = rough_solver(model, 0.01, Lambda=6, n_z=1, n_keep=100)
    result = solver.solve(Hybridization([-1, 1], [[0.3, 0]] * 2))
    metal, insulator = np.abs(result.green[result.omega == 0][0].diagonal()[::2])
    assert insulator < 1e-5 < 1 < metal
    assert result.diagnostics["causality_violation"] < 0.02
