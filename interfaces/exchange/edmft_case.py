"""What eDMFT keeps outside an impurity's folder: case.indmfl, case.indmfi and params.dat."""

import ast
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from adanrg.core.errors import InputError, real_number
from adanrg.interfaces.tables.text import read_text

_MAX_BYTES = 2**22
_FIXED = ("nominal", "fixn")


@dataclass(frozen=True)
class Potential:
    """The double counting Edc = constant + slope * n, for n electrons on the impurity.

    Without a `constant`, each component keeps the Edc that it came with.
    """

    constant: float | None = None
    slope: float = 0.0


class Case:
    """The files of the calculation that `folder`, which eDMFT names imp.0, imp.1, ..., is in."""

    def __init__(self, folder: Path) -> None:
        # A link to a scratch disk would lead away from the case.
        self._folder = Path(os.path.normpath(folder.absolute()))
        numbered = re.fullmatch(r"imp\.(\d+)", self._folder.name)
        self._impurity = int(numbered[1]) if numbered else None

    def broadenings(self) -> tuple[float, float] | None:
        """The least |Im Sigma| that the lattice step allows, and its eta."""
        if (file := self._find("*.indmfl")) is None:
            return None
        with suppress(IndexError, ValueError):
            floor, eta = (float(word.lower().replace("d", "e")) for word in _rows(file)[1][1:3])
            if 0 <= eta < np.inf:
                return floor, eta
        raise InputError(f"{file} has no eta as the third number of its second line")

    def components(self) -> np.ndarray | None:
        """The diagonal of the impurity's Sigind, as columns of its own files, from 0."""
        if self._impurity is None or (file := self._find("*.indmfi")) is None:
            return None
        try:
            rows = _rows(file)[1:]
            for _ in range(self._impurity):
                rows = rows[int(rows[0][0]) + 1 :]
            diagonal = [int(rows[i + 1][i]) for i in range(int(rows[0][0]))]
        except (IndexError, ValueError):
            raise InputError(
                f"{file} has no Sigind for {self._folder.name}: give [host] components"
            ) from None
        return np.unique([each for each in diagonal if each > 0], return_inverse=True)[1]

    def potential(self) -> Potential | None:
        """The scheme `DCs`, with the U and J that eDMFT's own solvers would take for it."""
        if (file := self._find("params.dat")) is None:
            return None
        try:
            return self._potential(_Assignments(read_text(file, _MAX_BYTES)))
        except InputError as error:
            raise InputError(f"{file}: {error}; choose one with [host] double_counting") from None

    def _potential(self, given: "_Assignments") -> Potential:
        scheme = given.value("DCs", default="nominal")
        if scheme not in (*_FIXED, "FLL", "default", "AMF"):
            raise InputError(f"adanrg cannot compute the double counting DCs = {scheme!r}")
        if self._impurity is None and "iparams1" in given.names:
            raise InputError(f"the name {self._folder.name} does not say whose double counting")
        table = f"iparams{self._impurity or 0}"

        def number(*keys: str) -> float:
            for key in keys:
                if (value := given.value(table, key)) is not None:
                    return real_number(f"{key} in {table}", value)
            raise InputError(f"{table} has no {keys[-1]} for the double counting {scheme}")

        if given.value(table, "dDC") is not None:
            raise InputError("adanrg cannot compute a double counting with dDC")
        if scheme in _FIXED and given.value(table, "nf0") is None:
            return Potential()
        U, J = number("Ud", "U"), number("Jd", "J")
        if scheme == "AMF":
            orbitals = 2 * abs(number("l")) + 1
            return Potential(0.0, U - (U + J * (orbitals - 1)) / (2 * orbitals))
        constant, slope = (J - U) / 2, U - J / 2
        if scheme in _FIXED:
            return Potential(constant + slope * number("nf0"))
        return Potential(constant, slope)

    def _find(self, pattern: str) -> Path | None:
        for place in (self._folder, self._folder.parent):
            found = sorted(place.glob(pattern))
            # As in WIEN2k, a case has the name of its folder if there are several.
            found = [file for file in found if file.stem == place.name] or found
            if len(found) > 1:
                raise InputError(
                    f"{place} has several files {pattern}: remove those of other cases, or give "
                    "eta and components in [host]"
                )
            if found:
                return found[0]
        return None


def _rows(file: Path) -> list[list[str]]:
    lines = read_text(file, _MAX_BYTES).splitlines()
    return [row for line in lines if (row := line.partition("#")[0].replace(",", " ").split())]


class _Assignments:
    """eDMFT runs params.dat as Python. Here it is only parsed, so a value must be a literal."""

    def __init__(self, text: str) -> None:
        try:
            statements = ast.parse(text).body
        except (SyntaxError, RecursionError, MemoryError):
            raise InputError("it is not valid Python, and so gives no double counting") from None
        # None stands for a value that only running the file would tell.
        self.names: dict[str, ast.expr | None] = {}
        for statement in statements:
            match statement:
                case ast.Assign([ast.Name(name)], ast.Name(other)):
                    self.names[name] = self.names.get(other)
                case ast.Assign([ast.Name(name)], value):
                    self.names[name] = value
                case _:
                    named = {node.id for node in ast.walk(statement) if isinstance(node, ast.Name)}
                    # A dictionary also changes under its other names.
                    changed = [self.names.get(name) for name in named]
                    named |= {name for name, value in self.names.items() if value in changed}
                    self.names |= dict.fromkeys(named)

    def value(self, name: str, key: str | None = None, default: Any = None) -> Any:
        """Of a variable, or of a dictionary's entry, which is a list of a value and a remark."""
        if name not in self.names:
            return default
        node = self.names[name]
        with suppress(ValueError, TypeError, LookupError, RecursionError):
            if node is not None and key is None:
                return ast.literal_eval(node)
            if isinstance(node, ast.Dict) and all(node.keys):
                keys = [ast.literal_eval(each) for each in node.keys if each]
                entry = dict(zip(keys, node.values, strict=True)).get(key)
                return default if entry is None else ast.literal_eval(entry)[0]
        what = name if key is None else f"{key} in {name}"
        raise InputError(f"the double counting depends on {what}, which is not a plain value")
