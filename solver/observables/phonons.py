"""The propagators of a model's bosons, and the check of their cutoff."""

import numpy as np

from adanrg.solver.model.base import Model
from adanrg.solver.model.bosonic_model import BosonicModel
from adanrg.solver.model.fock import MAX_STATES
from adanrg.solver.observables.matsubara import bosonic_sum
from adanrg.solver.settings import Settings
from adanrg.solver.spectra.discrete import DiscreteData

_TOP_LEVEL = 1e-6  # a larger probability of a boson's highest level gives a warning
_OVERFLOW = 1e-4  # and so does a larger share of it in the side bands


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
    if not (isinstance(model, BosonicModel) and model.space.boson_levels):
        return []
    space, messages = model.space, []
    tops = np.einsum("zii->zi", data.local_densities).real.mean(axis=0) @ model.top_levels
    for mode, levels in enumerate(space.boson_levels):
        if tops[mode] > _TOP_LEVEL:
            evidence = f"has the probability {tops[mode]:.1e}"
        elif model.overflow[mode] > _OVERFLOW:
            evidence = f"has the weight {model.overflow[mode]:.1e} in the side bands"
        else:
            continue
        has_room = space.size // levels * (levels + 1) <= MAX_STATES
        limit = "" if has_room else f", or lower the coupling: {MAX_STATES} states are the limit"
        messages.append(
            f"the top level of boson {mode}, of {levels} levels, {evidence}; "
            f"raise the model's boson_levels{limit}"
        )
    return messages
