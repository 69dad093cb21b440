import numpy as np
import pytest

from adanrg.dmft import DMFT, Bethe
from adanrg.solver import Anderson, NRGSolver


@pytest.mark.parametrize(("half_bandwidth", "mu"), [(1, 0), (2.5, 0.7)])
def test_no_interaction_gives_the_semicircle(half_bandwidth, mu):
    solver = NRGSolver(Anderson(0), 0.01, Lambda=3, n_keep=200)
    solution = DMFT(Bethe(half_bandwidth), solver, mu=mu).run()
    x = (solution.omega + mu) / half_bandwidth
    semicircle = 2 / (np.pi * half_bandwidth) * np.sqrt(np.maximum(1 - x**2, 0))
    assert solution.converged
    np.testing.assert_allclose(solution.spectral[:, 0], semicircle, atol=1e-7)
    assert solution.filling == pytest.approx(solution.impurity.occupation.sum(), abs=2e-3)


@pytest.mark.slow
def test_double_occupancy_of_the_correlated_metal():
    solution = DMFT(Bethe(), NRGSolver(Anderson(2), 0.01), mu=1).run()
    assert solution.converged
    # egementunca/gDMFT, nrg_thermal.csv, has 0.0851
    assert solution.impurity.double_occupancy[0] == pytest.approx(0.085, abs=1e-3)
    assert solution.filling == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"Lambda": 3, "n_keep": 120}, id="coarse"),
        pytest.param({}, id="default", marks=pytest.mark.slow),
    ],
)
def test_the_spectrum_is_pinned_at_the_fermi_level(options):
    solution = DMFT(Bethe(), NRGSolver(Anderson(2), 1e-4, **options), mu=1).run()
    assert solution.converged
    assert np.interp(0, solution.omega, solution.spectral[:, 0]) == pytest.approx(
        2 / np.pi, rel=0.01
    )
