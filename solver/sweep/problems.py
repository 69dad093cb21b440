"""A problem at another value of a parameter, and what tells one problem from another."""

import copy
import json
from dataclasses import replace
from typing import Any

import numpy as np

from adanrg.core.errors import InputError
from adanrg.core.parameters import split, with_element
from adanrg.core.storage.checkpoints import another_problem, holds_work, require_equal
from adanrg.core.storage.hdf5 import FORMAT_VERSION, as_json
from adanrg.core.storage.replacing import PathLike
from adanrg.solver.bath.hybridization import Hybridization
from adanrg.solver.model.models import field_vector
from adanrg.solver.observables.tunnelling import Tip
from adanrg.solver.result import Result
from adanrg.solver.solver import NRGSolver
from adanrg.solver.stored import bath_description, bath_options, bath_tables, describe
from adanrg.solver.vertex.result import Vertex

# Of a table's largest value: how far machines differ in a formula's bath, and in a fitted one.
_ROUNDING, _ROUNDING_OF_A_FIT = 1e-12, 1e-6


def bath_parameters(bath: Hybridization) -> list[str]:
    return [*(bath._recipe[1] if bath._recipe else ()), "onsite"]


def model_at(model: Any, parameter: str, value: float) -> Any:
    name, index = split(parameter)
    if name == "B" and (index or np.ndim(model.B)):
        vector = field_vector(model.B)
        if index:
            return replace(model, B=with_element(vector, parameter, value))
        # The size changes, and the direction stays.
        return replace(model, B=value * vector / np.linalg.norm(vector) if vector.any() else value)
    # Only these may be given for each orbital.
    count = model.orbitals if name == "eps" or (name == "J" and model.sits_in_bath) else 1
    return replace(model, **{name: with_element(getattr(model, name), parameter, value, count)})


def bath_at(bath: Hybridization, parameter: str, value: float) -> Hybridization:
    name = split(parameter)[0]
    if name == "onsite":
        other = copy.copy(bath)
        onsite = with_element(bath.onsite, parameter, value)
        other.onsite = Hybridization([-1, 1], [0, 0], onsite).onsite
        return other
    assert bath._recipe is not None
    kind, arguments = bath._recipe
    leads = max(np.size(each) for each in arguments.values())
    if parameter == "phase" and leads > 1:
        raise InputError(
            "one phase for all leads is only a gauge: sweep that of one lead, as in 'phase[0]'"
        )
    changed = with_element(arguments[name], parameter, value, leads)
    other = getattr(Hybridization, kind)(**arguments | {name: changed})
    other.onsite = bath.onsite
    other.continuation = bath.continuation
    return other


def described(solver: NRGSolver, bath: Hybridization, tip: Tip | None = None) -> str:
    """All that decides a point's result, as JSON."""
    problem = {"bath": bath_description(bath), "revision": FORMAT_VERSION} | (
        {"tip": as_json(tip)} if tip else {}
    )
    return json.dumps(describe(solver.model, solver.settings) | problem)


def require_no_other_vertex(
    path: PathLike, solver: NRGSolver, bath: Hybridization, box: tuple[int, int], overwrite: bool
) -> None:
    if holds_work(path, "vertex", overwrite):
        wanted = as_json(solver._vertex_job(bath, *box).problem())
        require_equal(path, json.loads(Vertex.load(path).problem), wanted)


def require_no_other_result(
    path: PathLike, solver: NRGSolver, bath: Hybridization, overwrite: bool
) -> None:
    """Refuse to write this solve to a file that holds anything but an earlier run of it."""
    if not holds_work(path, "impurity", overwrite):
        return
    stored, settings = Result.load(path), solver._prepared(bath, solver.settings).settings
    old = describe(stored.model, stored.settings) | bath_options(stored.hybridization)
    require_equal(path, old, describe(solver._sized_model, settings) | bath_options(bath))
    there, here = bath_tables(stored.hybridization), bath_tables(bath)
    rounding = _ROUNDING if bath.misfit is None else _ROUNDING_OF_A_FIT
    if there.keys() != here.keys() or any(
        table.shape != here[name].shape
        or np.abs(table - here[name]).max(initial=0) > rounding * np.abs(table).max(initial=0)
        for name, table in there.items()
        if name != "misfit"
    ):
        raise another_problem(path, "the bath differs")
