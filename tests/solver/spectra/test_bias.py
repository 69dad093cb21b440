"""The extrapolation to zero broadening, on spectra that are known."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import trapezoid
from scipy.ndimage import gaussian_filter1d

from adanrg.solver.spectra.bias import BiasRemoval

OMEGA = np.linspace(-4, 4, 1601)
WIDTH = 0.06
EXTRAPOLATE = BiasRemoval(OMEGA, 0.05, WIDTH)


def gaussian(centre, variance):
    return np.exp(-((OMEGA - centre) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)


def broadened(lines, times):
    """Each line is a centre, its own variance and a matrix."""
    return sum(gaussian(c, own + times * WIDTH**2)[:, None, None] * m for c, own, m in lines)


def test_the_bias_falls_from_second_order_to_fourth():
    lines = [(0.5, 0.1, np.ones((1, 1)))]
    exact, once, twice = (broadened(lines, times) for times in range(3))
    assert np.abs(EXTRAPOLATE(once, twice) - exact).max() < np.abs(once - exact).max() / 8


@given(st.integers(0, 1000), st.integers(1, 4), st.sampled_from([1, 1e6]))
def test_sharp_lines_stay_positive_and_keep_their_weight(seed, size, scale):
    rng = np.random.default_rng(seed)
    vectors = (rng.normal(size=(12, size, 2)) @ [1, 1j]) * scale ** np.linspace(0, 1, size)
    lines = [(rng.uniform(-1, 1), 0, np.outer(v, v.conj())) for v in vectors]
    spectrum = EXTRAPOLATE(broadened(lines, 1), broadened(lines, 2))
    total = sum(matrix for _, _, matrix in lines)
    units = np.sqrt(np.outer(total.diagonal(), total.diagonal()).real)
    assert np.linalg.eigvalsh(spectrum / units).min() > -1e-9
    np.testing.assert_allclose(trapezoid(spectrum, OMEGA, axis=0) / units, total / units, atol=1e-5)


def test_the_weight_that_a_sharp_line_adds_is_not_taken_from_afar():
    lines = [(-2, 0, np.ones((1, 1))), (2, 0.1, np.ones((1, 1)))]
    spectrum = EXTRAPOLATE(broadened(lines, 1), broadened(lines, 2))[:, 0, 0]
    np.testing.assert_allclose(trapezoid(spectrum * (OMEGA > 0), OMEGA), 1, atol=1e-6)


def test_noise_of_either_sign_in_a_gap_is_not_blown_up():
    omega, largest = np.linspace(-1, 1, 401), 0
    extrapolate = BiasRemoval(omega, 0.02, 0.005)
    for seed in range(60):
        rng = np.random.default_rng(seed)
        noise = 1e-8 * rng.normal(size=(401, 3, 3)) * (rng.random((401, 1, 1)) < 0.1)
        lines = noise + noise.swapaxes(1, 2) + np.multiply.outer(np.abs(omega) > 0.7, np.eye(3))
        spectrum = extrapolate(*(gaussian_filter1d(lines, s, 0, truncate=8) for s in (4, 32**0.5)))
        largest = max(largest, np.abs(spectrum[np.abs(omega) < 0.4]).max())
    assert largest < 1e-6
