"""Untruncated chains against brute force: any wrong sign or recoupling coefficient shows here."""

import itertools

import numpy as np
import pytest
from exact import Exact
from hypothesis import given, settings
from hypothesis import strategies as st

from adanrg.core.numerics.threads import WorkShare
from adanrg.solver import Anderson, Hybridization, NRGSolver
from adanrg.solver.engine.diagonalization import diagonalize

SYMMETRIES = [
    tuple(filter(None, names))
    for names in itertools.product(["SU2_charge", "U1_charge", ""], ["SU2_spin", "U1_spin", ""])
]


def problem_with(symmetry):
    """The least symmetric model and bath that still have `symmetry`."""
    model = Anderson(
        0.8, -0.4 if "SU2_charge" in symmetry else -0.3, 0 if "SU2_spin" in symmetry else 0.07
    )
    up = np.array([0.05, 0.3, 0.2])
    if "SU2_spin" in symmetry:
        up = down = (up + up[::-1]) / 2 if "SU2_charge" in symmetry else up
    else:
        down = up[::-1] if "SU2_charge" in symmetry else np.array([0.4, 0.1, 0.3])
    return model, Hybridization([-1, 0, 1], np.transpose([up, down]))


def exact_chain(model, prepared, z):
    chains = [chain.links for chain in prepared.chains(z)]
    levels = [model.eps + model.B / 2, model.eps - model.B / 2]
    return Exact.of_chains(model.U, levels, [c.hopping for c in chains], [c.onsite for c in chains])


def last_shell(prepared, z):
    """Energies and slopes of all states, in ascending energy."""
    *_, (shell, _) = diagonalize(prepared.problem(z)[1], prepared.truncation, WorkShare())
    counts = np.repeat(shell.degeneracies, shell.sizes)
    energies, slopes = np.repeat(shell.energies, counts), np.repeat(shell.slopes, counts)
    return np.sort(energies), slopes[np.argsort(energies)]


def assert_equal(result, exact, temperature):
    up, down = exact.numbers
    occupation = [exact.mean(up, temperature), exact.mean(down, temperature)]
    np.testing.assert_allclose(result.occupation, occupation, atol=1e-9, rtol=0)
    assert result.double_occupancy[0] == pytest.approx(exact.mean(up @ down, temperature), abs=1e-9)
    if temperature:
        spin, charge = (
            exact.susceptibility(op, temperature) for op in ((up - down) / 2, up + down)
        )
        assert result.static_spin_susceptibility == pytest.approx(spin, rel=1e-6)
        assert result.static_charge_susceptibility == pytest.approx(charge, rel=1e-6)
    values = result.matsubara(6)
    for f, g in itertools.product(range(2), repeat=2):
        expected = exact.green(f, g, 1j * values.omega, temperature)
        np.testing.assert_allclose(values.green_raw[:, f, g], expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("temperature", [0.0, 0.03, 2.0])
@pytest.mark.parametrize("symmetry", SYMMETRIES, ids="+".join)
def test_short_chain_under_every_symmetry(symmetry, temperature):
    model, bath = problem_with(symmetry)
    solver = NRGSolver(model, temperature, n_z=1, sites=3, symmetry=symmetry, lowest_frequency=0.01)
    prepared = solver._prepared(bath, solver.settings)
    exact = exact_chain(model, prepared, 1.0)
    excitations = exact.energies - exact.energies[0]
    np.testing.assert_allclose(last_shell(prepared, 1.0)[0], excitations, atol=1e-9, rtol=0)
    assert_equal(solver.solve(bath), exact, temperature)


@pytest.mark.parametrize("z", [0.3, 1.0])
@pytest.mark.parametrize("symmetry", [("U1_charge", "SU2_spin"), ("SU2_charge", "U1_spin")])
def test_hellmann_feynman_slopes_equal_finite_differences(symmetry, z, monkeypatch):
    monkeypatch.setattr("adanrg.solver.problem.prepared._SHORT_SECANT", 0)
    model, bath = problem_with(symmetry)
    solver = NRGSolver(model, 0.1, sites=3, symmetry=symmetry)
    prepared = solver._prepared(bath, solver.settings)
    assert np.abs(prepared.chains(z)[0].links.onsite_slope).max() > 1e-3
    here, before = (exact_chain(model, prepared, shift).energies for shift in (z, z - 1e-6))
    differences = (here - before) / 1e-6
    np.testing.assert_allclose(last_shell(prepared, z)[1], differences - differences[0], atol=1e-4)


@settings(max_examples=15)
@given(st.integers(0, 10_000), st.integers(0, 3), st.integers(0, 3), st.booleans())
def test_random_poles_are_solved_exactly(seed, up_levels, down_levels, spin_flip):
    rng = np.random.default_rng(seed)
    energies = rng.normal(size=up_levels + down_levels)
    couplings = np.repeat(np.eye(2), [up_levels, down_levels], 0) * rng.normal(
        size=(len(energies), 1)
    )
    U, eps, temperature = rng.uniform(-1, 4), rng.normal(), rng.uniform(0.02, 0.5)
    flip = spin_flip * complex(*rng.normal(size=2))
    onsite = np.array([[0.1, flip], [flip.conjugate(), -0.2]])
    bath = Hybridization.from_poles(energies, couplings, onsite)
    result = NRGSolver(Anderson(U, eps), temperature, n_keep=5).solve(bath)
    one_body = np.block([[onsite + eps * np.eye(2), couplings.T], [couplings, np.diag(energies)]])
    assert_equal(result, Exact(one_body, U), temperature)
    for estimator in ("IFG", "FG"):
        values = result.rebroaden(result.settings.broadening, self_energy=estimator).matsubara(4)
        np.testing.assert_allclose(values.green, values.green_raw, atol=1e-5)


def test_poles_of_equal_energy_or_no_coupling_do_not_lengthen_the_chain():
    solver = NRGSolver(Anderson(1, -0.3), 0.1)
    result = solver.solve(Hybridization.from_poles([0.2, 0.2, -0.7], [0.3, 0.4j, 0]))
    assert_equal(result, Exact.of_star(1, [-0.3, -0.3], [0.2, 0.2], 0.5 * np.eye(2)), 0.1)


def test_public_exact_data_of_a_discrete_bath():
    # TRIQS/benchmarks d1a94f5, SIAM_Discrete_Bath
    expected = [0.0582401 - 0.0859311j, 0.0718591 - 0.1053048j, 0.0473665 - 0.1125394j]
    solver = NRGSolver(Anderson(5, -2, B=-0.4), 0.2)
    values = solver.solve(Hybridization.from_poles([0, 4], [2, 5])).matsubara(3)
    np.testing.assert_allclose(values.green[:, 0, 0], expected, atol=1e-6, rtol=0)
    np.testing.assert_allclose(values.green_raw[:, 0, 0], expected, atol=1e-6, rtol=0)
