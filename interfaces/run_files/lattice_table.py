"""The table [lattice] of a run file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from adanrg.dmft import Bands, Tabulated, TightBinding
from adanrg.dmft.lattices.k_grid import Points
from adanrg.dmft.lattices.one_band import LATTICES
from adanrg.interfaces.readers.lattices.dos import read_dos
from adanrg.interfaces.readers.lattices.wannier import read_wannier90
from adanrg.interfaces.run_files.keys import build, choose
from adanrg.solver import InputError

Locate = Callable[[str, object], Path]


def build_lattice(table: dict[str, Any], locate: Locate) -> Any:
    """`locate` turns a key and its value into a path."""
    several: dict[str, Any] = {
        "Bands": Bands,
        "TightBinding": _tight_binding,
        "Wannier90": read_wannier90,
    }
    kind = choose(table, LATTICES | several, "Bethe")
    if kind is Bands and "bands" in table:
        bands = _tables("bands", table["bands"], '{name = "Bethe", half_bandwidth = 0.5}')
        table["bands"] = [_build(choose(band, LATTICES, "Bethe"), band, locate) for band in bands]
    return _build(kind, table, locate)


def _build(kind: Callable[..., Any], table: dict[str, Any], locate: Locate) -> Any:
    if "file" in table and kind in (Tabulated, read_wannier90):
        table["file"] = locate("file", table["file"])
        kind = read_dos if kind is Tabulated else kind
    return build(kind, table)


def _tight_binding(
    hoppings: object,
    points: Points = None,
    spinors: bool = False,
    precision: float = 0.0,
    refine: float = 1.0,
    cell: Any = None,
    positions: Any = None,
    path: Any = None,
    mesh: Any = None,
) -> TightBinding:
    matrices = {}
    for term in _tables("hoppings", hoppings, "{R = [1, 0], H = [[-0.25]]}"):
        vector, matrix = build(_hopping, term, also=())
        if vector in matrices:
            raise InputError(f"R = {vector} is given twice")
        matrices[vector] = matrix
    options = {"refine": refine, "cell": cell, "positions": positions, "path": path, "mesh": mesh}
    return TightBinding(matrices, points, spinors=spinors, precision=precision, **options)


def _hopping(R: Any, H: Any) -> tuple[tuple[int, ...], Any]:
    if not isinstance(R, list) or not all(type(r) is int for r in R):
        raise InputError(f"R must be a list of whole numbers, not {R!r}")
    return tuple(R), H


def _tables(key: str, value: object, example: str) -> list[dict[str, Any]]:
    if not (isinstance(value, list) and value and all(isinstance(each, dict) for each in value)):
        raise InputError(f"{key} must be a list of tables such as {example}")
    return [dict(each) for each in value]
