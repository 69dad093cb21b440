"""How the rows of one text table are written: separators, decimal marks and exponents."""

import re
import warnings
from dataclasses import dataclass

import numpy as np

# Fortran writes 1.0D-03, and drops the letter from a three-digit exponent.
_NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[eEdD]([+-]?\d+)|([+-]\d{3}))?", re.ASCII)
# A pattern that starts with one fixed character is searched for many times faster.
_EXPONENTS = (
    ("D", re.compile(r"D(?<=[\d.]D)(?=[-+\d])"), "e"),
    ("d", re.compile(r"d(?<=[\d.]d)(?=[-+\d])"), "e"),
    ("^", re.compile(r"\*\^"), "e"),  # Mathematica
    ("i", re.compile(r"i(?<=[\d.]i)\b"), "j"),
    ("-", re.compile(r"-(?<=[\d.]-)(?=\d{3}(?![\d.eEj]))"), "e-"),
    ("+", re.compile(r"\+(?<=[\d.]\+)(?=\d{3}(?![\d.eEj]))"), "e+"),
)
# Fixed-width output leaves no room between a minus sign and the column before.
_TOUCHING = re.compile(r"-(?<=[\d.]-)(?=\d*\.)", re.ASCII)
_BLANKS_BETWEEN = re.compile(r"[ \t](?<=[\d.)j].)[ \t]*(?=[-+.\d(])", re.ASCII)
_COMMA_BY_BLANK = re.compile(r",(?:[ \t]+\S|(?<=[ \t],))")
_PAIR = re.compile(r"\([ \t]*([^\s(),]+)[ \t]*,[ \t]*\+?([^\s(),]+)[ \t]*\)")
_REAL_IN_BRACKETS = re.compile(r"\)(?<!j\))")
_SAMPLE_ROWS = 2000


def number_in(cell: str) -> float | None:
    match = _NUMBER.fullmatch(cell)
    return None if match is None else float(f"{match[1]}e{match[2] or match[3] or 0}")


@dataclass(frozen=True)
class Notation:
    """`separator` is None for blanks. Commas that do not separate are decimal marks."""

    separator: str | None

    @classmethod
    def of(cls, rows: list[str]) -> "Notation":
        """From rows spread over the table: one row alone cannot tell what its commas are."""
        sample = _unwrapped("\n".join(rows[:: 1 + len(rows) // _SAMPLE_ROWS]))
        for separator in ";|":
            if separator in sample:
                return cls(separator)
        has_blanks = _BLANKS_BETWEEN.search(sample) or "\t" in sample
        if "," not in sample or (has_blanks and not _COMMA_BY_BLANK.search(sample)):
            return cls(None)
        return cls(",")

    def cells(self, row: str) -> list[str]:
        return [cell.strip() for cell in self._repaired(self._plain(row)).split(self.separator)]

    def numbers(self, rows: list[str]) -> np.ndarray | None:
        """(row, column), or None unless all rows hold equally many finite numbers."""
        text = self._plain("\n".join(rows))
        if _REAL_IN_BRACKETS.search(text):
            return None  # a spreadsheet's way to write a negative number
        values = self._loaded(text)
        if values is None:
            values = self._loaded(self._repaired(text))
        if values is None or len(values) != len(rows) or not np.isfinite(values).all():
            return None
        return values

    def _plain(self, text: str) -> str:
        text = _unwrapped(text)
        return text if self.separator == "," else text.replace(",", ".")

    def _repaired(self, text: str) -> str:
        """The slower steps, which change nothing in rows that can be read without them."""
        text = text.replace("D+", "e+").replace("D-", "e-")
        for mark, pattern, replacement in _EXPONENTS:
            text = pattern.sub(replacement, text) if mark in text else text
        if self.separator == ",":
            return _BLANKS_BETWEEN.sub(",", text)
        return text if self.separator or "j" in text else _TOUCHING.sub(" -", text)

    def _loaded(self, text: str) -> np.ndarray | None:
        kind = complex if "j" in text else float
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of rows that are empty
            try:
                return np.loadtxt(text.split("\n"), kind, None, self.separator, ndmin=2)
            except ValueError:
                return None


def _unwrapped(text: str) -> str:
    """Without the commas that stand inside a cell: in quotes, or in Fortran's (re,im)."""
    if '"' in text:
        parts = text.split('"')
        if len(parts) % 2 and not any("\n" in part for part in parts[1::2]):
            parts[1::2] = [part.replace(",", ".") for part in parts[1::2]]
            text = "".join(parts)
    return _PAIR.sub(r"(\1+\2j)", text) if "(" in text and "j" not in text else text
