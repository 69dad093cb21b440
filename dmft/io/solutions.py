"""How a loop's snapshot lies in an HDF5 file. The layout is described in docs/files.md."""

import json

import h5py
import numpy as np

from adanrg.dmft.foreign_result import OPTIONAL, ForeignResult, describe_model
from adanrg.dmft.iteration.requirements import needs_matrices
from adanrg.dmft.iteration.snapshot import Snapshot
from adanrg.dmft.iteration.state import State
from adanrg.dmft.lattices.bands import as_multiband
from adanrg.dmft.lattices.descriptions import restore_lattice
from adanrg.dmft.lattices.dressed import DressedLattice
from adanrg.dmft.protocol import AnyResult
from adanrg.solver.errors import InputError
from adanrg.solver.io.hdf5 import get, get_record, put, put_record, writing
from adanrg.solver.io.replacing import PathLike
from adanrg.solver.io.results import read_hybridization, write_hybridization
from adanrg.solver.model.models import MODELS
from adanrg.solver.numerics.matrices import diagonal, diagonal_matrices
from adanrg.solver.result import read_result, write_result

_IMPURITY_GROUPS = ("impurity", "second_impurity")
_FOREIGN_GROUPS = ("foreign_impurity", "second_foreign_impurity")


def save_snapshot(snapshot: Snapshot, path: PathLike) -> None:
    with writing(path, "dmft") as file:
        write_snapshot(file, snapshot)


def write_snapshot(file: h5py.File, snapshot: Snapshot) -> None:
    for site, result in enumerate(snapshot.impurities):
        if isinstance(result, ForeignResult):
            _write_foreign(file.create_group(_FOREIGN_GROUPS[site]), result)
        else:
            write_result(file.create_group(_IMPURITY_GROUPS[site]), result)
    group, dressed = file.create_group("loop"), snapshot.dressed
    group.attrs.update(converged=snapshot.converged, mu=snapshot.mu, filling=snapshot.filling)
    group["problem"] = json.dumps(snapshot.problem)
    put(group, residuals=snapshot.residuals, omega=dressed.omega, spectral=snapshot.spectral)
    # One band has the diagonal of each site, and any other the matrix of its one site.
    diagonals = diagonal(dressed.potential)
    put(group, potential=diagonals if snapshot.is_one_band else dressed.potential[:, 0])
    put(group, green=snapshot.green)
    put_record(group.create_group("next"), snapshot.following)


def read_snapshot(file: h5py.File) -> Snapshot:
    group = file["loop"]
    impurities: tuple[AnyResult, ...] = (
        *(read_result(file[name]) for name in _IMPURITY_GROUPS if name in file),
        *(_read_foreign(file[name]) for name in _FOREIGN_GROUPS if name in file),
    )
    problem, model = json.loads(group["problem"][()]), impurities[0].model
    lattice, potential = restore_lattice(problem["lattice"]), get(group, "potential")
    dressed = DressedLattice(
        as_multiband(lattice, model.orbitals, problem["order"]),
        get(group, "omega"),
        potential[:, None] if needs_matrices(lattice, model) else diagonal_matrices(potential),
        impurities[0].temperature,
        model.is_constrained,
    )
    return Snapshot(
        impurities,
        float(group.attrs["mu"]),
        dressed,
        get(group, "green"),
        get_record(group["next"], State),
        get(group, "residuals"),
        bool(group.attrs["converged"]),
        problem,
    )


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
    plain = {name: json.loads(text) for name, text in group.attrs.items()}
    plain |= {name: get(group, name) for name in ("omega", "self_energy", "occupation")}
    model = plain.pop("model")
    return ForeignResult(
        model=MODELS[model.pop("name")](**model),
        hybridization=read_hybridization(group["hybridization"]),
        optional={name: np.asarray(get(group, name)) for name in OPTIONAL if name in group},
        **plain,
    )
