"""The numbers that sum up a result or a solution, with their errors."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from adanrg.dmft import Solution
from adanrg.dmft.observables.transport import direct_current_or_reason
from adanrg.interfaces.output.labels import (
    by_orbital,
    cell_of,
    has_kondo_temperature,
    is_superconducting,
)
from adanrg.solver import Result
from adanrg.solver.result import known_kondo_temperature

_IMPURITY_ONLY = ("conductance", "thermopower", "wilson_ratio", "local_energy")
# Leads and bosons may be as many as the orbitals, and are not numbered by them.
_NOT_BY_ORBITAL = ("supercurrent", "phonon_number")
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
        return {"": _static_rows(stored, in_loop=False)}
    if len(stored.impurities) == 1:
        return {"": _loop_rows(stored) + _static_rows(stored.impurity, in_loop=True)}
    groups = {"": _loop_rows(stored)}
    for index, result in enumerate(stored.impurities):
        site = f"site {stored.equivalent_sites.index(index)}"
        groups[site] = [_label(site, result.model), *_static_rows(result, in_loop=True)]
    return groups


def _label(name: str, value: object) -> Row:
    return Row(name, value, is_computed=False)


def _loop_rows(solution: Solution) -> list[Row]:
    cell = cell_of(solution)
    is_ours = all(isinstance(result, Result) for result in solution.impurities)
    errors = solution.errors if is_ours else {}
    rows = [
        _label("converged", "yes" if solution.converged else "NO"),
        _label("iterations", solution.iterations),
        _label("residual", solution.residuals[-1]),
        Row("mu", solution.mu),
        Row("filling", solution.filling),
        Row("kinetic energy", solution.kinetic_energy, errors.get("kinetic_energy")),
        Row("total energy", getattr(solution, "total_energy", np.nan), errors.get("total_energy")),
    ]
    if solution.order == "antiferromagnetic":
        rows.append(
            Row("staggered moment", solution.staggered_moment, errors.get("staggered_moment"))
        )
    if is_superconducting(solution) and not cell.is_plain:
        rows.append(Row("pairing by orbital", solution.pairing, model=cell))
    if len(cell) > 1:
        rows.append(_label("equivalent sites", np.array(solution.equivalent_sites)))
    if solution.double_counting.any():
        rows.append(Row("double counting", solution.double_counting))
    if cell.orbitals > 1:
        at_zero = [np.interp(0, solution.omega, curve) for curve in solution.spectral.T]
        rows.append(Row("filling by orbital", solution.orbital_filling, model=cell))
        rows.append(Row("A(0)", np.array(at_zero), model=cell))
    return rows if is_superconducting(solution) else rows + _transport_rows(solution)


def _transport_rows(solution: Solution) -> list[Row]:
    transport = direct_current_or_reason(solution.snapshot.dressed, solution.mu)
    of_resistivity = of_thermopower = ""
    if (cell := getattr(solution.lattice, "cell", None)) is not None:
        unit = ("Ohm/m", "Ohm", "Ohm m")[len(cell) - 1]
        of_resistivity = f" = {transport.resistivity_si:.4g} {unit}"
        of_thermopower = f" = {transport.thermopower_si:.4g} V/K"
    of_resistivity += f"  ({transport.warning})" if transport.warning else ""
    return [
        Row("resistivity", transport.resistivity, remark=of_resistivity),
        Row("thermopower", transport.thermopower, remark=of_thermopower),
    ]


def _static_rows(result: Result | Any, in_loop: bool) -> list[Row]:
    if not isinstance(result, Result):
        values = {"occupation": result.occupation, **result.optional}
        return [Row(name.replace("_", " "), v, model=result.model) for name, v in values.items()]
    rows = [
        Row(
            name.replace("_", " "),
            getattr(result, name),
            error,
            model=None if name in _NOT_BY_ORBITAL else result.model,
        )
        for name, error in result.errors.items()
        if not (in_loop and name in _IMPURITY_ONLY)
    ]
    if has_kondo_temperature(result) and not in_loop:
        rows.append(_kondo_row(result))
    return rows + (_subgap_rows(result) if result.has_subgap and not in_loop else [])


def _kondo_row(result: Result) -> Row:
    """Showing a result must not start a solve."""
    if np.isnan(value := known_kondo_temperature(result)):
        return _label("kondo temperature", "needs a screened spin, and a solve at T = 0 and B = 0")
    return Row("kondo temperature", value)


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
