"""Several flavours in continuous baths: closed forms, covariance and known fixed points."""

import numpy as np
import pytest
from scipy.special import entr, expit
from scipy.stats import unitary_group

from adanrg.solver import (
    Anderson,
    Conventional,
    Coulomb,
    Hybridization,
    Impurity,
    Kanamori,
    Kondo,
    NRGSolver,
    c,
    c_dag,
    n,
)
from adanrg.solver.bath.channel import Continuum
from adanrg.solver.bath.side_coupling import SideCoupling
from adanrg.solver.bath.wilson_chain import wilson_chain

OMEGA = np.linspace(-1, 1, 101)
BANDS = np.column_stack([0.2 * np.sqrt(1 - OMEGA**2), 0.12 + 0.05 * OMEGA])
LEVELS = np.array([[-0.1, 0.07], [0.07, 0.15]])
QUICK = {"susceptibilities": False, "workers": 1}


def turning(eigenvalues, angle=1.2, phase=1):
    """Its eigenvectors turn with the frequency, so no rotation makes it diagonal."""
    cos, sin = np.cos(angle * OMEGA), np.sin(angle * OMEGA)
    vectors = np.moveaxis(np.array([[cos, -sin * np.conj(phase)], [sin * phase, cos]]), 2, 0)
    return vectors * eigenvalues[:, None] @ vectors.conj().swapaxes(1, 2)


def spinless(levels, U=0.0):
    one_body = sum(value * c_dag(i) * c(j) for (i, j), value in np.ndenumerate(levels))
    return Impurity(one_body + U * n(0) * n(1), 2, spinful=False)


def free_error(result, gamma):
    """Against a quadrature of Gamma, relative to the largest element."""
    values, fine = result.matsubara(20), np.linspace(-1, 1, 20001)[1::2]
    table = np.apply_along_axis(lambda column: np.interp(fine, OMEGA, column), 0, gamma)
    z = 1j * values.omega[:, None]
    delta = np.tensordot(2 / len(fine) / (np.pi * (z - fine)), table, 1)
    exact = np.linalg.inv(z[:, :, None] * np.eye(2) - LEVELS - delta)
    return np.abs(values.green_raw - exact).max() / np.abs(exact).max()


NARROW = np.column_stack([BANDS[:, 0], 0.1 * np.maximum(1 - np.abs(OMEGA) / 0.06, 0)])
MATRICES = {
    "real": turning(BANDS),
    "complex": turning(BANDS, phase=np.exp(1j * (OMEGA + 0.5))),
    "rank one, turning": turning(BANDS * [1, 0], angle=0.5),
    "rank one, fixed": BANDS[:, :1, None] * np.array([[1, 0.5j], [-0.5j, 0.25]]),
    "unequal widths": turning(NARROW),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MATRICES)
def test_free_levels_in_a_matrix_bath(name):
    solver = NRGSolver(spinless(LEVELS), 0.01, Lambda=3, n_keep=300, **QUICK)
    assert free_error(solver.solve(Hybridization(OMEGA, MATRICES[name])), MATRICES[name]) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("gamma", [turning(BANDS), turning(BANDS, 0)], ids=["matrix", "diagonal"])
def test_a_unitary_rotates_g_and_changes_nothing_else(gamma):
    def solve(R):
        solver = NRGSolver(
            spinless(R @ LEVELS @ R.conj().T, 0.6), 0.01, n_z=2, Lambda=3, n_keep=120, **QUICK
        )
        return solver.solve(Hybridization(OMEGA, R @ gamma @ R.conj().T))

    unitary = unitary_group.rvs(2, random_state=1)
    plain, rotated = solve(np.eye(2)), solve(unitary)
    for name in ("green_raw", "green", "self_energy"):
        before, after = (getattr(result.matsubara(8), name) for result in (plain, rotated))
        np.testing.assert_allclose(after, unitary @ before @ unitary.conj().T, atol=1e-6)
    assert rotated.conductance == pytest.approx(plain.conductance, rel=1e-7)
    np.testing.assert_allclose(
        rotated.thermodynamics.entropy, plain.thermodynamics.entropy, atol=1e-7
    )
    points = np.linspace(-0.9, 0.9, 50)
    traces = [np.interp(points, r.omega, r.spectral.sum(axis=1)) for r in (plain, rotated)]
    np.testing.assert_allclose(*traces, rtol=2e-3)
    assert rotated.diagnostics["causality_violation"] < 0.02


def test_a_rotated_bath_and_tensor_get_their_symmetry_back():
    tensor, R = np.zeros((2,) * 4), unitary_group.rvs(2, random_state=2)
    tensor[0, 0, 0, 0], tensor[1, 1, 1, 1] = 0.8, 0.5
    rotated = np.einsum("ai,bj,ijkl,ck,dl->abcd", R, R, tensor, R.conj(), R.conj())
    bath = Hybridization(OMEGA, R @ turning(BANDS, 0) @ R.conj().T)
    symmetry = NRGSolver(Coulomb(rotated, -0.2), 0.01).estimate(bath).symmetry
    assert symmetry == ("U1_channel_charge", "SU2_spin")


def test_a_bath_that_mixes_spin_equals_the_one_along_its_axis():
    R = unitary_group.rvs(2, random_state=4)
    solver = NRGSolver(Anderson(0.8, -0.3), 0.01, Lambda=3, n_z=2, n_keep=150, **QUICK)
    along = solver.solve(Hybridization(OMEGA, BANDS)).matsubara(4)
    tilted = solver.solve(Hybridization(OMEGA, R @ turning(BANDS, 0) @ R.conj().T))
    assert tilted.symmetry == ("U1_charge",)
    np.testing.assert_allclose(tilted.matsubara(4).green, R @ along.green @ R.conj().T, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("interleaved", "n_keep"), [(False, 800), (True, 1600)])
def test_uncoupled_orbitals_equal_separate_runs(interleaved, n_keep):
    levels, options = (-0.3, -0.35), {"Lambda": 4, "n_z": 4, "susceptibilities": False}
    both = Impurity(sum(0.8 * n(i, "up") * n(i, "dn") + levels[i] * n(i) for i in (0, 1)), 2)
    solver = NRGSolver(both, 0.01, n_keep=n_keep, interleaved=interleaved, **options)
    result = solver.solve(Hybridization(OMEGA, BANDS))
    for i, level in enumerate(levels):
        alone = NRGSolver(Anderson(0.8, level), 0.01, **options).solve(
            Hybridization(OMEGA, BANDS[:, i])
        )
        assert result.occupation[2 * i] == pytest.approx(alone.occupation[0], abs=3e-4)
        green = result.matsubara(20).green[:, 2 * i, 2 * i]
        np.testing.assert_allclose(green, alone.matsubara(20).green[:, 0, 0], rtol=0.015)


@pytest.mark.parametrize("z", [0.125, 0.5, 1])
def test_the_hoppings_of_interleaved_channels_fall_evenly(z):
    solver = NRGSolver(spinless(LEVELS, 0.6), 1e-9, Lambda=4, interleaved=True)
    chains = solver.wilson_chain(Hybridization([-1, 1], [[0.2, 0.1]] * 2), z)
    hoppings = np.sort(np.concatenate([chain.hopping for chain in chains]))
    hoppings = hoppings[(hoppings > 1e-8) & (hoppings < 1e-5)]
    assert len(hoppings) > 16
    np.testing.assert_allclose(hoppings[1:] / hoppings[:-1], 4**0.25, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["diagonal", "real"])
def test_interleaved_and_standard_grids_agree(name):
    gamma = MATRICES.get(name, turning(BANDS, 0))
    solver = NRGSolver(spinless(LEVELS, 0.6), 0.01, Lambda=3, n_keep=200, **QUICK)
    standard, interleaved = (
        each.solve(Hybridization(OMEGA, gamma))
        for each in (solver, solver.replace(interleaved=True, n_keep=400))
    )
    assert len(interleaved.flow.scale) > 1.7 * len(standard.flow.scale)
    np.testing.assert_allclose(interleaved.occupation, standard.occupation, atol=3e-3)
    np.testing.assert_allclose(
        interleaved.matsubara(8).green, standard.matsubara(8).green, atol=0.03
    )
    first, second = standard.thermodynamics, interleaved.thermodynamics
    bars = first.errors["entropy"] + second.errors["entropy"]
    assert np.all(np.abs(first.entropy - second.entropy) < 2 * bars + 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("J", "entropy"), [(0.6, 0.5), ((0.8, 0.4), 0)])
def test_two_equal_channels_leave_half_of_ln_2(J, entropy):
    solver = NRGSolver(Kondo(J, channels=2), 1e-6, n_keep=250, susceptibilities=False)
    result = solver.solve(Hybridization.flat(0.1))
    np.testing.assert_allclose(result.thermodynamics.entropy[:10] / np.log(2), entropy, atol=0.01)
    # The pole of Sigma in the channel that screens must not steer the other's stretch.
    assert result.diagnostics["self_energy_stretch"] == pytest.approx(1, abs=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*to meet its sum rules")
def test_three_bands_screen_orbitals_before_spin():
    momentum = sum(1j * c_dag(0, s) * c(1, s) for s in ("up", "dn"))
    correlators = {"orbital": momentum + momentum.dagger}
    solver = NRGSolver(Kanamori(3, 1, 0.2, -0.62), 1e-6, correlators=correlators)
    result = solver.solve(Hybridization.flat(0.04))
    assert result.symmetry == ("U1_charge", "SU2_spin", "SO3_orbital")
    assert result.occupation.sum() == pytest.approx(2, abs=0.15)
    orbital_scale = result.omega[np.argmax(-result.correlators["orbital"].imag)]
    assert orbital_scale > 3 * result.kondo_temperature
    # The two scales need fewer states than the height of the resonance, whose error must be told.
    height, friedel = (
        result.t_matrix[result.omega == 0, 0],
        np.sin(np.pi * result.occupation[0]) ** 2,
    )
    assert height == pytest.approx(friedel, rel=0.06)
    assert height == pytest.approx(friedel, rel=0.02) or "n_keep" in " ".join(result.warnings)
    # The numerical floor of Im Sigma must not pass for a heavy quasiparticle.
    assert result.quasiparticle_weight[0] > result.kondo_temperature / (2 * 0.04)


def test_correlators_on_the_real_axis_equal_the_built_in_curves():
    correlators = {"charge": n(0), "electron": c(0, "dn")}
    solver = NRGSolver(
        Anderson(0.8, -0.3), 0.01, Lambda=3, n_z=2, n_keep=80, correlators=correlators
    )
    result = solver.solve(Hybridization.flat(0.1))
    for each in (result, result.rebroaden(Conventional())):
        np.testing.assert_allclose(
            each.correlators["charge"], -each.charge_susceptibility, atol=1e-9
        )
        np.testing.assert_allclose(each.correlators["electron"], each.green_raw[:, 1, 1], atol=1e-9)
    static = -result.matsubara(1).correlators["charge"][0]
    assert static == pytest.approx(result.static_charge_susceptibility)


@pytest.mark.parametrize("z", [0.25, 0.5, 0.75, 1])
@pytest.mark.parametrize("slope", [0, 0.3])
def test_rounding_does_not_decide_which_levels_leave_the_chain(z, slope):
    def parents(unit):
        bath = Continuum(np.array([-unit, unit]), 0.04 * unit * np.array([1 - slope, 1 + slope]))
        options = {"edge": unit, "Lambda": 6, "z": z, "lowest": 1e-6 * unit, "sites": None}
        side_coupling = SideCoupling(unit / 3, 1e-5 * unit, untruncated_sites=2)
        return wilson_chain(
            bath, symmetric=not slope, side_coupling=side_coupling, **options
        ).parents

    assert len({parents(unit) for unit in np.geomspace(0.1, 10, 12)}) == 1


def test_defaults_follow_the_coupled_channels():
    solver = NRGSolver(Kanamori(2, 1, 0.1, -0.5), 0.01)
    two, one = (solver.estimate(Hybridization(OMEGA, BANDS * [1, k])) for k in (1, 0))
    assert (one.Lambda, two.Lambda) == (3, 8)
    assert two.seconds > one.seconds
    assert (
        NRGSolver(Anderson(1), 0.01)
        .replace(model=solver.model)
        .estimate(Hybridization(OMEGA, BANDS))
        == two
    )
    assert (
        NRGSolver(Kanamori(3, 1, 0.1, [0, 0, 0.1]), 0.01)
        .estimate(Hybridization.flat(0.1))
        .interleaved
    )


@pytest.mark.slow
def test_the_hubbard_peaks_of_two_uncoupled_orbitals_are_those_of_one():
    bath, omega = Hybridization.flat(0.05), np.linspace(0.1, 0.7, 300) * np.c_[[-1, 1]]
    models = Anderson(0.6, -0.26), Kanamori(2, 0.6, 0, -0.26, U_prime=0)
    results = (NRGSolver(model, 5e-3, **QUICK).solve(bath) for model in models)
    one, two = (np.interp(omega, result.omega, result.spectral[:, 0]) for result in results)
    np.testing.assert_allclose(two.max(axis=1), one.max(axis=1), rtol=0.05)


@pytest.mark.slow
def test_the_defaults_give_the_free_g_of_a_complex_bath_that_turns():
    solver = NRGSolver(Kanamori(2, 0, 0, LEVELS), 0.1, **QUICK)
    values = solver.solve(Hybridization(OMEGA, MATRICES["complex"])).matsubara(20)
    assert np.abs(values.green_raw - values.green).max() < 0.01 * np.abs(values.green).max()


@pytest.mark.slow
def test_the_raw_spectrum_of_su4_obeys_friedels_rule_near_quarter_filling():
    gamma, model = 1e-3, Kanamori(2, 9e-3, 0, -4e-3)
    result = NRGSolver(model, 0, lowest_frequency=1e-7, **QUICK).solve(Hybridization.flat(gamma))
    height = np.pi * gamma * np.interp(0, result.omega, result.spectral_raw[:, 0])
    assert result.occupation[0] == pytest.approx(0.25, abs=0.03)
    assert height == pytest.approx(np.sin(np.pi * result.occupation[0]) ** 2, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("levels", "bound"), [([0.2, -0.05], 0.01), ([0.2, -0.05, 0.1], 0.04)])
def test_the_entropy_of_free_levels_up_to_the_band_edge_and_beyond(levels, bound):
    solver = NRGSolver(Kanamori(len(levels), 0, 0, levels), 0.1, n_z=4, **QUICK)
    values = solver.solve(Hybridization.flat(0.08)).thermodynamics
    band = np.linspace(-1, 1, 801)[1::2]

    def entropy(energies):
        x = energies / values.temperature[:, None]
        return 2 * (entr(expit(x)) + entr(expit(-x))).sum(axis=1)

    exact = 0
    for level in levels:
        star = np.diag([level, *band])
        star[1:, 0] = np.sqrt(0.08 / np.pi * 2 / len(band))
        exact += entropy(np.linalg.eigvalsh(star)) - entropy(band)
    np.testing.assert_allclose(values.entropy, exact, atol=bound)
