"""What the columns of a hybridization table hold, from their names."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from adanrg.interfaces.tables.header import spelled_out, ways_to_split
from adanrg.solver.errors import InputError

Role = Literal["omega", "omega_n", "re", "im", "delta", "skip", "foreign", "unknown"]
MAX_COLUMNS = 256
AXES = ("omega", "omega_n")
PARTS = ("re", "im", "delta")
VOCABULARY = "omega, omega_n, gamma, gamma/pi, re, im, -im, delta and skip"

_FREQUENCY = r"(?:omega|om|w|nu|v|freq(?:uency|uenz|s)?|energy|energie|e|eps(?:ilon)?)"
_REAL_AXIS = re.compile(rf"(?:real)?{_FREQUENCY}(?:s|mesh|grid|real|ev|mev|d)?|mesh")
_IMAGINARY_AXIS = re.compile(rf"(?:i|im|imag){_FREQUENCY}n?|(?:omega|om|w|nu|v)n|.*matsubara.*")
_UNIT = r"(?:m?ev|ry|k|d|t|a\.u\.)"
_ARGUMENT = re.compile(rf"\((?:i ?)?(?:omega|w|e|z|nu)(?:_?n)?\)|[(\[]{_UNIT}[)\]]|/ ?{_UNIT}$")
_FOREIGN = re.compile(r"sigma|self|green|^g0?f?(?:loc|imp)?\d*$|rho|dos|^a\d*$|spectr|tau|chi")
_SKIPPED = re.compile(r"skip|index|idx|i|n|no|nr|row|id|unnamed\d*|.*err(?:or)?|err.*|std.*")
_OVER_PI = re.compile(r"\(?1 ?/ ?pi\)?|/ ?pi|(?:over|by)[_ ]?pi")


@dataclass(frozen=True)
class Column:
    """`factor` times the values is this part of Delta. `label` names the channel."""

    role: Role
    factor: float = 1.0
    label: str = ""
    name: str = ""


def column_named(name: str) -> Column:
    text = spelled_out(name[:100])
    factor = (-1 if text.startswith("-") else 1) * (math.pi if _OVER_PI.search(text) else 1)
    text = _OVER_PI.sub("", text)
    letters = re.sub(r"[^a-z0-9]", "", re.sub(r"(?<=.)[(\[][^)\]]*[)\]]$", "", text))
    if _IMAGINARY_AXIS.fullmatch(letters):
        return Column("omega_n", name=name)
    if _REAL_AXIS.fullmatch(letters) and factor == 1:
        return Column("omega", name=name)
    if not text or _SKIPPED.fullmatch(letters):
        return Column("skip", name=name)
    text = _ARGUMENT.sub("", text)
    is_scaled = re.search(r"pi\b|\bpi|/|\^|\*.*\*|^-?\d|^d_?gamma", text)
    text = re.sub(r"[^a-z0-9]+", " ", text).strip()
    part = re.search(r"^(real|imag(?:inary)?|re|im)|(?<![a-z])(real|imag|re|im)\b", text)
    part = part or re.search(r"(?<=delta)(real|imag|re|im)", text)
    rest = text if part is None else text[: part.start()] + text[part.end() :]
    subject = re.search(r"gamma|delta|hyb(?:ridi[sz]ation)?", rest)
    label = " ".join(re.sub(r"gamma|delta|hyb(?:ridi[sz]ation)?|part|\bi?w\b", " ", rest).split())
    role: Role = "unknown"
    is_own_label = subject and len(label) < 3
    if (_FOREIGN.search(label.replace(" ", "")) and not is_own_label) or (
        is_scaled and (subject or part)
    ):
        role = "foreign"
    elif subject and subject[0] == "gamma":
        # The parts of a Hermitian Gamma are not those of Delta.
        role, factor = ("foreign", 1) if part else ("im", -factor)
    elif part and (subject or re.fullmatch(r"(?:[df]\b|up|dn|[\d ])*", label)):
        role = "re" if part[0].startswith("re") else "im"
    elif subject:
        role = "delta"
    return Column(role, factor, label, name)


def stated_columns(columns: object, width: int) -> list[Column]:
    """The caller's names. Those after the frequency repeat, once for each channel."""
    names = columns.replace(",", " ").split() if isinstance(columns, str) else columns
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f'columns must be names such as "omega re im", not {columns!r}')
    found = [column_named(name) for name in names]
    for column in found:
        if column.role in ("foreign", "unknown"):
            raise InputError(f"columns cannot hold {column.name!r}: known are {VOCABULARY}")
    axes = [i for i, column in enumerate(found) if column.role in AXES]
    if len(axes) != 1 or not any(column.role in PARTS for column in found):
        raise InputError(f"columns must name omega or omega_n once, and a value, not {columns!r}")
    head, pattern = found[: axes[0] + 1], found[axes[0] + 1 :]
    if len(found) == width:
        return found
    if len(found) > width or not pattern or (width - len(head)) % len(pattern):
        raise InputError(f"the table has {width} columns, which does not fit columns={columns!r}")
    return head + pattern * ((width - len(head)) // len(pattern))


def header_columns(header: Sequence[str], width: int) -> list[Column] | None:
    """From the lowest line above the numbers that names the columns, if there is one.

    A header that leaves no doubt about its names is returned even if their number is wrong.
    """
    for line in reversed(header[-50:]):
        splits = (names for names in ways_to_split(line, _phrases) if len(names) <= 2 * MAX_COLUMNS)
        named = ([column_named(name) for name in names] for names in splits)
        readings = [found for found in named if _is_header(found)]
        clear = [
            found
            for found in readings
            if len(found) > 1 and found[0].role in AXES and all(c.role != "unknown" for c in found)
        ]
        # The names of a last column of remarks, which the table has dropped.
        trimmed = [
            found[:width]
            for found in readings
            if len(found) == width + 1
            and found[-1].role in ("unknown", "skip")
            and all(c.role != "unknown" for c in found[:width])
        ]
        fitting = [found for found in (*clear, *trimmed, *readings) if len(found) == width]
        if clear and not any(all(c.role != "unknown" for c in found) for found in fitting):
            return clear[-1]
        if fitting:
            return fitting[0]
    return None


def _is_header(found: list[Column]) -> bool:
    """As against a title such as "Hybridization function"."""
    roles = [column.role for column in found]
    if any(role in AXES for role in roles):
        return True
    return any(role in PARTS for role in roles) and roles[0] not in PARTS


def mentions_division_by_pi(header: Sequence[str]) -> bool:
    return bool(re.search(r"/ ?pi\b|(?:over|by)[_ ]pi\b", spelled_out(" ".join(header[-50:]))))


def assemble(columns: Sequence[Column], values: np.ndarray) -> tuple[np.ndarray, bool]:
    """Delta as (n,), (n, W) or (n, W, W), and whether the table has its real part."""
    parts: dict[str, list[tuple[str, np.ndarray]]] = {role: [] for role in PARTS}
    for column, numbers in zip(columns, values.T, strict=True):
        if column.role in PARTS:
            parts[column.role].append((column.label, column.factor * numbers))
    real, imaginary, whole = (parts[role] for role in PARTS)
    if not whole and not imaginary:
        raise InputError("the table has neither Gamma nor Im Delta")
    if (whole and (real or imaginary)) or len(real) not in (0, len(imaginary)):
        names = " ".join(column.name for column in columns)
        raise InputError(
            f"the columns {names[:200]!r} are not one Gamma, or one Re and one Im, for each "
            'channel: say which to use, as in columns="omega re im skip"'
        )
    channels = whole or [(label, 1j * numbers) for label, numbers in imaginary]
    if real:
        by_label = dict(real)
        if len(by_label) == len(real) and by_label.keys() == dict(channels).keys():
            real = [(label, by_label[label]) for label, _ in channels]
        channels = [(label, a + b) for (label, a), (_, b) in zip(channels, real, strict=True)]
    labels, table = [label for label, _ in channels], np.column_stack([c for _, c in channels])
    return _arranged(labels, table), bool(real or whole)


def _arranged(labels: list[str], table: np.ndarray) -> np.ndarray:
    if len(labels) == 1:
        return table[:, 0]
    pairs = [re.fullmatch(r"(\d|up|dn) ?(\d|up|dn)", label) for label in labels]
    elements = [pair.groups() for pair in pairs if pair and pair[1].isdigit() == pair[2].isdigit()]
    if len(elements) == len(labels) and any(i != j for i, j in elements):
        return _matrices(elements, table)
    spins = [re.findall(r"(?<![a-z])(?:up|dn)(?![a-z])", label)[:1] for label in labels]
    if any(spins) and not spins.count(["up"]) == spins.count(["dn"]) == len(labels) / 2:
        raise InputError(f"the channels {', '.join(labels)} are not pairs of up and down")
    indices = [re.sub(r"up|dn|orb(?:ital)?|ch(?:annel)?| ", "", label) for label in labels]
    if all(re.fullmatch(r"\d\d", i) for i in indices) and any(i[0] != i[1] for i in indices):
        raise InputError("name the elements of a matrix by two flavours, as in gamma_0_1")
    # Flavours go by orbital, then by spin. Unnumbered orbitals keep the order of the file.
    is_numbered = all(index.isdigit() for index in indices)
    order = [
        (int(index) if is_numbered else spins[:i].count(spin), spin == ["dn"])
        for i, (index, spin) in enumerate(zip(indices, spins, strict=True))
    ]
    return table[:, sorted(range(len(labels)), key=order.__getitem__)]


def _matrices(elements: list[tuple[str, ...]], table: np.ndarray) -> np.ndarray:
    indices = sorted({i for pair in elements for i in pair}, key=lambda i: (i == "dn", i))
    if not len(set(elements)) == len(elements) == len(indices) ** 2:
        raise InputError(
            f"the columns are elements of a matrix, which needs all {len(indices) ** 2}, each once"
        )
    order = [elements.index((i, j)) for i in indices for j in indices]
    return table[:, order].reshape(len(table), len(indices), len(indices))


def _phrases(words: list[str]) -> list[str]:
    """Join words such as "- Im Delta / pi (eV)"."""
    names: list[str] = []
    for word in words:
        before = spelled_out(names[-1]) if names else ""
        has_subject = column_named(word).role in ("delta", "foreign")
        if names and (
            word[0] in "/(["
            or before.endswith(("-", "/"))
            or (has_subject and re.fullmatch(r"[- ]*(?:re|im|real|imag)", before))
        ):
            names[-1] += " " + word
        else:
            names.append(word)
    return names
