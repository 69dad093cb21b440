"""The solves that a lattice susceptibility needs, and their checkpoint."""

import json
import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike

from adanrg.core.errors import InputError, finite_array, switch, unknown, whole_number
from adanrg.core.numerics.matrices import adjoint
from adanrg.core.records import write_record
from adanrg.core.storage.checkpoints import another_problem, holds_work
from adanrg.core.storage.hdf5 import get, image_of, put, reading
from adanrg.core.storage.replacing import PathLike, write_atomically
from adanrg.dmft.iteration.requirements import Layout
from adanrg.dmft.iteration.symmetry import SPIN_ROTATIONS as PAULI
from adanrg.dmft.lattices.descriptions import describe_lattice
from adanrg.dmft.lattices.sites import Sites
from adanrg.dmft.loop import per_site
from adanrg.dmft.ordering.answers import Answers, components
from adanrg.dmft.ordering.bubble import Bubble
from adanrg.dmft.ordering.impurity_response import ImpurityResponse
from adanrg.dmft.ordering.ladder import MAX_BOX, Ladder, box_for
from adanrg.dmft.ordering.result import KIND, Susceptibility
from adanrg.dmft.protocol import (
    SolverInLoop,
    require_vertex_of,
    sigma_on_axis,
    solver_of,
    vertex_of,
)
from adanrg.dmft.response import converged
from adanrg.dmft.solution import Solution
from adanrg.solver import Anderson, Impurity, Result, Vertex
from adanrg.solver.model.algebra import Operator

KINDS = ("spin", "charge", "pair")
# A direction that is excited by less than this is left out. Its effect goes as the square.
_EXCITED = 0.02
_NO_ANSWER = 1e-3  # of Sigma: below this, the directions of its change may be noise
_GENERIC_Q = np.array([[0.31, 0.17, 0.43], [0.47, 0.39, 0.11]])
_ROUNDING = 1e-12
_LEAST_ERROR = 3e-3  # of the vertex, from the fewer z-shifts and the step

_log = logging.getLogger("adanrg")


def susceptibility(
    solution: Solution,
    kind: str | Operator | ArrayLike = "spin",
    solver: Any = None,
    *,
    frequency: int | None = None,
    vertex: Vertex | None = None,
    checkpoint: PathLike | None = None,
    overwrite: bool = False,
) -> Susceptibility:
    """The susceptibility of the lattice at every q. Under MPI, every rank calls this.

    For the static one, it solves the impurity again in 10 to 25 slightly changed baths, for each
    matrix between the orbitals that the operator excites. With a `frequency` it needs the vertex.

    Args:
        solution: A converged paramagnetic solution of `NRGSolver`, above T = 0.
        kind: "spin" for <S_z; S_z>, "charge" for <n; n>, or "pair" for <d_dn d_up; d_up^+ d_dn^+>.
            Or a one-body operator: an `Operator` of the cell's orbitals, or a Hermitian matrix
            between its orbitals or its flavours.
        solver: The loop's solver, for its processes. By default it is made again, on all cores.
        frequency: The index m of the bosonic Matsubara frequency 2 pi T m. It is for "spin" and
            "charge" on a lattice with one orbital, in no field.
        vertex: That of the solution's impurity, from `lattice_vertex`. One serves both channels
            and all its frequencies. By default it is computed.
        checkpoint: A file that is written after each solve, and from which a second call goes on.
        overwrite: Whether to replace the file of another problem, which is otherwise refused.
    """
    snapshot, overwrite = converged(solution).snapshot, switch("overwrite", overwrite)
    layout = Layout.stored_in(snapshot.problem)
    require_method(layout, snapshot.models, solution.temperature)
    if not all(isinstance(result, Result) for result in solution.impurities):
        raise InputError("a lattice susceptibility needs a solution of NRGSolver")
    operator = operator_of(kind, snapshot.sites, layout, snapshot.models)
    if frequency is None and vertex is not None:
        raise InputError("a vertex needs a frequency, such as frequency=0")
    job: _Job | _FromVertex
    if frequency is None:
        job = _Job(solution, kind, operator, solver)
    else:
        job = _FromVertex(solution, kind, operator, solver, frequency, vertex)
    if (path := checkpoint) is None:
        return job.run(lambda: None)
    processes = job.processes

    def store(write: Callable[[h5py.File], None]) -> None:
        processes.on_root(lambda: write_atomically(path, image_of(write, KIND)))

    with processes.locking(path):
        has_begun = processes.on_root(lambda: holds_work(path, KIND, overwrite))
        if has_begun and processes.together(lambda: job.resume(path)):
            return Susceptibility.load(path)
        chi = job.run(lambda: store(job.write))
        store(partial(write_record, chi))
    return chi


def lattice_vertex(solution: Solution, bosonic: int = 2, solver: Any = None) -> Vertex:
    """The vertex of a solution's impurity, in the box that `susceptibility` needs.

    Args:
        solution: As for `susceptibility`.
        bosonic: The number of bosonic frequencies, from zero on.
        solver: The loop's solver, for its processes and settings.
    """
    snapshot = converged(solution).snapshot
    require_method(Layout.stored_in(snapshot.problem), snapshot.models, solution.temperature)
    require_ladder(snapshot.sites, snapshot.models, "spin")
    bosonic = whole_number("bosonic", bosonic, at_most=MAX_BOX // 2)
    box = _box(solution, bosonic - 1)
    return vertex_of(solution.impurity, per_site(solver)[0], box, bosonic)


def _box(solution: Solution, frequency: int) -> int:
    repulsion = np.ptp(np.linalg.eigvalsh(solution.impurity.model.interaction()))
    half_width = solution.snapshot.sites.lattice.extent + repulsion / 2
    return box_for(half_width, solution.temperature, frequency)


def require_ladder(sites: Sites, models: list[Any], kind: Any) -> None:
    if not (isinstance(kind, str) and kind in KINDS[:2]):
        raise InputError('with a frequency, the kind must be "spin" or "charge"')
    if (sites.orbitals, sites.flavours) != (1, 2) or sites.lattice.spinors:
        raise InputError("a frequency needs a lattice with one orbital and two equal spins")
    if ((levels := models[0].one_body()) - levels[0, 0] * np.eye(2)).any():
        raise InputError("a frequency needs a model without a field")


def require_method(layout: Layout, models: list[Any], temperature: float) -> None:
    reasons = {
        f'order="paramagnetic", not "{layout.order}"': layout.order != "paramagnetic",
        "a temperature above zero": not temperature,
        "a lattice without disorder": layout.disorder is not None,
        "a finite U": any(model.is_constrained for model in models),
    }
    for reason in (reason for reason, fails in reasons.items() if fails):
        raise InputError(f"a lattice susceptibility needs {reason}")


def operator_of(kind: Any, sites: Sites, layout: Layout, models: list[Any]) -> np.ndarray:
    """Between the flavours of the cell."""
    unit = np.eye(sites.orbitals)
    if isinstance(kind, str):
        if kind not in KINDS:
            raise InputError(unknown("kind of susceptibility", kind, KINDS))
        if kind != "charge" and not sites.spinful:
            raise InputError(f"a spinless model has no {kind} susceptibility")
        if kind == "pair":
            if sites.lattice.spinors or not all(
                type(m) is Anderson and not np.any(m.B) for m in models
            ):
                raise InputError("the pair susceptibility needs Anderson sites and equal spins")
            unit[sites.ligands // 2, sites.ligands // 2] = 0
            return np.kron(unit, PAULI[1]) / np.sqrt(2)
        kind = unit if kind == "charge" else np.kron(unit, PAULI[3]) / 2
    elif isinstance(kind, Operator):
        model = Impurity(kind, sites.orbitals, sites.spinful)
        if np.ptp(np.linalg.eigvalsh(model.interaction())) > _ROUNDING:
            raise InputError(f"{kind!r} is not a one-body operator")
        kind = model.one_body()
    matrix = finite_array("the operator", kind) + 0j
    if matrix.shape not in [(size, size) for size in (sites.orbitals, sites.flavours)]:
        raise InputError(
            f"the operator must be a matrix between {sites.orbitals} orbitals or {sites.flavours} "
            f"flavours, not of shape {matrix.shape}"
        )
    if not matrix.any() or not np.allclose(
        matrix, adjoint(matrix), 0, _ROUNDING * abs(matrix).max()
    ):
        raise InputError("the operator must be Hermitian, and not zero")
    matrix = np.kron(matrix, np.eye(sites.flavours // len(matrix)))
    moves_charge = sites.spinful and abs(matrix[::2, ::2] + matrix[1::2, 1::2]).max() > 0
    if isinstance(layout.double_counting, str) and (moves_charge or not sites.spinful):
        raise InputError(
            f"{layout.double_counting} would follow the charge: for this susceptibility, run the "
            "loop with the solution's double_counting as numbers"
        )
    return matrix


def _heading(solution: Solution, kind: str) -> tuple[str, float, str, tuple[str, ...], str]:
    title = f"{solution.impurity.model} on {solution.lattice} at T = {solution.temperature:g}"
    lattice = json.dumps(describe_lattice(solution.snapshot.sites.lattice))
    return kind, solution.temperature, title, tuple(solution.warnings), lattice


def _require_same(path: PathLike, stored: np.ndarray, own: np.ndarray, what: str) -> None:
    if stored.shape != own.shape or not np.allclose(stored, own, 1e-9, 0):
        raise another_problem(path, what)


class _FromVertex:
    def __init__(
        self,
        solution: Solution,
        kind: Any,
        operator: np.ndarray,
        solver: Any,
        frequency: int,
        vertex: Vertex | None,
    ) -> None:
        require_ladder(solution.snapshot.sites, solution.snapshot.models, kind)
        self._solution, self._kind, self._operator, self._vertex = solution, kind, operator, vertex
        self._solver = per_site(solver_of(solution.impurity) if solver is None else solver)[0]
        self.processes = SolverInLoop(self._solver).processes
        most = MAX_BOX // 2 if not isinstance(vertex, Vertex) else len(vertex.omega)
        self._frequency = whole_number(
            "frequency, an index,", frequency, at_least=0, at_most=most - 1
        )
        if vertex is not None:
            require_vertex_of(solution.impurity, vertex)
            if len(vertex.nu) < 2 * (box := _box(solution, self._frequency)):
                raise InputError(
                    f"the vertex needs fermionic = {box} here, as lattice_vertex gives"
                )

    def run(self, keep: Callable[[], None]) -> Susceptibility:
        vertex = self._vertex or lattice_vertex(self._solution, self._frequency + 1, self._solver)
        ladder = Ladder.of(vertex, self._kind, self._frequency, self._zeta(len(vertex.nu) // 2))
        kind, T, title, messages, lattice = _heading(self._solution, self._kind)
        title += f" and omega = {vertex.omega[self._frequency]:g}"
        return Susceptibility(
            kind, T, title, messages + vertex.messages, lattice, self._operator, None, ladder
        )

    def resume(self, path: PathLike) -> bool:
        stored = Susceptibility.load(path)
        if not stored.ladder or (stored.kind, stored.ladder.frequency) != (
            self._kind,
            self._frequency,
        ):
            raise another_problem(path, "another kind or frequency")
        zeta = self._zeta(len(stored.ladder.triangle) // 2)
        _require_same(path, stored.ladder.zeta, zeta, "another solution")
        return True

    def write(self, file: h5py.File) -> None:
        """It has no steps to keep."""

    def _zeta(self, box: int) -> np.ndarray:
        result, T = self._solution.impurity, self._solution.temperature
        nu = np.pi * T * np.arange(1 - 2 * box, 2 * (box + self._frequency), 2)
        level = result.model.one_body()[0, 0] + np.ravel(result.hybridization.onsite)[0]
        zeta = 1j * abs(nu) - level - sigma_on_axis(result, abs(nu))[:, 0, 0]
        return np.where(nu > 0, zeta, zeta.conj())


class _Job:
    def __init__(self, solution: Solution, kind: Any, operator: np.ndarray, solver: Any) -> None:
        self._solution, self._operator = solution, operator
        self._kind = kind if isinstance(kind, str) else "operator"
        snapshot, holes = solution.snapshot, self._kind == "pair"
        dressed, sites = snapshot.dressed, snapshot.sites
        self._nu, self._weights, sigmas = dressed.imaginary_axis
        z = 1j * self._nu
        zetas = dressed.zetas_for(z, snapshot.mu, sigmas)
        self._zeta = sites.lattice.whole_zeta(z + snapshot.mu, zetas, sites.members, sites.zeeman)
        if holes:
            self._zeta[:, 1::2, 1::2] = -self._zeta[:, 1::2, 1::2].conj()
        self._bubble = Bubble(sites.lattice, sites.flavours, holes)
        self._equivalents = [
            (source, np.array if holes else operation) for source, operation in snapshot.equivalents
        ]
        self.impurities = []
        for source, result in enumerate(solution.impurities):
            given = per_site(solver_of(result) if solver is None else solver)
            own = given[solution.equivalent_sites.index(source) % len(given)]
            self.impurities.append(ImpurityResponse(result, own, self._nu, sites.scale, holes))
        self.processes = self.impurities[0].solver.processes
        # Every direction on every site, with the solved site and the generator that it comes from.
        self._keys = [
            (site, source, generator)
            for site, (source, _) in enumerate(self._equivalents)
            for generator in range(len(self.impurities[source].generators))
        ]
        self._directions = np.array(
            [self._in_cell(site, self.impurities[s].generators[g]) for site, s, g in self._keys]
        )
        self._solves: dict[str, np.ndarray] = {}

    def run(self, keep: Callable[[], None]) -> Susceptibility:
        on_lattice, links, size = self._lattice_links(), {}, np.abs(self._operator).max()
        excited = on_lattice[:, -1] | (
            np.abs(components(self._directions, self._operator)) > _ROUNDING * size
        )
        while pending := [i for i in np.flatnonzero(excited).tolist() if i not in links]:
            links[pending[0]] = self._answers(pending[0], keep)
            strength = np.abs(links[pending[0]][:, 1]).max(axis=(0, 1))
            excited |= on_lattice[:, pending[0]] | (
                strength > _EXCITED * max(strength.max(), _NO_ANSWER)
            )
        order = sorted(links)
        tables = [np.moveaxis(links[i][..., order], 0, -1) for i in order]
        solution, sites = self._solution, self._solution.snapshot.sites
        weight = solution.errors["quasiparticle_weight"] / solution.quasiparticle_weight
        answers = Answers(
            self._weights,
            self._zeta,
            self._directions[order],
            np.array([self._keys[i][0] for i in order]),
            np.stack([each[1, ..., 0] for each in tables], axis=-1),
            np.concatenate([each[0, ..., 1:] for each in tables], axis=-1),
            np.concatenate([each[1, ..., 1:] for each in tables], axis=-1),
            len(sites),
            float(np.hypot(_LEAST_ERROR, weight.max())),
        )
        return Susceptibility(*_heading(solution, self._kind), self._operator, answers)

    def write(self, file: h5py.File) -> None:
        put(group := file.create_group("unfinished"), zeta=self._zeta, operator=self._operator)
        put(group.create_group("solves"), **self._solves)

    def resume(self, path: PathLike) -> bool:
        """Takes over its solves, and returns whether it is finished."""
        with reading(path, KIND) as file:
            group = file[KIND if KIND in file else "unfinished"]
            if "ladder" in group:
                raise another_problem(path, "one from a vertex")
            _require_same(path, get(group, "operator"), self._operator, "another operator")
            _require_same(
                path, get(group.get("answers", group), "zeta"), self._zeta, "another solution"
            )
            self._solves = {name: get(group["solves"], name) for name in group.get("solves", ())}
            return KIND in file

    def _answers(self, direction: int, keep: Callable[[], None]) -> np.ndarray:
        """(change, 2, frequency, direction): each change, and Sigma's answer to it."""
        site, source, generator = self._keys[direction]
        impurity, rows = self.impurities[source], []
        for change in range(impurity.changes):
            if (name := f"{source}_{generator}_{change}") not in self._solves:
                self._solves[name] = impurity.to(generator, change)
                keep()
                if impurity.solver.processes.is_root:
                    message = "site %d, direction %d: change %d of %d"
                    _log.info(message, site, generator, change + 1, impurity.changes)
            rows.append(components(self._directions, self._in_cell(site, self._solves[name])))
        return np.array(rows)

    def _lattice_links(self) -> np.ndarray:
        """Which directions are excited by each of them, and last by the operator."""
        momenta, sites = self._bubble.momenta, self._solution.snapshot.sites
        q = np.array([[0], [0.5]]) if momenta is None else _GENERIC_Q[:, : len(momenta.points)]
        zeta = self._zeta[np.searchsorted(self._nu, sites.scale / 3)]
        matrices = np.array([*self._directions, self._operator])
        links = np.abs(self._bubble(zeta, matrices, q)[0]).max(axis=0)[:-1]
        return links >= _EXCITED * links.max(axis=0)

    def _in_cell(self, site: int, matrices: np.ndarray) -> np.ndarray:
        own = self._solution.snapshot.sites.members[site]
        whole = np.zeros((*matrices.shape[:-2], *self._operator.shape), complex)
        whole[..., own[:, None], own] = self._equivalents[site][1](matrices)
        return whole
