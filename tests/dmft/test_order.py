"""Magnetic order on any lattice, against mean fields written out and the one-band loop."""

import json

import numpy as np
import pytest
from cells import cell_of, checkerboard, distance, square, zone
from plugins import Hartree
from scipy.optimize import brentq, fsolve
from scipy.special import expit

from adanrg.core.storage import migration
from adanrg.dmft import DMFT, Bands, Bethe, Solution, Square, TightBinding
from adanrg.dmft.iteration.requirements import stored_sites
from adanrg.dmft.lattices.descriptions import describe_lattice
from adanrg.dmft.lattices.sites import Sites
from adanrg.interfaces import read_wannier90
from adanrg.solver import Anderson, InputNotice, Kanamori, NRGSolver

T, TWO, NEEL = 0.05, [[0], [1]], {"order": "antiferromagnetic"}


def spin_density_wave(here, there, U, mu):
    """The filling and the moment, if order couples the band energies `here` and `there`."""

    def miss(x):
        gap = U * x[1]
        split = np.hypot((here - there) / 2, gap)
        middle = (here + there) / 2 + U * x[0] / 2 - mu
        lower, upper = expit((split - middle) / T), expit((-split - middle) / T)
        return np.mean(lower + upper) - x[0], np.mean((lower - upper) * gap / split) / 2 - x[1]

    return fsolve(miss, [1, 0.4])


@pytest.mark.parametrize(
    ("lattice", "second", "options", "shift"),
    [
        (Square(t_prime=-0.06), -0.06, {}, [np.pi, np.pi]),
        (TightBinding(square(-0.2), 40), -0.2, {"ordering_vector": [0, 0.5]}, [0, np.pi]),
        (checkerboard(-0.06, points=32), -0.06, {"correlated": [[0], [1]]}, [np.pi, np.pi]),
    ],
)
def test_mean_field_order_with_a_second_hopping(lattice, second, options, shift, tmp_path):
    plain, k, U, mu = TightBinding(square(second)), zone(80), 2.0, 0.9
    here, there = (plain.hamiltonian(each).real.ravel() for each in (k, k + shift))
    filling, moment = spin_density_wave(here, there, U, mu)
    DMFT(lattice, Hartree(Anderson(U), T), mu, **NEEL, **options).run().save(tmp_path / "a.h5")
    solution = Solution.load(tmp_path / "a.h5")
    assert (solution.converged, solution.equivalent_sites) == (True, (0, 0))
    assert solution.moments == pytest.approx([moment, -moment], abs=1e-3)
    assert solution.staggered_moment > 0.3
    assert solution.orbital_filling[0] == pytest.approx(filling, abs=1e-3)
    if "correlated" not in options:
        bands = solution.spectral_along([("a", 0.1, 0.2), ("b", 0, 0)], [0.3], broadening=0.1)
        a, b = (plain.hamiltonian(bands.k + q).real.ravel() for q in (0, np.array(shift)))
        z = 0.3 + 0.1j + mu - U * filling / 2
        unfolded = -(1 / (z - a - (U * moment) ** 2 / (z - b))).imag / np.pi
        np.testing.assert_allclose(bands.spectral[:, 0, 0], unfolded, rtol=0.02)


def test_two_orbitals_order_each_with_its_own_band():
    lattice, k = Bands([Square(0.25), Square(0.4)]), zone(80)
    model = Kanamori(2, 1.5, 0, U_prime=0)
    solution = DMFT(lattice, Hartree(model, T), filling=2, **NEEL).run()
    found = -np.diff(solution.occupation.reshape(2, 2)).ravel() / 2
    for t, moment in zip((0.25, 0.4), found, strict=True):
        band = -2 * t * np.cos(k).sum(axis=1)
        assert moment == pytest.approx(spin_density_wave(band, -band, 1.5, 0.75)[1], abs=1e-3)


@pytest.mark.parametrize("lattice", [Square(), TightBinding(square(), 40)])
def test_a_stoner_ferromagnet(lattice):
    band, U, filling = -0.5 * np.cos(zone(100)).sum(axis=1), 2.2, 0.6

    def level(n):
        return brentq(lambda mu: expit((mu - band) / T).mean() - n, -3, 3)

    m = brentq(lambda m: level(filling / 2 + m) - level(filling / 2 - m) - 2 * U * m, 0.05, 0.29999)
    loop = DMFT(lattice, Hartree(Anderson(U), T), filling=filling, order="ferromagnetic")
    solution = loop.run()
    assert solution.converged
    assert (solution.magnetization, solution.staggered_moment) == pytest.approx((m, 0), abs=2e-3)
    weak = DMFT(Bethe(), Hartree(Anderson(0.5), T), filling=filling, order="ferromagnetic").run()
    assert abs(weak.magnetization) < 1e-3


@pytest.mark.slow
def test_neel_order_from_hoppings_equals_the_one_band_loop():
    solver = NRGSolver(Anderson(2), T)
    expected = DMFT(Square(), solver, filling=1, **NEEL).run()
    solution = DMFT(checkerboard(), solver, filling=2, correlated=[[0], [1]], **NEEL).run()
    assert solution.converged
    assert (solution.mu, solution.filling) == pytest.approx((1, 2), abs=3e-3)
    assert solution.staggered_moment == pytest.approx(expected.staggered_moment, abs=5e-3)
    assert distance(solution, expected) < 0.02


@pytest.mark.filterwarnings("ignore:the k-grid of|.*the loop did not converge")
def test_a_cell_of_four_sites_from_a_file(materials):
    lattice = read_wannier90(materials / "afm_dim2_hr.dat", [16, 16, 1])
    band = -2 * np.cos(zone(80)).sum(axis=1)

    def run(sites, **options):
        solver = Hartree(Anderson(4), T)
        return DMFT(lattice, solver, filling=4, correlated=sites, **NEEL, **options).run()

    moment = spin_density_wave(band, -band, 4, 2)[1]
    assert run([[0], [1], [3], [2]]).staggered_moment == pytest.approx(moment, abs=1e-3)
    with pytest.warns(InputNotice, match="many neighbours parallel"):
        run([[0], [1], [2], [3]], max_iterations=1)


def bilayer(rung):
    hop = -0.25 * np.eye(2)
    return TightBinding({(0, 0): rung * (np.eye(2) - 1), (1, 0): hop, (0, 1): hop}, 16)


@pytest.mark.parametrize(
    ("lattice", "options"),
    [
        (bilayer(0.1), {}),
        (Bands([Square()] * 2, [[0, -0.1], [-0.1, 0]]), {}),
        pytest.param(bilayer(0.1), {"ordering_vector": [0.5, 0.5]}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore:the k-grid of")
def test_a_cell_of_two_sites_is_doubled(lattice, options, tmp_path):
    band = -0.5 * np.cos(zone(80)).sum(axis=1) + np.array([[0.1], [-0.1]])
    moment = spin_density_wave(band, -band, 2, 1)[1]
    loop = DMFT(lattice, Hartree(Anderson(2), T), filling=2, correlated=TWO, **NEEL, **options)
    loop.run().save(tmp_path / "a.h5")
    solution = Solution.load(tmp_path / "a.h5")
    assert solution.moments == pytest.approx(moment * np.array([1, -1, -1, 1]), abs=2e-3)
    assert (solution.staggered_moment, solution.filling) == pytest.approx((moment, 2), abs=2e-3)


def rectangle(size, order=None, ligands=False):
    """The square lattice in a cell of `size` sites along x, perhaps hopping through ligands."""
    inside, across = np.eye(size, k=1), np.eye(size, k=1 - size)
    terms = {(0, 0): inside + inside.T, (1, 0): across, (0, 1): np.eye(size)}
    if ligands:  # one on each bond, counted with the cell in which that begins
        terms = {R: np.zeros((3 * size, 3 * size)) for R in terms}
        terms[0, 0][size:, :size] = np.vstack([np.eye(size) + inside, np.eye(size)])
        terms[0, 0] += terms[0, 0].T - 3 * np.diag(np.arange(3 * size) >= size)
        terms[1, 0][size : 2 * size, :size], terms[0, 1][2 * size :, :size] = across, np.eye(size)
    return TightBinding(terms, 8), [[site] for site in order or range(size)]


@pytest.mark.parametrize(
    ("lattice", "sites", "stated", "vector", "signs"),
    [
        (*rectangle(2), None, [0, 0.5], [1, -1]),
        (*rectangle(3), None, [0.5, 0.5], [1, -1, 1]),
        (*rectangle(3, [0, 2, 1]), None, [0.5, 0.5], [1, 1, -1]),
        (*rectangle(2, ligands=True), None, [0, 0.5], [1, -1]),
        (*rectangle(1, ligands=True), None, [0.5, 0.5], [1]),
        (bilayer(0.1), TWO, [0.5, 0], [0.5, 0], [1, -1]),
        (bilayer(0.1), TWO, [0, 0], None, [1, -1]),
        (checkerboard(0.05), TWO, None, None, [1, -1]),
    ],
)
def test_neighbours_get_opposite_moments(lattice, sites, stated, vector, signs):
    found = Sites.of(lattice, Anderson(1), sites, ordering_vector=stated, **NEEL)
    assert np.array_equal(found.ordering, vector)
    assert found.signs == (*signs, *(-sign for sign in signs if vector))


def test_bonds_to_a_sites_own_images_count_in_the_notice():
    cell = cell_of(bilayer(0.1), Anderson(1), correlated=TWO, ordering_vector=[0, 0], **NEEL)
    assert "many neighbours parallel" in cell.notes[0]


@pytest.mark.parametrize(("size", "copies", "vector"), [(2, 1, None), (1, 2, [0.5, 0.5])])
def test_an_earlier_file_keeps_its_cell_and_its_ligands(size, copies, vector):
    lattice, correlated = rectangle(size, ligands=True)
    stored = {"lattice": describe_lattice(lattice), "correlated": correlated, **NEEL}
    problem = json.loads(migration._problem(json.dumps(stored), 5))
    sites = stored_sites(problem, lattice, [Anderson(1, B=0.1)])
    assert (sites.copies, sites.signs, sites.zeeman.any()) == (copies, (1, -1), False)
    assert np.array_equal(sites.ordering, vector)


@pytest.mark.parametrize("points", [8, 100, 200_000, 3_000_000])
def test_the_doubled_cell_takes_any_grid_of_the_paramagnet(points):
    sites = Sites.of(TightBinding({1: -0.5}, points), Anderson(1), **NEEL)
    assert points / 4 < sites.lattice.points[0] <= points
