"""Sweeps, superconductors and phonons, from the run file to the tables and the picture."""

from pathlib import Path

import numpy as np
import pytest
from run_files import exported_columns

from adanrg.dmft import ScanResult
from adanrg.interfaces import read_hybridization
from adanrg.interfaces.run_files.run_file import RunFile
from adanrg.solver import Hybridization, Impurity, InputError, Result, SweepResult

SOLVER = "solver = {temperature = 0.1, Lambda = 4, n_z = 2, n_keep = 40}\n"
DOT = 'model = {name = "Anderson", U = 0.3, eps = -0.1}\n'
LEVEL = 'hybridization = {name = "poles", energies = [0.3], couplings = [0.2]}\n'
LEADS = 'hybridization = {name = "bcs", gamma = [0.05, 0.03], gap = 0.1, phase = [1, 0]}\n'
GATE = 'model = {name = "Impurity", orbitals = 1, hamiltonian = "gate * n(0)"}\n'


def swept(parameter, values="[0.25, 0.5]"):
    return f'sweep = {{parameter = "{parameter}", values = {values}}}\n'


def sweep_of(text):
    Path("run.toml").write_text(text)
    file = RunFile(Path("run.toml"))
    return file.sweep(file.solver(progress=None), file.hybridization())


def exported(adanrg):
    assert adanrg("export", "run.h5").exit_code == 0
    return {file.name[4:-4]: exported_columns(file) for file in Path().glob("run.*.dat")}


def test_a_sweep_is_run_resumed_and_exported(adanrg):
    text = SOLVER + GATE + LEVEL
    assert adanrg("solve", "run.toml", text=text + swept("gate", "[0.25]")).exit_code == 0
    done = adanrg("solve", "run.toml", text=text + swept("gate"))
    assert ("point 1 of 2" in done.output, "point 2 of 2" in done.output) == (False, True)
    sweep, tables = SweepResult.load("run.h5"), exported(adanrg)
    assert sweep.last.model == Impurity("0.5 * n(0)", 1)
    assert f"{sweep['occupation'][0].sum():.5g}" in adanrg("info", "run.h5").output
    assert tables["sweep"]["swept_gate"].tolist() == [0.25, 0.5]
    np.testing.assert_array_equal(tables["sweep"]["occupation_1"], sweep["occupation"][:, 1])
    curves = tables["sweep_spectral"]
    first = curves["A_0up"][curves["point"] == 0]
    np.testing.assert_array_equal(first, sweep.points[0].spectral[:, 0])
    for other, message in (
        (SOLVER + DOT + LEVEL, "of kind sweep, not impurity"),
        (text.replace("0.2", "0.3") + swept("gate"), "--overwrite"),
    ):
        refused = adanrg("solve", "run.toml", text=other)
        assert (refused.exit_code, message in refused.output) == (2, True)


@pytest.mark.usefixtures("adanrg")
def test_the_parameter_may_be_left_out_of_its_table_or_be_a_name_in_the_terms():
    sweep = sweep_of(DOT + LEVEL + swept("temperature", "{start = 1, stop = 2, count = 3}"))
    assert [solver.temperature for solver, _ in sweep.problems] == [1, 1.5, 2]
    sweep = sweep_of(SOLVER + DOT + 'hybridization = {name = "flat"}\n' + swept("gamma"))
    assert sweep.problems[1][1].gamma.tolist() == [0.5, 0.5]
    terms = '["h**2 * n(0) - 1e-1 * h * spin(0).z", "h * c_dag(0, up) * c(0, dn) + h.c."]'
    text = SOLVER + GATE.replace('"gate * n(0)"', terms) + LEVEL + swept("h", "[-0.5]")
    expected = ["0.25 * n(0) + 0.05 * spin(0).z", "-0.5 * c_dag(0, up) * c(0, dn) + h.c."]
    assert sweep_of(text).problems[0][0].model == Impurity(expected, 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DOT + LEADS + swept("phase"), "'phase[0]'"),
        (DOT + LEADS + swept("gapp"), "did you mean 'gap'?"),
        (DOT + LEADS.replace("gap = 0.1", "gap = -1"), "gap must be at least 0"),
        (DOT + LEADS.replace("[1, 0]", "[1, 0, 2]"), "the same length"),
        (DOT + LEVEL + swept("U", "{start = 0, stop = 1, count = 1000000000}"), "and 500"),
        (DOT + LEVEL + swept("U", "{start = 0, stop = 1}"), "[sweep] needs the key 'count'"),
        (DOT + LEVEL + "sweep = {values = [1]}", "needs the key 'parameter'"),
        (GATE + LEVEL + swept("gate", '["1"]'), "[sweep] values must hold numbers"),
        (GATE + LEVEL + swept("gate", "[]"), "1 to 500"),
        (GATE + LEVEL + swept("gat"), "'gate' is neither a number"),
        (GATE.replace("gate", "gap") + LEADS + swept("gap"), "rename it"),
        ('model = {name = "Holstein", U = 0, eps = 0, g = 1, omega0 = 0}\n' + LEVEL, "omega0"),
    ],
)
def test_bad_input_gives_one_line_and_status_2(adanrg, text, message):
    done = adanrg("solve", "run.toml", text=SOLVER + text)
    (line,) = done.output.splitlines()
    assert (done.exit_code, message in line) == (2, True), line


TABLE = 'hybridization = {name = "table", omega = [-2, -1, -1, 1, 1, 2], gamma = [3, 4, 0, 0, 4, 3]'
ROWS = "-2 -1 -2\n-1 -2 0\n-1 0 0\n1 0 0\n1 2 0\n2 1 2\n"


@pytest.mark.usefixtures("adanrg")
@pytest.mark.parametrize(
    ("bath", "rows"),
    [
        (TABLE + ', anomalous = ["-1-2j", -2, 0, 0, 2, "1+2j"]}', ""),
        (TABLE + ', anomalous = "f"}', "\n".join(ROWS.splitlines()[::-1])),
        ('hybridization = {file = "g", anomalous = "f"}', "ω;Re F;Im F\n" + ROWS.replace(" ", ";")),
    ],
)
def test_the_anomalous_part_is_a_list_or_a_second_file(bath, rows):
    Path("run").mkdir()
    Path("run/g").write_text("-2 3\n-1 4\n-1 0\n1 0\n1 4\n2 3\n")
    Path("run/f").write_text(rows, encoding="utf-8")
    Path("run/a.toml").write_text(bath)
    found = RunFile(Path("run/a.toml")).hybridization()
    assert (found.anomalous.tolist(), found.gap) == ([-1 - 2j, -2, 0, 0, 2, 1 + 2j], 1)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (ROWS.replace("2 1 2", "2.001 1 2"), "line 6: the frequency is 2.001"),
        (ROWS + "3 0 0\n", "has 7 frequencies and the normal part 6"),
        (ROWS.replace("\n", " 0\n"), "has 4 columns"),
        ("# omega Im Re\n" + ROWS, "not in the order"),
        ("Im,Re,omega\n" + ROWS, "not in the order"),
        ("# omega Re F Im F\n-2 -1\n-1 -2\n-1 0\n1 0\n1 2\n2 1\n", "header names 3 columns"),
        ("# omega ReF/pi ImF/pi\n" + ROWS, "factor of pi"),
        (ROWS.replace("2 1 2", "2 -1 -2"), "odd in omega"),
    ],
)
def test_a_second_file_that_does_not_fit_is_refused(tmp_path, rows, message):
    (tmp_path / "g").write_text("-2 3\n-1 4\n-1 0\n1 0\n1 4\n2 3\n")
    (tmp_path / "f").write_text(rows)
    with pytest.raises(InputError, match=message):
        read_hybridization(tmp_path / "g", anomalous=tmp_path / "f")


@pytest.mark.slow
def test_a_junction_is_described_exported_and_drawn(adanrg):
    text = SOLVER.replace("0.1", "0") + DOT + LEADS
    done = adanrg("solve", "run.toml", text=text)
    result, tables = Result.load("run.h5"), exported(adanrg)
    for value in (result.subgap.energies[1], result.supercurrent[1], result.pairing[0]):
        assert f"{value:.6g}" in done.output
    assert "kondo" not in done.output
    for table, column, expected in (
        ("anomalous_green", "omega", result.omega),
        ("anomalous_green", "ImF_0", result.anomalous_green[:, 0].imag),
        ("anomalous_green", "ReF_raw_0", result.anomalous_green_raw[:, 0].real),
        (
            "anomalous_self_energy",
            "SigmaAnomalous_error_0",
            result.anomalous_self_energy_error[:, 0],
        ),
        ("matsubara", "ReF_0", result.matsubara(1024).anomalous_green[:, 0].real),
        ("subgap_levels", "spin", result.subgap.spins),
        ("subgap_poles", "weight_0dn", result.subgap.weights[:, 1]),
        ("values", "supercurrent_1", result.supercurrent[1:]),
        ("values", "Impairing_0", result.pairing.imag),
    ):
        np.testing.assert_array_equal(tables[table][column], expected)
    with pytest.raises(InputError, match="has an anomalous part"):
        read_hybridization("run.hybridization.dat")
    again = read_hybridization("run.hybridization.dat", anomalous="run.hybridization_anomalous.dat")
    bath = Hybridization.bcs([0.05, 0.03], 0.1, [1, 0])
    np.testing.assert_array_equal(again.anomalous, bath.anomalous)
    np.testing.assert_array_equal(again.gamma, bath.gamma)
    assert (again.gap, again.onsite) == (0.1, pytest.approx(0, abs=1e-9))
    assert adanrg("plot", "run.h5").exit_code == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::adanrg.solver.AccuracyWarning")  # 40 states
def test_a_sweep_from_a_normal_to_a_superconducting_bath(adanrg):
    text = SOLVER.replace("0.1", "0.002") + DOT + LEADS + swept("gap", "[0, 0.1]")
    assert "ground spin" in adanrg("solve", "run.toml", text=text).output
    sweep, tables = SweepResult.load("run.h5"), exported(adanrg)
    np.testing.assert_array_equal(sweep.subgap.gap, [np.nan, 0.1])
    assert tables["sweep"]["supercurrent_0"][1] == sweep.last.supercurrent[0]
    levels = tables["sweep_subgap_levels"]
    assert set(levels["swept_gap"]) == {0.1}
    np.testing.assert_array_equal(levels["energy"], sweep.last.subgap.energies)
    assert adanrg("plot", "run.h5").exit_code == 0


@pytest.mark.slow
def test_a_phonon_is_described_exported_and_drawn(adanrg):
    model = 'model = {name = "Holstein", U = 0.3, eps = -0.1, g = 0.2, omega0 = 0.5}\n'
    done = adanrg("solve", "run.toml", text=SOLVER + model + LEVEL)
    result, tables = Result.load("run.h5"), exported(adanrg)
    assert f"{result.phonon_number[0]:.6g}" in done.output
    propagator = result.phonon_propagator[:, 0]
    np.testing.assert_array_equal(tables["phonon_propagator"]["ImD_0"], propagator.imag)
    band = result.phonon_propagator_error[:, 0]
    np.testing.assert_array_equal(tables["error_bands"]["ImD_error_0"], band)
    even = tables["phonon_matsubara"]
    np.testing.assert_allclose(even["nu_n"][:2], [0, 2 * np.pi * 0.1])
    np.testing.assert_allclose(even["ReD_0"][:2], result.matsubara(2).phonon_propagator[:, 0].real)
    assert adanrg("plot", "run.h5").exit_code == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::adanrg.solver.AccuracyWarning")  # 40 states
def test_a_superconducting_scan_shows_its_pairing(adanrg):
    text = SOLVER + DOT.replace("0.3", "-1.6") + 'scan = {parameter = "mu", values = [-0.8]}\n'
    text += 'dmft = {order = "superconducting", max_iterations = 2}\n'
    done = adanrg("dmft", "run.toml", text=text)
    last, tables = ScanResult.load("run.h5").last, exported(adanrg)
    assert f"{last.pairing[0]:.5g}" in done.output
    assert tables["scan"]["pairing"] == tables["last_values"]["pairing_0"] == last.pairing > 0.01
    found = tables["last_anomalous_green"]["ImF_0"]
    np.testing.assert_array_equal(found, last.anomalous_green[:, 0].imag)
    last.save("last.h5")
    assert [adanrg("plot", file).exit_code for file in ("run.h5", "last.h5")] == [0, 0]
