"""The work of one group of processes in one round: some of a diagram's branches, for a while."""

import copy
import logging
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from adanrg.dmft.diagram.planning import Progress
from adanrg.dmft.diagram.result import Branch
from adanrg.dmft.loop import Start, per_site
from adanrg.dmft.protocol import SolverInLoop
from adanrg.dmft.scan import Scan, ScanRun
from adanrg.solver.errors import AccuracyWarning, InputError, InputNotice
from adanrg.solver.io.replacing import is_out_of_space
from adanrg.solver.parallel.processes import Processes

# Saving takes one rank, while the rest of its group waits.
SECONDS_BETWEEN_SAVES = 30

_log = logging.getLogger("adanrg")


@dataclass(frozen=True)
class Visit:
    """What is known of a branch after a look at its checkpoint, or after some work on it."""

    branch: Branch
    progress: Progress
    has_retaken: bool = False  # each run takes up the points that miss the tolerance, but once
    iterations: int = 0
    seconds: float = 0.0

    @property
    def is_finished(self) -> bool:
        return bool(self.branch.failure) or not self.progress.points_left


@dataclass(frozen=True)
class BranchJob:
    scan: Scan
    start: Start
    checkpoint: Path
    before: Visit

    def look(self) -> Visit:
        """Refuses the checkpoint of another problem."""
        return self._visit(ScanRun(self.scan, self.start, self.checkpoint), has_retaken=False)

    def work(self, processes: Processes, deadline: float) -> Visit:
        """At least one iteration. An error ends this branch alone, unless it is the machine's."""
        begun, iterations, runs = time.monotonic(), 0, []

        def is_time_up() -> bool:
            nonlocal iterations
            iterations += 1
            return _has_passed(deadline, processes)

        def go_on() -> None:
            with processes.locking(self.checkpoint):
                runs.append(run := ScanRun(self.scan, self.start, self.checkpoint))
                if not self.before.has_retaken:
                    run.retake()
                run.advance(is_time_up, SECONDS_BETWEEN_SAVES)

        error = processes.attempt(go_on)
        if error and (is_out_of_space(error) or isinstance(error, MemoryError | ChildProcessError)):
            raise error
        visit = self._visit(runs[0], has_retaken=True) if runs else self.before
        if error is not None:
            failure = str(error) if isinstance(error, InputError) else f"{error!r:.500}"
            visit = replace(visit, branch=replace(visit.branch, failure=failure))
        return replace(visit, iterations=iterations, seconds=time.monotonic() - begun)

    def on(self, processes: Processes) -> "BranchJob":
        scan = copy.copy(self.scan)
        scan.loop, *scan.loops = (copy.copy(loop) for loop in (scan.loop, *scan.loops))
        for loop in (scan.loop, *scan.loops):
            solvers = [SolverInLoop(each).moved(processes, False) for each in per_site(loop.solver)]
            loop.solver = solvers if len(solvers) > 1 else solvers[0]
        return replace(self, scan=scan)

    def _visit(self, run: ScanRun, has_retaken: bool) -> Visit:
        left = len(self.scan.loops) - len(run.points)
        retakes = 0 if has_retaken else len(run.missed)
        running = len(run.running.residuals) if run.running else 0
        progress = Progress(left + retakes, tuple(p.iterations for p in run.points), running)
        branch = self.before.branch.having(run.points, self.scan.parameter)
        return Visit(branch, progress, has_retaken)


def work_in_group(task: tuple[list[BranchJob], float, bool], processes: Processes) -> list[Visit]:
    """On the jobs in turn, as far as it gets in that many seconds."""
    jobs, seconds, is_first_group = task
    deadline, visits = time.monotonic() + seconds, []
    with _quietly(gives_notices=is_first_group):
        for job in jobs:
            visits.append(job.on(processes).work(processes, deadline))
            if _has_passed(deadline, processes):
                break
    return visits


def _has_passed(deadline: float, processes: Processes) -> bool:
    """By one clock, so that all stop together."""
    return processes.on_root(lambda: time.monotonic() > deadline)


@contextmanager
def _quietly(gives_notices: bool) -> Iterator[None]:
    """The lines of many loops at once would tell nothing."""

    def hidden(record: logging.LogRecord) -> bool:
        return False

    _log.addFilter(hidden)
    try:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            if not gives_notices:
                warnings.simplefilter("ignore", InputNotice)
            yield
    finally:
        _log.removeFilter(hidden)
