"""What the columns of a density-of-states table hold, from their names or the caller's."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import cumulative_trapezoid

from adanrg.core.errors import InputError, unknown
from adanrg.interfaces.tables.header import column_names, listed_names, spelled_out
from adanrg.interfaces.tables.table import Table

_VOCABULARY = ("energy", "dos", "dos_up", "dos_dn", "transport", "skip")
_UNIT = r"(?:m?ev|ryd?|rydberg|ha|hartree|a\.u\.)"
_ARGUMENT = rf"[(\[](?:e|eps|omega|w|{_UNIT}|(?:1|states|st\.?)? ?/[^)\]]*)[)\]]|(?:/| in ){_UNIT}$"
# Quantum ESPRESSO's dosup is the only name in which nothing sets the spin apart.
_SPIN = r"(?:^|(?<=dos)|[ _.(\[-]+)(?:spin[ _-]?)?(up|dn|dwn?)[)\]]?$|^(up|dn)[ _-](?=dos$)"
# Each pattern must match a whole name, without its spin, its unit and its blanks.
_ROLES = {
    "energy": rf"(?:e|ene|energy|energies?|eps(?:ilon)?|omega|w){_UNIT}?(?:-(?:ef|efermi))?",
    "dos": r"(?:(?:tot|total)-?)?(?:[tl]?dos|rho|density(?:ofstates)?)|(?:dos-?)?(?:tot|total)",
    "integral": r"(?:i|int\.?|integrated|integral|cumulative)-?(?:dos|density)|integrated|integral"
    r"|int|nos|numberofstates",
    "transport": r"transport(?:function)?|phi|φ|tdf",
    "skip": r"|index|idx|row|unnamed:?\d*|err|error",
}
_PROJECTED = r"tot(?:al)?(?:-?dos)?|pdos"  # names which show that a table has projections
_SAME = 0.02  # of its largest value: how far a column may be from the one that it repeats


@dataclass(frozen=True)
class DosColumn:
    """`role` is a key of _ROLES, or "unknown". `stem` is the name without its spin and unit."""

    role: str
    name: str = ""
    stem: str = ""
    spin: str = ""


def column_named(name: str) -> DosColumn:
    text = re.sub(r"^[ndg] ?\((?:e|eps)\)", "dos", spelled_out(name[:100]))  # as textbooks call it
    text = re.sub(_ARGUMENT, " ", text).strip()
    spin = re.search(_SPIN, text)
    stem = re.sub(r"[\s_]", "", re.sub(_SPIN, "", text, count=1))
    role = next((role for role, names in _ROLES.items() if re.fullmatch(names, stem)), "unknown")
    if spin is None:
        return DosColumn(role, name, stem)
    role = role if role in ("dos", "integral", "transport") else "unknown"
    return DosColumn(role, name, stem, "up" if "up" in spin.groups() else "dn")


def columns_of(table: Table, columns: object) -> tuple[list[DosColumn], str]:
    """And a notice, or "". `columns` has each one's role in turn, or the names to add up."""
    named = [column_named(name) for name in column_names(table, lambda n: column_named(n).role)]
    if len(named) != (width := table.values.shape[1]) or all(c.role != "energy" for c in named):
        named = []
    if columns is None:
        return _default(named, table.values)
    words = listed_names(columns, "energy dos skip")
    if "energy" not in (word.lower() for word in words):
        return _picked(words, named), ""
    for word in words:
        if word.lower() not in _VOCABULARY:
            raise InputError(
                f"with energy, columns lists roles; {unknown('role', word, _VOCABULARY)}"
            )
    roles = [word.lower().partition("_")[0] for word in words]
    if roles.count("energy") > 1 or roles.count("transport") > 1 or "dos" not in roles:
        raise InputError(f"columns needs energy once, dos, and transport once at most: {columns!r}")
    if len(roles) > width:
        raise InputError(f"the table has {width} columns, which does not fit columns={columns!r}")
    found = [replace(column_named(w), role=role) for w, role in zip(words, roles, strict=True)]
    has_index = bool(named) and not named[0].name and roles[0] != "skip" and len(roles) < width
    found = [DosColumn("skip")] * has_index + found
    # The header still tells the energy's unit and zero.
    return [replace(c, name=named[i].name) if named else c for i, c in enumerate(found)], ""


def _picked(words: list[str], named: list[DosColumn]) -> list[DosColumn]:
    if not named:
        raise InputError('no header names the columns: give their roles, as in "energy skip dos"')
    chosen: set[int] = set()
    for word in words:
        want = column_named(word)
        matches = [i for i, c in enumerate(named) if c.name == word] or [
            i for i, c in enumerate(named) if c.stem == want.stem and want.spin in ("", c.spin)
        ]
        if not matches:
            raise InputError(unknown("column", word, [column.name for column in named]))
        if named[matches[0]].role in ("integral", "transport"):
            raise InputError(f"the column {named[matches[0]].name!r} is not a density of states")
        chosen.update(matches)
    return _with_densities(named, chosen)


def _default(named: list[DosColumn], values: np.ndarray) -> tuple[list[DosColumn], str]:
    """The only density or the total, with its spins."""
    found = named or [DosColumn("energy"), *[DosColumn("unknown")] * (values.shape[1] - 1)]
    energy = [column.role for column in found].index("energy")
    others = [
        i for i, c in enumerate(found) if i != energy and c.role in ("dos", "unknown", "energy")
    ]
    if not others:
        raise InputError(f"no column is a density of states: {_listing(found)}")
    if len(others) == 2 and not found[others[1]].spin:
        x, first, second = values[np.argsort(values[:, energy], kind="stable")].T[[energy, *others]]
        integral = cumulative_trapezoid(first, x, initial=0)
        if np.abs(second - second[0] - integral).max() < _SAME * integral[-1]:
            found[others[1]] = DosColumn("integral")
            return _with_densities(found, others[:1]), f"column {others[1] + 1} is an integral"
        if not named and np.abs(np.abs(second) - first).max() < _SAME * first.max():
            return _with_densities(found, others), "column 3 repeats column 2, as the second spin"
    # Other columns are projections of a total, but a single one may be the transport function.
    has_parts = len(others) > 2 or any(re.fullmatch(_PROJECTED, c.stem) for c in found)
    totals = [i for i in others if found[i].role == "dos" and has_parts]
    for kept in (others, totals):
        spins = sorted(found[i].spin for i in kept)
        if len({found[i].stem for i in kept}) == 1 and spins in (
            [""],
            ["up"],
            ["dn"],
            ["dn", "up"],
        ):
            note = f"of its columns, {' and '.join(found[i].name for i in kept)} is read"
            return _with_densities(found, kept), note * (kept != others)
    raise InputError(
        f"several columns could be the density of states ({_listing(found)}): pick by name or "
        'give roles, as in columns="energy skip dos" or "energy dos transport"'
    )


def _with_densities(found: list[DosColumn], chosen: Collection[int]) -> list[DosColumn]:
    roles = ["dos" if i in chosen else c.role.replace("dos", "skip") for i, c in enumerate(found)]
    if roles.count("energy") != 1 or roles.count("transport") > 1:
        raise InputError(
            f"the names leave the energy or the transport function in doubt ({_listing(found)}): "
            'give roles, as in columns="energy skip dos"'
        )
    return [replace(column, role=role) for column, role in zip(found, roles, strict=True)]


def _listing(found: list[DosColumn]) -> str:
    names = [column.name for column in found if column.name]
    return ", ".join(names)[:300] or f"{len(found)} columns with no names"
