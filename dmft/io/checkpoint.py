"""Whether a file on disk may be continued, replaced or neither."""

from typing import Any

import numpy as np

from adanrg.dmft.lattices.descriptions import describe_in_format_2
from adanrg.dmft.lattices.multiband import Multiband
from adanrg.dmft.lattices.one_band import Lattice
from adanrg.dmft.protocol import AnyResult, SolverInLoop, as_json
from adanrg.solver.errors import notify
from adanrg.solver.io.checkpoints import another_problem, holds_work, require_equal
from adanrg.solver.io.replacing import PathLike

REVISION = 6  # the format version in which the meaning of default settings last changed
_REPRODUCED = 1e-6  # a solver whose Sigma moves by more than this, relatively, has changed
ADVICE = (
    "Write to another file, with this one as start (--start) if you wish, "
    "or replace it with overwrite=True (--overwrite)"
)


def checkpoint_exists(path: PathLike, kind: str, overwrite: bool) -> bool:
    """Whether `path` holds work to go on from. Also makes sure that it can be written."""
    return holds_work(path, kind, overwrite, ADVICE)


def is_outdated(problem: dict[str, Any]) -> bool:
    """Whether it comes from a release with another grid and other defaults."""
    return problem.get("revision") != REVISION


def same_hamiltonian(one: dict[str, Any], other: dict[str, Any]) -> bool:
    return _without_geometry(one)["lattice"] == _without_geometry(other)["lattice"]


def require_same_answer(path: PathLike, stored: AnyResult, again: AnyResult) -> None:
    """For a solver that does not state its settings, the only way to tell that they changed."""
    old, new = stored.self_energy, again.self_energy
    if old.shape != new.shape or not np.allclose(
        new, old, rtol=_REPRODUCED, atol=_REPRODUCED * np.median(np.abs(old).max(axis=(1, 2)))
    ):
        reason = "the solver no longer gives its self-energy; one that is noisy needs the attribute"
        raise another_problem(path, f"{reason} settings", ADVICE)


def require_same_problem(
    path: PathLike,
    stored: dict[str, Any],
    wanted: dict[str, Any],
    solver: SolverInLoop,
    lattice: Lattice | Multiband,
) -> None:
    stored, wanted = _without_geometry(stored), _without_geometry(wanted)
    if "revision" not in stored:
        wanted = wanted | solver.description(in_format_2=True)
        former = _without_geometry({"lattice": as_json(describe_in_format_2(lattice))})
        if wanted["lattice"] != stored["lattice"] == former["lattice"]:
            notify(
                f"the checkpoint {path} has an earlier release's k-grid. The loop goes on with "
                "today's; a scan keeps its finished points"
            )
            stored["lattice"] = wanted["lattice"]
    stored["revision"] = REVISION
    if "stated" not in stored:  # older files know another solver by its class alone
        wanted = {key: value for key, value in wanted.items() if key != "stated"}
    require_equal(path, stored, wanted, ADVICE)


def _without_geometry(problem: dict[str, Any]) -> dict[str, Any]:
    """Only observables use it, so it may be added to a finished loop."""
    unused = ["cell", "positions", "path"] + ["mesh"] * ("correlated" not in problem)
    kept = {key: value for key, value in problem["lattice"].items() if key not in unused}
    return problem | {"lattice": kept}
