"""The propagators of a model's bosons, and the check of their cutoff."""

import numpy as np

from adanrg.solver.model.base import Model
from adanrg.solver.observables.matsubara import bosonic_sum
from adanrg.solver.settings import Settings
from adanrg.solver.spectra.discrete import DiscreteData

_TOP_LEVEL = 1e-6  # a larger probability of a boson's highest level gives a warning


def displacement_names(model: Model) -> list[str]:
    """Those of a + a^+ among the model's observables, by mode."""
    return [f"displacement_{mode}" for mode in range(len(model.space.boson_levels))]


def phonon_propagator(
    model: Model, data: DiscreteData, settings: Settings, count: int
) -> np.ndarray | None:
    """(count, modes), at the even Matsubara frequencies."""
    temperature, mean = settings.temperature or data.resolution, data.weights_by_z.mean(axis=0)
    columns = [
        bosonic_sum(data.grid.omega, data.fluctuation(name, mean), temperature, count)
        for name in displacement_names(model)
        if name in data.bosonic
    ]
    return np.column_stack(columns) if columns else None


def cutoff_warnings(model: Model, data: DiscreteData) -> list[str]:
    space, probabilities = model.space, np.einsum("zii->zi", data.local_densities).real.mean(axis=0)
    tops = probabilities @ (space.boson_numbers == np.array(space.boson_levels) - 1)
    return [
        f"the top level of boson {mode}, of {levels} levels, has the probability {top:.1e}; "
        "raise the model's boson_levels"
        for mode, (levels, top) in enumerate(zip(space.boson_levels, tops, strict=True))
        if top > _TOP_LEVEL
    ]
