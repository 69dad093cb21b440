"""The self-consistency loop."""

import json
import logging
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from adanrg.dmft.bands import as_multiband
from adanrg.dmft.catalogue import describe_lattice
from adanrg.dmft.checkpoint import (
    REVISION,
    checkpoint_exists,
    describe_solver,
    is_outdated,
    require_same_answer,
    require_same_problem,
    stated_settings,
)
from adanrg.dmft.foreign import ForeignResult, checked_model
from adanrg.dmft.iteration import Iteration
from adanrg.dmft.lattices import Lattice
from adanrg.dmft.multiband import MAX_ORBITALS, Multiband
from adanrg.dmft.orbital_iteration import OrbitalIteration, needs_matrices, require_fit
from adanrg.dmft.protocol import ImpuritySolver, processes_of
from adanrg.dmft.solution import Solution, save_solution
from adanrg.dmft.start import label
from adanrg.dmft.state import State
from adanrg.solver import Hybridization, InputError, Result
from adanrg.solver.accuracy import warn
from adanrg.solver.errors import real_number, switch, whole_number
from adanrg.solver.files import PathLike

ORDERS = ("paramagnetic", "antiferromagnetic")
STARTS = ("metal", "insulator")
Start = str | os.PathLike[str] | Solution

_log = logging.getLogger("adanrg")


class DMFT:
    """Dynamical mean-field theory for H = hopping + model - mu N.

    Args:
        lattice: Such as `Bethe()`, which then serves every orbital; `Bands`; or `TightBinding`.
        solver: An `NRGSolver` or any other `ImpuritySolver`, whose model is the Hamiltonian of one
            site.
        mu: The chemical potential. Give this or `filling`.
        filling: Electrons per site. `mu` is then adjusted along with the loop.
        order: "paramagnetic", or "antiferromagnetic" for two sublattices.
        tolerance: The residual below which the loop has converged; see docs/dmft.md.
        max_iterations: When to give up.
        mixing: The share of the new hybridization in a plain step.
        history: Earlier iterations that Anderson mixing uses. Zero gives linear mixing.
    """

    def __init__(
        self,
        lattice: Lattice | Multiband,
        solver: ImpuritySolver,
        mu: float | None = None,
        *,
        filling: float | None = None,
        order: str = "paramagnetic",
        tolerance: float = 3e-4,
        max_iterations: int = 100,
        mixing: float = 1.0,
        history: int = 6,
    ) -> None:
        if not isinstance(lattice, Lattice | Multiband):
            raise InputError(f"lattice must be a lattice such as Bethe(), not {lattice!r}")
        if not callable(getattr(solver, "solve", None)):
            raise InputError(f"solver must have a method solve, as NRGSolver has; not {solver!r}")
        if (mu is None) == (filling is None):
            raise InputError("give either mu or filling, and not both")
        if order not in ORDERS:
            raise InputError(f"order must be one of {ORDERS}, not {order!r}")
        self.lattice, self.order = lattice, order
        self.solver: Any = solver
        self.mu = None if mu is None else real_number("mu", mu)
        self.filling = None if filling is None else real_number("filling", filling, above=0)
        self.tolerance = real_number("tolerance", tolerance, above=0)
        self.max_iterations = whole_number("max_iterations", max_iterations, at_most=10_000)
        self.mixing = real_number("mixing", mixing, above=0, at_most=1)
        self.history = whole_number("history", history, at_least=0, at_most=50)
        self._check_model(getattr(solver, "model", None))

    def run(
        self, start: Start = "metal", checkpoint: PathLike | None = None, *, overwrite: bool = False
    ) -> Solution:
        """Iterate to self-consistency. Under MPI, every rank calls this and gets the solution.

        `start` is "metal", "insulator", an earlier solution or the file of one. `checkpoint` is
        rewritten after every iteration; if it exists, the loop goes on from it. One that belongs to
        another problem is refused unless `overwrite` is set.
        """
        team, origin = processes_of(self.solver), self._origin(start)
        problem = self._problem(origin)
        last = None
        if checkpoint is not None and team.on_root(
            lambda: checkpoint_exists(checkpoint, "dmft", switch("overwrite", overwrite))
        ):
            last = team.together(lambda: Solution.load(checkpoint))
            problems = last._problem, problem
            team.together(
                lambda: require_same_problem(checkpoint, *problems, self.solver, self.lattice)
            )
            self._require_same_solver(checkpoint, last)

        def keep(solution: Solution) -> None:
            if checkpoint is not None:
                team.on_root(lambda: save_solution(solution, checkpoint))

        return self._iterate(origin, last, keep)

    def _iterate(
        self,
        origin: str | Solution | State,
        last: Solution | None,
        keep: Callable[[Solution], None],
    ) -> Solution:
        """Go on from `last`, or else from `origin`. `keep` gets every iteration's solution."""
        is_root, iterate = processes_of(self.solver).is_root, self._iteration()
        problem = self._problem(origin)
        residuals: list[float] = []
        if isinstance(origin, State):
            state = origin
        elif last is None:
            state = iterate.first_state(origin, self.mu)
        else:
            state, residuals = last._state, last.residuals.tolist()
            if is_outdated(last._problem) and isinstance(last.impurity, Result):
                state = replace(state, history=None, cuts=None)
            holds = (
                residuals[-1] < self.tolerance and last._problem["lattice"] == problem["lattice"]
            )
            last = replace(last, converged=last.converged and holds)
            if is_root:
                _log.info("going on from iteration %d of the checkpoint", len(residuals))
        # A run that gave up gets as many iterations again.
        limit = (len(residuals) // self.max_iterations + 1) * self.max_iterations
        while last is None or not (last.converged or len(residuals) == limit):
            final = len(residuals) + 1 == limit or _may_converge_next(residuals, self.tolerance)
            outcome = iterate(state, final)
            residuals.append(outcome.residual)
            # The solution's impurity must come from a full solve.
            converged = outcome.residual < self.tolerance and (final or not iterate.skips_extras)
            last = Solution.of(outcome, state.mu, residuals, converged, problem)
            state = outcome.following
            keep(last)
            if is_root:
                _log.info(
                    "iteration %d: residual %.2e, mu %.6g, filling %.5f",
                    *(len(residuals), outcome.residual, last.mu, last.filling),
                )
        if is_root:
            warn(last.warnings)
        return last

    def _require_same_solver(self, checkpoint: PathLike, last: Solution) -> None:
        stored = last.impurity
        if isinstance(stored, ForeignResult) and stated_settings(self.solver) is None:
            bath = stored.hybridization
            again = self._iteration().adopted(self.solver.solve(bath), bath)
            processes_of(self.solver).together(
                lambda: require_same_answer(checkpoint, stored, again)
            )

    def _iteration(self) -> Iteration:
        model = getattr(self.solver, "model", None)
        options = (self.filling, self.order != "paramagnetic", self.mixing, self.history)
        if model is not None and needs_matrices(self.lattice, model):
            return OrbitalIteration(
                as_multiband(self.lattice, model.orbitals), self.solver, *options
            )
        return Iteration(self.lattice, self.solver, *options)

    def _first_bath(self, start: Start) -> Hybridization:
        iteration = self._iteration()
        return iteration.bath(iteration.first_state(self._origin(start), self.mu))

    def _check_model(self, model: Any) -> None:
        flavours = 2 if model is None else checked_model(model).flavours
        if not (self.lattice.hopping or (model and hasattr(self.solver, "temperature"))):
            raise InputError("without hopping, the solver must have a model and a temperature")
        if getattr(model, "sits_in_bath", False):
            raise InputError(f"{model} has no orbital that could hop on a lattice")
        if (orbitals := getattr(model, "orbitals", 1)) > MAX_ORBITALS:
            raise InputError(f"a loop may have up to {MAX_ORBITALS} orbitals, not {orbitals}")
        if matrices := needs_matrices(self.lattice, model):
            require_fit(as_multiband(self.lattice, orbitals), model)
        if getattr(model, "is_constrained", False):
            if matrices:
                raise InputError(f"U = inf needs a lattice such as Bethe(), not {self.lattice}")
            flavours = 1 if self.filling is not None and self.filling >= 1 else flavours
        if self.filling is not None and self.filling >= flavours:
            raise InputError(f"filling must be less than {flavours}, not {self.filling:g}")
        if self.order == "antiferromagnetic":
            if matrices or not isinstance(self.lattice, Lattice):
                raise InputError(
                    "antiferromagnetic order needs one orbital whose spins do not mix, on a "
                    f"lattice such as Bethe(); not {model} on {self.lattice}"
                )
            if flavours != 2:
                raise InputError(f"antiferromagnetic order needs spin, which {model} lacks")
            if not self.lattice.band.is_symmetric:
                raise InputError(
                    "antiferromagnetic order needs hopping between the two sublattices only, but "
                    f"the density of states of {self.lattice} is not symmetric about zero"
                )

    def _origin(self, start: Start) -> str | Solution:
        origin, model = self._loaded(start), getattr(self.solver, "model", None)
        if isinstance(origin, Solution) and model is not None:
            before = origin.impurity.model
            matrices = needs_matrices(self.lattice, model) or before.orbitals > 1
            if matrices and (before.orbitals, before.flavours) != (model.orbitals, model.flavours):
                raise InputError(
                    f"the start has {before.orbitals} orbital(s) and {before.flavours} flavour(s), "
                    f"but the model {model.orbitals} and {model.flavours}"
                )
        return origin

    def _loaded(self, start: Start) -> str | Solution:
        if isinstance(start, Solution) or start in STARTS:
            return start
        if not isinstance(start, str | os.PathLike):
            raise InputError(f"start must be one of {STARTS}, a solution or a file, not {start!r}")

        def load() -> Solution:
            if not Path(start).exists():
                raise InputError(
                    f"start = {os.fspath(start)!r} is neither one of {STARTS} nor a file"
                )
            return Solution.load(start)

        return processes_of(self.solver).together(load)

    def _problem(self, origin: str | Solution | State) -> dict[str, Any]:
        """All that decides which solution the loop reaches, as plain data."""
        problem = {
            "lattice": describe_lattice(self.lattice),
            "mu": self.mu,
            "filling": self.filling,
            "order": self.order,
            "start": label(origin),
            "revision": REVISION,
        }
        return json.loads(json.dumps(problem | describe_solver(self.solver)))


def _may_converge_next(residuals: list[float], tolerance: float) -> bool:
    if not residuals:
        return False
    rate = residuals[-1] / max(residuals[-2], 1e-300) if len(residuals) > 1 else 0.3
    return residuals[-1] * min(rate, 1) < 2.5 * tolerance
