"""How the inputs of a solve lie in a file. The layout is described in docs/files.md."""

import hashlib
import io
import json
from dataclasses import asdict, replace
from typing import Any

import h5py
import numpy as np

from adanrg.core.errors import InputError
from adanrg.core.storage.hdf5 import (
    get,
    get_record,
    put,
    put_record,
)
from adanrg.solver.bath.hybridization import Hybridization
from adanrg.solver.bath.leads import Leads
from adanrg.solver.model.base import Model
from adanrg.solver.model.models import MODELS
from adanrg.solver.settings import Settings
from adanrg.solver.spectra.broadening import BROADENINGS


def describe(model: Model, settings: Settings) -> dict[str, Any]:
    """A model and settings as plain data."""
    if MODELS.get(type(model).__name__) is not type(model):
        raise InputError(f"a model of the class {type(model).__name__} cannot be stored")
    described = asdict(replace(settings, correlators=None))
    if settings.correlators:
        pairs = settings.correlators.items()
        described["correlators"] = {name: [each.texts() for each in pair] for name, pair in pairs}
    described["broadening"]["name"] = type(settings.broadening).__name__
    return {"model": {"name": type(model).__name__, **model.arguments()}, "settings": described}


def stored_model(text: str) -> Model:
    arguments = json.loads(text)
    return MODELS[arguments.pop("name")](**arguments)


def stored_settings(text: str) -> Settings:
    settings = json.loads(text)
    broadening = settings.pop("broadening")
    return Settings(**settings, broadening=BROADENINGS[broadening.pop("name")](**broadening))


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


def stored_bath(group: h5py.Group) -> Hybridization:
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


def bath_description(bath: Hybridization) -> dict[str, Any]:
    """What tells it from another, as plain data."""
    # A recipe is the same on every machine, while its table depends on rounding.
    recipe = bath._recipe
    source = {"hybridization": recipe[0], **recipe[1]} if recipe else {"the bath": _digest(bath)}
    return {**bath_options(bath), **source, "onsite": str(np.asarray(bath.onsite).tolist())}


def bath_options(bath: Hybridization) -> dict[str, Any]:
    return {"band_edge": bath.band_edge, "self_consistent": bath.self_consistent}


def _digest(bath: Hybridization) -> str:
    digest = hashlib.sha256()
    for name, table in bath_tables(bath).items():
        digest.update(f"{name}{table.shape}".encode() + table.tobytes())
    return digest.hexdigest()


def bath_tables(bath: Hybridization) -> dict[str, np.ndarray]:
    """All that a file would hold of it."""
    tables = {}

    def add(name: str, member: h5py.Dataset | h5py.Group) -> None:
        if isinstance(member, h5py.Dataset):
            tables[name] = np.asarray(member[()])

    with h5py.File(io.BytesIO(), "w") as file:
        write_hybridization(file, bath)
        file.visititems(add)
    return tables
