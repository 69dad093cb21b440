"""Baths fitted to Delta(i omega_n)."""

import numpy as np
import pytest
from baths import TURN, semicircle, two_bands
from hypothesis import given, settings
from hypothesis import strategies as st

from adanrg.solver import (
    Anderson,
    Hybridization,
    InputError,
    InputNotice,
    Kanamori,
    NRGSolver,
    Result,
)

pytestmark = pytest.mark.filterwarnings("ignore::adanrg.solver.InputNotice")


def frequencies(temperature=0.05, count=200):
    return np.pi * temperature * (2 * np.arange(count) + 1)


def noise(shape, size, seed=0):
    return np.random.default_rng(seed).normal(0, size, (*shape, 2)) @ [1, 1j]


def gapped(z):
    return (semicircle(z - 1.6) + semicircle(z + 1.6)) / 2


def lopsided(z):
    return 0.6 * semicircle(z - 0.3) + 0.3 * semicircle(2 * z + 2)


def symmetry(model, bath):
    return NRGSolver(model, 0.1, sites=1, n_z=1, workers=1).estimate(bath).symmetry


OMEGA = frequencies()
Z = 1j * OMEGA


@pytest.mark.parametrize("unit", [1, 1000])
def test_a_smooth_bath_and_its_constant_come_back(unit, recwarn):
    bath = Hybridization.from_matsubara(unit * OMEGA, unit * (semicircle(Z - 0.2) + 0.3))
    assert bath.misfit < 1e-5
    assert not recwarn
    assert bath.onsite / unit == pytest.approx(0.3, abs=1e-6)
    inside = np.linspace(-0.6, 1, 50)
    gamma = np.interp(inside, bath.omega / unit, bath.gamma / unit)
    np.testing.assert_allclose(gamma, -semicircle(inside - 0.2).imag, atol=0.04)


def test_a_gap_stays_open():
    bath = Hybridization.from_matsubara(OMEGA, gapped(Z))
    assert bath.gamma[np.abs(bath.omega) < 0.4].max() < 1e-4


@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from([semicircle, gapped, lopsided]))
def test_noise_is_reported_and_not_fitted(seed, function):
    scatter = noise(Z.shape, 1e-3, seed)
    with pytest.warns(InputNotice, match="misfit"):
        bath = Hybridization.from_matsubara(OMEGA, function(Z) + scatter)
    error = bath.delta(Z) + bath.onsite - function(Z)
    assert np.linalg.norm(error) < 0.4 * np.linalg.norm(scatter)
    assert 1e-3 < bath.misfit < 0.1
    assert bath.gamma.max() < 0.7


def test_noise_that_grows_with_frequency_spares_the_low_ones():
    bath = Hybridization.from_matsubara(OMEGA, lopsided(Z) + noise(Z.shape, 1e-5) * OMEGA**2)
    np.testing.assert_allclose(bath.delta(Z[:5]) + bath.onsite, lopsided(Z[:5]), atol=5e-4)


def test_both_signs_and_sparse_frequencies():
    sparse = OMEGA[[0, 1, 2, 3, 5, 8, 13, 21, 40, 80, 199]]
    omega = np.concatenate([-sparse[::-1], sparse])
    values = lopsided(1j * sparse)
    bath = Hybridization.from_matsubara(omega, np.concatenate([values[::-1].conj(), values]))
    np.testing.assert_allclose(bath.delta(Z) + bath.onsite, lopsided(Z), atol=2e-5)


@pytest.mark.parametrize("step", [1e-4, 1e-6])
def test_the_fit_is_a_continuous_function_of_the_data(step):
    steps = step * np.arange(4)
    fits = [Hybridization.from_matsubara(OMEGA, lopsided(Z) + x * gapped(Z)) for x in steps]
    curves = np.array([np.interp(np.linspace(-3, 3, 99), fit.omega, fit.gamma) for fit in fits])
    assert np.abs(np.diff(curves, axis=0)).max() < 100 * step


@pytest.mark.parametrize("size", [0, 1e-4])
def test_a_complex_matrix_with_a_constant(size):
    constant = np.array([[0.1, 0.2j], [-0.2j, -0.3]])
    delta = two_bands(Z) + constant
    bath = Hybridization.from_matsubara(OMEGA, delta + noise(delta.shape, size))
    np.testing.assert_allclose(bath.onsite, constant, atol=1e-5 + size)
    np.testing.assert_allclose(bath.delta(Z), two_bands(Z), atol=2e-5 + 5 * size)


def test_symmetries_survive_rounding():
    both = np.column_stack([semicircle(Z)] * 2) + noise((len(Z), 2), 1e-14)
    bath = Hybridization.from_matsubara(OMEGA, both)
    assert set(symmetry(Anderson(1, -0.5), bath)) == {"SU2_charge", "SU2_spin"}
    three = lopsided(Z)[:, None, None] * np.eye(6) + 0.3 * np.eye(6) + noise((len(Z), 6, 6), 1e-14)
    assert "SO3_orbital" in symmetry(
        Kanamori(3, 1, 0.1), Hybridization.from_matsubara(OMEGA, three)
    )


def test_sublattices_mirror_each_other_and_a_small_splitting_is_kept():
    pair = np.column_stack([lopsided(Z), -lopsided(Z).conj()])
    bath = Hybridization.from_matsubara(OMEGA, pair)
    np.testing.assert_array_equal(bath.gamma[:, 0], bath.gamma[::-1, 1])
    split = Hybridization.from_matsubara(OMEGA, lopsided(Z)[:, None] + [1e-9, -1e-9])
    assert split.onsite[0] - split.onsite[1] == pytest.approx(2e-9, rel=1e-3)


def test_a_rotated_diagonal_bath_with_an_empty_channel():
    delta = lopsided(Z)[:, None, None] * np.outer(TURN[0], TURN[0].conj())
    bath = Hybridization.from_matsubara(OMEGA, delta)
    np.testing.assert_allclose(bath.delta(Z), delta, atol=3e-6)
    assert np.linalg.eigvalsh(bath.gamma)[:, 0].max() < 1e-14


def test_a_few_poles_give_the_exact_answer():
    # TRIQS/benchmarks d1a94f5, SIAM_Discrete_Bath, by exact diagonalization
    expected = [0.0582401 - 0.0859311j, 0.0718591 - 0.1053048j, 0.0473665 - 0.1125394j]
    omega = frequencies(0.2, 50)
    bath = Hybridization.from_matsubara(omega, 4 / (1j * omega) + 25 / (1j * omega - 4) - 2)
    result = NRGSolver(Anderson(5, B=-0.4), 0.2, workers=1).solve(bath)
    np.testing.assert_allclose(result.matsubara(3).green[:, 0, 0], expected, atol=1e-6)


def test_poles_of_a_matrix_and_too_many_to_find():
    couplings = np.array([[0.3, 0.1j], [0.2, -0.4], [0.1, 0.2], [0, 0.3]])
    exact = Hybridization.from_poles([-1, 0.2, 1.5, 1.5], couplings)
    bath = Hybridization.from_matsubara(OMEGA, exact.delta(Z))
    np.testing.assert_allclose(bath.delta(np.array([0.7])), exact.delta(np.array([0.7])), atol=1e-8)
    many = Hybridization.from_poles(np.linspace(-1, 1.2, 9), np.full(9, 0.2)).delta(Z)
    np.testing.assert_allclose(Hybridization.from_matsubara(OMEGA, many).delta(Z), many, atol=3e-5)


def test_no_bath_at_all():
    bath = Hybridization.from_matsubara(OMEGA, np.full(len(Z), 0.3 + 0j))
    assert (bath.onsite, bath.gamma.max(), bath.misfit) == (0.3, 0, 0)


def test_frequencies_that_end_inside_the_band_are_reported():
    with pytest.warns(InputNotice, match="give more frequencies"):
        Hybridization.from_matsubara(OMEGA / 200, semicircle(Z / 200))


BAD = {
    "is it conjugated": (OMEGA, semicircle(Z).conj()),
    "order of the columns": (OMEGA, semicircle(Z) - 0.1 / (Z - 2.5)),
    "not causal.*wrong sign": (OMEGA, np.column_stack([semicircle(Z), -0.02 * semicircle(Z)])),
    "not causal: the best fit": (np.append(-OMEGA[::-1], OMEGA), np.tile(semicircle(Z), 2)),
    "too noisy": (OMEGA, noise(Z.shape, 1)),
    "holds 0": (OMEGA - OMEGA[0], semicircle(Z)),
    "omega_n must be real": (Z, semicircle(Z)),
    "must be complex": (OMEGA, semicircle(Z).imag),
    "at least 4": (OMEGA[:3], semicircle(Z[:3])),
    "11 components": (OMEGA, np.ones((len(Z), 11), complex)),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_data_are_refused(message):
    with pytest.raises(InputError, match=message):
        Hybridization.from_matsubara(*BAD[message])


def test_the_misfit_is_stored(tmp_path):
    bath = Hybridization.from_matsubara(OMEGA, semicircle(Z))
    NRGSolver(Anderson(1, -0.5), 0.1, sites=2, n_z=1, workers=1).solve(bath).save(tmp_path / "a.h5")
    assert Result.load(tmp_path / "a.h5").hybridization.misfit == bath.misfit > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "model", "temperature", "count"),
    [
        (semicircle, Anderson(2, -0.6), 0.002, 512),
        (lopsided, Anderson(1, -0.3), 0.05, 64),
        (gapped, Anderson(3.2, -1.5), 0.02, 2000),
    ],
)
def test_a_round_trip_returns_the_green_function(function, model, temperature, count):
    solver = NRGSolver(
        model, temperature, Lambda=2.5, n_keep=300, susceptibilities=False, workers=1
    )
    nodes, omega = np.linspace(-3, 3, 6001), frequencies(temperature, count)
    direct = solver.solve(Hybridization(nodes, -function(nodes).imag)).matsubara(count).green
    for size, within in ((0, 2e-3), (1e-4, 5e-3)):
        bath = Hybridization.from_matsubara(omega, function(1j * omega) + noise(omega.shape, size))
        assert np.abs(solver.solve(bath).matsubara(count).green - direct).max() < within
