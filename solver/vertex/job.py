"""The chains that a vertex needs, their cost, and the mean over them."""

import json
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from adanrg.core.errors import InputError, warn, whole_number
from adanrg.core.numerics.threads import WorkShare
from adanrg.core.parallel.processes import Processes
from adanrg.core.storage.hdf5 import MAX_DATASET_BYTES
from adanrg.solver.bath.flavour_bath import FlavourBath
from adanrg.solver.bath.hybridization import Hybridization, adjusted
from adanrg.solver.engine.passes import diagonalized, thermal
from adanrg.solver.engine.scratch import Scratch
from adanrg.solver.model.base import Model
from adanrg.solver.model.models import require_one_orbital
from adanrg.solver.observables.statics import z_spread
from adanrg.solver.problem.cost import INTERPRETER, Cost, pace
from adanrg.solver.problem.prepared import PreparedProblem
from adanrg.solver.problem.resources import Resources, available_memory
from adanrg.solver.settings import Settings
from adanrg.solver.stored import bath_description, describe
from adanrg.solver.vertex.estimator import Estimator, Leg, LocalOperators, Pair
from adanrg.solver.vertex.result import CHANNELS, Vertex, in_channel
from adanrg.solver.vertex.spectral import partial_spectra

MAX_FREQUENCIES = 2048
# By accuracy: Lambda, n_z, the multiplets with the spin's SU(2), and the last hopping over T.
_DEFAULTS = {"draft": (5.0, 2, 100, 0.7), "default": (4.0, 4, 200, 0.7), "fine": (3.5, 4, 400, 0.4)}
_IN_A_FIELD = 2.5  # times the multiplets
_PROBE_STATES = 0.6  # times the multiplets, in the chain that shows the error of truncation
_LEAST_ERROR, _WITH_POLES = 1e-3, 1e-6  # relative: from the end of the chain, and from rounding
_DOUBTFUL = 0.1  # a typical relative error that warns
_AT_ONCE = 2**16  # points of the box
_WORK, _PER_POINT, _PER_SHELL = 1.4e-5, 0.1, 25.0  # in units of `pace`
_STACKS, _BINNED = 6e3, 1.5e6  # bytes per squared size of a sector, and per cubed ln(edge / T)

Tables = dict[str, np.ndarray]


class VertexJob:
    """Its inputs are checked before any work. `given` has None for what was left to us."""

    def __init__(
        self,
        model: Model,
        bath: Hybridization,
        given: Settings,
        resources: Resources,
        fermionic: int,
        bosonic: int,
    ) -> None:
        counts = {"fermionic": fermionic, "bosonic": bosonic}
        self._box = [whole_number(name, n, at_most=MAX_FREQUENCIES) for name, n in counts.items()]
        self._model, self._given = model, bath
        self._bath = FlavourBath(bath, model.orbitals, model.flavours)
        if not (T := given.temperature or given.lowest_frequency):
            raise InputError(
                "a vertex at T = 0 needs a spacing for its frequencies: give lowest_frequency, "
                "which then stands in for T"
            )
        self._temperature, is_isotropic = T, _checked(model, self._bath)
        Lambda, n_z, n_keep, end = _DEFAULTS[given.accuracy]
        n_keep = given.n_keep or round(n_keep * (1 if is_isotropic else _IN_A_FIELD))
        self.settings = replace(
            given,
            temperature=T,
            Lambda=given.Lambda or Lambda,
            n_z=given.n_z or n_z,
            n_keep=n_keep,
            symmetry=("U1_charge", "SU2_spin" if is_isotropic else "U1_spin"),
            susceptibilities=False,
            correlators=None,
        )
        probe = replace(self.settings, n_keep=math.ceil(_PROBE_STATES * n_keep))
        self._prepared, self._probe = (
            PreparedProblem(model, adjusted(bath), settings, resources, end * T)
            for settings in (self.settings, probe)
        )
        operators = LocalOperators(model, self._prepared.local)
        bare = operators.bare((0, True), (0, False), operators.twice((1, True), (1, False)))
        if not np.allclose(bare, bare[0, 0] * np.eye(len(bare)), 0, 1e-12 * abs(bare).max()):
            raise InputError("a vertex needs a U that does not depend on a boson")

    def problem(self) -> dict[str, Any]:
        """All inputs, as plain data."""
        box = dict(zip(("fermionic", "bosonic"), self._box, strict=True))
        return describe(self._model, self.settings) | {"bath": bath_description(self._given)} | box

    def cost(self, processes: int) -> Cost:
        shells, (fermionic, bosonic) = self._prepared._sectors, self._box
        points, tasks = 4 * fermionic**2 * bosonic, len(self._prepared.shifts)
        depth = math.log(math.e + (self._prepared.edge or 1) / self._temperature) + 3
        work = sum(
            (shell.sizes if shell is shells[-1] else shell.kept) @ shell.sizes**2
            for shell in shells
        )
        pairs = 1 if "SU2_spin" in self.settings.symmetry else 2
        seconds = (
            _WORK * work * depth**2 + _PER_SHELL * len(shells) * depth + _PER_POINT * points * pairs
        )
        largest, processes = max(shell.sizes.max() for shell in shells), min(processes, tasks)
        memory = (
            _STACKS
            * depth
            / 6
            * (largest**2 + max(shell.sizes @ shell.sizes for shell in shells) / 8)
        )
        memory += INTERPRETER + _BINNED * depth**3 * pairs / 5 + 64.0 * points * (2 * tasks + 6)
        return replace(
            self._prepared.cost(processes, processes, with_correlators=False),
            seconds=pace() * seconds * (math.ceil(tasks / processes) + 0.2),
            memory=float(memory + 5e3 * min(points, _AT_ONCE)),
        )

    def run(self, processes: Processes, report: Callable[[float], None]) -> Vertex:
        prepared, (fermionic, bosonic) = self._prepared, self._box
        processes.require_same(
            (repr((prepared.fingerprint[0], self._box)), prepared.fingerprint[1])
        )
        on_node = processes.on_node(len(prepared.shifts))
        processes.together(lambda: self._require_room(on_node))
        # The check comes last, so that it fills a gap.
        tasks = [(prepared, z) for z in prepared.shifts] + [(self._probe, prepared.shifts[-1])]
        has_probe = not prepared.is_discrete or prepared.truncation.n_keep == self.settings.n_keep
        job = partial(_of_one_chain, self._model, fermionic, bosonic)
        with processes.threads(1):
            found = processes.map(job, tasks[: len(tasks) - 1 + has_probe], report)
        shifts, probe, means, errors = found[: len(prepared.shifts)], found[-1], {}, {}
        least = _WITH_POLES if prepared.is_discrete else _LEAST_ERROR
        for each in found:
            each |= {name: in_channel(each["by_spin"], name) for name in CHANNELS[:2]}
        for name in probe:
            means[name] = np.mean(by_z := np.array([each[name] for each in shifts]), axis=0)
            parts = (
                z_spread(by_z),
                np.abs(probe[name] - by_z[-1]),
                least * np.abs(means[name]),
            )
            errors[name] = np.hypot(np.hypot(*parts[:2]), parts[2])
        del errors["by_spin"], errors["sigma"]
        errors |= {key: errors[key].mean(axis=0) for key in errors if key.endswith("triangle")}
        typical = max(
            np.median(errors[k]) / (np.median(abs(means[k])) + 1e-9) for k in CHANNELS[:2]
        )
        messages = [f"the vertex is uncertain by {typical:.0%}; raise accuracy or n_keep"]
        messages *= bool(typical > _DOUBTFUL)
        if processes.is_root:
            warn(messages)
        return Vertex(
            self._temperature,
            means["by_spin"],
            self._green(means["sigma"]),
            means["sigma"],
            {name: means[f"{name}_triangle"] for name in CHANNELS},
            {name: means[f"{name}_susceptibility"] for name in CHANNELS},
            errors,
            f"{self._model} at T = {self._temperature:g}",
            json.dumps(self.problem()),
            tuple(messages),
        )

    def _require_room(self, on_node: int) -> None:
        (fermionic, bosonic), cost = self._box, self.cost(on_node)
        stored = 64 * (2 * fermionic) ** 2 * bosonic
        if stored > MAX_DATASET_BYTES or on_node * stored * (2 * cost.n_z + 6) > available_memory():
            raise InputError(
                f"a box of {bosonic} x {2 * fermionic} x {2 * fermionic} frequencies does not fit "
                "in memory, or in a file's 4 GiB: lower fermionic or bosonic"
            )
        cost.require_resources(on_node, self._prepared.resources)

    def _green(self, sigma: np.ndarray) -> np.ndarray:
        """In the continuous bath."""
        nu = np.pi * self._temperature * (2 * (np.arange(sigma.shape[1]) - self._box[0]) + 1)
        delta = self._bath.delta(1j * np.abs(nu)).diagonal(0, 1, 2).T
        levels = (self._model.one_body() + self._bath.onsite).diagonal()[:, None]
        return 1 / (1j * nu - levels - np.where(nu > 0, delta, delta.conj()) - sigma)


def _checked(model: Model, bath: FlavourBath) -> bool:
    """Returns whether both spins are alike."""
    require_one_orbital(model, "a vertex")
    space, levels = model.space, model.one_body() + bath.onsite
    spin_z, raising, interaction = *space.fermion_spin, model.interaction()
    reasons = {
        "a normal bath and a model without pairing": bath.is_paired or not model.conserves_charge,
        "a finite U": model.is_constrained,
        "a bath and a field that conserve S_z": not bath.is_diagonal
        or bool(levels[0, 1])
        or not np.allclose(spin_z @ interaction, interaction @ spin_z),
        "a real interaction": np.iscomplexobj(interaction),
    }
    for reason in (reason for reason, fails in reasons.items() if fails):
        raise InputError(f"a vertex needs {reason}")
    is_alike = levels[0, 0] == levels[1, 1] and bath.channels[0].equals(bath.channels[1])
    return bool(is_alike) and np.allclose(raising @ interaction, interaction @ raising, 0, 1e-15)


def _of_one_chain(
    model: Model,
    fermionic: int,
    bosonic: int,
    task: tuple[PreparedProblem, float],
    report: Callable[[float], None],
    work_share: WorkShare,
) -> Tables:
    prepared, z = task
    problem, operators = prepared._without_correlators(z)[1], LocalOperators(model, prepared.local)
    with Scratch(prepared.resources.budget, prepared.resources.folder) as scratch:
        chain = diagonalized(problem, prepared.truncation, scratch, work_share, lambda done: None)
        ensemble = thermal(chain, problem.temperature)
        stacks = operators.fermions, operators.bosons
        spectra = partial_spectra(ensemble, problem.symmetry, *stacks, report)
        density = prepared.local.expand_scalar(ensemble.local_density)
    estimator = Estimator(operators, spectra, density, 2 * (fermionic + bosonic) + 1)
    nu, omega = np.arange(1 - 2 * fermionic, 2 * fermionic, 2), 2 * np.arange(bosonic)
    is_isotropic = "SU2_spin" in prepared.adapted.symmetry
    longer = np.arange(nu[0], nu[-1] + 2 * bosonic + 1, 2)
    return {
        "by_spin": _box(estimator, nu, omega, is_isotropic),
        "sigma": np.array([estimator.self_energy(spin, longer) for spin in (0, 1)]),
        **_three_point(estimator, operators, nu, omega),
    }


def _box(estimator: Estimator, nu: np.ndarray, omega: np.ndarray, is_isotropic: bool) -> np.ndarray:
    """Only a quarter is computed. F keeps its value if nu and nu' change places with their spins,
    and becomes its conjugate if they go to -nu - omega and -nu' - omega.
    """
    box = np.zeros((2, 2, len(omega), len(nu), len(nu)), complex)
    m, i, j = np.indices(box.shape[2:], np.int32, sparse=True)
    image = len(nu) - 1 - m
    is_image = (i + j > image) & (j <= image) & (i <= j)
    points = np.argwhere((i <= j) & ~is_image)
    for part in np.array_split(points, len(points) // _AT_ONCE + 1):
        total, first, second = omega[part[:, 0]], nu[part[:, 1]], nu[part[:, 2]]
        for one, other in np.ndindex(1 if is_isotropic else 2, 2):
            box[one, other, *part.T] = estimator.four_point(
                Leg((one, True), -first),
                Leg((one, False), first + total),
                Leg((other, True), -second - total),
                Leg((other, False), second),
            )
    if is_isotropic:
        box[1] = box[0, ::-1]
    a, b, c = np.nonzero(is_image)
    box[:, :, a, b, c] = (
        box[:, :, a, len(nu) - 1 - a - c, len(nu) - 1 - a - b].swapaxes(0, 1).conj()
    )
    return np.where(i <= j, box, box.transpose(1, 0, 2, 4, 3))


def _three_point(
    estimator: Estimator, operators: LocalOperators, nu: np.ndarray, omega: np.ndarray
) -> Tables:
    o: Any = operators.plain
    up, down = (o[spin, True] @ o[spin, False] for spin in (0, 1))
    sources = {"spin": up - down, "charge": up + down, "pair": o[0, True] @ o[1, True]}
    total, own = (each.ravel() for each in np.meshgrid(omega, nu, indexing="ij"))
    tables = {}
    for name, source in sources.items():
        pairs = [(Leg((s, True), -own), Leg((s, False), own + total)) for s in (0, 1)]
        if name == "pair":
            pairs = [(Leg((s, False), own), Leg((1 - s, False), total - own)) for s in (0, 1)]
        triangles = [
            estimator.three_point(i, j, source) / operators.bare(i.kind, j.kind, source)[0, 0]
            for i, j in pairs
        ]
        tables[f"{name}_triangle"] = np.reshape(triangles, (2, len(omega), -1))
        chi = estimator.connected(Pair(source.T, omega), Pair(source, -omega))
        tables[f"{name}_susceptibility"] = (
            chi if name == "pair" else chi.real / (1 + 3 * (name == "spin"))
        )
    return tables
