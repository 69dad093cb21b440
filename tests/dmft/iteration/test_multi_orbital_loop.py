"""Loops of several orbitals. Most use a stand-in for the solver, which takes no time."""

import numpy as np
import pytest
from alloy import Alloy
from scipy.integrate import trapezoid
from scipy.special import expit
from scipy.stats import unitary_group

from adanrg.dmft import DMFT, Bands, Bethe, Square, Tabulated, TightBinding
from adanrg.dmft.iteration.hartree import MeanField
from adanrg.dmft.loop import Run
from adanrg.solver import Anderson, Impurity, InputError, Kanamori, c, c_dag, n

FREE = Kanamori(2, 0, 0)
WIDE_AND_NARROW = Bands([Bethe(1.0), Bethe(0.5)])
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def on(omega, solution, curves):
    columns = curves.reshape(len(curves), -1).T
    values = np.column_stack([np.interp(omega, solution.omega, column) for column in columns])
    return values.reshape(len(omega), *curves.shape[1:])


def first_bath(lattice, model, **density):
    return Run(DMFT(lattice, Alloy(model, 0), **density)).first_baths()[0]


def t2g(mixing=0.0, points=8):
    """Each orbital hops within its plane, and to the others along the diagonals."""

    def hamiltonian(*k):
        cos, sin = np.cos(k), np.sin(k)
        return np.diag(-0.5 * (cos.sum() - cos) - mixing * sin**2) + mixing * np.outer(sin, sin)

    return TightBinding.from_k(hamiltonian, 3, points)


def test_free_bands_keep_their_densities_of_states_and_crystal_fields():
    bands, levels = [Bethe(), Square(0.15), Tabulated([0, 1], [1, 1])], np.array([0.1, -0.1, -0.4])
    model = Kanamori(3, 0, 0, eps=[0, 0.2, 0])
    solution = DMFT(Bands(bands, levels - [0, 0.2, 0]), Alloy(model, 0), filling=2.5).run()
    assert solution.converged
    assert solution.filling == pytest.approx(2.5, abs=1e-3)
    kinetic = 0
    for m, band in enumerate(bands):
        energy = solution.omega + solution.mu - levels[m]
        dos, fermi = band.dos(energy), expit(-solution.omega / 0.02)
        assert trapezoid(np.abs(solution.spectral[:, 2 * m] - dos), energy) < 1e-3
        assert solution.orbital_filling[m] == pytest.approx(
            2 * trapezoid(dos * fermi, energy), abs=2e-3
        )
        kinetic += 2 * trapezoid((energy + levels[m] - model.eps[m]) * dos * fermi, energy)
    assert solution.kinetic_energy == pytest.approx(kinetic, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("mu", [0, 0.2])
def test_decoupled_bands_equal_two_loops_of_one_band(mu):
    both = DMFT(WIDE_AND_NARROW, Alloy(FREE, 0.7), mu, tolerance=1e-4).run()
    singles = [
        DMFT(band, Alloy(Anderson(0), 0.7), mu, tolerance=1e-4).run()
        for band in WIDE_AND_NARROW.bands
    ]
    assert all(each.converged for each in (both, *singles))
    for m, single in enumerate(singles):
        difference = on(both.omega, single, single.spectral[:, 0]) - both.spectral[:, 2 * m]
        assert trapezoid(np.abs(difference), both.omega) < 2e-3
        assert both.orbital_filling[m] == pytest.approx(single.filling, abs=3e-4)
    assert both.kinetic_energy == pytest.approx(sum(s.kinetic_energy for s in singles), rel=2e-3)
    assert 1 / both.resistivity == pytest.approx(sum(1 / s.resistivity for s in singles), rel=5e-3)
    sigma = sum(s.optical_conductivity([0.3, 0.8]).sigma for s in singles)
    np.testing.assert_allclose(both.optical_conductivity([0.3, 0.8]).sigma, sigma, rtol=5e-3)


@pytest.mark.slow
def test_rotated_hoppings_give_the_rotated_solution():
    turn = unitary_group.rvs(2, random_state=0)
    terms = {0: np.array([[0, 0.1], [0.1, 0.2]]), 1: np.diag([-0.5, -0.25])}
    plain, rotated = (
        DMFT(
            TightBinding({R: u @ H @ u.conj().T for R, H in terms.items()}, 64),
            Alloy(FREE, 0.4),
            filling=1.6,
        ).run()
        for u in (np.eye(2), turn)
    )
    assert plain.converged
    assert rotated.converged
    assert rotated.mu == pytest.approx(plain.mu, abs=5e-4)
    assert rotated.kinetic_energy == pytest.approx(plain.kinetic_energy, abs=1e-3)
    omega, turn = np.linspace(-1.5, 1.5, 301), np.kron(turn, np.eye(2))
    expected = turn @ on(omega, plain, plain.green_matrix) @ turn.conj().T
    assert np.abs(on(omega, rotated, rotated.green_matrix) - expected).mean() < 1e-3
    assert rotated.resistivity == pytest.approx(plain.resistivity, rel=0.01)
    k = np.arange(200)[:, None] * np.pi / 100
    summed = plain.spectral_at_k(k, [0.1]).mean(axis=0)
    np.testing.assert_allclose(summed, on([0.1], plain, plain.spectral), rtol=0.01)


def test_off_diagonal_levels_split_equal_bands():
    mixed = DMFT(Bethe(), Alloy(Kanamori(2, 0, 0, eps=[[0, 0.2], [0.2, 0]]), 0.5), mu=0.1).run()
    split = DMFT(Bands([Bethe()] * 2, [0.2, -0.2]), Alloy(FREE, 0.5), mu=0.1).run()
    assert (mixed.converged, split.converged) == (True, True)
    green = on(split.omega, mixed, mixed.green_matrix)
    for m, sign in enumerate((1, -1)):
        error = green[:, 0, 0] + sign * green[:, 0, 2] - split.green[:, 2 * m]
        assert trapezoid(np.abs(error), split.omega) < 0.01
    with pytest.raises(InputError, match="mix the flavours"):
        _ = mixed.resistivity


def test_a_transverse_field_acts_as_a_longitudinal_one():
    flip = 0.15 * c_dag(0, "up") * c(0, "dn")
    along_x = DMFT(Bethe(), Alloy(Impurity(flip + flip.dagger, 1), 0.5), mu=0.1).run()
    along_z = DMFT(Bethe(), Alloy(Anderson(0, B=0.3), 0.5), mu=0.1).run()
    assert (along_x.converged, along_z.converged) == (True, True)
    assert along_x.filling == pytest.approx(along_z.filling, abs=3e-4)
    assert along_x.kinetic_energy == pytest.approx(along_z.kinetic_energy, abs=3e-4)


def test_errors_of_the_solver_do_not_break_the_symmetry():
    bias = 1e-3 * np.diag([1, 2, 0, -1, 3, 0]) + 1e-4 * (1 - np.eye(6))
    solver = Alloy(Kanamori(3, 0.2, 0.03), 0.5, hartree=0.35, bias=bias)
    solution = DMFT(Bethe(), solver, filling=3, tolerance=0.01).run()
    assert solution.mu == pytest.approx((0.2 + 2 * (0.4 - 0.15)) / 2, abs=1e-15)
    for bath in solver.baths:
        assert bath.gamma.shape[1:] == (3,)
        assert np.array_equal(bath.gamma, bath.gamma[::-1, [1, 2, 0]])
        assert np.array_equal(bath.onsite, -solution.mu * np.eye(6))


def test_the_bath_has_the_symmetry_of_the_problem_and_no_more():
    cubic = first_bath(t2g(0.1), Kanamori(3, 1, 0.1), filling=1).gamma
    assert cubic.shape[1:] == (3,)
    assert np.array_equal(cubic, cubic[:, [1, 2, 0]])
    split = first_bath(Bethe(), Kanamori(3, 1, 0.1, eps=[0, 0, 1e-9]), filling=1).gamma
    assert np.array_equal(split[:, 0], split[:, 1])
    assert not np.array_equal(split[:, 0], split[:, 2])
    assert first_bath(Bethe(), Kanamori(2, 1, 0.1, B=1e-9), filling=1).gamma.shape[1:] == (4,)
    # The orbitals of a triangular lattice's doublet are equivalent, though its axes are oblique.
    bonds = {(1, 0): 0, (0, 1): np.pi / 3, (-1, 1): 2 * np.pi / 3}
    lobes = {R: np.array([np.cos(angle), np.sin(angle)]) for R, angle in bonds.items()}
    triangular = TightBinding({R: 0.3 * np.outer(v, v) for R, v in lobes.items()}, 12)
    doublet = first_bath(triangular, Kanamori(2, 1, 0.1), filling=1).gamma
    assert doublet.shape[1:] == (2,)
    assert np.array_equal(doublet[:, 0], doublet[:, 1])


def test_spin_orbit_coupling_gives_the_bands_of_j():
    moment = -1j * np.cross(np.eye(3)[:, None], np.eye(3)).transpose(2, 0, 1)
    coupling = 0.1 * sum(np.kron(L, s) for L, s in zip(moment, PAULI, strict=True))
    lattice = TightBinding({0: coupling, 1: -0.5 * np.eye(6)}, 64, spinors=True)
    solution = DMFT(lattice, Alloy(Kanamori(3, 0, 0), 0), mu=0.3).run()
    assert solution.converged
    levels, vectors = np.linalg.eigh(coupling)
    chain = -1j / np.sqrt(1 - (0.3 - levels) ** 2)
    expected = (vectors * chain) @ vectors.conj().T
    np.testing.assert_allclose(on([0], solution, solution.green_matrix)[0], expected, atol=0.02)


def test_the_mean_field_of_any_model():
    assert MeanField(Kanamori(2, 2, 0.3))(0.5) == pytest.approx(np.eye(4) * (2 + 4 - 1.5) / 2)
    assisted = 0.4j * c_dag(0, "up") * c(1, "up") * n(0, "dn")
    model = Impurity(2 * n(1, "up") * n(1, "dn") + assisted + assisted.dagger, 2)
    expected = np.diag([0, 0, 0.6, 0.6]).astype(complex)
    expected[0, 2], expected[2, 0] = 0.12j, -0.12j
    np.testing.assert_allclose(MeanField(model)(0.3), expected, atol=1e-14)


@pytest.mark.slow
def test_every_start_reaches_the_same_solution():
    def run(start, lattice=WIDE_AND_NARROW):
        return DMFT(lattice, Alloy(FREE, 0.7), filling=1.5, tolerance=1e-3).run(start)

    metal = run("metal")
    for start in ("insulator", metal, run("metal", Bands([Bethe()] * 2, [[0, 0.1], [0.1, 0]]))):
        solution = run(start)
        assert solution.converged
        np.testing.assert_allclose(solution.orbital_filling, metal.orbital_filling, atol=2e-3)
    with pytest.raises(InputError, match="the start has 2 orbital"):
        DMFT(Bethe(), Alloy(Anderson(0), 0), mu=0).run(metal)


@pytest.mark.parametrize(
    ("lattice", "model", "options", "message"),
    [
        (WIDE_AND_NARROW, Anderson(1), {}, r"has 2 orbital\(s\) and the model 1"),
        (TightBinding({1: np.eye(2)}), Anderson(1), {}, "set spinors"),
        (Bands([Bethe(), Square()]), Kanamori(2, 1, 0, [[0, 1], [1, 0]]), {}, "one shape"),
        (Tabulated([0, 1], [0, 2]), FREE, {"order": "antiferromagnetic"}, "use a TightBinding"),
        (
            Bethe(),
            Impurity(c(0, "up") * c(0, "dn") + c_dag(0, "dn") * c_dag(0, "up"), 1),
            {},
            "charge",
        ),
        (WIDE_AND_NARROW, None, {}, "attribute model"),
    ],
)
def test_a_problem_that_the_loop_cannot_treat_is_refused(lattice, model, options, message):
    with pytest.raises(InputError, match=message):
        DMFT(lattice, Alloy(model, 0), mu=0, **options)
