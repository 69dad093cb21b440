"""Real-frequency hybridizations as other codes pass them, against closed forms."""

import numpy as np
import pytest
from baths import semicircle, two_bands
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import trapezoid

from adanrg.solver import Anderson, Hybridization, InputError, InputNotice, NRGSolver
from adanrg.solver.bath.tables import repaired_gamma

pytestmark = pytest.mark.filterwarnings("ignore::adanrg.solver.InputNotice")

OMEGA = np.linspace(-2, 3, 501)
POINTS = np.array([0.01j, 0.3 + 0.1j, 1j])


def whole(bath, z=POINTS):
    return bath.delta(z) + bath.onsite


@pytest.mark.parametrize("unit", [1, 1000])
@pytest.mark.parametrize("eta", [0.003, 0.05])
def test_eta_is_undone_and_the_lost_tails_come_back(eta, unit, recwarn):
    delta = semicircle(OMEGA + 1j * eta) + 0.25
    bath = Hybridization.from_delta(unit * OMEGA, unit * delta, eta=unit * eta)
    assert not recwarn
    assert bath.onsite / unit == pytest.approx(0.25, abs=2e-5)
    assert trapezoid(bath.gamma, bath.omega) / np.pi == pytest.approx(unit**2 / 4, rel=3e-4)
    np.testing.assert_allclose(bath.delta(unit * POINTS) / unit, semicircle(POINTS), atol=1e-4)


def test_eta_is_undone_in_a_matrix():
    omega, constant = OMEGA[::2], np.array([[0.1, 0.2j], [-0.2j, -0.3]])
    bath = Hybridization.from_delta(omega, two_bands(omega + 0.05j) + constant, eta=0.05)
    np.testing.assert_allclose(whole(bath), two_bands(POINTS) + constant, atol=3e-4)


def test_an_eta_that_was_not_given_is_named_and_kept():
    with pytest.warns(InputNotice, match=r"omega \+ 0.02 i"):
        bath = Hybridization.from_delta(OMEGA, semicircle(OMEGA + 0.02j) - 0.4)
    np.testing.assert_allclose(whole(bath), semicircle(POINTS + 0.02j) - 0.4, atol=3e-4)


def test_too_large_an_eta_is_refused():
    with pytest.raises(InputError, match="sharper than any causal function"):
        Hybridization.from_delta(OMEGA, semicircle(OMEGA + 0.01j), eta=0.05)


def test_noise_is_not_amplified():
    noise = np.random.default_rng(0).normal(0, 3e-4, (len(OMEGA), 2)) @ [1, 1j]
    bath = Hybridization.from_delta(OMEGA, semicircle(OMEGA + 0.05j) + noise, eta=0.05)
    np.testing.assert_allclose(whole(bath), semicircle(POINTS), atol=3e-3)


@pytest.mark.parametrize(("function", "eta"), [(semicircle, 0), (semicircle, 0.02), (two_bands, 0)])
def test_a_band_that_the_window_cuts_is_continued(function, eta):
    omega = np.linspace(-0.6, 0.8, 141)
    with pytest.warns(InputNotice, match="weight beyond the mesh"):
        bath = Hybridization.from_delta(omega, function(omega + 1j * eta), eta=eta)
    np.testing.assert_allclose(
        bath.delta(POINTS[:2]) + bath.onsite, function(POINTS[:2]), atol=1e-3 + eta / 5
    )


@pytest.mark.parametrize("window", [0.8, 2])
def test_particle_hole_symmetry_survives(window):
    omega = np.linspace(-window, window, 401)
    omega = (omega - omega[::-1]) / 2
    bath = Hybridization.from_delta(omega, semicircle(omega + 0.02j), eta=0.02)
    solver = NRGSolver(Anderson(1, -0.5), 0.1, sites=2, n_z=1, workers=1)
    assert "SU2_charge" in solver.solve(bath).symmetry


def test_a_real_part_of_the_wrong_sign_is_reported():
    with pytest.warns(InputNotice, match="Kramers-Kronig"):
        Hybridization.from_delta(OMEGA, -semicircle(OMEGA).conj())


@pytest.mark.parametrize("function", [semicircle, two_bands])
def test_a_slightly_positive_imaginary_part_is_repaired(function):
    delta = function(OMEGA)
    unit = 1 if delta.ndim == 1 else np.eye(2)
    with pytest.warns(InputNotice, match="taken as noise") as notices:
        bath = Hybridization.from_delta(OMEGA, delta + 1e-4j * unit)
    assert notices[0].filename == __file__
    np.testing.assert_allclose(whole(bath), function(POINTS), atol=5e-4)
    with pytest.raises(InputError, match="not causal"):
        Hybridization.from_delta(OMEGA, delta + 0.02j * unit)


def test_a_violation_cannot_hide_beside_a_stronger_channel_or_in_a_narrow_range():
    gamma = -semicircle(OMEGA).imag
    with pytest.raises(InputError, match="not causal"):
        repaired_gamma(OMEGA, np.column_stack([gamma, -0.01 * gamma]))
    with pytest.raises(InputError, match="not causal"):
        repaired_gamma(OMEGA, np.where(np.abs(OMEGA) < 1e-3, -0.1, gamma))


@given(st.integers(0, 1000), st.sampled_from([1, -1]))
def test_the_repair_keeps_the_order_and_every_causal_value(seed, direction):
    gamma = -semicircle(OMEGA).imag + np.random.default_rng(seed).normal(0, 1e-4, len(OMEGA))
    repaired = repaired_gamma(OMEGA[::direction], gamma[::direction])[::direction]
    np.testing.assert_array_equal(repaired, np.where(gamma > 0, gamma, 0))
