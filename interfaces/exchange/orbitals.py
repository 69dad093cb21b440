"""A shell without the orbitals that a host leaves out of the solve."""

from dataclasses import replace

import numpy as np

from adanrg.core.errors import InputError
from adanrg.solver import Coulomb, HubbardHund, Kanamori
from adanrg.solver.model.base import Model


def restricted(model: Model, is_kept: np.ndarray) -> Model:
    """The model in which the other flavours are empty. `is_kept` is by flavour."""
    if is_kept.all():
        return model
    if not isinstance(model, Kanamori | HubbardHund | Coulomb):
        raise InputError(
            f"the host leaves out a part of {model}: write the model for the other orbitals alone"
        )
    if not np.array_equal(is_kept[::2], is_kept[1::2]):
        raise InputError("the host leaves out one spin of an orbital, and a model needs both")

    def part(values: object) -> np.ndarray:
        array = np.array(values)
        rows = [is_kept[:: len(is_kept) // size] for size in array.shape]
        return array[np.ix_(*rows)] if rows else array

    if isinstance(model, Coulomb):
        return replace(model, tensor=part(model.tensor), eps=part(model.eps))
    return replace(model, orbitals=int(is_kept.sum()) // 2, eps=part(model.eps))
