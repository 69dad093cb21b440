"""The records of Wannier90's files as Fortran reads them, and the shifts in `_wsvec.dat`."""

import logging
import math
import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from adanrg.core.errors import InputError
from adanrg.interfaces.tables.notation import number_in
from adanrg.interfaces.tables.text import read_text

MAX_BYTES = 2**27
_REPEATED = re.compile(r"\b(\d{1,4})\*([^\s*]+)")  # 3*1 is 1 1 1

Vector = tuple[int, ...]
_KIND = re.compile(r"_(?:hr|tb)(?![a-z])(?!.*_(?:hr|tb)(?![a-z]))", re.IGNORECASE)
# Newer versions can write the shifted Hamiltonian, and then say so in this file's title.
_APPLIED = re.compile(r"write_ndegen_applied *= *\.?t", re.IGNORECASE)
_MAX_IMAGES = 125

_log = logging.getLogger("adanrg")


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


def shifts_beside(file: Path) -> Path | None:
    other = file.with_name(_KIND.sub("_wsvec", file.name))
    return other if other != file and other.exists() else None


def shifted(hoppings: dict[Vector, np.ndarray], file: Path) -> dict[Vector, np.ndarray]:
    """Each H(R)[m, n] is shared equally among its images R + T."""
    lines = Lines(read_text(file, MAX_BYTES))
    if _APPLIED.search(lines.title):
        return hoppings
    try:
        moved = _moved(hoppings, lines)
    except InputError as error:
        raise InputError(
            f"{file}: {error}. If it belongs to another run, remove it or set wsvec to false"
        ) from None
    _log.info("%s: its shifts of the hoppings are applied", file)
    return moved


def _moved(hoppings: dict[Vector, np.ndarray], lines: Lines) -> dict[Vector, np.ndarray]:
    size = len(next(iter(hoppings.values())))
    moved: dict[Vector, np.ndarray] = defaultdict(lambda: np.zeros((size, size), complex))
    left = {(vector, element) for vector in hoppings for element in np.ndindex(size, size)}
    while left:
        values = lines.take("R1 R2 R3 m n", 5)
        vector, element = lines.vector(values[:3]), lines.element(values[3:], size)
        if (vector, element) not in left:
            problem = "comes twice" if vector in hoppings else "is not in the Hamiltonian"
            raise lines.error(f"R = {vector} {problem}")
        left.remove((vector, element))
        count = lines.count("the number of images", _MAX_IMAGES)
        for _ in range(count):
            shift = lines.vector(lines.take("T1 T2 T3", 3))
            image = tuple(r + t for r, t in zip(vector, shift, strict=True))
            moved[image][element] += hoppings[vector][element] / count
    lines.require_end()
    # A missing H(-R) is zero here, and must not be filled in.
    return {tuple(-r for r in vector): np.zeros((size, size)) for vector in moved} | moved
