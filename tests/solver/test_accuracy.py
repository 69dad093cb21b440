"""The one setting that chooses the grid and the kept states."""

import numpy as np
import pytest
from references import BETHE_ANSATZ, rate_on_mesh, second_order, weak

from adanrg.solver import Anderson, Hybridization, InputError, Kanamori, NRGSolver, Result

SEMICIRCLE = Hybridization.semicircular(0.5)


@pytest.mark.parametrize("u", BETHE_ANSATZ)
def test_a_draft_has_the_quasiparticle_weight_of_the_bethe_ansatz(u):
    gamma = 1e-4
    U = u * np.pi * gamma
    solver = NRGSolver(Anderson(U, -U / 2), accuracy="draft", susceptibilities=False)
    result = solver.solve(Hybridization.flat(gamma))
    np.testing.assert_allclose(result.quasiparticle_weight, 2 / sum(BETHE_ANSATZ[u]), rtol=0.02)


@pytest.mark.slow
def test_each_accuracy_comes_closer_to_second_order_theory():
    exact, errors = second_order(SEMICIRCLE, 0.2, 0.02), []
    for accuracy in ("draft", "default", "fine"):
        solver = NRGSolver(weak(0.2), 0.02, accuracy=accuracy, susceptibilities=False)
        errors.append(np.abs(rate_on_mesh(solver.solve(SEMICIRCLE))[0] - exact).sum() / exact.sum())
    assert errors[2] < errors[1] < 0.5 * errors[0] < 0.04


@pytest.mark.parametrize("model", [Anderson(1, -0.3), Kanamori(2, 1, 0.2, -0.5)])
def test_given_settings_win_and_the_others_follow_the_accuracy(model):
    draft, usual, fine = (
        NRGSolver(model, 0.01, accuracy=each).estimate(SEMICIRCLE)
        for each in ("draft", "default", "fine")
    )
    assert draft.Lambda > usual.Lambda > fine.Lambda
    assert draft.n_z < usual.n_z < fine.n_z
    assert draft.n_keep < usual.n_keep < fine.n_keep
    given = NRGSolver(model, 0.01, accuracy="draft", Lambda=2.5, n_keep=77).estimate(SEMICIRCLE)
    assert (given.Lambda, given.n_keep, given.n_z) == (2.5, 77, draft.n_z)


@pytest.mark.parametrize("accuracy", ["high", "Draft", 0.01, None, ["fine"]])
def test_an_unknown_accuracy_is_refused_with_the_known_ones(accuracy):
    with pytest.raises(InputError, match=r"accuracy must be one of .*'draft', 'default', 'fine'"):
        NRGSolver(Anderson(1), 0.01, accuracy=accuracy)


def test_a_stored_result_keeps_its_accuracy(tmp_path):
    solver = NRGSolver(Anderson(1, -0.3), 0.1, accuracy="draft", susceptibilities=False)
    solver.solve(SEMICIRCLE).save(tmp_path / "draft.h5")
    assert Result.load(tmp_path / "draft.h5").settings == solver.settings
