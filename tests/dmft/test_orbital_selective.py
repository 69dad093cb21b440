"""Loops of two orbitals with the real solver, at settings too coarse to publish."""

import numpy as np
import pytest
from typer.testing import CliRunner

from adanrg.dmft import DMFT, Bands, Bethe, Scan, ScanResult, Solution, TightBinding
from adanrg.dmft.protocol import SolverInLoop
from adanrg.interfaces.cli import app
from adanrg.solver import InputError, Kanamori, NRGSolver
from adanrg.solver.problem import defaults

LATTICE = Bands([Bethe(1.0), Bethe(0.5)])
SITE = """
model = {name = "Kanamori", orbitals = 2, U = 0.5, J = 0.1}
solver = {temperature = 0.1, Lambda = 8, n_z = 1, n_keep = 40, workers = 1}
"""
RUNS = {
    "solve": 'hybridization = {name = "table", omega = [-1, 1], gamma = [[0.1, 0.2], [0.1, 0.2]]}',
    "dmft": """
        lattice = {name = "Bands", bands = [{}, {half_bandwidth = 0.5}], crystal_field = [0, 0.1]}
        dmft = {filling = 1.8, tolerance = 0.5}
        scan = {parameter = "J", values = [0.1, 0.12]}
    """,
}


def coarse(model, temperature, **options):
    options = {"Lambda": 4, "n_z": 2, "n_keep": 150} | options
    return NRGSolver(model, temperature, workers=1, susceptibilities=False, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too few states")
@pytest.mark.filterwarnings("ignore:.*to meet its sum rules")
def test_only_the_narrow_band_is_insulating_in_a_range_of_u():
    loop = DMFT(LATTICE, coarse(Kanamori(2, 0.8, 0.25), 2e-3), filling=2, tolerance=5e-3)
    scan = Scan(loop, "U", [0.8, 1.55, 1.5]).run()
    assert scan.converged
    # In units of the free value, at which a Fermi liquid is pinned.
    metal, *selective = scan["orbital_spectral_at_zero"] * np.pi / 2 * [1.0, 0.5]
    np.testing.assert_allclose(metal, 1, atol=0.02)
    for wide, narrow in selective:
        assert wide > 0.7
        assert narrow < 0.02


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too few states")
@pytest.mark.filterwarnings("ignore:.*the loop did not converge")
@pytest.mark.filterwarnings("ignore:.*the fillings of lattice")
def test_a_loop_of_matrices_resumes_from_its_checkpoint(tmp_path):
    lattice = TightBinding({0: [[0, 0.1j], [-0.1j, 0.1]], 1: np.diag([-0.5, -0.3])}, 64)
    solver = coarse(Kanamori(2, 0.5, 0.1), 0.1, Lambda=8, n_z=1, n_keep=40)

    def run(iterations, checkpoint=None):
        return DMFT(lattice, solver, mu=0.3, max_iterations=iterations).run(checkpoint=checkpoint)

    path, whole = tmp_path / "run.h5", run(3)
    run(2, path)
    np.testing.assert_allclose(run(3, path).residuals, whole.residuals, rtol=1e-6)
    stored = Solution.load(path)
    assert stored.lattice == lattice
    assert np.abs(stored.self_energy_matrix[:, 0, 2]).max() > 1e-3
    np.testing.assert_allclose(stored.green_matrix, whole.green_matrix, atol=1e-6)
    assert stored.total_energy == pytest.approx(whole.total_energy)
    with pytest.raises(InputError, match="different problem"):
        DMFT(LATTICE, solver, mu=0.3).run(checkpoint=path)
    for command in ("info", "plot"):
        assert CliRunner().invoke(app, [command, str(path)]).exit_code == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too few states")
def test_only_the_first_solves_of_a_default_loop_are_drafts(tmp_path, monkeypatch):
    monkeypatch.setattr(defaults, "_BY_CHANNELS", [(8.0, 2, 1e8)])
    solver, used = coarse(Kanamori(2, 1.5, 0.2), 0.1, Lambda=8, n_keep=None), []

    def run(iterations, checkpoint=None):
        loop = DMFT(LATTICE, solver, filling=1.5, tolerance=0.02, max_iterations=iterations)
        return loop.run(checkpoint=checkpoint)

    solve = SolverInLoop.solve

    def counted(*arguments):
        used.append((result := solve(*arguments)).settings.accuracy)
        return result

    monkeypatch.setattr(SolverInLoop, "solve", counted)
    whole = run(20)
    assert (whole.converged, used[0], used[-1]) == (True, "draft", "default")
    # A checkpoint from a draft belongs to the same problem.
    monkeypatch.setattr(SolverInLoop, "solve", lambda *a: solve(*a) if not path.exists() else 1 / 0)
    path = tmp_path / "run.h5"
    with pytest.raises(ZeroDivisionError):
        run(20, path)
    monkeypatch.setattr(SolverInLoop, "solve", solve)
    np.testing.assert_allclose(run(20, path).residuals, whole.residuals, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("command", RUNS)
@pytest.mark.filterwarnings("ignore::adanrg.solver.AccuracyWarning")  # 40 states
def test_the_command_line_estimates_runs_and_shows_two_orbitals(tmp_path, monkeypatch, command):
    def adanrg(*arguments):
        done = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return done.output

    monkeypatch.chdir(tmp_path)
    (tmp_path / "run.toml").write_text(SITE + RUNS[command])
    assert len(adanrg("estimate", "run.toml").splitlines()) == 1
    assert not (tmp_path / "run.h5").exists()
    adanrg(command, "run.toml")
    assert ("[1] " if command == "solve" else "orbital") in adanrg("info", "run.h5")
    adanrg("plot", "run.h5")
    assert (tmp_path / "run.png").stat().st_size > 10_000
    if command == "dmft":
        scan = ScanResult.load("run.h5")
        np.testing.assert_allclose(scan["orbital_filling"].sum(axis=1), scan["filling"])
