"""The Kondo temperature belongs to the model, whatever the temperature and the field of a solve."""

from functools import cache

import numpy as np
import pytest

from adanrg.solver import (
    Anderson,
    Hybridization,
    Impurity,
    InputError,
    Kondo,
    NRGSolver,
    Result,
    Sweep,
    c,
    c_dag,
    n,
    spin,
)
from adanrg.solver import result as result_module
from adanrg.solver.observables.kondo_scale import kondo_problem, without_field

pytestmark = pytest.mark.filterwarnings("ignore::adanrg.solver.AccuracyWarning")

U, GAMMA = 2.0, 0.15
BAND = Hybridization.flat(GAMMA, 100)
HALDANE = np.sqrt(U * GAMMA / 2) * np.exp(-np.pi * U / (8 * GAMMA) + np.pi * GAMMA / (2 * U))
# The Bethe ansatz has chi(0) = 1 / (4 HALDANE), and Im chi peaks near 0.68 of that scale.
T_K = 0.68 * HALDANE


def solver(model, temperature, **settings):
    return NRGSolver(model, temperature, **{"n_z": 3, "n_keep": 80, "workers": 1} | settings)


@cache
def warm():
    return solver(Anderson(U, -U / 2, B=0.1), 2 * HALDANE).solve(BAND)


@pytest.fixture
def solves(monkeypatch):
    """The further solves that the Kondo temperature has taken."""
    calls, solve = [], result_module.solve_quietly
    monkeypatch.setattr(
        result_module, "solve_quietly", lambda *given: calls.append(given) or solve(*given)
    )
    return calls


def test_it_is_the_scale_of_the_bethe_ansatz_when_warm_and_in_a_field(solves, tmp_path):
    result = warm()
    result.save(tmp_path / "before.h5")
    assert "T = 0" in Result.load(tmp_path / "before.h5")._repr_html_().partition("kondo")[2]
    assert not solves
    assert result.kondo_temperature == pytest.approx(T_K, rel=0.05)
    count = len(solves)
    result.save(tmp_path / "after.h5")
    stored = Result.load(tmp_path / "after.h5")
    assert "T = 0" not in stored._repr_html_().partition("kondo")[2]
    assert stored.kondo_temperature == result.kondo_temperature
    assert len(solves) == count


def test_a_cold_solve_needs_no_other(solves):
    result = solver(Anderson(U, -U / 2), T_K / 100).solve(BAND)
    assert result.kondo_temperature == pytest.approx(T_K, rel=0.05)
    assert not solves


def test_a_sweep_of_the_temperature_shares_one_value(solves):
    sweep = Sweep(solver(Anderson(U, -U / 2), 1), BAND, "temperature", [0.002, 0.02, 0.2]).run()
    assert len(solves) == 1
    assert {*sweep["kondo_temperature"]} == {sweep.last.kondo_temperature}
    assert sweep.last.kondo_temperature == pytest.approx(T_K, rel=0.05)


def test_a_field_in_any_direction_is_taken_out_of_any_hamiltonian():
    plain = U * n(0, "up") * n(0, "dn") - n(0) + 0.2 * (spin(0) @ spin(1))
    # Spin-orbit coupling, between orbitals of definite L_z.
    flip = 0.1 * c_dag(0, "dn") * c(1, "up")
    coupling = 0.1 * (spin(0).z - spin(1).z) + flip + flip.dagger
    total = spin(0) + spin(1)
    for rest, field in ((plain, 0.3 * spin(0).y), (plain + coupling, 0.3 * total.x - total.z)):
        bare, model = Impurity(rest, orbitals=2), Impurity(rest + field, orbitals=2)
        found = without_field(model).hamiltonian.matrix(model.space)
        np.testing.assert_allclose(found, rest.matrix(model.space), atol=1e-14)
        settings = solver(model, 0.1).settings
        assert kondo_problem(model, BAND, settings) == kondo_problem(bare, BAND, settings)


DOT = Anderson(0.5, -0.25)
UNDEFINED = {
    "underscreened": (Kondo(0.6, spin=1), Hybridization.flat(0.1), "not screened"),
    "gap": (
        DOT,
        Hybridization([-1, -0.1, -0.1, 0.1, 0.1, 1], [0.04, 0.04, 0, 0, 0.04, 0.04]),
        "not screened",
    ),
    "split levels": (DOT, Hybridization([-1, 1], [0.1, 0.1], [0.02, -0.02]), "polarized"),
    "poles": (DOT, Hybridization.from_poles([0.0], [0.2]), "continuum"),
    "superconductor": (DOT, Hybridization.bcs(0.1, 0.05), "superconductor"),
    "loop": (DOT, Hybridization([-1, 1], [0.04, 0.04], self_consistent=True), "loop"),
}


@pytest.mark.parametrize("case", UNDEFINED)
def test_it_is_refused_where_the_model_has_none(case):
    model, bath, reason = UNDEFINED[case]
    result = solver(model, 0.01, Lambda=6, n_z=2, n_keep=40).solve(bath)
    with pytest.raises(InputError, match=reason):
        result.kondo_temperature  # noqa: B018
