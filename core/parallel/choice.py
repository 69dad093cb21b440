"""Which processes a solver runs on."""

import multiprocessing
from typing import Any

from adanrg.core.errors import whole_number
from adanrg.core.machine import core_count
from adanrg.core.parallel.launcher import launched_ranks
from adanrg.core.parallel.local import LocalProcesses
from adanrg.core.parallel.mpi import MPIProcesses, checked_communicator
from adanrg.core.parallel.processes import Processes

MAX_WORKERS = 1024


def choose_processes(workers: int | None = None, comm: Any = None) -> Processes:
    if workers is not None:
        workers = whole_number("workers", workers, at_most=MAX_WORKERS)
    if (comm := checked_communicator(comm)) is not None and comm.Get_size() > 1:
        return MPIProcesses(comm)
    # One of many ranks, or a worker of the user's own pool, has no claim on the other cores.
    shared = launched_ranks() > 1 or multiprocessing.parent_process() is not None
    return LocalProcesses(workers or (1 if shared else core_count()))
