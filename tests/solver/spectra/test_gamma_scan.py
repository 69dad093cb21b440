import numpy as np
import pytest

from adanrg.solver import Adaptive, Anderson, Hybridization, NRGSolver
from adanrg.solver.spectra.gamma_scan import scan_gamma

OMEGA = np.linspace(-40, 40, 32001)
KONDO_TEMPERATURE = 5.1e-4  # of the model below
BAND = Hybridization.flat(0.04)


def scan(density):
    return scan_gamma(OMEGA, density[:, None] * (OMEGA[1] - OMEGA[0]), 1.0, 2.0, 10.0)


def ripple(size, period):
    return size * np.cos(2 * np.pi * OMEGA / period)


def spike(weight):
    return weight * (np.abs(OMEGA) < 1e-9) / (OMEGA[1] - OMEGA[0])


def test_a_spike_alone_is_smoothed_down_to_the_threshold():
    x = np.linspace(-4, 4, 11)
    squares = np.polyfit(x, 1 / (2 + 2 * np.cosh(x)), 2, full=True)[1][0]
    chosen = scan(1 + spike(3e-3))
    assert chosen.case == "threshold"
    assert chosen.best == pytest.approx(3e-3 * np.sqrt(squares / 8) / 0.001, rel=0.02)


def test_with_structure_the_smaller_crossing_is_taken():
    chosen = scan(spike(1e-3) + 1 / (1 + (OMEGA / 3) ** 2))
    assert chosen.case == "window"
    assert chosen.error[-1] > 0.002
    assert chosen.best == pytest.approx(scan(1 + spike(1e-3)).best, rel=0.1)


def test_a_wavering_error_gives_the_middle_of_its_range():
    chosen = scan((1 + ripple(0.5, 0.03) + ripple(0.01, 0.5)) / (1 + (OMEGA / 9) ** 2))
    smooth = chosen.gamma[chosen.error < 0.001]
    assert chosen.case == "irregular"
    assert chosen.best == pytest.approx(np.sqrt(smooth[0] * smooth[-1]), rel=0.2)


@pytest.mark.slow
def test_the_choice_is_continuous_between_the_cases():
    sizes = np.linspace(0, 0.01, 61)
    scans = [scan((1 + ripple(0.5, 0.03) + ripple(s, 0.5)) / (1 + (OMEGA / 9) ** 2)) for s in sizes]
    assert len({each.case for each in scans}) > 1
    assert np.abs(np.diff(np.log([each.best for each in scans]))).max() < 0.5


def test_a_gap_gets_a_tenth_of_the_temperature():
    bath = Hybridization([-1, -0.3, -0.3, 0.3, 0.3, 1], [0.1, 0.1, 0, 0, 0.1, 0.1])
    result = NRGSolver(Anderson(2, -1), 1e-3, n_keep=100, broadening=Adaptive()).solve(bath)
    assert result.gamma_scan.case == "gap"
    assert result.gamma == pytest.approx(1e-4, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [1e-3, 2, 100])
def test_automatic_gamma_leaves_no_blip(ratio):
    T = ratio * KONDO_TEMPERATURE
    solver = NRGSolver(Anderson(0.5, -0.25), T, susceptibilities=False)
    default, scanned = (
        solver.solve(BAND),
        solver.replace(Lambda=2, broadening=Adaptive()).solve(BAND),
    )
    assert 0.03 * T < scanned.gamma < 0.3 * T
    x = np.linspace(0, 2, 200)
    for result in (default, scanned):
        assert not result.warnings
        for curve in (result.spectral_raw, result.spectral):
            values = np.interp(x * T, result.omega, curve[:, 0])
            smooth = np.polynomial.Polynomial.fit(x**2, values, 3)(x**2)
            np.testing.assert_allclose(values, smooth, rtol=0.01)
