"""How a `Result` lies in an HDF5 group. The layout is described in docs/files.md."""

import json
from dataclasses import asdict, dataclass, replace
from typing import Any

import h5py

from adanrg.solver.bath.hybridization import Hybridization
from adanrg.solver.bath.leads import Leads
from adanrg.solver.errors import InputError
from adanrg.solver.io.hdf5 import (
    get,
    get_record,
    put,
    put_record,
)
from adanrg.solver.model.base import Model
from adanrg.solver.model.models import MODELS
from adanrg.solver.observables.error_bands import ErrorBands
from adanrg.solver.observables.kondo_scale import KondoScale
from adanrg.solver.settings import Settings
from adanrg.solver.spectra.broadening import BROADENINGS
from adanrg.solver.spectra.curves import Curves
from adanrg.solver.spectra.discrete import DiscreteData


@dataclass(frozen=True, eq=False)
class ResultParts:
    """All that a `Result` is made of. Files before format version 3 have no `bands`."""

    model: Model
    hybridization: Hybridization
    settings: Settings
    data: DiscreteData
    run: dict[str, Any]
    curves: Curves
    bands: ErrorBands | None
    kondo_scale: KondoScale | None


def describe(model: Model, settings: Settings) -> dict[str, Any]:
    """A model and settings as plain data."""
    if MODELS.get(type(model).__name__) is not type(model):
        raise InputError(f"a model of the class {type(model).__name__} cannot be stored")
    described = asdict(replace(settings, correlators=None))
    if settings.accuracy == "default":
        del described["accuracy"]  # so that checkpoints from before this setting describe the same
    if settings.correlators:
        pairs = settings.correlators.items()
        described["correlators"] = {name: [each.texts() for each in pair] for name, pair in pairs}
    described["broadening"]["name"] = type(settings.broadening).__name__
    return {"model": {"name": type(model).__name__, **model.arguments()}, "settings": described}


def write_parts(group: h5py.Group, result: ResultParts) -> None:
    for name, description in describe(result.model, result.settings).items():
        group.attrs[name] = json.dumps(description)
    group.attrs["run"] = json.dumps(result.run)
    write_hybridization(group.create_group("hybridization"), result.hybridization)
    put_record(group.create_group("curves"), result.curves)
    put_record(group.create_group("error_bands"), result.bands)
    put_record(group.create_group("discrete"), result.data)
    if result.kondo_scale:
        put_record(group.create_group("kondo_scale"), result.kondo_scale)


def read_parts(group: h5py.Group) -> ResultParts:
    model, settings, run = (json.loads(group.attrs[name]) for name in ("model", "settings", "run"))
    broadening = settings["broadening"]
    settings["broadening"] = BROADENINGS[broadening.pop("name")](**broadening)
    return ResultParts(
        MODELS[model.pop("name")](**model),
        read_hybridization(group["hybridization"]),
        Settings(**settings),
        get_record(group["discrete"], DiscreteData),
        run,
        get_record(group["curves"], Curves),
        get_record(group["error_bands"], ErrorBands) if "error_bands" in group else None,
        get_record(group["kondo_scale"], KondoScale) if "kondo_scale" in group else None,
    )


def write_hybridization(group: h5py.Group, bath: Hybridization) -> None:
    put(group, onsite=bath.onsite)
    if bath.misfit is not None:
        put(group, misfit=bath.misfit)
    if bath.anomalous is not None:
        put(group, anomalous=bath.anomalous)
    if bath.leads is not None:
        put_record(group.create_group("leads"), bath.leads)
    if bath.poles is not None:
        put(group, energies=bath.poles[0], couplings=bath.poles[1])
    else:
        put(group, omega=bath.omega, gamma=bath.gamma)
    group.attrs["self_consistent"] = bath.self_consistent
    if bath.band_edge is not None:
        group.attrs["band_edge"] = bath.band_edge


def read_hybridization(group: h5py.Group) -> Hybridization:
    onsite = get(group, "onsite")
    if "energies" in group:
        bath = Hybridization.from_poles(get(group, "energies"), get(group, "couplings"), onsite)
    else:
        anomalous = get(group, "anomalous") if "anomalous" in group else None
        tables = get(group, "omega"), get(group, "gamma")
        bath = Hybridization(*tables, onsite, anomalous=anomalous, **group.attrs)
    if "leads" in group:
        bath.leads = get_record(group["leads"], Leads)
    if "misfit" in group:
        bath.misfit = float(get(group, "misfit"))
    return bath
