"""How a loop's snapshot lies in an HDF5 file. The layout is described in docs/files.md."""

import json

import h5py
import numpy as np

from adanrg.core.errors import InputError
from adanrg.core.numerics.matrices import diagonal, diagonal_matrices
from adanrg.core.storage.hdf5 import get, get_record, put, put_record
from adanrg.dmft.foreign_result import OPTIONAL, ForeignResult, describe_model
from adanrg.dmft.iteration.cell import one_band_images
from adanrg.dmft.iteration.equivalence import Image
from adanrg.dmft.iteration.requirements import needs_matrices, stored_sites
from adanrg.dmft.iteration.snapshot import Snapshot
from adanrg.dmft.iteration.state import State
from adanrg.dmft.iteration.symmetry import Operation
from adanrg.dmft.lattices.descriptions import restore_lattice
from adanrg.dmft.lattices.dressed import DressedLattice
from adanrg.dmft.lattices.refinement import refined
from adanrg.dmft.protocol import AnyResult
from adanrg.solver.model.models import MODELS
from adanrg.solver.result import read_result, write_result
from adanrg.solver.stored import stored_bath, stored_model, write_hybridization


def impurity_name(index: int, kind: str = "impurity") -> str:
    return (kind, f"second_{kind}")[index] if index < 2 else f"{kind}_{index}"


def write_snapshot(snapshot: Snapshot, file: h5py.File, is_final: bool = False) -> None:
    for index, result in enumerate(snapshot.impurities):
        if isinstance(result, ForeignResult):
            _write_foreign(file.create_group(impurity_name(index, "foreign_impurity")), result)
        else:
            write_result(file.create_group(impurity_name(index)), result, is_final)
    group, dressed = file.create_group("loop"), snapshot.dressed
    group.attrs.update(converged=snapshot.converged, mu=snapshot.mu, filling=snapshot.filling)
    group.attrs["k_refinement"] = snapshot.k_refinement
    group["problem"], group["settings"] = map(json.dumps, (snapshot.problem, snapshot.settings))
    put(group, residuals=snapshot.residuals, omega=dressed.omega, spectral=snapshot.spectral)
    put(group, double_counting=snapshot.subtracted)
    put(group, green=snapshot.green.reshape(len(dressed.omega), snapshot.sites.copies, -1))
    if snapshot.is_one_band:
        put(group, potential=np.stack([diagonal(each) for each in dressed.potentials], axis=1))
    else:
        put(group, potential=dressed.potentials[0])
    for site, (source, operation) in enumerate(snapshot.images[1:], 1):
        put_record(own := group.create_group(f"sites/{site}"), operation)
        own.attrs["impurity"] = source
        if not snapshot.is_one_band:
            put(own, potential=dressed.potentials[site])
    put_record(group.create_group("next"), snapshot.following)


def read_snapshot(file: h5py.File) -> Snapshot:
    group, impurities = file["loop"], _read_impurities(file)
    problem, model = json.loads(group["problem"][()]), impurities[0].model
    lattice, potential = restore_lattice(problem["lattice"]), get(group, "potential")
    lattice = refined(lattice, float(group.attrs["k_refinement"]))
    sites = stored_sites(problem, lattice, [result.model for result in impurities])
    others = [group[f"sites/{site}"] for site in range(1, len(sites))] if "sites" in group else []
    images = [Image(0, Operation(np.eye(model.flavours)))]
    images += [Image(int(own.attrs["impurity"]), get_record(own, Operation)) for own in others]
    if needs_matrices(lattice, model) or sites.is_paired:
        potentials = [potential, *(get(own, "potential") for own in others)]
    else:
        potentials = list(diagonal_matrices(potential.swapaxes(0, 1)))
        images = images if others else one_band_images(model, len(sites))
    omega, temperature = get(group, "omega"), impurities[0].temperature
    return Snapshot(
        tuple(impurities),
        tuple(images),
        get(group, "double_counting"),
        float(group.attrs["mu"]),
        DressedLattice(sites, omega, potentials, temperature, model.is_constrained),
        get(group, "green").reshape(len(omega), -1),
        get_record(group["next"], State),
        get(group, "residuals"),
        bool(group.attrs["converged"]),
        problem,
        float(group.attrs["k_refinement"]),
        json.loads(group["settings"][()]),
    )


def _read_impurities(file: h5py.File) -> list[AnyResult]:
    results: list[AnyResult] = []
    while True:
        if (name := impurity_name(len(results))) in file:
            results.append(read_result(file[name]))
        elif (name := impurity_name(len(results), "foreign_impurity")) in file:
            results.append(_read_foreign(file[name]))
        else:
            return results


def _write_foreign(group: h5py.Group, result: ForeignResult) -> None:
    if type(result.model) not in MODELS.values():
        raise InputError(f"a model of the class {type(result.model).__name__} cannot be stored")
    group.attrs["model"] = json.dumps(describe_model(result.model))
    for name in ("temperature", "resolution", "warnings"):
        group.attrs[name] = json.dumps(getattr(result, name))
    write_hybridization(group.create_group("hybridization"), result.hybridization)
    put(group, omega=result.omega, self_energy=result.self_energy, occupation=result.occupation)
    put(group, **result.optional)


def _read_foreign(group: h5py.Group) -> ForeignResult:
    plain = {name: json.loads(text) for name, text in group.attrs.items() if name != "model"}
    plain |= {name: get(group, name) for name in ("omega", "self_energy", "occupation")}
    return ForeignResult(
        model=stored_model(group.attrs["model"]),
        hybridization=stored_bath(group["hybridization"]),
        optional={name: np.asarray(get(group, name)) for name in OPTIONAL if name in group},
        **plain,
    )
