"""A stored result as plain tables; docs/command-line.md lists them."""

from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from adanrg.dmft import PhaseDiagramResult, ScanResult, Solution
from adanrg.dmft.io.solutions import impurity_name
from adanrg.dmft.observables.transport import direct_current_or_reason
from adanrg.interfaces.output.labels import (
    cell_of,
    has_anomalous_curves,
    has_kondo_temperature,
    has_phonon_propagator,
    is_superconducting,
)
from adanrg.interfaces.output.lattice_tables import lattice_tables, one_word
from adanrg.interfaces.output.names import origin, stem
from adanrg.interfaces.output.summary import Stored, warnings_of
from adanrg.interfaces.readers.baths.anomalous import HAS_ANOMALOUS_PART
from adanrg.interfaces.tables.writing import table_text
from adanrg.solver import Hybridization, InputError, Result, SweepResult
from adanrg.solver.io.replacing import require_writable, write_atomically
from adanrg.solver.numerics.matrices import diagonal_matrices
from adanrg.solver.result import known_kondo_temperature

_MARK = "adanrg export"
_LONGEST_TITLE = 2**16
_MATSUBARA_FREQUENCIES = 1024
_LOOP_VALUES = (
    "converged",
    "iterations",
    "temperature",
    "mu",
    "filling",
    "occupation",
    "kinetic_energy",
    "total_energy",
    "magnetization",
    "staggered_moment",
)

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
    elif isinstance(stored, SweepResult):
        tables = _sweep(stored)
    else:
        tables = _loop(stored) if isinstance(stored, Solution) else _impurity(stored)
    files = {folder / f"{stem(source)}.{name}.dat": columns for name, columns in tables}
    title = f"{_MARK} of {origin(source, next(iter(files)))!a}"
    for file in files:
        _require_replaceable(file, title, overwrite)
    notes = [title, *(f"warning: {message}" for message in warnings_of(stored))]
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
    statics: dict[str, Any] = {"temperature": result.temperature}
    for name, error in result.errors.items():
        statics |= _with_error(name, getattr(result, name), error)
    if has_kondo_temperature(result):
        statics["kondo_temperature"] = known_kondo_temperature(result)
    yield "values", _row(statics)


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
    transport = direct_current_or_reason(solution.snapshot.dressed, solution.mu)
    values = {name: getattr(solution, name, np.nan) for name in _LOOP_VALUES}
    if is_superconducting(solution):
        values["pairing"] = solution.pairing
    if "correlated" in solution.snapshot.problem or solution.double_counting.any():
        of_sites = ("equivalent_sites", "double_counting", "moments")
        yield "sites", {name: np.array(getattr(solution, name), float) for name in of_sites}
    yield from lattice_tables(solution, labels)
    yield (
        "values",
        _row(values | {n: getattr(transport, n) for n in ("resistivity", "thermopower")}),
    )
    for index, result in enumerate(solution.impurities):
        yield from ((f"{impurity_name(index)}_{name}", table) for name, table in _impurity(result))


def _scan(scan: ScanResult) -> Tables:
    labels = _flavour_labels(cell_of(scan.last))
    hidden = ("value",) if is_superconducting(scan.last) else ("value", "pairing")
    rows, spectra, sigmas, bands = [], [], [], []
    for number, point in enumerate(scan.points):
        names = [f.name for f in fields(point) if f.type in (float, bool, int)]
        names = [name for name in names if name not in hidden]
        if cell_of(scan.last).orbitals > 1:
            names += [field.name for field in fields(point) if field.name.startswith("orbital_")]
        # A scanned filling is the target; the one that was reached has a column too.
        place = {"point": number, f"scanned_{scan.parameter}": point.value}
        rows.append(_row(place | {name: getattr(point, name) for name in names}))
        mesh = {name: np.full(len(point.omega), value) for name, value in place.items()}
        mesh["omega"] = point.omega
        spectra.append(mesh | _by_flavour("A", point.spectral, labels))
        sigmas.append(mesh | _by_flavour("Sigma", point.self_energy + 0j, labels))
        if point.spectral_error is not None:
            bands.append(mesh | _error_bands(point, labels))
    curves = {"scan_spectral": spectra, "scan_self_energy": sigmas, "scan_error_bands": bands}
    for name, parts in ({"scan": rows} | curves).items():
        if parts:
            yield name, _stacked(parts)
    yield from ((f"last_{name}", columns) for name, columns in _loop(scan.last))


def _diagram(diagram: PhaseDiagramResult) -> Tables:
    rows = []
    for number, branch in enumerate(diagram.branches):
        for point, value in enumerate(branch.columns.get("value", ())):
            # The way back passes the places of the way there in reverse.
            place = min(point, 2 * (len(diagram.values) - 1) - point)
            row = {"branch": number, f"scanned_{diagram.branch_parameter}": branch.value}
            row |= {"point": point, f"scanned_{diagram.parameter}": value}
            row |= {n: column[point] for n, column in branch.columns.items() if n != "value"}
            rows.append(_row(row | {"coexistence": place in branch.coexisting}))
    if not rows:
        raise InputError("the phase diagram has no finished point yet")
    yield "diagram", _stacked(rows)


def _sweep(sweep: SweepResult) -> Tables:
    swept = f"swept_{one_word(sweep.parameter)}"
    parts: dict[str, list[Columns]] = {"sweep": [], "sweep_spectral": []}
    for number, point in enumerate(sweep.points):
        # A function of the value may give models of several sizes.
        labels = _flavour_labels(sweep.last.model)
        labels = labels if len(labels) == point.spectral.shape[1] else []
        statics: dict[str, Any] = {}
        for name, value in point.statics.items():
            statics |= _with_error(name, value, point.errors[name])
        curves = {"omega": point.omega} | _by_flavour("A", point.spectral, labels)
        curves |= _by_flavour("A_error", point.spectral_error, labels)
        if point.t_matrix is not None:
            curves |= _by_flavour("T", point.t_matrix, labels)
        if point.t_matrix_error is not None:
            curves |= _by_flavour("T_error", point.t_matrix_error, labels)
        tables = {"sweep": _row(statics), "sweep_spectral": curves}
        if point.subgap is not None:
            tables |= {f"sweep_{name}": table for name, table in _subgap(point.subgap, labels)}
        for name, table in tables.items():
            rows = len(next(iter(table.values())))
            place = {"point": np.full(rows, float(number)), swept: np.full(rows, point.value)}
            parts.setdefault(name, []).append(place | table)
    yield from ((name, _stacked(tables)) for name, tables in parts.items())
    yield from ((f"last_{name}", columns) for name, columns in _impurity(sweep.last))


def _with_error(name: str, value: Any, error: Any) -> dict[str, Any]:
    """The pairing takes two columns even if it is real, so that a phase moves no other column."""
    return {name: value + 0j if name == "pairing" else value, f"{name}_error": error}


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
