"""The command adanrg-dcore, which stands in for dcore: that has no way to load another's solver."""

import signal
from pathlib import Path
from typing import Annotated

import typer

from adanrg.interfaces import cli

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


@app.command()
def dcore(
    files: Annotated[list[Path], typer.Argument(help="DCore's input files.")],
    processes: Annotated[int, typer.Option("--np", min=1, help="The number of MPI ranks.")] = 1,
) -> None:
    """Run DCore's loop, with name = adanrg in the section [impurity_solver]."""
    with cli.clean_errors():
        from adanrg.interfaces.output.reporting import reporting
        from adanrg.solver import InputError

        try:
            from adanrg.interfaces.dcore.run import run
        except ImportError as error:
            raise InputError(
                f"DCore cannot be loaded ({error}): pip install 'dcore==4.2.*' 'dcorelib<1'"
            ) from None

        with reporting(silent=False):
            converged = run(files, processes)
    if not converged:
        raise typer.Exit(cli.NOT_CONVERGED)


def main() -> None:
    signal.signal(signal.SIGTERM, cli.terminate)
    app(prog_name="adanrg-dcore")
