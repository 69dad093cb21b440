"""What the columns of a density-of-states table hold, from their names or their values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from adanrg.interfaces.tables.header import spelled_out, ways_to_split
from adanrg.interfaces.tables.notation import number_in
from adanrg.solver.errors import InputError, unknown

Role = Literal["energy", "dos", "integral", "transport", "skip", "unknown"]
_VOCABULARY = ("energy", "dos", "dos_up", "dos_dn", "transport", "skip")

_FERMI = re.compile(
    r"(?<![a-z-])(?:e_?f(?:ermi)?|fermi(?:[ _]?(?:level|energy))?)\s*(?:\(\w+\))?\s*[=:]\s*"
    r"([-+]?[\d.,]*\d(?:[ed][-+]?\d+)?)(?:\s*(?:ev|ry)\b)?",
    re.IGNORECASE,
)
_BRACKETS = re.compile(r"[(\[](?!\s*(?:spin)?\s*(?:up|dn|dw)).*?[)\]]|/.*")
_SPIN = re.compile(r"(?:spin)?(up|d(?:n|w|wn))$|^(?:spin)?(up|dn|dw)")
_ROLES: dict[Role, str] = {
    "integral": r"int(?:egr\w*|dos|)|int.*dos\w*|idos|nos|n|cumul\w*|.*(?:integr|number)\w*",
    "transport": r"transport\w*|phi|φ|tdf|v\w?2\w*|velocit\w*",
    "energy": r"(?:e|ene|energy|energies?|eps(?:ilon)?|omega|w)(?:ev|ry|ha|minus)?(?:e?f\w*)?",
    "skip": r"index|idx|i|no|nr|row|id|unnamed\d*|err\w*",
    "dos": r".*(?:dos|rho|densit|tot|orb|band|t2g)\w*|[ad]?|.*eg|[spdf](?:[xyz]\w*)?|",
}
_TOTAL = re.compile(r"(?:total|tot)(?:dos)?|[tl]?dos(?:tot|total)?|densityofstates|")
_JOINS_NEXT = re.compile(r"int\.?|integrated|total|spin|density|number|of|-|.*[-/]")
_JOINS_PREVIOUS = re.compile(r"[-/(\[].*|of|function|spin")
_FALL = 0.05  # of its rise: how far an integral may fall, from negative smearing


@dataclass(frozen=True)
class DosColumn:
    """`stem` is the name without its spin."""

    role: Role
    name: str = ""
    stem: str = ""
    spin: str = ""


def column_named(name: str) -> DosColumn:
    letters = re.sub(r"\W|_", "", _BRACKETS.sub("", spelled_out(name[:100])).replace("+", "plus"))
    spin = _SPIN.search(letters)
    stem = _SPIN.sub("", letters, count=1)
    roles = (role for role, pattern in _ROLES.items() if re.fullmatch(pattern, stem))
    role: Role = next(roles, "unknown") if letters else "skip"
    if spin is None:
        return DosColumn(role, name, stem)
    direction = "up" if "up" in spin[0] else "dn"
    return DosColumn("integral" if role == "integral" else "dos", name, stem, direction)


def fermi_level_in(header: Sequence[str]) -> float | None:
    found = _FERMI.search("\n".join(header[-50:]))
    return None if found is None else number_in(found[1].replace(",", "."))


def header_columns(header: Sequence[str], width: int) -> list[DosColumn] | None:
    """From the lowest line that names the energy, and as many columns as there are."""
    for line in reversed(header[-50:]):
        splits = ways_to_split(_FERMI.sub("", line), _phrases)
        readings = [list(map(column_named, names)) for names in splits if len(names) <= width + 1]
        # A last column of remarks has a name, but the table has dropped it.
        readings += [found[:-1] for found in readings if found and found[-1].role == "unknown"]
        for found in readings:
            if len(found) == width and [column.role for column in found].count("energy") == 1:
                return found
    return None


def stated_columns(columns: object, named: list[DosColumn] | None, width: int) -> list[DosColumn]:
    """The role of each column in turn, or else the header's names of those to add up."""
    words = columns.replace(",", " ").split() if isinstance(columns, str) else columns
    if not (isinstance(words, list | tuple) and words and all(isinstance(w, str) for w in words)):
        raise InputError(f'columns must be names such as "energy dos skip", not {columns!r}')
    found = [column_named(word) for word in words]
    if not any(column.role == "energy" for column in found):
        return _picked(found, named)
    for word in words:
        if word.lower() not in _VOCABULARY:
            raise InputError(
                f"with energy, columns lists roles; {unknown('role', word, _VOCABULARY)}"
            )
    roles = [column.role if column.stem != "skip" else "skip" for column in found]
    if roles.count("energy") > 1 or roles.count("transport") > 1 or "dos" not in roles:
        raise InputError(f"columns needs energy once, dos, and transport once at most: {columns!r}")
    if len(found) > width:
        raise InputError(f"the table has {width} columns, which does not fit columns={columns!r}")
    return [replace(column, role=role) for column, role in zip(found, roles, strict=True)]


def _picked(wanted: list[DosColumn], named: list[DosColumn] | None) -> list[DosColumn]:
    if named is None:
        raise InputError('no header names the columns: give their roles, as in "energy skip dos"')
    chosen: set[int] = set()
    for want in wanted:
        matches = [
            i
            for i, column in enumerate(named)
            if column.stem == want.stem and want.spin in ("", column.spin)
        ]
        if not matches:
            raise InputError(unknown("column", want.name, [column.name for column in named]))
        if named[matches[0]].role in ("integral", "transport"):
            raise InputError(f"the column {named[matches[0]].name!r} is not a density of states")
        chosen.update(matches)
    return [
        replace(
            c, role="dos" if i in chosen else "skip" if c.role in ("dos", "unknown") else c.role
        )
        for i, c in enumerate(named)
    ]


def guessed_columns(
    named: list[DosColumn] | None, values: np.ndarray
) -> tuple[list[DosColumn], str | None]:
    """The columns to use, and what had to be assumed. `values` are in the file's order."""
    width = values.shape[1]
    found = named or [DosColumn("energy"), *[DosColumn("unknown")] * (width - 1)]
    ascending = values[
        np.argsort(values[:, [c.role for c in found].index("energy")], kind="stable")
    ]
    open_ones = [i for i, column in enumerate(found) if column.role in ("dos", "unknown")]
    integrals = [i for i in open_ones[1:] if not found[i].stem and _rises(ascending[:, i])]
    open_ones = [i for i in open_ones if i not in integrals]
    if not open_ones:
        raise InputError(f"no column is a density of states: {_listing(found)}")
    densities = [i for i in open_ones if found[i].role == "dos"]
    stems = {found[i].stem for i in densities}
    totals = [stem for stem in stems if _TOTAL.fullmatch(stem)]
    roles: dict[int, Role] = dict.fromkeys(open_ones, "dos")
    note = (
        f"column {integrals[0] + 1} only rises: it is skipped as an integral" if integrals else ""
    )
    if len(open_ones) == 2 and len(densities) < 2 and "transport" not in (c.role for c in found):
        first, second = sorted(open_ones, key=lambda i: i not in densities)
        role, note = _companion(values[:, first], values[:, second], second, width, found)
        roles[second] = role
    elif len(open_ones) > 1:
        stem = next(iter(totals or stems), None)
        kept = [i for i in densities if found[i].stem == stem]
        is_one = sorted(found[i].spin for i in kept) in ([""], ["up"], ["dn"], ["dn", "up"])
        if not is_one or not (len(totals) == 1 or kept == open_ones):
            raise InputError(
                f"several columns could be the density of states ({_listing(found)}): pick by name"
                ' or give roles, as in columns="energy skip dos"'
            )
        roles = dict.fromkeys(kept, "dos")
        if kept != open_ones:
            note = f"of its densities, {' and '.join(found[i].name for i in kept)} is read"
    others: dict[int, Role] = dict.fromkeys([*open_ones, *integrals], "skip")
    roles = others | roles
    return [replace(c, role=roles.get(i, c.role)) for i, c in enumerate(found)], note or None


def _companion(
    dos: np.ndarray, other: np.ndarray, index: int, width: int, found: list[DosColumn]
) -> tuple[Role, str]:
    """For one more column, whose name says nothing."""
    place, option = f"column {index + 1}", 'columns="energy dos transport" or "energy dos skip"'
    if other.max() <= 0 > other.min() or np.allclose(other, dos, atol=1e-3 * dos.max(), rtol=0):
        return "dos", f"{place} is taken as the second spin; to settle this give {option}"
    if width > 3 and not found[index].name:
        return "dos", f"{place} is taken as the second spin, since integrals follow it"
    if width > 3 or _rises(other) or _rises(other[::-1]):
        return "skip", f"{place} is not used"
    return "transport", (
        f"{place} is taken as the transport function. If it is another density of states, "
        f"resistivity and thermopower are wrong; to settle this give {option}"
    )


def _rises(column: np.ndarray) -> bool:
    rise = column[-1] - column[0]
    return bool(rise > 0 and np.maximum(-np.diff(column), 0).sum() <= _FALL * rise)


def _listing(found: list[DosColumn]) -> str:
    names = [column.name for column in found if column.name]
    return ", ".join(names)[:300] or f"{len(found)} columns with no names"


def _phrases(words: list[str]) -> list[str]:
    """Join words such as "Int dos(E)", "DOS up (1/eV)" and "E - E_F"."""
    names: list[str] = []
    for word in words:
        before, text = spelled_out(names[-1]) if names else "", spelled_out(word)
        last = before.rpartition(" ")[2]
        is_open = before.count("(") > before.count(")")
        is_spin = text in ("up", "dn", "dw") and _TOTAL.fullmatch(last) and last
        if names and (
            is_open or is_spin or _JOINS_NEXT.fullmatch(last) or _JOINS_PREVIOUS.fullmatch(text)
        ):
            names[-1] += " " + word
        else:
            names.append(word)
    return names
