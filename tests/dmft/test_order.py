"""Magnetic order on any lattice, against mean fields written out and the one-band loop."""

import numpy as np
import pytest
from cells import checkerboard, distance, square, zone
from plugins import Hartree
from scipy.optimize import brentq, fsolve
from scipy.special import expit

from adanrg.dmft import DMFT, Bands, Bethe, Solution, Square, TightBinding
from adanrg.interfaces import read_wannier90
from adanrg.solver import Anderson, InputNotice, Kanamori, NRGSolver

T, NEEL = 0.05, {"order": "antiferromagnetic"}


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
