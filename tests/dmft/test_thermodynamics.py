"""Free energy, entropy and their derivatives, against closed forms and thermodynamic identities."""

from functools import cache

import numpy as np
import pytest
from plugins import Hartree
from scipy.special import entr, expit, logsumexp

from adanrg.dmft import (
    DMFT,
    Bands,
    Bethe,
    PhaseDiagramResult,
    Scan,
    Solution,
    TightBinding,
    compressibility,
    specific_heat,
)
from adanrg.dmft.diagram.result import Branch
from adanrg.solver import Anderson, InputError, Kanamori, NRGSolver

ENERGIES = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 4001))
WEIGHTS = Bethe().dos(ENERGIES) * np.gradient(ENERGIES)


def loop(U, T, lattice=None, **options):
    solver = NRGSolver(Anderson(U), T, susceptibilities=False, workers=1)
    return DMFT(lattice or Bethe(), solver, **options)


@cache
def solved(U, T, start="metal", **options):
    return loop(U, T, **options).run(start)


def of_free_levels(energies, weights, T):
    """Omega and S for both spins, with the energies counted from mu."""
    x = energies / T
    entropy = entr(expit(x)) + entr(expit(-x))
    return -2 * T * np.sum(weights * np.logaddexp(0, -x)), 2 * np.sum(weights * entropy)


@pytest.mark.parametrize("T", [0.003, 0.1, 2.0])
def test_free_electrons(T):
    solution = solved(0, T, mu=0.3)
    potential, entropy = of_free_levels(ENERGIES - 0.3, WEIGHTS, T)
    assert solution.entropy == pytest.approx(entropy, abs=1e-3)
    assert solution.free_energy == pytest.approx(potential + 0.3 * solution.filling, abs=1e-3)


def test_free_electrons_with_a_ligand_and_a_double_counting():
    lattice = TightBinding({(0,): [[0.3, 0.4], [0.4, -0.5]], (1,): [[-0.2, 0.4], [0, 0.1]]})
    solution = loop(0, 0.1, lattice, mu=0.1, correlated=[[0]], double_counting=0.2).run()
    k = 2 * np.pi * np.arange(400)[:, None] / 400
    bands = np.linalg.eigvalsh(lattice.hamiltonian(k) - np.diag([0.2, 0]))
    expected = of_free_levels(bands - 0.1, 1 / 400, 0.1)
    assert (solution.grand_potential, solution.entropy) == pytest.approx(expected, abs=1e-3)


def test_the_atom():
    U, mu, T = 2.0, 0.3, 0.25
    logs = np.array([0, mu, mu, 2 * mu - U]) / T
    solution = loop(U, T, Bethe(0), mu=mu).run()
    assert solution.grand_potential == pytest.approx(-T * logsumexp(logs), abs=1e-6)
    assert solution.entropy == pytest.approx(entr(np.exp(logs - logsumexp(logs))).sum(), abs=1e-6)


def test_the_responses_of_free_electrons():
    T, solution = 0.1, solved(0, 0.1, mu=0.3)
    x = (ENERGIES - 0.3) / T
    m0, m1, m2 = (2 * np.sum(WEIGHTS * expit(x) * expit(-x) * x**p) for p in range(3))
    slope, heat = compressibility(solution), specific_heat(solution)
    assert slope == pytest.approx(m0 / T, rel=0.01)
    assert heat == pytest.approx(m2 - m1**2 / m0, rel=0.01)
    assert 0 < slope.error < 0.03 * slope


def test_what_has_no_free_energy_says_so():
    external = DMFT(Bethe(), Hartree(Anderson(1), 0.1), filling=0.8)
    solution = external.run()
    with pytest.raises(InputError, match="its result has no entropy"):
        _ = solution.entropy
    with pytest.raises(InputError, match="give it as solver="):
        compressibility(solution)
    with pytest.raises(InputError, match="needs a converged solution"):
        specific_heat(external)
    assert np.isnan(Scan(external, "U", [1.0]).run()["free_energy"]).all()


def test_a_file_holds_them(tmp_path):
    (solution := solved(0, 0.1, mu=0.3)).save(tmp_path / "a.h5")
    stored = Solution.load(tmp_path / "a.h5")
    for name in ("entropy", "free_energy", "lorenz_number", "thermal_conductivity"):
        assert getattr(stored, name) == getattr(solution, name)
        assert stored.errors[name] == pytest.approx(solution.errors[name], nan_ok=True)


def test_the_line_lies_where_the_free_energies_cross():
    """Landau's theory, whose line U = 2.3 - 10 (T - 0.03) ends at T = 0.03."""
    values, there = np.linspace(2.3, 2.6, 7), np.arange(13) < 7
    U = np.append(values, values[-2::-1])

    def branch(T):
        jump = np.where(there, 0, -0.2 * (0.03 - T) ** 0.5)
        columns = {"value": U, "double_occupancy": jump, "converged": np.ones(13)}
        return Branch(T, columns | {"free_energy": jump * (U - 2.6 + 10 * T)}, (1, 2, 3, 4, 5))

    branches = [branch(T) for T in (0.008, 0.013, 0.022)]
    diagram = PhaseDiagramResult("U", values, "temperature", True, {}, branches, '{"mu": null}')
    np.testing.assert_allclose(diagram.transition, [2.52, 2.47, 2.38])
    assert diagram.stable[1].tolist() == [0, 1, 1, 1, -1, -1, 0]
    assert diagram.end_point == pytest.approx((2.3, 0.03))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("U", "mu", "order"), [(2, 0.5, "paramagnetic"), (2, 1, "antiferromagnetic")]
)
def test_the_derivatives_of_the_grand_potential(U, mu, order):
    T, middle = 0.05, solved(U, 0.05, mu=mu, order=order)

    def slope(step):
        ends = [np.array([U, T, mu]) + sign * np.array(step) for sign in (1, -1)]
        high, low = (
            loop(U, T, mu=mu, order=order).run(middle).grand_potential for U, T, mu in ends
        )
        return (high - low) / (2 * max(step))

    assert slope([0.06, 0, 0]) == pytest.approx(middle.double_occupancy, abs=1e-3)
    assert -slope([0, 0.005, 0]) == pytest.approx(middle.entropy, abs=0.01)
    if order == "paramagnetic":
        assert -slope([0, 0, 0.04]) == pytest.approx(middle.filling, abs=1e-3)


@pytest.mark.slow
def test_a_superconductor_has_the_free_energy_of_the_antiferromagnet_that_it_maps_to():
    paired = solved(-2, 0.05, mu=-1, order="superconducting")
    magnet = solved(2, 0.05, mu=1, order="antiferromagnetic")
    assert paired.grand_potential == pytest.approx(magnet.grand_potential + 1, abs=1e-3)
    assert paired.entropy == pytest.approx(magnet.entropy, abs=0.01)


@pytest.mark.slow
def test_two_free_orbitals_that_mix():
    field = np.array([[0, 0.2], [0.2, 0.1]])
    solver = NRGSolver(Kanamori(2, 0, 0), 0.03, susceptibilities=False)
    solution = DMFT(Bands([Bethe()] * 2, field), solver, mu=0.2).run()
    levels = ENERGIES + np.linalg.eigvalsh(field)[:, None] - 0.2
    potential, entropy = of_free_levels(levels, WEIGHTS, 0.03)
    assert solution.grand_potential == pytest.approx(potential, abs=1e-3)
    assert solution.entropy == pytest.approx(entropy, abs=0.02)


@pytest.mark.slow
def test_a_fermi_liquid_down_to_low_temperatures():
    warm, cold = (solved(2, T, filling=1) for T in (2e-3, 1e-4))
    # Sommerfeld's coefficient of the quasiparticles, for both spins.
    gamma = np.pi**2 / 3 * 2 * Bethe().dos(0.0) / warm.quasiparticle_weight[0]
    assert warm.entropy / 2e-3 == pytest.approx(gamma, rel=0.03)
    assert warm.lorenz_number == pytest.approx(12 - np.pi**2, rel=0.05)
    assert cold.resistivity / 1e-4**2 == pytest.approx(warm.resistivity / 2e-3**2, rel=0.03)


@pytest.mark.slow
def test_a_mott_insulator_has_ln_2_and_an_activated_resistivity():
    warm, cold = (solved(6, T, "insulator", filling=1) for T in (0.04, 0.02))
    assert cold.entropy == pytest.approx(np.log(2), abs=0.01)
    # The Hubbard bands are about semicircles of the width 2 D around U / 2.
    activation = np.log(cold.resistivity / warm.resistivity) / (1 / 0.02 - 1 / 0.04)
    assert activation == pytest.approx(6 / 2 - 1, rel=0.05)
    assert 0 < cold.errors["resistivity"] < np.inf
