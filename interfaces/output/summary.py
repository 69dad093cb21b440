"""Results as text."""

import json
from typing import Any

import numpy as np

from adanrg.core.quantities import quantities_of
from adanrg.core.series import padded
from adanrg.dmft import PhaseDiagramResult, ScanResult, Solution, Susceptibility
from adanrg.interfaces.output.labels import cell_of, is_superconducting, symbol_of
from adanrg.interfaces.output.values import Row, plain_text, rows_of
from adanrg.solver import FitResult, Result, SweepResult, Vertex

WithCurves = Result | Solution | ScanResult | SweepResult
Stored = WithCurves | PhaseDiagramResult | Susceptibility | FitResult | Vertex
Rows = list[tuple[str, object]]

_TRANSPORT = ("resistivity", "thermopower")
_OF_SITES = ("correlated", "double_counting", "ordering_vector", "disorder")
_BY_ORBITAL = ("filling", "double_occupancy", "quasiparticle_weight", "spectral_at_zero")
_SCAN_COLUMNS = [
    "iterations",
    "mu",
    "filling",
    "double_occupancy",
    "quasiparticle_weight",
    "spectral_at_zero",
]
_SCAN_COLUMNS += ["magnetization", "staggered_moment", "kinetic_energy", "total_energy", "entropy"]
_SWEEP_COLUMNS = [
    "occupation",
    "double_occupancy",
    "magnetization",
    "pairing",
    "supercurrent",
    "conductance",
]
_SWEEP_COLUMNS += ["phonon_number"]


def impurity_of(stored: WithCurves) -> Result | Any:
    if isinstance(stored, Result):
        return stored
    if isinstance(stored, SweepResult):
        return stored.last
    return (stored.last if isinstance(stored, ScanResult) else stored).impurity


def headline(stored: Stored) -> str:
    """The static values."""
    if isinstance(stored, Vertex):
        return _vertex_table(stored)
    if isinstance(stored, FitResult):
        return _fit_table(stored)
    if isinstance(stored, Susceptibility):
        return _susceptibility_table(stored)
    if isinstance(stored, PhaseDiagramResult):
        return _diagram_table(stored)
    if isinstance(stored, ScanResult):
        return _scan_table(stored)
    if isinstance(stored, SweepResult):
        return _sweep_table(stored)
    return _table([(row.name, _with_error(row)) for row in rows_of(stored)])


def describe(stored: Stored) -> str:
    """Inputs, static values and diagnostics."""
    if isinstance(stored, PhaseDiagramResult):
        inputs = _table([*stored.inputs.items()])
        sections = {"Inputs of the first point": inputs, "Results": headline(stored)}
    elif isinstance(stored, Susceptibility):
        inputs = _table([("solution", stored.title), ("kind", stored.kind)])
        sections = {"Inputs": inputs, "Results": headline(stored)}
    elif isinstance(stored, FitResult | Vertex):
        inputs = _table(_flatten(json.loads(stored.problem)))
        sections = {"Inputs": inputs, "Results": headline(stored)}
    else:
        sections = _sections(stored)
    if messages := stored.warnings:
        sections["Warnings"] = "\n".join(f"  {message}" for message in messages)
    return "\n".join(f"{title}\n{body}" for title, body in sections.items())


def _sections(stored: WithCurves) -> dict[str, str]:
    result = impurity_of(stored)
    is_ours = isinstance(result, Result)
    settings = vars(result.settings) if is_ours else {"temperature": result.temperature}
    inputs: Rows = [("model", result.model), *settings.items()]
    if isinstance(stored, Result | SweepResult):
        inputs.insert(1, ("hybridization", result.hybridization))
    else:
        solution = stored.last if isinstance(stored, ScanResult) else stored
        inputs[1:1] = [("lattice", solution.lattice), ("order", solution.order)]
        problem = solution.snapshot.problem
        inputs[3:3] = [(key.replace("_", " "), problem[key]) for key in _OF_SITES if key in problem]
        inputs += solution.settings.items()
    if is_ours and isinstance(stored, Result | SweepResult) and result.hybridization.leads:
        leads = vars(result.hybridization.leads).items()
        inputs[2:2] = [(f"leads: {name.replace('_', ' ')}", values) for name, values in leads]
    is_series = isinstance(stored, ScanResult | SweepResult)
    return {
        "Inputs" + " of the latest point" * is_series: _table(inputs),
        "Results": headline(stored),
        "Diagnostics": _table(_diagnostics(result) if is_ours else [("solver", repr(result))]),
    }


def _diagnostics(result: Result) -> Rows:
    diagnostics = {key: value for key, value in result.diagnostics.items() if key != "z_spread"}
    return [
        ("symmetry used", ", ".join(result.symmetry) or "none"),
        ("gamma used", result.gamma),
        *_flatten(diagnostics),
    ]


def _susceptibility_table(chi: Susceptibility) -> str:
    q = [0 * chi.leading[0], chi.leading[0]]
    values = (f"{a:.5g} ± {b:.1g}" for a, b in zip(chi.at(q), chi.error_at(q), strict=True))
    rows: Rows = [("local", f"{chi.local:.5g}"), ("uniform", next(values))]
    rows += [("leading q", q[1].round(4).tolist()), ("chi there", next(values))]
    return _table(rows + [("paramagnet", "unstable")] * (chi.leading[1] < 0))


def _vertex_table(vertex: Vertex) -> str:
    first, rows = len(vertex.nu) // 2, [("box", " x ".join(map(str, vertex.spin.shape)))]
    for name in ("spin", "charge"):
        value, error = (
            each[0, first, first] for each in (getattr(vertex, name), vertex.errors[name])
        )
        rows.append((f"F_{name}(0, pi T, pi T)", f"{value:.5g}  +- {error:.1g}"))
    for name, chi in vertex.susceptibilities.items():
        error = vertex.errors[f"{name}_susceptibility"][0]
        rows.append((f"static {name} susceptibility", f"{chi[0].real:.5g}  +- {error:.1g}"))
    return _table([*rows])


def _fit_table(fit: FitResult) -> str:
    rows: Rows = [
        (name, f"{fit[name]:.6g}  +- {error:.2g}" + "  NOT fixed" * (name in fit.undetermined))
        for name, error in fit.errors.items()
    ]
    return _table([*rows, ("points", len(fit.x)), ("chi^2 per freedom", fit.chi_squared)])


def _scan_table(scan: ScanResult) -> str:
    names = [*_SCAN_COLUMNS, *(["pairing"] if is_superconducting(scan.last) else _TRANSPORT)]
    lines = _columns(
        {scan.parameter: scan.values} | {symbol_of(n): scan[n] for n in names if n in scan.names}
    )
    for row in np.flatnonzero(scan["converged"] == 0):
        lines[row + 1] += "  NOT converged"
    if scan.points and (orbitals := cell_of(scan.last).orbitals) > 1:
        places = {scan.parameter: np.repeat(scan.values, orbitals)}
        places["orbital"] = np.tile(range(orbitals), len(scan.points))
        lines += _columns(
            places | {symbol_of(n): scan[f"orbital_{n}"].ravel() for n in _BY_ORBITAL}
        )
    return "\n".join(lines + _unfinished(len(scan.points), scan.planned))


def _columns(columns: dict[str, np.ndarray]) -> list[str]:
    rows = zip(*columns.values(), strict=True)
    lines = ["".join(f" {title:>12}" for title in columns)]
    return lines + ["".join(f" {value:>12.5g}" for value in row) for row in rows]


def _unfinished(finished: int, planned: int) -> list[str]:
    return [f"  unfinished: {finished} of {planned} points"] * (finished < planned)


def _diagram_table(diagram: PhaseDiagramResult) -> str:
    """One line for each branch."""
    titles = diagram.branch_parameter, "points", "converged", "iterations"
    lines = ["".join(f"{title:>13}" for title in titles)]
    rows = zip(diagram.branches, diagram.coexistence, diagram.transition, strict=True)
    for branch, coexists, transition in rows:
        converged, iterations = (branch.columns.get(name, np.zeros(0)) for name in titles[2:])
        cells = branch.value, len(converged), converged.sum(), iterations.sum()
        lines.append("".join(f"{cell:>13.6g}" for cell in cells))
        if len(both := diagram.values[coexists]):
            lines[-1] += f"  two phases at {diagram.parameter} = {both.min():g}"
            lines[-1] += f" to {both.max():g}" * (len(both) > 1)
            lines[-1] += f", with the transition at {transition:.5g}" * bool(
                np.isfinite(transition)
            )
        lines[-1] += "  FAILED" if branch.failure else "  NOT converged" * (not converged.all())
    return "\n".join(lines + _unfinished(diagram.finished, diagram.planned))


def _sweep_table(sweep: SweepResult) -> str:
    """The occupation is that of each orbital."""
    points = sweep.points
    places = np.reshape([point.value for point in points], (len(points), -1)).T
    columns = dict(zip(np.ravel(sweep.parameter).tolist(), places, strict=True))
    for name in [name for name in _SWEEP_COLUMNS if name in sweep.names]:
        table = padded([point.statics.get(name) for point in points]).reshape(len(points), -1)
        if name == "occupation" and all(p.spectral.shape[1] == table.shape[1] for p in points):
            table = table.reshape(len(table), -1, 1 + sweep.last.model.spinful).sum(axis=2)
        if name == "supercurrent" and table.shape[1] == 1:
            continue  # a single lead carries none
        for index, column in enumerate(table.T):
            title = quantities_of(Result)[name].symbol + f" {index}" * (table.shape[1] > 1)
            columns[title] = np.abs(column) if name == "pairing" else column
    if sweep.has_subgap:
        columns["ground spin"] = padded([p.subgap and p.subgap.spins for p in points])[:, 0]
        if (energies := padded([p.subgap and p.subgap.energies for p in points])).shape[1] > 1:
            columns["first level"] = energies[:, 1]
    return "\n".join(_columns(columns) + _unfinished(len(points), sweep.planned))


def _with_error(row: Row) -> str:
    error = "" if row.error is None else f"  +- {np.max(row.error):.1g}"
    return row.text() + error + row.remark


def _flatten(mapping: dict[str, object], prefix: str = "") -> Rows:
    rows: Rows = []
    for key, value in mapping.items():
        name = prefix + key.replace("_", " ")
        rows += _flatten(value, f"{name}: ") if isinstance(value, dict) else [(name, value)]
    return rows


def _table(rows: Rows) -> str:
    width = max(len(name) for name, _ in rows)
    return "\n".join(f"  {name:<{width}}  {plain_text(value)}" for name, value in rows)
