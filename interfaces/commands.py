"""What each command of the command line does."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from adanrg.core.parallel.choice import choose_processes
from adanrg.core.parallel.processes import Processes
from adanrg.core.storage.checkpoints import another_problem, holds_work
from adanrg.core.storage.hdf5 import kind_of, require_replaceable
from adanrg.core.storage.replacing import is_out_of_space, require_writable, write_atomically
from adanrg.dmft import (
    DMFT,
    PhaseDiagram,
    PhaseDiagramResult,
    Scan,
    ScanResult,
    Solution,
    Susceptibility,
    compressibility,
    lattice_vertex,
    ordering_temperature,
    specific_heat,
    susceptibility,
)
from adanrg.dmft.loop import Run, per_site
from adanrg.dmft.ordering.temperature import NoOrder
from adanrg.dmft.protocol import require_vertex_of
from adanrg.interfaces.convergence.check import check_convergence
from adanrg.interfaces.exchange.host import Host, Request, require_levels
from adanrg.interfaces.output.export import export_tables
from adanrg.interfaces.output.labels import stem
from adanrg.interfaces.output.reporting import Reporter, reporting
from adanrg.interfaces.output.summary import Stored, describe, headline, impurity_of
from adanrg.interfaces.run_files.response_table import Response
from adanrg.interfaces.run_files.run_file import RunFile
from adanrg.interfaces.triqs.two_particle import write_g2
from adanrg.solver import (
    FitResult,
    Hybridization,
    InputError,
    NRGSolver,
    Result,
    SweepResult,
    Vertex,
)
from adanrg.solver.sweep.problems import require_no_other_result, require_no_other_vertex

_HOST_RESULT = "adanrg.h5"
_LOADERS: dict[str, Callable[[Path], Stored]] = {
    "impurity": Result.load,
    "dmft": Solution.load,
    "scan": ScanResult.load,
    "diagram": PhaseDiagramResult.load,
    "sweep": SweepResult.load,
    "susceptibility": Susceptibility.load,
    "fit": FitResult.load,
    "vertex": Vertex.load,
}


def solve(run_file: Path, output: Path | None, overwrite: bool = False) -> None:
    processes, target = choose_processes(), _target(run_file, output)
    with reporting(silent=not processes.is_root) as reporter, ExitStack() as stack:
        run = processes.together(lambda: RunFile(run_file, "solve"))
        solver = processes.together(lambda: run.solver(progress=reporter.progress))
        with reporter.reading():
            bath = processes.together(run.hybridization)
            sweep = processes.together(lambda: run.sweep(solver, bath)) if run.is_sweep else None
            tip, response = processes.together(lambda: (run.tip(), run.impurity_response()))
            processes.on_root(lambda: _require_no_input(target, run.inputs))
            if sweep is None:
                stack.enter_context(processes.locking(target))
                processes.on_root(lambda: require_no_other_result(target, solver, bath, overwrite))
                _announce(solver, bath, processes, reporter)
        result: Result | SweepResult
        if sweep is None:
            laboratory = response.values(solver, bath)  # first, since it may be refused
            result = solver.solve(bath)
            result.tip, result.laboratory = tip, laboratory
            processes.on_root(partial(result.save, target, overwrite=overwrite))
        else:
            result = sweep.run(target, overwrite=overwrite)
        reporter.say(f"{headline(result)}\nwrote {target}")


def fit(run_file: Path, output: Path | None, overwrite: bool) -> None:
    processes, target = choose_processes(), _target(run_file, output)
    with reporting(silent=not processes.is_root) as reporter, processes.locking(target):
        with reporter.reading():
            run = processes.together(lambda: RunFile(run_file, "fit"))
            solver = processes.together(lambda: run.solver(progress=reporter.progress))
            job = processes.together(lambda: run.fit(solver, run.hybridization()))
            processes.on_root(lambda: _require_no_input(target, run.inputs))
            processes.on_root(lambda: job.require_no_other_result(target, overwrite))
        result = job.run()
        processes.on_root(partial(result.save, target, overwrite=overwrite))
        reporter.say(f"{headline(result)}\nwrote {target}")


def vertex(run_file: Path, output: Path | None, overwrite: bool) -> None:
    processes, target = choose_processes(), _target(run_file, output)
    with reporting(silent=not processes.is_root) as reporter, processes.locking(target):
        with reporter.reading():
            run = processes.together(lambda: RunFile(run_file, "vertex"))
            solver = processes.together(lambda: run.solver(progress=reporter.progress))
            bath = processes.together(run.hybridization)
            box, archive = processes.together(lambda: run.vertex(solver, bath))
            processes.on_root(lambda: _require_no_input(target, run.inputs))
            processes.on_root(lambda: require_no_other_vertex(target, solver, bath, box, overwrite))
            if archive:
                processes.on_root(lambda: _require_archive(archive, target, run.inputs))
            reporter.say(str(processes.together(lambda: solver.estimate(bath, box))))
        result = solver.vertex(bath, *box)
        processes.on_root(partial(result.save, target, overwrite=overwrite))
        reporter.say(f"{headline(result)}\nwrote {target}")
        if archive:
            processes.on_root(lambda: write_g2(archive, "G2_iw_ph", result))
            reporter.say(f"wrote G2_iw_ph in {archive}")


def exchange(run_file: Path, folder: Path, output: Path | None) -> None:
    processes, destination = choose_processes(), output or folder
    with reporting(silent=not processes.is_root) as reporter, ExitStack() as stack:
        with reporter.reading():
            run = processes.together(lambda: RunFile(run_file, "exchange"))
            solver = processes.together(lambda: run.solver(progress=reporter.progress))
            host, request, bath = processes.together(lambda: _request(run, solver, folder))
            solver = request.solver
            target = destination / _HOST_RESULT
            stack.enter_context(processes.locking(target))
            processes.on_root(lambda: _require_no_loop(target))
            for name in host.outputs:
                processes.on_root(
                    partial(_require_no_input, destination / name, [run_file, *request.inputs])
                )
            _announce(solver, bath, processes, reporter)
        result = solver.solve(bath)

        def write() -> None:
            result.save(target)
            for name, text in request.answer(result).items():
                write_atomically(destination / name, text.encode())

        processes.on_root(write)
        written = ", ".join([*host.outputs, _HOST_RESULT])
        reporter.say(f"{headline(result)}\nwrote {written} in {destination}")


def dmft(run_file: Path, output: Path | None, start: str | None, overwrite: bool) -> bool:
    """Returns whether every loop converged."""
    processes, target = choose_processes(), _target(run_file, output)
    with reporting(silent=not processes.is_root) as reporter:
        run = processes.together(lambda: RunFile(run_file, "dmft"))
        job = processes.together(lambda: run.loop_or_scan(run.solver(progress=reporter.progress)))
        response = processes.together(lambda: run.response(job))
        outcome = job.run(
            start or processes.together(run.start), checkpoint=target, overwrite=overwrite
        )
        reporter.say(f"{headline(outcome)}\nwrote {target}")
        if response is not None and isinstance(outcome, Solution) and outcome.converged:
            _respond(response, outcome, target, overwrite, reporter)
    return outcome.converged


def check(
    file: Path, output: Path | None, picture: Path | None, overwrite: bool, settings: dict[str, Any]
) -> bool:
    """Returns whether a finer loop converged."""
    processes, target = choose_processes(), output or Path(f"{stem(file)}.finer.h5")
    with reporting(silent=not processes.is_root) as reporter:
        with reporter.reading():
            original, remark = processes.together(lambda: _checkable(file))
            processes.on_root(lambda: _require_no_input(target, [file]))
            if picture is not None:
                processes.on_root(lambda: _require_picture(picture, file, overwrite, target))
            result = impurity_of(original)
            reporter.say(f"{remark}: {result.model} at T = {result.temperature:g}")
        outcome = check_convergence(
            original, checkpoint=target, overwrite=overwrite, progress=reporter.progress, **settings
        )
        reporter.say(f"{outcome}\nwrote {target}")
        if picture is not None:
            from adanrg.interfaces.plots.figure import save_figure

            processes.on_root(lambda: save_figure(outcome.plot(), picture, file))
            reporter.say(f"wrote {picture}")
    return not isinstance(outcome.finer, Solution) or outcome.finer.converged


def estimate(run_file: Path) -> None:
    processes = choose_processes()
    with reporting(silent=not processes.is_root) as reporter, reporter.reading():
        run = processes.together(lambda: RunFile(run_file))
        solver = processes.together(lambda: run.solver(progress=None))
        if run.is_sweep:
            sweep = processes.together(lambda: run.sweep(solver, run.hybridization()))
            solves = {f"each of {len(sweep.values)} points: ": sweep.problems[0]}
        elif run.command == "vertex":
            bath = processes.together(run.hybridization)
            box = processes.together(lambda: run.vertex(solver, bath))[0]
            reporter.say(str(processes.together(lambda: solver.estimate(bath, box))))
            return
        elif run.command in ("solve", "fit"):
            solves = {"": (solver, processes.together(run.hybridization))}
        elif run.command == "exchange":
            _, request, bath = processes.together(lambda: _request(run, solver, Path()))
            solves = {"": (request.solver, bath)}
        else:
            solves = processes.together(lambda: _solves_of_an_iteration(run.loop_or_scan(solver)))
        for prefix, (solver, bath) in solves.items():
            reporter.say(f"{prefix}{processes.together(partial(solver.estimate, bath))}")


def plot(file: Path, output: Path | None, overwrite: bool) -> None:
    from adanrg.interfaces.plots.pictures import save_picture

    stored = _load(file)
    target = output or file.with_name(f"{stem(file)}.png")
    _require_picture(target, file, overwrite)
    save_picture(stored, target, file)
    print(f"wrote {target}")


def info(file: Path) -> None:
    print(describe(_load(file)))


def export(file: Path, output: Path | None, overwrite: bool) -> None:
    with reporting(silent=False):
        stored, folder = _load(file), output or file.parent
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            if is_out_of_space(error):
                raise
            raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
        for table in export_tables(stored, file, folder, overwrite):
            print(f"wrote {table}")


def _respond(
    response: Response, solution: Solution, target: Path, overwrite: bool, reporter: Reporter
) -> None:
    loop = response.loop
    for derivative in (compressibility, specific_heat):
        if getattr(response, name := derivative.__name__):
            value = derivative(solution, loop.solver)
            reporter.say(f"{name} = {value:.5g} ± {value.error:.1g}")
    found = None
    if response.frequencies:
        found = _lattice_vertex(response, solution, target, overwrite)
    for name, kind in response.kinds.items():
        for frequency in response.frequencies or [None]:
            label = name if frequency is None else f"{name}_{frequency}"
            file = target.with_name(f"{stem(target)}.{label}.h5")
            options: dict[str, Any] = {
                "frequency": frequency,
                "vertex": found,
                "overwrite": overwrite,
            }
            chi = susceptibility(solution, kind, loop.solver, checkpoint=file, **options)
            reporter.say(f"{label} susceptibility\n{headline(chi)}\nwrote {file}")
        if response.ordering_temperature:
            try:
                T = ordering_temperature(
                    loop, response.q, kind, lowest=response.lowest, start=solution
                )
                reporter.say(f"ordering temperature = {T:.4g} ± {T.error:.1g}")
            except NoOrder as answer:
                reporter.say(str(answer))


def _lattice_vertex(
    response: Response, solution: Solution, target: Path, overwrite: bool
) -> Vertex:
    """It is kept beside the loop, and serves a later run with no higher frequency."""
    file, processes = target.with_name(f"{stem(target)}.vertex.h5"), choose_processes()
    count = max(response.frequencies) + 1
    if processes.on_root(lambda: holds_work(file, "vertex", overwrite)):
        stored = processes.together(lambda: Vertex.load(file))
        try:
            require_vertex_of(solution.impurity, stored)
        except InputError:
            raise another_problem(file, "the vertex of another solution") from None
        if len(stored.omega) >= count:
            return stored
    found = lattice_vertex(solution, count, response.loop.solver)
    processes.on_root(partial(found.save, file, overwrite=overwrite))
    return found


def _require_archive(archive: Path, target: Path, inputs: list[Path]) -> None:
    _require_no_input(archive, inputs)
    if archive.resolve() == target.resolve():
        raise InputError(f"triqs names the result file {target}: choose another name")


def _checkable(file: Path) -> tuple[Result | Solution, str]:
    """With a remark, if the file holds more than that."""
    if file.suffix == ".toml":
        raise InputError(f"check takes the stored result, such as {file.stem}.h5, not a run file")
    if isinstance(stored := _load(file), PhaseDiagramResult):
        raise InputError(f"{file} holds no curves: check one of the files in {file}.branches")
    if isinstance(stored, Susceptibility):
        raise InputError(f"{file} holds a susceptibility: check the loop that it comes from")
    if isinstance(stored, FitResult | Vertex):
        raise InputError(f"{file} holds a {kind_of(file)}: repeat it with accuracy = 'fine'")
    if isinstance(stored, ScanResult | SweepResult):
        return stored.last, f"checking only the latest point of {file}"
    return stored, f"checking {file}"


def _solves_of_an_iteration(
    job: DMFT | Scan | PhaseDiagram,
) -> dict[str, tuple[NRGSolver, Hybridization]]:
    job = job.scans[0] if isinstance(job, PhaseDiagram) else job
    loop = job.loops[0] if isinstance(job, Scan) else job
    solvers, baths = per_site(loop.solver), Run(loop).first_baths()
    return {
        f"each iteration{f', site {site}' * (len(baths) > 1)}: ": (
            solvers[site % len(solvers)],
            bath,
        )
        for site, bath in baths.items()
    }


def _announce(
    solver: NRGSolver, bath: Hybridization, processes: Processes, reporter: Reporter
) -> None:
    reporter.say(f"solving {solver.model} at T = {solver.temperature:g}")
    reporter.say(str(processes.together(lambda: solver.estimate(bath))))


def _request(run: RunFile, solver: NRGSolver, folder: Path) -> tuple[Host, Request, Hybridization]:
    host, for_loop = run.host()
    require_levels(solver)
    request = host.read(folder, solver)
    return host, request, for_loop(request.bath)


def _require_no_input(target: Path, inputs: Iterable[Path]) -> None:
    require_writable(target)
    if target.exists() and any(file.exists() and target.samefile(file) for file in inputs):
        raise InputError(f"{target} is an input of this run: choose another --output")


def _require_picture(path: Path, source: Path, overwrite: bool, *outputs: Path) -> None:
    from adanrg.interfaces.plots.figure import format_of, is_picture_of

    if path.resolve() in [other.resolve() for other in (source, *outputs)]:
        raise InputError(f"the picture would replace {path}: choose another name")
    format_of(path)
    require_writable(path)
    if path.exists() and path.stat().st_size and not (overwrite or is_picture_of(path, source)):
        raise InputError(
            f"{path} exists and was not drawn from {source}: choose another name, or replace it "
            "with --overwrite"
        )


def _load(file: Path) -> Stored:
    if (kind := kind_of(file)) not in _LOADERS:
        raise InputError(f"{file} holds a result of the unknown kind {kind!r}")
    return _LOADERS[kind](file)


def _target(run_file: Path, output: Path | None) -> Path:
    return output or Path(f"{stem(run_file)}.h5")


def _require_no_loop(target: Path) -> None:
    """Each step of a host's loop has another bath, and replaces the result of the step before."""
    if (kind := require_replaceable(target)) not in (None, "impurity"):
        what = {"sweep": "sweep", "diagram": "phase diagram"}.get(kind, "loop")
        raise InputError(f"{target} holds the checkpoint of a {what}: choose another --output")
