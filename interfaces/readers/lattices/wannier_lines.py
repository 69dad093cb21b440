"""The records of Wannier90's text files, as Fortran's list-directed input takes them."""

import math
import re

from adanrg.core.errors import InputError
from adanrg.interfaces.tables.notation import number_in

MAX_BYTES = 2**27
_REPEATED = re.compile(r"\b(\d{1,4})\*([^\s*]+)")  # 3*1 is 1 1 1

Vector = tuple[int, ...]


class Lines:
    """The first line is the `title`. `ahead` has the numbers of the next line, up to any remark."""

    def __init__(self, text: str) -> None:
        lines = enumerate(text.split("\n"), 1)
        self.number, self.title = next(lines)
        self._rest = (each for each in lines if each[1].strip()[:1] not in "!#")
        self._advance()

    def _advance(self) -> None:
        self._next = next(self._rest, None)
        line = re.split("[!#/]", self._next[1])[0].replace(",", " ") if self._next else ""
        self.ahead: list[float] = []
        for cell in _REPEATED.sub(lambda m: f"{m[2]} " * int(m[1]), line[:10_000]).split():
            if (value := number_in(cell)) is None or not math.isfinite(value):
                break
            self.ahead.append(value)

    def take(self, what: str, count: int, *, ends_line: bool = True) -> list[float]:
        """The rest of the record's last line is dropped.

        If it `ends_line`, a record of several lines leaves no number over: that would be a short
        row which swallows the next one.
        """
        values: list[float] = []
        while len(values) < count:
            if self._next is None:
                raise InputError(f"cut off after line {self.number}: expected {what}")
            if values and ends_line and len(values) + len(self.ahead) > count:
                raise self.error(f"expected {what} as finite numbers")
            self.number, line = self._next
            if not self.ahead:
                raise self.error(f"expected {what}, not {line.strip()[:80]!r}")
            values += self.ahead
            self._advance()
        return values[:count]

    def count(self, what: str, most: int) -> int:
        return self.whole(self.take(what, 1), what, 1, most)[0]

    def vector(self, values: list[float]) -> Vector:
        return tuple(self.whole(values, "a component of R", -9999, 9999))

    def element(self, values: list[float], size: int) -> tuple[int, int]:
        """Counted from zero."""
        m, n = self.whole(values, "the index of a Wannier function", 1, size)
        return m - 1, n - 1

    def whole(self, values: list[float], what: str, least: float, most: float) -> list[int]:
        for value in values:
            if not (least <= value <= most and value.is_integer()):
                raise self.error(
                    f"{what} must be a whole number from {least} to {most}, not {value:g}"
                )
        return [int(value) for value in values]

    def require_end(self) -> None:
        """Only words may follow."""
        first = self._next
        while first and self._next:
            if self.ahead:
                raise InputError(f"line {first[0]}: damaged, or more lines than announced")
            self._advance()

    def error(self, message: str) -> InputError:
        return InputError(f"line {self.number}: {message}")
