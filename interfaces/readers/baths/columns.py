"""What the columns of a hybridization table hold, from their names or from causality."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from adanrg.core.errors import InputError
from adanrg.core.numerics.matrices import gamma_of
from adanrg.interfaces.tables.header import AXES, listed_names, spelled_out

PARTS = ("re", "im", "delta")
_VOCABULARY = "omega, omega_n, gamma, gamma/pi, re, im, -im, delta and skip"

# Each pattern must match a whole name.
_FREQUENCY = r"(?:omega|om|w|nu|v|freq(?:uency|uenz|s)?|energy|energie|e|eps(?:ilon)?)"
_REAL_AXIS = rf"(?:real ?)?{_FREQUENCY}(?: ?(?:s|mesh|grid|real|(?:in )?m?ev|d|mu|e ?f))?|mesh"
_IMAGINARY_AXIS = (
    rf"(?:i|im|imag) ?{_FREQUENCY}(?: ?n)?|(?:omega|om|w|nu|v) ?n|matsubara(?: ?{_FREQUENCY})?"
)
_SKIPPED = r"|skip|index|idx|i|n|no|nr|row|id|unnamed ?\d*"
_ERROR = r"err(?:or)?|std"
_PART = r"real|imaginary|imag|re|im"
_OWN = r"gamma|delta|hyb(?:ridi[sz]ation)?"
_OTHERS = r"sigma|self ?energy|green|weiss|g ?0|gf?|rho|dos|a|chi"
_SYMBOLS = r"d|f|anomalous"  # these need Re or Im
_ORBITALS = r"[pd]? ?(?:[xyz][xyz2]?|x2 ?y2)|t2g|eg|a1g|[abcspdf]"
_LABEL = rf"\d|up|dn|spin|orb(?:ital)?|ch(?:annel)?|{_ERROR}|(?<= )(?:{_ORBITALS})\b"
_VALUE = re.compile(
    rf"({_PART})?(?: part)?(?: of)? ?({_OWN}|{_OTHERS}|{_SYMBOLS})?"
    rf"(?: ?(?:loc|imp|bath))? ?({_PART})?"
    rf"((?: ?(?:{_LABEL})){{0,8}}) ?({_PART})?"
)
_UNIT = r"(?:m?ev|ryd?|ha|k|d|t|a\.u\.)"
_POINT = r"(?:i ?)?(?:omega|w|e|z|nu)(?:_?n| ?\+ ?i ?(?:0\+?|eta|η))?"
_ARGUMENT = rf"\({_POINT}\)|_i?w\b|[(\[]{_UNIT}[)\]]|/ ?{_UNIT}$"
_OVER_PI = r"\(?-?1 ?/ ?pi\)? ?\*?|/ ?pi\b|(?:over|by)[_ ]?pi\b"
_WRONG_SIGN = 0.05  # the share of a column's weight that noise may put on the other side
_FADED = 0.1  # of its peak
_ROUNDING = 1e-3  # of the largest value


@dataclass(frozen=True)
class Column:
    """`factor` times the values is this part of Delta. `label` names the channel.

    `role` is one of AXES or PARTS, "skip", "unknown", or "other" for another quantity.
    """

    role: str
    factor: float = 1.0
    label: str = ""
    name: str = ""


def column_named(name: str) -> Column:
    text = spelled_out(name[:100])
    factor = (-1 if re.match(r"\(?-", text) else 1) * math.pi ** len(re.findall(_OVER_PI, text))
    text = re.sub(_ARGUMENT, " ", re.sub(_OVER_PI, " ", text))
    # An axis may have any unit.
    bare = _words(re.sub(r"(?<=.)[(\[][^)\]]*[)\]]\s*$", "", text))
    for role, pattern in (("omega_n", _IMAGINARY_AXIS), ("omega", _REAL_AXIS), ("skip", _SKIPPED)):
        if re.fullmatch(pattern, bare) and factor == 1:
            return Column(role, name=name)
    match = None if re.search(r"[/^*+]", text) else _VALUE.fullmatch(_words(text))
    if match is None:
        return Column("unknown", name=name)
    parts, subject, label = [p[:2] for p in match.group(1, 3, 5) if p], match[2] or "", match[4]
    # Without a symbol, a letter would be one: Re S is no orbital's Re Delta.
    is_bare = not subject and re.fullmatch(r"(?:\d|up|dn| )*" if parts else "up|dn", label)
    is_named = is_bare or (subject if parts else re.fullmatch(f"{_OWN}|{_OTHERS}", subject))
    if re.search(_ERROR, label):
        role = "skip"
    elif len(parts) > 1 or not is_named:
        role = "unknown"
    elif re.fullmatch(_OTHERS, subject) or (subject == "gamma" and parts):
        role = "other"  # the parts of a Hermitian Gamma are not those of Delta
    elif subject == "gamma":
        role, factor = "im", -factor
    else:
        role = parts[0] if parts else "delta"
    return Column(role, factor, label.strip(), name)


def _words(text: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", text))


def role_of(name: str) -> str:
    return column_named(name).role


def stated_columns(columns: object, width: int, has_index: bool = False) -> list[Column]:
    """The caller's names. Those after the frequency repeat, once for each channel."""
    found = [column_named(name) for name in listed_names(columns, "omega re im")]
    for column in found:
        if column.role in ("other", "unknown"):
            raise InputError(f"columns cannot hold {column.name!r}: known are {_VOCABULARY}")
    if has_index and found[0].role != "skip" and len(found) < width:
        found.insert(0, Column("skip"))
    axes = [i for i, column in enumerate(found) if column.role in AXES]
    if len(axes) != 1 or not any(column.role in PARTS for column in found):
        raise InputError(f"columns must name omega or omega_n once, and a value, not {columns!r}")
    head, pattern = found[: axes[0] + 1], found[axes[0] + 1 :]
    if len(found) == width:
        return found
    if len(found) > width or not pattern or (width - len(head)) % len(pattern):
        raise InputError(f"the table has {width} columns, which does not fit columns={columns!r}")
    return head + pattern * ((width - len(head)) // len(pattern))


def mentions_division_by_pi(header: Sequence[str]) -> bool:
    return any(re.search(_OVER_PI, spelled_out(line)) for line in header[-50:])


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
    pairs = [re.fullmatch(r"(\d) ?(\d)|(up|dn) ?(up|dn)", label) for label in labels]
    elements = [tuple(filter(None, pair.groups())) for pair in pairs if pair]
    if len(elements) == len(labels) and any(i != j for i, j in elements):
        sides = sorted({i for pair in elements for i in pair}, key=lambda i: (i == "dn", i))
        if not len(set(elements)) == len(elements) == len(sides) ** 2:
            raise InputError(f"as a matrix, the columns need all {len(sides) ** 2} elements once")
        places = [[elements.index((i, j)) for j in sides] for i in sides]
        return table[:, places]
    spins = [list(set(re.findall("up|dn", label))) for label in labels]
    indices = [re.sub(r"up|dn|spin|orb(?:ital)?|ch(?:annel)?| ", "", label) for label in labels]
    if any(re.fullmatch(r"\d\d|[abc]{2}", i) and i[0] != i[1] for i in indices):
        raise InputError("name the elements of a matrix by two flavours, as in gamma_0_1")
    if any(spins) and not spins.count(["up"]) == spins.count(["dn"]) == len(labels) / 2:
        raise InputError(f"the channels {', '.join(labels)} are not pairs of up and down")
    # Flavours go by orbital, then by spin. Unnumbered orbitals keep the order of the file.
    if not all(index.isdigit() for index in indices):
        indices = [str(spins[:i].count(spin)) for i, spin in enumerate(spins)]
    return table[:, np.lexsort(([spin == ["dn"] for spin in spins], list(map(int, indices))))]


def only_reading(omega: np.ndarray, values: np.ndarray) -> str:
    """The names of one channel's columns, on ascending real frequencies."""
    width, steps = values.shape[1], np.gradient(omega)
    above, below = steps @ np.maximum(values, 0), steps @ np.maximum(-values, 0)
    positive, negative = below <= _WRONG_SIGN * above, above < _WRONG_SIGN * below
    # Re Delta goes as 1 / omega beyond the band, so it ends higher than it starts.
    rises = values[-1] > values[0]
    # If it is nowhere negative it holds a constant, and so stays up at the ends.
    fades = values[[0, -1]].max(axis=0) < _FADED * values.max(axis=0)
    could_be_real = np.where(positive, ~fades & (rises | (above == 0)), rises & ~negative)
    if positive.all() and (width % 2 or not could_be_real.any()):
        return "gamma"
    if width % 2 and (negative | (above == 0)).all():
        return "im"
    for pattern, real in (("re im", 0), ("im re", 1)):
        if (
            not width % 2
            and (could_be_real & rises)[real::2].all()
            and negative[1 - real :: 2].all()
        ):
            return pattern
    if width == 1:
        wrong = omega[np.argmin(values[:, 0] * np.sign(values.sum() or 1))]
        raise InputError(
            f"the second column changes sign (see omega = {wrong:g}), so the bath is not causal: "
            "it must be Gamma >= 0 or Im Delta <= 0"
        )
    choices = '"omega re im", "omega im re", ' * (width % 2 == 0) + '"omega gamma" or "omega im"'
    raise InputError(
        f"no header names the {width + 1} columns, and their values are ambiguous or not causal: "
        f"state them with columns={choices}"
    )


def could_be_a_matrix(delta: np.ndarray) -> bool:
    """Whether unequal channels (n, W) also make a causal matrix: all of it, or a triangle."""
    rounding = _ROUNDING * np.abs(delta).max()
    for size in range(2, delta.shape[1]):
        for rows, columns in (np.indices((size, size)).reshape(2, -1), np.triu_indices(size)):
            if len(rows) == delta.shape[1] and np.abs(np.diff(delta)).max() > rounding:
                matrix = np.zeros((len(delta), size, size), complex)
                matrix[:, columns, rows] = delta
                matrix[:, rows, columns] = delta
                if np.linalg.eigvalsh(gamma_of(matrix)).min() > -rounding:
                    return True
    return False
