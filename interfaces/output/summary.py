"""Results as text."""

import itertools
from typing import Any

import numpy as np

from adanrg.dmft import ScanResult, Solution
from adanrg.dmft.observables.transport import direct_current_or_reason
from adanrg.interfaces.output.labels import by_orbital, cell_of
from adanrg.solver import Result

Stored = Result | Solution | ScanResult
Rows = list[tuple[str, object]]

_IMPURITY_ONLY = ("conductance", "thermopower", "wilson_ratio", "local_energy")
_OF_SITES = ("correlated", "double_counting", "ordering_vector")
_BY_ORBITAL = ("filling", "double_occupancy", "quasiparticle_weight", "spectral_at_zero")
_SCAN_COLUMNS = {
    "iterations": "iterations",
    "mu": "mu",
    "filling": "filling",
    "double_occupancy": "double occ.",
    "quasiparticle_weight": "Z",
    "spectral_at_zero": "A(0)",
    "magnetization": "S_z",
    "staggered_moment": "staggered",
    "kinetic_energy": "E_kin",
    "total_energy": "E_total",
    "resistivity": "resistivity",
    "thermopower": "thermopower",
}


def impurity_of(stored: Stored) -> Result | Any:
    if isinstance(stored, Result):
        return stored
    return (stored.last if isinstance(stored, ScanResult) else stored).impurity


def headline(stored: Stored) -> str:
    """The static values."""
    if isinstance(stored, ScanResult):
        return _scan_table(stored)
    if isinstance(stored, Result):
        return _table(_static_values(stored, in_loop=False))
    rows = _loop_values(stored)
    for index, result in enumerate(stored.impurities):
        if len(stored.impurities) > 1:
            rows.append((f"site {stored.equivalent_sites.index(index)}", result.model))
        rows += _static_values(result, in_loop=True)
    return _table(rows)


def describe(stored: Stored) -> str:
    """Inputs, static values and diagnostics."""
    result = impurity_of(stored)
    is_ours = isinstance(result, Result)
    settings = vars(result.settings) if is_ours else {"temperature": result.temperature}
    inputs: Rows = [("model", result.model), *settings.items()]
    if isinstance(stored, Result):
        inputs.insert(1, ("hybridization", result.hybridization))
    else:
        solution = stored.last if isinstance(stored, ScanResult) else stored
        inputs[1:1] = [("lattice", solution.lattice), ("order", solution.order)]
        problem = solution.snapshot.problem
        inputs[3:3] = [(key.replace("_", " "), problem[key]) for key in _OF_SITES if key in problem]
    sections = {
        "Inputs" + " of the latest point" * isinstance(stored, ScanResult): _table(inputs),
        "Results": headline(stored),
        "Diagnostics": _table(_diagnostics(result) if is_ours else [("solver", "another")]),
    }
    if messages := warnings_of(stored):
        sections["Warnings"] = "\n".join(f"  {message}" for message in messages)
    return "\n".join(f"{title}\n{body}" for title, body in sections.items())


def warnings_of(stored: Stored) -> list[str]:
    if not isinstance(stored, ScanResult):
        return stored.warnings
    return [f"{stored.parameter} = {p.value:g}: {w}" for p in stored.points for w in p.warnings]


def _diagnostics(result: Result) -> Rows:
    diagnostics = {key: value for key, value in result.diagnostics.items() if key != "z_spread"}
    return [
        ("symmetry used", ", ".join(result.symmetry) or "none"),
        ("gamma used", result.gamma),
        *_flatten(diagnostics),
    ]


def _scan_table(scan: ScanResult) -> str:
    lines = ["".join(f"{title:>13}" for title in (scan.parameter, *_SCAN_COLUMNS.values()))]
    for point in scan.points:
        cells = "".join(f"{getattr(point, name):>13.5g}" for name in ("value", *_SCAN_COLUMNS))
        lines.append(cells + ("" if point.converged else "  NOT converged"))
    if (orbitals := cell_of(scan.last).orbitals) > 1:
        titles = (scan.parameter, "orbital", *(_SCAN_COLUMNS[name] for name in _BY_ORBITAL))
        lines.append("".join(f"{title:>13}" for title in titles))
        for point, m in itertools.product(scan.points, range(orbitals)):
            values = (point.value, m, *(getattr(point, f"orbital_{n}")[m] for n in _BY_ORBITAL))
            lines.append("".join(f"{value:>13.5g}" for value in values))
    if len(scan.points) < scan.planned:
        lines.append(f"  unfinished: {len(scan.points)} of {scan.planned} points")
    return "\n".join(lines)


def _loop_values(solution: Solution) -> Rows:
    rows: Rows = [
        ("converged", "yes" if solution.converged else "NO"),
        ("iterations", solution.iterations),
        ("residual", solution.residuals[-1]),
        ("mu", solution.mu),
        ("filling", solution.filling),
        ("kinetic energy", solution.kinetic_energy),
        ("total energy", getattr(solution, "total_energy", np.nan)),
    ]
    if solution.order == "antiferromagnetic":
        rows.append(("staggered moment", solution.staggered_moment))
    if len(model := cell_of(solution)) > 1:
        rows.append(("equivalent sites", np.array(solution.equivalent_sites)))
    if solution.double_counting.any():
        rows.append(("double counting", solution.double_counting))
    if model.orbitals > 1:
        at_zero = [np.interp(0, solution.omega, curve) for curve in solution.spectral.T]
        rows.append(("filling by orbital", _by_orbital(model, solution.orbital_filling)))
        rows.append(("A(0)", _by_orbital(model, np.array(at_zero))))
    transport = direct_current_or_reason(solution.snapshot.dressed, solution.mu)
    note = f"  ({transport.warning})" if transport.warning else ""
    resistivity, thermopower = _text(transport.resistivity), _text(transport.thermopower)
    if (cell := getattr(solution.lattice, "cell", None)) is not None:
        resistivity += (
            f" = {transport.resistivity_si:.4g} {('Ohm/m', 'Ohm', 'Ohm m')[len(cell) - 1]}"
        )
        thermopower += f" = {transport.thermopower_si:.4g} V/K"
    return [*rows, ("resistivity", resistivity + note), ("thermopower", thermopower)]


def _static_values(result: Result | Any, in_loop: bool) -> Rows:
    if not isinstance(result, Result):
        values = {"occupation": result.occupation, **result.optional}
        return [(n.replace("_", " "), _by_orbital(result.model, v)) for n, v in values.items()]
    rows: Rows = [
        (
            name.replace("_", " "),
            f"{_by_orbital(result.model, getattr(result, name))}  +- {np.max(error):.1g}",
        )
        for name, error in result.errors.items()
        if not (in_loop and name in _IMPURITY_ONLY)
    ]
    if "static_spin_susceptibility" in result.errors and not in_loop:
        rows.append(("kondo temperature", result.kondo_temperature))
    return rows


def _by_orbital(model: Any, value: Any) -> str:
    if model.orbitals == 1 or np.shape(value) not in ((model.orbitals,), (model.flavours,)):
        return _text(value)
    return by_orbital(model, [_text(number) for number in np.ravel(value).tolist()])


def _flatten(mapping: dict[str, object], prefix: str = "") -> Rows:
    rows: Rows = []
    for key, value in mapping.items():
        name = prefix + key.replace("_", " ")
        rows += _flatten(value, f"{name}: ") if isinstance(value, dict) else [(name, value)]
    return rows


def _table(rows: Rows) -> str:
    width = max(len(name) for name, _ in rows)
    return "\n".join(f"  {name:<{width}}  {_text(value)}" for name, value in rows)


def _text(value: object) -> str:
    if isinstance(value, np.ndarray):
        return "  ".join(_text(number) for number in value.ravel().tolist())
    if isinstance(value, float):
        return f"{value:.6g}"
    return "default" if value is None else str(value)
