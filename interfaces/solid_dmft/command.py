"""The command adanrg-solid-dmft, which stands in for solid_dmft."""

import signal
from pathlib import Path
from typing import Annotated

import typer

from adanrg.interfaces import cli

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


@app.command()
def solid_dmft(
    config: Annotated[Path, typer.Argument(help="solid_dmft's input.")] = Path("dmft_config.toml"),
) -> None:
    """Run solid_dmft's loop, with type = "adanrg" in the section [solver]."""
    with cli.clean_errors():
        import tomllib

        from adanrg.interfaces.run_files.run_file import MAX_BYTES
        from adanrg.interfaces.solid_dmft import registered
        from adanrg.interfaces.tables.text import read_text
        from adanrg.solver import InputError

        try:
            content = tomllib.loads(read_text(config, MAX_BYTES))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(f"{config}: not valid TOML: {error}") from None
        with registered() as run:
            from solid_dmft.main import run_dmft

            try:
                run_dmft(content, str(config))
            except FileNotFoundError as error:
                raise InputError(f"solid_dmft misses a file: {error}") from None
    if not run.converged:
        raise typer.Exit(cli.NOT_CONVERGED)


def main() -> None:
    signal.signal(signal.SIGTERM, cli.terminate)
    app(prog_name="adanrg-solid-dmft")
