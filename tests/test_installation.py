"""The README's first run, from a fresh environment outside the checkout."""

import shutil
import sys
from pathlib import Path

import pytest
from installing import copy_of_source, succeed
from oldest import oldest_dependencies, oldest_python
from processes import run

import adanrg.solver
from adanrg.dmft import Solution

pytestmark = pytest.mark.slow


@pytest.fixture
def source(tmp_path):
    return copy_of_source(tmp_path)


@pytest.fixture
def work(tmp_path):
    (tmp_path / "work").mkdir()
    (tmp_path / "work" / "dmft.py").write_text("raise SystemExit('a module of the user ran')")
    return tmp_path / "work"


@pytest.fixture
def tools(tmp_path):
    succeed(sys.executable, "-m", "venv", "environment", folder=tmp_path)
    return tmp_path / "environment" / "bin"


def run_the_example(source, tools, work, *launcher):
    example = source / "examples" / "bethe.toml"
    succeed(*launcher, tools / "adanrg", "dmft", example, "--output", "bethe.h5", folder=work)
    succeed(tools / "adanrg", "plot", "bethe.h5", folder=work)
    assert (work / "bethe.png").stat().st_size > 10_000
    solution = Solution.load(work / "bethe.h5")
    assert solution.impurity.double_occupancy[0] == pytest.approx(0.085, abs=1e-3)


def lend_compiled_code(tools):
    """Spare each rank the compilation. Files of other sources or versions are never loaded."""
    ours = Path(adanrg.solver.__file__).parent
    (theirs,) = tools.parent.glob("lib/*/site-packages/adanrg/solver")
    for file in ours.rglob("*.nbc"):
        folder = theirs / file.parent.relative_to(ours)
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, folder)


@pytest.mark.skipif(sys.version_info[:2] != oldest_python(), reason="needs the oldest Python")
def test_a_wheel_runs_the_example_with_the_oldest_dependencies(source, tools, work):
    succeed(sys.executable, "-m", "build", "--outdir", "dist", folder=source)
    requirements = [*source.glob("dist/*.whl"), *oldest_dependencies()]
    succeed(tools / "pip", "install", "--no-compile", *requirements, folder=work)
    run_the_example(source, tools, work)
    assert "RUN.toml" in succeed(tools / "adanrg", "dmft", "--help", folder=work).stdout
    refused = run(tools / "adanrg", "dmft", folder=work)
    assert (refused.returncode, "Missing argument" in refused.stderr) == (2, True)


def test_a_git_url_with_the_mpich_extra_runs_the_example(source, tools, work):
    author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for arguments in (["init"], ["add", "."], [*author, "commit", "-m", "test"]):
        succeed("git", *arguments, folder=source)
    package = f"adanrg[mpich] @ git+file://localhost{source}"
    succeed(tools / "pip", "install", "--no-compile", package, folder=work)
    lend_compiled_code(tools)
    run_the_example(source, tools, work, tools / "mpirun", "-n", 2)
