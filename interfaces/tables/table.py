"""Columns of numbers in a text file."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import mode

import numpy as np

from adanrg.core.errors import InputError
from adanrg.interfaces.tables.notation import Notation, number_in
from adanrg.interfaces.tables.text import read_text

MAX_BYTES = 2**28
MAX_ROWS = 10_000_000
_MAX_HEADER_LINES = 10_000
_MAX_LINE = 2**22
_MAX_TITLE = 10_000
_CHUNK = 20_000
# A spreadsheet's error values, and its column that is too narrow, start like a comment.
_COMMENT = re.compile(r"#(?!N/A|DIV/0|VALUE|REF|NAME|NUM|NULL|##+[;,\t] *[-\d]).*|!.*|//.*")
_NO_VALUE = r"(?i:nan|inf|n/?a\b|null|none)"
_NOTE = re.compile(rf'[;,|\t] *"?(?!{_NO_VALUE})[^\W\d_].*')
_TITLE = re.compile(rf"(?!{_NO_VALUE})[^\W\d]")
_MARKS = '#!/"%@&`'  # all that `_content` looks for
_PADDING = " \t\f\v;,|"


@dataclass(frozen=True, eq=False)
class Table:
    """`values` is (row, column), and complex only if the file is.

    `header` has the titles and comments above the numbers. An array has `names` instead.
    """

    values: np.ndarray
    lines: np.ndarray | None = None
    header: tuple[str, ...] = ()
    names: tuple[str, ...] = ()

    def place(self, row: int) -> str:
        return f"row {row}" if self.lines is None else f"line {self.lines[row]}"


def read_columns(path: Path) -> np.ndarray:
    """(row, column). Comments, empty rows, and titles or headers above the numbers are skipped."""
    return read_table(path).values


def read_table(path: Path) -> Table:
    return table_in(read_text(path, MAX_BYTES), path)


def table_in(text: str, path: Path) -> Table:
    text = text.replace("\u2212", "-")
    if text.count("\n") > 2 * MAX_ROWS:
        raise InputError(f"{path} has more lines than the limit of {2 * MAX_ROWS}")
    lines = text.split("\n")
    if max(map(len, lines)) > _MAX_LINE:
        raise InputError(f"{path} has a line longer than the limit of {_MAX_LINE} characters")
    # Most files have nothing but numbers below their header, and a million calls take time.
    marked = text.count("\n", 0, max(map(text.rfind, _MARKS)) + 1) + 1
    rows = [_content(line) for line in lines[:marked]]
    rows += [line.rstrip(_PADDING).lstrip() for line in lines[marked:]]
    try:
        return _table(path, lines, rows)
    except InputError:
        # A spreadsheet may have a last column of remarks. If that is not the cause, say what is.
        if _NOTE.search(text, 0, 100 * _MAX_TITLE):
            with suppress(InputError):
                table = _table(path, lines, [_without_note(row) for row in rows])
                if table.header:
                    return table
        raise


def _without_note(row: str) -> str:
    is_data = row.lstrip('"')[:1] in "+-.0123456789;,|"
    return _NOTE.sub("", row).rstrip(_PADDING) if is_data else row


def _table(path: Path, lines: list[str], rows: list[str]) -> Table:
    first = _first_row(path, rows)
    # Tables that were appended to each other repeat their header.
    titles = {"", *rows[:first]}
    numbers = [i for i in range(first, len(rows)) if rows[i] not in titles]
    if len(numbers) > MAX_ROWS:
        raise InputError(f"{path} has {len(numbers)} rows, more than the limit of {MAX_ROWS}")
    rows, is_open = [rows[i] for i in numbers], numbers[-1] == len(lines) - 1
    if len(rows) > 2 and rows[0].strip() == str(len(rows) - 1):
        rows, numbers = rows[1:], numbers[1:]  # many programs announce the number of rows
    header = tuple(line for line in lines[: numbers[0]] if 0 < len(line.strip()) < _MAX_TITLE)
    places = np.array(numbers) + 1
    try:
        return Table(_values(rows, places, is_open), places, header)
    except InputError as error:
        raise InputError(f"{path}, {error}") from None


def _content(line: str) -> str:
    """Without its comment and its empty cells at the end."""
    if "#" in line or "!" in line or "//" in line:
        line = "" if line.startswith('"#') else _COMMENT.sub("", line)
    line = line.rstrip(_PADDING).lstrip()
    if line.endswith('""'):
        line = line.rstrip(_PADDING + '"')
        line += '"' * (line.count('"') % 2)
    # Comments of MATLAB, commands of Grace, and the fence of a Markdown block.
    return "" if line.startswith(("%", "@", "&", "```")) else line


def _first_row(path: Path, rows: list[str]) -> int:
    above: list[tuple[int, list[str]]] = []
    for index, row in enumerate(rows):
        if not row:
            continue
        notation = Notation.of([row])
        values = notation.numbers([row.lstrip(_PADDING)])
        if values is not None:
            # A damaged first row must not pass for a header.
            while above and _resembles_data(above[-1][1], max(values.size, 2), len(above) == 1):
                index = above.pop()[0]
            return index
        above.append((index, notation.cells(row[:_MAX_TITLE])))
        if len(above) > _MAX_HEADER_LINES:
            break
    for index, cells in above:
        if cells and number_in(cells[0]) is not None:
            return index
    problem = "holds no rows of numbers" if any(rows) or len(rows) > 1 else "is empty"
    raise InputError(f"{path} {problem}")


def _resembles_data(cells: list[str], width: int, is_top: bool) -> bool:
    numbers = sum(number_in(cell) is not None for cell in cells)
    wordless = not any(character.isalpha() for cell in cells for character in cell)
    has_digits = any(character.isdigit() for cell in cells for character in cell)
    is_row = numbers >= max(width - 1, 1) and len(cells) <= width + 1
    # "Run 12" and "beta = 50" are titles.
    is_title = (
        is_row
        and _TITLE.match(cells[0]) is not None
        and sum(number_in(word) is not None for word in " ".join(cells).split()) < width
        and (is_top or any(mark in "".join(cells) for mark in "=:"))
    )
    starts_as_row = bool(cells) and number_in(cells[0]) is not None and len(cells) == width
    return (
        (is_row and not is_title)
        or starts_as_row
        or (wordless and has_digits)
        or any(cell.startswith("#") for cell in cells)
    )


def _values(rows: list[str], places: np.ndarray, is_open: bool) -> np.ndarray:
    notation = Notation.of(rows)
    if notation.separator and rows[0].startswith(notation.separator):
        # The table starts in a later column.
        margin = rows[0][: len(rows[0]) - len(rows[0].lstrip(notation.separator + " "))].rstrip()
        if all(row.startswith(margin) for row in rows):
            rows = [row[len(margin) :] for row in rows]
    width = mode(len(notation.cells(row)) for row in rows[:9])
    chunks = []
    for start in range(0, len(rows), _CHUNK):
        chunk = rows[start : start + _CHUNK]
        values = notation.numbers(chunk)
        if values is None or values.shape[1] != width:
            lines = zip(chunk, places[start:], strict=False)
            values = np.array([_row(notation, row, width, place) for row, place in lines])
        chunks.append(values)
    if notation.separator != ",":
        _require_one_decimal_mark(rows, places)
    if is_open:
        _require_whole_last_number(notation, rows, places[-1])
    return np.concatenate(chunks)


def _row(notation: Notation, row: str, width: int, place: int) -> np.ndarray:
    values = notation.numbers([row])
    if values is None:
        bad = next((cell for cell in notation.cells(row) if notation.numbers([cell]) is None), row)
        hint = ": Fortran's mark of a value too wide for its format" * ("***" in bad)
        raise InputError(f"line {place}: {bad[:60]!r} is not a finite number{hint}")
    if values.shape[1] != width:
        hint = ": the row is cut off, or a cell is empty" * (values.shape[1] < width)
        raise InputError(f"line {place}: {values.shape[1]} columns, not {width} as above{hint}")
    return values[0]


def _require_one_decimal_mark(rows: list[str], places: np.ndarray) -> None:
    """With both marks in a table, one that three digits always follow may group thousands."""
    text = "\n".join(rows)
    if "," not in text or "." not in text:
        return
    for mark in (",", r"\."):
        if not re.search(rf"{mark}(?!\d{{3}}(?![\deEdD]))", text):
            found = re.search(rf"\d{{0,3}}{mark}\d+", text)
            assert found is not None
            raise InputError(
                f"line {places[text.count(chr(10), 0, found.start())]}: {found[0]!r} may be a "
                "fraction or thousands: save the table with one decimal mark and no grouping"
            )


def _require_whole_last_number(notation: Notation, rows: list[str], place: int) -> None:
    """A writer that dies inside the last cell leaves a valid number: 1.5e-0 of 1.5e-08."""
    *above, last = (len(notation.cells(row)[-1].lstrip("+-")) for row in rows[-200:])
    if len(above) >= 10 and len(set(above)) == 1 and above[0] > max(last, 5):
        raise InputError(
            f"line {place}: the file is cut off inside its last number; "
            "if that number is whole, end the line"
        )
