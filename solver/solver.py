"""The solver that users call."""

import copy
import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np

from adanrg.core.errors import InputError, real_number, warn
from adanrg.core.machine import core_count
from adanrg.core.parallel.choice import choose_processes
from adanrg.core.parallel.launcher import launched_ranks
from adanrg.core.parallel.local import LocalProcesses
from adanrg.core.parallel.processes import Processes
from adanrg.solver.bath.hybridization import Hybridization
from adanrg.solver.bath.wilson_chain import WilsonChain
from adanrg.solver.dots.fermi_liquid import FermiLiquid, fermi_liquid
from adanrg.solver.dots.kondo_temperatures import KondoTemperatures, kondo_temperatures
from adanrg.solver.model.base import Model, hermitian
from adanrg.solver.problem.cost import Cost
from adanrg.solver.problem.defaults import completed
from adanrg.solver.problem.prepared import PreparedProblem
from adanrg.solver.problem.resources import Resources
from adanrg.solver.result import Result, kondo_scale_of
from adanrg.solver.settings import Settings
from adanrg.solver.spectra.broadening import Broadening, Unbiased
from adanrg.solver.vertex.job import VertexJob
from adanrg.solver.vertex.result import Vertex
from adanrg.solver.z_shifts import averaged_over_z, solve_shift

_DEFAULT_BROADENING = Unbiased()

Value = TypeVar("Value")


class NRGSolver:
    """The numerical renormalization group for one impurity model.

    Args:
        model: The impurity, such as `Anderson(U=1.0, eps=-0.5)`.
        temperature: In the unit of all other energies. Zero means the ground state.
        accuracy: "draft", "default" or "fine". It chooses `Lambda`, `n_z` and the kept states,
            unless they are given. A draft takes under a quarter of the time, and its curves are
            good to about 10%. "fine" takes about ten times as long.
        Lambda: The ratio of successive discretization intervals, from 1.05 to 100. The default is 3
            for one channel, 8 for two and 12 for more.
        n_z: The number of shifted grids that are averaged, up to 256. The default is 8, or 6 for
            three or more channels, and at most 4 if Lambda <= 2.
        n_keep: The multiplets that each shell keeps, up to 50 000. The count may grow by a tenth,
            up to a gap in the spectrum. By default each shell's truncation error chooses it.
        e_trunc: From the fifth site on, also discard states above this many times the largest
            hopping that is still to come. Without `n_keep`, it alone sets the count.
        symmetry: "auto", "none", or names such as ("U1_charge", "SU2_spin").
        broadening: `Unbiased(...)`, or the paper's `Adaptive(...)` or `Conventional(...)`.
        sites: The number of bath sites, up to 1000. By default the last hopping is about T / 10.
        workers: The local cores to use. The default is all, or one per rank under MPI.
        comm: An mpi4py communicator. Under an MPI launcher the default is the world.
        self_energy: The estimator: "IFG" for Sigma_H + I - F^2 / G, or "FG" for F / G.
        lowest_frequency: The resolution at T = 0, over which curves are averaged. The default is
            1e-10 band edges, or 1e-6 of a hard gap.
        susceptibilities: Whether to compute those of spin and charge.
        progress: A function that is called with the fraction of a solve that is done.
        interleaved: Whether the channels join one at a time, on staggered grids. By default they do
            where whole sites would be too large.
        correlators: By name, an operator A for <<A; A^+>>, or a pair (A, B) for <<A; B>>. Up to 50.
        memory: The megabytes of eigenvectors that a process keeps. The rest goes to `scratch`.
            By default, the processes of a host share half of its free memory.
        scratch: A folder on a local disk. The default is the system's temporary folder.

    Examples:
        At weak coupling, two electrons meet almost as often as by chance:

        >>> from adanrg.solver import Anderson, Hybridization
        >>> solver = NRGSolver(Anderson(U=0.02, eps=-0.01), temperature=0.1)
        >>> result = solver.solve(Hybridization.flat(0.5))
        >>> print(result.occupation.round(3), result.double_occupancy.round(2))
        [0.5 0.5] [0.25]
    """

    def __init__(
        self,
        model: Model,
        temperature: float = 0.0,
        *,
        accuracy: str = "default",
        Lambda: float | None = None,
        n_z: int | None = None,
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
        interleaved: bool | None = None,
        correlators: Mapping[str, Any] | None = None,
        memory: float | None = None,
        scratch: str | os.PathLike[str] | None = None,
    ) -> None:
        self.model = _checked(model)
        self.given_settings = Settings(
            temperature=temperature,
            Lambda=cast(float, Lambda),
            n_z=cast(int, n_z),
            n_keep=n_keep,
            e_trunc=e_trunc,
            symmetry=symmetry,
            broadening=broadening,
            sites=sites,
            self_energy=self_energy,
            lowest_frequency=lowest_frequency,
            susceptibilities=susceptibilities,
            interleaved=interleaved,
            correlators=cast(dict[str, Any], correlators),
            accuracy=accuracy,
        )
        self.settings = self._known_settings()
        self._resources = Resources(memory, scratch)
        self.progress = progress
        self._processes = choose_processes(workers, comm)

    @property
    def temperature(self) -> float:
        """The temperature, in the unit of energy."""
        return self.settings.temperature

    def solve(self, hybridization: Hybridization, *, susceptibilities: bool = True) -> Result:
        """Solve the impurity in a bath. Under MPI, every rank calls this and gets the result.

        Args:
            hybridization: The bath.
            susceptibilities: False skips them and the `correlators` in this call, which saves
                about a third of the time.
        """
        start, settings, processes = time.perf_counter(), self.settings, self._processes
        if not susceptibilities:
            settings = replace(settings, susceptibilities=False, correlators=None)
        with processes.threads(1):
            prepared = processes.together(lambda: self._prepared(hybridization, settings))
            processes.require_same(prepared.fingerprint)
            on_node = processes.on_node(len(prepared.shifts))
            processes.together(lambda: self._require_resources(prepared, on_node))
            report = self.progress or (lambda fraction: None)
            shifts = processes.map(partial(solve_shift, prepared), prepared.shifts, report)
            seconds = {name: sum(s.seconds[name] for s in shifts) for name in shifts[0].seconds}
            most_kept = max(shift.most_kept for shift in shifts)
            run = {"most_kept": most_kept, "interleaved": prepared.interleaved, "seconds": seconds}
            data = averaged_over_z(prepared, shifts)
            del shifts
            inputs = self._sized_model, hybridization, prepared.settings
            result = processes.together(lambda: Result(*inputs, data, run, self.given_settings))
        seconds["wall"] = time.perf_counter() - start
        if processes.is_root:
            warn(result.warnings)
        return result

    def fermi_liquid(self, hybridization: Hybridization) -> FermiLiquid:
        """How the conductance of one orbital changes with small T, bias and field.

        The solver's temperature plays no part. Outside a Fermi liquid it raises `InputError`.

        Args:
            hybridization: The sum of two equal leads: a normal continuum, alike for both spins.
        """
        return fermi_liquid(self, _checked_bath(hybridization))

    def kondo_temperatures(self, hybridization: Hybridization) -> KondoTemperatures:
        """The Kondo temperature in our definition and in those of laboratories.

        They belong to the model without its field, so the solver's temperature plays no part.
        Where the spin is not screened it raises `InputError`.
        """
        return kondo_temperatures(self, _checked_bath(hybridization))

    def vertex(self, hybridization: Hybridization, fermionic: int = 8, bosonic: int = 2) -> Vertex:
        """The vertex and the three-point functions of one orbital, on Matsubara frequencies.

        Its defaults are Lambda = 4, n_z = 4 and 200 multiplets. At T = 0, `lowest_frequency` must
        be given, and stands in for T. Under MPI, every rank calls this.

        Args:
            hybridization: A normal bath that does not mix the spins.
            fermionic: The number of fermionic frequencies of either sign.
            bosonic: The number of bosonic ones, from zero on.
        """
        job = self._processes.together(lambda: self._vertex_job(hybridization, fermionic, bosonic))
        return job.run(self._processes, self.progress or (lambda fraction: None))

    def estimate(self, hybridization: Hybridization, vertex: tuple[int, int] | None = None) -> Cost:
        """The time, the memory and the settings of a solve in `hybridization`, without solving.

        It leaves out the first compilation, and the help of more cores than z-shifts. With a pair
        (fermionic, bosonic) as `vertex`, it is for that method, and good to a factor of two.
        """
        if vertex is not None:
            if np.shape(vertex) != (2,):
                raise InputError(f"vertex must be a pair (fermionic, bosonic), not {vertex!r}")
            return self._vertex_job(hybridization, *vertex).cost(self._processes.size)
        with self._processes.threads(1):
            prepared, size = self._prepared(hybridization, self.settings), self._processes.size
            # Unlike a solve, this is not collective, and so cannot count the ranks of a host.
            on_node = min(self._processes.sharing(len(prepared.shifts)), os.cpu_count() or 1)
            return prepared.cost(size, self._memory_shares(on_node))

    def replace(self, *, model: Model | None = None, **settings: Any) -> "NRGSolver":
        """A changed copy of this solver, on the same processes.

        Args:
            model: Another impurity.
            **settings: Any argument of the class but `workers`, `comm`, `memory`, `scratch` and
                `progress`.
        """
        known = [field.name for field in fields(Settings)]
        if unknown := [name for name in settings if name not in known]:
            raise InputError(f"cannot replace {unknown[0]!r}, only model, {', '.join(known)}")
        other = copy.copy(self)
        other.model = self.model if model is None else _checked(model)
        other.given_settings = replace(self.given_settings, **settings)
        other.settings = other._known_settings()
        return other

    def wilson_chain(self, hybridization: Hybridization, z: float = 1.0) -> list[WilsonChain]:
        """The Wilson chain of each flavour, as one chain without side-coupled sites.

        Each has the arrays `hopping`, whose first element couples to the impurity, and `onsite`,
        and their derivatives by z, `hopping_slope` and `onsite_slope`.

        Args:
            hybridization: A normal, diagonal bath.
            z: The shift of the grid, in (0, 1].
        """
        prepared = self._prepared(hybridization, self.settings)
        if not hybridization.is_diagonal or hybridization.anomalous is not None:
            raise InputError("only a normal, diagonal hybridization has one chain per flavour")
        chains = prepared.chains(real_number("z", z, at_least=1e-3, at_most=1), plain=True)
        return [cast(WilsonChain, chain.links) for chain in chains]

    @property
    def _sized_model(self) -> Model:
        """With as many levels of each boson as this temperature needs."""
        return self.model.sized_for(self.given_settings.temperature)

    def _known_settings(self) -> Settings:
        """With one orbital, the defaults do not depend on the bath."""
        for pair in (self.given_settings.correlators or {}).values():
            for operator in pair:
                operator.matrix(self._sized_model.space)  # refuses what the model does not have
        flavours = self.model.flavours
        return completed(self.given_settings, flavours) if flavours <= 2 else self.given_settings

    def _prepared(self, hybridization: Hybridization, settings: Settings) -> PreparedProblem:
        return PreparedProblem(
            self._sized_model, _checked_bath(hybridization), settings, self._resources
        )

    def _vertex_job(self, hybridization: Hybridization, fermionic: int, bosonic: int) -> VertexJob:
        parts = self._sized_model, _checked_bath(hybridization), self.given_settings
        return VertexJob(*parts, self._resources, fermionic, bosonic)

    def _require_resources(self, prepared: PreparedProblem, on_node: int) -> None:
        for with_correlators in (False, True):
            cost = prepared.cost(
                self._processes.size, self._memory_shares(on_node), with_correlators
            )
            cost.require_resources(on_node, prepared.resources)

    def _memory_shares(self, on_node: int) -> float:
        """Cores and ranks that take no part in this solve have a claim on the memory too."""
        ranks = min(launched_ranks(), os.cpu_count() or 1) * (on_node == 1)
        return max(on_node * max(core_count() / max(self._processes.size, on_node), 1), ranks)


def _checked_bath(bath: Hybridization) -> Hybridization:
    if not isinstance(bath, Hybridization):
        raise InputError(f"solve needs a Hybridization, not {type(bath).__name__}")
    return bath


def _checked(model: Model) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"model must be an impurity model such as Anderson(U=1), not {model!r}")
    if (shape := np.shape(model.one_body())) != (model.flavours,) * 2:
        raise InputError(
            f"one_body has the shape {shape}, but `orbitals` and `spinful` give {model.flavours} "
            "flavours"
        )
    hermitian("one_body", model.one_body())
    hermitian("the interaction", model.interaction())
    return model


def processes_of(solver: object) -> Processes:
    """The processes that run any solver in step. Without a communicator, another's runs alone."""
    if (comm := getattr(solver, "comm", None)) is not None:
        return choose_processes(1, comm)
    return solver._processes if isinstance(solver, NRGSolver) else LocalProcesses(1)


def settle_kondo_temperature(solver: NRGSolver, result: Result) -> None:
    """If that takes another solve, do it now, on this solver's processes."""
    kondo_scale_of(result, solver._processes, solver._resources)


def on_processes(solver: NRGSolver, processes: Processes, shows_progress: bool) -> NRGSolver:
    other = copy.copy(solver)
    other._processes, other.progress = processes, solver.progress if shows_progress else None
    return other


def side_by_side(
    processes: Processes,
    job: Callable[[NRGSolver, Hybridization], Value],
    problems: Sequence[tuple[NRGSolver, Hybridization]],
    progress: Callable[[float], None] | None,
) -> list[Value]:
    """`job` for many small problems. Each takes one process, if there are enough for all."""
    alone = [(on_processes(s, LocalProcesses(1), False), bath) for s, bath in problems]
    if not 1 < processes.size <= len(problems) or not processes.can_hand_out(alone):
        return [job(*problem) for problem in problems]
    return processes.map(partial(_alone, job), alone, progress or (lambda fraction: None))


def _alone(job: Callable[..., Value], problem: tuple[Any, ...], report: Any, share: Any) -> Value:
    value = job(*problem)
    report(1.0)
    return value


def left_to_defaults(solver: object) -> list[str]:
    """The settings that we choose, and that an earlier release may have chosen otherwise."""
    given = getattr(solver, "given_settings", None)
    unset = {"Lambda": None, "n_z": None, "broadening": _DEFAULT_BROADENING}
    return [name for name, value in unset.items() if getattr(given, name, value) == value]
