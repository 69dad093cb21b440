"""A scan for each value of a second parameter."""

import json
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from adanrg.core.errors import InputError, switch, warn
from adanrg.core.parameters import checked_values
from adanrg.core.series import same_values
from adanrg.core.storage.checkpoints import another_problem, holds_work, require_equal
from adanrg.core.storage.hdf5 import kind_of
from adanrg.core.storage.replacing import PathLike, is_out_of_space
from adanrg.dmft.diagram.branches import BranchJob, worked_off
from adanrg.dmft.diagram.result import KIND, Branch, PhaseDiagramResult, branch_file, folder_of
from adanrg.dmft.iteration.start import Origin
from adanrg.dmft.loop import DMFT, Run, Start, per_site
from adanrg.dmft.observables.transport import GAPPED
from adanrg.dmft.protocol import SolverInLoop
from adanrg.dmft.scan import Scan, ScanRun, changed_loop, require_parameter
from adanrg.dmft.solution import Solution
from adanrg.dmft.stored import essence

MAX_POINTS = 20_000


class PhaseDiagram:
    """Run a `Scan` for each value of a second parameter. Each such scan is a branch.

    The branches are independent, and are spread over the solver's MPI ranks or cores.

    Args:
        scan: What is repeated.
        parameter: Any name that a `Scan` could vary, other than the scan's own.
        values: Up to 500 numbers, which are rounded to 12 digits, for up to 20 000 points in all.
    """

    def __init__(self, scan: Scan, parameter: str, values: ArrayLike) -> None:
        if not isinstance(scan, Scan):
            raise InputError(f"a phase diagram needs a Scan, not {scan!r:.80}")
        require_parameter(scan.loops[0], parameter)
        if parameter == scan.parameter:
            raise InputError(f"the scan varies {parameter} already: choose another parameter")
        if {parameter, scan.parameter} == {"mu", "filling"}:
            raise InputError("mu and filling fix each other, so a diagram can vary only one")
        # Rounded, so that a finer linspace finds the checkpoints of a coarser one.
        numbers = np.array(checked_values(values))
        numbers[same_values(numbers.tolist(), 0.0)] = 0
        self.values = [float(f"{value:.12g}") for value in numbers]
        if twice := [value for value in self.values if self.values.count(value) > 1]:
            raise InputError(f"values has {twice[0]:g} twice")
        if (points := len(self.values) * len(scan.loops)) > MAX_POINTS:
            raise InputError(f"the diagram has {points} points, over the limit of {MAX_POINTS}")
        self.scan, self.parameter = scan, parameter
        self.scans = [self._scan_at(value) for value in self.values]

    def run(
        self, start: Start = "metal", checkpoint: PathLike | None = None, *, overwrite: bool = False
    ) -> PhaseDiagramResult:
        """Run all branches. Under MPI, every rank calls this and gets the result.

        A branch that fails does not stop the others, and is among the result's `failures`.

        Args:
            start: That of every branch: "metal", "insulator", a `Solution` or the file of one.
            checkpoint: A file for the tables. The folder `checkpoint`.branches gets each branch as
                an ordinary scan, which resumes by itself. Branches may be added anywhere.
            overwrite: Whether to replace the files of another problem, which are otherwise refused.
        """
        first, overwrite = Run(self.scans[0].loops[0]), switch("overwrite", overwrite)
        processes = first.solver.processes
        # Ranks with different values would wait for each other for ever.
        processes.require_same((repr((self.parameter, self.values, self.scan.values)), []))
        # Read now, since it may be one of the files that are about to change.
        origin = first.origin(start)
        start = origin if isinstance(origin, str) else Solution(origin)
        problem, folder = json.dumps(essence(first.problem(origin))), None
        branches: dict[float, Branch] = {}

        def so_far() -> PhaseDiagramResult:
            scan, inputs = self.scan, _inputs(self.scans[0].loops[0])
            axes = scan.parameter, np.array(scan.values), self.parameter, scan.both_ways
            result = PhaseDiagramResult(*axes, inputs, [*branches.values()], problem)
            if checkpoint is not None:
                processes.on_root(partial(result.save, checkpoint, overwrite=overwrite))
            return result

        with processes.locking(checkpoint):
            if (path := checkpoint) is not None:
                if processes.on_root(lambda: holds_work(path, KIND, overwrite)):
                    processes.together(lambda: self._require_same(path, origin))
                folder = processes.on_root(lambda: _prepared_folder(path, overwrite))
            jobs = []
            for value, scan in zip(self.values, self.scans, strict=True):
                file = folder and branch_file(folder, self.parameter, value)
                (run := ScanRun(scan, start, file)).resume()
                branches[value] = Branch.of(value, run.points, scan.parameter)
                name = f"{self.parameter} = {value:g}"
                jobs += [] if run.is_done else [BranchJob(name, value, scan, start, file)]
            result = so_far()
            for finished in worked_off(jobs, first, folder):
                branches |= {branch.value: branch for branch in finished}
                result = so_far()
        if not result.finished:
            value, failure = next(iter(result.failures.items()))
            raise InputError(f"every branch failed; at {self.parameter} = {value:g}: {failure}")
        if processes.is_root:
            # As in a scan, a gap shows in the table, as an infinite resistivity.
            warn([message for message in result.warnings if not message.endswith(GAPPED)])
        return result

    def _require_same(self, path: PathLike, origin: Origin) -> None:
        """Branches and values may be added, but no finished point may drop out of the tables."""
        stored, plan = PhaseDiagramResult.load(path), self.scan.plan
        names = [(stored.parameter, self.scan.parameter), (stored.branch_parameter, self.parameter)]
        for what, (old, new) in zip(("parameter", "the branches' parameter"), names, strict=True):
            require_equal(path, {what: old}, {what: new})
        for branch in (branch for branch in stored.branches if branch.columns):
            if branch.value not in self.values:
                lost = f"{self.parameter} = {branch.value:g} is solved there, and not here"
                advice = f"to go on with fewer branches, remove it and keep {folder_of(path)}"
                raise another_problem(path, f"{lost}; {advice}")
            reached = zip(branch.columns["value"], branch.columns["backward"], strict=True)
            for place, (value, backward) in enumerate(reached):
                if (
                    place not in same_values([v for v, _ in plan], value)
                    or plan[place][1] != backward
                ):
                    raise another_problem(path, "the values of the scan differ")
        if stored.finished:  # by the tables alone, since the folder of their branches may be gone
            loop = self._scan_at(stored.branches[0].value).loop_at(stored.values[0])
            if stored.problem:
                Run(loop).require_same_problem(path, json.loads(stored.problem), origin)
            else:
                inputs = _inputs(loop)
                require_equal(
                    path, stored.inputs, {name: inputs.get(name) for name in stored.inputs}
                )

    def _scan_at(self, value: float) -> Scan:
        def loop_at(own: float) -> DMFT:
            return changed_loop(scan.loop_at(own), self.parameter, value)

        scan = self.scan
        try:
            return Scan(loop_at, scan.parameter, scan.values, both_ways=scan.both_ways)
        except InputError as error:
            raise InputError(f"at {self.parameter} = {value:g}: {error}") from None


def _prepared_folder(checkpoint: PathLike, overwrite: bool) -> Path:
    folder = folder_of(Path(checkpoint).absolute())
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        if is_out_of_space(error):
            raise
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    # All now: a run that is interrupted must not leave some of the old ones to be resumed.
    for file in folder.glob("*=*.h5") if overwrite else ():
        with suppress(InputError):
            if kind_of(file) == "scan":
                file.unlink()
    return folder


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
