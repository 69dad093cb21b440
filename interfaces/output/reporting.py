"""Progress on the command line: a bar on a terminal, plain lines in a batch log."""

import logging
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

from adanrg.core.errors import InputNotice
from adanrg.core.parallel.launcher import launcher_sign

_SECONDS_BETWEEN_LINES = 30


class Reporter(logging.Handler):
    """Shows the package's log, its warnings and the progress of each solve."""

    def __init__(self, silent: bool) -> None:
        super().__init__()
        self._silent = silent
        self._held: list[str] | None = None
        self._last_line = time.monotonic()
        self.bar: Progress | None = None
        # Open MPI gives each rank a pseudo-terminal, even if the job's output goes to a file.
        if not silent and sys.stdout.isatty() and launcher_sign() is None:
            columns = ("solving", BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
            self.bar = Progress(*columns, console=Console(), transient=True)
            self._task = self.bar.add_task("", total=1)

    def say(self, line: str) -> None:
        if self._held is not None:
            self._held.append(line)
        elif not self._silent:
            print(line, flush=True)
            self._last_line = time.monotonic()

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Hold lines back until the input is accepted, so that a refusal is the only line."""
        held: list[str] = []
        self._held = held
        try:
            yield
        finally:
            self._held = None
        for line in held:
            self.say(line)

    def emit(self, record: logging.LogRecord) -> None:
        self.say(record.getMessage())

    def warn(self, message: Warning | str, *details: object, **more: object) -> None:
        if isinstance(message, InputNotice):
            self.say(f"notice: {message}")
        elif not self._silent:
            print(f"warning: {message}", file=sys.stderr, flush=True)

    def progress(self, fraction: float) -> None:
        if self.bar is not None:
            # Short of the total, since a finished bar would stop its clock between iterations.
            self.bar.update(self._task, completed=0.999 * fraction)
        elif time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
            self.say(f"solving: {fraction:.0%}")


@contextmanager
def reporting(silent: bool) -> Iterator[Reporter]:
    reporter, logger = Reporter(silent), logging.getLogger("adanrg")
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = reporter.warn
        warnings.simplefilter("always", InputNotice)
        stack.callback(logger.setLevel, logger.level)
        stack.callback(logger.removeHandler, reporter)
        logger.setLevel(logging.INFO)
        logger.addHandler(reporter)
        if reporter.bar is not None:
            stack.enter_context(reporter.bar)
        yield reporter
