"""A measured curve, from a table."""

import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from adanrg.core.errors import InputError, real_number, unknown, whole_number
from adanrg.interfaces.tables.header import free_names, spelled_out
from adanrg.interfaces.tables.table import Table, read_table

_ERROR = re.compile(r"(?:.*[ _])?(?:err|error|sigma|std|stdev|uncertainty)(?:[ _(\[/].*)?")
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
        places, names = _chosen(table, columns)
        if unit is None and (found := _NO_ENERGY.search(spelled_out(names[0]))):
            raise InputError(
                f"x is {names[0]!r}: give unit, the model's energy for 1 {found[1].upper()}, or "
                "unit = 1"
            )
        if np.iscomplexobj(values := table.values[:, places]):
            raise InputError("a measurement cannot be complex")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    values[:, 0] *= 1 if unit is None else real_number("unit", unit)
    roles = zip(("x", "measured", "error"), names, strict=False)
    _log.info("%s: %d rows, %s", path, len(values), ", ".join(f"{a} = {b}" for a, b in roles))
    return values


def _chosen(table: Table, columns: Sequence[str | int] | None) -> tuple[list[int], list[str]]:
    width = table.values.shape[1]
    names = free_names(table) or [f"column {i}" for i in range(width)]
    if width < 2:
        raise InputError("a measurement needs two columns, and the table has one")
    if columns is None:
        if width > 3 or (width == 3 and not _ERROR.fullmatch(spelled_out(names[2]))):
            raise InputError(
                f"it has {width} columns ({', '.join(names):.200}): give columns, with the names "
                "or numbers of x, the measured value and any error"
            )
        columns = range(width)
    if not isinstance(columns, list | tuple | range) or len(columns) not in (2, 3):
        raise InputError(f"columns must list two or three names or numbers, not {columns!r:.80}")

    def place(column: str | int) -> int:
        if not isinstance(column, str):
            return whole_number("a column's number", column, at_least=0, at_most=width - 1)
        # A name may be given without its unit.
        found = [i for i, name in enumerate(names) if column in (name, _without_unit(name))]
        if len(found) > 1:
            raise InputError(f"several columns are named {column!r}: give its number")
        if not found:
            raise InputError(unknown("column", column, names))
        return found[0]

    if len(set(places := [*map(place, columns)])) < len(places):
        raise InputError(f"columns names one column twice: {columns!r:.80}")
    return places, [names[i] for i in places]


def _without_unit(name: str) -> str:
    return re.sub(r"\s*[(\[].*", "", name)
