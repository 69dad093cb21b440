"""The call that repeats a solve or a loop with finer settings."""

import logging
from typing import Any

from adanrg.core.errors import switch
from adanrg.core.storage.replacing import PathLike
from adanrg.dmft import Solution
from adanrg.dmft.loop import per_site
from adanrg.interfaces.convergence.finer import finer_loop, finer_solver, require_known
from adanrg.interfaces.convergence.report import Convergence
from adanrg.solver import Hybridization, InputError, NRGSolver, Result
from adanrg.solver.bath.hybridization import adjusted
from adanrg.solver.solver import processes_of, settle_kondo_temperature
from adanrg.solver.sweep.problems import require_no_other_result

_log = logging.getLogger("adanrg")


def check_convergence(
    original: Result | Solution,
    *,
    checkpoint: PathLike | None = None,
    overwrite: bool = False,
    **settings: Any,
) -> Convergence:
    """Compute a result or a solution again with finer settings, and compare the two.

    By default every approximation is tightened at once: the grid, the z-shifts, the kept states,
    the levels of bosons, and for a loop its tolerance and k-grid. That costs about ten times the
    first solve. A loop starts from `original`, and so stays in its phase if that is stable.
    Under MPI, every rank calls this.

    Args:
        original: What to check.
        checkpoint: The file of the finer result. A loop goes on from it, as in `DMFT.run`.
        overwrite: Whether that may replace the file of another problem.
        **settings: To change only these: `accuracy`, `Lambda`, `n_z`, `n_keep`, `e_trunc`,
            `sites`, `lowest_frequency` or `broadening`; for a loop also `tolerance`, or `refine`,
            the factor of its k-points. `workers`, `comm`, `memory`, `scratch` and `progress` go to
            the solver, and `max_iterations`, `mixing` and `history` to the loop.

    Examples:
        >>> from adanrg.solver import Hybridization, NRGSolver, ResonantLevel
        >>> result = NRGSolver(ResonantLevel(0.1), 0.01).solve(Hybridization.flat(0.1))
        >>> check = check_convergence(result, n_z=12)
        >>> check.values["occupation"].moved < 1e-4, check.beyond_errors
        (True, [])
    """
    if not isinstance(original, Result | Solution):
        hint = ": its `last` is one" * hasattr(original, "last")
        raise InputError(f"only a Result or a Solution can be checked, not {_kind(original)}{hint}")
    require_known(original, settings)
    if isinstance(original, Solution):
        loop = finer_loop(original, settings)
        _announce("each iteration", per_site(loop.solver)[0], original.impurity.hybridization)
        return Convergence(original, loop.run(original, checkpoint, overwrite=overwrite))
    solver, bath = finer_solver(original, settings), adjusted(original.hybridization)
    processes, overwrite = processes_of(solver), switch("overwrite", overwrite)
    with processes.locking(checkpoint):
        if checkpoint is not None:
            processes.on_root(lambda: require_no_other_result(checkpoint, solver, bath, overwrite))
        _announce("the finer solve", solver, bath)
        finer = solver.solve(bath)
        for result in (original, finer):
            settle_kondo_temperature(solver, result)
        if checkpoint is not None:
            processes.on_root(lambda: finer.save(checkpoint, overwrite=overwrite))
    return Convergence(original, finer)


def _announce(what: str, solver: NRGSolver, bath: Hybridization) -> None:
    processes = processes_of(solver)
    cost = processes.together(lambda: solver.estimate(adjusted(bath)))
    if processes.is_root:
        _log.info("%s: %s", what, cost)


def _kind(thing: object) -> str:
    return f"a {type(thing).__name__}"
