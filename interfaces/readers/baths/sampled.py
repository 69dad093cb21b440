"""From a table of numbers to Delta on its frequencies, and from there to a bath."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from adanrg.core.errors import InputError, notify
from adanrg.interfaces.readers.baths.columns import (
    PARTS,
    Column,
    assemble,
    column_named,
    could_be_a_matrix,
    mentions_division_by_pi,
    only_reading,
    role_of,
    stated_columns,
)
from adanrg.interfaces.tables.frequencies import (
    ascending_rows,
    is_matsubara_mesh,
    is_one_sided,
    require_one_curve,
)
from adanrg.interfaces.tables.header import AXES, column_names, unit_of
from adanrg.interfaces.tables.table import Table
from adanrg.solver import Hybridization
from adanrg.solver.bath.tables import repaired_gamma

MAX_CHANNELS, MAX_COLUMNS = 10, 256
_MAGNITUDES = 1e-60, 1e60
_MATSUBARA_OPTION = 'columns="omega_n re im"'

_log = logging.getLogger("adanrg")


@dataclass(frozen=True, eq=False)
class SampledDelta:
    """`delta` at ascending `omega` + i `eta`, or at i `omega`. Its real part may be left out."""

    omega: np.ndarray
    delta: np.ndarray
    has_real_part: bool
    is_matsubara: bool
    eta: float

    def bath(self) -> Hybridization:
        if self.is_matsubara:
            return Hybridization.from_matsubara(self.omega, self.delta)
        with _axis_hint(self.omega):
            if self.has_real_part:
                return Hybridization.from_delta(self.omega, self.delta, eta=self.eta)
            return Hybridization(self.omega, repaired_gamma(self.omega, 1j * self.delta, "Gamma"))


def sampled_delta(
    source: Table, name: str, columns: object, pick: int | None, eta: float
) -> SampledDelta:
    """`columns` is the caller's statement, if any. `name` is that of the file, for notices."""
    source = _upright(source, name)
    names = column_names(source, role_of)
    if columns is None:
        found = _from_names(source, names)
    else:
        found = stated_columns(columns, source.values.shape[1], has_index=names[:1] == [""])
    axis = next(i for i, column in enumerate(found) if column.role in AXES)
    omega, on_imaginary_axis, eta = _frequencies(source.values[:, axis], eta)
    is_matsubara = on_imaginary_axis or found[axis].role == "omega_n"
    rows = ascending_rows(omega, source, pick)
    used = [i for i, column in enumerate(found) if i != axis and column.role != "skip"]
    omega, values, found = omega[rows], source.values[rows][:, used], [found[i] for i in used]
    _require_sane(omega, values)
    require_one_curve(omega, values)
    is_complex = np.iscomplexobj(values) and bool(values.imag.any())
    values = values if is_complex else values.real
    if columns is not None and not is_complex and any(c.role == "delta" for c in found):
        raise InputError("delta names a column of complex numbers: use gamma, or re and im")
    is_named = all(c.role in PARTS and (is_complex or c.role != "delta") for c in found)
    if not is_matsubara and is_one_sided(omega):
        is_gamma = is_named and all(c.role == "im" and c.factor < 0 for c in found)
        _check_one_side(omega, values, name, is_stated=columns is not None, is_gamma=is_gamma)
    pattern = ""
    if is_complex:
        found = [replace(c, role="delta") if c.role == "unknown" else c for c in found]
    elif not is_named:
        if is_matsubara or any(c.role in ("re", "im") or c.factor != 1 for c in found):
            example = _MATSUBARA_OPTION if is_matsubara else 'columns="omega gamma skip"'
            raise InputError(f"the names do not tell the columns: state them, as in {example}")
        with _axis_hint(omega):
            pattern = only_reading(omega, values)
        read = stated_columns(f"omega {pattern}", len(found) + 1)[1:]
        found = [replace(new, label=old.label) for new, old in zip(read, found, strict=True)]
    delta, has_real_part = assemble(found, values)
    is_open = columns is None and delta.ndim == 2 and not any(column.label for column in found)
    if is_open and could_be_a_matrix(delta):
        raise InputError(
            f"the columns may be {len(delta.T)} channels or the elements of a matrix: state one "
            'channel, as in columns="omega gamma", "omega re im" or "omega delta", or every '
            'element, as in "omega gamma_0_0 gamma_0_1 gamma_1_0 gamma_1_1"'
        )
    if is_open or pattern not in ("", "gamma"):
        taken = f', as columns="omega {pattern}" by their signs' * bool(pattern)
        notify(f"{name}: no names tell the columns, which are taken channel by channel{taken}")
    if delta.ndim > 1 and delta.shape[1] > MAX_CHANNELS:
        raise InputError(f"has {delta.shape[1]} channels, more than the limit of {MAX_CHANNELS}")
    if (is_matsubara or eta) and not has_real_part:
        raise InputError(f"{'omega_n' if is_matsubara else 'eta'} needs Re and Im of Delta")
    if is_matsubara and eta:
        raise InputError("eta is for real frequencies, and these are Matsubara frequencies")
    mesh = f"{len(omega)} {'Matsubara' if is_matsubara else 'real'} frequencies"
    parts = ", ".join(dict.fromkeys(map(_meaning, found)))
    size = f", for {' x '.join(map(str, delta.shape[1:]))} components" * (delta.ndim > 1)
    _log.info("%s: %s from %g to %g, with %s%s", name, mesh, omega[0], omega[-1], parts, size)
    return SampledDelta(omega, delta.astype(complex), has_real_part, is_matsubara, eta)


def _upright(source: Table, name: str) -> Table:
    """`numpy.savetxt(path, [omega, gamma])` writes each quantity as a row."""
    rows, width = source.values.shape
    steps = np.diff(source.values[0].real + source.values[0].imag)
    is_mesh = (steps >= 0).all() or (steps <= 0).all()
    if not source.names and width > max(rows, MAX_CHANNELS + 1) and is_mesh and rows > 1:
        notify(f"{name}: the first row is taken as the frequencies, and the rows as columns")
        source = Table(source.values.T, header=source.header)
    if not 2 <= (width := source.values.shape[1]) <= MAX_COLUMNS:
        raise InputError(
            f"has {width} column(s): expected are a frequency and 1 to {MAX_COLUMNS - 1} values"
        )
    return source


def _from_names(source: Table, names: list[str]) -> list[Column]:
    width = source.values.shape[1]
    found = [column_named(each) for each in names] or [Column("unknown")] * width
    if 1 < len(found) < width and (width - 1) % (len(found) - 1) == 0:
        found = found[:1] + found[1:] * ((width - 1) // (len(found) - 1))
    if len(found) != width:
        raise InputError(
            f"the header names {len(found)} columns, but the rows have {width}: "
            'if nothing is missing, state them, as in columns="omega re im"'
        )
    is_open = found[0].role == "unknown" and found[0].name.lower() not in ("tau", "τ")
    if is_open and not any(column.role in AXES for column in found):
        found[0] = Column("omega")
    if sum(column.role in AXES for column in found) != 1:
        raise InputError(
            f"of {', '.join(names)[:200]}, no column or several are frequencies: "
            'state them, as in columns="omega gamma skip"'
        )
    for column in found:
        if column.name and column.role in ("other", "unknown"):
            raise InputError(
                f"the column {column.name!r} is not Gamma or a part of Delta by its name: state "
                'what the columns hold, as in columns="omega gamma", "omega gamma/pi" or '
                '"omega re im skip", and for a Weiss field add quantity="weiss"'
            )
    if len({unit_of(c.name) for c in found if c.role != "skip"} - {None}) > 1:
        raise InputError("by the header, the columns have different units: convert them to one")
    is_divided = any(abs(column.factor) == math.pi for column in found)
    if not is_divided and mentions_division_by_pi(source.header):
        raise InputError(
            "the header speaks of a division by pi: "
            'state whether the values are divided, with columns="omega gamma/pi" or "omega gamma"'
        )
    return found


def _frequencies(column: np.ndarray, eta: float) -> tuple[np.ndarray, bool, float]:
    """A complex column is i omega_n, or omega + i eta."""
    if not column.imag.any():
        return column.real, False, eta
    if not column.real.any():
        return column.imag, True, eta
    shift = float(column.imag[0])
    if shift <= 0 or (column.imag != shift).any() or not math.isclose(eta or shift, shift):
        raise InputError("complex frequencies must be i omega_n, or omega + i eta with one eta > 0")
    return column.real, False, shift


def _require_sane(omega: np.ndarray, values: np.ndarray) -> None:
    if not values.size:
        raise InputError("has no column beside the frequencies")
    low, high = _MAGNITUDES
    with np.errstate(over="ignore"):
        sizes = np.abs(omega).max(), np.abs(values).max() or 1
    for size in sizes:
        if not low < size < high:
            raise InputError(f"a column reaches {size:g}: the limits are {low:g} and {high:g}")


def _check_one_side(
    omega: np.ndarray, values: np.ndarray, name: str, *, is_stated: bool, is_gamma: bool
) -> None:
    """Frequencies of one sign may be Matsubara's, an index, times, or half of a symmetric bath."""
    is_odd = is_matsubara_mesh(omega)
    is_whole_band = (
        values.shape[1] == 1 and not values[[0, -1]].any() and np.ptp(omega) != len(omega) - 1
    )
    if is_odd and not (is_stated and is_gamma):
        raise InputError(
            "the frequencies are odd multiples of the first, as Matsubara frequencies are: "
            f"to fit a bath to them, state {_MATSUBARA_OPTION} (or im re, or delta)"
        )
    if not (is_stated or is_gamma or is_whole_band):
        raise InputError(
            f"the frequencies have one sign only, from {omega[0]:g} to {omega[-1]:g}: state "
            f'{_MATSUBARA_OPTION} if they are imaginary, columns="omega gamma" or "omega re im" '
            'if they are real, or "skip omega gamma" if this column is an index'
        )
    notify(
        f"{name}: the real frequencies run from {omega[0]:g} to {omega[-1]:g}, "
        "so the bath is empty on the other side of 0"
    )


@contextmanager
def _axis_hint(omega: np.ndarray) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        hint = f"; for Matsubara frequencies state {_MATSUBARA_OPTION}" * is_matsubara_mesh(omega)
        raise InputError(f"{error}{hint}") from None


def _meaning(column: Column) -> str:
    if column.role == "im" and column.factor < 0:
        return "Gamma / pi" if column.factor != -1 else "Gamma = -Im Delta (not divided by pi)"
    name = {"re": "Re Delta", "im": "Im Delta", "delta": "Delta"}[column.role]
    return "-" * (column.factor < 0) + name + " / pi" * (abs(column.factor) != 1)
