"""A stored result as plain tables; docs/command-line.md lists them."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from adanrg.core.numerics.matrices import diagonal_matrices
from adanrg.core.series import Point
from adanrg.core.storage.replacing import require_writable, write_atomically
from adanrg.dmft import PhaseDiagramResult, ScanResult, Solution, Susceptibility
from adanrg.dmft.stored import impurity_name
from adanrg.interfaces.output.labels import (
    cell_of,
    has_anomalous_curves,
    has_phonon_propagator,
    is_superconducting,
    origin,
    stem,
)
from adanrg.interfaces.output.lattice_tables import lattice_tables, one_word
from adanrg.interfaces.output.summary import Stored
from adanrg.interfaces.readers.baths.anomalous import HAS_ANOMALOUS_PART
from adanrg.interfaces.tables.text import table_text
from adanrg.solver import FitResult, Hybridization, InputError, Result, SweepResult, Vertex
from adanrg.solver.sweep.result import TUNNELLING, tunnelling_of

_MARK = "adanrg export"
_LONGEST_TITLE = 2**16
_MATSUBARA_FREQUENCIES = 1024
# The first columns, whose places users rely on. All other static values follow them.
_LOOP_VALUES = "mu filling occupation kinetic_energy total_energy magnetization staggered_moment"
_SCAN_VALUES = (
    "backward converged iterations residual mu filling double_occupancy quasiparticle_weight "
    "spectral_at_zero magnetization staggered_moment kinetic_energy total_energy resistivity "
    "thermopower"
)
_BY_ORBITAL = (
    "orbital_filling orbital_double_occupancy orbital_quasiparticle_weight orbital_spectral_at_zero"
)
_RESPONSES = ("susceptibility", "propagator")

Columns = dict[str, np.ndarray]
Tables = Iterator[tuple[str, Columns]]


def export_tables(stored: Stored, source: Path, folder: Path, overwrite: bool) -> list[Path]:
    """Write `folder`/STEM.TABLE.dat for every table.

    Earlier exports of `source` are replaced, and with `overwrite` those of any result.
    """
    if isinstance(stored, ScanResult):
        tables = _scan(stored)
    elif isinstance(stored, PhaseDiagramResult):
        tables = _diagram(stored)
    elif isinstance(stored, Susceptibility):
        tables = _susceptibility(stored)
    elif isinstance(stored, Vertex):
        tables = _vertex(stored)
    elif isinstance(stored, FitResult):
        tables = _fit(stored)
    elif isinstance(stored, SweepResult):
        tables = _sweep(stored)
    else:
        tables = _loop(stored) if isinstance(stored, Solution) else _impurity(stored)
    files = {folder / f"{stem(source)}.{name}.dat": columns for name, columns in tables}
    title = f"{_MARK} of {origin(source, next(iter(files)))!a}"
    for file in files:
        _require_replaceable(file, title, overwrite)
    notes = [title, *(f"warning: {message}" for message in stored.warnings)]
    for file, columns in files.items():
        names = [
            part + name
            for name, column in columns.items()
            for part in (("Re", "Im") if np.iscomplexobj(column) else ("",))
        ]
        # So that the reader does not take half of a bath for the whole.
        is_half = file.with_name(f"{file.stem}_anomalous.dat") in files
        remark = [HAS_ANOMALOUS_PART] * (is_half and file.stem.endswith("hybridization"))
        text = table_text(columns.values(), "\n".join([*notes, *remark, " ".join(names)]))
        write_atomically(file, text.encode())
    return list(files)


def _require_replaceable(file: Path, title: str, overwrite: bool) -> None:
    require_writable(file)
    if file.exists() and file.stat().st_size:
        with file.open(encoding="ascii", errors="replace") as stream:
            found = stream.readline(_LONGEST_TITLE).rstrip()
        if not found.startswith(f"# {_MARK}"):
            raise InputError(f"{file} exists and is not an export: move it, or use --output")
        if found != f"# {title}" and not overwrite:
            raise InputError(
                f"{file} is a table of another result ({found[2:]}): use --output, or replace it "
                "with --overwrite"
            )


def _susceptibility(chi: Susceptibility) -> Tables:
    def at(q: np.ndarray) -> Columns:
        components = {f"q{axis + 1}": column for axis, column in enumerate(q.T)}
        return components | {"chi": chi.at(q), "chi_error": chi.error_at(q)}

    yield "leading", at(chi.leading[0][None]) | {"local": np.array([chi.local])}
    if not chi.dimensions:
        yield "special", at(chi.special_momenta)
        return
    path = chi.along()
    yield "path", {"distance": path.distance} | at(path.q)
    if chi.dimensions > 1:
        yield "plane", at(np.concatenate(chi.plane()[0]))


def _vertex(vertex: Vertex) -> Tables:
    def table(axes: list[str], values: Columns, suffix: str) -> Columns:
        grids = np.meshgrid(*[vertex.omega, vertex.nu, vertex.nu][: len(axes)], indexing="ij")
        columns = dict(zip(axes, grids, strict=True))
        for name, value in values.items():
            columns |= {f"_{name}": value + 0j, f"{name}_error": vertex.errors[name + suffix]}
        return {name: column.ravel() for name, column in columns.items()}

    channels = {"spin": vertex.spin, "charge": vertex.charge}
    yield "vertex", table(["omega", "nu", "nu_prime"], channels, "")
    yield "triangles", table(["omega", "nu"], vertex.triangles, "_triangle")
    yield "susceptibilities", table(["omega"], vertex.susceptibilities, "_susceptibility")
    green, sigma = (each.T[: len(vertex.nu)] for each in (vertex.green, vertex.self_energy))
    columns = _by_flavour("G", green, ["up", "dn"]) | _by_flavour("Sigma", sigma, ["up", "dn"])
    yield "green", {"nu": vertex.nu} | columns


def _fit(fit: FitResult) -> Tables:
    names = [one_word(name) for name in fit.names]
    values: dict[str, float] = {}
    for name, value, error in zip(names, fit.values, fit.errors.values(), strict=True):
        values |= {name: value, f"{name}_error": error}
    yield "values", _row(values | {"chi_squared": fit.chi_squared})
    yield "covariance", dict(zip(names, fit.covariance, strict=True))
    curves = ("measured", "measured_error", "curve", "curve_error", "residuals")
    yield "curve", {one_word(fit.against): fit.x} | {name: getattr(fit, name) for name in curves}


def _impurity(result: Any) -> Tables:
    labels, omega = _flavour_labels(result.model), {"omega": result.omega}
    yield "self_energy", omega | _elements("Sigma", result.self_energy, labels)
    yield _bath(bath := result.hybridization)
    if bath.anomalous is not None:
        parts = _by_flavour("Anomalous", bath.anomalous.reshape(len(bath.omega), -1) + 0j)
        yield "hybridization_anomalous", {"omega": bath.omega} | parts
    if not isinstance(result, Result):
        yield "values", _row({"occupation": result.occupation, **result.optional})
        return
    yield "green", omega | _elements("G", result.green, labels)
    kinds = [k for k in ("spin", "charge") if f"static_{k}_susceptibility" in result.errors]
    yield "error_bands", omega | _error_bands(result, labels) | _other_bands(result, labels, kinds)
    for table, symbol in (("spectral", "A"), ("spectral_raw", "A"), ("t_matrix", "T")):
        yield table, omega | _by_flavour(symbol, getattr(result, table), labels)
    if responses := {f"Chi_{kind}": getattr(result, f"{kind}_susceptibility") for kind in kinds}:
        yield "susceptibilities", omega | responses
    if result.correlators:
        yield "correlators", omega | {f"C_{n}": c + 0j for n, c in result.correlators.items()}
    imaginary: Any = result.matsubara(_MATSUBARA_FREQUENCIES)
    green = _elements("G", imaginary.green, labels)
    sigma = _elements("Sigma", imaginary.self_energy, labels)
    if has_anomalous_curves(result):
        yield from _anomalous(result)
        sigma |= _by_flavour("F", imaginary.anomalous_green + 0j)
        sigma |= _by_flavour("SigmaAnomalous", imaginary.anomalous_self_energy + 0j)
    yield "matsubara", {"omega_n": imaginary.omega} | green | sigma
    if result.has_subgap:
        yield from _subgap(result.subgap, labels)
    if has_phonon_propagator(result):
        yield "phonon_propagator", omega | _by_flavour("D", result.phonon_propagator + 0j)
        even = {"nu_n": imaginary.omega - imaginary.omega[0]}
        yield "phonon_matsubara", even | _by_flavour("D", imaginary.phonon_propagator + 0j)
    thermal = result.thermodynamics
    if len(thermal.temperature):
        values = {name: getattr(thermal, name) for name in ("temperature", *thermal.errors)}
        yield "thermodynamics", values | {f"{name}_error": e for name, e in thermal.errors.items()}
    if len(result.flow.scale):
        energies = {f"E_{i}": column for i, column in enumerate(result.flow.energies.T)}
        yield "flow", {"scale": result.flow.scale} | energies
    if result.tip:
        yield "tunnelling", tunnelling_of(result, result.tip)
    values = {"temperature": result.temperature} | _with_errors(result)
    for name, (value, error) in result.laboratory.items():
        values |= {name: value, f"{name}_error": error}
    yield "values", _row(values)


def _anomalous(stored: Result | Solution) -> Tables:
    """By orbital. Only an impurity has errors and a raw curve."""
    for name, symbol in (("anomalous_green", "F"), ("anomalous_self_energy", "SigmaAnomalous")):
        columns = {"omega": stored.omega} | _by_flavour(symbol, getattr(stored, name) + 0j)
        if isinstance(stored, Result):
            columns |= _by_flavour(f"{symbol}_error", getattr(stored, f"{name}_error"))
        if isinstance(stored, Result) and name == "anomalous_green":
            columns |= _by_flavour("F_raw", stored.anomalous_green_raw + 0j)
        yield name, columns


def _subgap(subgap: Any, labels: list[str]) -> Tables:
    errors = subgap.errors
    levels = {"energy": subgap.energies, "energy_error": errors["energies"]}
    levels |= {"spin": subgap.spins, "parity": subgap.parities}
    yield "subgap_levels", levels | {"gap": np.full(len(subgap.energies), subgap.gap)}
    poles = {"omega": subgap.poles, "omega_error": errors["poles"]}
    poles |= _by_flavour("weight", subgap.weights, labels)
    poles |= _by_flavour("weight_error", errors["weights"], labels)
    yield "subgap_poles", poles | _by_flavour("anomalous_weight", subgap.anomalous_weights + 0j)


def _bath(bath: Hybridization) -> tuple[str, Columns]:
    """Delta with its constant, in the form that `read_hybridization` takes."""
    onsite = np.asarray(bath.onsite)
    if bath.poles is not None:
        energies, couplings = bath.poles
        columns = couplings.reshape(len(energies), -1 if len(energies) else 0)
        constants = {
            name: np.repeat(c, len(energies)) for name, c in _row({"onsite": onsite}).items()
        }
        return "poles", {"energy": energies} | _by_flavour("V", columns) | constants
    matrices = bath.delta(bath.omega)
    if matrices.ndim < 3:
        matrices = diagonal_matrices(matrices.reshape(len(matrices), -1))
    gamma = (
        bath.gamma
        if bath.gamma.ndim == 3
        else bath.gamma.reshape(len(matrices), -1, 1) * np.eye(matrices.shape[1])
    )
    # At a step the table has two values, and the transform only one.
    delta = (matrices + matrices.conj().swapaxes(1, 2)) / 2 - 1j * gamma
    onsite = onsite if onsite.ndim == 2 else np.diag(np.atleast_1d(onsite))
    size = max(len(onsite), delta.shape[1])
    delta = np.kron(delta, np.eye(size // delta.shape[1])) + np.kron(
        onsite, np.eye(size // len(onsite))
    )
    labels = [str(i) for i in range(size)]
    return "hybridization", {"omega": bath.omega} | _elements("Delta", delta, labels)


def _loop(solution: Solution) -> Tables:
    labels, omega = _flavour_labels(cell_of(solution)), {"omega": solution.omega}
    yield "spectral", omega | _by_flavour("A", solution.spectral, labels)
    if cell_of(solution).is_plain:
        yield "green", omega | _elements("G", solution.green_matrix, labels)
        yield "self_energy", omega | _elements("Sigma", solution.self_energy_matrix, labels)
    else:  # the matrices of a large cell would have thousands of columns
        yield "green", omega | _by_flavour("G", solution.green, labels)
        yield "self_energy", omega | _by_flavour("Sigma", solution.self_energy, labels)
    if all(isinstance(result, Result) for result in solution.impurities):
        yield "error_bands", omega | _error_bands(solution, labels)
    if is_superconducting(solution):
        yield from _anomalous(solution)
    iterations = np.arange(1, solution.iterations + 1)
    yield "residuals", {"iteration": iterations, "residual": solution.residuals}
    if "correlated" in solution.snapshot.problem or solution.double_counting.any():
        of_sites = ("equivalent_sites", "double_counting", "moments")
        yield "sites", {name: np.array(getattr(solution, name), float) for name in of_sites}
    yield from lattice_tables(solution, labels)
    values = {name: getattr(solution, name) for name in ("converged", "iterations", "temperature")}
    first = _LOOP_VALUES + " pairing" * is_superconducting(solution) + " resistivity thermopower"
    yield "values", _row(values | _in_order(first, solution.statics, solution.errors))
    for index, result in enumerate(solution.impurities):
        yield from ((f"{impurity_name(index)}_{name}", table) for name, table in _impurity(result))


def _scan(scan: ScanResult) -> Tables:
    cell, parts = cell_of(scan.last), defaultdict[str, list[Columns]](list)
    first = _SCAN_VALUES + " pairing" * is_superconducting(scan.last)
    first += f" {_BY_ORBITAL}" * (cell.orbitals > 1)
    for number, point in enumerate(scan.points):
        labels, omega = _labels_for(point, cell), {"omega": point.omega}
        statics = _in_order(first, {"backward": point.backward} | point.statics, point.errors)
        tables = {
            "scan": _row(statics),
            "scan_spectral": omega | _by_flavour("A", point.spectral, labels),
            "scan_self_energy": omega | _by_flavour("Sigma", point.self_energy + 0j, labels),
        }
        if point.spectral_error is not None:
            tables["scan_error_bands"] = omega | _error_bands(point, labels)
        # A scanned filling is the target; the one that was reached has a column too.
        place = {"point": number, f"scanned_{one_word(scan.parameter)}": point.value}
        _add_point(parts, place, tables | _responses("scan", point))
    yield from ((name, _stacked(tables)) for name, tables in parts.items())
    yield from ((f"last_{name}", columns) for name, columns in _loop(scan.last))


def _diagram(diagram: PhaseDiagramResult) -> Tables:
    rows, first = [], f"{_SCAN_VALUES} pairing {_BY_ORBITAL} coexistence"
    stable, line = diagram.stable, diagram.transition
    for number, branch in enumerate(diagram.branches):
        for point, value in enumerate(branch.columns.get("value", ())):
            # The way back passes the places of the way there in reverse.
            place = min(point, 2 * (len(diagram.values) - 1) - point)
            row = {"branch": number, f"scanned_{one_word(diagram.branch_parameter)}": branch.value}
            row |= {"point": point, f"scanned_{one_word(diagram.parameter)}": value}
            statics = {n: column[point] for n, column in branch.columns.items() if n != "value"}
            statics["coexistence"] = place in branch.coexisting
            statics |= {"stable": stable[number, place], "transition": line[number]}
            errors = {n: e[point] for n, e in branch.errors.items() if not np.isnan(e).all()}
            rows.append(_row(row | _in_order(first, statics, errors)))
    if not rows:
        raise InputError("the phase diagram has no finished point yet")
    yield "diagram", _stacked(rows)


def _sweep(sweep: SweepResult) -> Tables:
    names = [f"swept_{one_word(name)}" for name in np.ravel(sweep.parameter).tolist()]
    parts: dict[str, list[Columns]] = defaultdict(list)
    for number, point in enumerate(sweep.points):
        labels = _labels_for(point, sweep.last.model)
        curves = {"omega": point.omega}
        for name, symbol in (("spectral", "A"), ("t_matrix", "T")):
            for key, title in ((name, symbol), (f"{name}_error", f"{symbol}_error")):
                curves |= (
                    _by_flavour(title, point.curves[key], labels) if key in point.curves else {}
                )
        tables = {"sweep": _row(_with_errors(point, np.nan)), "sweep_spectral": curves}
        if "bias" in point.curves:
            tables["sweep_tunnelling"] = {name: point.curves[name] for name in TUNNELLING}
        if point.subgap is not None:
            tables |= {f"sweep_{name}": table for name, table in _subgap(point.subgap, labels)}
        place = {"point": number, **dict(zip(names, np.ravel(point.value), strict=True))}
        _add_point(parts, place, tables | _responses("sweep", point))
    yield from ((name, _stacked(tables)) for name, tables in parts.items())
    yield from ((f"last_{name}", columns) for name, columns in _impurity(sweep.last))


def _labels_for(point: Point, model: Any) -> list[str]:
    """A function of the value may give models of several sizes."""
    return _flavour_labels(model) * (model.flavours == point.spectral.shape[1])


def _responses(kind: str, point: Point) -> dict[str, Columns]:
    """The susceptibilities and the named correlators, with the errors of their imaginary parts."""
    curves = {
        n: (c, point.curves[f"{n}_error"])
        for n, c in point.curves.items()
        if n.endswith(_RESPONSES)
    }
    named = {f"C_{n}": (c, point.correlator_errors[n]) for n, c in point.correlators.items()}
    tables: dict[str, Columns] = {}
    for table, members in ((f"{kind}_susceptibilities", curves), (f"{kind}_correlators", named)):
        for name, (curve, error) in members.items():
            columns = tables.setdefault(table, {"omega": point.omega})
            for title, values in ((name, curve + 0j), (f"Im{name}_error", error)):
                columns |= {title: values} if values.ndim == 1 else _by_flavour(title, values)
    return tables


def _add_point(
    parts: dict[str, list[Columns]], place: dict[str, Any], tables: dict[str, Columns]
) -> None:
    for name, table in tables.items():
        rows = len(next(iter(table.values())))
        parts[name].append({key: np.full(rows, float(v)) for key, v in place.items()} | table)


def _with_errors(result: Result | Point, missing: float | None = None) -> dict[str, Any]:
    """Each static value, followed by its error."""
    values, errors = {}, result.errors
    for name, value in result.statics.items():
        # Two columns even if it is real, so that a phase moves no other column.
        values[name] = value + 0j if name == "pairing" else value
        if (error := errors.get(name, missing)) is not None:
            values[f"{name}_error"] = error
    return values


def _in_order(first: str, statics: dict[str, Any], errors: dict[str, Any]) -> dict[str, Any]:
    values = dict.fromkeys(first.split(), np.nan) | statics
    return values | {f"{name}_error": error for name, error in errors.items()}


def _stacked(parts: list[Columns]) -> Columns:
    """One below the other, with NaN in the columns that a part lacks."""
    blanks = [np.full(len(next(iter(part.values()))), np.nan) for part in parts]
    return {
        key: np.concatenate([p.get(key, blank) for p, blank in zip(parts, blanks, strict=True)])
        for key in dict.fromkeys(key for part in parts for key in part)
    }


def _error_bands(curves: Any, labels: list[str]) -> Columns:
    spectral = _by_flavour("A_error", curves.spectral_error, labels)
    return spectral | _by_flavour("ImSigma_error", curves.self_energy_error, labels)


def _other_bands(result: Result, labels: list[str], kinds: list[str]) -> Columns:
    bands = _by_flavour("A_raw_error", result.spectral_raw_error, labels)
    bands |= _by_flavour("T_error", result.t_matrix_error, labels)
    bands |= {f"ImChi_error_{k}": getattr(result, f"{k}_susceptibility_error") for k in kinds}
    if has_phonon_propagator(result):
        bands |= _by_flavour("ImD_error", result.phonon_propagator_error)
    return bands | {f"ImC_error_{name}": band for name, band in result.correlator_errors.items()}


def _flavour_labels(model: Any) -> list[str]:
    spins = ("up", "dn") if model.spinful else ("",)
    return [f"{orbital}{spin}" for orbital in range(model.orbitals) for spin in spins]


def _by_flavour(symbol: str, table: np.ndarray, labels: list[str] | None = None) -> Columns:
    names = labels or [str(i) for i in range(table.shape[1])]
    return {f"{symbol}_{name}": column for name, column in zip(names, table.T, strict=True)}


def _elements(symbol: str, matrices: np.ndarray, labels: list[str]) -> Columns:
    """The diagonal, or every element if any other is not zero."""
    diagonal = np.einsum("nii->ni", matrices) + 0j
    if np.count_nonzero(matrices) == np.count_nonzero(diagonal):
        return _by_flavour(symbol, diagonal, labels)
    pairs = [f"{row}_{column}" for row in labels for column in labels]
    return _by_flavour(symbol, matrices.reshape(len(matrices), -1) + 0j, pairs)


def _row(values: dict[str, Any]) -> Columns:
    """One row. The elements of an array get a column each."""
    return {
        "_".join([name, *map(str, index)]): np.array([number * 1.0])
        for name, value in values.items()
        for index, number in np.ndenumerate(value)
    }
