"""Sigma is regular at a pole of Delta, as in the gap of a Kondo insulator."""

import numpy as np
import pytest

from adanrg.dmft import DMFT, TightBinding
from adanrg.solver import Anderson, Hybridization, NRGSolver
from adanrg.solver.spectra.bath_features import without_false_poles
from adanrg.solver.spectra.self_energy import self_energy

GAP, GAMMA, POLE, U = 0.1, 0.1, 0.01, 0.1


def second_order_self_energy(omega):
    """Inside the gap at T = 0, from the levels of the free model in a finely divided bath."""
    band = GAP + (1 - GAP) * (np.arange(60) + 0.5) / 60
    matrix = np.diag(np.concatenate([[0, 0], band, -band]))
    squares = np.append(POLE, np.full(120, GAMMA * (1 - GAP) / 60 / np.pi))
    matrix[0, 1:] = matrix[1:, 0] = squares**0.5
    energies, states = np.linalg.eigh(matrix)
    e, w = energies[energies > 0], states[0, energies > 0] ** 2
    sums, weights = np.add.outer(np.add.outer(e, e), e), np.einsum("i,j,k", w, w, w)
    return np.array([U**2 * np.sum(weights * 2 * x / (x**2 - sums**2)) for x in omega])


@pytest.mark.filterwarnings("ignore::adanrg.solver.AccuracyWarning")
def test_sigma_follows_second_order_theory_through_the_pole():
    foot, edges = 1e-5, np.array([GAP, GAP, 1])
    omega = [*-edges[::-1], -foot, 0, foot, *edges]
    gamma = [GAMMA, GAMMA, 0, 0, np.pi * POLE / foot, 0, 0, GAMMA, GAMMA]
    solver = NRGSolver(Anderson(U, -U / 2), GAP / 30, n_z=4, n_keep=150, workers=1)
    result = solver.solve(Hybridization(omega, gamma), susceptibilities=False)
    inside = np.abs(result.omega) < GAP / 2
    sigma = result.self_energy[inside, 0, 0] - U / 2
    slope = second_order_self_energy([GAP / 4])[0] / (GAP / 4)
    np.testing.assert_allclose(sigma, slope * result.omega[inside], rtol=0.05, atol=1e-8)


def test_a_false_pole_goes_and_a_true_one_stays_in_any_basis():
    z = np.concatenate([-np.geomspace(1e-9, 1e-3), np.geomspace(1e-9, 1e-3)]) + 0j
    # One orbital has a pole of Delta and the other one of Sigma.
    sigma, delta = np.column_stack([-z, 0.2 / z]), np.column_stack([0.01 / z, -z])
    green = 1 / (z[:, None] - delta - sigma)
    mixed, second = sigma * green + [3e-3, 0], sigma + sigma**2 * green
    R = np.linalg.qr([[1, 2j], [0.5, 1]])[0]
    G, F, second, exact = (R * m[:, None] @ R.conj().T for m in (green, mixed, second, sigma))
    correlators, zero = np.block([[G, F], [F, second]]), np.zeros((2, 2))
    found = without_false_poles(self_energy(correlators, zero, "IFG"), correlators, z, zero, 0.2)
    errors = np.abs(R.conj().T @ (found - exact) @ R)
    assert errors[:, 0, 0].max() < 1e-5
    np.testing.assert_array_less(errors[:, 1, 1], 1e-6 * np.abs(sigma[:, 1]))


@pytest.mark.slow
def test_the_gap_of_a_kondo_insulator_is_empty():
    V, T, band = 0.3, 3.5e-3, [[-0.25, 0], [0, 0]]
    hoppings = {(0, 0): [[0, V], [V, 0]], (1, 0): band, (0, 1): band}
    lattice = TightBinding(hoppings, cell=np.eye(2), positions=[[0, 0], [0, 0]])
    solver = NRGSolver(Anderson(1.2, -0.6), T, susceptibilities=False)
    solution = DMFT(lattice, solver, mu=0, correlated=[[1]], double_counting=0).run()
    omega, spectral = solution.omega, solution.spectral[:, 2]
    assert solution.converged
    assert 2 * np.abs(omega[spectral > 1]).min() == pytest.approx(20 * T, rel=0.2)
    assert spectral[np.abs(omega) < 4 * T].max() < 1e-4
    assert solution.impurity.spectral[np.abs(solution.impurity.omega) < 4 * T].max() < 2e-3
