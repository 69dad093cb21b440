"""Bound states beside features of Gamma that are narrower than the mesh."""

import numpy as np
import pytest
from scipy.integrate import trapezoid

from adanrg.solver import Anderson, Hybridization, Impurity, Kondo, NRGSolver, ResonantLevel

pytestmark = pytest.mark.filterwarnings("ignore::adanrg.solver.AccuracyWarning")

U = np.linspace(-1, 1, 41)
TENT = 1 - np.abs(U)  # of unit area


def solved(model, bath, n_keep=20):
    return NRGSolver(model, 0.01, n_z=2, n_keep=n_keep, workers=1, susceptibilities=False).solve(
        bath
    )


def weight_beyond(result, frequency, curve="spectral"):
    outside = result.omega / frequency > 1
    return trapezoid(getattr(result, curve)[outside], result.omega[outside], axis=0)


# 1 is a node of the mesh, on which the last two bands lie and end.
@pytest.mark.parametrize(
    ("centre", "width"), [(5, 1e-2), (-3, 1e-8), (1, 1e-6), (1 + 1e-6, 1e-6)], ids=str
)
def test_the_pole_beside_a_narrow_band_has_the_weight_of_two_coupled_levels(centre, width):
    V = 0.06 * abs(centre)
    result = solved(
        ResonantLevel(-0.1), Hybridization(centre + width * U, np.pi * V**2 * TENT / width)
    )
    energies, states = np.linalg.eigh([[-0.1, V], [V, centre]])
    far = np.argmax(np.abs(energies))
    assert weight_beyond(result, centre / 2) == pytest.approx(states[0, far] ** 2, rel=3e-3)
    beyond = result.omega / centre > 0.5
    top = result.omega[beyond][np.argmax(result.spectral[beyond, 0])]
    assert top == pytest.approx(energies[far], abs=width / 10 + 1e-4)


def test_it_is_found_in_a_matrix_bath():
    couplings, centres, width = np.array([[0.2, 0.1j], [0.1, -0.15]]), [3.0, -4.0], 1e-4
    bands = [np.pi * TENT[:, None, None] / width * np.outer(V, V.conj()) for V in couplings]
    omega = np.concatenate([centre + width * U for centre in centres[::-1]])
    model = Impurity("0.1 * n(0) - 0.2 * n(1)", orbitals=2, spinful=False)
    result = solved(model, Hybridization(omega, np.concatenate(bands[::-1])))
    matrix = np.block([[model.one_body(), couplings.T], [couplings.conj(), np.diag(centres)]])
    weights = np.abs(np.linalg.eigh(matrix)[1][:2]) ** 2
    np.testing.assert_allclose(weight_beyond(result, 2), weights[:, -1], atol=2e-5)
    np.testing.assert_allclose(weight_beyond(result, -2), weights[:, 0], atol=2e-5)


@pytest.mark.parametrize("model", [Anderson(0.4, -0.1), Kondo(0.02)], ids=["Anderson", "Kondo"])
def test_with_interaction_it_has_the_weight_of_the_lines(model):
    bath = Hybridization([-1, 1, 1, *(5 + 1e-3 * U)], [0.1, 0.1, 0, *(100 * TENT)])
    result = solved(model, bath, n_keep=150)
    np.testing.assert_allclose(result.diagnostics["spectral_integral"], 1, atol=1e-4)


def test_a_flat_band_gets_few_nodes_for_its_edges():
    omega = solved(ResonantLevel(0.0), Hybridization.flat(0.05, 0.8)).omega
    assert np.count_nonzero(np.abs(omega - 0.8) < 0.02) < 20  # of which the plain mesh has 5
