"""A measured curve, from a table."""

import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from adanrg.core.errors import InputError, real_number, unknown, whole_number
from adanrg.interfaces.tables.header import free_names, spelled_out
from adanrg.interfaces.tables.table import read_table

_ERROR = re.compile(r"(?:.*[ _])?(?:err|error|sigma|std|stdev|uncertainty)(?:[ _(\[/].*)?")
_MEASURED = re.compile(r"g|di/?dv|conductance")
_NO_ENERGY = re.compile(r"[(\[/] ?(m?k|m?t|kelvin|tesla)[)\]]?$")

_log = logging.getLogger("adanrg")


def read_measurement(
    path: str | os.PathLike[str],
    columns: Sequence[str | int] | None = None,
    unit: float | None = None,
) -> np.ndarray:
    """Rows of (x, measured) or (x, measured, error) for `fit`, from a text file.

    Args:
        path: The file, in any notation that a bath's table may have.
        columns: Those two or three, by their names in the header or by their numbers from 0. A file
            needs this unless it has two columns, or a third whose name says that it is an error.
        unit: What multiplies x, such as `convert(1, "K")` for a model in meV. A header in kelvin or
            tesla needs it.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a file, not {path!r:.80}")
    table = read_table(Path(path))
    try:
        rows = free_names(table) or [[f"column {i}" for i in range(table.values.shape[1])]]
        titles = [*zip(*rows, strict=True)]
        places = _by_order(titles) if columns is None else _chosen(titles, columns)
        of_x = [spelled_out(title) for title in titles[places[0]]]
        # A line of units stands below that of the names.
        of_x += [f"({title})" for title in of_x[1:]]
        if unit is None and (found := next(filter(None, map(_NO_ENERGY.search, of_x)), None)):
            raise InputError(
                f"x is in {found[1].upper()}: give unit, which is that in the model's energies, or "
                "unit = 1"
            )
        if np.iscomplexobj(values := table.values[:, places]):
            raise InputError("a measurement cannot be complex")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    values[:, 0] *= 1 if unit is None else real_number("unit", unit)
    roles = zip(("x", "measured", "error"), (" ".join(titles[i]) for i in places), strict=False)
    _log.info("%s: %d rows, %s", path, len(values), ", ".join(f"{a} = {b}" for a, b in roles))
    return values


def _by_order(titles: list[tuple[str, ...]]) -> list[int]:
    if len(titles) < 2:
        raise InputError("a measurement needs two columns, and the table has one")
    first, *others = ([spelled_out(title) for title in each] for each in titles)
    has_error = len(others) == 2 and any(map(_ERROR.fullmatch, others[1]))
    if len(others) > 1 + has_error or any(_MEASURED.fullmatch(_bare(title)) for title in first):
        raise InputError(
            f"it has the columns {', '.join(each[0] for each in titles):.200}: give columns, with "
            "the names or numbers of x, the measured value and any error"
        )
    return [*range(len(titles))]


def _chosen(titles: list[tuple[str, ...]], columns: Sequence[str | int]) -> list[int]:
    if not isinstance(columns, list | tuple) or len(columns) not in (2, 3):
        raise InputError(f"columns must list two or three names or numbers, not {columns!r:.80}")

    def place(column: str | int) -> int:
        if not isinstance(column, str):
            return whole_number("a column's number", column, at_least=0, at_most=len(titles) - 1)
        found = [i for i, each in enumerate(titles) if column in each]
        found = found or [i for i, each in enumerate(titles) if _bare(column) in map(_bare, each)]
        if len(found) > 1:
            raise InputError(f"several columns are named {column!r}: give its number")
        if not found:
            raise InputError(unknown("column", column, [each[0] for each in titles]))
        return found[0]

    if len(set(places := [*map(place, columns)])) < len(places):
        raise InputError(f"columns names one column twice: {columns!r:.80}")
    return places


def _bare(name: str) -> str:
    """Without its unit, its blanks and its letter case."""
    return re.sub(r"[(\[].*|\s", "", name).lower()
