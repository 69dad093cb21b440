import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from processes import needs_mpi, run

from adanrg.solver import (
    AccuracyWarning,
    Anderson,
    Holstein,
    Hybridization,
    InputError,
    Kanamori,
    Kondo,
    NRGSolver,
    Result,
    Sweep,
    SweepResult,
)
from adanrg.solver.observables.subgap import Subgap

LEVEL = Hybridization.from_poles([0.3], [0.2])
FLAT = Hybridization.flat(0.1)
JUNCTION = Hybridization.bcs([0.1, 0.2], gap=0.1, phase=[0.3, 0.0])
DOT = Anderson(1, -0.4)


def solver(model=DOT, temperature=0.1, **settings):
    return NRGSolver(model, temperature, susceptibilities=False, workers=1, **settings)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """Two finished points, and the bytes of their checkpoint."""
    file = tmp_path_factory.mktemp("sweep") / "a.h5"
    return Sweep(solver(), LEVEL, "eps", [-0.4, 0.1]).run(file), file.read_bytes()


@pytest.fixture
def checkpoint(stored, tmp_path):
    (tmp_path / "a.h5").write_bytes(stored[1])
    return tmp_path / "a.h5"


@pytest.fixture
def solves(monkeypatch, stored):
    """The levels for which a solve is asked. It is skipped, and fails for eps = 9."""
    asked = []

    def solve(self, bath):
        if self.model.eps == 9:
            raise KeyboardInterrupt
        asked.append(self.model.eps)
        return stored[0].last

    monkeypatch.setattr(NRGSolver, "solve", solve)
    return asked


def test_each_point_is_the_solve_of_its_value_and_is_stored_whole(stored, checkpoint):
    alone = solver().solve(LEVEL)
    for sweep in (stored[0], SweepResult.load(checkpoint)):
        assert (sweep.parameter, sweep.values.tolist()) == ("eps", [-0.4, 0.1])
        assert sweep.last.model == Anderson(1, 0.1)
        for name, error in alone.errors.items():
            np.testing.assert_allclose(sweep[name][0], getattr(alone, name), atol=1e-12)
            np.testing.assert_allclose(sweep.errors[name][0], error)
        np.testing.assert_allclose(sweep["occupation"][1], sweep.last.occupation)
        np.testing.assert_allclose(sweep.points[0].spectral, alone.spectral, atol=1e-9)
        np.testing.assert_allclose(sweep.points[0].spectral_error, alone.spectral_error, atol=1e-9)
    with pytest.raises(InputError, match="did you mean 'occupation'"):
        sweep["ocupation"]
    with pytest.raises(InputError, match="hard gap"):
        _ = sweep.subgap


@pytest.mark.parametrize(
    ("model", "parameter", "expected"),
    [
        (Anderson(np.inf), "B", Anderson(np.inf, B=0.7)),
        (Holstein(0, 0, 0.1, 1, boson_levels=3), "g", Holstein(0, 0, 0.7, 1, boson_levels=3)),
        (Kondo(0.2, channels=2), "J[1]", Kondo((0.2, 0.7), channels=2)),
        (Kanamori(2, 1, 0.1), "U_prime", Kanamori(2, 1, 0.1, U_prime=0.7)),
        (Kanamori(2, 1, 0.1, -1), "eps[1]", Kanamori(2, 1, 0.1, [-1, 0.7])),
        (Kanamori(2, 1, 0.1, [1, 2]), "eps[0, 1]", Kanamori(2, 1, 0.1, [[1, 0.7], [0.7, 2]])),
    ],
)
def test_a_parameter_of_the_model_changes_alone(model, parameter, expected):
    ((changed, bath),) = Sweep(solver(model), LEVEL, parameter, [0.7]).problems
    assert (changed.model, changed.temperature, bath) == (expected, 0.1, LEVEL)


def test_a_parameter_of_the_bath_changes_alone():
    def at(bath, parameter):
        return Sweep(solver(), bath, parameter, [0.7]).problems[0][1]

    shifted = at(FLAT, "onsite")
    wider = at(shifted, "half_bandwidth")
    assert (FLAT.onsite, shifted.onsite, wider.onsite) == (0, 0.7, 0.7)
    assert (wider.omega.tolist(), wider.gamma.tolist()) == ([-0.7, 0.7], [0.1, 0.1])
    leads = at(JUNCTION, "gap[1]").leads
    assert (leads.gap.tolist(), leads.phase.tolist()) == ([0.1, 0.7], [0.3, 0])
    assert Sweep(solver(), FLAT, "temperature", [0.7]).problems[0][0].temperature == 0.7


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((solver(), LEVEL, "epsilon", [0]), "did you mean 'eps'"),
        ((solver(), LEVEL, "gamma", [0]), "Known are temperature, U, eps, B, onsite$"),
        ((solver(), JUNCTION, "phase", [0]), r"only a gauge.*'phase\[0\]'"),
        ((solver(), JUNCTION, "gamma", [0.1]), r"differ.*'gamma\[0\]'"),
        ((solver(), JUNCTION, "phase[2]", [0]), r"last element is phase\[1\]"),
        ((solver(), JUNCTION, "gap[0]", [0.1, -0.1]), r"at gap\[0\] = -0.1: gap must be at least"),
        ((solver(), LEVEL, "temperature", [1, -1]), "at temperature = -1"),
        ((solver(symmetry="SU2_spin"), LEVEL, "B", [0, 0.1]), "at B = 0.1.*SU2_spin"),
        ((solver(), LEVEL, "U", []), "1 to 500"),
        ((solver(), LEVEL, "U", range(501)), "1 to 500"),
        ((solver(), LEVEL, "U", [np.nan]), "must be finite"),
        ((solver(), LEVEL, 3, [0]), "must be a name"),
        ((DOT, LEVEL, "U", [0]), "solver must be of the class NRGSolver"),
        ((Anderson, LEVEL, "U", [0]), "solver must be of the class NRGSolver"),
        ((lambda U: Anderson(U), LEVEL, "U", [0]), "must return an object of the class NRGSolver"),
    ],
)
def test_every_value_is_checked_before_the_first_solve(arguments, message):
    with pytest.raises(InputError, match=message):
        Sweep(*arguments)


def test_a_sweep_resumes_and_takes_new_values_anywhere(stored, checkpoint, solves):
    with pytest.raises(KeyboardInterrupt):
        Sweep(solver(), LEVEL, "eps", [0.1, 0, 9, -0.4]).run(checkpoint)
    cut = SweepResult.load(checkpoint)
    assert (cut.values.tolist(), cut.planned) == ([0.1, 0, -0.4], 4)
    sweep = Sweep(solver(), LEVEL, "eps", [-0.4, 0.2, 0, 0.3 - 0.2, 0.2]).run(checkpoint)
    assert (solves, sweep.values.tolist()) == ([0, 0.2], [-0.4, 0.2, 0, 0.1, 0.2])
    np.testing.assert_array_equal(sweep["occupation"][[0, 3]], stored[0]["occupation"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((solver(Anderson(2)), LEVEL, "eps", [-0.4, 0.1]), "U is 1.0 there and 2.0 here"),
        ((solver(n_keep=9), LEVEL, "eps", [-0.4, 0.1]), "n_keep"),
        ((solver(), Hybridization.from_poles([0.3], [0.21]), "eps", [-0.4, 0.1]), "bath differs"),
        ((solver(), LEVEL, "U", [-0.4, 0.1]), "parameter is eps there and U here"),
        ((solver(), LEVEL, "eps", [-0.4]), "eps = 0.1 is solved there"),
        ((lambda x: solver(Anderson(1, max(x, -0.3))), LEVEL, "eps", [0.1, -0.4]), "-0.3 here"),
        ((lambda x: solver(Anderson(1, x)), lambda x: FLAT, "eps", [-0.4, 0.1]), "flat here"),
    ],
)
def test_the_checkpoint_of_another_problem_is_refused(stored, checkpoint, arguments, message):
    with pytest.raises(InputError, match=f"different problem.*{message}"):
        Sweep(*arguments).run(checkpoint)
    assert checkpoint.read_bytes() == stored[1]


def test_only_overwrite_replaces_a_result_and_nothing_replaces_other_files(checkpoint, solves):
    sweep, other = Sweep(solver(), LEVEL, "eps", [0.5]), checkpoint.with_name("other")
    last = sweep.run(checkpoint, overwrite=True).last
    with pytest.raises(InputError, match="holds a whole sweep"):
        last.save(checkpoint)
    assert SweepResult.load(checkpoint).values.tolist() == [0.5]
    last.save(other)
    with pytest.raises(InputError, match="of kind impurity"):
        sweep.run(other)
    assert Result.load(other).model == last.model
    other.write_text("notes")
    with pytest.raises(InputError, match="not a result"):
        sweep.run(other, overwrite=True)
    assert (other.read_text(), solves) == ("notes", [0.5])


def test_a_warning_names_its_value_and_is_repeated_on_resuming(checkpoint, solves, monkeypatch):
    monkeypatch.setattr(Result, "warnings", ["too coarse"])
    sweep = Sweep(solver(), LEVEL, "eps", [-0.4, 0.1, 2])
    for _ in range(2):
        with pytest.warns(AccuracyWarning, match="eps = 2: too coarse"):
            sweep.run(checkpoint)


def test_what_a_point_lacks_is_nan(stored):
    def point(count, **statics):
        rows = [np.arange(count) / 10] * 6
        levels = Subgap(1.0, *rows, {"energies": rows[0]}) if count else None
        return replace(stored[0].points[0], statics=statics, errors=statics, subgap=levels)

    points = [point(1, pairing=np.array([0.5])), point(0), point(2, pairing=np.array([1j]))]
    sweep = replace(stored[0], finished=dict(enumerate(points)))
    np.testing.assert_array_equal(sweep["pairing"], [[0.5], [np.nan], [1j]])
    np.testing.assert_array_equal(sweep.subgap.energies, [[0, np.nan], [np.nan] * 2, [0, 0.1]])
    np.testing.assert_array_equal(sweep.subgap.gap, [1, np.nan, 1])


@pytest.mark.slow
def test_a_junction_has_the_levels_and_the_current_of_each_phase(tmp_path):
    dot = solver(Anderson(0.2, -0.07), 0, Lambda=4, n_z=2, n_keep=60)
    Sweep(dot, JUNCTION, "phase[0]", [-2, 2]).run(tmp_path / "a.h5")
    sweep = SweepResult.load(tmp_path / "a.h5")
    alone = dot.solve(Hybridization.bcs([0.1, 0.2], gap=0.1, phase=[2, 0]))
    assert abs(alone.supercurrent[0]) > 1e-3
    expected = np.outer([-1, 1], alone.supercurrent)
    np.testing.assert_allclose(sweep["supercurrent"], expected, atol=1e-6)
    np.testing.assert_allclose(sweep["pairing"][1], alone.pairing, atol=1e-6)
    count = len(alone.subgap.energies)
    np.testing.assert_allclose(sweep.subgap.energies[0, :count], alone.subgap.energies, atol=1e-6)
    np.testing.assert_array_equal(sweep.subgap.spins[1, :count], alone.subgap.spins)


RANKS = """
from mpi4py import MPI
from adanrg.solver import *
from adanrg.solver.sweep import sweep as module
if MPI.COMM_WORLD.rank:
    module.write_sweep = None
solver = NRGSolver(Anderson(1), 0.1, Lambda=4, n_z=2, n_keep=30)
for values in ([-0.3], [-0.3, 0.2]):
    sweep = Sweep(solver, Hybridization.flat(0.1), "eps", values).run("a.h5")
sweep["occupation"].tofile(f"{MPI.COMM_WORLD.rank}.bin")
"""


@pytest.mark.slow
@needs_mpi
def test_every_rank_gets_the_sweep_and_only_one_writes(tmp_path):
    done = run(sys.executable, "-c", RANKS, folder=tmp_path, ranks=2)
    assert done.returncode == 0, done.stderr
    coarse = solver(Lambda=4, n_z=2, n_keep=30)
    expected = Sweep(coarse, FLAT, "eps", [-0.3, 0.2]).run()["occupation"]
    np.testing.assert_allclose(SweepResult.load(tmp_path / "a.h5")["occupation"], expected, 1e-6)
    for rank in range(2):
        found = np.fromfile(Path(tmp_path, f"{rank}.bin"))
        np.testing.assert_allclose(found, expected.ravel(), 1e-6)
