"""Hubbard bands have no structure from the grid, and more z-shifts add none beyond the bands."""

import numpy as np
import pytest
from references import rate_on_mesh, second_order, weak

from adanrg.dmft import DMFT, Bethe
from adanrg.solver import Anderson, Hybridization, NRGSolver

X = np.sin(np.linspace(-1, 1, 201) * np.pi / 2)


def dips(height):
    """How far a curve lies under the lowest one that covers it and has a single maximum."""
    rising, falling = np.maximum.accumulate(height), np.maximum.accumulate(height[::-1])[::-1]
    return np.minimum(rising, falling) - height


def upper_band(result, start):
    inside = (result.omega > start) & (result.omega < 3)
    return result.spectral[inside, 0], result.spectral_error[inside, 0]


@pytest.mark.parametrize(("U", "n_z"), [(3.4, 8), pytest.param(2.8, 24, marks=pytest.mark.slow)])
def test_two_smooth_bands_give_smooth_hubbard_bands(U, n_z):
    bath = Hybridization(np.append(X - U / 2, X + U / 2), np.tile(np.sqrt(1 - X**2) / 4, 2))
    solver = NRGSolver(Anderson(U, -U / 2), 0.01, n_z=n_z, susceptibilities=False)
    height, _ = upper_band(solver.solve(bath), U / 2 - 0.9)
    assert dips(height).max() < 0.01 * height.max()


@pytest.mark.slow
def test_the_hubbard_bands_of_the_insulator_have_no_dips():
    solver = NRGSolver(Anderson(3.4), 1e-3, susceptibilities=False)
    solution = DMFT(Bethe(), solver, filling=1).run("insulator")
    height, _ = upper_band(solution, 0.3)
    assert solution.converged
    assert dips(height).max() < 0.01 * height.max()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the loop did not converge")
def test_many_z_shifts_leave_the_wiggles_of_a_metal_within_two_error_bands():
    solver = NRGSolver(Anderson(2.8), 1e-4, susceptibilities=False)
    # The Hubbard bands settle long before the quasiparticle weight does.
    rough = DMFT(Bethe(), solver.replace(n_z=4, n_keep=100), filling=1, max_iterations=12).run()
    fine = DMFT(Bethe(), solver.replace(n_z=24), filling=1, max_iterations=3).run(start=rough)
    height, error = upper_band(fine.impurity, 0.75)  # beyond the peak at the inner edge
    assert np.all(dips(height) <= 2 * error)
    assert dips(height).max() < 0.06 * height.max()
    assert np.median((error / height)[height > height.max() / 2]) < 0.05


def test_the_error_band_covers_the_ripples_of_a_narrow_kernel():
    """Few states make the lines jump with z. The true Im Sigma is smooth."""
    bath = Hybridization.semicircular(0.5)
    solver = NRGSolver(weak(0), 0.05, n_z=32, n_keep=100, susceptibilities=False)
    exact, (rate, band) = second_order(bath, 0, 0.05), rate_on_mesh(solver.solve(bath))
    shown = exact > 0.1 * exact.max()
    assert np.mean((np.abs(rate - exact) < 2 * band)[shown]) > 0.9
    assert np.median(band[shown] / exact[shown]) < 0.05
