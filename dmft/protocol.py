"""All that the loop knows of a solver. docs/hosts/your-own-code.md has the conventions."""

import json
import warnings
from collections.abc import Callable
from enum import Enum, auto
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from adanrg.core.errors import AccuracyWarning, finite_array
from adanrg.core.parallel.processes import Processes
from adanrg.core.storage.hdf5 import as_json
from adanrg.dmft.external_result import ExternalResult, describe_model, external_result
from adanrg.solver import Hybridization, InputError, Vertex
from adanrg.solver.bath.flavour_bath import FlavourBath
from adanrg.solver.model.base import Model
from adanrg.solver.observables.matsubara import on_imaginary_axis
from adanrg.solver.problem.defaults import completed
from adanrg.solver.result import Result, imaginary_axis_of
from adanrg.solver.settings import Settings
from adanrg.solver.solver import NRGSolver, left_to_defaults, on_processes, processes_of
from adanrg.solver.stored import bath_description, describe


@runtime_checkable
class ImpurityResult(Protocol):
    """What `solve` returns. Flavour 2 * orbital is spin up.

    Optional: `double_occupancy` (orbitals,), `quasiparticle_weight` (F,), `local_energy`,
    `entropy` and `free_energy`, as `Result` has them; and `warnings`, a list of texts.
    """

    @property
    def omega(self) -> np.ndarray:
        """Ascending real frequencies from the chemical potential, shape (n,).

        They cover the spectrum. Sigma is linear between them, and real and constant beyond.
        """

    @property
    def self_energy(self) -> np.ndarray:
        """The retarded Sigma with its static part, of shape (n, F, F), (n, F) or (n,)."""

    @property
    def occupation(self) -> np.ndarray:
        """The electrons in each flavour, shape (F,)."""


@runtime_checkable
class ImpuritySolver(Protocol):
    """What `DMFT` takes as its solver.

    Optional: `settings`, a dictionary or dataclass that a checkpoint must match;
    `replace(model=..., temperature=...)` for scans; and `comm`, an mpi4py communicator.
    """

    @property
    def model(self) -> Model:
        """The Hamiltonian of one site, such as `Anderson(U=2)`."""

    @property
    def temperature(self) -> float:
        """The temperature, zero or more, in the unit of energy."""

    def solve(self, hybridization: Hybridization, /) -> ImpurityResult:
        """Solve `model` in the bath `hybridization`, whose `onsite` holds -mu and the levels."""


def inverse_weiss_field(model: Model, hybridization: Hybridization, z: ArrayLike) -> np.ndarray:
    """The inverse of the impurity's free Green's function, shape (n, F, F).

        1 / G0(z) = z - h - onsite - Delta(z) = 1 / G(z) + Sigma(z)

    Args:
        model: The impurity, which gives h.
        hybridization: Its bath, in any form.
        z: Frequencies on or above the real axis, shape (n,). A real z means z + i0.
    """
    if not isinstance(model, Model) or model.sits_in_bath:
        raise InputError(f"model must have levels, as Anderson(U=1) has; not {model!r}")
    if not isinstance(hybridization, Hybridization):
        raise InputError(f"hybridization must be a Hybridization, not {hybridization!r}")
    points = finite_array("z", z).ravel()
    if (points.imag < 0).any():
        raise InputError("z must lie on the real axis or above it")
    bath = FlavourBath(hybridization, model.orbitals, model.flavours)
    levels = model.one_body() + bath.onsite
    return points[:, None, None] * np.eye(model.flavours) - levels - bath.delta(points)


AnyResult = Result | ExternalResult


def resolution_of(result: AnyResult) -> float:
    """The lowest frequency that a result resolves."""
    return result.diagnostics["resolution"] if isinstance(result, Result) else result.resolution


class Effort(Enum):
    """What an iteration needs of a solve."""

    DRAFT = auto()  # only the way to the solution, for which accuracy="draft" does
    FEW_STATES = auto()  # a draft's states on the solver's own grid, which decides most of a curve
    SELF_ENERGY = auto()  # at the solver's own accuracy, but no susceptibilities
    FINAL = auto()

    @property
    def level(self) -> int:
        """Solves of one level give the same Sigma."""
        return min(self.value, Effort.SELF_ENERGY.value)


class SolverInLoop:
    """Any `ImpuritySolver`, with its optional members filled in.

    `model` is None for a wrapper that has only `solve`.
    """

    def __init__(self, solver: Any) -> None:
        self.original = solver
        self.model: Any = getattr(solver, "model", None)
        self.processes = processes_of(solver)

    @property
    def temperature(self) -> float:
        return self.original.temperature

    @property
    def is_nrg(self) -> bool:
        return isinstance(self.original, NRGSolver)

    @property
    def skips_susceptibilities(self) -> bool:
        """Whether a solve that is not the last can leave out the susceptibilities."""
        return self._ours is not None and self._ours.settings.susceptibilities

    @property
    def has_drafts(self) -> bool:
        """Unless the user chose the states or a draft, or a boson's levels need the states."""
        if (ours := self._ours) is None or ours.model.space.boson_levels:
            return False
        given = ours.settings
        return given.n_keep is None and given.e_trunc is None and given.accuracy != "draft"

    @property
    def _ours(self) -> NRGSolver | None:
        """A subclass's own `solve` need not take our arguments."""
        is_ours = getattr(solve := self.original.solve, "__func__", None) is NRGSolver.solve
        return solve.__self__ if is_ours else None

    def solve(
        self,
        bath: Hybridization,
        scale: float,
        symmetric_part: Callable[[np.ndarray], np.ndarray],
        effort: Effort,
    ) -> AnyResult:
        """Another solver's Sigma is checked against the energy `scale` and the loop's symmetry."""
        solver, skips = self.original, self.skips_susceptibilities and effort is not Effort.FINAL
        options = {"susceptibilities": False} if skips else {}
        if effort.level < Effort.FINAL.level and self.has_drafts and (ours := self._ours):
            own = completed(ours.settings, ours.model.flavours)
            grid: dict[str, Any] = {"Lambda": own.Lambda, "n_z": own.n_z}
            solver = ours.replace(accuracy="draft", **({} if effort is Effort.DRAFT else grid))
        # Only the last iteration's warnings concern the user; the loop repeats those.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)
            result = solver.solve(bath, **options)
        if not isinstance(result, Result):
            return external_result(result, self.original, bath, scale, symmetric_part)
        if not np.isfinite(result.self_energy).all():
            raise InputError("the solver returned a self-energy that is not finite")
        return result

    @property
    def stated_settings(self) -> Any:
        """None if the solver has no `settings` that a file could hold."""
        try:
            return as_json(getattr(self.original, "settings", None))
        except (TypeError, ValueError):
            return None

    @property
    def is_movable(self) -> bool:
        """Whether `moved` can put it on other processes."""
        return type(self.original) is NRGSolver and self._ours is self.original

    def moved(self, processes: Processes, shows_progress: bool = True) -> NRGSolver:
        return on_processes(self.original, processes, shows_progress)

    @property
    def shifts(self) -> int:
        """The parts of a solve that are independent. With several orbitals, the usual number."""
        return (self.original.settings.n_z or 4) if self.is_movable else 1

    def equals(self, other: "SolverInLoop") -> bool:
        """Whether both must give the same answer for the same bath."""
        if self.original is other.original:
            return True
        is_stated = type(self.original) is type(other.original) and self.stated_settings is not None
        return is_stated and self.description() == other.description()

    @property
    def defaults(self) -> list[str]:
        """The settings that the user has left to us."""
        return left_to_defaults(self.original)

    def description(self) -> dict[str, Any]:
        """What the solver tells of itself, as plain data."""
        solver, model = self.original, self.model
        if isinstance(settings := getattr(solver, "settings", None), Settings):
            return as_json(describe(model, settings))
        stated = {
            "model": None if model is None else describe_model(model),
            "temperature": getattr(solver, "temperature", None),
            "settings": self.stated_settings,
        }
        return {"solver": type(solver).__name__, "stated": as_json(stated)}


def solver_of(result: AnyResult) -> NRGSolver:
    """The solver that gave `result`, without the susceptibilities."""
    if not isinstance(result, Result):
        raise InputError("this solution is that of an external solver: give it as solver=")
    settings: dict[str, Any] = {"susceptibilities": False, "correlators": None}
    return NRGSolver(result.model, **vars(result.given_settings) | settings)


def vertex_of(result: AnyResult, solver: Any, fermionic: int, bosonic: int) -> Vertex:
    """On the processes of `solver`, if it is given."""
    if not isinstance(result, Result) or not isinstance(solver, NRGSolver | None):
        raise InputError("a vertex needs NRGSolver, and a solution of it")
    solver = (solver or solver_of(result)).replace(
        model=result.model, temperature=result.temperature
    )
    return solver.vertex(result.hybridization, fermionic, bosonic)


def require_vertex_of(result: Any, vertex: Vertex) -> None:
    if not isinstance(vertex, Vertex):
        raise InputError(f"vertex must be a Vertex, not {vertex!r:.80}")
    stored, model = json.loads(vertex.problem), describe(result.model, result.settings)["model"]
    own = as_json([model, bath_description(result.hybridization), result.temperature])
    if own != [stored["model"], stored["bath"], vertex.temperature]:
        raise InputError("this vertex is not that of the solution's impurity and bath")


def to_repeat(result: AnyResult) -> Result | None:
    """What a bath takes as `like`, so that the next solve truncates as this one did."""
    return result if isinstance(result, Result) else None


def truncations(*results: AnyResult) -> list[np.ndarray]:
    """Rows of (index of z, shell, multiplets, *label) for each. Another solver's has none."""
    return [each.kept_states if isinstance(each, Result) else np.zeros((0, 3)) for each in results]


def paired_self_energy(result: AnyResult) -> np.ndarray:
    """(n, F, F), between each orbital's d_up and d_dn^+."""
    if not isinstance(result, Result) or result.nambu is None:
        raise InputError("superconducting order needs NRGSolver, for the anomalous self-energy")
    return _between_spinors(result.nambu.self_energy)


def bath_on_axis(result: AnyResult, nu: np.ndarray, is_paired: bool) -> np.ndarray:
    """(n, F, F): Delta(i nu) of the bath that `result` was solved in, between a loop's flavours."""
    bath = FlavourBath(result.hybridization, result.model.orbitals, result.model.flavours)
    return _between_spinors(bath.nambu_delta(1j * nu)) if is_paired else bath.delta(1j * nu)


def sigma_on_axis(result: Any, nu: np.ndarray) -> np.ndarray:
    """(n, F, F): our own Sigma(i nu), free of broadening."""
    return on_imaginary_axis(imaginary_axis_of(result), nu).self_energy


def _between_spinors(matrices: np.ndarray) -> np.ndarray:
    """From the components of (d, d^+) to each orbital's d_up and d_dn^+."""
    flavours = np.arange(matrices.shape[1] // 2)
    spinors = flavours + len(flavours) * (flavours % 2)
    return matrices[:, spinors[:, None], spinors]


def is_half_filled(result: AnyResult) -> bool:
    """By a symmetry, and so exactly."""
    return "SU2_charge" in getattr(result, "symmetry", ())
