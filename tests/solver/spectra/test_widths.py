"""One rule for the widths: sharp where the physics is, and smooth in Gamma for any loop."""

import numpy as np
import pytest
from references import MESH, born_transmission, rate_on_mesh, second_order, weak

from adanrg.solver import Anderson, Hybridization, Impurity, Kondo, NRGSolver, local_spin, spin

THERMAL_WIDTH = 5.44  # of an inelastic step's slope, in T: Lambe and Jaklevic, Phys. Rev. 165, 821


def test_a_bath_from_a_loop_gives_the_curves_of_any_other():
    solver = NRGSolver(Anderson(0.4, -0.1), 0.01, n_z=2, n_keep=60)
    lone, in_loop = (
        solver.solve(Hybridization([-1, 1], [0.02, 0.04], self_consistent=flag))
        for flag in (False, True)
    )
    np.testing.assert_array_equal(in_loop.self_energy, lone.self_energy)
    np.testing.assert_array_equal(in_loop.spin_susceptibility, lone.spin_susceptibility)


@pytest.mark.slow
@pytest.mark.parametrize(("eps", "gamma", "T"), [(0.08, 0.01, 0.03), (-0.05, 0.006, 0.02)])
def test_a_resonance_narrower_than_the_temperature_keeps_its_height(eps, gamma, T):
    bath = Hybridization([-1, 1], [gamma, gamma], self_consistent=True)
    exact = second_order(bath, eps, T)
    rate, band = rate_on_mesh(NRGSolver(weak(eps), T, susceptibilities=False).solve(bath))
    assert rate.max() == pytest.approx(exact.max(), rel=0.04)
    assert np.mean((np.abs(rate - exact) < 2 * band)[np.abs(MESH) < 0.3]) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("U", [2.0, 2.2])
def test_a_plain_loop_converges_without_any_option(U):
    solver = NRGSolver(Anderson(U), 0.01, Lambda=4, n_z=2, n_keep=100, susceptibilities=False)
    omega = np.sinh(np.linspace(-9, 9, 1201)) / 1000
    gamma, changes = np.sqrt(np.maximum(1 - omega**2, 0)) / 2, []
    for _ in range(32):
        result = solver.solve(Hybridization(omega, gamma, onsite=-U / 2))
        new = np.pi / 4 * np.interp(omega, result.omega, result.spectral[:, 0])
        changes.append(np.abs(new - gamma) @ np.gradient(omega) / (np.pi / 4))
        gamma = new
    assert max(changes[-4:]) < 1e-3


def seen_by_a_tip(omega, curve, bias, T):
    x = np.linspace(-15, 15, 601)
    tip = 1 / np.cosh(x / 2) ** 2
    return np.array([tip @ np.interp(each + x * T, omega, curve) for each in bias]) / tip.sum()


def width_of_the_step(bias, conductance):
    slope = np.gradient(conductance, bias)
    return np.ptp(bias[slope > slope.max() / 2])


@pytest.mark.slow
@pytest.mark.parametrize(("size", "step", "T"), [(1, 1, 0.026), (1.5, 2, 0.06)])
def test_the_inelastic_step_of_a_spin_has_its_thermal_width_and_nothing_above(size, step, T):
    S = local_spin(0, size)
    model = Impurity(2 * (S @ spin(0)) + S.z * S.z, orbitals=1, sits_in_bath=True)
    result = NRGSolver(model, T, susceptibilities=False).solve(Hybridization.flat(1, 100))
    bias = step * np.linspace(0.5, 8, 3001)
    conductance = seen_by_a_tip(result.omega, result.t_matrix[:, 0], bias, T)
    assert 0.9 * THERMAL_WIDTH < width_of_the_step(bias, conductance) / T < 6.5
    above = conductance[bias > 1.3 * step]
    assert (above / np.minimum.accumulate(above)).max() < 1.03


@pytest.mark.slow
def test_the_step_of_a_spin_in_a_field_is_that_of_the_born_approximation():
    model, bath, T = Kondo(1e-4, B=0.01), Hybridization.flat(0.1), 3e-4
    result = NRGSolver(model, T, susceptibilities=False).solve(bath)
    bias = np.linspace(0, 0.08, 3201)
    ours, exact = (
        seen_by_a_tip(result.omega, curve, bias, T)
        for curve in (result.t_matrix[:, 0], born_transmission(model, bath, T, result.omega))
    )
    assert width_of_the_step(bias, exact) / T == pytest.approx(THERMAL_WIDTH, rel=0.03)
    assert width_of_the_step(bias, ours) / T < 6.5
    np.testing.assert_allclose(ours[bias > 0.013], exact[bias > 0.013], rtol=0.03)
