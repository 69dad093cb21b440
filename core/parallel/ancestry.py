"""Whether a process has only inherited a launcher's variables.

Starting MPI would then wait for ever for the other ranks, or end the process with no explanation.
"""

import os
import re
import stat
from contextlib import suppress
from pathlib import Path
from typing import Any

from adanrg.core.parallel.launcher import rank_identity

_MPI_LIBRARY = re.compile(r"libmpi(ch)?[._-]")
_SHELLS = ("sh", "bash", "dash", "zsh", "ksh", "csh", "tcsh", "fish")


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
