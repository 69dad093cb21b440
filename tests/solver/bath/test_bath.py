import mpmath
import numpy as np
import pytest
from baths import rough_bath
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.integrate import trapezoid
from scipy.optimize import brentq

from adanrg.solver import Hybridization
from adanrg.solver.bath.channel import Continuum
from adanrg.solver.bath.discretization import discretize
from adanrg.solver.bath.grid import Axis
from adanrg.solver.bath.side_coupling import tridiagonalize
from adanrg.solver.bath.wilson_chain import wilson_chain

FLAT = Continuum(np.array([-1.0, 1.0]), np.array([0.1, 0.1]))


@pytest.mark.parametrize(("Lambda", "z"), [(2.0, 1.0), (2.0, 0.25), (10.0, 0.5)])
def test_flat_band_reaches_the_known_asymptote(Lambda, z):
    chain = wilson_chain(FLAT, edge=1, Lambda=Lambda, z=z, lowest=0, sites=70, symmetric=True)
    n = np.arange(50, 70)
    asymptote = Lambda ** (-z + (1 - n) / 2) * (Lambda - 1) / np.log(Lambda)
    np.testing.assert_allclose(chain.hopping[0], np.sqrt(0.2 / np.pi), rtol=1e-12)
    np.testing.assert_allclose(chain.hopping[n], asymptote, rtol=1e-6)
    np.testing.assert_allclose(chain.hopping_slope[n] / asymptote, -np.log(Lambda), rtol=1e-4)
    assert not chain.onsite.any()


@given(st.integers(0, 1000), st.floats(1.3, 16), st.floats(0.01, 1))
@example(190, 1.3046875, 1.0)  # the first interval is empty but for its tail
def test_levels_carry_all_weight_and_lie_in_their_intervals(seed, Lambda, z):
    bath = rough_bath(seed)
    star = discretize(bath, 1.0, Lambda, z, 12)
    assert star.weights.sum() == pytest.approx(trapezoid(bath.gamma, bath.omega) / np.pi, rel=1e-12)
    tops = np.minimum(1, Lambda ** -(z - 1 + np.arange(12)))
    for side in (star.energies[:12], -star.energies[12:]):
        assert np.all((side <= tops * (1 + 1e-12)) & (side >= np.append(tops[1:], 0) * (1 - 1e-12)))


def test_averaging_over_z_restores_the_hybridization():
    bath, points = rough_bath(3), np.array([0.3 + 0.1j, -0.5 + 0.2j, 0.02j])
    stars = [discretize(bath, 1.0, 3.0, (k + 0.5) / 200, 14) for k in range(200)]
    mean = np.mean([(s.weights / (points[:, None] - s.energies)).sum(axis=1) for s in stars], 0)
    np.testing.assert_allclose(mean, bath.delta(points), rtol=2e-3)


def test_double_precision_chain_equals_the_exact_one():
    star = discretize(Continuum(FLAT.omega, np.array([0.02, 0.3])), 1.0, 2.5, 0.3, 50)
    hopping, onsite = tridiagonalize(star.energies, star.weights, symmetric=False)
    with mpmath.workdps(1500):
        energies = np.array([mpmath.mpf(e) for e in star.energies])
        vector, previous = np.array([mpmath.sqrt(w) for w in star.weights]), 0
        for site in range(70):
            norm = mpmath.sqrt(vector @ vector)
            vector = vector / norm
            mean = vector @ (energies * vector)
            assert hopping[site] == pytest.approx(float(norm), rel=1e-11, abs=0)
            assert abs(onsite[site] - float(mean)) < 1e-11 * hopping[site]
            vector, previous = (energies - mean) * vector - previous * norm, vector


def test_a_gap_ends_the_chain():
    bath = Continuum(np.array([-1, -0.3, -0.3, 0.3, 0.3, 1]), np.array([1.0, 1, 0, 0, 1, 1]))
    chains = [wilson_chain(bath, edge=1, Lambda=2, z=1, lowest=low) for low in (1e-3, 1e-9)]
    assert len(chains[0]) == len(chains[1]) <= 12


def test_band_edge_follows_the_weight_and_the_tail_is_not_lost():
    bath = Continuum(np.array([-1.0, 1, 1, 50]), np.array([1, 1, 1e-5, 1e-5]))
    assert 1 <= bath.band_edge < 1.2
    assert FLAT.band_edge == 1
    for z in (0.25, 1):
        star = discretize(bath, bath.band_edge, 2.0, z, 10)
        assert np.pi * star.weights.sum() == pytest.approx(2 + 49e-5, rel=1e-12)
        assert star.energies.max() < 1


def test_delta_of_the_ready_made_baths():
    z = np.array([0.3, -0.9, 2.0, 0.1j, 1 + 1j], dtype=complex)
    flat = 0.1 / np.pi * (np.log(z + 2.5) - np.log(z - 2.5))
    np.testing.assert_allclose(Hybridization.flat(0.1, 2.5).delta(z), flat, rtol=1e-12)
    semicircle = 0.5 * (z - np.sqrt(z - 1) * np.sqrt(z + 1))
    np.testing.assert_allclose(Hybridization.semicircular(0.5).delta(z), semicircle, atol=1e-5)


def test_from_delta_finds_the_constant():
    omega = np.linspace(-3, 3, 2001) + 0j
    delta = 0.5 * (omega - np.sqrt(omega - 1) * np.sqrt(omega + 1))
    assert Hybridization.from_delta(omega.real, delta + 0.25).onsite == pytest.approx(
        0.25, abs=1e-4
    )
    assert Hybridization.from_delta(omega.real, delta).onsite == 0


def test_descending_mesh_is_the_same_bath():
    omega, gamma = np.array([-1, 0, 0, 1.0]), np.array([0.1, 0.2, 0.5, 0.3])
    assert Hybridization(omega[::-1], gamma[::-1]).delta(0.3j) == Hybridization(omega, gamma).delta(
        0.3j
    )


def test_secant_slopes_stay_bounded_when_a_level_crosses_a_gap():
    omega = np.array([-1, 0.75, 0.75, 0.85, 0.85, 1])
    bath = Continuum(omega, np.array([1, 1, 1e-4, 1e-4, 1, 1]))
    shifts = np.linspace(0.3, 1, 15)

    def largest_slope(z, z_step):
        chain = wilson_chain(bath, edge=1, Lambda=2, z=z, lowest=0, sites=3, z_step=z_step)
        return np.abs(chain.onsite_slope).max()

    def second_level(z):
        axis = Axis.following(bath, 1, 2, 0)
        mapped = Continuum(*axis.table(bath.omega, bath.gamma))
        return axis.restore(discretize(mapped, 1, 2, z, 4).energies)[1]

    crossing = brentq(lambda z: second_level(z) - 0.8, 0.3, 1)
    assert largest_slope(crossing, None) > 50 * largest_slope(crossing, 0.2)
    assert max(largest_slope(z, 0.2) for z in shifts) < 5
    flat = wilson_chain(FLAT, edge=1, Lambda=2, z=0.5, lowest=0, sites=40, z_step=0.2)
    assert flat.hopping_slope[-1] / flat.hopping[-1] == pytest.approx(-np.log(2), rel=2e-3)
