"""A lattice from the density of states that a band-structure code or a script wrote."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.integrate import trapezoid

from adanrg.core.errors import InputError, finite_array, notify, real_number, switch
from adanrg.core.numerics.meshes import sorted_table
from adanrg.dmft import Tabulated
from adanrg.dmft.lattices.one_band import NORM_TOLERANCE
from adanrg.interfaces.readers.lattices.dos_columns import DosColumn, columns_of
from adanrg.interfaces.readers.lattices.doscar import holds_lower_states, is_doscar, read_doscar
from adanrg.interfaces.tables.frequencies import require_one_curve
from adanrg.interfaces.tables.header import IN_EV, spelled_out, unit_of
from adanrg.interfaces.tables.notation import number_in
from adanrg.interfaces.tables.table import MAX_BYTES, Table, table_in
from adanrg.interfaces.tables.text import file_named, naming, read_text

MAX_COLUMNS = 1000
_USED = ("energy", "dos", "transport", "integral")
_NEGATIVE = 0.02  # of the weight: what smearing may put below zero
_MAGNETIC = 0.01  # of the weight: a larger difference between the spins is reported
_CUT = 0.05  # of the peak: a window that ends higher cuts a band
_ATOMIC_UNITS = re.compile(r"[(\[/](?:ry|ryd|rydberg|ha|hartree|a\.u\.)\b", re.IGNORECASE)
_FERMI = re.compile(
    r"(?<![a-z-])(?:e_?f(?:ermi)?|fermi(?:[ _]?(?:level|energy))?) *(?:[(\[](\w+)[)\]])?\s*[=:]\s*"
    rf"([-+]?[\d.,]*\d(?:[ed][-+]?\d+)?)(?: *[(\[]?({'|'.join(IN_EV)})\b[)\]]?)?",
    re.IGNORECASE,
)


def read_dos(
    file: str | os.PathLike[str],
    *,
    columns: str | Sequence[str] | None = None,
    atom: int | None = None,
    noncollinear: bool | None = None,
    fermi_level: float | str | None = None,
    window: Sequence[float] | None = None,
    normalize: bool = False,
) -> Tabulated:
    """Read a text table, as Quantum ESPRESSO and WIEN2k write too, or VASP's DOSCAR.

    Args:
        file: Its content tells its kind. Energies stay in its unit.
        columns: The header's names of the columns to add up, such as "dxy dyz dxz"; or the role
            of each column in turn, such as "energy skip dos transport".
        atom: In a DOSCAR, the atom whose projections are read, counted from 1.
        noncollinear: Whether each is followed by its magnetization, if the DOSCAR does not tell.
        fermi_level: Subtracted from the energies: a number, or "header" for the file's own.
        window: The lowest and highest energy to keep, after that subtraction.
        normalize: Whether to scale to one state per spin. Otherwise the integral must be 1, or 2
            for both spins.
    """
    path = file_named("file", file)
    normalize = switch("normalize", normalize)
    with naming(path):
        table = _table(path, atom, noncollinear)
        header = tuple(_FERMI.sub("", line) for line in table.header[-50:])
        found, note = columns_of(replace(table, header=header), columns)
        if note:
            notify(f"{path}: {note}")
        stated = _fermi_level(path, table.header, next(c.name for c in found if c.role == "energy"))
        ends = None if window is None else finite_array("window", window, real=True)
        if ends is not None and (ends.shape != (2,) or ends[0] >= ends[1]):
            raise InputError(f"window must be a lower and a higher energy, not {window!r}")
        origin, band = _origin(path, fermi_level, stated, ends), _band(path, table, found)
        band[0] -= origin
        energy, dos, *transport = band if ends is None else _within(path, band, ends)
        dos, parts = _positive(path, energy, dos), sum(column.role == "dos" for column in found)
        level = stated - origin if stated is not None else 0.0 if origin else None
        weight = _states(path, energy, dos, level, normalize, parts)
        # A transport function counts the same states as one column of the density.
        share = weight / parts if normalize else max(weight / parts, 1)
        return Tabulated(energy, dos / weight, transport[0] / share if transport else None)


def _within(path: Path, band: np.ndarray, ends: np.ndarray) -> np.ndarray:
    energy = band[0]
    low, high = np.clip(ends, *energy[[0, -1]])
    edges = np.array([np.interp([low, high], energy, curve) for curve in band])
    band = np.hstack([edges[:, :1], band[:, (energy > low) & (energy < high)], edges[:, 1:]])
    if trapezoid(band[1], band[0]) <= 0:
        raise InputError(
            f"the window from {ends[0]:g} to {ends[1]:g} holds no states: the energies run "
            f"from {energy[0]:g} to {energy[-1]:g}"
        )
    if (height := edges[1].max() / band[1].max()) > _CUT:
        notify(f"{path}: the window cuts a band, at {height:.0%} of the largest density")
    return band


def _positive(path: Path, energy: np.ndarray, dos: np.ndarray) -> np.ndarray:
    kept, lowest = np.maximum(dos, 0), f"{dos.min():g} at energy {energy[dos.argmin()]:g}"
    if not (weight := trapezoid(kept, energy)):
        raise InputError("the density of states is nowhere above zero")
    if trapezoid(kept - dos, energy) > _NEGATIVE * weight:
        raise InputError(f"the dos is negative ({lowest}), by more than smearing explains")
    if dos.min() < -1e-12 * dos.max():
        notify(f"{path}: negative densities (down to {lowest}) are set to zero")
    return kept


def _states(
    path: Path, energy: np.ndarray, dos: np.ndarray, level: float | None, scale: bool, parts: int
) -> float:
    """By which to divide `dos`, the sum of `parts` columns, whose Fermi level is at `level`."""
    weight = float(trapezoid(dos, energy))
    if scale:
        below = trapezoid(dos * (energy < (level or 0)), energy) / weight
        filling = f", with a filling of {2 * below:.2f} per orbital," * (level is not None)
        notify(f"{path}: {weight:.4g} states{filling} are scaled to one per spin")
        return weight
    if abs(weight - (nearest := 1 if weight < 1.5 else 2)) > NORM_TOLERANCE * nearest:
        level_key = 'fermi_level = "header", ' * bool(level)
        raise InputError(
            f"the dos integrates to {weight:.4g} from {energy[0]:g} to {energy[-1]:g}, but one "
            f"band has 1, or 2 with both spins. Pick the band with columns, {level_key}"
            "window = [low, high], and set normalize = true"
        )
    if nearest == 2 and parts != 2:
        notify(f"{path}: the dos integrates to 2, and is taken as that of both spins")
    return nearest


def _table(path: Path, atom: object, noncollinear: object) -> Table:
    text = read_text(path, MAX_BYTES)
    if is_doscar(text):
        return read_doscar(text, atom, noncollinear)
    if atom is not None or noncollinear is not None:
        raise InputError("atom and noncollinear are for VASP's DOSCAR, and this is none")
    table = table_in(text, path)
    if np.iscomplexobj(table.values):
        raise InputError("must hold real numbers")
    if not 2 <= (width := table.values.shape[1]) <= MAX_COLUMNS:
        raise InputError(f"has {width} column(s): expected are 2 to {MAX_COLUMNS}, with the energy")
    announced = re.search(r"NENRG= *(\d+)", "\n".join(table.header))
    if announced and int(announced[1]) > len(table.values):
        raise InputError(f"is cut off: it has {len(table.values)} of {announced[1]} rows")
    return table


def _band(path: Path, table: Table, found: list[DosColumn]) -> np.ndarray:
    """The rows are the energy, the density and, if there is one, the transport function."""
    places = {role: [i for i, c in enumerate(found) if c.role == role] for role in _USED}
    energy, values = sorted_table(
        table.values[:, places["energy"][0]], table.values, "dos", "energy"
    )
    require_one_curve(energy, values[:, places["dos"]])
    densities = values[:, places["dos"]]
    if densities.shape[1] > 1 or found[places["dos"][0]].spin == "dn":
        densities = densities * np.where(densities.sum(axis=0) < 0, -1, 1)  # spin down, as plotted
    if holds_lower_states(energy, densities, values[:, places["integral"]]):
        densities[0] = densities[1]
    signs = [{"up": 1, "dn": -1}.get(found[i].spin, 0) for i in places["dos"]]
    difference, whole = (trapezoid(np.abs(densities @ s), energy) for s in (signs, np.abs(signs)))
    if {1, -1} <= set(signs) and difference > _MAGNETIC * whole:
        notify(
            f"{path}: the spins differ by {difference / whole:.0%}, as in a magnet, and their mean "
            "is taken; columns can pick one"
        )
    return np.vstack([energy, densities.sum(axis=1), values[:, places["transport"]].T])


def _fermi_level(path: Path, header: Sequence[str], axis: str) -> float | None:
    """The header's, on the scale of the energy column whose name is `axis`."""
    text, unit = "\n".join(header[-50:]), unit_of(axis)
    before, number, after = next(iter(_FERMI.findall(text)), ("", "", ""))
    level, own = number_in(number.replace(",", ".")), IN_EV.get((before or after).lower())
    # WIEN2k moves the Fermi level to zero only in the files that it converts to eV.
    is_atomic = _ATOMIC_UNITS.search(text) or ("NENRG=" in text and level)
    if (unit or own or 0) > 1 or (is_atomic and not unit):
        notify(f"{path}: its energies are in atomic units, not eV, and so must U and T be")
    if re.search(r"- ?e_?f", spelled_out(axis)):
        return 0.0
    return level * own / unit if level and own and unit else level


def _origin(path: Path, given: object, stated: float | None, ends: np.ndarray | None) -> float:
    if isinstance(given, str):
        if given != "header":
            raise InputError(f'fermi_level must be a number or "header", not {given!r}')
        if stated is None:
            raise InputError("the header states no Fermi level: give fermi_level as a number")
        return stated
    if given is not None:
        return real_number("fermi_level", given)
    if stated and ends is not None and not ends[0] <= stated <= ends[1]:
        raise InputError(
            f'the window leaves out the Fermi level, {stated:g}: give fermi_level = "header" if '
            "it counts from there, or fermi_level = 0 if not"
        )
    if stated:
        notify(
            f"{path}: the energies stay as they are, with the Fermi level at {stated:g}; "
            'fermi_level = "header" moves it to 0'
        )
    return 0.0
