"""The Hubbard model on the Bethe lattice with D = 1, against series and other codes."""

from functools import cache

import numpy as np
import pytest
from references import by_diagonalization
from scipy.integrate import trapezoid
from scipy.optimize import brentq

from adanrg.dmft import DMFT, Bethe, Cubic, Scan, Square
from adanrg.solver import Anderson, Conventional, NRGSolver

pytestmark = pytest.mark.slow

NEEL = {"order": "antiferromagnetic"}


def solved(U, temperature, start="metal", filling=1, order="paramagnetic", lattice=None, **options):
    return _solved(U, temperature, start, filling, order, lattice or Bethe(), **options)


@cache
def _solved(U, temperature, start, filling, order, lattice, mu=None, **options):
    solver = NRGSolver(Anderson(U), temperature, susceptibilities=False, **options)
    solution = DMFT(lattice, solver, mu, filling=filling, order=order).run(start)
    assert solution.converged
    if not options:
        assert solution.iterations <= 25
        assert not solution.warnings
    return solution


def at_zero(solution):
    return np.interp(0, solution.omega, solution.spectral[:, 0])


def test_double_occupancy_of_the_correlated_metal():
    # egementunca/gDMFT, nrg_thermal.csv, has 0.0851
    assert solved(2, 0.01).double_occupancy == pytest.approx(0.085, abs=1e-3)


def test_the_spectrum_is_pinned_at_the_fermi_level():
    solution = solved(2, 1e-4, filling=0.8)
    level = Bethe().band.fermi_level(0.4)
    assert at_zero(solution) == pytest.approx(2 / np.pi * np.sqrt(1 - level**2), rel=3e-3)


def test_the_doped_solution_equals_the_public_one():
    # TRIQS/nrgljubljana_interface 8c4ae87, DMFT tutorial: mu = 0.40919, double occupancy 0.03807
    solution = solved(2, 1e-4, filling=0.8)
    assert solution.iterations <= 20
    assert solution.mu == pytest.approx(0.409, abs=0.002)
    assert solution.double_occupancy == pytest.approx(0.0381, abs=5e-4)
    assert solution.filling == pytest.approx(0.8, abs=2e-4)
    free_mu = brentq(lambda x: 1 + 2 / np.pi * (x * np.sqrt(1 - x**2) + np.arcsin(x)) - 0.8, -1, 1)
    shifted = solution.mu - np.interp(0, solution.omega, solution.self_energy[:, 0].real)
    assert shifted == pytest.approx(free_mu, abs=0.01)


def test_the_doped_spectrum_is_close_to_the_public_one(reference):
    omega, gamma = np.loadtxt(reference / "doped_bethe.dat").T
    solution = solved(2, 1e-4, filling=0.8)
    # The public curve has a conventional kernel of the width 0.3, and the estimator F / G.
    alike = solution.impurity.rebroaden(Conventional(0.3 * 8 / np.log(3)), self_energy="FG")
    ours = np.interp(omega, alike.omega, alike.spectral[:, 0])
    assert trapezoid(np.abs(ours - 4 * gamma / np.pi), omega) < 0.1


@pytest.mark.parametrize(
    ("U", "start", "metallic"),
    [
        (2.6, "metal", True),
        (2.6, "insulator", False),
        (2.25, "insulator", True),
        (3.05, "metal", False),
    ],
)
def test_metal_and_insulator_coexist_only_between_the_critical_values(U, start, metallic):
    height = at_zero(solved(U, 1e-3, start, n_z=4, n_keep=150))
    assert height > 0.55 if metallic else height < 1e-3


def test_the_insulator_follows_the_strong_coupling_series():
    solution = solved(3.2, 1e-3, "insulator")
    assert solution.double_occupancy == pytest.approx(0.0134, abs=3e-4)
    assert solution.kinetic_energy == pytest.approx(-0.0828, abs=1e-3)
    assert solution.total_energy == pytest.approx(-0.0828 + 3.2 * 0.0133, abs=1.5e-3)
    assert trapezoid(solution.spectral[:, 0], solution.omega) == pytest.approx(1, abs=1e-3)
    assert not solution.impurity.warnings


@pytest.mark.parametrize("U", [0.15, 0.3])
def test_small_interactions_follow_second_order_perturbation_theory(U):
    solution = solved(U, 1e-3)
    assert 1 / solution.quasiparticle_weight[0] - 1 == pytest.approx(0.32699 * U**2, rel=0.02)
    assert 0.25 - solution.double_occupancy == pytest.approx(0.08346 * U, rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "options", "directions"),
    [
        ((2, 0.01), {}, 1),
        ((2, 1e-4), {"filling": 0.8}, 1),
        ((3.2, 1e-3, "insulator"), {}, 1),
        ((2, 0.01), NEEL, 1),
        ((1.5, 0.02), {"lattice": Square(), "n_keep": 150}, 2),
    ],
)
def test_the_optical_sum_rule(arguments, options, directions):
    solution = solved(*arguments, **options)
    optical = solution.optical_conductivity()
    expected = -np.pi / 2 * solution.kinetic_energy / directions
    assert trapezoid(optical.sigma, optical.omega) == pytest.approx(expected, rel=0.02)


def test_the_resistivity_of_the_fermi_liquid_is_quadratic_in_temperature():
    solver = NRGSolver(Anderson(2), n_z=4, susceptibilities=False)
    scan = Scan(DMFT(Bethe(), solver, filling=1), "temperature", [8e-3, 4e-3, 2e-3, 1e-3]).run()
    exponent = np.polyfit(np.log(scan["value"]), np.log(scan["resistivity"]), 1)[0]
    assert exponent == pytest.approx(2, abs=0.1)
    assert not any(point.warnings for point in scan.points)


def test_neel_order_opens_a_gap_and_melts():
    cold = solved(2, 0.01, **NEEL)
    hot = solved(2, 0.15, **NEEL, n_z=4, n_keep=250)
    assert 0.35 < cold.staggered_moment < 0.5
    assert cold.spectral[np.abs(cold.omega) < 0.1].max() < 1e-3
    assert abs(hot.staggered_moment) < 1e-3


@pytest.mark.parametrize(("U", "bound"), [(6, 0.055), (12, 0.04)])
def test_hubbard_bands_become_semicircles(U, bound):
    solution = solved(U, 0.01, "insulator")
    omega = np.linspace(0, U, 4001)
    band = np.interp(omega, solution.omega, solution.spectral[:, 0])
    assert 2 * trapezoid(np.abs(band - Bethe().dos(omega - U / 2) / 2), omega) < bound
    assert np.count_nonzero(np.diff(np.sign(np.diff(band[band > 1e-3])))) == 1


def test_a_doped_mott_insulator_obeys_luttingers_theorem():
    solution = solved(4, 0.01, filling=0.8)
    assert solution.filling == pytest.approx(0.8, abs=2e-4)
    shifted = solution.mu - np.interp(0, solution.omega, solution.self_energy[:, 0].real)
    # At this temperature Re Sigma(0) has moved by about 0.01.
    assert shifted == pytest.approx(Bethe().band.fermi_level(0.4), abs=0.02)
    assert solution.impurity.diagnostics["self_energy_stretch"] == pytest.approx(1, abs=6e-3)


def test_a_huge_repulsion_is_an_infinite_one():
    huge, infinite = (solved(U, 0.02, filling=0.8) for U in (100, np.inf))
    # The superexchange, 1 / U, is what is left between them.
    assert huge.mu == pytest.approx(infinite.mu, abs=0.01)
    assert huge.kinetic_energy == pytest.approx(infinite.kinetic_energy, abs=0.01)
    np.testing.assert_allclose(huge.quasiparticle_weight, infinite.quasiparticle_weight, rtol=0.04)
    assert trapezoid(infinite.spectral[:, 0], infinite.omega) == pytest.approx(0.6, abs=2e-3)


# Fuchs et al., Phys. Rev. Lett. 106, 030401: mu, T, double occupancy and energy
CUBIC = [(4, 0.5, 0.08092, -0.4650), (4, 1, 0.07725, -0.3731), (0, 0.5, 0.02050, -1.2089)]


@pytest.mark.parametrize(("mu", "temperature", "double_occupancy", "energy"), CUBIC)
def test_the_cubic_lattice_follows_quantum_monte_carlo(mu, temperature, double_occupancy, energy):
    solution = solved(8, temperature, filling=None, lattice=Cubic(1), mu=mu)
    assert solution.double_occupancy == pytest.approx(double_occupancy, abs=5e-4)
    assert solution.total_energy == pytest.approx(energy, abs=2e-3)


@pytest.mark.parametrize("mu", [4, 0])
def test_the_cubic_lattice_equals_a_loop_of_exact_diagonalizations(mu):
    """On the imaginary axis, with its own sum over k. It has no grid, truncation or broadening."""
    cosines = np.cos((np.arange(24) + 0.5) * np.pi / 24)
    band = -2 * (cosines[:, None, None] + cosines[:, None] + cosines).ravel()
    sigma = mu

    def delta(z):
        zeta = z + mu - sigma
        return zeta - 1 / (1 / (zeta[:, None] - band)).mean(axis=1)

    for _ in range(9):
        exact = by_diagonalization(Anderson(8), 0.5, delta, -mu)
        before, sigma = sigma, exact.matsubara(60).self_energy[:, 0, 0]
    np.testing.assert_allclose(sigma, before, rtol=3e-4)
    solution = solved(8, 0.5, filling=None, lattice=Cubic(1), mu=mu)
    for filling in (solution.filling, solution.impurity.occupation.sum()):
        assert filling == pytest.approx(exact.occupation.sum(), abs=5e-4)
    assert solution.double_occupancy == pytest.approx(exact.double_occupancy[0], abs=1e-4)
