"""The grid that follows Gamma, and the branches of its chain."""

import numpy as np
import pytest
from baths import rough_bath
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import trapezoid

from adanrg.solver import Anderson, Hybridization, Kondo, NRGSolver, local_spin, spin
from adanrg.solver.bath.block_chain import block_chain, single_particle
from adanrg.solver.bath.channel import Continuum
from adanrg.solver.bath.grid import Axis
from adanrg.solver.bath.matrix_channel import MatrixContinuum
from adanrg.solver.bath.wilson_chain import wilson_chain
from adanrg.solver.problem import prepared

X = np.sin(np.linspace(-1, 1, 201) * np.pi / 2)
HUMP = np.sqrt(1 - X**2) / 4


def bands(lower, upper, width=1.0):
    return Continuum(np.append(lower + width * X, upper + width * X), np.tile(HUMP, 2))


def star(bath, z, Lambda=3):
    """Energies and weights of the chain's levels."""
    chain = wilson_chain(bath, edge=bath.band_edge, Lambda=Lambda, z=z, lowest=1e-4)
    matrix = np.diag(chain.onsite) + np.diag(chain.hopping[1:], -1)
    energies, vectors = np.linalg.eigh(matrix)
    return energies, (chain.hopping[0] * vectors[0]) ** 2


@pytest.mark.parametrize("power", [0, -0.5, 1, 2])
def test_a_power_law_keeps_the_logarithmic_grid_at_low_energies(power):
    energy = np.geomspace(1e-9, 1, 3000)
    axis = Axis.following(Continuum(energy, energy**power), 1, 3, 1e-6)
    ratios = axis.mapping(points := np.geomspace(1e-5, 1e-2, 10)) / points
    np.testing.assert_allclose(ratios, ratios[0], rtol=0.01)


@pytest.mark.parametrize(("centre", "width"), [(2, 1), (6, 1), (0.3, 0.01)])
def test_a_band_away_from_zero_gets_its_own_levels_however_narrow(centre, width):
    counts = [np.sum(star(bands(-centre, centre, width), z)[0] > 0) for z in (0.2, 0.5, 0.8)]
    assert 3 <= min(counts) <= max(counts) <= 6


def test_a_narrow_peak_on_a_flat_band_gets_levels():
    omega = np.linspace(-1, 1, 4001)
    bath = Continuum(omega, 0.05 + 5 * np.exp(-(((omega - 0.3) / 0.01) ** 2)))
    assert min(np.sum(np.abs(star(bath, z)[0] - 0.3) < 0.02) for z in (0.2, 0.5, 0.8)) >= 2


def test_a_weak_tail_over_three_logarithmic_intervals_gets_less_than_half_a_level():
    bath = Continuum(np.array([-30, -1, -1, 30.0]), np.array([1e-4, 1e-4, 1, 1]))
    levels = [np.sum(star(bath, z)[0] < -1) for z in (np.arange(8) + 1) / 8]
    assert np.mean(levels) < 0.5


@given(st.integers(0, 1000), st.floats(1.5, 10))
def test_stretching_keeps_the_weight_between_any_two_energies(seed, Lambda):
    bath, points = rough_bath(seed), np.geomspace(1e-3, 1, 9)
    axis = Axis.following(bath, 0.9, Lambda, 1e-4)
    mapped = Continuum(*axis.table(bath.omega, bath.gamma))
    np.testing.assert_allclose(axis.restore(axis.mapping(-points)), -points, rtol=1e-9)
    for sign, before, after in zip((1, -1), bath.sides, mapped.sides, strict=True):
        images = sign * axis.mapping(sign * points)
        np.testing.assert_allclose(after.weight_below(images), before.weight_below(points), 1e-8)


@pytest.mark.parametrize("bath", [bands(-3, 3), bands(0, 20), rough_bath(3)])
def test_averaging_over_z_still_restores_the_hybridization(bath):
    points = np.array([0.3 + 0.2j, -2.5 + 0.3j, 20 + 0.5j, 0.05j])
    stars = [star(bath, (k + 0.5) / 60) for k in range(60)]
    mean = np.mean([(weights / (points[:, None] - levels)).sum(1) for levels, weights in stars], 0)
    np.testing.assert_allclose(mean, bath.delta(points), rtol=5e-3)


def test_the_chain_is_smooth_in_gamma():
    omega = np.linspace(-2, 6, 1601)
    hoppings = []
    for centre in 3.5 + 1e-3 * np.arange(12):
        gamma = np.exp(-4 * omega**2) + 0.6 * np.exp(-4 * (omega - centre) ** 2)
        chain = wilson_chain(Continuum(omega, gamma), edge=5, Lambda=3, z=0.4, lowest=1e-3)
        hoppings.append(chain.hopping[:10])
    assert np.abs(np.diff(np.log(hoppings), 2, axis=0)).max() < 1e-4


def test_a_matrix_bath_is_refined_too():
    scalar, angle = bands(-4, 4), 0.3 * np.tile(X, 2)
    vector = np.column_stack([np.cos(angle), np.sin(angle)])
    matrices = np.eye(2) + vector[:, :, None] * vector[:, None, :]
    bath = MatrixContinuum(scalar.omega, scalar.gamma[:, None, None] * matrices)
    point, deltas = 4 + 0.3j, []
    for z in (np.arange(8) + 1) / 8:
        matrix = single_particle(block_chain(bath, edge=5, Lambda=3, z=z, lowest=1e-3), 2)
        assert len(matrix) >= 2 + 2 * 2 * 3
        inner = np.linalg.inv(point * np.eye(len(matrix) - 2) - matrix[2:, 2:])
        deltas.append(matrix[:2, 2:] @ inner @ matrix[2:, :2])
    exact = bath.delta(point)
    assert np.abs(np.mean(deltas, axis=0) - exact).max() < 0.01 * np.abs(exact).max()


OMEGA = bands(-6, 6).omega
LOPSIDED = np.append(HUMP, 0.4 * HUMP)


@pytest.mark.parametrize(
    ("model", "gamma", "symmetry"),
    [
        (Anderson(12, -6), np.tile(HUMP, 2), ("SU2_charge", "SU2_spin")),
        (Anderson(12, -5), LOPSIDED, ("U1_charge", "SU2_spin")),
        (Anderson(12, -6), np.column_stack([LOPSIDED, LOPSIDED[::-1]]), ("SU2_charge", "U1_spin")),
    ],
)
def test_branches_change_nothing_but_the_truncation(model, gamma, symmetry, monkeypatch):
    solver = NRGSolver(model, 0.1, Lambda=12, n_z=2, n_keep=1500, workers=1, susceptibilities=False)
    bath = Hybridization(OMEGA, gamma)
    assert solver._prepared(bath, solver.settings).chains(0.5)[0].links.parents
    with_side_coupling = solver.solve(bath)
    monkeypatch.setattr(prepared, "_UNOCCUPIED", np.inf)
    straight = solver.solve(bath)
    assert with_side_coupling.symmetry == symmetry
    np.testing.assert_allclose(with_side_coupling.occupation, straight.occupation, atol=1e-7)
    np.testing.assert_allclose(
        *(r.matsubara(9).green_raw for r in (with_side_coupling, straight)), atol=1e-6
    )
    omega = np.linspace(-8, 8, 801)
    curves = [
        np.interp(omega, r.omega, r.spectral_raw[:, 0]) for r in (with_side_coupling, straight)
    ]
    assert trapezoid(np.abs(curves[0] - curves[1]), omega) < 0.01


def test_a_bath_that_is_like_an_earlier_result_keeps_its_branches():
    """A branch that comes and goes makes a loop cycle."""
    solver = NRGSolver(Anderson(12, -6), 0.01, Lambda=4, n_z=2, n_keep=30, workers=1)

    def trees(bath, like=None):
        problem = solver._prepared(
            Hybridization(bath.omega, bath.gamma, like=like), solver.settings
        )
        return [problem.chains(z)[0].links.parents for z in (0.5, 1)]

    far, near = bands(-6, 5), bands(-1.1, 1.2)
    assert trees(far) != trees(near)
    earlier = solver.solve(Hybridization(far.omega, far.gamma))
    assert list(map(len, trees(near, like=earlier))) == list(map(len, trees(far)))


def test_a_spin_couples_to_both_of_two_far_bands():
    bath, J = bands(-6, 6), 0.4
    solver = NRGSolver(Kondo(J), 0.01, n_z=2, n_keep=100, workers=1, susceptibilities=False)
    result = solver.solve(Hybridization(bath.omega, bath.gamma))
    # The energy J S.s is -(3 / 8) J^2 (1 / 4) / 12 in second order, and its slope in J is S.s.
    assert result.expectation(local_spin() @ spin(0)) == pytest.approx(-J / 64, rel=0.1)


@pytest.mark.parametrize("centre", [1.2, 1.4, 1.7, 3])
def test_the_mean_over_z_leaves_no_ripples_on_a_level_inside_a_band(centre):
    """The doublon of a Mott insulator is such a level. Its G is not linear in Delta."""
    bath, points = bands(-centre, centre), centre + np.linspace(-1.2, 1.2, 200) + 0.03j
    stars = [star(bath, (k + 0.5) / 40) for k in range(40)]
    deltas = np.array([(weights / (points[:, None] - levels)).sum(1) for levels, weights in stars])
    mean = np.mean(1 / (points - centre - 2 * deltas), axis=0).imag
    exact = (1 / (points - centre - 2 * bath.delta(points))).imag
    assert np.abs(mean - exact).max() < 0.025 * np.abs(exact).max()
