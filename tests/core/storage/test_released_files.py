"""Files of every kind, as release 0.2.0 stored them from the run files beside them."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from released import unpacked
from run_files import exported_columns
from typer.testing import CliRunner

from adanrg.dmft import PhaseDiagramResult, ScanResult, Solution
from adanrg.interfaces.cli import app
from adanrg.solver import Result, SweepResult

FOLDER = Path(__file__).parents[2] / "support" / "formats"
# By file and table, the mean of each column's absolute values, as that release exported them.
EXPORTS = json.loads((FOLDER / "format_5_exports.json").read_text())
# An earlier file does not hold these, and their method has changed.
RECOMPUTED = ("energy", "sigma", "resistivity", "thermopower", "phonon_number_error")

# These files were made with few states, a lattice without positions, and one unfinished loop.
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(too few states|has no positions|the loop did not converge)"
)


@pytest.fixture
def adanrg(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def invoke(*arguments):
        done = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return done.output

    return invoke


def released(name, old="", new=""):
    unpacked(f"format_5_{name}", Path(f"{name}.h5"))
    text = (FOLDER / "run_files" / f"{name}.toml").read_text()
    assert old in text
    Path(f"{name}.toml").write_text(text.replace(old, new))


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n == "sites")) for n in EXPORTS]
)
def test_every_table_keeps_its_columns_and_its_numbers(name, adanrg):
    released(name)
    adanrg("export", f"{name}.h5")
    assert "Results" in adanrg("info", f"{name}.h5")
    for table, means in EXPORTS[name].items():
        columns = exported_columns(Path(f"{name}.{table}.dat"))
        assert list(columns)[: len(means)] == list(means)
        for key in means.keys() - {"kondo_temperature"}:
            values = np.nan_to_num(np.abs(columns[key]), posinf=0)
            rel = 0.6 if "error" in key else 0.02
            rel = rel if any(word in key for word in RECOMPUTED) else 1e-5
            assert values.sum() / max(len(values), 1) == pytest.approx(means[key], rel, 1e-9), key


def test_an_unfinished_loop_goes_on_with_todays_defaults_and_says_so(adanrg):
    released("loop", "max_iterations = 2", "max_iterations = 1")
    with h5py.File("loop.h5", "r+") as file:
        file["loop"].attrs["converged"] = False
    before = Solution.load("loop.h5")
    done = CliRunner().invoke(app, ["dmft", "loop.toml"], catch_exceptions=False)
    assert "is from an earlier release" in done.output
    after = Solution.load("loop.h5")
    np.testing.assert_array_equal(after.residuals[:-1], before.residuals)
    assert after.filling == pytest.approx(before.filling, abs=1e-4)
    assert after.settings["max_iterations"] == 1


def test_a_converged_loop_of_several_sites_stays_as_it_is(adanrg):
    released("sites")
    before = Path("sites.h5").read_bytes()
    assert "is from an earlier release" in adanrg("dmft", "sites.toml")
    assert Path("sites.h5").read_bytes() == before


@pytest.mark.parametrize("version", [4, 5])
def test_a_scan_takes_more_values(version, adanrg):
    released("scan", "[0.5, 1]", "[0.5, 1, 1.2]")
    if version == 4:
        unpacked("format_4", Path("scan.h5"))
    before = ScanResult.load("scan.h5")
    assert "is from an earlier release" in adanrg("dmft", "scan.toml")
    after = ScanResult.load("scan.h5")
    assert after.converged
    for name in before.names:
        np.testing.assert_array_equal(after[name][:2], before[name])
    np.testing.assert_array_equal(after.points[1].spectral, before.points[1].spectral)
    assert np.isnan(after["static_spin_susceptibility"]).tolist() == [True, True, False]
    adanrg("plot", "scan.h5")


def test_a_sweep_takes_more_values(adanrg):
    released("sweep", "[-0.3, -0.1]", "[-0.3, -0.2, -0.1]")
    before = SweepResult.load("sweep.h5")
    assert "is from an earlier release" in adanrg("solve", "sweep.toml")
    after = SweepResult.load("sweep.h5")
    np.testing.assert_array_equal(after["occupation"][::2], before["occupation"])
    assert (np.diff(after["occupation"][:, 0]) < 0).all()


def test_a_diagram_takes_another_branch(adanrg):
    released("diagram", "values = [0.3]", "values = [0.3, 0.4]")
    Path("diagram.h5.branches").mkdir()
    unpacked("format_5_branch", Path("diagram.h5.branches/temperature=0.3.h5"))
    before = PhaseDiagramResult.load("diagram.h5")
    adanrg("dmft", "diagram.toml")
    after = PhaseDiagramResult.load("diagram.h5")
    assert after.converged
    assert after["total_energy"][0] == before["total_energy"][0]


@pytest.mark.parametrize(
    ("name", "kind"),
    [("superconductor", Result), pytest.param("sites", Solution, marks=pytest.mark.slow)],
)
def test_a_new_file_shows_the_numbers_that_it_holds(name, kind, adanrg):
    """They come from the file, whatever a later method would make of its discrete data."""
    released(name)
    kind.load(f"{name}.h5").save("new.h5")
    assert adanrg("info", "new.h5") == adanrg("info", f"{name}.h5")
    shutil.copy("new.h5", "changed.h5")
    with h5py.File("changed.h5", "r+") as file:
        group = "impurity" if kind is Result else "loop"
        file[f"{group}/values/statics/magnetization"][()] = 0.125
        file[f"{group}/values/errors/magnetization"][()] = 0.25
    changed = kind.load("changed.h5")
    assert (changed.magnetization, changed.errors["magnetization"]) == (0.125, 0.25)
