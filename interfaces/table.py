"""Columns of numbers in a text file."""

import re
from pathlib import Path

import numpy as np

from adanrg.interfaces.text import read_text
from adanrg.solver.errors import InputError

MAX_BYTES = 2**28
# Fortran writes 1.0D-03, and drops the letter from a three-digit exponent.
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([+-]?\d+)|([+-]\d{3}))?", re.ASCII)
_NOT_FINITE = re.compile(r"[+-]?(nan|inf(inity)?)|\*+", re.IGNORECASE)


def read_columns(path: Path) -> np.ndarray:
    """(row, column). Comments, empty rows, and titles or headers above the numbers are skipped."""
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(path, MAX_BYTES).split("\n"), 1):
        cells = _cells(re.split(r"[#!]", line, maxsplit=1)[0])
        values = [_value(cell) for cell in cells]
        is_data = any(value is not None for value in values[:1]) or any(
            map(_NOT_FINITE.fullmatch, cells)
        )
        if not cells or not (rows or is_data):
            continue
        if None in values:
            raise InputError(
                f"{path}, line {number}: {cells[values.index(None)]!r} is not a finite number"
            )
        if rows and len(values) != len(rows[0]):
            raise InputError(
                f"{path}, line {number}: {len(values)} columns, not {len(rows[0])} as above"
            )
        rows.append([value for value in values if value is not None])
    if not rows:
        raise InputError(f"{path} holds no rows of numbers")
    return np.array(rows)


def _cells(line: str) -> list[str]:
    line = line.replace("\u2212", "-").strip()
    if ";" in line or "\t" in line:
        cells = [cell.replace(",", ".").rstrip(".") for cell in re.split(r";|\s*\t\s*", line)]
    elif line.startswith('"') and '","' in line:
        cells = [cell.replace(",", ".") for cell in line.split('","')]
    elif re.search(r"\d\s+[-+\d]", line) and not re.search(r",\s|\s,", line):
        cells = line.replace(",", ".").split()
    else:
        cells = re.split(r"\s*,\s*|\s+", line)
    cells = [cell.strip().strip('"') for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _value(cell: str) -> float | None:
    match = _NUMBER.fullmatch(cell)
    return None if match is None else float(f"{match[1]}e{match[2] or match[3] or 0}")
