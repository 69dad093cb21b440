"""The solver that users call."""

import copy
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from adanrg.solver.accuracy import warn
from adanrg.solver.bath.chain import WilsonChain
from adanrg.solver.bath.hybridization import Hybridization
from adanrg.solver.discrete import DiscreteData
from adanrg.solver.errors import InputError, real_number
from adanrg.solver.model.models import Model
from adanrg.solver.parallel.team import make_team
from adanrg.solver.plan import Plan
from adanrg.solver.result import Result
from adanrg.solver.settings import Settings
from adanrg.solver.shift import solve_shift
from adanrg.solver.spectra.broadening import Adaptive, Broadening

_DEFAULT_BROADENING = Adaptive()


class NRGSolver:
    """The numerical renormalization group for one impurity model.

    Args:
        model: The impurity, such as `Anderson(U=1.0, eps=-0.5)`.
        temperature: In the unit of all other energies. Zero means the ground state.
        Lambda: The ratio of successive discretization intervals.
        n_z: The number of shifted grids that are averaged.
        n_keep: Multiplets kept per shell. The default depends on the symmetry.
        e_trunc: Also discard states above this energy, in units of the shell's scale.
        symmetry: "auto", or names such as ("U1_charge", "SU2_spin").
        broadening: `Adaptive(...)` or `Conventional(...)`.
        sites: The number of bath sites. By default the temperature sets it.
        workers: Local cores to use. The default is all, or one per rank under MPI.
        comm: An mpi4py communicator. Under an MPI launcher the default is the world.
        self_energy: The estimator, "IFG" or "FG".
        lowest_frequency: The resolution at T = 0. The default is 1e-10 band edges.
        susceptibilities: Whether to compute those of spin and charge.
        progress: Called with the fraction of a solve that is done.
    """

    def __init__(
        self,
        model: Model,
        temperature: float = 0.0,
        *,
        Lambda: float = 2.0,
        n_z: int = 4,
        n_keep: int | None = None,
        e_trunc: float | None = None,
        symmetry: str | tuple[str, ...] = "auto",
        broadening: Broadening = _DEFAULT_BROADENING,
        sites: int | None = None,
        workers: int | None = None,
        comm: Any = None,
        self_energy: str = "IFG",
        lowest_frequency: float | None = None,
        susceptibilities: bool = True,
        progress: Callable[[float], None] | None = None,
    ) -> None:
        self.model = _checked(model)
        self.settings = Settings(
            temperature=temperature,
            Lambda=Lambda,
            n_z=n_z,
            n_keep=n_keep,
            e_trunc=e_trunc,
            symmetry=symmetry,
            broadening=broadening,
            sites=sites,
            self_energy=self_energy,
            lowest_frequency=lowest_frequency,
            susceptibilities=susceptibilities,
        )
        self.progress = progress
        self._team = make_team(workers, comm)

    @property
    def temperature(self) -> float:
        return self.settings.temperature

    def solve(self, hybridization: Hybridization, *, susceptibilities: bool = True) -> Result:
        """Solve the impurity in this bath. Under MPI, every rank calls this and gets the result.

        `susceptibilities=False` skips them for this call.
        """
        start = time.perf_counter()
        settings = (
            self.settings if susceptibilities else replace(self.settings, susceptibilities=False)
        )
        team = self._team
        with team.threads(1):
            plan = team.together(lambda: self._plan(hybridization, settings))
            team.require_same(_fingerprint(plan))
            report = self.progress or (lambda fraction: None)
            shifts = team.map(partial(solve_shift, plan), plan.shifts, report)
            solutions = [shift.solution for shift in shifts]
            seconds = {
                stage: sum(solution.seconds[stage] for solution in solutions)
                for stage in solutions[0].seconds
            }
            run = {"most_kept": max(s.most_kept for s in solutions), "seconds": seconds}
            data = DiscreteData.gather(plan, shifts)
            result = team.together(lambda: Result(self.model, hybridization, settings, data, run))
        seconds["wall"] = time.perf_counter() - start
        if team.is_root:
            warn(result.warnings)
        return result

    def replace(self, *, model: Model | None = None, **settings: Any) -> "NRGSolver":
        """A solver on the same processes, with another model or other settings."""
        other = copy.copy(self)
        other.model = self.model if model is None else _checked(model)
        other.settings = replace(self.settings, **settings)
        return other

    def wilson_chain(self, hybridization: Hybridization, z: float = 1.0) -> list[WilsonChain]:
        """The chain of each flavour: `hopping`, `onsite`, and their slopes with respect to z."""
        return self._plan(hybridization, self.settings).chains(
            real_number("z", z, at_least=1e-3, at_most=1)
        )

    def _plan(self, hybridization: Hybridization, settings: Settings) -> Plan:
        if not isinstance(hybridization, Hybridization):
            raise InputError(f"solve needs a Hybridization, not {type(hybridization).__name__}")
        return Plan(self.model, hybridization, settings)


def _checked(model: Model) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"model must be an impurity model such as Anderson(U=1), not {model!r}")
    return model


def _fingerprint(plan: Plan) -> tuple[str, list[np.ndarray]]:
    """What must agree between ranks: exactly, and up to rounding."""
    points = 1j * np.geomspace(plan.resolution, plan.grid.positive[-1], 16)
    baths = [channel.delta(points) for channel in plan.channels]
    return repr((plan.settings, plan.symmetry, plan.grid.count)), [plan.hamiltonian, *baths]
