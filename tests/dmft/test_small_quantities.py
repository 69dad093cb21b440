"""A loop that has converged is right in what is small too: fields, carriers and differences."""

from functools import cache

import numpy as np
import pytest
from references import by_diagonalization
from scipy.optimize import brentq
from scipy.special import expit

from adanrg.dmft import DMFT, Bands, Bethe, Cubic, Scan, Solution, Square, TightBinding
from adanrg.solver import Anderson, NRGSolver

NODES = np.cos(np.pi * (np.arange(2000) + 0.5) / 2000)
SEMICIRCLE = (1 - NODES**2) / (1 - NODES**2).sum()


def coarse(model, temperature, **options):
    options = {"Lambda": 6, "n_z": 2, "n_keep": 100, "susceptibilities": False} | options
    return NRGSolver(model, temperature, **options)


def free(temperature):
    return coarse(Anderson(0), temperature, n_z=1, n_keep=30)


@cache
def paramagnet():
    return DMFT(Bethe(), coarse(Anderson(2), 0.04), filling=1).run()


@pytest.mark.slow
def test_the_susceptibility_does_not_depend_on_a_weak_field():
    def response(B):
        solution = DMFT(Bethe(), coarse(Anderson(2, B=B), 0.04), filling=1).run(paramagnet())
        assert solution.converged
        return -solution.magnetization / B

    strong = response(3e-3)
    assert strong > 1 / np.pi  # Pauli's, without interaction
    np.testing.assert_allclose([response(1e-6), response(1e-4)], strong, rtol=0.02)


@pytest.mark.slow
def test_the_compressibility_does_not_depend_on_a_small_shift_of_mu():
    def response(shift):
        solution = DMFT(Bethe(), coarse(Anderson(2), 0.04), mu=1 + shift).run(paramagnet())
        return (solution.filling - 1) / shift

    assert response(2e-5) == pytest.approx(response(0.02), rel=0.02)


@pytest.mark.parametrize("extra", [1e-4, -3e-4, 0])
def test_a_semiconductor_has_the_mu_of_its_carriers(extra):
    T, lattice = 0.02, Bands([Bethe(1.5), Bethe(0.4)], crystal_field=[-1.8, 0.7])

    def carriers(mu):
        electrons, holes = expit((mu - 0.7 - 0.4 * NODES) / T), expit((1.5 * NODES - 1.8 - mu) / T)
        return 2 * SEMICIRCLE @ (electrons - holes) - extra

    options = {"filling": 2 + extra, "correlated": [[1]], "double_counting": 0}
    solution = DMFT(lattice, free(T), **options).run()
    assert solution.converged
    assert solution.mu == pytest.approx(brentq(carriers, -1, 1), abs=0.05 * T)


@pytest.mark.parametrize(("U", "filling"), [(0, 2 - 1e-4), (2, 2e-4)])
def test_mu_stays_at_the_sharp_edge_of_a_nearly_empty_or_full_band(U, filling):
    T, band = 0.03, -0.5 * np.add.outer(NODES[2::5], NODES[2::5])
    solution = DMFT(Square(0.25), coarse(Anderson(U), T, n_keep=50), filling=filling).run()
    exact = brentq(lambda mu: 2 * expit((mu - band) / T).mean() - filling, -2, 2)
    assert (solution.converged, solution.mu) == (True, pytest.approx(exact, abs=0.05 * T))


@pytest.mark.slow
def test_energies_do_not_feel_the_zero_of_energy():
    def solved(of_lattice, of_model):
        lattice, solver = (
            Bands([Bethe()], of_lattice),
            coarse(Anderson(2, of_model), 0.2, n_keep=50),
        )
        return DMFT(lattice, solver, filling=0.7, tolerance=0.01).run()

    plain, on_lattice, on_model = solved(0, 0), solved(12, 0), solved(0, -9)
    assert abs(plain.filling - 0.7) > 1e-5  # which 12 times over would show
    assert on_lattice.total_energy - 12 * 0.7 == pytest.approx(plain.total_energy, abs=2e-5)
    assert on_lattice.kinetic_energy - 12 * 0.7 == pytest.approx(plain.kinetic_energy, abs=2e-5)
    assert on_model.total_energy + 9 * 0.7 == pytest.approx(plain.total_energy, abs=2e-5)


@pytest.mark.filterwarnings("ignore:.*the loop did not converge")
def test_the_conductivity_along_a_weak_axis_goes_as_the_square_of_its_hopping():
    def across(hopping):
        lattice = TightBinding({(1, 0): [[-0.5]], (0, 1): [[-hopping]]}, (64, 4))
        solver = coarse(Anderson(2), 0.2, n_keep=40)
        return DMFT(lattice, solver, mu=0.6, max_iterations=1).run().transport([0, 1])

    weak, strong = across(1e-5), across(1e-3)
    assert weak.resistivity == pytest.approx(1e4 * strong.resistivity, rel=0.01)
    assert weak.thermopower == pytest.approx(strong.thermopower, abs=1e-3)


@pytest.mark.slow
def test_a_scan_has_the_specific_heat_of_a_fermi_liquid():
    T = np.array([0.005, 0.004, 0.003])
    solver = NRGSolver(Anderson(1.6), T[0], susceptibilities=False)
    scan = Scan(DMFT(Bethe(), solver, filling=1), "temperature", T).run()
    sommerfeld = 4 * np.pi / 3 / scan["quasiparticle_weight"][-1]
    np.testing.assert_allclose(np.diff(scan["total_energy"]) / np.diff(T**2 / 2), sommerfeld, 0.05)


@cache
def exact_double_occupancy(U, T):
    """From a loop of exact diagonalizations on the imaginary axis."""
    nu = np.pi * T * (2 * np.arange(60) + 1)
    green = 2j * (nu - np.hypot(nu, 1))
    for _ in range(12):
        result = by_diagonalization(Anderson(U), T, lambda z, g=green: g / 4, -U / 2)
        green = result.matsubara(60).green[:, 0, 0]
    return result.double_occupancy[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "tolerance"),
    [({"Lambda": 2, "n_z": 2, "n_keep": 250}, 3e-4), ({"Lambda": 3, "n_z": 8}, 0.03)],
)
def test_error_bars_cover_the_broadening_that_is_fed_back_and_an_early_end(settings, tolerance):
    solver = coarse(Anderson(1.8), 0.1, **settings)
    solution = DMFT(Bethe(), solver, mu=0.9, tolerance=tolerance).run()
    error = abs(solution.double_occupancy - exact_double_occupancy(1.8, 0.1))
    alone = solver.solve(solution.impurity.hybridization).errors["double_occupancy"][0]
    assert 2 * alone < error < 2 * solution.errors["double_occupancy"] < 20 * error
    assert solution.impurity.errors["double_occupancy"][0] == solution.errors["double_occupancy"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*the k-grid of")
def test_a_default_k_grid_refines_itself_and_its_file_keeps_that(tmp_path):
    T, mu, hoppings = 0.002, -0.97, {tuple(R): [[-1 / 6]] for R in np.eye(3, dtype=int).tolist()}
    stated = DMFT(TightBinding(hoppings, 24), free(T), mu=mu).run()
    assert "k-grid" in " ".join(stated.warnings)
    loop = DMFT(TightBinding(hoppings), free(T), mu=mu)
    solution = loop.run(checkpoint=tmp_path / "run.h5")
    assert "k-grid" not in " ".join(solution.warnings)
    window = np.cosh(np.linspace(-6, 6, 201) / 2) ** -2
    omega = T * np.linspace(-6, 6, 201)
    ours = window @ np.interp(omega, solution.omega, solution.spectral[:, 0])
    assert ours == pytest.approx(window @ Cubic().dos(omega + mu), rel=0.015)
    for again in (Solution.load(tmp_path / "run.h5"), loop.run(checkpoint=tmp_path / "run.h5")):
        assert again.lattice.points == solution.lattice.points > (24, 24, 24)
        assert again.iterations == solution.iterations
