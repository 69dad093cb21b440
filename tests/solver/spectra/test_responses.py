"""Susceptibilities, phonons and raw curves against closed forms, with their error bands."""

from functools import cache

import numpy as np
import pytest
from references import MESH, born_transmission, bubble, free_spectrum, phonon_in_rpa
from scipy.integrate import trapezoid

from adanrg.solver import Anderson, Holstein, Hybridization, InputError, Kondo, NRGSolver

FLAT, SEMICIRCLE = Hybridization.flat(0.05), Hybridization.semicircular(0.5)
CHEAP = {"n_keep": 100}
LEVELS = [
    (FLAT, -0.03, 0.01),
    pytest.param(FLAT, 0.08, 0.001, marks=pytest.mark.slow),
    pytest.param(Hybridization.flat(0.01), 0.015, 0.02, marks=pytest.mark.slow),
    pytest.param(SEMICIRCLE, -0.25, 0.03, marks=pytest.mark.slow),
]


@cache
def solved(model, temperature, bath=FLAT, **settings):
    return NRGSolver(model, temperature, **settings).solve(bath)


def between(result, lowest, highest):
    return (result.omega >= lowest) & (result.omega <= highest)


def assert_honest(curve, exact, band, typical):
    """Two bands hold nearly all of the curve, and exceed its error by little."""
    assert np.mean(np.abs(curve - exact) < 2 * band) > 0.9
    assert np.median(band / np.abs(exact)) < typical + 2 * np.median(np.abs(curve / exact - 1))


@pytest.mark.parametrize(("bath", "eps", "T"), LEVELS)
def test_a_free_level_responds_as_its_bubble_far_below_the_temperature(bath, eps, T):
    result = solved(Anderson(0, eps), T, bath)
    shown, exact = between(result, T / 10, 0.5), bubble(bath, eps, T, result.omega)
    for name, factor in (("spin", 0.5), ("charge", 2)):
        chi, band = (getattr(result, f"{name}_susceptibility{end}") for end in ("", "_error"))
        np.testing.assert_allclose(chi.imag[shown], factor * exact.imag[shown], rtol=0.04)
        assert np.abs(chi - factor * exact)[shown].max() < 0.02 * factor * exact.real.max()
        static = getattr(result, f"static_{name}_susceptibility")
        assert chi[result.omega == 0] == pytest.approx(static, rel=5e-3)
        assert_honest(chi.imag[shown], factor * exact.imag[shown], band[shown], 0.04)


@pytest.mark.parametrize(("bath", "eps", "T"), LEVELS)
def test_the_raw_spectrum_of_a_free_level_lies_in_its_band(bath, eps, T):
    result = solved(Anderson(0, eps), T, bath)
    shown = between(result, -0.9, 0.9)
    exact = np.interp(result.omega[shown], MESH, free_spectrum(bath, eps))
    assert_honest(result.spectral_raw[shown, 0], exact, result.spectral_raw_error[shown, 0], 0.05)
    relative = result.spectral_error[shown] / result.spectral[shown]
    np.testing.assert_allclose(result.t_matrix_error[shown], relative * result.t_matrix[shown])


@pytest.mark.parametrize("J", [0.02, pytest.param(0.04, marks=pytest.mark.slow)])
def test_a_nearly_free_spin_relaxes_at_the_rate_of_korringa(J):
    T = 0.02
    result = solved(Kondo(J), T)
    shown = between(result, T / 1000, 3 * T)
    omega, coupling = result.omega[shown], J / 2
    # Poor man's scaling, from the band edge down to the larger of omega and T.
    rate = np.pi * T * (coupling / (1 + coupling * np.log(np.hypot(omega, T)))) ** 2
    exact = omega * rate / (omega**2 + rate**2) / (4 * T)
    np.testing.assert_allclose(result.spin_susceptibility.imag[shown], exact, rtol=0.05)
    at_zero = result.spin_susceptibility[result.omega == 0]
    assert at_zero == pytest.approx(result.static_spin_susceptibility, rel=1e-3)


def test_a_conserved_spin_does_not_respond():
    result = solved(Kondo(0), 0.02, n_z=2, n_keep=40)
    assert np.abs(result.spin_susceptibility).max() < 1e-3 * result.static_spin_susceptibility
    with pytest.raises(InputError, match="charge_susceptibility is not defined"):
        _ = result.charge_susceptibility_error
    with pytest.raises(InputError, match="phonon_propagator is not defined"):
        _ = result.phonon_propagator_error


@pytest.mark.slow
def test_the_moment_of_an_insulator_absorbs_nothing_in_the_gap():
    omega = np.linspace(-3, 3, 601)
    bath = Hybridization(omega, 0.25 * np.maximum(1 - (np.abs(omega) - 1.5) ** 2, 0) ** 0.5)
    result = solved(Anderson(3, -1.5), 0.03, bath)
    inside = np.abs(result.spin_susceptibility.imag[between(result, 0.003, 0.4)])
    assert inside.max() < 1e-5 * result.static_spin_susceptibility


@pytest.mark.slow
def test_correlators_of_either_sign_add_up_as_their_operators_do():
    pairs = {"opposite": ("n(0, up)", "n(0, dn)"), "flip": "spin(0).plus"}
    result = NRGSolver(Anderson(0.3, -0.05), 0.01, correlators=pairs, **CHEAP).solve(FLAT)
    spin, charge = result.spin_susceptibility, result.charge_susceptibility
    for name, exact in (("opposite", spin - charge / 4), ("flip", -2 * spin)):
        curve, band = result.correlators[name], result.correlator_errors[name]
        assert np.abs(curve - exact).max() < 0.02 * np.abs(exact).max()
        shown = between(result, 1e-3, 0.5)
        assert_honest(curve.imag[shown], exact.imag[shown], band[shown], 0.1)


@pytest.mark.parametrize("B", [0, pytest.param(0.15, marks=pytest.mark.slow)])
def test_the_t_matrix_of_a_weakly_coupled_spin_lies_in_its_band(B):
    model, T = Kondo(1e-4, B=B), 0.02
    result = solved(model, T, SEMICIRCLE, **({} if B else CHEAP))
    shown = between(result, -0.95, 0.95)
    exact = born_transmission(model, SEMICIRCLE, T, result.omega[shown])
    assert_honest(result.t_matrix[shown, 0], exact, result.t_matrix_error[shown, 0], 0.04)


@pytest.mark.slow
def test_a_phonon_is_damped_by_the_bubble_below_the_temperature():
    model, T = Holstein(0, 0, 0.01, 0.15), 0.01
    result = solved(model, T)
    exact = phonon_in_rpa(model, FLAT, T, result.omega).imag
    curve, band = result.phonon_propagator[:, 0].imag, result.phonon_propagator_error[:, 0]
    low, shown = between(result, T / 10, 4 * T), between(result, T / 10, 0.8)
    np.testing.assert_allclose(curve[low], exact[low], rtol=0.05)
    assert_honest(curve[shown], exact[shown], band[shown], 0.1)
    assert trapezoid(result.omega * curve, result.omega) == pytest.approx(
        -2 * np.pi * model.omega0, rel=0.02
    )
