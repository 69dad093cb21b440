import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import h5py
import numpy as np
import pytest
from paths import EXAMPLES
from processes import needs_mpi, run

from adanrg.dmft import ScanResult, Solution
from adanrg.interfaces.run_files.run_file import RunFile
from adanrg.interfaces.tables import table
from adanrg.solver import Anderson, NRGSolver, Result, Unbiased

COMMON = """# Größe
[model]
name = "Anderson"
U = 1.0
eps = -0.5
[solver]
temperature = 0.05
Lambda = 3
n_z = 2
n_keep = 100
"""
IMPURITY = COMMON + '[hybridization]\nname = "flat"\ngamma = 0.1\n'
LOOP = COMMON + "[dmft]\nmu = 0.0\ntolerance = 1e-3\n"


@pytest.mark.parametrize(
    ("command", "text"), [("solve", IMPURITY), ("dmft", LOOP)], ids=["solve", "dmft"]
)
def test_run_then_info_then_plot(adanrg, command, text):
    done = adanrg(command, "run.toml", text=text)
    assert done.exit_code == 0, done.output
    assert "\x1b" not in done.output
    result = Result.load("run.h5")
    assert (result.model, result.settings.Lambda) == (Anderson(1, -0.5), 3)
    assert f"{result.double_occupancy[0]:.6g}" in adanrg("info", "run.h5").output
    assert adanrg("plot", "run.h5").exit_code == 0
    assert Path("run.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "model", ['"Kondo"\nJ = -0.3\nspin = 1\nB = 0.01', '"ResonantLevel"\neps = 0.1']
)
def test_every_model_runs_from_a_run_file(adanrg, model):
    text = IMPURITY.replace('"Anderson"\nU = 1.0\neps = -0.5', model)
    assert adanrg("solve", "run.toml", text=text).exit_code == 0
    assert model.split('"')[1] in adanrg("info", "run.h5").output
    assert adanrg("plot", "run.h5", "--output", "run.svg").exit_code == 0


def test_a_run_file_asks_for_the_compressibility(adanrg):
    text = LOOP.replace("U = 1.0\neps = -0.5", "U = 0.0") + "[response]\ncompressibility = true\n"
    printed = adanrg("dmft", "run.toml", text=text).output
    sommerfeld = 4 / np.pi * (1 - (np.pi * 0.05) ** 2 / 6)
    assert float(printed.split("compressibility = ")[1].split()[0]) == pytest.approx(
        sommerfeld, rel=0.003
    )
    refused = adanrg("dmft", "run.toml", text=text.replace("compressibility", "compresibility"))
    assert (refused.exit_code, "'compressibility'" in refused.output) == (2, True)


@pytest.mark.slow
@pytest.mark.parametrize(("lattice", "table"), [("Square", "plane"), ("Bethe", "special")])
def test_a_run_file_gives_a_susceptibility_with_its_picture_and_tables(adanrg, lattice, table):
    text = LOOP.replace("0.05", "0.2") + f'[lattice]\nname = "{lattice}"\n[response]\n'
    done = adanrg("dmft", "run.toml", text=text + 'susceptibility = "spin"\n')
    assert (done.exit_code, "leading q" in done.output) == (0, True), done.output
    for command in ("info", "plot", "export"):
        assert adanrg(command, "run.spin.h5").exit_code == 0
    *q, chi, _ = np.loadtxt(f"run.spin.{table}.dat").T
    assert np.transpose(q)[chi.argmax()] == pytest.approx(0.5)
    assert adanrg("check", "run.spin.h5").exit_code == 2


@pytest.mark.slow
def test_a_scan_on_a_tabulated_lattice_is_one_file_and_one_plot(adanrg):
    Path("dos.csv").write_text("e;dos\n-1;0,5\n1;0,5\n")
    text = COMMON.replace("U = 1.0\n", "") + (
        '[lattice]\nname = "Tabulated"\nfile = "dos.csv"\n[dmft]\nfilling = 1\ntolerance = 1e-2\n'
        '[scan]\nparameter = "U"\nvalues = [0, 0.5]\n'
    )
    assert adanrg("dmft", "run.toml", text=text).exit_code == 0
    assert ScanResult.load("run.h5")["spectral_at_zero"][0] == pytest.approx(0.5)
    assert "E_total" in adanrg("info", "run.h5").output
    assert adanrg("plot", "run.h5").exit_code == 0


def test_another_problem_needs_overwrite_and_may_start_from_the_file(adanrg):
    text = LOOP.replace("1e-3", "3e-2")
    assert adanrg("dmft", "run.toml", text=text).exit_code == 0
    refused = adanrg("dmft", "run.toml", text=text.replace("0.05", "0.06"))
    assert (refused.exit_code, Solution.load("run.h5").temperature) == (2, 0.05)
    assert "temperature is 0.05 there and 0.06 here" in refused.output
    assert adanrg("dmft", "run.toml", "--start", "run.h5", "--overwrite").exit_code == 0
    assert Solution.load("run.h5").residuals[0] < 0.05
    assert adanrg("solve", "run.toml", text=IMPURITY).exit_code == 2


@pytest.mark.parametrize("example", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.name)
def test_the_example_run_files_are_valid(example):
    is_impurity = "[hybridization]" in example.read_text(encoding="utf-8")
    file = RunFile(example, "solve" if is_impurity else "dmft")
    solver = file.solver(progress=None)
    built = file.hybridization() if is_impurity else file.loop_or_scan(solver)
    built = file.sweep(solver, built) if file.is_sweep else built
    assert type(built).__name__ in ("Hybridization", "Sweep", "DMFT", "Scan", "PhaseDiagram")


@pytest.mark.filterwarnings("ignore:the loop did not converge")
def test_a_loop_that_does_not_converge_keeps_its_state_and_exits_with_3(adanrg):
    assert adanrg("dmft", "run.toml", text=LOOP + "max_iterations = 2").exit_code == 3
    solution = Solution.load("run.h5")
    assert (solution.converged, solution.iterations) == (False, 2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("n_keep", "nkeep", "[solver] unknown key 'nkeep': did you mean 'n_keep'?"),
        ("Lambda", "lambda", "did you mean 'Lambda'?"),
        ("[solver]", "[slover]", "unknown table 'slover': did you mean 'solver'?"),
        ('"Anderson"', '"Andersen"', "did you mean 'Anderson'?"),
        ('name = "flat"', 'nme = "flat"', "did you mean 'name'?"),
        ("U = 1.0", "", "[model] needs the key 'U'"),
        ("U = 1.0", 'U = "1.0"', "U must be a real number"),
        ("U = 1.0", "U = 1,5", "line 4"),
        ("U = 1.0", "U = nan", "U must be finite"),
        ("0.05", "-0.05", "temperature must be at least 0"),
        ("[hybridization]", "[dmft]", "is for 'adanrg dmft'"),
        ("# Größe", "U = 3", "must stand in a table"),
        (IMPURITY, "", "[model] is missing"),
    ],
)
def test_a_bad_run_file_gives_one_line_and_status_2(adanrg, old, new, message):
    done = adanrg("solve", "run.toml", text=IMPURITY.replace(old, new))
    assert done.exit_code == 2
    (line,) = done.output.splitlines()
    assert message in line


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_a_run_file_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    path = tmp_path / "run.toml"
    path.write_bytes(IMPURITY.replace("\n", newline).encode(encoding))
    expected = NRGSolver(Anderson(1, -0.5), 0.05, Lambda=3, n_z=2, n_keep=100)
    solver = RunFile(path, "solve").solver(progress=None)
    assert (solver.model, solver.settings) == (expected.model, expected.settings)


@pytest.mark.parametrize(
    ("output", "message"),
    [("no/out.h5", "does not exist"), (".", "is a folder"), ("run.toml", "is not a result")],
)
def test_a_bad_output_path_is_reported_before_computing(adanrg, monkeypatch, output, message):
    monkeypatch.delattr(NRGSolver, "solve")
    done = adanrg("solve", "run.toml", "--output", output, text=IMPURITY)
    assert done.exit_code == 2
    assert message in done.output
    assert Path("run.toml").read_text(encoding="utf-8") == IMPURITY


@pytest.mark.parametrize("command", ["solve", "dmft", "exchange", "plot", "info", "export"])
def test_a_missing_or_binary_file_gives_status_2(adanrg, command):
    Path("binary").write_bytes(bytes(range(256)))
    for name in ("missing", "binary", "."):
        done = adanrg(command, name)
        assert (done.exit_code, len(done.output.splitlines())) == (2, 1)


TABLE = COMMON + '[hybridization]\nfile = "bath"\n'


def test_a_run_file_names_a_table_beside_it_and_says_how_it_was_read(adanrg):
    Path("run").mkdir()
    Path("run/bath").write_text("-1;-0,1\n1;-0,1\n", encoding="utf-16")
    Path("run/a.toml").write_text(TABLE + "onsite = 0.25\nband_edge = 0.9", encoding="utf-8")
    done = adanrg("solve", "run/a.toml")
    assert done.exit_code == 0, done.output
    assert "notice: run/bath: no names tell the columns" in done.stdout
    assert "2 real frequencies from -1 to 1, with Im Delta" in done.stdout
    bath = Result.load("a.h5").hybridization
    assert (bath.gamma.tolist(), bath.onsite, bath.band_edge) == ([0.1, 0.1], 0.25, 0.9)
    again = adanrg("solve", "run.toml", "-o", "a.h5", text=TABLE.replace("bath", "a.h5"))
    assert (again.exit_code, "is an input" in again.output) == (2, True)
    assert RunFile(Path("run.toml")).hybridization().onsite == 0.25


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ("empty", "is empty"),
        ("oversize", "larger than the limit of 256 MiB"),
        ("foreign", "is no table of frequencies"),
        ("truncated", "cut off or damaged"),
        ("noisy, for another model", "has 3 components"),
    ],
)
def test_a_bad_table_gives_one_line_and_status_2(adanrg, damage, message):
    with h5py.File("bath", "w") as file:
        file["scores"] = np.arange(1000)
    sizes = {"empty": 0, "oversize": table.MAX_BYTES + 1, "truncated": 3000}
    if damage == "oversize":
        Path("bath").write_text("0 1\n")
    if damage in sizes:
        os.truncate("bath", sizes[damage])
    elif damage != "foreign":
        Path("bath").write_text("-1 1 2 -1e-9\n1 1 2 1\n")
    done = adanrg("solve", "run.toml", text=TABLE)
    (line,) = done.output.splitlines()
    assert (done.exit_code, message in line) == (2, True), line


@pytest.mark.slow
@needs_mpi
def test_one_rank_prints_and_writes(tmp_path):
    (tmp_path / "run.toml").write_text(LOOP, encoding="utf-8")
    done = run("adanrg", "dmft", "run.toml", folder=tmp_path, ranks=2)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("iteration 1:") == done.stdout.count("wrote") == 1
    assert Solution.load(tmp_path / "run.h5").converged
    failed = run("adanrg", "dmft", "run.toml", "-o", "no/out.h5", folder=tmp_path, ranks=2)
    assert (failed.returncode, failed.stderr.count("does not exist")) == (2, 1)
    assert "Traceback" not in failed.stderr


@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar(tmp_path):
    pty = pytest.importorskip("pty")
    (tmp_path / "run.toml").write_text(IMPURITY, encoding="utf-8")
    screen, terminal = pty.openpty()
    command, environment = ["adanrg", "solve", "run.toml"], os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, cwd=tmp_path, stdout=terminal, env=environment):
        os.close(terminal)
        shown = b""
        with os.fdopen(screen, "rb", buffering=0) as stream:
            try:
                while chunk := stream.read(4096):
                    shown += chunk
            except OSError:
                pass  # Linux ends a terminal's output with an error
    assert b"100%" in shown


@pytest.mark.slow
def test_an_ascii_locale_can_print_any_path(tmp_path):
    (tmp_path / "run.toml").write_text(IMPURITY, encoding="utf-8")
    done = run(
        "adanrg", "solve", "run.toml", "-o", "größe.h5", folder=tmp_path, PYTHONIOENCODING="ascii"
    )
    assert done.returncode == 0, done.stderr


def test_a_width_alone_belongs_to_the_default_kernel(tmp_path):
    (tmp_path / "run.toml").write_text(IMPURITY + "[broadening]\nalpha = 1.3", encoding="utf-8")
    solver = RunFile(tmp_path / "run.toml").solver(progress=None)
    assert solver.settings.broadening == Unbiased(alpha=1.3)


def test_help_loads_no_numerical_library(tmp_path):
    code = "import sys, adanrg.interfaces.cli; assert 'numpy' not in sys.modules"
    assert run(sys.executable, "-c", code, folder=tmp_path).returncode == 0


def test_a_scan_of_mu_at_fixed_filling_is_refused(adanrg):
    text = LOOP.replace("mu = 0.0", "filling = 0.8") + '[scan]\nparameter = "mu"\nvalues = [0]\n'
    done = adanrg("dmft", "run.toml", text=text)
    assert (done.exit_code, "cannot fix filling" in done.output) == (2, True)


def test_the_version_is_that_of_the_package(adanrg):
    done = adanrg("--version")
    assert (done.exit_code, done.output) == (0, f"adanrg {version('adanrg')}\n")
