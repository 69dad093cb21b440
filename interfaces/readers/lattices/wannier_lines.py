"""The lines of Wannier90's text files."""

import math
from collections.abc import Iterator

from adanrg.interfaces.tables.notation import number_in
from adanrg.solver.errors import InputError

MAX_BYTES = 2**27

Vector = tuple[int, ...]


class Lines:
    """The lines that are not empty, after the first one, which is the `title`."""

    def __init__(self, text: str) -> None:
        lines = enumerate(text.split("\n"), 1)
        self.number, self.title = next(lines)
        self._rest: Iterator[tuple[int, str]] = (each for each in lines if each[1].strip())
        self._next = next(self._rest, None)

    @property
    def cells_ahead(self) -> int:
        """In the next line. Zero at the end."""
        return len(self._next[1].split()) if self._next else 0

    def take(self, what: str, count: int | None = None) -> list[float]:
        if self._next is None:
            raise InputError(f"cut off after line {self.number}: expected {what}")
        (self.number, line), self._next = self._next, next(self._rest, None)
        values = [number_in(cell) for cell in line.split()]
        if None in values or len(values) != (count or len(values)):
            raise self.error(f"expected {what}, not {line.strip()[:80]!r}")
        numbers = [value for value in values if value is not None]
        if not all(map(math.isfinite, numbers)):
            raise self.error(f"numbers must be finite, unlike those in {line.strip()[:80]!r}")
        return numbers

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
        if self._next:
            raise InputError(f"line {self._next[0]}: more lines than the header announces")

    def error(self, message: str) -> InputError:
        return InputError(f"line {self.number}: {message}")
