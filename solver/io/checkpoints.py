"""What the checkpoints of sweeps, loops and scans have in common."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from adanrg.solver.errors import InputError
from adanrg.solver.io.hdf5 import kind_of, require_replaceable
from adanrg.solver.io.replacing import PathLike, remove_leftovers


def holds_work(path: PathLike, kind: str, overwrite: bool, advice: str) -> bool:
    """Whether `path` holds work to go on from. Also makes sure that it can be written."""
    require_replaceable(path)
    remove_leftovers(path)
    if overwrite or not Path(path).exists() or not Path(path).stat().st_size:
        return False
    if (found := kind_of(path)) != kind:
        raise InputError(
            f"{path} holds a different problem (of kind {found}, not {kind}). {advice}"
        )
    return True


def require_equal(
    path: PathLike, stored: dict[str, Any], wanted: dict[str, Any], advice: str
) -> None:
    """Of two problems, as plain data."""
    if differences := list(_differences(stored, wanted)):
        listed = "; ".join(differences[:3])
        raise InputError(f"the checkpoint {path} holds a different problem ({listed}). {advice}")


def _differences(stored: dict[str, Any], wanted: dict[str, Any]) -> Iterator[str]:
    for key in {**wanted, **stored}:
        old, new = stored.get(key), wanted.get(key)
        if isinstance(old, dict) and isinstance(new, dict):
            yield from _differences(old, new)
        elif old != new:
            short = len(f"{old}{new}") < 80
            yield f"{key} is {old} there and {new} here" if short else f"{key} differs"
