"""The self-consistency loop."""

import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike

from adanrg.core.errors import notify, real_number, switch, warn, whole_number
from adanrg.core.numerics.threads import allowing_threads
from adanrg.core.storage.checkpoints import (
    holds_work,
    is_from_earlier_release,
    tell_of_earlier_release,
)
from adanrg.core.storage.hdf5 import FORMAT_VERSION, as_json, image_of
from adanrg.core.storage.replacing import PathLike, write_atomically
from adanrg.dmft.external_result import ExternalResult
from adanrg.dmft.iteration.disorder import parts_of
from adanrg.dmft.iteration.requirements import (
    Layout,
    checked_layout,
    require_fitting_start,
    stored_sites,
)
from adanrg.dmft.iteration.snapshot import Snapshot
from adanrg.dmft.iteration.start import STARTS, Origin, label
from adanrg.dmft.iteration.state import State
from adanrg.dmft.iteration.step import Iteration
from adanrg.dmft.lattices.descriptions import describe_lattice, refined, refines_itself
from adanrg.dmft.lattices.multiband import Multiband
from adanrg.dmft.lattices.one_band import Lattice
from adanrg.dmft.observables.accuracy import needed_refinement
from adanrg.dmft.protocol import Effort, ImpuritySolver, SolverInLoop
from adanrg.dmft.solution import Solution, write_solution
from adanrg.dmft.stored import essence, require_same_answer, require_same_problem, write_snapshot
from adanrg.solver import Hybridization, InputError

Start = str | os.PathLike[str] | Solution

# The default tolerance: usually, and with NRG for several orbitals, whose own error is percents.
_TOLERANCE, _FOR_SEVERAL_ORBITALS = 3e-4, 1e-3
# A solve is whole once the next residual may be within this many tolerances.
_NEARLY, _FIRST_RATE = 2.5, 0.3
# From a first guess, each cheaper kind of solve serves until the residual is below about twice its
# own error, but only up to this iteration.
_CHEAPER = ((Effort.DRAFT, 0.12, 10), (Effort.FEW_STATES, 0.012, 16))
# In a scan, the residual must be this share of the step to the next point, but no less than the
# second of the tolerance. Noise may forbid that, so only so many iterations go below the tolerance.
_OF_A_STEP, _TIGHTEST, _MOST_POLISHES = 0.01, 0.03, 5

_log = logging.getLogger("adanrg")


class DMFT:
    """Dynamical mean-field theory for H = hopping + model - mu N.

    Args:
        lattice: Such as `Bethe()`, which then serves every orbital; `Bands`; or `TightBinding`.
        solver: An `NRGSolver` or any other `ImpuritySolver`, whose model is the Hamiltonian of one
            site; or a list with one for each site.
        mu: The chemical potential. Give this or `filling`.
        filling: Electrons per cell. `mu` is then adjusted along with the loop.
        correlated: The lattice's orbitals on each site, such as [[0], [1]]. By default one site has
            them all.
        double_counting: What is taken off the correlated levels: a number, one per site, "FLL",
            "AMF" or "Held". It must be given if some orbitals are not correlated.
        order: "paramagnetic", "ferromagnetic", "superconducting" or "antiferromagnetic". The last
            doubles the cell if need be; otherwise the moments alternate along `correlated`.
        ordering_vector: Of the doubled cell, such as [0.5, 0] for stripes; zeros keep a cell of
            several sites. By default the strongest hoppings join opposite moments.
        disorder: Pairs of an on-site energy and its probability, such as [(-0.5, 0.3), (0.5, 0.7)].
            It adds to all levels of each correlated site, in the coherent-potential approximation.
        tolerance: The residual below which the loop has converged. The default is 3e-4, and 1e-3
            for an `NRGSolver` with several orbitals.
        max_iterations: When to give up.
        mixing: The share of the new hybridization in a plain step.
        history: Earlier iterations that Anderson mixing uses. Zero gives linear mixing.

    Examples:
        Without interaction, the Bethe lattice keeps its semicircle, with A(0) = 2 / pi:

        >>> from adanrg.dmft import Bethe
        >>> from adanrg.solver import Anderson, NRGSolver
        >>> solution = DMFT(Bethe(), NRGSolver(Anderson(U=0), temperature=0.2), mu=0).run()
        >>> print(f"{np.interp(0, solution.omega, solution.spectral[:, 0]):.3f}")
        0.637
    """

    def __init__(
        self,
        lattice: Lattice | Multiband,
        solver: ImpuritySolver | Sequence[ImpuritySolver],
        mu: float | None = None,
        *,
        filling: float | None = None,
        correlated: Sequence[Sequence[int]] | None = None,
        double_counting: float | Sequence[float] | str | None = None,
        order: str = "paramagnetic",
        ordering_vector: ArrayLike | None = None,
        disorder: ArrayLike | None = None,
        tolerance: float | None = None,
        max_iterations: int = 100,
        mixing: float = 1.0,
        history: int = 6,
    ) -> None:
        if not isinstance(lattice, Lattice | Multiband):
            raise InputError(f"lattice must be a lattice such as Bethe(), not {lattice!r}")
        for each in (solvers := per_site(solver)):
            if not callable(getattr(each, "solve", None)):
                raise InputError(f"solver must have a method solve, as NRGSolver has; not {each!r}")
        if (mu is None) == (filling is None):
            raise InputError("give either mu or filling, and not both")
        self.lattice, self.order = lattice, order
        self.solver: Any = solver
        self.mu = None if mu is None else real_number("mu", mu)
        self.filling = None if filling is None else real_number("filling", filling, above=0)
        tolerance = default_tolerance(solvers) if tolerance is None else tolerance
        self.tolerance = real_number("tolerance", tolerance, above=0)
        self.max_iterations = whole_number("max_iterations", max_iterations, at_most=10_000)
        self.mixing = real_number("mixing", mixing, above=0, at_most=1)
        self.history = whole_number("history", history, at_least=0, at_most=50)
        of_sites = order, correlated, double_counting, ordering_vector, disorder
        self.layout = checked_layout(lattice, solvers, self.filling, *of_sites)

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that steer the iteration, by name."""
        names = "tolerance", "max_iterations", "mixing", "history"
        return {name: getattr(self, name) for name in names}

    def run(
        self, start: Start = "metal", checkpoint: PathLike | None = None, *, overwrite: bool = False
    ) -> Solution:
        """Iterate to self-consistency. Under MPI, every rank calls this and gets the solution.

        Args:
            start: "metal" for the lattice in Hartree theory, "insulator" for the atomic limit, an
                earlier `Solution`, or the file of one.
            checkpoint: A file that is replaced after every iteration. If it exists, the loop goes
                on from it. A converged one is returned at once, unless the tolerance is tighter.
            overwrite: Whether to replace the file of another problem, which is otherwise refused.
        """
        run, overwrite = Run(self), switch("overwrite", overwrite)
        processes, origin = run.solver.processes, run.origin(start)
        if (path := checkpoint) is None:
            return run.iterate(origin, None, lambda snapshot: None)

        def store(write: Callable[[h5py.File], None]) -> None:
            processes.on_root(lambda: write_atomically(path, image_of(write, "dmft")))

        with processes.locking(path):
            before = None
            if processes.on_root(lambda: holds_work(path, "dmft", overwrite)):
                before = processes.together(lambda: Solution.load(path))
                problem = before.snapshot.problem
                processes.together(lambda: run.require_same_problem(path, problem, origin))
                run.require_same_solver(path, before.snapshot)
                if processes.is_root and is_from_earlier_release(problem):
                    tell_of_earlier_release(path)
            solution = run.iterate(origin, before, lambda s: store(partial(write_snapshot, s)))
            if solution is not before:
                store(partial(write_solution, solution))
        return solution


class Run:
    """A loop at work, alone or as one point of a scan."""

    def __init__(self, loop: DMFT) -> None:
        self._loop, self.solvers = loop, [SolverInLoop(each) for each in per_site(loop.solver)]
        self.solver = self.solvers[0]  # whose processes do all that is not a solve

    @cached_property
    def iteration(self) -> Iteration:
        loop = self._loop
        options = loop.mu, loop.filling, loop.layout, loop.mixing, loop.history
        return Iteration(loop.lattice, self.solvers, *options)

    def iterate(
        self,
        origin: Origin,
        before: Solution | None,
        keep: Callable[[Snapshot], None],
        neighbour: State | None = None,
    ) -> Solution:
        """Go on from `before`, or else from `origin`. `keep` gets every iteration.

        In a scan, the difference from the `neighbour` point must come out right too.
        """
        processes, problem = self.solver.processes, self.problem(origin)
        with allowing_threads(processes.own_cores()):
            for note in self.iteration.cell.notes if processes.is_root else ():
                notify(note)
            if before is not None:
                self._log("going on from iteration %d of the checkpoint", before.iterations)
            if before is None or not (solution := self._if_converged(before, problem)):
                last = replace(before.snapshot, converged=False) if before else None
                solution = Solution(self._iterate(origin, last, keep, neighbour))
            with processes.sharing_sums():
                messages = solution.warnings  # they take a sum over a finer k-grid
        if processes.is_root:
            warn(messages)
        return solution

    def _log(self, *line: Any) -> None:
        if self.solver.processes.is_root:
            _log.info(*line)

    def _if_converged(self, before: Solution, problem: dict[str, Any]) -> Solution | None:
        """With any new cell or path, which change nothing in the loop."""
        last, lattice = before.snapshot, problem["lattice"]
        is_same_grid = essence(last.problem)["lattice"] == essence(problem)["lattice"]
        if not (last.converged and last.residuals[-1] < self._loop.tolerance and is_same_grid):
            return None
        if last.problem["lattice"] == lattice:
            return before
        finer = refined(self._loop.lattice, last.k_refinement)
        dressed = replace(last.dressed, sites=stored_sites(last.problem, finer, last.models))
        return Solution(replace(last, dressed=dressed, problem=last.problem | {"lattice": lattice}))

    def tolerance_beside(self, state: State, neighbour: State | None) -> float:
        """A small step from the `neighbour` needs a tighter one, or differences would be noise."""
        tolerance = self._loop.tolerance
        if neighbour is None:
            return tolerance
        wanted = _OF_A_STEP * self.iteration.distance(state, neighbour)
        return min(max(wanted, _TIGHTEST * tolerance), tolerance)

    def _iterate(
        self,
        origin: Origin,
        last: Snapshot | None,
        keep: Callable[[Snapshot], None],
        neighbour: State | None,
    ) -> Snapshot:
        loop, problem = self._loop, self.problem(origin)
        residuals: list[float] = [] if last is None else last.residuals.tolist()
        if last is None:
            state = origin if isinstance(origin, State) else self.iteration.first_state(origin)
        elif is_from_earlier_release(last.problem):
            state, last = self.iteration.first_state(last), None  # on today's mesh and cell
        else:
            state = last.following
        skips_susceptibilities = any(solver.skips_susceptibilities for solver in self.solvers)
        # A run that gave up gets as many iterations again.
        limit = (len(residuals) // loop.max_iterations + 1) * loop.max_iterations
        effort = self._effort(origin, residuals[:-1])
        while last is None or not (last.converged or len(residuals) == limit):
            effort, earlier = self._effort(origin, residuals), effort
            is_draft, final = effort.level < Effort.FINAL.level, effort is Effort.FINAL
            before = last.impurities if last else ()
            last = self.iteration(state, before, effort, effort.level != earlier.level)
            residuals.append(residual := float(last.residuals[-1]))
            # The solution's impurity must come from a whole solve.
            is_close = (
                residual < self.tolerance_beside(last.following, neighbour)
                or (
                    len(residuals) > _MOST_POLISHES
                    and max(residuals[-_MOST_POLISHES:]) < loop.tolerance
                )
                or (len(residuals) == limit and residual < loop.tolerance)
            )
            converged = is_close and (final or not (skips_susceptibilities or is_draft))
            last = replace(last, residuals=np.array(residuals), converged=converged)
            last = replace(last, problem=problem, settings=loop.settings)
            if converged and refines_itself(loop.lattice):
                last = self._on_a_fine_grid(last)
                converged = last.converged
            last = self.iteration.completed(last) if converged or len(residuals) == limit else last
            state = last.following
            keep(last)
            line = len(residuals), residual, last.mu, last.filling
            self._log("iteration %d: residual %.2e, mu %.6g, filling %.5f", *line)
        return last

    def _on_a_fine_grid(self, last: Snapshot) -> Snapshot:
        """Not yet converged, if the k-grid is too coarse and there is room for a finer one."""
        with self.solver.processes.sharing_sums():
            factor = needed_refinement(last.dressed, last.mu, last.green)
        if factor == 1:
            return last
        self._log("the k-grid gets %g times the points in each direction", factor)
        following = replace(last.following.afresh(), k_refinement=factor * last.k_refinement)
        return replace(last, converged=False, following=following)

    def _effort(self, origin: Origin, residuals: list[float]) -> Effort:
        """Of the iteration after these."""
        loop, count = self._loop, len(residuals)
        if (count + 1) % loop.max_iterations == 0 or _may_converge_next(residuals, loop.tolerance):
            return Effort.FINAL
        drafting = [solver for solver in self.solvers if solver.has_drafts]
        is_large = any(solver.model.flavours > 2 for solver in drafting)
        # Beside the sharp edges of an ordered band, they would cost more iterations than they save.
        if not (
            drafting and isinstance(origin, str) and (is_large or loop.order == "paramagnetic")
        ):
            return Effort.SELF_ENERGY
        # Drafts would lead away again from where a whole solve has brought the loop.
        if any(_may_converge_next(residuals[:earlier], loop.tolerance) for earlier in range(count)):
            return Effort.SELF_ENERGY
        least = min(residuals, default=np.inf)
        fitting = (effort for effort, above, most in _CHEAPER if least > above and count < most)
        return next(fitting, Effort.SELF_ENERGY)

    def origin(self, start: Start) -> str | Snapshot:
        if isinstance(start, str) and start in STARTS:
            return start
        if not isinstance(start, str | os.PathLike | Solution):
            raise InputError(f"start must be one of {STARTS}, a solution or a file, not {start!r}")
        snapshot = self.solver.processes.together(lambda: _loaded(start)).snapshot
        if self.solver.model is not None:
            cell = self.iteration.cell
            require_fitting_start(cell.sites, cell.models, snapshot.models)
        return snapshot

    def problem(self, origin: Origin) -> dict[str, Any]:
        """All that decides which solution the loop reaches, as plain data."""
        loop = self._loop
        problem = {
            "lattice": describe_lattice(loop.lattice),
            "mu": loop.mu,
            "filling": loop.filling,
            "order": loop.order,
            "start": label(origin),
            "revision": FORMAT_VERSION,
        }
        defaults = asdict(Layout())
        problem |= {k: value for k, value in asdict(loop.layout).items() if value != defaults[k]}
        for site, solver in enumerate(self.solvers[1:], 1):
            problem[f"site {site}"] = solver.description()
        return as_json(problem) | self.solver.description()

    def first_baths(self) -> dict[int, Hybridization]:
        """By solved site, that of a metal: an insulator would hide the cost of later iterations."""
        state, solved = self.iteration.first_state("metal"), self.iteration.cell.solved
        return {site: self.iteration.bath(state, index) for index, site in enumerate(solved)}

    def require_same_problem(self, path: PathLike, stored: dict[str, Any], origin: Origin) -> None:
        loop, defaults = self._loop, [*self.solver.defaults, "ligand_field"]
        defaults += ["ordering_vector"] * (loop.layout.ordering_vector is None)
        defaults += ["points", "refine"] * refines_itself(loop.lattice)
        require_same_problem(path, stored, self.problem(origin), defaults)

    def require_same_solver(self, path: PathLike, last: Snapshot) -> None:
        sources = [source for source, _ in last.equivalents]
        for index, result in enumerate(last.impurities):
            stored = parts_of([result])[0]
            solver = self.solvers[sources.index(index) % len(self.solvers)]
            if isinstance(stored, ExternalResult) and solver.stated_settings is None:
                again = self.iteration.solve(stored.hybridization, index)
                self.solver.processes.together(partial(require_same_answer, path, stored, again))


def default_tolerance(solvers: Sequence[Any]) -> float:
    is_large = any(each.is_nrg and each.model.flavours > 2 for each in map(SolverInLoop, solvers))
    return _FOR_SEVERAL_ORBITALS if is_large else _TOLERANCE


def per_site(solver: Any) -> list[Any]:
    """One for all sites, or one each."""
    is_list = isinstance(solver, list | tuple) and solver and not hasattr(solver, "solve")
    return list(solver) if is_list else [solver]


def _loaded(start: str | os.PathLike[str] | Solution) -> Solution:
    if isinstance(start, Solution):
        return start
    if not Path(start).exists():
        raise InputError(f"start = {os.fspath(start)!r} is neither one of {STARTS} nor a file")
    return Solution.load(start)


def _may_converge_next(residuals: list[float], tolerance: float) -> bool:
    if not residuals:
        return False
    rate = residuals[-1] / max(residuals[-2], 1e-300) if len(residuals) > 1 else _FIRST_RATE
    return residuals[-1] * min(rate, 1) < _NEARLY * tolerance
