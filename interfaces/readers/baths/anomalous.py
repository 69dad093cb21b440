"""The anomalous part of a tabulated bath, from a text file of its own."""

import logging
import re
from pathlib import Path

import numpy as np

from adanrg.interfaces.readers.baths.columns import column_named
from adanrg.interfaces.tables.frequencies import ascending_rows
from adanrg.interfaces.tables.header import spelled_out, ways_to_split
from adanrg.interfaces.tables.table import Table, read_table
from adanrg.interfaces.tables.text import naming
from adanrg.solver import Hybridization
from adanrg.solver.errors import InputError

# In the header of an exported Delta that is only the normal part of its bath.
HAS_ANOMALOUS_PART = "this bath has an anomalous part"
_SAME_FREQUENCY = 1e-5  # relatively: the two files may have been written with different digits
_PART = re.compile(r"(?<![a-z])(re(?:al)?|im(?:ag(?:inary)?)?)(?![a-z])|^(re|im)")

_log = logging.getLogger("adanrg")


def with_anomalous(bath: Hybridization, file: Path) -> Hybridization:
    """The columns are omega, Re and optionally Im. Several components need both parts of each."""
    if bath.poles is not None or bath.misfit is not None or bath.anomalous is not None:
        raise InputError("anomalous needs a normal bath that is a table on real frequencies")
    with naming(file):
        source = read_table(file)
        if source.values.shape[1] < 2 or source.values[:, 0].imag.any():
            raise InputError("the columns must be a real omega, Re, and optionally Im")
        values = _values(source, bath.gamma[0].size)
        rows = ascending_rows(source.values[:, 0].real, source, None)
        _require_same_mesh(source, rows, bath.omega)
        values = values[rows].reshape(bath.gamma.shape)
        kind = "complex" if values.imag.any() else "real"
        paired = Hybridization(
            bath.omega,
            bath.gamma,
            bath.onsite,
            anomalous=values,
            band_edge=bath.band_edge,
            self_consistent=bath.self_consistent,
        )
    _log.info("%s: the anomalous part of Gamma, %s (not divided by pi)", file, kind)
    return paired


def _require_same_mesh(source: Table, rows: np.ndarray, wanted: np.ndarray) -> None:
    omega = source.values[rows, 0].real
    if len(omega) != len(wanted):
        raise InputError(
            f"has {len(omega)} frequencies and the normal part {len(wanted)}: they must be the same"
        )
    slack = _SAME_FREQUENCY * np.abs(wanted) + 1e-15 * np.abs(wanted).max()
    if len(off := np.flatnonzero(np.abs(omega - wanted) > slack)):
        raise InputError(
            f"{source.place(rows[off[0]])}: the frequency is {omega[off[0]]:.9g}, and that of the "
            f"normal part {wanted[off[0]]:.9g}: they must be the same"
        )


def _values(source: Table, components: int) -> np.ndarray:
    """(row, component)."""
    columns = source.values[:, 1:]
    width, is_complex = columns.shape[1], bool(columns.imag.any())
    axis, *parts = _named_parts(source) or ["omega"]
    if "im" in parts[width:]:
        raise InputError(
            f"the header names {len(parts) + 1} columns, but the rows have {width + 1}"
        )
    if axis != "omega" or "im" in parts[::2] or (width != components and "re" in parts[1::2]):
        raise InputError("by the header, the columns are not in the order omega, Re, Im")
    if width == components and (is_complex or width == 1):
        return columns
    if width != 2 * components or is_complex:
        several = f"Re and Im of each of the normal part's {components} components"
        wanted = "Re, and optionally Im" if components == 1 else several
        raise InputError(f"has {width + 1} columns: expected are omega, then {wanted}")
    return columns[:, ::2].real + 1j * columns[:, 1::2].real


def _named_parts(source: Table) -> list[str]:
    """By column "omega", "re", "im" or "", from the lowest line of the header that names them."""
    for line in reversed(source.header[-50:]):
        readings = [[_part(name) for name in names] for names in ways_to_split(line, _joined)]
        # A title may mention omega or Im too, but among other words.
        readings = [parts for parts in readings if parts.count("omega") == 1 and len(parts) > 1]
        fitting = [p for p in readings if len(p) == source.values.shape[1] and (all(p) or p[0])]
        for parts in fitting or filter(all, readings):
            if re.search(r"(?<![a-z])pi\b", spelled_out(line)):
                raise InputError("by the header, the values hold a factor of pi: remove it")
            return parts
    return []


def _part(name: str) -> str:
    if column_named(name).role == "omega":
        return "omega"
    match = _PART.search(spelled_out(name[:100]))
    return match[0][:2] if match else ""


def _joined(words: list[str]) -> list[str]:
    """So that "omega Re F Im F" is three names."""
    return re.split(r" (?=(?:re|im)(?:al|ag)?\b)", " ".join(words), flags=re.IGNORECASE)
