"""The scans of a phase diagram as a queue, from which groups of processes take one at a time."""

import copy
import logging
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from adanrg.core.errors import AccuracyWarning, InputError, InputNotice
from adanrg.core.parallel.processes import Processes, even_groups
from adanrg.core.storage.replacing import is_out_of_space
from adanrg.dmft.diagram.result import Branch
from adanrg.dmft.iteration.side_by_side import can_regroup
from adanrg.dmft.loop import Run, Start, per_site
from adanrg.dmft.protocol import SolverInLoop
from adanrg.dmft.scan import Scan, ScanRun

_log = logging.getLogger("adanrg")


@dataclass(frozen=True)
class BranchJob:
    """One scan of a diagram. Its checkpoint has been checked."""

    name: str
    value: float
    scan: Scan
    start: Start
    checkpoint: Path | None

    def work(self, processes: Processes) -> Branch:
        """An error ends this scan alone, unless it is the machine's."""
        run = ScanRun(self.scan, self.start, self.checkpoint)

        def finish() -> None:
            # The warnings come at the end, with both values.
            quiet = warnings.catch_warnings(action="ignore", category=AccuracyWarning)
            with processes.locking(self.checkpoint), quiet:
                run.resume(is_checked=True)
                run.finish()

        error = processes.attempt(finish)
        if error and (is_out_of_space(error) or isinstance(error, MemoryError | ChildProcessError)):
            raise error
        failure = str(error or "") if isinstance(error, InputError | None) else f"{error!r:.500}"
        return replace(Branch.of(self.value, run.points, self.scan.parameter), failure=failure)

    def on(self, processes: Processes) -> "BranchJob":
        scan = copy.copy(self.scan)
        scan.loops = [copy.copy(loop) for loop in scan.loops]
        for loop in scan.loops:
            solvers = [SolverInLoop(each).moved(processes, False) for each in per_site(loop.solver)]
            loop.solver = solvers if len(solvers) > 1 else solvers[0]
        scan.loop = scan.loops[0]
        return replace(self, scan=scan)


def worked_off(jobs: list[BranchJob], first: Run, folder: Path | None) -> Iterator[list[Branch]]:
    """The branches, as soon as this process knows them. `folder` is on a disk that all share."""
    processes = first.solver.processes
    if len(sizes := _group_sizes(jobs, first)) == 1:
        for number, job in enumerate(jobs, 1):
            if processes.is_root:
                _log.info("branch %d of %d: %s", number, len(jobs), job.name)
            yield [job.work(processes)]
        return
    if processes.is_root:
        _log.info("%d branches; processes by group: %s", len(jobs), ", ".join(map(str, sizes)))
    with _shared_folder(processes, folder) as claims:
        moved = [job.on(processes) for job in jobs]
        tasks = [(moved, claims, not number) for number in range(len(sizes))]
        answers = processes.in_groups(_take_from_queue, tasks, sizes)
    yield [branch for answer in answers for branch in answer]


def _group_sizes(jobs: list[BranchJob], first: Run) -> list[int]:
    """Local cores that the z-shifts keep busy stay with one scan, whose log can be followed."""
    processes = first.solver.processes
    solvers = [each for job in jobs for loop in job.scan.loops for each in Run(loop).solvers]
    if processes.size == 1 or len(jobs) < 2 or not can_regroup(solvers):
        return [processes.size]
    shifts = sum(solver.shifts for solver in first.iteration.site_solvers)
    if processes.size <= shifts and not processes.are_ranks:
        return [processes.size]
    if not processes.can_hand_out(jobs[0].on(processes)):
        return [processes.size]
    return [group.size for group in even_groups(len(jobs), processes.size, shifts)]


def _take_from_queue(
    task: tuple[list[BranchJob], Path, bool], processes: Processes
) -> list[Branch]:
    jobs, claims, is_first_group = task
    branches = []
    for number, job in enumerate(jobs):
        if processes.on_root(lambda: _claim(claims / str(number))):  # noqa: B023
            if is_first_group and processes.is_root:
                _log.info("branch %d of %d: %s", number + 1, len(jobs), job.name)
            with _quietly(gives_notices=is_first_group):
                branches.append(job.on(processes).work(processes))
    return branches


def _claim(path: Path) -> bool:
    """Only one can make a folder, also on a network disk that has no locks."""
    try:
        path.mkdir()
    except FileExistsError:
        return False
    return True


@contextmanager
def _shared_folder(processes: Processes, parent: Path | None) -> Iterator[Path]:
    def require_shared() -> None:
        if not folder.is_dir():
            raise InputError(
                "a phase diagram on several nodes needs a checkpoint, on a disk that they share"
            )

    folder = Path(processes.on_root(lambda: tempfile.mkdtemp(prefix=".adanrg-", dir=parent)))
    try:
        processes.together(require_shared)
        yield folder
    finally:
        if processes.is_root:
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _quietly(gives_notices: bool) -> Iterator[None]:
    """The logs of many loops at once would tell nothing."""

    def hidden(record: logging.LogRecord) -> bool:
        return False

    _log.addFilter(hidden)
    try:
        with warnings.catch_warnings():
            if not gives_notices:
                warnings.simplefilter("ignore", InputNotice)
            yield
    finally:
        _log.removeFilter(hidden)
