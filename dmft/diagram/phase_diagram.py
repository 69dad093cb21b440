"""A scan for each value of a second parameter."""

import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from adanrg.dmft.diagram.branches import BranchJob, Visit, work_in_group
from adanrg.dmft.diagram.folder import branch_name, prepared_folder, temporary_folder
from adanrg.dmft.diagram.planning import Planner, Progress
from adanrg.dmft.diagram.result import KIND, Branch, PhaseDiagramResult
from adanrg.dmft.io.checkpoint import ADVICE
from adanrg.dmft.iteration.side_by_side import can_regroup
from adanrg.dmft.iteration.start import Origin
from adanrg.dmft.loop import DMFT, Run, Start, per_site
from adanrg.dmft.observables.transport import GAPPED
from adanrg.dmft.protocol import SolverInLoop
from adanrg.dmft.scan import Scan, loop_at, path_of, require_parameter
from adanrg.dmft.solution import Solution
from adanrg.solver.errors import AccuracyWarning, InputError, switch, warn
from adanrg.solver.io.checkpoints import another_problem, require_equal
from adanrg.solver.io.replacing import PathLike
from adanrg.solver.sweep.parameters import checked_values

MAX_POINTS = 20_000

_log = logging.getLogger("adanrg")


class PhaseDiagram:
    """Run `scan` for each of `values` of a second parameter. Each such scan is a branch.

    `parameter` is any that a `Scan` could vary. The branches are independent, and are spread over
    the solver's MPI ranks or cores.
    """

    def __init__(self, scan: Scan, parameter: str, values: ArrayLike) -> None:
        if not isinstance(scan, Scan):
            raise InputError(f"a phase diagram needs a Scan, not {scan!r:.80}")
        require_parameter(scan.loop, parameter)
        if parameter == scan.parameter:
            raise InputError(f"the scan varies {parameter} already: choose another parameter")
        if {parameter, scan.parameter} == {"mu", "filling"}:
            raise InputError("mu and filling fix each other, so a diagram can vary only one")
        # Rounded, so that a finer linspace finds the checkpoints of a coarser one.
        self.values = [float(f"{value:.12g}") + 0.0 for value in checked_values(values)]
        if twice := [value for value in self.values if self.values.count(value) > 1]:
            raise InputError(f"values has {twice[0]:g} twice")
        if (points := len(self.values) * len(scan.loops)) > MAX_POINTS:
            raise InputError(f"the diagram has {points} points, over the limit of {MAX_POINTS}")
        self.scan, self.parameter = scan, parameter
        self.scans = [self._scan_at(value) for value in self.values]

    def run(
        self, start: Start = "metal", checkpoint: PathLike | None = None, *, overwrite: bool = False
    ) -> PhaseDiagramResult:
        """Every branch begins at `start`. Under MPI, every rank calls this and gets the result.

        `checkpoint` holds the tables, and the folder `checkpoint`.branches each branch's own scan.
        A branch that fails does not stop the others, and is among the result's `failures`.
        """
        first, overwrite = Run(self.scans[0].loops[0]), switch("overwrite", overwrite)
        processes = first.solver.processes
        # Ranks with different values would wait for each other for ever.
        processes.require_same((repr((self.parameter, self.values, self.scan.values)), []))
        # Read now, since it may be one of the files that are about to change.
        origin = first.origin(start)
        start = origin if isinstance(origin, str) else Solution(origin)
        problem = json.dumps(first.problem(origin))
        with processes.locking(checkpoint), ExitStack() as stack:
            if checkpoint is None:
                folder = stack.enter_context(temporary_folder(processes))
            else:
                if first.has_checkpoint(checkpoint, KIND, overwrite):
                    stored = processes.together(lambda: PhaseDiagramResult.load(checkpoint))
                    processes.together(lambda: self._require_same_axes(checkpoint, stored))
                    self._require_same_problem(checkpoint, stored, origin)
                folder = processes.on_root(lambda: prepared_folder(checkpoint, overwrite))
            jobs = [self._job(index, start, folder) for index in range(len(self.scans))]
            for _ in self._rounds(jobs, first):
                result = self._result([job.before.branch for job in jobs], problem)
                if checkpoint is not None:
                    processes.on_root(partial(result.save, checkpoint, overwrite=overwrite))
        if not result.finished:
            value, failure = next(iter(result.failures.items()))
            raise InputError(f"every branch failed; at {self.parameter} = {value:g}: {failure}")
        if processes.is_root:
            # As in a scan, a gap shows in the table, as an infinite resistivity.
            warn([message for message in result.warnings if not message.endswith(GAPPED)])
        return result

    def _require_same_axes(self, path: PathLike, stored: PhaseDiagramResult) -> None:
        """Branches and values may be added, but no finished point may drop out of the tables."""
        name = "the branches' parameter"
        require_equal(path, {name: stored.branch_parameter}, {name: self.parameter}, ADVICE)
        planned = path_of(self.scan)
        for branch in (branch for branch in stored.branches if branch.columns):
            if branch.value not in self.values:
                lost = f"{self.parameter} = {branch.value:g} is solved there"
                raise another_problem(
                    path,
                    f"{lost}, and not among the values here",
                    f"To go on with fewer branches, remove it and keep {path}.branches. {ADVICE}",
                )
            columns = (branch.columns[column].tolist() for column in ("value", "backward"))
            reached = list(zip(*columns, strict=True))
            old = {"parameter": stored.parameter, "values": reached}
            new = {"parameter": self.scan.parameter, "values": planned[: len(reached)]}
            require_equal(path, old, new, ADVICE)

    def _require_same_problem(
        self, path: PathLike, stored: PhaseDiagramResult, origin: Origin
    ) -> None:
        """By the tables alone, since the folder of their branches may be gone."""
        if not stored.finished:
            return
        loop = self._scan_at(stored.branches[0].value).loops[0]
        run = Run(loop)
        if stored.problem:
            run.require_same_problem(path, json.loads(stored.problem), run.problem(origin))
        else:  # before format version 6
            inputs = {name: _inputs(loop).get(name) for name in stored.inputs}
            run.solver.processes.together(
                lambda: require_equal(path, stored.inputs, inputs, ADVICE)
            )

    def _scan_at(self, value: float) -> Scan:
        scan = self.scan
        try:
            # From the scan's first point, where its own parameter is sure to have a proper value.
            loop = loop_at(scan.loops[0], self.parameter, value)
            return Scan(loop, scan.parameter, scan.values, both_ways=scan.both_ways)
        except InputError as error:
            raise InputError(f"at {self.parameter} = {value:g}: {error}") from None

    def _job(self, index: int, start: Start, folder: Path) -> BranchJob:
        value, scan = self.values[index], self.scans[index]
        unknown = Visit(Branch(value), Progress(len(scan.loops)))
        job = BranchJob(scan, start, folder / branch_name(self.parameter, value), unknown)
        return replace(job, before=job.look())

    def _rounds(self, jobs: list[BranchJob], first: Run) -> Iterator[None]:
        """Brings `jobs` up to date, and stops before the first round and after each."""
        yield
        processes = first.solver.processes
        if _can_spread(jobs, first):
            yield from self._spread(jobs, first)
        for index, job in enumerate(jobs):
            if not job.before.is_finished:
                if processes.is_root:
                    place = index + 1, len(jobs), self.parameter, self.values[index]
                    _log.info("branch %d of %d: %s = %g", *place)
                # They come at the end, with both values.
                with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                    jobs[index] = replace(job, before=job.work(processes, np.inf))
                yield

    def _spread(self, jobs: list[BranchJob], first: Run) -> Iterator[None]:
        processes = first.solver.processes
        planner = Planner(processes.size, _width(first))
        while left := {
            i: j.before.progress for i, j in enumerate(jobs) if not j.before.is_finished
        }:
            groups, seconds = planner.next_round(left)
            if processes.is_root:
                points = sum(progress.points_left for progress in left.values())
                line = points, len(left), ", ".join(str(group.size) for group in groups)
                _log.info("left: %d point(s) in %d branch(es); processes by group: %s", *line)
            tasks = [
                ([jobs[i].on(processes) for i in group.jobs], seconds, not number)
                for number, group in enumerate(groups)
            ]
            answers = processes.in_groups(work_in_group, tasks, [group.size for group in groups])
            timings = []
            for group, visits in zip(groups, answers, strict=True):
                for index, visit in zip(group.jobs, visits, strict=False):
                    jobs[index] = replace(jobs[index], before=visit)
                    timings.append((index, group.size, visit.iterations, visit.seconds))
            planner.learn(timings)
            yield

    def _result(self, branches: list[Branch], problem: str) -> PhaseDiagramResult:
        scan, inputs = self.scan, _inputs(self.scans[0].loops[0])
        axes = scan.parameter, np.array(scan.values), self.parameter
        return PhaseDiagramResult(*axes, scan.both_ways, inputs, branches, problem)


def _inputs(loop: DMFT) -> dict[str, str]:
    solvers = per_site(loop.solver)
    inputs = {
        "model": ", ".join(str(getattr(solver, "model", None)) for solver in solvers),
        "lattice": str(loop.lattice),
        "order": loop.order,
        "temperature": str(getattr(solvers[0], "temperature", None)),
    }
    inputs |= {n: str(v) for n in ("mu", "filling") if (v := getattr(loop, n)) is not None}
    settings = SolverInLoop(solvers[0]).stated_settings
    return inputs | (
        {n: str(v) for n, v in settings.items() if v} if isinstance(settings, dict) else {}
    )


def _width(run: Run) -> int:
    """The z-shifts of one iteration."""
    return sum(solver.shifts for solver in run.iteration.site_solvers)


def _can_spread(jobs: list[BranchJob], first: Run) -> bool:
    """Local cores that the z-shifts keep busy stay with one branch, whose lines can be followed."""
    processes = first.solver.processes
    if processes.size == 1 or len(jobs) == 1 or not can_regroup(first.solvers):
        return False
    is_worth_it = processes.are_ranks or processes.size > _width(first)
    return is_worth_it and processes.can_hand_out(jobs[0].on(processes))
