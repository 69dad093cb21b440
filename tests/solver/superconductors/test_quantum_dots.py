"""Dots between superconductors, against other codes, closed forms and exact relations."""

import numpy as np
import pytest
from scipy.integrate import quad, trapezoid
from scipy.optimize import brentq

from adanrg.solver import (
    AccuracyWarning,
    Anderson,
    Hybridization,
    Impurity,
    InputError,
    NRGSolver,
    Result,
    Unbiased,
    c,
    c_dag,
    n,
)

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::adanrg.solver.AccuracyWarning")]
bcs = Hybridization.bcs


def solve(model, bath, temperature=0.0, **settings):
    return NRGSolver(model, temperature, susceptibilities=False, **settings).solve(bath)


def leads_delta(z, gamma, gap, phase, width):
    """Between (d_up, d_dn^+), below the gap or on the imaginary axis."""
    total = 0
    for height, size, angle in np.broadcast(gamma, gap, phase):
        s, pair = np.sqrt(size**2 - z**2 + 0j), size * np.exp(1j * angle)
        total -= (
            2 * height / np.pi * np.arctan(width / s) / s * np.array([[z, pair], [pair.conj(), z]])
        )
    return total


def free_currents(inverse_green, phases, temperature):
    """Finite differences of F = -T sum_n ln det(1 / G), for a function of (i nu, phases)."""

    def slope(nu, lead):
        step = 1e-4 * np.eye(len(phases))[lead]
        after, before = (np.linalg.det(inverse_green(1j * nu, phases + s)) for s in (step, -step))
        return -np.log(abs(after / before)) / 2e-4

    if not temperature:
        return [quad(slope, 0, np.inf, (lead,))[0] / np.pi for lead in range(len(phases))]
    nus = np.pi * temperature * np.arange(1, 400, 2)
    return [2 * temperature * sum(slope(nu, lead) for nu in nus) for lead in range(len(phases))]


@pytest.fixture(scope="module")
def doublet():
    return NRGSolver(Anderson(2, -1)).solve(bcs(0.4, gap=1, half_bandwidth=100))


# The numbers of the next three tests are from rokzitko/qdjj_solver.
def test_a_doublet_below_a_singlet(doublet):
    assert doublet.subgap.energies[:2] == pytest.approx([0, 0.174387], abs=5e-4)
    assert doublet.subgap.spins.tolist() == [0.5, 0, 0]
    assert doublet.subgap.parities.tolist() == [1, 0, 0]
    assert doublet.double_occupancy[0] == pytest.approx(0.067301, abs=3e-4)
    assert abs(doublet.subgap.energies[1] - 0.174387) < doublet.subgap.errors["energies"][1] < 1e-3


def test_the_spin_of_that_doublet():
    result = solve(Anderson(2, -1, B=1e-7), bcs(0.4, gap=1, half_bandwidth=100))
    assert result.magnetization == pytest.approx(-0.42550, abs=3e-4)


def test_a_junction_in_a_field():
    result = solve(Anderson(2, -0.5, B=0.03), bcs([0.2, 0.2], 1, [0.3 * np.pi, -0.3 * np.pi], 100))
    assert result.subgap.energies == pytest.approx([0, 0.0248, 0.1581, 0.7654], abs=5e-4)
    assert result.subgap.spins.tolist() == [-0.5, 0.5, 0, 0]
    assert result.supercurrent == pytest.approx([-0.00940, 0.00940], rel=0.015)


def test_poles_and_continuum_hold_all_the_weight(doublet):
    omega, subgap = doublet.omega, doublet.subgap
    inside = np.abs(omega) < 1
    beside = np.abs(omega[:, None] - subgap.poles).min(axis=1) > 1e-6
    for curve in (doublet.spectral[:, 0], doublet.spectral_raw[:, 0]):
        assert not curve[inside & beside].any()
        assert trapezoid(curve * inside, omega) == pytest.approx(
            subgap.weights[:, 0].sum(), rel=1e-6
        )
        assert trapezoid(curve, omega) == pytest.approx(1, abs=1e-3)
    # The occupied part of the anomalous spectrum is the pairing.
    pairs = trapezoid(-doublet.anomalous_green[:, 0].imag / np.pi * (omega < 0), omega)
    assert pairs == pytest.approx(doublet.pairing[0], abs=3e-4)
    host = doublet.on_mesh(np.linspace(-60, 60, 3001))
    assert host.spectral[:, 0].sum() * 0.04 == pytest.approx(1, abs=3e-3)


def test_a_result_is_stored_whole(doublet, tmp_path):
    doublet.save(tmp_path / "dot.h5")
    loaded = Result.load(tmp_path / "dot.h5")
    for again in (loaded, loaded.rebroaden(Unbiased())):
        for name in ("spectral", "anomalous_self_energy", "anomalous_green_error", "supercurrent"):
            np.testing.assert_allclose(getattr(again, name), getattr(doublet, name), 1e-4, 1e-12)
        np.testing.assert_array_equal(again.subgap.weights, doublet.subgap.weights)
    with pytest.raises(InputError, match="conductance is not defined"):
        _ = loaded.conductance


@pytest.mark.parametrize(("gamma", "eps"), [(0.4, 0.3), (2.0, 0.0)])
def test_a_free_level_has_its_closed_forms(gamma, eps):
    result = solve(Anderson(0, eps), bcs(gamma, gap=1, half_bandwidth=1000))

    def inverse(omega):
        return (
            omega * np.eye(2) - np.diag([eps, -eps]) - leads_delta(omega, gamma, 1, 0, 1000)
        ).real

    bound = brentq(lambda omega: np.linalg.det(inverse(omega)), 0, 1 - 1e-12)
    assert result.subgap.poles == pytest.approx([-bound, bound], abs=1e-4)
    residues = [1e-8 * np.linalg.inv(inverse(pole + 1e-8))[0] for pole in (-bound, bound)]
    ours = np.column_stack([result.subgap.weights[:, 0], result.subgap.anomalous_weights])
    assert ours == pytest.approx(np.array(residues), abs=3e-4)
    for sign in (1, -1):
        omega = sign * (1 + np.geomspace(1e-3, 30, 300))
        rho = np.abs(omega) / np.sqrt(omega**2 - 1)
        exact = gamma * rho / np.pi * ((omega + eps) ** 2 + gamma**2)
        exact /= (omega**2 - eps**2 - gamma**2) ** 2 + (2 * gamma * omega * rho) ** 2
        assert np.interp(omega, result.omega, result.spectral_raw[:, 0]) == pytest.approx(
            exact, rel=0.03
        )


@pytest.mark.parametrize("temperature", [0.0, 0.2, 1.0])
def test_the_currents_of_three_unlike_leads(temperature):
    gamma, gap, phases = [0.3, 0.2, 0.4], [1, 1.5, 0.7], np.array([1.0, -1.0, 0.2])
    result = solve(Anderson(0, 0.2), bcs(gamma, gap, phases, 10), temperature, n_keep=130, n_z=4)

    def inverse(z, angles):
        return z * np.eye(2) - np.diag([0.2, -0.2]) - leads_delta(z, gamma, gap, angles, 10)

    exact = free_currents(inverse, phases, temperature)
    size = np.abs(exact).max()
    assert result.supercurrent == pytest.approx(exact, abs=0.015 * size)
    assert abs(result.supercurrent.sum()) < 1e-12
    assert abs(result.diagnostics["current_balance"]) < 0.01 * size
    assert np.all(np.abs(result.supercurrent - exact) < 2 * result.errors["supercurrent"])


def test_the_current_past_a_scatterer_in_the_bath():
    gamma, phases, weight = [0.3, 0.7], np.array([0.4, 2.0]), 20 / np.pi
    model = Impurity(3 * n(0), 1, sits_in_bath=True)
    result = solve(model, bcs(gamma, 1, phases, 10), n_keep=130, n_z=4)

    def inverse(z, angles):
        free = leads_delta(z, gamma, 1, angles, 10) * [[1, -1], [-1, 1]] / weight
        return np.eye(2) - free @ np.diag([3, -3])

    assert result.supercurrent == pytest.approx(free_currents(inverse, phases, 0), rel=0.015)


def test_an_asymmetric_junction_equals_its_symmetric_image():
    model, left, right, phase = Anderson(2, -1), 0.7, 0.2, 2.2
    tau = 4 * left * right / (left + right) ** 2
    image = 2 * np.arcsin(tau**0.5 * np.sin(phase / 2))
    one = solve(model, bcs([left, right], 1, [phase + 0.3, 0.3], 10))
    other = solve(model, bcs([0.45, 0.45], 1, [image / 2, -image / 2], 10))
    assert one.subgap.energies == pytest.approx(other.subgap.energies, abs=1e-5)
    assert abs(one.pairing) == pytest.approx(abs(other.pairing), abs=1e-5)
    slope = tau**0.5 * np.cos(phase / 2) / np.cos(image / 2)
    assert one.supercurrent == pytest.approx(slope * other.supercurrent, rel=1e-3)


def test_a_vanishing_gap_gives_the_normal_result():
    model, omega = Anderson(0.6, -0.2), np.outer([1, -1], np.geomspace(1e-5, 0.7, 200)).ravel()
    normal, paired = (solve(model, b) for b in (Hybridization.flat(0.1), bcs(0.1, gap=1e-8)))
    assert paired.occupation == pytest.approx(normal.occupation, abs=3e-4)
    assert paired.double_occupancy == pytest.approx(normal.double_occupancy, abs=3e-4)
    assert paired.quasiparticle_weight == pytest.approx(normal.quasiparticle_weight, rel=0.01)
    ours, theirs = (np.interp(omega, r.omega, r.spectral[:, 0]) for r in (paired, normal))
    assert ours == pytest.approx(theirs, abs=0.01 * theirs.max())


def test_a_normal_lead_beside_a_superconductor_reaches_its_fixed_point():
    result = solve(Anderson(0, 0.1), bcs([0.3, 0.1], gap=[0.1, 0]), n_keep=130, n_z=4)
    delta = leads_delta(1e-9j, [0.3, 0.1], [0.1, 0], 0, 1)
    exact = -np.linalg.inv(-np.diag([0.1, -0.1]) - delta)[0, 0].imag / np.pi
    raw = np.interp([1e-8, 1e-6, 1e-4], result.omega, result.spectral_raw[:, 0])
    assert raw == pytest.approx(exact, rel=0.03)
    assert result.supercurrent == pytest.approx(0, abs=1e-12)
    with pytest.raises(InputError, match="no states at all inside its gap"):
        _ = result.subgap


def test_two_dots_that_share_a_lead():
    lead, vector = bcs(0.5, 1, 0.7, 10), np.array([0.6, 0.8])
    gamma, anomalous = (
        np.multiply.outer(t, np.outer(vector, vector)) for t in (lead.gamma, lead.anomalous)
    )
    levels = np.array([[0.2, 0.1], [0.1, -0.3]])
    terms = [levels[a, b] * c_dag(a, s) * c(b, s) for a, b, s in np.ndindex(2, 2, 2)]
    bath = Hybridization(lead.omega, gamma, anomalous=anomalous)
    values = solve(Impurity(terms, 2), bath, 0.05, n_keep=200, n_z=2).matsubara(2)
    for z, normal, pairs in zip(
        1j * values.omega, values.green_raw, values.anomalous_green_raw, strict=True
    ):
        delta = np.kron(leads_delta(z, 0.5, 1, 0.7, 10), np.outer(vector, vector))
        exact = np.linalg.inv(z * np.eye(4) - np.kron(np.diag([1, -1]), levels) - delta)
        assert normal[::2, ::2] == pytest.approx(exact[:2, :2], abs=0.02)
        assert pairs == pytest.approx(exact[:2, 2:].diagonal(), abs=0.01)


def test_a_crossing_within_the_error_warns():
    # A free level's bound state reaches zero where B / 2 equals the pairing that the lead induces.
    induced = abs(leads_delta(0, 0.4, 1, 0, 10)[0, 1])
    with pytest.warns(AccuracyWarning, match="levels cross"):
        solve(Anderson(0, 0, B=2 * induced), bcs(0.4, 1, 0, 10), n_z=2)


@pytest.mark.slow
def test_the_levels_of_a_weakly_coupled_dot_have_errors_of_their_own_size():
    eps, gamma = 5e-5, 1e-4
    bath = Hybridization.bcs([gamma / 2] * 2, 1, [0.5, -0.5], 100)
    result = NRGSolver(Anderson(0, eps), n_z=2, susceptibilities=False).solve(bath)
    # Far inside the gap, the leads only pair the level, and renormalize it by Gamma / gap.
    coupling = gamma * 2 / np.pi * np.arctan(100)
    exact = np.hypot(eps, coupling * np.cos(0.5)) / (1 + gamma)
    error = result.subgap.errors["energies"][1]
    assert abs(result.subgap.energies[1] - exact) < 2 * error < 0.01 * exact
    assert not result.warnings
