"""Whether a file on disk may be continued, replaced or neither."""

from collections.abc import Collection, Iterator
from typing import Any

from adanrg.core.errors import InputError, notify
from adanrg.core.storage.hdf5 import FORMAT_VERSION, require_replaceable
from adanrg.core.storage.replacing import PathLike, remove_leftovers


def holds_work(path: PathLike, kind: str, overwrite: bool) -> bool:
    """Whether `path` holds work to go on from. Also makes sure that it can be written."""
    found = require_replaceable(path)
    remove_leftovers(path)
    if overwrite or found is None:
        return False
    if found != kind:
        raise another_problem(path, f"of kind {found}, not {kind}")
    return True


def another_problem(path: PathLike, difference: str) -> InputError:
    return InputError(
        f"{path} holds a different problem ({difference}). Write to another file, or replace it "
        "with overwrite=True (--overwrite). A loop can take it as its start (--start)"
    )


def require_equal(
    path: PathLike, stored: dict[str, Any], wanted: dict[str, Any], defaults: Collection[str] = ()
) -> None:
    """Of two problems, as plain data.

    `defaults` names what the user has left to us. An earlier release may have chosen otherwise.
    """
    ignored = {"revision", *(defaults if is_from_earlier_release(stored) else ())}
    if differences := list(_differences(stored, wanted, ignored)):
        raise another_problem(path, "; ".join(differences[:3]))


def is_from_earlier_release(problem: dict[str, Any]) -> bool:
    return problem.get("revision", FORMAT_VERSION) < FORMAT_VERSION


def tell_of_earlier_release(path: PathLike) -> None:
    notify(
        f"the checkpoint {path} is from an earlier release. What it has finished is kept as it was "
        "computed; the rest goes on from its stored state, with today's defaults"
    )


def _differences(
    stored: dict[str, Any], wanted: dict[str, Any], ignored: Collection[str]
) -> Iterator[str]:
    for key in {**wanted, **stored}:
        old, new = stored.get(key), wanted.get(key)
        if key in ignored or old == new:
            continue
        if isinstance(old, dict) and isinstance(new, dict):
            yield from _differences(old, new, ignored)
        else:
            short = len(f"{old}{new}") < 80
            yield f"{key} is {old} there and {new} here" if short else f"{key} differs"
