"""The names of a table's columns, from its header."""

import re
import unicodedata
from collections.abc import Callable, Iterator

from adanrg.core.errors import InputError
from adanrg.interfaces.tables.table import Table

AXES = ("omega", "omega_n", "energy")
IN_EV = {"mev": 1e-3, "ev": 1.0} | dict.fromkeys(("ry", "ryd", "rydberg"), 13.605693123)
IN_EV |= dict.fromkeys(("ha", "hartree"), 27.211386246)
_SPELLINGS = {"ω": "omega", "γ": "gamma", "δ": "delta", "π": "pi", "σ": "sigma", "ρ": "rho"}
_SPELLINGS |= {"ν": "nu", "τ": "tau", "ε": "eps", "↑": " up", "↓": " dn", "down": "dn", "−": "-"}
_UNIT = re.compile(rf"(?:[(\[/_]|\bin ) ?({'|'.join(IN_EV)})\b")
_COLUMN_NUMBER = re.compile(r"(?:^|(?<=[\s,;]))(?:\d+[:)]|\[\d+\]|\(\d+\))\s*")
_LONGEST_NAME = 6  # in words

# The role of a name: one of AXES, "unknown", or any other word.
RoleOf = Callable[[str], str]


def spelled_out(name: str) -> str:
    text = unicodedata.normalize("NFKC", name).replace("\u2206", "δ").lower()
    for old, new in _SPELLINGS.items():
        text = text.replace(old, new)
    return re.sub(r"\\(?:mathrm|text|rm)|[\\${}\"']", "", text).strip()


def unit_of(name: str) -> float | None:
    """In eV, if the name states one."""
    return IN_EV[found[1]] if (found := _UNIT.search(spelled_out(name))) else None


def listed_names(columns: object, example: str) -> list[str]:
    """The caller's `columns`."""
    names = columns.replace(",", " ").split() if isinstance(columns, str) else columns
    if not (isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names)):
        raise InputError(f'columns must be names such as "{example}", not {columns!r}')
    return list(names)


def column_names(table: Table, role_of: RoleOf) -> list[str]:
    """From the lowest line that is a header and no title. An index of the rows is named "".

    Names that are all known are returned even if their number is wrong.
    """
    if table.names:
        return list(table.names)
    width, first = table.values.shape[1], table.values[:, 0].real
    # pandas and R write an index, and no name above it.
    has_index = bool((first >= 0).all() and (first % 1 == 0).all())
    for line in reversed(table.header[-50:]):
        ranked: dict[tuple[bool, bool], list[str]] = {}
        for names in _ways_to_split(line, role_of, width):
            roles = [role_of(name) for name in names]
            is_known, has_axis = "unknown" not in roles, any(role in AXES for role in roles)
            if has_index and has_axis and len(names) == width - 1 > 1:
                names = ["", *names]
            # "x Gamma" is a header, and "Hybridization function" a title.
            fits = len(names) == width and (has_axis or "unknown" == roles[0] != roles[-1])
            if fits or (is_known and len(names) > 1 and roles[0] in AXES):
                ranked.setdefault((is_known, fits), names)
            elif roles[0] in AXES and not is_known and roles.index("unknown") == width:
                ranked.setdefault((False, False), names[:width])  # a remark follows the names
        if ranked:
            return ranked[max(ranked)]
    return []


def free_names(table: Table) -> list[list[str]]:
    """Where any word may name a column: the last lines that have one for each, such as units."""
    width, rows = table.values.shape[1], []
    for line in table.header[-3:]:
        ways = _ways_to_split(line, lambda name: "unknown", width)
        rows += [names for names in ways if len(names) == width][:1]
    return rows


def _ways_to_split(line: str, role_of: RoleOf, width: int) -> Iterator[list[str]]:
    line = re.sub(r"^[\s\"]*[#!%/]+\s*|^\s+", "", line).rstrip()
    line = re.sub(r"^(?:columns?|cols?|format)\s*:\s*", "", line, flags=re.IGNORECASE)
    # A remark after the names.
    line = re.sub(r"\s\((?=[^()]*(?:=|\s[^()]*\s))(?:[^()]|\([^()]*\))*\)$|\s[#!].*", "", line)
    line = re.sub(r" (?:vs\.?|versus) |\b\w+ *= *[-+]?\.?\d[^\s,;]*", " ", line).strip()
    line = _COLUMN_NUMBER.sub("", line) if _COLUMN_NUMBER.match(line) else line
    for separator in (";", r"\|", "\t", r",(?![^()\[\]]*[)\]])"):
        cells = [cell.strip(' "') for cell in re.split(separator, line.rstrip(";|\t, "))]
        if len(cells) > 1 and any(cells):
            yield (filled := [cell for cell in cells if cell])
            yield cells
            if len(filled) == width + 1 and role_of(filled[-1]) == "unknown":
                yield filled[:-1]  # the table has dropped a last column of remarks
    # A word keeps its brackets and its divisor. The longest run of words that is a name is one.
    words = re.findall(r"\S(?:[(\[][^)\]]*[)\]]|\s+[(\[][^)\]]*[)\]](?![\w*])|\s*/\s*|\S)*", line)
    phrases, rest = [], words
    while rest:
        longer = range(min(len(rest), _LONGEST_NAME), 1, -1)
        count = next((n for n in longer if role_of(" ".join(rest[:n])) != "unknown"), 1)
        if count == 1 < len(rest) and rest[0].lower() in ("re", "im", "-im"):
            count += role_of(rest[1]) == "unknown"  # the part of another quantity
        phrases.append(" ".join(rest[:count]))
        rest = rest[count:]
    yield from filter(None, (phrases, words, re.split(r"\s{2,}(?![\s(\[])", line)))
