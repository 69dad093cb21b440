"""Every code block of the manual. CI runs the README and the tutorial, and `-m manual` all."""

import configparser
import doctest
import shutil
import sys
import tomllib
from importlib import import_module

import numpy as np
import pytest
import users_files
from installing import copy_of_source
from manual import PAGES, assert_shows, blocks_of, name_of, run_cleanly, run_python, run_shell
from paths import EXAMPLES, ROOT

from adanrg.interfaces.dcore.options import Options
from adanrg.solver import AccuracyWarning

FILES = {
    "docs/tables.md": users_files.baths,
    "docs/command-line.md": users_files.baths,
    "docs/materials.md": users_files.doscar,
    "docs/hosts/edipack.md": users_files.edipack,
    "docs/hosts/w2dynamics.md": users_files.w2dynamics,
    "docs/hosts/edmft.md": users_files.edmft,
    "docs/hosts/nrg-ljubljana.md": users_files.ljubljana,
    "docs/hosts/triqs.md": users_files.triqs,
}
# What a part of a run file is completed with.
TABLES = {
    "model": 'name = "Anderson"\nU = 1',
    "solver": "temperature = 0.01",
    "hybridization": 'name = "flat"\ngamma = 0.1',
}
OF_A_LATTICE = {
    "model": 'name = "Kanamori"\norbitals = 2\nU = 1\nJ = 0.1',
    "solver": "temperature = 0.01",
    "dmft": "filling = 2",
}
LANGUAGES = ("python", "sh", "toml", "ini", "perl", "text")
WITH_EXAMPLES = [
    "adanrg." + name_of(file).removesuffix(".py").replace("/", ".")
    for package in ("core", "solver", "dmft", "interfaces")
    for file in sorted((ROOT / package).rglob("*.py"))
    if ">>> " in file.read_text("utf-8")
]


def marked(page):
    is_first_steps = page.name == "README.md" or page.parent.name == "tutorial"
    marks = [pytest.mark.manual, *[pytest.mark.slow] * is_first_steps]
    return pytest.param(page, marks=marks, id=name_of(page))


def to_run(page):
    return [block for block in blocks_of(page) if not block.run_by]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_every_block_is_of_a_kind_that_is_run(page):
    before = None
    for block in blocks_of(page):
        assert block.language in LANGUAGES, block.code
        assert block.language != "text" or before == "python", "text is what Python printed"
        assert (ROOT / block.run_by).exists()
        if block.language == "python":
            compile(block.code, page, "exec")
        before = block.language


def check_run_file(text, folder):
    given = tomllib.loads(text)
    for name, keys in (OF_A_LATTICE if {"lattice", "response"} & set(given) else TABLES).items():
        if f"[{name}]" not in text:
            text = f"[{name}]\n{keys}\n{text}"
    (folder / "block.toml").write_text(text, "utf-8")
    assert "about" in run_shell("adanrg estimate block.toml", folder)


@pytest.mark.parametrize("page", [marked(page) for page in PAGES if to_run(page)])
def test_page(page, folder, request):
    blocks, name = to_run(page), name_of(page)
    FILES.get(name, lambda folder: None)(folder)
    if name == "docs/hosts/dcore.md":  # it installs from a checkout
        folder = copy_of_source(folder)
    python = request.getfixturevalue("with_triqs") if "triqs" in name else [sys.executable]
    printed = iter(run_python([b.code for b in blocks if b.language == "python"], folder, python))
    for block in blocks:
        if block.language == "python":
            output = next(printed)
        elif block.language == "text":
            assert_shows(block.code, output)
        elif block.language == "sh":
            run_shell(block.code, folder)
        elif block.language == "toml":
            check_run_file(block.code, folder)
        elif block.language == "ini":
            (parser := configparser.ConfigParser()).optionxform = str
            parser.read_string(block.code)
            assert Options.read(parser["impurity_solver"]).settings
        else:
            shutil.copy(EXAMPLES / "hosts" / "ljubljana.toml", folder / "adanrg.toml")
            run_cleanly("perl", "-e", block.code, folder=folder)
            assert (folder / "adanrg.h5").exists()
    if page.parent.name == "tutorial":
        (picture,) = folder.glob("*.png")
        assert page.read_text("utf-8").endswith(f"(../figures/{picture.name})\n")


@pytest.mark.filterwarnings("error::adanrg.solver.AccuracyWarning")
@pytest.mark.slow
@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_in_docstrings(module):
    outcome = doctest.testmod(import_module(module), extraglobs={"np": np})
    assert (outcome.failed, outcome.attempted > 0) == (0, True)


def test_a_wrong_number_or_word_in_shown_output_is_noticed():
    printed = "Z = 0.2634 at U = 2\nT_K = 5.2e-04\n"
    assert_shows("Z = 0.263 at U = 2\n", printed)
    assert_shows("T_K = 5.1e-04\n", printed)
    for shown in ("Z = 0.265 at U = 2", "Z = 0.263 at T = 2", "T_K = 5.4e-04", "T_K = 5.2e-03"):
        with pytest.raises(AssertionError):
            assert_shows(shown, printed)


@pytest.mark.parametrize("line", ["warning: too few states", "a.py:3: AccuracyWarning: too few"])
def test_a_warning_is_noticed(line, tmp_path):
    with pytest.raises(AccuracyWarning):
        run_shell(f"echo '{line}' >&2", tmp_path)
