"""Loops with several sites and with ligands, against smaller cells and direct sums over k."""

import numpy as np
import pytest
from alloy import Alloy
from cells import checkerboard, copper_oxide, distance, square, zone
from plugins import Hartree
from scipy.integrate import trapezoid
from scipy.linalg import block_diag
from scipy.optimize import brentq, fsolve
from scipy.special import expit
from scipy.stats import ortho_group, unitary_group

from adanrg.dmft import DMFT, Bands, Bethe, Scan, Solution, Square, TightBinding
from adanrg.dmft.iteration import rotated_sites
from adanrg.dmft.iteration.double_counting import DoubleCounting
from adanrg.dmft.iteration.symmetry import Operation
from adanrg.interfaces import read_wannier90
from adanrg.solver import (
    Anderson,
    HubbardHund,
    Hybridization,
    InputError,
    Kanamori,
    NRGSolver,
    ResonantLevel,
)

T, TWO = 0.05, [[0], [1]]
D_ONLY = {"correlated": [[0]], "double_counting": 0}
LEVELS, HOP = np.array([[0, 0.3], [0.3, 0.2]]), np.diag([0, -0.25])


def direct_sum(lattice, potential, mu, points=200):
    """Energies from mu, the weight of each orbital in each state, and the occupation per spin."""
    k = np.pad(zone(points), ((0, 0), (0, len(lattice.points) - 2)))
    energies, states = np.linalg.eigh(lattice.hamiltonian(k) + np.diag(potential))
    weights = np.abs(states) ** 2 / len(k)
    return energies - mu, weights, np.einsum("kmn,kn->m", weights, expit((mu - energies) / T))


def assert_spectra(solution, energies, weights, width):
    """Both are folded with one Gaussian, which the direct sum needs."""
    for centre in np.quantile(energies, np.linspace(0.02, 0.98, 9)):
        kernel = np.exp(-(((solution.omega - centre) / width) ** 2))[:, None]
        found = trapezoid(kernel * solution.spectral[:, ::2], solution.omega, axis=0)
        exact = np.einsum("kmn,kn->m", weights, np.exp(-(((energies - centre) / width) ** 2)))
        np.testing.assert_allclose(found, exact, atol=0.01 * exact.max())


def test_a_free_d_orbital_with_ligands_equals_the_direct_sum():
    lattice = copper_oxide(points=48)
    solution = DMFT(lattice, Hartree(Anderson(0), T), filling=4.8, **D_ONLY).run()
    energies, weights, occupation = direct_sum(lattice, np.zeros(3), solution.mu)
    assert solution.converged
    assert 2 * occupation.sum() == pytest.approx(4.8, abs=1e-3)
    np.testing.assert_allclose(solution.occupation, np.repeat(occupation, 2), atol=1e-3)
    assert_spectra(solution, energies, weights, 0.1)
    band = 2 * np.mean((energies + solution.mu) * expit(-energies / T), axis=0).sum()
    assert solution.kinetic_energy == pytest.approx(band, abs=3e-3)
    assert not solution.self_energy.any()


def test_free_graphene_equals_the_direct_sum(materials):
    lattice = read_wannier90(materials / "graphene_hr.dat")
    solution = DMFT(lattice, Hartree(Anderson(0), T), mu=0.7, correlated=TWO).run()
    assert solution.equivalent_sites == (0, 0)
    assert_spectra(solution, *direct_sum(lattice, np.zeros(2), 0.7)[:2], 0.5)


@pytest.mark.parametrize(
    ("double_counting", "v_dc"), [(0.9, lambda n: 0.9), ("FLL", lambda n: 1.5 * (n - 0.5))]
)
def test_the_double_counting_against_a_mean_field_written_out(double_counting, v_dc):
    lattice, U = copper_oxide(points=32), 1.5

    def occupations(n, mu):
        return 2 * direct_sum(lattice, [U * n / 2 - v_dc(n), 0, 0], mu, 40)[2]

    n, mu = fsolve(lambda x: [(o := occupations(*x))[0] - x[0], o.sum() - 4.9], [1.2, 0.8])
    options = {"correlated": [[0]], "double_counting": double_counting}
    solution = DMFT(lattice, Hartree(Anderson(U), T), filling=4.9, **options).run()
    assert solution.converged
    assert (solution.mu, solution.orbital_filling[0]) == pytest.approx((mu, n), abs=3e-3)
    assert solution.double_counting == pytest.approx([v_dc(n)], abs=3e-3)
    assert solution.self_energy[0] == pytest.approx([U * n / 2] * 2 + [0] * 4, abs=3e-3)


def test_the_three_formulas():
    U, J, N = 4.0, 0.6, np.array([1.3])
    mean_U, mean_J = U - 4 * J / 3, 5 * J / 3  # of three Kanamori orbitals
    expected = {
        "FLL": mean_U * (N - 0.5) - mean_J * (N / 2 - 0.5),
        "AMF": mean_U * (N - N / 6) - mean_J * (N / 2 - N / 6),
        "Held": (U - 2 * J) * (N - 0.5),
    }
    for name, value in expected.items():
        assert DoubleCounting(name, [Kanamori(3, U, J)]).potentials(N) == pytest.approx(value)
    energy = mean_U * N * (N - 1) / 2 - mean_J * N * (N / 2 - 1) / 2
    assert DoubleCounting("FLL", [Kanamori(3, U, J)]).energies(N) == pytest.approx(energy)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*the k-grid of")
def test_two_models_in_one_cell_and_their_file(tmp_path):
    lattice, U, file = (
        checkerboard(stagger=0.1, points=24),
        np.array([0.5, 1.5]),
        tmp_path / "loop.h5",
    )
    n = fsolve(lambda n: direct_sum(lattice, U * n, 0.3, 60)[2] - n, [0.5, 0.5])
    loop = DMFT(lattice, [Hartree(Anderson(each), T) for each in U], mu=0.3, correlated=TWO)
    solution = loop.run(checkpoint=file)
    assert solution.equivalent_sites == (0, 1)
    np.testing.assert_allclose(solution.occupation, np.repeat(n, 2), atol=1e-3)
    np.testing.assert_allclose(solution.orbital_double_occupancy, n**2, atol=1e-3)
    for again in (Solution.load(file), loop.run(checkpoint=file)):
        assert again.iterations == solution.iterations
        assert again.impurities[1].model == Anderson(1.5)
        np.testing.assert_array_equal(again.self_energy, solution.self_energy)
    other = DMFT(lattice, [Hartree(Anderson(each), T) for each in (0.5, 1)], 0.3, correlated=TWO)
    with pytest.raises(InputError, match=r"U is 1\.5 there"):
        other.run(checkpoint=file)
    scan = Scan(loop, "mu", [0.3, 0.4]).run(solution)
    assert scan["orbital_filling"][0] == pytest.approx(2 * n, abs=2e-3)


@pytest.mark.slow
def test_a_turned_site_has_the_turned_green_function(tmp_path):
    hop, levels = np.array([[-0.25, 0.05], [0.05, -0.15]]), np.diag([0.1, -0.1])
    turn, model = ortho_group.rvs(2, random_state=3), Kanamori(2, 0, 0)
    frames = block_diag(np.eye(2), turn)
    terms = {0: np.kron(np.eye(2), levels) + np.kron(1 - np.eye(2), hop)}
    terms[1] = np.kron([[0, 0], [1, 0]], hop)
    lattice = TightBinding({R: frames @ h @ frames.T for R, h in terms.items()}, 64)
    one = DMFT(TightBinding({0: levels, 1: hop}, 128), Alloy(model, 0.4), 0.1, tolerance=1e-3).run()
    loop = DMFT(lattice, Alloy(model, 0.4), 0.1, correlated=[[0, 1], [2, 3]], tolerance=1e-3)
    loop.run().save(tmp_path / "two.h5")
    two = Solution.load(tmp_path / "two.h5")
    assert (two.converged, len(two.impurities)) == (True, 1)
    assert two.filling == pytest.approx(2 * one.filling, abs=3e-3)
    for name in ("green_matrix", "self_energy_matrix"):
        small, large = (getattr(s, name)[np.searchsorted(s.omega, 0), ::2, ::2] for s in (one, two))
        np.testing.assert_allclose(
            large[2:, 2:], turn @ small @ turn.T, atol=0.01 * abs(small).max()
        )


@pytest.fixture(scope="module")
def one_band():
    solver = NRGSolver(Anderson(1.5), T)
    return solver, DMFT(Square(t_prime=-0.05), solver, filling=0.85).run()


@pytest.mark.slow
def test_a_doubled_cell_equals_the_one_band_loop(one_band):
    solver, expected = one_band
    solution = DMFT(checkerboard(-0.05), solver, filling=1.7, correlated=TWO).run()
    assert (solution.warnings, len(solution.impurities)) == ([], 1)
    assert (solution.mu, solution.filling) == pytest.approx((expected.mu, 1.7), abs=3e-3)
    assert distance(solution, expected, 2) < 0.02
    assert solution.total_energy == pytest.approx(2 * expected.total_energy, abs=3e-3)
    assert solution.resistivity == pytest.approx(expected.resistivity, rel=0.01)


@pytest.mark.slow
def test_a_band_among_six_empty_ones_equals_the_one_band_loop(one_band):
    solver, expected = one_band
    terms = {R: t * np.eye(7) for R, t in square(-0.05).items()}
    terms[0, 0] = np.diag([6.0, 7, 8, 0, 9, 10, 11])
    solution = DMFT(
        TightBinding(terms), solver, filling=0.85, correlated=[[3]], double_counting=0
    ).run()
    assert solution.warnings == []
    assert (solution.mu, solution.filling) == pytest.approx((expected.mu, 0.85), abs=3e-3)
    assert distance(solution, expected, 6) < 0.02
    assert trapezoid(solution.spectral, solution.omega, axis=0) == pytest.approx(1, abs=0.01)
    assert solution.resistivity == pytest.approx(expected.resistivity, rel=0.01)
    assert solution.thermopower == pytest.approx(expected.thermopower, rel=0.01)


@pytest.mark.slow
def test_a_bath_with_a_pole_and_gaps():
    """A flat ligand puts a pole into Delta."""
    lattice = Bands([Bethe(), Bethe(0)], [[0, 0.4], [0.4, -1.5]])
    solution = DMFT(lattice, NRGSolver(Anderson(2), T), filling=2.85, **D_ONLY).run()
    assert solution.warnings == []
    assert solution.iterations < 25
    free = DMFT(lattice, NRGSolver(Anderson(0), T), filling=2.85, **D_ONLY).run()
    energy = np.cos(angle := np.pi * (np.arange(500) + 0.5) / 500)
    bands = np.linalg.eigvalsh(energy[:, None, None] * np.diag([1, 0]) + lattice.local)
    mu = brentq(lambda mu: np.sin(angle) ** 2 @ expit((mu - bands) / T).sum(1) / 125 - 2.85, -1, 1)
    assert free.mu == pytest.approx(mu, abs=3e-3)


@pytest.mark.slow
def test_a_doped_cuprate_converges_to_a_smooth_self_energy():
    """Half of the weight of its Delta is in a pole, which moves with mu."""
    lattice, solver = copper_oxide(level=-3, t=1.3, t_pp=0.65), NRGSolver(Anderson(8), 0.025)
    solution = DMFT(lattice, solver, filling=4.85, correlated=[[0]], double_counting="FLL").run()
    assert solution.warnings == []
    assert solution.iterations < 20
    impurity = solution.impurity
    assert solution.occupation[:2] == pytest.approx(impurity.occupation, abs=2e-3)
    assert solution.double_counting == pytest.approx(
        8 * (impurity.occupation.sum() - 0.5), abs=0.03
    )
    damping = -np.interp(
        np.linspace(-7, -1, 25), impurity.omega, impurity.self_energy[:, 0, 0].imag
    )
    assert np.count_nonzero(np.diff(np.sign(np.diff(damping)))) <= 2


@pytest.mark.slow
def test_graphene_converges_with_an_interaction(materials):
    lattice = read_wannier90(materials / "graphene_hr.dat")
    solution = DMFT(lattice, NRGSolver(Anderson(6), T), filling=2, correlated=TWO).run()
    # At the Dirac point, the default grid's step in energy is above T.
    assert not solution.warnings
    assert solution.lattice.points[0] > lattice.points[0]
    assert solution.mu == pytest.approx(3)
    assert 0.1 < solution.double_occupancy < 0.22


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlated": [[0], [0]]}, "orbital 0 is listed twice"),
        ({"correlated": [[3]]}, "orbital 3 in correlated is out of range"),
        ({"correlated": [[-1]]}, "out of range"),
        ({"correlated": [[0.5]]}, "whole number"),
        ({"correlated": [0, 1]}, "orbitals of each site"),
        ({"correlated": [[]]}, "orbitals of each site"),
        ({"correlated": [[0], [1, 2]]}, r"site 1 of correlated has 2 orbital\(s\)"),
        ({"correlated": None}, "list the orbitals of each site in correlated"),
        ({"double_counting": None}, "double_counting is missing"),
        ({"double_counting": "LDA"}, "'FLL', 'AMF', 'Held'"),
        ({"double_counting": [1, 2]}, "one number or 1"),
        ({"double_counting": np.nan}, "double_counting"),
        ({"filling": 6}, "less than 6"),
        ({"ordering_vector": [0.5, 0.5]}, "for antiferromagnetic order"),
        ({"ordering_vector": [0.25, 0], "order": "antiferromagnetic"}, "each 0 or 0.5"),
        ({"solver": [Hartree(Anderson(1), T)] * 2}, "2 solvers"),
        ({"solver": [Hartree(Anderson(1), t) for t in (T, 1)], "correlated": TWO}, "temperature"),
        ({"solver": [Hartree(m, T) for m in (Anderson(1), ResonantLevel(0))]}, "spin, or none"),
    ],
)
def test_sites_that_cannot_be_are_refused(options, message):
    given = {"solver": Hartree(Anderson(1), T), "filling": 5} | D_ONLY | options
    with pytest.raises(InputError, match=message):
        DMFT(copper_oxide(), **given)


@pytest.mark.parametrize(
    "lattice",
    [
        TightBinding({(0, 0): LEVELS, (1, 0): HOP, (0, 1): HOP}, 32),
        Bands([Bethe(0), Square()], LEVELS),
    ],
)
def test_a_uniform_field_acts_on_ligands(lattice, tmp_path):
    B, mu, plain = 0.1, 0.1, TightBinding({(0, 0): LEVELS, (1, 0): HOP, (0, 1): HOP})
    loop = DMFT(lattice, Free(Anderson(0, B=B), T), mu, **D_ONLY)
    loop.run().save(tmp_path / "field.h5")
    solution = Solution.load(tmp_path / "field.h5")
    sums = [direct_sum(plain, [level] * 2, mu, 60) for level in (B / 2, -B / 2)]
    occupation = np.transpose([each[2] for each in sums]).ravel()
    np.testing.assert_allclose(solution.occupation, occupation, atol=1e-3)
    energy = sum(np.mean((e + mu) * expit(-e / T), axis=0).sum() for e, _, _ in sums)
    assert solution.total_energy == pytest.approx(energy, abs=1e-3)
    zeeman = B / 2 * occupation @ [1, -1, 1, -1]
    assert solution.kinetic_energy == pytest.approx(energy - zeeman, abs=1e-3)


class Free(Hartree):
    def solve(self, bath):
        result = super().solve(bath)
        result.local_energy = self.model.one_body().diagonal() @ result.occupation
        return result


def test_the_bands_of_a_ligand_split_in_the_field():
    lattice = TightBinding({0: LEVELS, 1: HOP}, 64)
    solution = DMFT(lattice, Hartree(Anderson(0, B=0.1), T), 0.1, **D_ONLY).run()
    path = [("a", 0), ("b", 0.1), "|", ("c", 0.3), ("d", 0.5)]
    bands = solution.spectral_along(path, [0.05], points=7, broadening=0.02)
    assert bands.labels == ["a", "b|c", "d"]
    assert bands.ticks / (2 * np.pi) == pytest.approx([0, 0.1, 0.3])
    assert bands.k.ravel() / (2 * np.pi) == pytest.approx([0, 0.05, 0.1, 0.3, 0.35, 0.4, 0.45, 0.5])
    assert bands.distance[2] == bands.distance[3]
    green = np.linalg.inv((0.2 + 0.02j) * np.eye(2) - lattice.hamiltonian(bands.k))
    np.testing.assert_allclose(bands.spectral[:, 0, 3], -green[:, 1, 1].imag / np.pi)
    for wrong in (["|", *path], [*path, "|"], path[1:], [*path[:2], None, *path[3:]]):
        with pytest.raises(InputError, match="path"):
            solution.spectral_along(wrong)


@pytest.mark.slow
@pytest.mark.parametrize("is_reversed", [False, True])
def test_a_turned_site_has_the_values_of_a_solve_in_its_own_frame(is_reversed):
    turn = Operation(np.kron(unitary_group.rvs(2, random_state=2), np.eye(2)), is_reversed)
    levels, omega = np.kron([[-0.5, 0.1j], [-0.1j, 0.5]], np.eye(2)), np.linspace(-1, 1, 5)
    solver = NRGSolver(
        HubbardHund(2, 0.6, 0.3), T, Lambda=6, n_z=2, n_keep=150, workers=1, susceptibilities=False
    )
    one, other = (
        solver.solve(Hybridization(omega, np.full(5, 0.1), h)) for h in (levels, turn(levels))
    )
    for name in ("occupation", "double_occupancy", "quasiparticle_weight"):
        expected = getattr(other, name)
        assert np.abs(getattr(one, name) - expected).max() > 0.02
        np.testing.assert_allclose(getattr(rotated_sites, name)(one, turn), expected, atol=4e-3)
