"""The propagators of a model's bosons, and the checks of their cutoff and sum rule."""

import numpy as np

from adanrg.solver.model.base import Model
from adanrg.solver.model.bosons import BosonicModel, lowest_frequency
from adanrg.solver.model.fock import MAX_STATES
from adanrg.solver.observables.matsubara import bosonic_sum
from adanrg.solver.settings import Settings
from adanrg.solver.spectra.discrete import DiscreteData

_TOP_LEVEL = 1e-6  # a larger probability of a boson's highest level gives a warning
_OVERFLOW = 1e-4  # and so does a larger share of it in the side bands
_SUM_RULE = 0.02  # the relative error of a propagator's first moment
_WIDEST_KERNEL = 0.3  # of a boson's frequency: a wider linear kernel smears its side bands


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


def propagator_warnings(
    model: Model, data: DiscreteData, temperature: float, linear_width: float
) -> list[str]:
    if not model.space.boson_levels:
        return []
    messages = _sum_rule_warnings(model, data, temperature)
    frequency = lowest_frequency(model.interaction(), model.space)
    if linear_width > _WIDEST_KERNEL * frequency and not data.bath_is_discrete:
        messages.append(
            f"the curves are broadened by gamma = {linear_width:.2g}, which smears the side "
            f"bands of a boson at {frequency:.2g}; lower gamma, or use means and Matsubara "
            "values, which are free of it"
        )
    return messages


def _sum_rule_warnings(model: Model, data: DiscreteData, temperature: float) -> list[str]:
    """The first moment of x = a + a^+ is <[x, [H, x]]>, to which the bath adds nothing.

    Truncation between the levels of a soft boson shifts its frequency, at little discarded weight.
    """
    if not (names := [name for name in displacement_names(model) if name in data.bosonic]):
        return []
    omega, weights = data.grid.omega, data.weights_by_z.mean(axis=0)
    moments = omega * np.tanh(omega / (2 * (temperature or data.resolution))) @ weights
    hamiltonian, observables = model.interaction(), model.observables()
    density, messages = data.local_densities.mean(axis=0), []
    for mode, name in enumerate(names):
        x = observables[name]
        velocity = hamiltonian @ x - x @ hamiltonian
        exact = np.vdot(density, x @ velocity - velocity @ x).real
        if abs(miss := data.fluctuation(name, moments) / exact - 1) > _SUM_RULE:
            messages.append(
                f"the propagator of boson {mode} misses its sum rule by {miss:.1%}; "
                "raise n_keep, or Lambda"
            )
    return messages
