"""What the environment tells of an MPI launcher. Nothing here loads MPI.

Starting MPI would then wait for ever for the other ranks, or end the process with no explanation.
"""

import os
import re
import stat
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from adanrg.core.errors import InputError

SWITCH = "ADANRG_MPI"
_OFF, _ON = ("0", "off", "no", "false"), ("1", "on", "yes", "true")

# Set by Open MPI, by MPICH and Intel MPI, by MVAPICH, and by srun (not by the batch script).
# That of srun is last, since an mpirun inside a job step inherits it.
_SIZE_VARIABLES = (
    "OMPI_COMM_WORLD_SIZE",
    "PMI_SIZE",
    "MV2_COMM_WORLD_SIZE",
    "SLURM_STEP_NUM_TASKS",
)
# PMIx, HPE's PALS and MPICH's -pmi-port give a rank, but no size.
_RANK_VARIABLES = (
    "OMPI_COMM_WORLD_RANK",
    "PMI_RANK",
    "MV2_COMM_WORLD_RANK",
    "PMIX_RANK",
    "PALS_RANKID",
    "PMI_ID",
)
_LOCAL_SIZE_VARIABLES = ("PALS_LOCAL_SIZE", "MPI_LOCALNRANKS")
_MPI_LIBRARY = re.compile(r"libmpi(ch)?[._-]")
_SHELLS = ("sh", "bash", "dash", "zsh", "ksh", "csh", "tcsh", "fish")


def _first_set(names: Sequence[str]) -> str | None:
    return next((name for name in names if os.environ.get(name, "").isdecimal()), None)


def _number(names: Sequence[str]) -> int:
    return int(os.environ[name]) if (name := _first_set(names)) else 0


def launcher_sign() -> str | None:
    """The variable that shows a launcher, with its value."""
    name = _first_set((*_SIZE_VARIABLES, *_RANK_VARIABLES))
    return name and f"{name}={os.environ[name]}"


def launched_ranks() -> int:
    """How many ranks a launcher started, as far as the environment tells: at least this many."""
    return _number(_SIZE_VARIABLES) or max(
        1 + _number(_RANK_VARIABLES), _number(_LOCAL_SIZE_VARIABLES)
    )


def rank_identity(environment: Mapping[str, str]) -> list[str | None]:
    """The same for a rank and its children, and another for its launcher."""
    names = (*_SIZE_VARIABLES, *_RANK_VARIABLES, "PMI_FD", "PMIX_NAMESPACE")
    return [environment.get(name) for name in names]


def users_choice() -> bool | None:
    if not (choice := os.environ.get(SWITCH, "").strip().lower()):
        return None
    if choice not in _OFF + _ON:
        raise InputError(f"{SWITCH} must be 0 or 1, not {os.environ[SWITCH]!r}")
    return choice in _ON


def wants_mpi() -> bool:
    """Whether a solver that was given no communicator takes the world."""
    if (choice := users_choice()) is not None:
        return choice
    if _first_set(_SIZE_VARIABLES):
        return launched_ranks() > 1
    return launcher_sign() is not None


@contextmanager
def without_mpi() -> Iterator[None]:
    before, os.environ[SWITCH] = os.environ.get(SWITCH), _OFF[0]
    try:
        yield
    finally:
        if before is None:
            del os.environ[SWITCH]
        else:
            os.environ[SWITCH] = before


def why_no_rank() -> str | None:
    """None if the process may be a rank. To be asked before mpi4py is loaded."""
    if _is_cut_off():
        return "it has no connection to the launcher"
    # Not every system shows the libraries and the environment of a process.
    with suppress(ImportError, AttributeError, OSError):
        import psutil

        with suppress(psutil.Error):
            return _claim_of_an_ancestor(psutil.Process())
    return None


def _is_cut_off() -> bool:
    socket = os.environ.get("PMI_FD", "")
    if not socket.isdecimal() or {"PMIX_RANK", "OMPI_COMM_WORLD_SIZE"} & os.environ.keys():
        return False
    with suppress(OSError):
        return not stat.S_ISSOCK(os.fstat(int(socket)).st_mode)
    return True


def _claim_of_an_ancestor(process: Any) -> str | None:
    identity = rank_identity(os.environ)
    for ancestor in process.parents():
        if rank_identity(ancestor.environ()) != identity:
            break  # the launcher
        if "SLURM_PTY_PORT" in os.environ and _is_interactive_shell(ancestor):
            return "it was started from the shell of `srun --pty`"
        # A library that is preloaded into every process says nothing.
        if _has_mpi(ancestor) and not _has_mpi(process):
            return f"it is the child of the MPI program {ancestor.name()}"
    return None


def _is_interactive_shell(process: Any) -> bool:
    options = process.cmdline()[1:]
    return process.name() in _SHELLS and all(option.startswith("-") for option in options)


def _has_mpi(process: Any) -> bool:
    return any(_MPI_LIBRARY.match(Path(each.path).name) for each in process.memory_maps())
