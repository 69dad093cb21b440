"""What a result shows in a notebook. `Displayed` in core/quantities.py calls these."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from adanrg.dmft import Solution, Susceptibility
from adanrg.interfaces.output.summary import Stored, headline
from adanrg.interfaces.output.values import Row, plain_text, rows_of
from adanrg.solver import FitResult, Result, Vertex

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_DECIMALS = 8
_CELL = 'style="text-align: left"'


def figure_of(stored: Stored) -> "Figure":
    from adanrg.interfaces.plots.pictures import picture_of  # a table needs no matplotlib

    return picture_of(stored)


def text_of(stored: Stored) -> str:
    warnings = [f"warning: {message}" for message in stored.warnings]
    return "\n".join([_caption(stored), headline(stored), *warnings])


def html_of(stored: Stored) -> str:
    if isinstance(stored, Result | Solution):
        rows = map(_cells, rows_of(stored))
        table = html_table(_caption(stored), ("", "value", "error"), rows)
    else:
        table = f"{html_lines([_caption(stored)])}<pre>{escape(headline(stored))}</pre>"
    return table + html_lines(stored.warnings, "Warning:")


def _caption(stored: Stored) -> str:
    if isinstance(stored, Result):
        return f"{stored.model} at T = {stored.temperature:g}"
    if isinstance(stored, Solution):
        return f"{stored.impurity.model} on {stored.lattice} at T = {stored.temperature:g}"
    if isinstance(stored, Vertex):
        return f"Vertex of {stored.title}"
    if isinstance(stored, FitResult):
        return f"Fit of {stored.title} against {stored.against}"
    if isinstance(stored, Susceptibility):
        return f"{stored.kind.capitalize()} susceptibility of {stored.title}"
    return f"{type(stored).__name__} over {stored.parameter}"


def _cells(row: Row) -> tuple[str, str, str]:
    if row.error is None:
        return row.name, row.text() + row.remark, ""
    error = float(np.max(row.error))
    rounded = partial(_to_its_error, error)
    return row.name, row.text(rounded) + row.remark, f"± {rounded(error)}"


def _to_its_error(error: float, number: float | complex) -> str:
    """With the digits up to the second one of the error."""
    if not (0 < error < math.inf and np.isfinite(number)):
        return plain_text(number)
    decimals = 1 - math.floor(math.log10(error))
    if 0 <= decimals <= _MOST_DECIMALS:
        return f"{number:z.{decimals}f}"
    return f"{np.round(number, decimals):z.{_MOST_DECIMALS}g}"


def html_table(caption: str, titles: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        inner = "".join(f"<{tag} {_CELL}>{escape(cell)}</{tag}>" for cell in cells)
        return f"<tr>{inner}</tr>"

    body = "".join(line("td", cells) for cells in rows)
    head = f"<thead>{line('th', titles)}</thead>"
    return f"{html_lines([caption])}<table>{head}<tbody>{body}</tbody></table>"


def html_lines(lines: Iterable[str], label: str = "") -> str:
    start = f"<strong>{escape(label)}</strong> " if label else ""
    return "".join(f"<p>{start}{escape(line)}</p>" for line in lines)
