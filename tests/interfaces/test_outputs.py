"""What the commands replace, and how they name their files."""

import shutil
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from adanrg.core.storage.locks import locked
from adanrg.interfaces.output.labels import stem
from adanrg.interfaces.plots import pictures
from adanrg.solver import NRGSolver, Result

RUN = """
model = {name = "Anderson", U = 0.5}
solver = {temperature = 0.3, n_z = 1, n_keep = 30, susceptibilities = false}
hybridization = {name = "flat", gamma = 0.1}
"""


def contents():
    return {file: file.read_bytes() for file in Path().rglob("*") if file.is_file()}


def test_solve_refuses_another_problem_before_any_work(adanrg, monkeypatch):
    assert [adanrg("solve", "run.toml", text=RUN).exit_code for _ in range(2)] == [0, 0]
    before = Path("run.h5").read_bytes()
    with monkeypatch.context() as patch:
        patch.delattr(NRGSolver, "solve")
        with locked("run.h5"):
            assert "in use by another job" in adanrg("solve", "run.toml").output
        for old, new, message in (
            ("U = 0.5", "U = 0.9", "U is 0.5 there and 0.9 here"),
            ("n_z = 1", "n_z = 1, Lambda = 4", "Lambda is 3.0 there and 4.0 here"),
            ("gamma = 0.1", "gamma = 0.1000001", "the bath differs"),
            ('"flat"', '"semicircular"', "the bath differs"),
        ):
            done = adanrg("solve", "run.toml", text=RUN.replace(old, new))
            assert (done.exit_code, message in done.output) == (2, True), done.output
    assert Path("run.h5").read_bytes() == before
    assert adanrg("solve", "run.toml", "--overwrite", text=RUN.replace("0.5", "0.9")).exit_code == 0
    assert Result.load("run.h5").model.U == 0.9


@pytest.mark.parametrize("output", ["a.png", "a.pdf", "a.svg", "tables"])
def test_only_what_was_made_from_the_same_file_is_redrawn(adanrg, monkeypatch, output):
    monkeypatch.setattr(pictures, "picture_of", lambda stored: Figure(figsize=(1, 1)))
    command = "export" if output == "tables" else "plot"
    adanrg("solve", "run.toml", text=RUN)
    Path("other").mkdir()
    shutil.copy("run.h5", "other")
    for source in ("run.h5", str(Path("run.h5").absolute())):
        assert adanrg(command, source, "-o", output).exit_code == 0
    before = contents()
    refused = adanrg(command, "other/run.h5", "-o", output)
    assert (refused.exit_code, "--overwrite" in refused.output, contents()) == (2, True, before)
    assert adanrg(command, "other/run.h5", "-o", output, "--overwrite").exit_code == 0
    assert contents() != before


def test_a_number_in_a_name_is_no_extension(adanrg, monkeypatch):
    names = ["U0.5", "U0.5.h5", "U0.5eV", "U1._T2", "run.in"]
    assert [stem(Path(name)) for name in names] == ["U0.5", "U0.5", "U0.5eV", "U1._T2", "run"]
    monkeypatch.setattr(pictures, "picture_of", lambda stored: Figure(figsize=(1, 1)))
    Path("U0.5").write_text(RUN)
    adanrg("solve", "U0.5")
    Path("U0.5.h5").rename("U0.9")
    for arguments in (["plot"], ["export"], ["check", "--n-keep", "40"]):
        assert adanrg(*arguments, "U0.9").exit_code == 0
    assert {"U0.9.png", "U0.9.spectral.dat", "U0.9.finer.h5"} <= set(map(str, contents()))
