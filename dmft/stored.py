"""How a loop lies in a file, and whether a checkpoint holds the same problem. See docs/files.md."""

import hashlib
import json
from collections.abc import Collection
from typing import Any

import h5py
import numpy as np

from adanrg.core.errors import InputError
from adanrg.core.numerics.matrices import diagonal, diagonal_matrices
from adanrg.core.storage.checkpoints import another_problem, require_equal
from adanrg.core.storage.hdf5 import get, get_record, put, put_record
from adanrg.core.storage.replacing import PathLike
from adanrg.dmft.external_result import OPTIONAL, ExternalResult, describe_model
from adanrg.dmft.iteration.cell import one_band_equivalents
from adanrg.dmft.iteration.disorder import DisorderAverage
from adanrg.dmft.iteration.equivalence import EquivalentSite
from adanrg.dmft.iteration.requirements import needs_matrices, stored_sites
from adanrg.dmft.iteration.snapshot import Snapshot
from adanrg.dmft.iteration.state import State
from adanrg.dmft.iteration.symmetry import Operation
from adanrg.dmft.lattices.descriptions import refined, restore_lattice
from adanrg.dmft.lattices.dressed import DressedLattice
from adanrg.dmft.protocol import AnyResult
from adanrg.solver.model.models import MODELS
from adanrg.solver.result import read_result, write_result
from adanrg.solver.stored import stored_bath, stored_model, write_hybridization

_REPRODUCED = 1e-6  # a solver whose Sigma moves by more than this, relatively, has changed
_TABLES = ("vectors", "matrices", "energy", "dos", "transport")  # of a lattice, which may be long


def impurity_name(index: int, kind: str = "impurity") -> str:
    return (kind, f"second_{kind}")[index] if index < 2 else f"{kind}_{index}"


def write_snapshot(snapshot: Snapshot, file: h5py.File, is_final: bool = False) -> None:
    for index, result in enumerate(snapshot.impurities):
        _write_impurity(file, index, result, is_final)
    group, dressed = file.create_group("loop"), snapshot.dressed
    group.attrs.update(converged=snapshot.converged, mu=snapshot.mu, filling=snapshot.filling)
    group.attrs["k_refinement"] = snapshot.k_refinement
    group["problem"], group["settings"] = map(json.dumps, (snapshot.problem, snapshot.settings))
    put(group, residuals=snapshot.residuals, omega=dressed.omega, spectral=snapshot.spectral)
    put(group, double_counting=snapshot.v_dc)
    put(group, green=snapshot.green.reshape(len(dressed.omega), snapshot.sites.copies, -1))
    if snapshot.is_one_band:
        put(
            group,
            potential=np.stack([diagonal(each) for each in dressed.shifted_sigmas], axis=1),
        )
    else:
        put(group, potential=dressed.shifted_sigmas[0])
    for site, (source, operation) in enumerate(snapshot.equivalents[1:], 1):
        put_record(own := group.create_group(f"sites/{site}"), operation)
        own.attrs["impurity"] = source
        if not snapshot.is_one_band:
            put(own, potential=dressed.shifted_sigmas[site])
    put_record(group.create_group("next"), snapshot.following)


def read_snapshot(file: h5py.File) -> Snapshot:
    group, impurities = file["loop"], _read_impurities(file)
    problem, model = json.loads(group["problem"][()]), impurities[0].model
    lattice, shifted_sigma = restore_lattice(problem["lattice"]), get(group, "potential")
    lattice = refined(lattice, float(group.attrs["k_refinement"]))
    sites = stored_sites(problem, lattice, [result.model for result in impurities])
    others = [group[f"sites/{site}"] for site in range(1, len(sites))] if "sites" in group else []
    equivalents = [EquivalentSite(0, Operation(np.eye(model.flavours)))]
    equivalents += [
        EquivalentSite(int(own.attrs["impurity"]), get_record(own, Operation)) for own in others
    ]
    if needs_matrices(lattice, model) or sites.is_paired:
        shifted_sigmas = [shifted_sigma, *(get(own, "potential") for own in others)]
    else:
        shifted_sigmas = list(diagonal_matrices(shifted_sigma.swapaxes(0, 1)))
        equivalents = equivalents if others else one_band_equivalents(model, len(sites))
    omega, temperature = get(group, "omega"), impurities[0].temperature
    return Snapshot(
        tuple(impurities),
        tuple(equivalents),
        get(group, "double_counting"),
        float(group.attrs["mu"]),
        DressedLattice(sites, omega, shifted_sigmas, temperature, model.is_constrained),
        get(group, "green").reshape(len(omega), -1),
        get_record(group["next"], State),
        get(group, "residuals"),
        bool(group.attrs["converged"]),
        problem,
        float(group.attrs["k_refinement"]),
        json.loads(group["settings"][()]),
    )


def _write_impurity(parent: h5py.Group, index: int, result: AnyResult, is_final: bool) -> None:
    if not isinstance(result, ExternalResult):
        write_result(parent.create_group(impurity_name(index)), result, is_final)
        return
    _write_external(group := parent.create_group(impurity_name(index, "foreign_impurity")), result)
    if isinstance(result, DisorderAverage):
        group["disorder"] = result.disorder
        for number, component in enumerate(result.components):
            _write_impurity(group, number, component, is_final)


def _read_impurities(file: h5py.Group) -> list[AnyResult]:
    results: list[AnyResult] = []
    while True:
        if (name := impurity_name(len(results))) in file:
            results.append(read_result(file[name]))
        elif (name := impurity_name(len(results), "foreign_impurity")) in file:
            results.append(_read_external(file[name]))
        else:
            return results


def _write_external(group: h5py.Group, result: ExternalResult) -> None:
    if type(result.model) not in MODELS.values():
        raise InputError(f"a model of the class {type(result.model).__name__} cannot be stored")
    group.attrs["model"] = json.dumps(describe_model(result.model))
    for name in ("temperature", "resolution", "warnings"):
        group.attrs[name] = json.dumps(getattr(result, name))
    write_hybridization(group.create_group("hybridization"), result.hybridization)
    put(group, omega=result.omega, self_energy=result.self_energy, occupation=result.occupation)
    put(group, **result.optional)


def _read_external(group: h5py.Group) -> ExternalResult:
    plain = {name: json.loads(text) for name, text in group.attrs.items() if name != "model"}
    plain |= {name: get(group, name) for name in ("omega", "self_energy", "occupation")}
    kind = DisorderAverage if "disorder" in group else ExternalResult
    if kind is DisorderAverage:
        plain |= {"components": (*_read_impurities(group),), "disorder": get(group, "disorder")}
    return kind(
        model=stored_model(group.attrs["model"]),
        hybridization=stored_bath(group["hybridization"]),
        optional={name: np.asarray(get(group, name)) for name in OPTIONAL if name in group},
        **plain,
    )


def require_same_answer(path: PathLike, stored: AnyResult, again: AnyResult) -> None:
    """For a solver that does not state its settings, the only way to tell that they changed."""
    old, new = stored.self_energy, again.self_energy
    if old.shape != new.shape or not np.allclose(
        new, old, rtol=_REPRODUCED, atol=_REPRODUCED * np.median(np.abs(old).max(axis=(1, 2)))
    ):
        reason = "the solver no longer gives its self-energy; one that is noisy needs the attribute"
        raise another_problem(path, f"{reason} settings")


def require_same_problem(
    path: PathLike, stored: dict[str, Any], wanted: dict[str, Any], defaults: Collection[str]
) -> None:
    """An external solver's `stated` settings are compared only if the checkpoint has them."""
    unrecorded = ["stated"] * ("stated" not in stored)
    require_equal(path, essence(stored), essence(wanted), [*defaults, *unrecorded])


def essence(problem: dict[str, Any]) -> dict[str, Any]:
    """With digests for tables, and without the geometry: that may be added to a finished loop."""
    unused = ["cell", "positions", "path"] + ["mesh"] * ("correlated" not in problem)
    lattice = {
        key: _digest(value) if key in _TABLES and isinstance(value, list) else value
        for key, value in problem["lattice"].items()
        if key not in unused
    }
    return problem | {"lattice": lattice}


def _digest(table: list[Any]) -> str:
    return hashlib.sha256(json.dumps(table).encode()).hexdigest()
