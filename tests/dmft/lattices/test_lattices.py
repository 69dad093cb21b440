import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import trapezoid
from scipy.special import ellipk, wofz

from adanrg.dmft import Bethe, Cubic, Hypercubic, Square, Tabulated

POINTS = np.array([0.1 + 0.1j, -0.7 + 0.15j, 0.3j, 2 + 0.01j, 40 + 3j])
ANGLES = 2 * np.pi * (np.arange(160) + 0.5) / 160


@pytest.mark.parametrize("t_prime", [0, -0.075, 0.05, 0.125, -0.2])
def test_square_lattice_equals_a_sum_over_momenta(t_prime):
    kx, ky = np.meshgrid(ANGLES, ANGLES)
    energy = -0.5 * (np.cos(kx) + np.cos(ky)) - 4 * t_prime * np.cos(kx) * np.cos(ky)
    speed = np.sin(kx) * (0.5 + 4 * t_prime * np.cos(ky))
    propagator = 1 / (POINTS[:, None, None] - energy)
    lattice = Square(0.25, t_prime)
    np.testing.assert_allclose(lattice.green(POINTS), propagator.mean(axis=(1, 2)), rtol=2e-4)
    expected = (speed**2 * propagator).mean(axis=(1, 2))
    np.testing.assert_allclose(lattice.transport_transform(POINTS), expected, rtol=2e-4)


def test_cubic_lattice_equals_a_sum_over_momenta():
    kx, ky, kz = np.meshgrid(*[ANGLES[:80]] * 3, sparse=True)
    propagators = [1 / (z + (np.cos(kx) + np.cos(ky) + np.cos(kz)) / 3) for z in POINTS]
    np.testing.assert_allclose(Cubic().green(POINTS), [g.mean() for g in propagators], rtol=1e-4)
    expected = [(np.sin(kx) ** 2 / 9 * g).mean() for g in propagators]
    np.testing.assert_allclose(Cubic().transport_transform(POINTS), expected, rtol=1e-4)


def test_closed_forms_hold_on_the_real_axis_itself():
    x = np.array([-2.5, -0.9, -0.3, 1e-6, 0.5, 1.2])
    gaussian = -1j * np.sqrt(np.pi) / 0.7 * wofz(x / 0.7)
    np.testing.assert_allclose(Hypercubic(0.7).green(x), gaussian, rtol=1e-6)
    inside, outside = x[np.abs(x) < 1], x[np.abs(x) > 1]
    np.testing.assert_allclose(
        Square().dos(inside), 2 / np.pi**2 * ellipk(1 - inside**2), rtol=2e-4
    )
    np.testing.assert_allclose(
        Square().green(outside), 2 / (np.pi * outside) * ellipk(outside**-2), rtol=1e-5
    )
    # Watson's integral
    assert Cubic().green(1.0).real == pytest.approx(1.516386059, rel=1e-3)


def test_a_tabulated_semicircle_is_the_bethe_lattice():
    energy = 2 * np.sin(np.linspace(-np.pi / 2, np.pi / 2, 2001))
    table, bethe = Tabulated(energy, np.sqrt(np.maximum(4 - energy**2, 0)) / (2 * np.pi)), Bethe(2)
    z = np.append(POINTS, [0.3, -1.5, 3.0, 1e9, 1e12j])
    for method in ("green", "hybridization", "transport_transform"):
        np.testing.assert_allclose(getattr(table, method)(z), getattr(bethe, method)(z), rtol=1e-5)


@given(st.integers(0, 1000), st.floats(-8, 8), st.floats(-12, 3))
def test_any_table_gives_a_causal_hybridization_with_the_right_tail(seed, real, log_imaginary):
    rng = np.random.default_rng(seed)
    energy, dos = np.sort(rng.normal(size=20)), rng.uniform(size=20) * (rng.uniform(size=20) > 0.3)
    lattice = Tabulated(energy, dos / trapezoid(dos, energy))
    assert lattice.hybridization(real + 1j * 10**log_imaginary).imag <= 1e-11
    fine = np.linspace(energy[0], energy[-1], 200_001)
    variance = np.cov(fine, aweights=np.interp(fine, energy, dos), ddof=0)
    assert 1e9 * lattice.hybridization(1e9).real == pytest.approx(variance, rel=1e-3)


def test_a_two_point_table_gets_its_curved_transport_function():
    band = Tabulated([-1, 1], [0.5, 0.5]).band
    energy = np.linspace(-1, 1, 7)
    np.testing.assert_allclose(
        np.interp(energy, band.energy, band.transport), (1 - energy**2) / 4, atol=1e-6
    )
