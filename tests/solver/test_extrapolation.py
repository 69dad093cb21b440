import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from adanrg.solver import (
    Conventional,
    Hybridization,
    NRGSolver,
    ResonantLevel,
    extrapolate,
    extrapolate_peak,
)
from adanrg.solver.extrapolation import pade

X = np.linspace(0.25, 0.95, 12)


@given(st.floats(-2, 2), st.floats(-2, 2), st.floats(-2, 2), st.floats(-0.7, 3))
def test_an_exact_approximant_is_recovered(a, b, c, d):
    assert pade(X, (a + b * X + c * X**2) / (1 + d * X)).value == pytest.approx(a, abs=1e-4)


def test_the_interval_holds_the_true_value_95_times_in_100():
    rng, y = np.random.default_rng(0), (1 - X + 2 * X**2) / (1 + 1.5 * X)
    intervals = np.array([pade(X, y + 1e-4 * rng.normal(size=len(X))).interval for _ in range(300)])
    assert 0.91 < np.mean((intervals[:, 0] < 1) & (intervals[:, 1] > 1)) < 0.99


@pytest.mark.parametrize(("eps", "gamma", "within"), [(0.1, 0.04, 0.035), (-0.2, 0.02, 0.3)])
def test_the_intervals_hold_the_top_of_a_lorentzian(eps, gamma, within):
    """The second is narrower than the grid, so that only its interval can be right."""
    solver = NRGSolver(ResonantLevel(eps), n_keep=100, lowest_frequency=1e-3, workers=1)
    result = solver.solve(Hybridization.flat(gamma), susceptibilities=False)
    position, height = extrapolate_peak(result, (eps / 5, 3 * eps), curve="spectral_raw", points=6)
    assert height.value == pytest.approx(1 / (np.pi * gamma), rel=within)
    assert height.interval[0] < 1 / (np.pi * gamma) < height.interval[1]
    assert position.interval[0] < eps / (1 - 2 * gamma / np.pi) < position.interval[1]
    np.testing.assert_allclose(height.fit(height.alpha_z), height.samples, rtol=0.01)


@pytest.mark.slow
def test_pooled_runs_recover_a_known_peak_without_diagonalizing(monkeypatch):
    bath = Hybridization.flat(0.01)
    results = [
        NRGSolver(ResonantLevel(0.03), Lambda=2, n_z=n, n_keep=100, lowest_frequency=1e-4).solve(
            bath
        )
        for n in (4, 8)
    ]
    monkeypatch.delattr(NRGSolver, "solve")
    position, height = extrapolate_peak(results, (0.01, 0.1), curve="spectral_raw")
    assert position.value == pytest.approx(0.03 / (1 - 0.02 / np.pi), abs=0.2 * 0.01)
    assert height.value == pytest.approx(1 / (np.pi * 0.01), rel=0.02)
    assert height.interval[0] < 1 / (np.pi * 0.01) < height.interval[1] < 1.1 / (np.pi * 0.01)
    assert abs(height.value * np.pi * 0.01 - 1) < abs(height.samples[-1] * np.pi * 0.01 - 1)
    width = extrapolate(
        results, lambda r: r.settings.broadening.alpha / r.settings.n_z, broadening=Conventional
    )
    assert width.value == pytest.approx(0, abs=1e-9)
    assert len(width.samples) == 16
