"""The solves that a lattice susceptibility needs, and their checkpoint."""

import json
import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike

from adanrg.core.errors import InputError, finite_array, switch, unknown
from adanrg.core.numerics.matrices import adjoint
from adanrg.core.storage.checkpoints import another_problem, holds_work
from adanrg.core.storage.hdf5 import get, image_of, put, reading
from adanrg.core.storage.replacing import PathLike, write_atomically
from adanrg.dmft.iteration.requirements import Layout
from adanrg.dmft.iteration.symmetry import SPIN_ROTATIONS as PAULI
from adanrg.dmft.lattices.descriptions import describe_lattice
from adanrg.dmft.lattices.sites import Sites
from adanrg.dmft.loop import per_site
from adanrg.dmft.ordering.bubble import Bubble
from adanrg.dmft.ordering.impurity_response import ImpurityResponse
from adanrg.dmft.ordering.result import KIND, Susceptibility, write_susceptibility
from adanrg.dmft.protocol import solver_of
from adanrg.dmft.response import converged
from adanrg.dmft.solution import Solution
from adanrg.solver import Anderson, Impurity, Result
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
    checkpoint: PathLike | None = None,
    overwrite: bool = False,
) -> Susceptibility:
    """The static susceptibility of the lattice at every q. Under MPI, every rank calls this.

    It solves the impurity again in 10 to 25 slightly changed baths, for each matrix between the
    orbitals that the operator excites.

    Args:
        solution: A converged paramagnetic solution of `NRGSolver`, above T = 0.
        kind: "spin" for <S_z; S_z>, "charge" for <n; n>, or "pair" for <d_dn d_up; d_up^+ d_dn^+>.
            Or a one-body operator: an `Operator` of the cell's orbitals, or a Hermitian matrix
            between its orbitals or its flavours.
        solver: The loop's solver, for its processes. By default it is made again, on all cores.
        checkpoint: A file that is written after each solve, and from which a second call goes on.
        overwrite: Whether to replace the file of another problem, which is otherwise refused.
    """
    snapshot, overwrite = converged(solution).snapshot, switch("overwrite", overwrite)
    layout = Layout.stored_in(snapshot.problem)
    require_method(layout, snapshot.models, solution.temperature)
    if not all(isinstance(result, Result) for result in solution.impurities):
        raise InputError("a lattice susceptibility needs a solution of NRGSolver")
    job = _Job(solution, kind, operator_of(kind, snapshot.sites, layout, snapshot.models), solver)
    if (path := checkpoint) is None:
        return job.run(lambda: None)
    processes = job.impurities[0].solver.processes

    def store(write: Callable[[h5py.File], None]) -> None:
        processes.on_root(lambda: write_atomically(path, image_of(write, KIND)))

    with processes.locking(path):
        has_begun = processes.on_root(lambda: holds_work(path, KIND, overwrite))
        if has_begun and processes.together(lambda: job.resume(path)):
            return Susceptibility.load(path)
        chi = job.run(lambda: store(job.write))
        store(partial(write_susceptibility, chi))
    return chi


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
        excited = on_lattice[:, -1] | (np.abs(self._components(self._operator)) > _ROUNDING * size)
        while pending := [i for i in np.flatnonzero(excited).tolist() if i not in links]:
            answers = self._answers(pending[0], keep)
            strength = np.abs(answers[:, 1]).max(axis=(0, 1))
            links[pending[0]] = answers
            excited |= on_lattice[:, pending[0]] | (
                strength > _EXCITED * max(strength.max(), _NO_ANSWER)
            )
        order = sorted(links)
        tables = [np.moveaxis(links[i][..., order], 0, -1) for i in order]
        solution, sites = self._solution, self._solution.snapshot.sites
        weight = solution.errors["quasiparticle_weight"] / solution.quasiparticle_weight
        return Susceptibility(
            self._kind,
            solution.temperature,
            f"{solution.impurity.model} on {solution.lattice} at T = {solution.temperature:g}",
            tuple(solution.warnings),
            json.dumps(describe_lattice(sites.lattice)),
            self._weights,
            self._zeta,
            self._operator,
            self._directions[order],
            np.array([self._keys[i][0] for i in order]),
            np.stack([each[1, ..., 0] for each in tables], axis=-1),
            np.concatenate([each[0, ..., 1:] for each in tables], axis=-1),
            np.concatenate([each[1, ..., 1:] for each in tables], axis=-1),
            len(sites),
            float(np.hypot(_LEAST_ERROR, weight.max())),
        )

    def write(self, file: h5py.File) -> None:
        put(group := file.create_group("unfinished"), zeta=self._zeta, operator=self._operator)
        put(group.create_group("solves"), **self._solves)

    def resume(self, path: PathLike) -> bool:
        """Takes over its solves, and returns whether it is finished."""
        with reading(path, KIND) as file:
            group = file[KIND if KIND in file else "unfinished"]
            for name, own in (("operator", self._operator), ("zeta", self._zeta)):
                stored = get(group, name)
                if stored.shape != own.shape or not np.allclose(stored, own, 1e-9, 0):
                    what = "another operator" if name == "operator" else "another solution"
                    raise another_problem(path, what)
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
            rows.append(self._components(self._in_cell(site, self._solves[name])))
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

    def _components(self, matrices: np.ndarray) -> np.ndarray:
        return np.einsum("dab,...ba->...d", self._directions, matrices, optimize=True)
