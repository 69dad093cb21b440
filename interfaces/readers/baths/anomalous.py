"""The anomalous part of a tabulated bath, from a text file of its own."""

import logging
import re
from pathlib import Path

import numpy as np

from adanrg.core.errors import InputError
from adanrg.interfaces.readers.baths.columns import role_of
from adanrg.interfaces.tables.frequencies import ascending_rows
from adanrg.interfaces.tables.header import column_names, spelled_out
from adanrg.interfaces.tables.table import read_table
from adanrg.interfaces.tables.text import naming
from adanrg.solver import Hybridization

# In the header of an exported Delta that is only the normal part of its bath.
HAS_ANOMALOUS_PART = "this bath has an anomalous part"
_SAME_FREQUENCY = 1e-5  # relatively: the two files may have been written with different digits
# The symbol may be any, since the order is fixed and a name can only refuse a file.
_PART = re.compile(r"(re|im)\S*(?: (?!re|im|omega)\S+)?|\S+[._](re|im)(?:al|ag)?")

_log = logging.getLogger("adanrg")


def with_anomalous(bath: Hybridization, file: Path) -> Hybridization:
    """The columns are omega, Re and optionally Im. Several components need both parts of each."""
    if bath.poles is not None or bath.misfit is not None or bath.anomalous is not None:
        raise InputError("anomalous needs a normal bath that is a table on real frequencies")
    with naming(file):
        source = read_table(file)
        names = column_names(source, _part)
        first = int(names[:1] == [""])  # after an index of the rows
        values = _values(source.values[:, first:], names[first:], bath.gamma[0].size)
        omega, wanted = source.values[:, first].real, bath.omega
        rows, rule = ascending_rows(omega, source, None), "they must be the same"
        if len(rows) != len(wanted):
            raise InputError(
                f"has {len(rows)} frequencies and the normal part {len(wanted)}: {rule}"
            )
        slack = _SAME_FREQUENCY * np.abs(wanted) + 1e-15 * np.abs(wanted).max()
        if len(off := np.flatnonzero(np.abs(omega[rows] - wanted) > slack)):
            raise InputError(
                f"{source.place(rows[off[0]])}: the frequency is {omega[rows[off[0]]]:.9g}, and "
                f"that of the normal part {wanted[off[0]]:.9g}: {rule}"
            )
        paired = Hybridization(
            bath.omega,
            bath.gamma,
            bath.onsite,
            anomalous=values[rows].reshape(bath.gamma.shape),
            band_edge=bath.band_edge,
            self_consistent=bath.self_consistent,
        )
    kind = "complex" if values.imag.any() else "real"
    _log.info("%s: the anomalous part of Gamma, %s (not divided by pi)", file, kind)
    return paired


def _values(table: np.ndarray, names: list[str], components: int) -> np.ndarray:
    """(row, component)."""
    columns, (axis, *parts) = table[:, 1:], [_part(name) for name in names] or ["omega"]
    width, is_complex = columns.shape[1], bool(columns.imag.any())
    if any(re.search(r"(?<![a-z])pi\b", spelled_out(name)) for name in names):
        raise InputError("by the header, the values hold a factor of pi: remove it")
    if "im" in parts[width:]:
        raise InputError(f"the header names {len(names)} columns, but the rows have {width + 1}")
    is_swapped = "im" in parts[::2] or (width != components and "re" in parts[1::2])
    if axis in ("re", "im") or "omega" in parts or is_swapped or table[:, 0].imag.any():
        raise InputError("the columns are not in the order of a real omega, Re, Im")
    if width == components and (is_complex or width == 1):
        return columns
    if width != 2 * components or is_complex:
        several = f"Re and Im of each of the normal part's {components} components"
        wanted = "Re, and optionally Im" if components == 1 else several
        raise InputError(f"has {width + 1} columns: expected are omega, then {wanted}")
    return columns[:, ::2].real + 1j * columns[:, 1::2].real


def _part(name: str) -> str:
    if (role := role_of(name)) in ("omega", "skip"):
        return role
    match = _PART.fullmatch(spelled_out(name[:100]))
    return match[1] or match[2] if match else "unknown"
