"""The claims of Lee and Weichselbaum, Phys. Rev. B 94, 235127, for interacting models."""

from functools import cache

import numpy as np
import pytest

from adanrg.solver import (
    Adaptive,
    Anderson,
    Conventional,
    Hybridization,
    Kondo,
    NRGSolver,
    extrapolate_peak,
)

pytestmark = pytest.mark.slow

ANDERSON, BAND = Anderson(0.5, -0.25), Hybridization.flat(0.04)


def hubbard_peak(result):
    return result.spectral_raw[result.omega > 0.1, 0].max()


@pytest.mark.parametrize("model", [Kondo(0.25), ANDERSON])
def test_adaptive_broadening_sharpens_high_frequencies_and_leaves_the_kondo_peak(model):
    adaptive = NRGSolver(
        model, Lambda=2, n_z=4, broadening=Adaptive(), lowest_frequency=1e-8
    ).solve(BAND)
    conventional = adaptive.rebroaden(Conventional(adaptive.settings.broadening.alpha))

    def sample(omega):
        return [np.interp(omega, r.omega, r.t_matrix[:, 0]) for r in (adaptive, conventional)]

    np.testing.assert_allclose(sample(0), 1, atol=0.01)
    np.testing.assert_allclose(
        *sample(adaptive.kondo_temperature * np.linspace(0, 3, 50)), atol=0.015
    )
    if model is ANDERSON:
        assert hubbard_peak(adaptive) > hubbard_peak(conventional)
        assert np.greater(*(r.t_matrix[r.omega > 0.1].max() for r in (adaptive, conventional)))
    else:
        sharp, soft = (inside - outside for inside, outside in sample([0.9, 1.1]))
        assert sharp > 1.5 * soft


@pytest.mark.parametrize("kind", ["Anderson", "Kondo"])
def test_the_split_kondo_peak_at_100_kondo_temperatures(kind):
    def model(B):
        return Anderson(0.5, -0.25, B) if kind == "Anderson" else Kondo(0.2, B)

    band = Hybridization.flat(0.025)
    B = (
        100
        * NRGSolver(model(0), n_z=4, n_keep=200, lowest_frequency=1e-7)
        .solve(band)
        .kondo_temperature
    )
    options = {"lowest_frequency": B / 30, "susceptibilities": False, "n_keep": 900}
    options |= {"Lambda": 2, "broadening": Adaptive()}
    result = NRGSolver(model(B), n_z=4, **options).solve(band)
    up, down = result.t_matrix.T
    np.testing.assert_allclose(up, np.interp(-result.omega, result.omega, down), atol=1e-8)
    adaptive, conventional = (
        extrapolate_peak(result, (B / 2, 4 * B), alpha_z=(0.2, 0.9), broadening=broadening)
        for broadening in (Adaptive, Conventional)
    )
    assert adaptive[0].value == pytest.approx(conventional[0].value, abs=0.05 * B)
    assert adaptive[1].value == pytest.approx(conventional[1].value, rel=0.1)
    if kind == "Anderson":
        assert adaptive[0].value / B == pytest.approx(1 - 1 / (2 * np.log(100)), abs=0.05)


@cache
def truncated_by_energy(Lambda, n_z):
    options = {"broadening": Conventional(2), "lowest_frequency": 1e-4, "susceptibilities": False}
    return NRGSolver(ANDERSON, Lambda=Lambda, n_z=n_z, e_trunc=10, **options).solve(BAND)


@pytest.mark.parametrize(("Lambda", "n_z"), [(10, 26), (16, 32)])
def test_a_coarse_grid_with_many_shifts_gives_the_same_hubbard_peak(Lambda, n_z):
    fine, coarse = truncated_by_energy(2, 8), truncated_by_energy(Lambda, n_z)
    assert coarse.diagnostics["most_kept"] < fine.diagnostics["most_kept"] / 4
    assert hubbard_peak(coarse) == pytest.approx(hubbard_peak(fine), rel=0.1)
