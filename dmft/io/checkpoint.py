"""Whether a checkpoint holds the problem of the loop that is to go on from it."""

import hashlib
import json
from collections.abc import Collection
from typing import Any

import numpy as np

from adanrg.core.storage.checkpoints import another_problem, require_equal
from adanrg.core.storage.replacing import PathLike
from adanrg.dmft.protocol import AnyResult

_REPRODUCED = 1e-6  # a solver whose Sigma moves by more than this, relatively, has changed
_TABLES = ("vectors", "matrices", "energy", "dos", "transport")  # of a lattice, which may be long


def require_same_answer(path: PathLike, stored: AnyResult, again: AnyResult) -> None:
    """For a solver that does not state its settings, the only way to tell that they changed."""
    old, new = stored.self_energy, again.self_energy
    if old.shape != new.shape or not np.allclose(
        new, old, rtol=_REPRODUCED, atol=_REPRODUCED * np.median(np.abs(old).max(axis=(1, 2)))
    ):
        reason = "the solver no longer gives its self-energy; one that is noisy needs the attribute"
        raise another_problem(path, f"{reason} settings")


def require_same_problem(
    path: PathLike, stored: dict[str, Any], wanted: dict[str, Any], defaults: Collection[str]
) -> None:
    """An external solver's `stated` settings are compared only if the checkpoint has them."""
    unrecorded = ["stated"] * ("stated" not in stored)
    require_equal(path, essence(stored), essence(wanted), [*defaults, *unrecorded])


def essence(problem: dict[str, Any]) -> dict[str, Any]:
    """With digests for tables, and without the geometry: that may be added to a finished loop."""
    unused = ["cell", "positions", "path"] + ["mesh"] * ("correlated" not in problem)
    lattice = {
        key: _digest(value) if key in _TABLES and isinstance(value, list) else value
        for key, value in problem["lattice"].items()
        if key not in unused
    }
    return problem | {"lattice": lattice}


def _digest(table: list[Any]) -> str:
    return hashlib.sha256(json.dumps(table).encode()).hexdigest()
