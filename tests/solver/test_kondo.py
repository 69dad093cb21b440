from functools import cache

import numpy as np
import pytest
import scipy.sparse as sparse
from exact import Exact, annihilators, eigenstates

from adanrg.solver import Anderson, Hybridization, Kondo, NRGSolver

FLAT = Hybridization.flat(0.04)


class ExactKondo(Exact):
    """A spin times a chain whose sites hold the modes (2 n, 2 n + 1)."""

    def __init__(self, model, chain):
        m = np.arange(model.spin, -model.spin - 1, -1)
        fermions = annihilators(2 * len(chain))
        self.c = c = [sparse.kron(op, np.eye(len(m))) for op in fermions]
        unit = sparse.identity(4 ** len(chain))
        self.spin_z = sparse.kron(unit, np.diag(m))
        raising = sparse.kron(
            unit, np.diag(np.sqrt(model.spin * (model.spin + 1) - m[1:] * m[:-1]), 1)
        )
        flip = raising @ c[1].T @ c[0]
        exchange = model.J / 2 * (self.spin_z @ (c[0].T @ c[0] - c[1].T @ c[1]) + flip + flip.T)
        hamiltonian = exchange + model.B * self.spin_z
        for mode, operator in enumerate(c):
            hamiltonian += chain.onsite[mode // 2] * operator.T @ operator
            if mode >= 2:
                hop = chain.hopping[mode // 2] * operator.T @ c[mode - 2]
                hamiltonian += hop + hop.T
        self.composite = c[0] @ exchange - exchange @ c[0]
        self.energies, self.vectors = eigenstates(hamiltonian)


@pytest.mark.parametrize(
    ("model", "slope", "symmetry"),
    [
        (Kondo(0.4), 0, ("SU2_charge", "SU2_spin")),
        (Kondo(-0.5, B=0.1, spin=1), 0, ("SU2_charge", "U1_spin")),
        (Kondo(0.7, spin=1.5), 0.5, ("U1_charge", "SU2_spin")),
        (Kondo(0.3, B=-0.05), 0.5, ("U1_charge", "U1_spin")),
    ],
)
def test_a_short_chain_equals_exact_diagonalization(model, slope, symmetry):
    T, bath = 0.04, Hybridization([-1, 1], [7 - 7 * slope, 7 + 7 * slope])
    solver = NRGSolver(model, T, n_z=1, sites=3)
    result, exact = solver.solve(bath), ExactKondo(model, solver.wilson_chain(bath)[0])
    assert result.symmetry == symmetry
    assert result.magnetization == pytest.approx(exact.mean(exact.spin_z, T), abs=1e-9)
    assert result.static_spin_susceptibility == pytest.approx(exact.susceptibility(exact.spin_z, T))
    z = 1j * result.matsubara(4).omega
    np.testing.assert_allclose(
        result.matsubara(4).green_raw[:, 0, 0], exact.green(0, 0, z, T), atol=1e-6
    )
    exact.c[0], discrete = exact.composite, result.discrete
    composite = (discrete.by_z[0, :, 0] / (z[:, None] - discrete.omega)).sum(axis=1)
    np.testing.assert_allclose(composite, exact.green(0, 0, z, T), atol=1e-6)


@cache
def solved(model):
    return NRGSolver(model, Lambda=3, n_keep=200, lowest_frequency=1e-9).solve(FLAT)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "cold", "hot"), [(Kondo(0.3), 1, 2), (Kondo(-0.3), 2, 2), (Kondo(0.3, spin=1), 2, 3)]
)
def test_entropy_counts_the_unscreened_states(model, cold, hot):
    entropy = solved(model).thermodynamics.entropy
    np.testing.assert_allclose(entropy[[0, -1]], np.log([cold, hot]), atol=3e-3)


@pytest.mark.slow
def test_entropy_of_the_anderson_model_passes_three_plateaus():
    solver = NRGSolver(Anderson(1e-2, -5e-3), Lambda=3, n_keep=200, lowest_frequency=1e-11)
    result = solver.solve(Hybridization.flat(3e-4))
    values = result.thermodynamics
    plateaus = np.interp([1, 1e-4, 1e-11], values.temperature, values.entropy)
    np.testing.assert_allclose(plateaus, np.log([4, 2, 1]), atol=0.015)
    assert result.wilson_ratio == pytest.approx(2, abs=1e-3)


def test_screening_is_unitary_and_a_ferromagnetic_spin_decouples():
    options = {"n_z": 4, "n_keep": 200, "lowest_frequency": 1e-9, "susceptibilities": False}
    screened, free = (NRGSolver(Kondo(J), **options).solve(FLAT) for J in (0.3, -0.3))
    assert np.interp(0, screened.omega, screened.t_matrix[:, 0]) == pytest.approx(1, abs=0.01)
    assert screened.conductance == pytest.approx(2, abs=0.01)
    # The one-loop coupling g = rho J / (1 - rho J ln(D / omega)) scatters with 3 (pi g / 4)^2.
    coupling = -0.15 / (1 + 0.15 * np.log(1e7))
    expected = 3 * (np.pi * coupling / 4) ** 2
    assert np.interp(1e-7, free.omega, free.t_matrix[:, 0]) == pytest.approx(expected, rel=0.15)


@pytest.mark.slow
def test_kondo_temperature_scales_exponentially_with_the_coupling():
    strong, weak = (solved(Kondo(J)).kondo_temperature for J in (0.2, 0.16))
    # T_K is proportional to sqrt(rho J) exp(-1 / (rho J)), with rho = 1/2, up to terms in rho J.
    exponent = np.log(0.2 / 0.16) / 2 + 2 / 0.16 - 2 / 0.2
    assert np.log(strong / weak) == pytest.approx(exponent, rel=0.05)


@pytest.mark.slow
def test_the_flow_ends_in_wilsons_fixed_point():
    result = NRGSolver(Kondo(0.5), Lambda=2, n_z=1, n_keep=200, lowest_frequency=1e-6).solve(FLAT)
    # The lowest single-particle levels of the free chain at Lambda = 2, for even and odd length.
    lowest = sorted(levels[levels > 1e-3][0] for levels in result.flow.energies[-2:])
    np.testing.assert_allclose(lowest, [0.6555, 1.297], rtol=5e-3)
