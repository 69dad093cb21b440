"""Phase diagrams, and what they need of a scan: pauses, and starts from the trend."""

import errno
import shutil
from dataclasses import replace

import numpy as np
import pytest
from plugins import AlloyAnalogy, Bistable

from adanrg.core.storage.journal import Journal
from adanrg.dmft import DMFT, Bethe, PhaseDiagram, PhaseDiagramResult, Scan, ScanResult
from adanrg.dmft import scan as scan_module
from adanrg.solver import AccuracyWarning, Anderson, InputError

VALUES = [0.3, 0.7, 1.3]


def scan_of(values=VALUES, temperature=0.05, both_ways=True, **options):
    solver = Bistable(Anderson(1), temperature)
    loop = DMFT(Bethe(), solver, filling=1, **{"tolerance": 1e-2} | options)
    return Scan(loop, "U", values, both_ways=both_ways)


@pytest.fixture
def solves(monkeypatch):
    monkeypatch.setattr(Bistable, "solves", calls := [])
    return calls


@pytest.fixture
def starts(monkeypatch):
    """For each point after the second, whether its start was extrapolated."""
    taken, extrapolated = [], scan_module.extrapolated

    def watched(*arguments):
        taken.append((start := extrapolated(*arguments)) is not None)
        return start

    monkeypatch.setattr(scan_module, "extrapolated", watched)
    return taken


def test_the_tables_are_those_of_the_scans_and_show_the_hysteresis(tmp_path):
    PhaseDiagram(scan_of(), "temperature", [0.1, 0.2]).run().save(tmp_path / "a.h5")
    result, alone = PhaseDiagramResult.load(tmp_path / "a.h5"), scan_of(temperature=0.2).run()
    assert result.converged
    assert result.coexistence.tolist() == [[False, True, False]] * 2
    assert result["orbital_filling"].shape == (2, 3, 1)
    for name in ("kinetic_energy", "iterations"):
        np.testing.assert_array_equal(result[name][1], alone[name][:3])
        np.testing.assert_array_equal(result.backward(name)[1], alone[name][:1:-1])
    with pytest.raises(InputError, match="unknown column 'omega'"):
        result["omega"]
    with pytest.raises(InputError, match="no way back"):
        replace(result, both_ways=False).backward("mu")


@pytest.mark.filterwarnings("error::adanrg.solver.AccuracyWarning")
def test_a_gap_is_noted_as_in_a_scan_but_raises_no_warning():
    scan = Scan(DMFT(Bethe(), AlloyAnalogy(Anderson(1), 1e-3), filling=1), "U", [4.0])
    result, alone = PhaseDiagram(scan, "temperature", [1e-3]).run(), scan.run()
    assert result["resistivity"][0, 0] == alone["resistivity"][0] == np.inf
    assert "gapped" in result.warnings[0]
    assert "gapped" in alone.points[0].warnings[0]


def test_a_symmetric_insulator_conducts_from_the_middle_of_its_gap():
    solver = AlloyAnalogy(Anderson(4), 0.01)
    by_filling, centred = (DMFT(Bethe(), solver, **o).run() for o in ({"filling": 1}, {"mu": 2}))
    assert np.log(by_filling.resistivity) == pytest.approx(np.log(centred.resistivity), rel=0.02)


def test_a_failing_branch_costs_the_others_nothing_and_resumes_alone(tmp_path, monkeypatch, solves):
    path, scan = tmp_path / "a.h5", scan_of([0.2, 0.3], both_ways=False)
    with monkeypatch.context() as patch:
        patch.setattr(Bistable, "fails_at", (0.1, 0.3))
        with pytest.warns(AccuracyWarning, match="temperature = 0.1 failed.*on purpose"):
            PhaseDiagram(scan, "temperature", [0.1, 0.2]).run(checkpoint=path)
        with pytest.raises(InputError, match=r"every branch failed.*on purpose"):
            PhaseDiagram(scan_of([0.3]), "temperature", [0.1]).run()
    broken = PhaseDiagramResult.load(path)
    assert (broken.converged, list(broken.failures)) == (False, [0.1])
    assert broken["converged"].tolist() == [[True, False], [True, True]]
    assert np.isnan(broken["mu"]).tolist() == [[False, True], [False, False]]
    solves.clear()
    longer = scan_of([0.2, 0.3, 0.4], both_ways=False)
    result = PhaseDiagram(longer, "temperature", [0.3 - 0.1, 0.15, 0.1]).run(checkpoint=path)
    assert result.converged
    assert set(solves) == {(0.1, 0.3), (0.1, 0.4), (0.2, 0.4), *((0.15, U) for U in longer.values)}
    branch = ScanResult.load(tmp_path / "a.h5.branches" / "temperature=0.15.h5")
    np.testing.assert_array_equal(branch["kinetic_energy"], result["kinetic_energy"][1])


def test_another_problem_is_refused_before_any_work_unless_it_overwrites(tmp_path, solves):
    path = tmp_path / "a.h5"
    PhaseDiagram(scan_of([0.2]), "temperature", [0.1]).run(checkpoint=path)
    solves.clear()
    other = PhaseDiagram(scan_of([0.3]), "temperature", [0.2, 0.1])
    for diagram in (other, PhaseDiagram(scan_of([0.2]), "B", [0.0])):
        with pytest.raises(InputError, match="different problem"):
            diagram.run(checkpoint=path)
    assert not solves
    assert other.run(checkpoint=path, overwrite=True)["value"].tolist() == [[0.3], [0.3]]


@pytest.mark.parametrize("has_problem", [True, False], ids=["format 6", "format 5"])
def test_the_tables_are_protected_without_their_folder(tmp_path, solves, has_problem):
    path, scan = tmp_path / "a.h5", scan_of([0.2], both_ways=False)
    result = PhaseDiagram(scan, "temperature", [0.1]).run(checkpoint=path)
    shutil.rmtree(tmp_path / "a.h5.branches")
    if not has_problem:
        replace(result, problem="").save(path)
    before, doped = path.read_bytes(), DMFT(Bethe(), scan.loop.solver, filling=0.8)
    solves.clear()
    for other, values, message in (
        (Scan(doped, "U", [0.2]), [0.2, 0.1], "filling is 1.0 there and 0.8 here"),
        (scan_of([0.3]), [0.1], "values of the scan differ"),
        (scan, [0.2], "temperature = 0.1 is solved there"),
    ):
        with pytest.raises(InputError, match=message):
            PhaseDiagram(other, "temperature", values).run(checkpoint=path)
    assert (path.read_bytes(), solves, list(tmp_path.iterdir())) == (before, [], [path])
    assert PhaseDiagram(scan, "temperature", [0.2, 0.1]).run(checkpoint=path).converged


def test_a_full_disk_is_no_failure_of_a_branch(tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Journal, "add", full)
    with pytest.raises(OSError, match="No space"):
        PhaseDiagram(scan_of([0.2]), "temperature", [0.1]).run(checkpoint=tmp_path / "a.h5")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((scan_of().loop, "temperature", [0.1]), "needs a Scan"),
        ((scan_of(), "U", [1]), "varies U already"),
        ((scan_of(), "T", [1]), "did you mean 'temperature'"),
        ((Scan(scan_of().loop, "mu", [0]), "filling", [1]), "fix each other"),
        ((scan_of(), "temperature", [0.1, 0.3 - 0.2]), "0.1 twice"),
        ((scan_of(), "temperature", []), "1 to 500"),
        ((scan_of(), "filling", [1, 3]), "at filling = 3"),
        ((scan_of(np.linspace(0, 1, 21)), "B", np.arange(500)), "limit of 20000"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        PhaseDiagram(*arguments)


def test_the_trend_saves_iterations(monkeypatch, starts):
    loop = DMFT(Bethe(), AlloyAnalogy(Anderson(0.5), 0.05), filling=1)
    scan = Scan(loop, "U", [0.3, 0.32, 0.34, 0.36])
    whole = scan.run()
    assert starts == [True, True]
    monkeypatch.setattr(scan_module, "extrapolated", lambda *arguments: None)
    plain = scan.run()
    assert whole["iterations"].sum() < plain["iterations"].sum()
    np.testing.assert_allclose(whole["kinetic_energy"], plain["kinetic_energy"], atol=1e-4)


def test_no_trend_is_followed_across_a_jump_or_a_turn_or_far_ahead(starts):
    scan_of([0.2, 0.22, 0.24, 1.3, 1.32], both_ways=False).run()
    assert starts == [True, False, False]
    starts.clear()
    scan_of([0.2, 0.22, 0.24]).run()
    assert starts == [True, False, True]
