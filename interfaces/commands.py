"""What each command of the command line does."""

from collections.abc import Callable
from pathlib import Path

from adanrg.dmft import Solution
from adanrg.interfaces.reporting import reporting
from adanrg.interfaces.run_file import RunFile
from adanrg.interfaces.summary import describe, headline
from adanrg.solver import InputError, Result
from adanrg.solver.files import kind_of, require_writable
from adanrg.solver.parallel.team import make_team

_LOADERS: dict[str, Callable[[Path], Result | Solution]] = {
    "impurity": Result.load,
    "dmft": Solution.load,
}


def solve(run_file: Path, output: Path | None) -> None:
    team, target = make_team(), _target(run_file, output)
    with reporting(silent=not team.is_root) as reporter:
        run = team.together(lambda: RunFile(run_file, "solve"))
        solver, bath = team.together(
            lambda: (run.solver(progress=reporter.progress), run.hybridization())
        )
        team.on_root(lambda: _require_replaceable(target))
        reporter.say(f"solving {solver.model} at T = {solver.temperature:g}")
        result = solver.solve(bath)
        team.on_root(lambda: result.save(target))
        reporter.say(f"{headline(result)}\nwrote {target}")


def dmft(run_file: Path, output: Path | None) -> bool:
    """Returns whether the loop converged."""
    team, target = make_team(), _target(run_file, output)
    with reporting(silent=not team.is_root) as reporter:
        run = team.together(lambda: RunFile(run_file, "dmft"))
        loop = team.together(lambda: run.loop(run.solver(progress=reporter.progress)))
        team.on_root(lambda: _require_replaceable(target))
        solution = loop.run()
        team.on_root(lambda: solution.save(target))
        reporter.say(f"{headline(solution)}\nwrote {target}")
    return solution.converged


def plot(file: Path, output: Path | None) -> None:
    def draw() -> None:
        from adanrg.interfaces.plots import save_picture

        stored = _load(file)
        target = output or file.with_suffix(".png")
        save_picture(stored, target)
        print(f"wrote {target}")

    make_team().on_root(draw)


def info(file: Path) -> None:
    make_team().on_root(lambda: print(describe(_load(file))))


def _load(file: Path) -> Result | Solution:
    if (kind := kind_of(file)) not in _LOADERS:
        raise InputError(f"{file} holds a result of the unknown kind {kind!r}")
    return _LOADERS[kind](file)


def _target(run_file: Path, output: Path | None) -> Path:
    return output or Path(f"{run_file.stem}.h5")


def _require_replaceable(target: Path) -> None:
    """A slip of the hand must not cost a run file or another program's data."""
    require_writable(target)
    if target.exists() and target.stat().st_size:
        try:
            kind_of(target)
        except InputError:
            raise InputError(
                f"{target} exists and is not a result of this adanrg: choose another --output"
            ) from None
