"""A launcher's variables do not always mean MPI."""

import io
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from processes import needs_proc, run
from released import unpacked
from typer.testing import CliRunner

from adanrg.core.parallel import mpi
from adanrg.core.parallel.launcher import launched_ranks, wants_mpi, without_mpi
from adanrg.interfaces.cli import app
from adanrg.interfaces.output.reporting import reporting
from adanrg.solver import Anderson, InputError, NRGSolver


@pytest.fixture
def launch(monkeypatch):
    """Sets variables, in a process where any attempt to start MPI is an error."""
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    monkeypatch.delitem(sys.modules, "mpi4py.MPI", raising=False)

    def set_variables(text):
        for assignment in text.split():
            monkeypatch.setenv(*assignment.split("="))

    return set_variables


@pytest.mark.parametrize(
    ("variables", "wanted", "ranks"),
    [
        ("", False, 1),
        ("SLURM_NTASKS=4 SLURM_PROCID=0", False, 1),  # a batch script
        ("SLURM_STEP_NUM_TASKS=1 PMIX_RANK=0", False, 1),
        ("SLURM_STEP_NUM_TASKS=4", True, 4),
        ("SLURM_STEP_NUM_TASKS=1 PMI_SIZE=4", True, 4),
        ("PMIX_RANK=0", True, 1),
        ("PALS_RANKID=0", True, 1),
        ("PALS_RANKID=0 PALS_LOCAL_SIZE=4", True, 4),
        ("PALS_RANKID=6 PALS_LOCAL_SIZE=4", True, 7),
        ("PMI_ID=0 MPI_LOCALNRANKS=2", True, 2),
        ("PMI_SIZE=4 ADANRG_MPI=0", False, 4),
        ("PMI_SIZE=4 ADANRG_MPI=Off", False, 4),
        ("ADANRG_MPI=1", True, 1),
    ],
)
def test_what_the_variables_mean(launch, variables, wanted, ranks):
    launch(variables)
    assert (wants_mpi(), launched_ranks()) == (wanted, ranks)


def test_the_error_names_the_switch_and_the_switch_works(launch):
    launch("SLURM_STEP_NUM_TASKS=4")
    with without_mpi():
        NRGSolver(Anderson(1))
    with pytest.raises(InputError, match=r"SLURM_STEP_NUM_TASKS=4 .*--mpi=pmix.*ADANRG_MPI=0"):
        NRGSolver(Anderson(1))
    launch("ADANRG_MPI=0")
    assert [NRGSolver(Anderson(1), workers=count)._processes.size for count in (None, 3)] == [1, 3]
    launch("ADANRG_MPI=never")
    with pytest.raises(InputError, match="ADANRG_MPI must be 0 or 1, not 'never'"):
        NRGSolver(Anderson(1))


def test_a_closed_connection_to_the_launcher_is_noticed_before_mpi_starts(launch):
    with Path(os.devnull).open() as no_socket:
        launch(f"PMI_SIZE=2 PMI_FD={no_socket.fileno()}")
        with pytest.raises(InputError, match=r"no connection.*ADANRG_MPI=0"):
            NRGSolver(Anderson(1))
        launch("ADANRG_MPI=1")
        with pytest.raises(InputError, match="mpi4py cannot be loaded"):
            NRGSolver(Anderson(1))


def test_a_finalized_mpi_is_not_called(launch, monkeypatch):
    launch("PMI_SIZE=2")
    ended = SimpleNamespace(Is_initialized=lambda: True, Is_finalized=lambda: True)
    monkeypatch.setitem(sys.modules, "mpi4py", SimpleNamespace(MPI=ended))
    with pytest.raises(InputError, match="already finalized"):
        mpi.checked_communicator(None)


@pytest.mark.slow
@needs_proc
def test_the_shell_of_srun_is_told_of_the_switch(tmp_path):
    (tmp_path / "make.py").write_text("from adanrg.solver import *\nNRGSolver(Anderson(1))")
    step = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "40000", "PYTHON": sys.executable}
    done = run("sh", folder=tmp_path, stdin='"$PYTHON" make.py\nexit\n', **step)
    assert "from the shell of `srun --pty`. Set ADANRG_MPI=0" in done.stderr


@pytest.mark.parametrize("command", ["info", "plot", "export", "--help"])
def test_commands_that_solve_nothing_start_no_mpi_and_work_on_any_rank(launch, tmp_path, command):
    launch("PMI_SIZE=4 PMI_RANK=3")
    done = CliRunner().invoke(app, [command, str(unpacked("format_1", tmp_path / "scan.h5"))])
    assert (done.exit_code, bool(done.output)) == (0, True), done.output


@pytest.mark.parametrize("variables", ["", "OMPI_COMM_WORLD_SIZE=1", "SLURM_STEP_NUM_TASKS=2"])
def test_the_pseudo_terminal_of_a_launcher_gets_no_escape_codes(launch, monkeypatch, variables):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    launch(f"TERM=xterm {variables}")
    monkeypatch.setattr(sys, "stdout", terminal := Terminal())
    with reporting(silent=False) as reporter:
        reporter.progress(0.5)
    assert ("\x1b" in terminal.getvalue()) == (not variables)
