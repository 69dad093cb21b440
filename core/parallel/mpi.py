"""Tasks on MPI ranks."""

import pickle
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, cached_property
from types import TracebackType
from typing import Any

import numpy as np

from adanrg.core.errors import InputError
from adanrg.core.machine import allowed_cores, core_count
from adanrg.core.numerics.compiled import announcer
from adanrg.core.numerics.threads import WorkShare, allowing_ranks, blas_threads, solving_on_threads
from adanrg.core.parallel.launcher import (
    SWITCH,
    launched_ranks,
    launcher_sign,
    users_choice,
    wants_mpi,
    why_no_rank,
)
from adanrg.core.parallel.mpi_share import MPISlices, MPIWorkShare, StoppedError, wait
from adanrg.core.parallel.processes import GroupJob, Job, Processes, Report, Value

_SHARED_MARK = "_raised_on_every_rank"
_PATIENCE = 300  # seconds that a rank with an error waits for the rest of its group to have it too
_WAY_OUT = (
    "To solve without MPI, as in a shell from `srun --pty` or in the child of an MPI program, "
    f"set {SWITCH}=0"
)


def checked_communicator(comm: Any) -> Any:
    """`comm` if given, else the world under a launcher, else None."""
    if comm is None:
        return _world() if wants_mpi() else None
    if not hasattr(comm, "Get_size") or not comm:
        raise InputError(f"comm must be an mpi4py communicator, not {comm!r}")
    if comm.Get_size() > 1:
        _abort_on_uncaught_error()
    return comm


def _world() -> Any:
    ranks, sign = launched_ranks(), launcher_sign() or f"{SWITCH}=1"
    if "mpi4py.MPI" not in sys.modules and not users_choice() and (reason := why_no_rank()):
        raise InputError(
            f"{sign} asks for MPI, but this process is no rank: {reason}. Set {SWITCH}=0 to solve "
            "without MPI, or launch the solve itself with mpirun or `srun --mpi=pmix`. "
            f"{SWITCH}=1 starts MPI all the same"
        )
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"{sign} asks for MPI, but mpi4py cannot be loaded ({cause}). Install the 'mpi' or "
            f"'mpich' extra; under Slurm, launch with `srun --mpi=pmix`. {_WAY_OUT}"
        ) from None
    if not MPI.Is_initialized() or MPI.Is_finalized():
        state = "already finalized" if MPI.Is_finalized() else "not initialized"
        raise InputError(f"{sign} asks for MPI, but this program's MPI is {state}. {_WAY_OUT}")
    if (size := MPI.COMM_WORLD.Get_size()) < ranks:
        library = " ".join(MPI.Get_library_version().splitlines()[0].strip("\0").split())
        raise InputError(
            f"the launcher started {ranks} ranks ({sign}), but mpi4py sees {size}. Under Slurm, "
            "launch with `srun --mpi=pmix`, or another type from `srun --mpi=list`. If mpi4py is "
            f"built for another MPI ({library}), use that MPI's own mpirun, or reinstall mpi4py "
            f"for this one. {_WAY_OUT}"
        )
    _abort_on_uncaught_error()
    return MPI.COMM_WORLD


def abort_others(error: BaseException, status: int) -> None:
    """End the whole job if `error` hit this rank alone: the others would wait for ever."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or getattr(error, _SHARED_MARK, False):
        return
    if mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.Get_size() > 1:
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.2)  # the launcher needs a moment to forward the message
        mpi.COMM_WORLD.Abort(status)


def is_told_by_root(error: BaseException) -> bool:
    """Whether this is another rank's copy of an error that rank 0 has too."""
    mpi = sys.modules.get("mpi4py.MPI")
    is_shared = getattr(error, _SHARED_MARK, False)
    return mpi is not None and is_shared and mpi.COMM_WORLD.Get_rank() > 0


@cache
def _abort_on_uncaught_error() -> None:
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        previous(kind, error, trace)
        abort_others(error, 1)

    sys.excepthook = hook


class MPIProcesses(Processes):
    are_ranks = True

    def __init__(self, comm: Any, cores: int = 0, node_total: int = 0) -> None:
        """A group is told the `cores` of this rank and the `node_total`, which it cannot see."""
        self._comm, self._cores, self.node_total = comm, cores, node_total
        self._rank, self._size = comm.Get_rank(), comm.Get_size()
        self.is_root, self.size = self._rank == 0, self._size
        announcer.disabled |= not self.is_root

    def sharing(self, tasks: int) -> int:
        return self._size

    @cached_property
    def on_this_host(self) -> int:  # type: ignore[override]
        from mpi4py import MPI

        node = self._comm.Split_type(MPI.COMM_TYPE_SHARED)
        count = node.Get_size()
        node.Free()
        return count

    def together(self, action: Callable[[], Value]) -> Value:
        try:
            value = action()
        except Exception as error:
            self._share(error)
            raise
        self._share(None)
        return value

    def attempt(self, action: Callable[[], Value]) -> Value | Exception:
        # The others may be inside any collective call of `action`, which this one must not meet.
        meeting = self._comm.Dup()
        outcome = super().attempt(action)
        error = outcome if isinstance(outcome, Exception) else None
        if not wait(meeting.Ibarrier(), patience=np.inf if error is None else _PATIENCE):
            assert error is not None
            raise error  # uncaught, it ends the job
        errors = meeting.allgather(error and _portable(error))
        meeting.Free()
        return error or next(filter(None, errors), outcome)

    def on_root(self, action: Callable[[], Value]) -> Value:
        return self._comm.bcast(self.together(lambda: action() if self.is_root else None))

    def require_same(self, fingerprint: tuple[str, list[np.ndarray]]) -> None:
        text, arrays = self._comm.bcast(fingerprint)

        def compare() -> None:
            if text != fingerprint[0] or any(
                a.shape != b.shape or np.abs(a - b).max() > 1e-8 * np.abs(a).max()
                for a, b in zip(arrays, fingerprint[1], strict=True)
            ):
                raise InputError(
                    "the ranks were given different problems; to solve one on each rank, "
                    "pass comm=MPI.COMM_SELF"
                )

        self.together(compare)

    def map(self, job: Job[Value], tasks: Sequence[Any], report: Report) -> list[Value]:
        """Each rank takes whole tasks; those that do not go round are shared by crews of ranks."""
        left_over = len(tasks) % self._size
        whole = len(tasks) - left_over
        mine = [(index, WorkShare()) for index in range(self._rank, whole, self._size)]
        work_share = None
        if left_over:
            work_share = MPIWorkShare(self._comm.Split(self._rank % left_over, self._rank))
            mine.append((whole + self._rank % left_over, work_share))
        results: dict[int, Value] = {}
        threads = self.own_cores()
        # A private communicator keeps our alarms apart from the host's own messages.
        alarms = self._comm.Dup()

        def poll(fraction: float) -> None:
            if alarms.Iprobe():
                raise StoppedError
            report((len(results) + fraction) / len(mine))

        failure, sent = None, []
        try:
            with solving_on_threads(threads):
                for index, members in mine:
                    results[index] = job(tasks[index], poll, members)
        except StoppedError:
            pass
        except Exception as error:
            failure = error
            sent = [alarms.isend(None, rank) for rank in range(self._size) if rank != self._rank]
        if work_share is not None:
            work_share.leave()
        self._rest()
        for rank, failed in enumerate(self._comm.allgather(failure is not None)):
            if failed and rank != self._rank:
                alarms.recv(source=rank)
        for request in sent:
            request.wait()
        alarms.Free()
        self._share(failure)
        return [self._comm.bcast(results.get(i), root=i % self._size) for i in range(len(tasks))]

    def in_groups(
        self, job: GroupJob[Value], tasks: Sequence[Any], sizes: Sequence[int]
    ) -> list[Value]:
        """Neighbouring ranks form a group, since they are likely to share a node."""
        firsts = np.cumsum([0, *sizes]).tolist()
        index = int(np.searchsorted(firsts, self._rank, "right")) - 1
        cores, node_total = self.own_cores(), self.node_total or self.on_this_host
        comm = self._comm.Split(index, self._rank)
        group, outcome = MPIProcesses(comm, cores, node_total), None
        if index < len(tasks):
            outcome = group.attempt(lambda: job(tasks[index], group))
        comm.Free()
        self._share(outcome if isinstance(outcome, Exception) else None)
        return [self._comm.bcast(outcome, root=first) for first in firsts[:-1]]

    @contextmanager
    def sharing_sums(self) -> Iterator[None]:
        slices = MPISlices(self._comm)
        try:
            # Left alone, the BLAS of every rank would take all cores of the node.
            with blas_threads(self.own_cores()), allowing_ranks(slices):
                yield
        except Exception:
            slices.leave()
            raise
        slices.leave()

    def own_cores(self) -> int:
        """This rank's share of the cores that it has in common with other ranks."""
        self._cores = self._cores or self._counted_cores()
        return self._cores

    def _counted_cores(self) -> int:
        from mpi4py import MPI

        host, cores = MPI.Get_processor_name(), allowed_cores()
        everyone = self._comm.allgather((host, cores))
        on_node = max(sum(name == host and bool(cores & its) for name, its in everyone), 1)
        # Ranks outside this communicator may be computing on the same cores.
        whole_job = self._size == MPI.COMM_WORLD.Get_size()
        return max(1, core_count(on_node) // on_node) if whole_job else 1

    def _rest(self) -> None:
        wait(self._comm.Ibarrier())

    def _share(self, error: Exception | None) -> None:
        """Raise on every rank if any has an error."""
        self._rest()
        errors = self._comm.allgather(None if error is None else _portable(error))
        failed = [rank for rank, each in enumerate(errors) if each is not None]
        if not failed:
            return
        shared = error or errors[failed[0]]
        if len(failed) < self._size:
            shared.add_note(f"(on MPI rank {self._rank if error else failed[0]})")
        from mpi4py import MPI

        setattr(shared, _SHARED_MARK, self._size == MPI.COMM_WORLD.Get_size())
        raise shared


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
