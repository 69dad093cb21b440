"""The numbers that sum up a result or a solution, with their errors."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from adanrg.core.quantities import quantities_of
from adanrg.dmft import Solution
from adanrg.interfaces.output.labels import (
    by_orbital,
    cell_of,
)
from adanrg.solver import Result

_TITLES = {
    "spectral at zero": "A(0)",
    "orbital filling": "filling by orbital",
    "pairing": "pairing by orbital",
}
_UNKNOWN_SCALE = "needs a screened spin, and a solve at T = 0 and B = 0"
_MOST_LEVELS = 12  # within the gap, in a summary; an export has all


def plain_text(value: object) -> str:
    if isinstance(value, np.ndarray):
        return "  ".join(plain_text(number) for number in value.ravel().tolist())
    if isinstance(value, float | complex):
        return f"{value:.6g}"
    return "default" if value is None else str(value)


@dataclass(frozen=True, eq=False)
class Row:
    """`model` is the model or the cell by whose orbitals `value` may be numbered."""

    name: str
    value: Any
    error: Any = None
    remark: str = ""
    model: Any = None
    is_computed: bool = True  # unlike an input, a label or a count of iterations

    @property
    def is_by_orbital(self) -> bool:
        if (model := self.model) is None or model.orbitals == 1:
            return False
        return np.shape(self.value) in ((model.orbitals,), (model.flavours,))

    def text(self, of_number: Callable[[Any], str] = plain_text) -> str:
        if not self.is_computed:
            return plain_text(self.value)
        cells = [of_number(number) for number in np.ravel(self.value).tolist()]
        return by_orbital(self.model, cells) if self.is_by_orbital else "  ".join(cells)


def rows_of(stored: Result | Solution) -> list[Row]:
    return [row for rows in rows_by_site(stored).values() for row in rows]


def rows_by_site(stored: Result | Solution) -> dict[str, list[Row]]:
    """The key is empty, unless a loop has solved several sites."""
    if isinstance(stored, Result):
        rows = _rows(stored, stored.model) + (_subgap_rows(stored) if stored.has_subgap else [])
        return {"": rows + [Row(name, *pair) for name, pair in stored.laboratory.items()]}
    rows = [
        _label("converged", "yes" if stored.converged else "NO"),
        _label("iterations", stored.iterations),
        _label("residual", stored.residuals[-1]),
    ]
    if len(cell := cell_of(stored)) > 1:
        rows.append(_label("equivalent sites", np.array(stored.equivalent_sites)))
    groups = {"": rows + [_of_lattice(stored, row) for row in _rows(stored, cell)]}
    for index, result in enumerate(stored.impurities):
        site = f"site {stored.equivalent_sites.index(index)}" * (len(stored.impurities) > 1)
        groups.setdefault(site, [_label(site, result.model)]).extend(_impurity_rows(result))
    return groups


def _label(name: str, value: object) -> Row:
    return Row(name, value, is_computed=False)


def _rows(stored: Result | Solution, model: Any) -> list[Row]:
    table, errors, rows = quantities_of(type(stored)), stored.errors, []
    for name, value in stored.statics.items():
        title, numbered = name.replace("_", " "), model if table[name].is_by_orbital else None
        if name == "kondo_temperature" and np.isnan(value):  # showing it must not start a solve
            rows += [_label(title, _UNKNOWN_SCALE)] * table[name].is_shown(stored)
        elif table[name].is_shown(stored):
            rows.append(
                Row(
                    title,
                    value[()],
                    errors[name] if np.any(errors.get(name)) else None,
                    model=numbered,
                )
            )
    return rows


def _impurity_rows(result: Result | Any) -> list[Row]:
    if isinstance(result, Result):
        return _rows(result, result.model)
    values = {"occupation": result.occupation, **result.optional}
    return [Row(name.replace("_", " "), v, model=result.model) for name, v in values.items()]


def _of_lattice(solution: Solution, row: Row) -> Row:
    """Under a name that no row of the impurity has, and with SI units."""
    remark = ""
    if row.name in ("resistivity", "thermopower"):
        transport, is_resistivity = solution.direct_current, row.name == "resistivity"
        if (cell := getattr(solution.lattice, "cell", None)) is not None and transport.si_unit:
            unit = ("Ohm/m", "Ohm", "Ohm m")[len(cell) - 1] if is_resistivity else "V/K"
            remark = f" = {getattr(transport, f'{row.name}_si'):.4g} {unit}"
        remark += f"  ({transport.warning})" if transport.warning and is_resistivity else ""
    return replace(row, name=_TITLES.get(row.name, row.name), remark=remark)


def _subgap_rows(result: Result) -> list[Row]:
    subgap = result.subgap
    rows = [_label("gap", float(subgap.gap))]
    levels = zip(
        subgap.energies, subgap.errors["energies"], subgap.spins, subgap.parities, strict=True
    )
    for index, (energy, error, spin, parity) in enumerate(itertools.islice(levels, _MOST_LEVELS)):
        kind = f"  spin {spin:g}" * bool(np.isfinite(spin)) + ("  odd" if parity else "  even")
        rows.append(Row(f"sub-gap level {index}", energy, error, kind))
    if (more := len(subgap.energies) - _MOST_LEVELS) > 0:
        rows.append(_label("further levels", more))
    return rows
