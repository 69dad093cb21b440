"""TOML run files. The keys of each table are the arguments of the class that it builds."""

import inspect
import re
import tomllib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from adanrg.core.errors import unknown
from adanrg.core.parameters import split
from adanrg.dmft import DMFT, PhaseDiagram, Scan
from adanrg.dmft.iteration.start import STARTS
from adanrg.interfaces.exchange.edmft import EDMFT
from adanrg.interfaces.exchange.host import Host
from adanrg.interfaces.exchange.ljubljana import Ljubljana
from adanrg.interfaces.readers.baths.anomalous import with_anomalous
from adanrg.interfaces.readers.baths.file import read_hybridization
from adanrg.interfaces.readers.measurement import read_measurement
from adanrg.interfaces.run_files.keys import (
    MISSING,
    build,
    checked_axes,
    choose,
    evenly_spaced,
    is_in_terms,
    require_keys,
    require_own_name,
    with_value,
)
from adanrg.interfaces.run_files.lattice_table import build_lattice
from adanrg.interfaces.run_files.response_table import ImpurityResponse, Response
from adanrg.interfaces.tables.text import read_text
from adanrg.solver import Hybridization, InputError, NRGSolver, Sweep
from adanrg.solver.bath.hybridization import adjusted
from adanrg.solver.fitting.experiment import INSTRUMENT
from adanrg.solver.fitting.least_squares import Fit
from adanrg.solver.model.models import MODELS
from adanrg.solver.observables.tunnelling import MAX_BIASES, Tip
from adanrg.solver.spectra.broadening import BROADENINGS
from adanrg.solver.sweep.problems import bath_parameters
from adanrg.solver.sweep.sweep import problem_at

MAX_BYTES = 2**24

_OF_A_SOLVER = ("model", "solver", "broadening")
_TABLES = {
    "solve": (*_OF_A_SOLVER, "hybridization", "sweep", "tunnelling", "response"),
    "vertex": (*_OF_A_SOLVER, "hybridization", "vertex"),
    "fit": (*_OF_A_SOLVER, "hybridization", "fit"),
    "dmft": (*_OF_A_SOLVER, "lattice", "dmft", "scan", "phase_diagram", "response"),
    "exchange": (*_OF_A_SOLVER, "host"),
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
_OWN_OF_A_SERIES = ("loop", "scan", "solver", "hybridization", "tip")  # what other tables provide
_SWEPT_IN_BATHS = {
    Hybridization.flat: ("gamma",),
    Hybridization.semicircular: ("gamma",),
    Hybridization.bcs: ("gamma", "gap"),
}
_OF_BATHS = ("gamma", "gap", "phase", "half_bandwidth", "onsite")
_OF_LOOPS = [
    "mu",
    "filling",
    "double_counting",
    "half_bandwidth",
    "t",
    "t_prime",
    "t_star",
    "crystal_field",
]
_STRUCTURE = ("hamiltonian", "orbitals", "channels", "spinful", "boson_levels")  # never varied
_AXES = ("parameter", "values")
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
            own = {"host": "exchange", "fit": "fit", "vertex": "vertex"}
            command = next((own[name] for name in own if name in self._tables), command)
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
        self._first: dict[str, float] = {}  # the first value of each parameter that is varied
        for name in (name for name in _SERIES if name in self._tables):
            with self._table(name) as table:
                require_keys(_SERIES[name], table, (), _OWN_OF_A_SERIES)
                self._tables[name]["values"], first = checked_axes(name, **_taken(table, _AXES))
                self._first |= first

    @property
    def is_sweep(self) -> bool:
        return "sweep" in self._tables

    def solver(self, **given: Any) -> NRGSolver:
        """That of the first site."""
        self._require_known_parameters()
        model = self._model(0)
        with self._table("broadening", required=False) as table:
            broadening = build(choose(table, BROADENINGS, "Unbiased"), table)
        with self._table("solver", required=not self._first) as table:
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
        def problem(*values: float) -> tuple[NRGSolver, Hybridization]:
            varied = dict(zip(self._first, values, strict=True))
            parts = solver.replace(model=self._model(0, varied)), bath
            for name in (name for name in varied if name not in self._names_in_terms):
                parts = problem_at(*parts, name, varied[name])
            return parts

        tip = self.tip()
        with self._table("sweep") as table:
            for name in self._names_in_terms:
                require_own_name(name, ["temperature", *bath_parameters(bath)])
            if not self._names_in_terms:
                return build(Sweep, table, (), solver=solver, hybridization=bath, tip=tip)
        parts = {"solver": lambda *v: problem(*v)[0], "hybridization": lambda *v: problem(*v)[1]}
        with self._table("sweep") as table:
            return build(Sweep, table, (), **parts, tip=tip)

    def tip(self) -> Tip | None:
        if "tunnelling" not in self._tables:
            return None
        with self._table("tunnelling") as table:
            if isinstance(table.get("bias"), dict):
                table["bias"] = evenly_spaced(table["bias"], MAX_BIASES)
            return build(Tip, table, ())

    def impurity_response(self) -> ImpurityResponse:
        with self._table("response", required=False) as table:
            if table and self.is_sweep:
                raise InputError("is for a single solve: remove it or [sweep]")
            return build(ImpurityResponse, table, ())

    def fit(self, solver: NRGSolver, bath: Hybridization) -> Fit:
        def job(file: str, against: str, parameters: Any) -> Fit:
            data = read_measurement(self._beside("file", file), **reading)
            return Fit(solver, bath, data, against, parameters, instrument)

        with self._table("fit") as table:
            reading, instrument = _taken(table, ("columns", "unit")), _taken(table, INSTRUMENT)
            return build(job, table, ("columns", "unit", *INSTRUMENT))

    def vertex(self, solver: NRGSolver, bath: Hybridization) -> tuple[tuple[int, int], Path | None]:
        """The box, and any archive for TRIQS."""

        def checked(fermionic: int = 8, bosonic: int = 2, triqs: str | None = None) -> Any:
            solver.estimate(bath, (fermionic, bosonic))
            if not isinstance(triqs, str | None):
                raise InputError(f"triqs must be the name of a file, not {triqs!r}")
            return (fermionic, bosonic), triqs and Path(triqs)

        with self._table("vertex", required=False) as table:
            return build(checked, table, ())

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
        def solvers(varied: dict[str, float] | None = None) -> Any:
            each = [solver.replace(model=self._model(site, varied)) for site in self._sites]
            return each if len(each) > 1 else each[0]

        with self._table("lattice", required=False) as table:
            lattice = build_lattice(table, self._beside)
        by_site = solvers()
        with self._table("dmft", required="scan" not in self._tables) as table:
            table.pop("start", None)
            for fixed, varied in (("mu", "filling"), ("filling", "mu")):
                if fixed in table and varied in self._first:
                    raise InputError(f"cannot fix {fixed} in a scan of {varied}: remove it")
            table |= self._scanned("mu", "filling", unless_in=table)
            table |= self._scanned("double_counting", unless_in=table)
            loop_with = partial(build, DMFT, table, also=["start"], lattice=lattice)
            loop = loop_with(solver=by_site)
        if "scan" not in self._tables:
            return loop
        with self._table("scan") as table:
            if (name := table["parameter"]) in self._names_in_terms:
                require_own_name(name, ["temperature", "mu", "filling", "double_counting"])
                loop = lambda value: loop_with(solver=solvers({name: value}))  # noqa: E731
            scan = build(Scan, table, loop=loop)
        if "phase_diagram" not in self._tables:
            return scan
        with self._table("phase_diagram") as table:
            return build(PhaseDiagram, table, (), scan=scan)

    def response(self, loop: DMFT | Scan | PhaseDiagram) -> Response | None:
        if "response" not in self._tables:
            return None
        with self._table("response") as table:
            if not isinstance(loop, DMFT):
                raise InputError("is for a single loop: remove it or [scan]")
            return build(Response, table, loop=loop)

    def start(self) -> str | Path:
        with self._table("dmft", required=False) as table:
            start = table.get("start", "metal")
            return start if start in STARTS else self._beside("start", start)

    @property
    def _sites(self) -> range:
        return range(len(tables) if isinstance(tables := self._tables.get("model"), list) else 1)

    def _require_known_parameters(self) -> None:
        """A misspelt one would be missed in another table, which would get the blame."""
        known = ["temperature", *(_OF_BATHS if self.is_sweep else _OF_LOOPS)]
        for site in self._sites:
            with self._table("model", site=site) as table:
                arguments = inspect.signature(choose(table, MODELS)).parameters
            known += [name for name in arguments if name not in (*known, *_STRUCTURE)]
        for name in (name for name in _SERIES if name in self._tables):
            for given in np.ravel(self._tables[name]["parameter"]).tolist():
                if split(given)[0] not in known and given not in self._names_in_terms:
                    if "hamiltonian" in table:
                        self._model(site)  # names the word in the terms that has no value
                    with self._table(name):
                        raise InputError(unknown("parameter", given, known))

    def _model(self, site: int, varied: dict[str, float] | None = None) -> Any:
        """`varied` has values for names in its terms, in place of the first ones."""
        with self._table("model", site=site) as table:
            kind, values = choose(table, MODELS), self._first | (varied or {})
            for name in inspect.signature(kind).parameters:
                table |= self._scanned(name, unless_in=table)
            for name in self._names_in_terms if "hamiltonian" in table else ():
                table["hamiltonian"] = with_value(table["hamiltonian"], name, values[name])
            return build(kind, table)

    @property
    def _names_in_terms(self) -> list[str]:
        """The parameters of a sweep or a scan that stand in the terms of an `Impurity`."""
        models = self._tables.get("model", {})
        terms = [
            each.get("hamiltonian") for each in (models if isinstance(models, list) else [models])
        ]
        return [name for name in self._first if is_in_terms(name, terms)]

    def _scanned(self, *names: str, unless_in: Collection[str]) -> dict[str, Any]:
        """The first value of a scan or sweep, so that its parameter need not be given twice."""
        found = {name: value for name, value in self._first.items() if name in names}
        return {} if set(names) & set(unless_in) else dict([*found.items()][:1])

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
