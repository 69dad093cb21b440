"""The `adanrg` command. Numerical modules load only once a command needs them."""

import io
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Annotated

import typer

FAILED, BAD_INPUT, NOT_CONVERGED = 1, 2, 3

app = typer.Typer(
    help="Solve quantum impurity models and DMFT loops on the real-frequency axis.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

RunPath = Annotated[Path, typer.Argument(metavar="RUN.toml", help="The run file.")]
ResultPath = Annotated[Path, typer.Argument(metavar="FILE.h5", help="A stored result.")]
Output = Annotated[
    Path | None,
    typer.Option("--output", "-o", help="The result file. By default RUN.h5, in this folder."),
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace the output, even that of another problem.")
]


def _print_version(is_asked: bool) -> None:
    if is_asked:
        from importlib.metadata import version

        print(f"adanrg {version('adanrg')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def solve(run_file: RunPath, output: Output = None, overwrite: Overwrite = False) -> None:
    """Solve one impurity problem, or a sweep, which the same command resumes from its output."""
    with clean_errors():
        from adanrg.interfaces import commands

        commands.solve(run_file, output, overwrite)


@app.command()
def dmft(
    run_file: RunPath,
    output: Output = None,
    start: Annotated[
        str | None,
        typer.Option(help="metal, insulator, or the file of an earlier solution."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Run a DMFT loop, a scan or a phase diagram. The same command resumes it from its output."""
    with clean_errors():
        from adanrg.interfaces import commands

        converged = commands.dmft(run_file, output, start, overwrite)
    if not converged:
        raise typer.Exit(NOT_CONVERGED)


@app.command()
def fit(run_file: RunPath, output: Output = None, overwrite: Overwrite = False) -> None:
    """Fit parameters of a model to a measured conductance."""
    with clean_errors():
        from adanrg.interfaces import commands

        commands.fit(run_file, output, overwrite)


@app.command()
def vertex(run_file: RunPath, output: Output = None, overwrite: Overwrite = False) -> None:
    """Compute the vertex and the three-point functions of one orbital."""
    with clean_errors():
        from adanrg.interfaces import commands

        commands.vertex(run_file, output, overwrite)


@app.command()
def check(
    file: ResultPath,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="The finer result. By default FILE.finer.h5, here."),
    ] = None,
    picture: Annotated[
        Path | None, typer.Option(help="Also draw the changes, into a .png, .pdf or .svg file.")
    ] = None,
    accuracy: Annotated[str | None, typer.Option(help="draft, default or fine.")] = None,
    Lambda: Annotated[float | None, typer.Option("--Lambda", help="The grid's ratio.")] = None,
    n_z: Annotated[int | None, typer.Option(help="The number of z-shifts.")] = None,
    n_keep: Annotated[int | None, typer.Option(help="The multiplets per shell.")] = None,
    tolerance: Annotated[float | None, typer.Option(help="That of a loop.")] = None,
    refine: Annotated[float | None, typer.Option(help="The factor of a loop's k-points.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Repeat a solve or a loop with finer settings, and print how far values and curves moved.

    If any setting is given, only those change.
    """
    given = {"accuracy": accuracy, "Lambda": Lambda, "n_z": n_z, "n_keep": n_keep}
    given |= {"tolerance": tolerance, "refine": refine}
    settings = {name: value for name, value in given.items() if value is not None}
    with clean_errors():
        from adanrg.interfaces import commands

        converged = commands.check(file, output, picture, overwrite, settings)
    if not converged:
        raise typer.Exit(NOT_CONVERGED)


@app.command()
def exchange(
    run_file: RunPath,
    folder: Annotated[
        Path, typer.Argument(metavar="[FOLDER]", help="Where the host's files are.")
    ] = Path(),
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="The folder to write to. By default FOLDER."),
    ] = None,
) -> None:
    """Do the impurity step of eDMFT or of NRG Ljubljana's DMFT scripts, through their files."""
    with clean_errors():
        from adanrg.interfaces import commands

        commands.exchange(run_file, folder, output)


@app.command()
def estimate(run_file: RunPath) -> None:
    """Print the time and memory of one solve, for any run file."""
    with clean_errors():
        from adanrg.interfaces import commands

        commands.estimate(run_file)


@app.command()
def plot(
    file: ResultPath,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="A .png, .pdf or .svg file. By default FILE.png."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw a stored result into a picture file."""
    with clean_errors():
        from adanrg.interfaces import commands

        commands.plot(file, output, overwrite)


@app.command()
def info(file: ResultPath) -> None:
    """Print the inputs, static values and diagnostics of a stored result."""
    with clean_errors():
        from adanrg.interfaces import commands

        commands.info(file)


@app.command()
def export(
    file: ResultPath,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="The folder to write to. By default that of FILE."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a stored result as text tables, named FILE.TABLE.dat."""
    with clean_errors():
        from adanrg.interfaces import commands

        commands.export(file, output, overwrite)


class _Terminated(BaseException):
    """SIGTERM, raised so that workers and half-written files are cleaned up."""


def terminate(number: int, frame: FrameType | None) -> None:
    raise _Terminated


@contextmanager
def clean_errors() -> Iterator[None]:
    """Turn what users can cause into one line and an exit status."""
    try:
        yield
    except (KeyboardInterrupt, _Terminated) as error:
        number = signal.SIGINT if isinstance(error, KeyboardInterrupt) else signal.SIGTERM
        _fail(error, "interrupted", 128 + number)
    except BrokenPipeError:
        raise
    except MemoryError as error:
        _fail(error, "error: out of memory; lower n_keep or workers", FAILED)
    except OSError as error:
        _fail(
            error,
            f"error: {error.strerror if error.strerror and not error.filename else error}",
            FAILED,
        )
    except ValueError as error:
        from adanrg.core.errors import InputError

        if not isinstance(error, InputError):
            raise
        _fail(error, f"error: {error}", BAD_INPUT)


def _fail(error: BaseException, message: str, status: int) -> None:
    mpi = sys.modules.get("adanrg.core.parallel.mpi")
    if mpi is None or not mpi.is_told_by_root(error):
        print(message, *getattr(error, "__notes__", ()), file=sys.stderr, flush=True)
    if mpi is not None:
        mpi.abort_others(error, status)
    raise typer.Exit(status) from None


def main() -> None:
    signal.signal(signal.SIGTERM, terminate)
    # A batch job may have an ASCII locale, and a path any characters.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    app(prog_name="adanrg")
