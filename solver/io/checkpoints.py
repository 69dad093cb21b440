"""What the checkpoints of sweeps, loops and scans have in common."""

from collections.abc import Iterator
from typing import Any

from adanrg.solver.errors import InputError
from adanrg.solver.io.hdf5 import require_replaceable
from adanrg.solver.io.replacing import PathLike, remove_leftovers

ADVICE = "Write to another file, or replace it with overwrite=True (--overwrite)"


def holds_work(path: PathLike, kind: str, overwrite: bool, advice: str) -> bool:
    """Whether `path` holds work to go on from. Also makes sure that it can be written."""
    found = require_replaceable(path)
    remove_leftovers(path)
    if overwrite or found is None:
        return False
    if found != kind:
        raise another_problem(path, f"of kind {found}, not {kind}", advice)
    return True


def another_problem(path: PathLike, difference: str, advice: str) -> InputError:
    return InputError(f"{path} holds a different problem ({difference}). {advice}")


def require_equal(
    path: PathLike, stored: dict[str, Any], wanted: dict[str, Any], advice: str
) -> None:
    """Of two problems, as plain data."""
    if differences := list(_differences(stored, wanted)):
        raise another_problem(path, "; ".join(differences[:3]), advice)


def _differences(stored: dict[str, Any], wanted: dict[str, Any]) -> Iterator[str]:
    for key in {**wanted, **stored}:
        old, new = stored.get(key), wanted.get(key)
        if isinstance(old, dict) and isinstance(new, dict):
            yield from _differences(old, new)
        elif old != new:
            short = len(f"{old}{new}") < 80
            yield f"{key} is {old} there and {new} here" if short else f"{key} differs"
