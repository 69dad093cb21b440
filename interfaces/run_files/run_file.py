"""TOML run files. The keys of each table are the arguments of the class that it builds."""

import inspect
import re
import tomllib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from adanrg.dmft import DMFT, PhaseDiagram, Scan
from adanrg.dmft.iteration.start import STARTS
from adanrg.interfaces.exchange.edmft import EDMFT
from adanrg.interfaces.exchange.host import Host
from adanrg.interfaces.exchange.ljubljana import Ljubljana
from adanrg.interfaces.readers.baths.anomalous import with_anomalous
from adanrg.interfaces.readers.baths.file import read_hybridization
from adanrg.interfaces.run_files.keys import MISSING, build, choose, require_keys
from adanrg.interfaces.run_files.lattice_table import build_lattice
from adanrg.interfaces.run_files.sweep_table import (
    evenly_spaced,
    is_in_terms,
    require_own_name,
    with_value,
)
from adanrg.interfaces.tables.text import read_text
from adanrg.solver import Hybridization, InputError, NRGSolver, Sweep
from adanrg.solver.bath.adjusted import adjusted
from adanrg.solver.errors import unknown
from adanrg.solver.model.models import MODELS
from adanrg.solver.spectra.broadening import BROADENINGS
from adanrg.solver.sweep.parameters import bath_parameters, checked_values, split

MAX_BYTES = 2**24

_TABLES = {
    "solve": ("model", "solver", "broadening", "hybridization", "sweep"),
    "dmft": ("model", "solver", "broadening", "lattice", "dmft", "scan", "phase_diagram"),
    "exchange": ("model", "solver", "broadening", "host"),
}
_BATHS: dict[str, Callable[..., Hybridization]] = {
    "flat": Hybridization.flat,
    "semicircular": Hybridization.semicircular,
    "bcs": Hybridization.bcs,
    "poles": Hybridization.from_poles,
    "table": Hybridization,
}
_HOSTS: dict[str, Callable[..., Host]] = {"eDMFT": EDMFT, "Ljubljana": Ljubljana}
_SERIES = {"scan": Scan, "phase_diagram": PhaseDiagram, "sweep": Sweep}
_OWN_OF_A_SERIES = ("loop", "scan", "solver", "hybridization")  # what other tables provide
_SWEPT_IN_BATHS = {
    Hybridization.flat: ("gamma",),
    Hybridization.semicircular: ("gamma",),
    Hybridization.bcs: ("gamma", "gap"),
}
_OF_BATHS = ("gamma", "gap", "phase", "half_bandwidth", "onsite")
_STRUCTURE = ("hamiltonian", "orbitals", "channels", "spinful", "boson_levels")  # never varied
_GRID_KEYS = ("band_edge", "self_consistent")


class RunFile:
    """A parsed run file for one command. Nothing is computed until it has been checked whole."""

    def __init__(self, path: Path, command: str | None = None) -> None:
        """Without a `command`, the file's tables tell which one it is for."""
        self.path = path
        self.inputs: list[Path] = []  # the files that it has named so far
        self.text = read_text(path, MAX_BYTES)
        self._tables = self._parse()
        if command is None:
            loop_only = set(_TABLES["dmft"]) - set(_TABLES["solve"])
            command = "dmft" if loop_only & set(self._tables) else "solve"
            command = "exchange" if "host" in self._tables else command
        self.command = command
        for name, table in self._tables.items():
            if name == "model" and _is_list_of_tables(table):
                if command != "dmft":
                    raise InputError(f"{path}: only a loop has several sites: write [model]")
                continue
            if not isinstance(table, dict):
                raise InputError(f"{path}: the key {name!r} must stand in a table such as [solver]")
            if name not in _TABLES[command]:
                owner = [other for other, names in _TABLES.items() if name in names]
                if owner:
                    raise InputError(f"{path}: the table [{name}] is for 'adanrg {owner[0]}'")
                raise InputError(f"{path}: {unknown('table', name, _TABLES[command])}")
        if "phase_diagram" in self._tables and "scan" not in self._tables:
            raise InputError(f"{path}: [phase_diagram] needs a [scan], which it repeats")
        for name in (name for name in _SERIES if name in self._tables):
            with self._table(name) as table:
                if isinstance(table.get("values"), dict):
                    self._tables[name]["values"] = build(evenly_spaced, table["values"], also=())
                # Before the first value stands in for the parameter in another table.
                require_keys(_SERIES[name], table, (), _OWN_OF_A_SERIES)
                checked_values(self._tables[name]["values"])

    @property
    def is_sweep(self) -> bool:
        return "sweep" in self._tables

    def solver(self, **given: Any) -> NRGSolver:
        """That of the first site."""
        self._require_known_parameters()
        model = self._model(0)
        with self._table("broadening", required=False) as table:
            broadening = build(choose(table, BROADENINGS, "Unbiased"), table)
        with self._table("solver", required=not self._series) as table:
            table |= self._scanned("temperature", unless_in=table)
            # A forgotten temperature must not silently mean the ground state.
            table.setdefault("temperature", MISSING)
            return build(NRGSolver, table, model=model, broadening=broadening, comm=None, **given)

    def hybridization(self) -> Hybridization:
        with self._table("hybridization") as table:
            if "file" not in table and str(table.get("name")).strip().lower() != "file":
                kind = choose(table, _BATHS | {"file": read_hybridization})
                for name in _SWEPT_IN_BATHS.get(kind, ()):
                    table |= self._scanned(name, unless_in=table)
                if kind is Hybridization and isinstance(table.get("anomalous"), str):
                    second = self._beside("anomalous", table.pop("anomalous"))
                    return with_anomalous(build(kind, table), second)
                return build(kind, table)
            choose(table, dict.fromkeys(("file", "table"), read_hybridization), "file")
            if "file" not in table:
                raise InputError("needs the key 'file'")
            path, grid = self._beside("file", table.pop("file")), _taken(table, _GRID_KEYS)
            if "anomalous" in table:
                table["anomalous"] = self._beside("anomalous", table["anomalous"])
            also = ("name", "file", *_GRID_KEYS)
            return adjusted(build(read_hybridization, table, also, path=path), **grid)

    def sweep(self, solver: NRGSolver, bath: Hybridization) -> Sweep:
        def solver_at(value: float) -> NRGSolver:
            table = dict(self._tables["model"])
            table["hamiltonian"] = with_value(table["hamiltonian"], name, value)
            return solver.replace(model=build(choose(table, MODELS), table))

        with self._table("sweep") as table:
            if name := self._name_in_terms:
                require_own_name(name, ["temperature", *bath_parameters(bath)])
            return build(Sweep, table, (), solver=solver_at if name else solver, hybridization=bath)

    def host(self) -> tuple[Host, Callable[[Hybridization], Hybridization]]:
        """The host, and what turns its bath into one for a step of a loop."""
        with self._table("host") as table:
            grid: dict[str, Any] = {"self_consistent": True} | _taken(table, _GRID_KEYS)
            adjusted(
                Hybridization.flat(0), **grid
            )  # refuses bad values here, with the table's name
            host = build(choose(table, _HOSTS), table, ("name", *_GRID_KEYS))
            return host, partial(adjusted, **grid)

    def loop_or_scan(self, solver: NRGSolver) -> DMFT | Scan | PhaseDiagram:
        solvers: Any = solver
        if isinstance(models := self._tables["model"], list) and len(models) > 1:
            others = [solver.replace(model=self._model(site)) for site in range(1, len(models))]
            solvers = [solver, *others]
        with self._table("lattice", required=False) as table:
            lattice = build_lattice(table, self._beside)
        with self._table("dmft", required="scan" not in self._tables) as table:
            table.pop("start", None)
            scanned = [series.get("parameter") for series in self._series]
            for fixed, varied in (("mu", "filling"), ("filling", "mu")):
                if fixed in table and varied in scanned:
                    raise InputError(f"cannot fix {fixed} in a scan of {varied}: remove it")
            table |= self._scanned("mu", "filling", unless_in=table)
            loop = build(DMFT, table, also=["start"], lattice=lattice, solver=solvers)
        if "scan" not in self._tables:
            return loop
        with self._table("scan") as table:
            scan = build(Scan, table, loop=loop)
        if "phase_diagram" not in self._tables:
            return scan
        with self._table("phase_diagram") as table:
            return build(PhaseDiagram, table, (), scan=scan)

    def start(self) -> str | Path:
        with self._table("dmft", required=False) as table:
            start = table.get("start", "metal")
            return start if start in STARTS else self._beside("start", start)

    def _require_known_parameters(self) -> None:
        """A misspelt one would be missed in another table, which would get the blame."""
        known = ["temperature", *(_OF_BATHS if self.is_sweep else ("mu", "filling"))]
        tables = self._tables.get("model")
        for site in range(len(tables) if isinstance(tables, list) else 1):
            with self._table("model", site=site) as table:
                arguments = inspect.signature(choose(table, MODELS)).parameters
            known += [name for name in arguments if name not in (*known, *_STRUCTURE)]
        for name in (name for name in _SERIES if name in self._tables):
            given = str(self._tables[name]["parameter"])
            if split(given)[0] not in known and not self._name_in_terms:
                if "hamiltonian" in table:
                    self._model(site)  # names the word in the terms that was left without a value
                with self._table(name):
                    raise InputError(unknown("parameter", given, known))

    def _model(self, site: int) -> Any:
        with self._table("model", site=site) as table:
            kind = choose(table, MODELS)
            for name in inspect.signature(kind).parameters:
                table |= self._scanned(name, unless_in=table)
            for name, value in self._scanned(self._name_in_terms, unless_in=()).items():
                table["hamiltonian"] = with_value(table["hamiltonian"], name, value)
            return build(kind, table)

    @property
    def _series(self) -> list[dict[str, Any]]:
        """The tables that vary a parameter."""
        return [self._tables[name] for name in _SERIES if name in self._tables]

    @property
    def _name_in_terms(self) -> str:
        """A sweep's parameter, if it stands in the terms of an `Impurity`."""
        name = self._tables.get("sweep", {}).get("parameter")
        is_there = self.is_sweep and is_in_terms(name, self._tables["model"].get("hamiltonian"))
        return name if is_there else ""

    def _scanned(self, *names: str, unless_in: Collection[str]) -> dict[str, Any]:
        """The first value of a scan or sweep, so that its parameter need not be given twice."""
        for series in () if set(names) & set(unless_in) else self._series:
            name, values = series.get("parameter"), series.get("values")
            if name and name in names and isinstance(values, list) and values:
                return {name: values[0]}
        return {}

    def _beside(self, key: str, name: object) -> Path:
        """Relative paths count from the run file."""
        if not isinstance(name, str) or "\0" in name:
            raise InputError(f"{key} must be the name of a file, not {name!r}")
        self.inputs.append(self.path.parent / name)
        return self.inputs[-1]

    def _parse(self) -> dict[str, Any]:
        try:
            return tomllib.loads(self.text)
        except RecursionError:
            raise InputError(f"{self.path}: not valid TOML: nested too deeply") from None
        except ValueError as error:
            number = re.search(r"line (\d+)", str(error))
            lines = self.text.split("\n")
            line = lines[int(number[1]) - 1] if number else lines[-1]
            raise InputError(f"{self.path}: not valid TOML: {error}: {line.strip()[:80]}") from None

    @contextmanager
    def _table(self, name: str, required: bool = True, site: int = 0) -> Iterator[dict[str, Any]]:
        """A copy of one table. Errors raised while it is used name the file and the table."""
        if required and name not in self._tables:
            raise InputError(f"{self.path}: the table [{name}] is missing")
        table, title = self._tables.get(name, {}), f"[{name}]"
        if isinstance(table, list):
            table, title = table[site], f"[{title}] of site {site}:"
        try:
            yield dict(table)
        except InputError as error:
            raise InputError(f"{self.path}: {title} {error}") from None


def _is_list_of_tables(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(v, dict) for v in value)


def _taken(table: dict[str, Any], keys: Collection[str]) -> dict[str, Any]:
    return {key: table.pop(key) for key in keys if key in table}
