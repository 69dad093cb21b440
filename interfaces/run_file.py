"""TOML run files. The keys of each table are the arguments of the class that it builds."""

import inspect
import re
import tomllib
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from adanrg.dmft import DMFT, Scan, Tabulated
from adanrg.dmft.lattices import LATTICES
from adanrg.dmft.loop import STARTS
from adanrg.interfaces.table import read_columns
from adanrg.interfaces.text import read_text
from adanrg.solver import Hybridization, InputError, NRGSolver
from adanrg.solver.model.models import MODELS
from adanrg.solver.spectra.broadening import BROADENINGS

MAX_BYTES = 2**24
_MISSING = inspect.Parameter.empty

_TABLES = {
    "solve": ("model", "solver", "broadening", "hybridization"),
    "dmft": ("model", "solver", "broadening", "lattice", "dmft", "scan"),
}
_BATHS: dict[str, Callable[..., Hybridization]] = {
    "flat": Hybridization.flat,
    "semicircular": Hybridization.semicircular,
    "poles": Hybridization.from_poles,
    "table": Hybridization,
}


class RunFile:
    """A parsed run file for one command. Nothing is computed until it has been checked whole."""

    def __init__(self, path: Path, command: str) -> None:
        self.path = path
        self.text = read_text(path, MAX_BYTES)
        self._tables = self._parse()
        for name, table in self._tables.items():
            if not isinstance(table, dict):
                raise InputError(f"{path}: the key {name!r} must stand in a table such as [solver]")
            if name not in _TABLES[command]:
                owner = [other for other, names in _TABLES.items() if name in names]
                if owner:
                    raise InputError(f"{path}: the table [{name}] is for 'adanrg {owner[0]}'")
                raise InputError(f"{path}: {_unknown('table', name, _TABLES[command])}")

    def solver(self, **given: Any) -> NRGSolver:
        with self._table("model") as table:
            kind = _choose(table, MODELS)
            for name in inspect.signature(kind).parameters:
                table |= self._scanned(name, unless_in=table)
            model = _build(kind, table)
        with self._table("broadening", required=False) as table:
            broadening = _build(_choose(table, BROADENINGS, "Adaptive"), table)
        with self._table("solver", required="scan" not in self._tables) as table:
            table |= self._scanned("temperature", unless_in=table)
            # A forgotten temperature must not silently mean the ground state.
            table.setdefault("temperature", _MISSING)
            return _build(NRGSolver, table, model=model, broadening=broadening, comm=None, **given)

    def hybridization(self) -> Hybridization:
        with self._table("hybridization") as table:
            return _build(_choose(table, _BATHS), table)

    def loop_or_scan(self, solver: NRGSolver) -> DMFT | Scan:
        with self._table("lattice", required=False) as table:
            kind = _choose(table, LATTICES, "Bethe")
            from_file = kind is Tabulated and "file" in table
            lattice = _build(self._tabulated if from_file else kind, table)
        with self._table("dmft", required="scan" not in self._tables) as table:
            table.pop("start", None)
            scanned = self._tables.get("scan", {}).get("parameter")
            for fixed, varied in (("mu", "filling"), ("filling", "mu")):
                if fixed in table and scanned == varied:
                    raise InputError(f"cannot fix {fixed} in a scan of {varied}: remove it")
            table |= self._scanned("mu", "filling", unless_in=table)
            loop = _build(DMFT, table, also=["start"], lattice=lattice, solver=solver)
        if "scan" not in self._tables:
            return loop
        with self._table("scan") as table:
            return _build(Scan, table, loop=loop)

    def start(self) -> str | Path:
        with self._table("dmft", required=False) as table:
            start = table.get("start", "metal")
            return start if start in STARTS else self._beside("start", start)

    def _scanned(self, *names: str, unless_in: Collection[str]) -> dict[str, Any]:
        """The scan's first value, so that a scanned parameter need not be given twice."""
        scan = self._tables.get("scan", {})
        name, values = scan.get("parameter"), scan.get("values")
        if (
            name in names
            and isinstance(values, list)
            and values
            and not set(names) & set(unless_in)
        ):
            return {name: values[0]}
        return {}

    def _tabulated(self, file: str) -> Tabulated:
        columns = read_columns(self._beside("file", file)).T
        if len(columns) not in (2, 3):
            raise InputError(
                f"{file} has {len(columns)} columns; expected are energy, density of states "
                "and, optionally, the transport function"
            )
        return Tabulated(*columns)

    def _beside(self, key: str, name: object) -> Path:
        """Relative paths count from the run file."""
        if not isinstance(name, str) or "\0" in name:
            raise InputError(f"{key} must be the name of a file, not {name!r}")
        return self.path.parent / name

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
    def _table(self, name: str, required: bool = True) -> Iterator[dict[str, Any]]:
        """A copy of one table. Errors raised while it is used name the file and the table."""
        if required and name not in self._tables:
            raise InputError(f"{self.path}: the table [{name}] is missing")
        try:
            yield dict(self._tables.get(name, {}))
        except InputError as error:
            raise InputError(f"{self.path}: [{name}] {error}") from None


def _choose(
    table: dict[str, Any], choices: Mapping[str, Callable[..., Any]], default: str | None = None
) -> Callable[..., Any]:
    """Take `name` out of the table and look it up, in any letter case."""
    name = table.pop("name", default)
    if name is None:
        for key in table:
            if get_close_matches(key.lower(), ["name"]):
                raise InputError(_unknown("key", key, ["name"]))
        raise InputError(f"needs a name, one of {', '.join(choices)}")
    for known, choice in choices.items():
        if known.lower() == str(name).strip().lower():
            return choice
    raise InputError(_unknown("name", str(name), choices))


def _build(
    factory: Callable[..., Any],
    table: dict[str, Any],
    also: Collection[str] = ("name",),
    **given: Any,
) -> Any:
    parameters = {k: p for k, p in inspect.signature(factory).parameters.items() if k not in given}
    for key in table:
        if key not in parameters:
            raise InputError(_unknown("key", key, parameters, also))
    for key, parameter in parameters.items():
        if table.get(key, parameter.default) is _MISSING:
            raise InputError(f"needs the key {key!r}")
    return factory(**table, **given)


def _unknown(what: str, word: str, known: Collection[str], also: Collection[str] = ()) -> str:
    by_lower_case = {name.lower(): name for name in (*known, *also) if name != word}
    nearest = get_close_matches(word.lower(), by_lower_case, 1, cutoff=0)
    hint = f": did you mean {by_lower_case[nearest[0]]!r}?" if nearest else "."
    return f"unknown {what} {word!r}{hint} Known are {', '.join(known)}"
