"""`check_convergence` and `adanrg check`: the changes that they report against true errors."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plugins import AlloyAnalogy
from processes import needs_mpi, run
from references import MESH, rate_on_mesh, second_order, weak
from released import unpacked

from adanrg.dmft import DMFT, Bethe, Scan, Solution, TightBinding
from adanrg.interfaces import check_convergence
from adanrg.interfaces.convergence.changes import cell_means
from adanrg.interfaces.convergence.finer import finer_loop, finer_solver
from adanrg.solver import (
    Anderson,
    Holstein,
    Hybridization,
    InputError,
    Kondo,
    NRGSolver,
    ResonantLevel,
    Result,
)

COARSE = {"Lambda": 6, "n_z": 2, "n_keep": 40, "workers": 1}
BATH = Hybridization.semicircular(0.5)


@cache
def coarse():
    return NRGSolver(weak(0.3), 0.05, **COARSE).solve(BATH)


@cache
def repeated():
    return check_convergence(coarse(), n_z=2, workers=1)


def one_iteration(lattice, model=None, **options):
    solver = NRGSolver(Anderson(1), 0.2, susceptibilities=False, **COARSE)
    return DMFT(lattice, model or solver, max_iterations=1, **options).run()


def test_the_change_of_a_curve_is_about_its_error():
    check = check_convergence(coarse(), workers=1)
    exact = second_order(BATH, 0.3, 0.05)
    first, finer = (rate_on_mesh(each)[0] for each in (check.original, check.finer))
    error, left = (np.abs(curve - exact).sum() / exact.sum() for curve in (first, finer))
    change = check.curves["self_energy"]
    assert left < 0.6 * error
    assert 0.5 * error < change.integrated < 1.5 * error
    # The same measures on an even mesh, which holds the long tails of so wide a kernel.
    mesh, both = 10 * MESH, (check.original, check.finer)
    first, finer = (np.interp(mesh, r.omega, -r.self_energy[:, 0, 0].imag) for r in both)
    moved, mean = np.abs(finer - first), (first + finer) / 2
    assert change.integrated == pytest.approx(moved.sum() / mean.sum(), rel=0.01)
    assert change.largest == pytest.approx(moved.max() / mean.max(), rel=0.1)
    assert change.at == pytest.approx(mesh[moved.argmax()], abs=0.05)


def test_the_picture_has_no_long_straight_pieces():
    for axes in repeated().plot().axes:
        to_panel = axes.transData + axes.transAxes.inverted()
        x = to_panel.transform(axes.lines[0].get_xydata())[:, 0]
        assert np.diff(x).max() < 0.07


@pytest.mark.slow
def test_the_change_of_a_value_is_about_its_error():
    result = NRGSolver(ResonantLevel(0.3), 0.05, **COARSE).solve(BATH)
    spectrum = -(1 / (MESH + 1e-9 - 0.3 - BATH.delta(MESH + 1e-9))).imag / np.pi
    exact = spectrum @ (1 / (1 + np.exp(MESH / 0.05))) * (MESH[1] - MESH[0])
    change = check_convergence(result, workers=1).values["occupation"]
    assert (change.value, change.error) == (result.occupation[0], result.errors["occupation"][0])
    assert abs(change.finer - exact) < 0.7 * abs(change.value - exact)
    assert change.moved == abs(change.finer - change.value)


def test_a_given_setting_changes_alone_and_the_same_one_moves_nothing():
    check = repeated()
    assert check.finer.settings == coarse().settings
    assert max(change.moved for change in check.values.values()) < 1e-12
    assert max(change.largest for change in check.curves.values()) < 1e-9
    assert check.beyond_errors == []
    assert {*check.values} >= {*coarse().errors}


def test_what_moves_beyond_its_error_is_marked():
    solver = NRGSolver(Anderson(0.5, -0.25), 1e-3, sites=2, **COARSE)
    check = check_convergence(solver.solve(Hybridization.flat(0.1)), workers=1)
    assert check.finer.settings.sites is None
    assert {"static_spin_susceptibility", "spectral"} <= {*check.beyond_errors}
    marked = [line.split()[0] for line in str(check).splitlines() if line.endswith("!")]
    assert marked == check.beyond_errors


def test_the_cuts_of_a_loop_are_not_repeated():
    again = Hybridization(BATH.omega, BATH.gamma, like=coarse())
    result = NRGSolver(weak(0.3), 0.05, **COARSE).solve(again)
    assert check_convergence(result, n_keep=80, workers=1).finer.diagnostics["most_kept"] >= 80


@pytest.mark.filterwarnings("ignore:the top level")
def test_every_approximation_is_tightened():
    model = Holstein(0.3, -0.15, 0.05, 0.2, boson_levels=4)
    options = COARSE | {"e_trunc": 8, "lowest_frequency": 0.01}
    solver = finer_solver(NRGSolver(model, 0, **options).solve(BATH), {})
    finer = solver.settings
    assert (finer.Lambda < 6, finer.n_z > 2, finer.n_keep > 40, finer.e_trunc > 8) == (True,) * 4
    assert (finer.lowest_frequency < 0.01, solver.model.boson_levels > 4) == (True, True)


@pytest.mark.slow
def test_an_exact_result_does_not_move():
    bath = Hybridization.from_poles([-0.5, 0.1, 0.7], [0.2, 0.1, 0.3])
    check = check_convergence(NRGSolver(Anderson(1, -0.4), 0.05, workers=1).solve(bath), workers=1)
    assert max(change.largest for change in check.curves.values()) < 1e-9
    assert check.beyond_errors == []


def test_a_local_spin_is_judged_by_its_t_matrix():
    check = check_convergence(NRGSolver(Kondo(0.4), 0.02, **COARSE).solve(BATH), n_z=3, workers=1)
    assert list(check.curves) == ["t_matrix", "spin_susceptibility"]
    assert all(change.within_error > 0.9 for change in check.curves.values())
    assert "t_matrix" in check._repr_html_()


@pytest.mark.slow
def test_levels_in_a_gap_are_values_and_their_spikes_no_change_of_a_curve():
    lead = Hybridization.bcs(0.4, gap=1.0, half_bandwidth=10)
    result = NRGSolver(Anderson(2, -1), susceptibilities=False, **COARSE).solve(lead)
    check = check_convergence(result, n_keep=60, workers=1)
    level = check.values["sub-gap_level_1"]
    assert level.moved == abs(check.finer.subgap.energies[1] - result.subgap.energies[1]) > 1e-5
    assert np.abs(check.curves["spectral"].omega).min() > 1
    assert check.curves["spectral"].integrated < 0.2
    assert len(check.plot().axes) == 2 * len(check.curves)


@given(st.lists(st.floats(-5, 5), min_size=2, max_size=8, unique=True), st.floats(-3, 3))
def test_cell_means_of_a_line_are_its_values_at_the_centres(edges, slope):
    edges, omega = np.unique(np.round([*edges, -5, 5], 3)), np.array([-6, -1.5, 0.2, 7])
    means = cell_means(omega, 1 + slope * omega, edges)[:, 0]
    np.testing.assert_allclose(means, 1 + slope * (edges[1:] + edges[:-1]) / 2, atol=1e-9)


@pytest.mark.parametrize(("given", "finer"), [(2e-5, 1e-5), (3e-4, 1.5e-4), (0.01, 1.5e-4)])
@pytest.mark.filterwarnings("ignore:.*the loop did not converge")
def test_a_check_tightens_a_loop_and_keeps_its_mixing(given, finer, tmp_path):
    one_iteration(Bethe(), filling=1, tolerance=given, mixing=0.4).save(tmp_path / "a.h5")
    solution = Solution.load(tmp_path / "a.h5")
    assert finer_loop(solution, {"n_z": 3}).tolerance == given
    assert (finer_loop(solution, {}).tolerance, finer_loop(solution, {}).mixing) == (finer, 0.4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*the loop did not converge")
def test_a_finer_loop_is_the_same_problem_on_a_finer_k_grid():
    hoppings = {(0,): np.diag([0, 0.3, -1]), (1,): np.full((3, 3), -0.1)}
    solvers = [NRGSolver(Anderson(U), 0.2, susceptibilities=False, **COARSE) for U in (1, 0.5)]
    options = {"filling": 3.5, "correlated": [[0], [1]], "double_counting": 0}
    solution = one_iteration(TightBinding(hoppings, 16), solvers, **options)
    loop = finer_loop(solution, {})
    assert [solver.model.U for solver in loop.solver] == [1, 0.5]
    assert (loop.filling, loop.layout.correlated, loop.lattice.points) == (3.5, [[0], [1]], (24,))
    assert loop.tolerance < 3e-4
    check = check_convergence(solution, refine=2, max_iterations=1, workers=1)
    assert check.finer.lattice.points == (32,)
    assert check.finer.impurities[1].settings.n_keep == 40
    assert {"mu", "site_0_occupation", "site_1_occupation"} <= {*check.values}
    assert "The finer result warns" in str(check)


@pytest.mark.slow
@pytest.mark.parametrize("order", ["antiferromagnetic", "superconducting"])
@pytest.mark.filterwarnings("ignore:.*the loop did not converge")
def test_a_finer_loop_keeps_its_order(order):
    model = Anderson(-1 if order == "superconducting" else 2)
    solver = NRGSolver(model, 0.05, susceptibilities=False, **COARSE)
    solution = one_iteration(Bethe(), solver, filling=1, order=order)
    check = check_convergence(solution, n_z=3, max_iterations=1, workers=1)
    name = "pairing" if order == "superconducting" else "staggered_moment"
    assert abs(check.values[name].finer) > 0.1


@pytest.mark.slow
def test_a_finer_loop_ends_where_it_would_from_scratch():
    solver = NRGSolver(Anderson(2), 0.05, susceptibilities=False, **COARSE)
    check = check_convergence(DMFT(Bethe(), solver, filling=0.8).run(), workers=1)
    finer = solver.replace(**vars(check.finer.impurity.settings))
    change = check.values["mu"]
    assert check.finer.converged
    assert abs(change.finer - DMFT(Bethe(), finer, filling=0.8).run().mu) < 0.3 * change.moved


@pytest.mark.slow
@pytest.mark.parametrize("name", ["format_1", "format_2", "format_3"])
def test_the_files_of_earlier_releases_can_be_checked(tmp_path, name):
    result = Result.load(unpacked(name, tmp_path / "old.h5"))
    solver = finer_solver(result, {})
    finer = solver.settings
    assert solver.estimate(result.hybridization).n_keep > result.diagnostics["most_kept"]
    assert (finer.n_z > result.settings.n_z, finer.broadening) == (True, result.settings.broadening)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nkeep": 100}, "did you mean 'n_keep'"),
        ({"temperature": 0.1}, "unknown setting 'temperature'"),
        ({"tolerance": 1e-4}, "tolerance is a setting of a loop"),
        ({"n_z": 0}, "n_z must be between"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        check_convergence(coarse(), **options)


@pytest.mark.filterwarnings("ignore:.*the loop did not converge")
def test_what_cannot_be_made_finer_is_refused():
    loop = DMFT(Bethe(), AlloyAnalogy(Anderson(0.5), 0.05), filling=1)
    scan = Scan(loop, "U", [0.2]).run()
    with pytest.raises(InputError, match="not a ScanResult: its `last` is one"):
        check_convergence(scan)
    with pytest.raises(InputError, match="another solver"):
        check_convergence(scan.last)
    with pytest.raises(InputError, match="a lattice with a k-grid"):
        check_convergence(one_iteration(Bethe(), mu=0.5), refine=2)


def test_the_command_prints_the_changes_and_keeps_the_finer_result(adanrg):
    coarse().save("run.h5")
    done = adanrg("check", "run.h5", "--n-z", "3", "--Lambda", "5", "--picture", "moved.png")
    finer = Result.load("run.finer.h5")
    assert (done.exit_code, finer.settings.n_z, finer.settings.Lambda) == (0, 3, 5)
    (line,) = [line.split() for line in done.output.splitlines() if line.startswith("double_occ")]
    expected = [each.double_occupancy[0] for each in (coarse(), finer)]
    assert list(map(float, line[1:3])) == pytest.approx(expected, rel=1e-5)
    assert Path("moved.png").stat().st_size > 10_000
    other = adanrg("check", "run.h5", "--n-z", "1")
    assert (other.exit_code, "Lambda is 5.0 there" in other.output) == (2, True)
    assert Result.load("run.finer.h5").settings.n_z == 3


@pytest.mark.slow
def test_the_check_of_a_draft_from_a_run_file_has_the_default_settings(adanrg):
    text = (
        'model = {name = "Anderson", U = 1, eps = -0.5}\n'
        'solver = {temperature = 0.3, accuracy = "draft", susceptibilities = false}\n'
        'hybridization = {name = "flat", gamma = 0.1}\n'
    )
    assert adanrg("solve", "run.toml", text=text).exit_code == 0
    assert adanrg("check", "run.h5").exit_code == 0
    usual = NRGSolver(Anderson(1, -0.5), 0.3, susceptibilities=False).settings
    assert Result.load("run.finer.h5").settings == usual
    refused = adanrg("check", "run.h5", "--accuracy", "best")
    assert (refused.exit_code, "accuracy must be one of" in refused.output) == (2, True)


@pytest.mark.filterwarnings("ignore:.*the loop did not converge")
def test_the_command_resumes_a_finer_loop(adanrg):
    one_iteration(Bethe(), mu=0.5).save("run.h5")
    arguments = "check", "run.h5", "--tolerance", "0.01"
    assert "iteration 1:" in adanrg(*arguments).output
    again = adanrg(*arguments)
    assert (again.exit_code, "iteration 1:" in again.output) == (0, False)
    assert Solution.load("run.finer.h5").converged
    assert adanrg("check", "run.h5", "--n-z", "3").exit_code == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run.h5", "-o", "run.h5"], "is an input"),
        (["run.h5", "-o", "run.toml"], "is not a result"),
        (["run.h5", "--picture", "run.h5"], "would replace"),
        (["run.h5", "--picture", "run.jpg"], "must end in"),
        (["run.h5", "--n-keep", "0"], "n_keep must be between"),
        (["run.h5", "--refine", "2"], "a setting of a loop"),
        (["run.toml"], "not a run file"),
        (["other.h5"], "no such file"),
    ],
)
def test_the_command_refuses_before_any_work_and_loses_nothing(adanrg, arguments, message):
    coarse().save("run.h5")
    Path("run.toml").write_text("mine")
    before = {file: file.read_bytes() for file in Path().iterdir()}
    done = adanrg("check", *arguments)
    assert (done.exit_code, message in done.output.splitlines()[-1]) == (2, True), done.output
    assert {file: file.read_bytes() for file in Path().iterdir()} == before


@needs_mpi
@pytest.mark.slow
def test_one_rank_prints_the_check(tmp_path):
    coarse().save(tmp_path / "run.h5")
    done = run("adanrg", "check", "run.h5", "--picture", "moved.png", folder=tmp_path, ranks=2)
    assert (done.returncode, done.stdout.count("self_energy")) == (0, 1), done.stderr
    assert Result.load(tmp_path / "run.finer.h5").settings.n_z == 3
