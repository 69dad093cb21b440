"""Single solves with default settings, against exact curves and limits."""

from functools import cache

import numpy as np
import pytest
from references import MESH, WEAK, rate_on_mesh, second_order, weak
from scipy.integrate import trapezoid
from scipy.special import expit

from adanrg.dmft import DMFT, Bands, Bethe
from adanrg.solver import Anderson, Hybridization, InputError, NRGSolver

SEMICIRCLE, FLAT = Hybridization.semicircular(0.5), Hybridization.flat(0.04)
WEAKLY_COUPLED = [
    (SEMICIRCLE, 0, 0.05),
    pytest.param(SEMICIRCLE, 0, 0.002, marks=pytest.mark.slow),
    pytest.param(SEMICIRCLE, 0.3, 0.05, marks=pytest.mark.slow),
    pytest.param(SEMICIRCLE, -0.2, 0.002, marks=pytest.mark.slow),
    pytest.param(Hybridization.flat(0.15), 0.1, 0.01, marks=pytest.mark.slow),
]


@cache
def solved(model, temperature, bath):
    return NRGSolver(model, temperature, susceptibilities=False).solve(bath)


@pytest.mark.parametrize(("bath", "eps", "temperature"), WEAKLY_COUPLED)
def test_im_sigma_is_that_of_second_order(bath, eps, temperature):
    result = solved(weak(eps), temperature, bath)
    exact, (rate, _) = second_order(bath, eps, temperature), rate_on_mesh(result)
    assert trapezoid(np.abs(rate - exact)) < 0.02 * trapezoid(exact)
    np.testing.assert_allclose(rate[np.abs(MESH) < 1], exact[np.abs(MESH) < 1], rtol=0.04)
    assert not result.warnings


@pytest.mark.parametrize(("bath", "eps", "temperature"), WEAKLY_COUPLED)
def test_error_bands_cover_the_error_and_are_narrow(bath, eps, temperature):
    exact = second_order(bath, eps, temperature)
    rate, band = rate_on_mesh(solved(weak(eps), temperature, bath))
    for shown in (np.abs(MESH) < 1, np.abs(MESH) < 5 * temperature, exact > 0.01 * exact.max()):
        assert np.mean((np.abs(rate - exact) < 2 * band)[shown]) > 0.9
        assert np.median(band[shown] / exact[shown]) < 0.05


def test_the_band_of_the_spectrum_covers_what_the_error_of_sigma_does_to_it():
    result = solved(weak(0), 0.05, SEMICIRCLE)
    omega = result.omega[inside := np.abs(result.omega) < 2.5]
    rate = WEAK**2 * np.interp(omega, MESH, second_order(SEMICIRCLE, 0, 0.05))
    sigma = result.self_energy[inside, 0, 0].real - WEAK / 2 - 1j * rate
    exact = -(1 / (omega - SEMICIRCLE.delta(omega) - sigma)).imag / np.pi
    error, band = np.abs(result.spectral[inside, 0] - exact), result.spectral_error[inside, 0]
    assert np.mean(error < 2 * band) > 0.9
    # The band is narrow beside all that the interaction does to the spectrum.
    free = -(1 / (omega - SEMICIRCLE.delta(omega))).imag / np.pi
    assert np.median(band / np.abs(exact - free)) < 0.05


def test_the_quasiparticle_weight_is_that_of_second_order():
    rate, result = second_order(SEMICIRCLE, 0, 0.05), solved(weak(0), 0.05, SEMICIRCLE)
    # -Im Sigma(i pi T) / (pi T), from the spectral representation of Sigma
    slope = WEAK**2 * trapezoid(rate / (MESH**2 + (np.pi * 0.05) ** 2), MESH) / np.pi
    np.testing.assert_allclose(1 / result.quasiparticle_weight - 1, slope, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("U", [1e4, 1e6, np.inf])
def test_a_huge_repulsion_equals_a_large_one_and_obeys_friedel(U):
    large, huge = (solved(Anderson(each, -0.1), 1e-6, FLAT) for each in (100, U))
    omega = np.outer([-1, 1], np.geomspace(1e-5, 0.9, 60)).ravel()
    np.testing.assert_allclose(
        *(np.interp(omega, r.omega, r.spectral[:, 0]) for r in (huge, large)), rtol=0.02
    )
    np.testing.assert_allclose(huge.quasiparticle_weight, large.quasiparticle_weight, rtol=0.02)
    filling = huge.occupation[0]
    height = np.pi * 0.04 * np.interp(0, huge.omega, huge.spectral[:, 0])
    assert height == pytest.approx(np.sin(np.pi * filling) ** 2, rel=0.02)
    occupied = trapezoid(huge.spectral[:, 0] * expit(-huge.omega / 1e-6), huge.omega)
    assert occupied == pytest.approx(filling, abs=1e-3)
    assert not huge.warnings


def test_an_infinite_repulsion_leaves_three_states():
    T, eps, V = 0.2, -0.3, 0.4
    result = NRGSolver(Anderson(np.inf, eps), T).solve(Hybridization.from_poles([0], [V]))
    # By hand: blocks of one, two (the singlet) and three electrons in the level and its bath site.
    one, singlet = (np.linalg.eigh([[eps, v], [v, 0]]) for v in (V, 2**0.5 * V))
    energies = np.concatenate([[0], one[0], singlet[0], [eps, eps]])
    fillings = np.concatenate([[0], one[1][0] ** 2, singlet[1][0] ** 2, [1, 1]])
    weights = np.array([1, 2, 2, 1, 1, 3, 2]) * np.exp(-energies / T)
    filling = weights @ fillings / weights.sum()
    assert result.occupation.sum() == pytest.approx(filling, abs=1e-5)
    assert result.double_occupancy[0] == pytest.approx(0, abs=1e-11)
    assert result.diagnostics["weight_sum"][0] == pytest.approx(1 - filling / 2, abs=1e-5)
    values = result.matsubara(5)
    np.testing.assert_allclose(values.green, values.green_raw, atol=1e-4)


def test_a_loop_refuses_what_an_infinite_repulsion_cannot_hold():
    solver = NRGSolver(Anderson(np.inf), 0.1)
    with pytest.raises(InputError, match="filling must be less than 1"):
        DMFT(Bethe(), solver, filling=1.2)
    with pytest.raises(InputError, match="U = inf needs a lattice such as"):
        DMFT(Bands([Bethe()]), solver, filling=0.5)
    with pytest.raises(InputError, match="U must be finite"):
        Anderson(-np.inf)


@pytest.mark.slow
def test_far_above_the_band_the_temperature_no_longer_matters():
    bath, omega = Hybridization.semicircular(0.1), np.linspace(-3, 3, 1201)
    warm, hot = (solved(Anderson(2, -1), T, bath) for T in (10, 3000))
    curves = [np.interp(omega, r.omega, r.spectral[:, 0]) for r in (warm, hot)]
    assert trapezoid(np.abs(curves[0] - curves[1]), omega) < 0.02
    assert abs(omega[np.argmax(curves[1])]) == pytest.approx(1, abs=0.15)
    assert np.interp(0, omega, curves[1]) < 0.05 * curves[1].max()
    assert not warm.warnings + hot.warnings
