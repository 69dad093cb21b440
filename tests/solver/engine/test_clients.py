"""The engine as a client sees it: a chain, its ensembles, and a measurement of one's own."""

import numpy as np
import pytest
from exact import Exact
from scipy.special import logsumexp

from adanrg.core.numerics.threads import WorkShare
from adanrg.solver import Anderson, Hybridization, NRGSolver
from adanrg.solver.bath.block_chain import single_particle
from adanrg.solver.engine.passes import diagonalized, measure, thermal
from adanrg.solver.engine.scratch import Scratch

BATH = Hybridization([-1, 0, 1], [0.05, 0.3, 0.2])


def chain_of(model, temperature, **settings):
    solver = NRGSolver(model, temperature, n_z=1, workers=1, **settings)
    prepared = solver._prepared(BATH, solver.settings)
    chains, problem, _ = prepared.problem(1.0)
    arguments = prepared.truncation, Scratch(np.inf, ""), WorkShare(), lambda done: None
    return diagonalized(problem, *arguments), single_particle(chains[0].sites, 1)


def test_one_chain_gives_the_free_energy_at_any_temperature():
    chain, matrix = chain_of(Anderson(0.8, -0.3), 0.1, sites=3, n_keep=1000)
    matrix[0, 0] = -0.3
    energies = Exact(np.kron(matrix, np.eye(2)), 0.8).energies - np.trace(matrix[1:, 1:])
    assert thermal(chain, 0).free_energy == pytest.approx(energies.min())
    for T in (0.02, 0.5):
        assert thermal(chain, T).free_energy == pytest.approx(-T * logsumexp(-energies / T))


@pytest.mark.parametrize("T", [1e-3, 0.05])
def test_a_truncated_chain_has_the_free_energy_of_its_levels(T):
    chain, matrix = chain_of(Anderson(0, -0.1), T, Lambda=4, n_keep=200)
    matrix[0, 0] = -0.1
    exact = -2 * T * np.logaddexp(0, -np.linalg.eigvalsh(matrix) / T).sum() - np.trace(
        matrix[1:, 1:]
    )
    assert thermal(chain, T).free_energy == pytest.approx(exact, abs=2e-4)


def test_a_measurement_sees_all_of_the_probability():
    class Probability:
        def __init__(self, first):
            self.total = 0.0

        def add_shell(self, weighted):
            counts = np.repeat(weighted.shell.degeneracies, weighted.shell.sizes)
            self.total += counts @ weighted.density.weights

        def result(self):
            return self.total

    ensemble = thermal(chain_of(Anderson(0.8, -0.3), 0.01, n_keep=50)[0], 0.01)
    assert measure(ensemble, {"all": Probability}, lambda done: None) == {"all": pytest.approx(1)}
