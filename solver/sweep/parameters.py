"""A model or a bath at another value of one of its parameters."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from adanrg.core.errors import InputError
from adanrg.core.parameters import split, with_element
from adanrg.solver.bath.hybridization import Hybridization


def bath_parameters(bath: Hybridization) -> list[str]:
    return [*(bath._recipe[1] if bath._recipe else ()), "onsite"]


def model_at(model: Any, parameter: str, value: float) -> Any:
    name = split(parameter)[0]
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
    other._set_loop_options(bath.band_edge, bath.self_consistent)
    return other
