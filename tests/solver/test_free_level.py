"""Models without interaction, where every quantity is an integral over a known spectrum."""

from functools import cache

import numpy as np
import pytest
from scipy.integrate import trapezoid
from scipy.special import expit

from adanrg.solver import (
    Adaptive,
    Anderson,
    Conventional,
    Hybridization,
    Kanamori,
    NRGSolver,
    ResonantLevel,
)


def transmission(omega, eps, gamma):
    return 1 / (1 + ((omega - eps) / gamma - 2 / np.pi * np.arctanh(omega)) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(("eps", "gamma"), [(-0.45, 0.01), (-0.05, 0.002)])
def test_four_adaptive_shifts_resolve_a_sharp_resonance(eps, gamma):
    omega = np.linspace(-0.9999, 0.9999, 40001)
    exact = transmission(omega, eps, gamma) / (np.pi * gamma)

    def curve(n_z, broadening):
        options = {"n_z": n_z, "n_keep": 200, "broadening": broadening, "lowest_frequency": 1e-4}
        result = NRGSolver(ResonantLevel(eps), Lambda=2, **options).solve(Hybridization.flat(gamma))
        assert not result.warnings
        return np.interp(omega, result.omega, result.spectral_raw[:, 0])

    adaptive, conventional = curve(4, Adaptive(1)), curve(32, Conventional(1))
    error, conventional_error = trapezoid(np.abs([adaptive, conventional] - exact), omega)
    assert error < 0.1
    assert error < 1.2 * conventional_error
    assert adaptive.max() == pytest.approx(exact.max(), rel=0.1)


EPS, GAMMA, WARM = 5e-4, 1e-3, 3e-4
OMEGA = 1e-8 * np.sinh(np.linspace(-19, 19, 40001))
SPECTRUM = transmission(OMEGA, EPS, GAMMA) / (np.pi * GAMMA)


@cache
def solved(model, temperature):
    solver = NRGSolver(model, temperature, n_keep=400, susceptibilities=temperature == WARM)
    return solver.solve(Hybridization.flat(GAMMA))


@pytest.mark.parametrize(
    "model", [Anderson(0, EPS), pytest.param(ResonantLevel(EPS), marks=pytest.mark.slow)]
)
def test_thermodynamics_against_temperature_with_error_bars(model):
    values = solved(model, 1e-6).thermodynamics
    T = values.temperature[values.temperature < 0.01]
    x = np.abs(OMEGA) / T[:, None]
    f = expit(-x)
    integrands = {"entropy": np.log1p(np.exp(-x)) + x * f, "specific_heat": x**2 * f * (1 - f)}
    if model.spinful:
        integrands["susceptibility"] = f * (1 - f) / (4 * T[:, None])
    for name, integrand in integrands.items():
        exact = model.flavours * trapezoid(SPECTRUM * integrand, OMEGA)
        error = np.abs(getattr(values, name)[: len(T)] - exact)
        unit = 1 / T if name == "susceptibility" else 1
        assert (error / unit).max() < 0.01 * (exact / unit).max(), name
        assert np.all(error < 3 * values.errors[name][: len(T)]), name


@pytest.mark.slow
def test_two_channels_have_no_kink_at_the_first_truncated_shell():
    levels, gamma, step = np.array([-0.03, 0.05]), 0.05, 2e-3

    def log_partition(T):
        omega = np.arange(1, 40000, 2)[:, None] * np.pi * T
        damping = 2 * gamma / np.pi * np.arctan(1 / omega)
        terms = np.log((1 + damping / omega) ** 2 + (levels / omega) ** 2)
        return 2 * (np.log(2) + terms.sum(axis=0) + terms[-1] * len(omega)).sum()

    solver = NRGSolver(Kanamori(2, 0, 0, levels), 0.02, n_keep=1000, susceptibilities=False)
    values = solver.solve(Hybridization.flat(gamma)).thermodynamics
    below, at, above = np.vectorize(log_partition)(
        values.temperature * np.exp([[-step], [0], [step]])
    )
    slope, curvature = (above - below) / (2 * step), (above + below - 2 * at) / step**2
    np.testing.assert_allclose(values.entropy, at + slope, atol=0.05)
    np.testing.assert_allclose(values.specific_heat, slope + curvature, atol=0.08)


@pytest.mark.parametrize("temperature", [1e-6, WARM, pytest.param(3e-3, marks=pytest.mark.slow)])
def test_transport_and_occupation_with_error_bars(temperature):
    result, x = solved(Anderson(0, EPS), temperature), OMEGA / temperature
    window = 2 * np.pi * GAMMA * SPECTRUM * expit(x) * expit(-x)
    conductance = trapezoid(window, x)
    exact = {
        "conductance": conductance,
        "thermopower": -trapezoid(window * x, x) / conductance,
        "occupation": trapezoid(SPECTRUM * expit(-x), OMEGA),
    }
    for name, value in exact.items():
        assert np.all(np.abs(getattr(result, name) - value) < 3 * result.errors[name]), name
        assert np.all(result.errors[name] < 0.02 * max(value, 1)), name


def test_the_susceptibilities_are_the_bubble_of_the_free_spectrum():
    result, omega = solved(Anderson(0, EPS), WARM), WARM * np.array([2, 4, 10, 30])
    above = OMEGA + omega[:, None]
    window = expit(-OMEGA / WARM) - expit(-above / WARM)
    bubble = np.pi * trapezoid(window * SPECTRUM * np.interp(above, OMEGA, SPECTRUM), OMEGA)
    for curve, factor in ((result.spin_susceptibility, 0.5), (result.charge_susceptibility, 2)):
        found = np.interp(omega, result.omega, curve.imag)
        np.testing.assert_allclose(found, factor * bubble, rtol=0.04)
    assert result.wilson_ratio == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("eps", "band", "T"), [(1.5, (-1, 1), 0.3), (0.05, (0.1, 1), 0.02)])
def test_a_bound_state_outside_the_band_does_not_conduct(eps, band, T):
    bath = Hybridization(band, [0.05, 0.05])
    result = NRGSolver(ResonantLevel(eps), T, n_z=16).solve(bath)
    omega = np.linspace(*band, 20001)[1:-1]
    exact = 0.05**2 / np.abs(omega - eps - bath.delta(omega)) ** 2
    window = expit(omega / T) * expit(-omega / T) / T
    assert result.conductance == pytest.approx(trapezoid(window * exact, omega), rel=0.02)
    assert result.t_matrix.max() <= 1
