"""What the environment tells of an MPI launcher. Nothing here loads MPI."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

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
