"""The inequivalent sites of a cell, solved at the same time by groups of processes."""

from collections.abc import Callable, Sequence
from contextlib import suppress

from adanrg.core.errors import InputError
from adanrg.core.parallel.processes import Group, Processes, even_groups
from adanrg.dmft.protocol import AnyResult, Effort, SolverInLoop
from adanrg.solver.bath.hybridization import Hybridization

Task = tuple[list[tuple[object, Hybridization]], Effort]


def site_groups(solvers: Sequence[SolverInLoop]) -> list[Group]:
    """One group, unless the sites' own solvers have more processes in common than z-shifts."""
    size, shifts = solvers[0].processes.size, max(solver.shifts for solver in solvers)
    if not can_regroup(solvers) or size <= shifts:
        return [Group(size, list(range(len(solvers))))]
    return even_groups(len(solvers), size, shifts)


def can_regroup(solvers: Sequence[SolverInLoop]) -> bool:
    kinds = {(type(solver.processes), solver.processes.size) for solver in solvers}
    return len(kinds) == 1 and all(solver.is_movable for solver in solvers)


def side_by_side(
    solvers: Sequence[SolverInLoop], bath: Callable[[int], Hybridization], effort: Effort
) -> tuple[AnyResult, ...] | None:
    """None if they must be solved one after the other."""
    groups, processes = site_groups(solvers), solvers[0].processes
    if len(groups) == 1:
        return None
    # Only the first group works where progress can be shown.
    tasks = [
        ([(solvers[i].moved(processes, shows_progress=not number), bath(i)) for i in jobs], effort)
        for number, (_, jobs) in enumerate(groups)
    ]
    if processes.can_hand_out(tasks[1:]):
        # The memory may hold them only one at a time. Any other refusal comes again then.
        with suppress(InputError):
            answers = processes.in_groups(_solve_all, tasks, [group.size for group in groups])
            results = {
                site: result
                for group, answer in zip(groups, answers, strict=True)
                for site, result in zip(group.jobs, answer, strict=True)
            }
            return tuple(results[site] for site in range(len(solvers)))
    return None


def _solve_all(task: Task, processes: Processes) -> list[AnyResult]:
    problems, effort = task
    return [
        # Scale and symmetry serve only the checks of another solver's result.
        SolverInLoop(SolverInLoop(solver).moved(processes)).solve(bath, 1, lambda s: s, effort)
        for solver, bath in problems
    ]
