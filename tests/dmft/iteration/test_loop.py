"""Quick loops, at settings too coarse to publish."""

from types import SimpleNamespace

import numpy as np
import pytest
from cells import cell_of
from scipy.integrate import trapezoid
from scipy.optimize import brentq
from scipy.special import expit

from adanrg.dmft import DMFT, Bethe, Cubic, Hypercubic, Scan, Square, Tabulated
from adanrg.dmft.iteration.mesh import LoopMesh
from adanrg.dmft.iteration.state import History, propose
from adanrg.dmft.loop import Run
from adanrg.solver import AccuracyWarning, Anderson, Kanamori, NRGSolver, ResonantLevel

GAPPED = Tabulated([-2, -1.5, -1, 0.5, 1, 1.5], [0, 1, 0, 0, 1, 0])


def coarse(model, temperature, **options):
    options = {"Lambda": 3, "n_z": 2, "n_keep": 120, "susceptibilities": False} | options
    return NRGSolver(model, temperature, **options)


def rough(model, temperature):
    """For what holds exactly, however the chain is truncated."""
    return coarse(model, temperature, Lambda=4, n_keep=50)


def at_zero(solution):
    return np.interp(0, solution.omega, solution.spectral[:, 0])


@pytest.mark.parametrize(("half_bandwidth", "mu"), [(1, 0), (2.5, 0.7)])
def test_no_interaction_gives_the_semicircle(half_bandwidth, mu):
    solution = DMFT(Bethe(half_bandwidth), rough(Anderson(0), 0.01), mu=mu).run()
    x = (solution.omega + mu) / half_bandwidth
    semicircle = 2 / (np.pi * half_bandwidth) * np.sqrt(np.maximum(1 - x**2, 0))
    assert solution.converged
    np.testing.assert_allclose(solution.spectral[:, 0], semicircle, atol=1e-7)


@pytest.mark.parametrize(
    "lattice", [Square(), Square(0.25, -0.075), Cubic(), Hypercubic(), GAPPED], ids=repr
)
def test_no_interaction_returns_the_density_of_states(lattice):
    T, filling, band = 0.02, 0.7, lattice.band
    solution = DMFT(lattice, coarse(Anderson(0), T, n_z=4), filling=filling).run()
    assert solution.converged
    dos = np.interp(solution.omega + solution.mu, band.energy, band.dos, 0, 0)
    assert trapezoid(np.abs(solution.spectral[:, 0] - dos), solution.omega) < 1e-4
    assert trapezoid(solution.spectral[:, 0], solution.omega) == pytest.approx(1, abs=1e-3)
    energy = np.union1d(band.energy, np.linspace(-2, 2, 8001))
    dos = np.interp(energy, band.energy, band.dos, 0, 0)
    mu = brentq(lambda mu: 2 * trapezoid(dos * expit((mu - energy) / T), energy) - filling, -2, 2)
    assert solution.mu == pytest.approx(mu, abs=5e-4)
    kinetic = 2 * trapezoid(energy * dos * expit((mu - energy) / T), energy)
    assert solution.kinetic_energy == pytest.approx(kinetic, rel=2e-3)
    assert solution.impurity.occupation.sum() == pytest.approx(filling, abs=0.02)


def test_a_field_splits_the_free_band_and_a_spinless_model_has_one():
    solution = DMFT(Bethe(), coarse(Anderson(0, B=0.3), 0.01, n_keep=300), mu=0).run()
    assert solution.converged
    expected = Bethe().dos(solution.omega[:, None] + [-0.15, 0.15])
    np.testing.assert_allclose(solution.spectral, expected, atol=1e-6)
    polarization = (0.15 * np.sqrt(1 - 0.15**2) + np.arcsin(0.15)) / np.pi
    assert solution.magnetization == pytest.approx(-polarization, abs=2e-3)
    spinless = DMFT(Bethe(), rough(ResonantLevel(0.2), 0.01), filling=0.5).run()
    assert (spinless.converged, spinless.mu) == (True, pytest.approx(0.2))


@pytest.mark.slow
def test_a_tabulated_semicircle_gives_the_bethe_solution():
    energy = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 1001))
    table = Tabulated(energy, 2 / np.pi * np.sqrt(1 - energy**2))
    one, other = (
        DMFT(lattice, coarse(Anderson(2), 0.02), mu=1).run() for lattice in (Bethe(), table)
    )
    assert (one.converged, other.converged) == (True, True)
    for name in ("double_occupancy", "kinetic_energy", "resistivity"):
        assert getattr(other, name) == pytest.approx(getattr(one, name), rel=1e-3)


def test_the_spectrum_is_pinned_at_the_fermi_level():
    solution = DMFT(Bethe(), coarse(Anderson(2), 0, lowest_frequency=1e-5), mu=1).run()
    assert solution.converged
    assert at_zero(solution) == pytest.approx(2 / np.pi, rel=0.01)


@pytest.mark.parametrize(
    "lattice", [Bethe(), pytest.param(Square(), marks=pytest.mark.slow)], ids=repr
)
def test_the_mott_insulator_has_a_gap_and_a_pole(lattice):
    U = 4
    solution = DMFT(lattice, coarse(Anderson(U), 1e-3, n_z=4), filling=1).run("insulator")
    omega, impurity = solution.omega, solution.impurity
    assert solution.converged
    assert solution.mu == U / 2
    assert solution.spectral[np.abs(omega) < 0.1].max() < 1e-6
    assert trapezoid(solution.spectral[:, 0], omega) == pytest.approx(1, abs=2e-3)
    ((position, weight),) = impurity.self_energy_poles[0]
    assert position == pytest.approx(0, abs=1e-9)
    # The pole and the continuum share the weight U^2 n (1 - n).
    away = np.abs(impurity.omega) > 0.01
    continuum = trapezoid(-impurity.self_energy[away, 0, 0].imag / np.pi, impurity.omega[away])
    assert weight + continuum == pytest.approx(U**2 / 4, rel=5e-3)


@pytest.mark.slow
def test_the_filling_is_held_across_the_mott_gap():
    solver = coarse(Anderson(4), 0.01, n_z=4, n_keep=250)
    off_centre = DMFT(Bethe(), solver, mu=1.7, tolerance=1e-3).run("insulator")
    assert off_centre.converged
    assert off_centre.filling == pytest.approx(1, abs=3e-3)
    held = DMFT(Bethe(), solver, filling=1, tolerance=1e-3).run(off_centre)
    assert held.converged
    assert at_zero(held) < 1e-4
    doped = DMFT(Bethe(), solver, filling=0.9, tolerance=1e-3).run(held)
    assert doped.converged
    assert doped.filling == pytest.approx(0.9, abs=1e-3)
    assert doped.impurity.occupation.sum() == pytest.approx(0.9, abs=5e-3)
    assert at_zero(doped) > 0.2


def test_the_loop_needs_nothing_but_solve_and_says_when_it_gives_up():
    class Wrapper:
        calls, solver = 0, rough(Anderson(2), 0.02)

        def solve(self, hybridization):
            self.calls += 1
            return self.solver.solve(hybridization)

    wrapper = Wrapper()
    with pytest.warns(AccuracyWarning, match="did not converge"):
        solution = DMFT(Bethe(), wrapper, mu=1, tolerance=1e-30, max_iterations=3).run()
    assert (solution.converged, solution.iterations, wrapper.calls) == (False, 3, 3)
    assert solution.residuals[0] > solution.residuals[-1]


def iterate(step, start, count, admissible=lambda x: True):
    history, x = History.empty(len(start)), np.array(start, dtype=float)
    for _ in range(count):
        history = history.extended(x, step(x) - x, 6, lambda v: v)
        x = propose(history, 1.0, lambda v: v, admissible)
    return x


def test_mixing_accelerates_a_slow_linear_map():
    rates = np.array([0.9, 0.5, -0.8])
    np.testing.assert_allclose(iterate(lambda x: rates * (x - 1) + 1, [0, 0, 0], 8), 1, atol=1e-5)


def test_mixing_does_not_settle_on_an_unstable_solution():
    assert iterate(lambda x: x + 0.3 * x * (1 - x**2), [0.05], 40) == pytest.approx(1)


def test_mixing_falls_back_when_its_proposal_is_not_admissible():
    assert iterate(lambda x: 0.5 * x, [1], 4, admissible=lambda x: False) == 1 / 16


@pytest.mark.parametrize("mixing", [0, 0.1])
def test_a_pole_that_the_mixer_moves_keeps_its_weight(mixing):
    cell = cell_of(Bethe(), Kanamori(2, 1, 0, eps=[[0, mixing], [mixing, 0.2]]))
    mesh = LoopMesh(LoopMesh.nodes(0.01, 20), 0.01, cell, 0.1)
    weight = cell.columns([np.kron([[1, 3 * mixing], [3 * mixing, 0.5]], np.eye(2))[None]])
    poles = np.eye(len(mesh.omega))[np.searchsorted(mesh.omega, 1) + np.arange(3)] / mesh.cells
    before, plain, proposal = (
        (pole + 0.1 * np.exp(-(mesh.omega**2)))[:, None] * weight for pole in poles
    )
    trusted = mesh.trusted(proposal, plain, before, loose=False)
    np.testing.assert_allclose(mesh.cells @ trusted, mesh.cells @ proposal, rtol=1e-3)
    assert np.abs(mesh.negative_part(trusted)).max() < 1e-12


@pytest.mark.slow
def test_weak_coupling_order_stays_below_the_hartree_moment():
    U, T = 1.2, 0.02
    energy = np.linspace(-1, 1, 2001)

    def excess(gap):
        level = np.hypot(energy, gap)
        return (
            U / np.pi * trapezoid(np.sqrt(1 - energy**2) * np.tanh(level / (2 * T)) / level, energy)
            - 1
        )

    hartree = brentq(excess, 1e-3, U) / U
    solver = coarse(Anderson(U), T)
    solution = DMFT(Bethe(), solver, filling=1, order="antiferromagnetic", tolerance=2e-3).run()
    assert solution.converged
    assert 0.6 * hartree < solution.staggered_moment < hartree
    assert at_zero(solution) < 0.02


@pytest.mark.filterwarnings("ignore:.*the loop did not converge")
def test_the_band_resolved_spectrum_sums_to_the_local_one():
    """This holds for any self-energy, so one iteration is enough."""
    solution = DMFT(Bethe(), coarse(Anderson(2), 0.1), mu=0.7, max_iterations=1).run()
    energy, omega = np.linspace(-1, 1, 2001), solution.omega[np.abs(solution.omega) < 2][::20]
    summed = trapezoid(
        Bethe().dos(energy) * solution.spectral_map(energy, omega)[:, :, 0].T, energy
    )
    np.testing.assert_allclose(
        summed, np.interp(omega, solution.omega, solution.spectral[:, 0]), atol=1e-4
    )


@pytest.mark.slow
def test_order_survives_when_a_field_is_switched_on_and_off():
    loop = DMFT(Bethe(), coarse(Anderson(2), 0.02), mu=1, order="antiferromagnetic", tolerance=2e-3)
    scan = Scan(loop, "B", [0, 0.01], both_ways=True).run()
    moments = scan["staggered_moment"]
    assert scan.converged
    np.testing.assert_allclose(moments, moments[0], atol=0.01)
    assert moments[0] > 0.4


def test_a_band_insulator_keeps_mu_in_its_gap_and_does_not_conduct():
    solution = DMFT(GAPPED, rough(Anderson(0), 0.01), filling=1).run()
    assert solution.converged
    assert -0.9 < solution.mu < 0.4
    # Wherever the loop has left mu, the activation energy is half of the gap.
    assert solution.transport().gap == pytest.approx(0.75, rel=0.03)
    assert solution.resistivity > 1e20


def test_the_metallic_start_of_a_two_point_table_has_the_whole_weight():
    bath = Run(DMFT(Tabulated([-1, 1], [0.5, 0.5]), NRGSolver(Anderson(2)), mu=1)).first_baths()[0]
    assert trapezoid(bath.gamma, bath.omega) / np.pi == pytest.approx(1 / 3, rel=1e-3)


@pytest.mark.slow
def test_attraction_at_half_filling_mirrors_repulsion():
    def double_occupancy(U, **density):
        solution = DMFT(Bethe(), rough(Anderson(U), 0.1), **density).run()
        assert solution.converged
        return solution.double_occupancy

    mirrored = 0.5 - double_occupancy(2, mu=1)
    assert double_occupancy(-2, mu=-1) == pytest.approx(mirrored, abs=1e-4)
    assert double_occupancy(-2, filling=1) == pytest.approx(mirrored, abs=1e-4)


@pytest.mark.slow
def test_a_mott_insulator_in_a_field_follows_the_curie_weiss_law():
    U, B, T = 6, 0.02, 0.01
    solution = DMFT(Bethe(), coarse(Anderson(U, B=B), T), mu=U / 2, tolerance=1e-3).run("insulator")
    assert solution.converged
    # The mean field of the superexchange is 4 t^2 / U times the moment.
    expected = brentq(lambda m: m + np.tanh((B + m / U) / (2 * T)) / 2, -0.5, 0.5)
    assert solution.magnetization == pytest.approx(expected, rel=0.03)


@pytest.mark.slow
def test_a_narrow_upper_hubbard_band_has_no_spikes():
    solution = DMFT(Bethe(), coarse(Anderson(4), 0.1, n_z=4), filling=0.8, tolerance=2e-3).run()
    assert solution.converged
    band = np.interp(np.linspace(2.5, 5, 200), solution.omega, solution.spectral[:, 0])
    assert np.count_nonzero(np.diff(np.sign(np.diff(band)))) == 1


def test_mu_starts_in_the_band_that_holds_the_filling():
    for filling, level in ((0.8, 0), (1.2, 100)):
        bath = Run(DMFT(Bethe(), NRGSolver(Anderson(100)), filling=filling)).first_baths()[0]
        assert abs(-bath.onsite - level) < 1


@pytest.mark.filterwarnings("ignore:the fillings of")
def test_mu_jumps_across_a_gap():
    class Atom:
        """Its Sigma gives two bands of the weight 1/2, at 0 and 20, whatever the filling."""

        model, temperature, omega = Anderson(3), 0.01, np.linspace(-50, 50, 20000)

        def solve(self, bath):
            sigma = 10 + 100 / (self.omega - bath.onsite - 10 + 1e-9j)
            return SimpleNamespace(omega=self.omega, self_energy=sigma, occupation=[0.5, 0.5])

    solution = DMFT(Bethe(), Atom(), filling=1.5).run()
    assert solution.converged
    assert solution.iterations <= 8
    assert solution.mu == pytest.approx(20, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("symmetry", ["auto", ("U1_charge", "U1_spin")])
@pytest.mark.filterwarnings("ignore:.*the loop did not converge")
def test_particle_hole_symmetry_survives_blocks_in_single_precision(symmetry):
    solver = coarse(Anderson(2), 0.01, Lambda=2, n_keep=300, symmetry=symmetry)
    loop = DMFT(Bethe(), solver, filling=1, order="antiferromagnetic", max_iterations=3)
    result = loop.run().impurity
    up, down = result.hybridization.delta(np.array([0.3j, 2j])).T
    np.testing.assert_allclose(up, -down.conj(), rtol=1e-13)
    assert ("SU2_charge" in result.symmetry) == (symmetry == "auto")
