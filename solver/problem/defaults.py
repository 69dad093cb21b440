"""Settings that follow from the accuracy and from the number of channels."""

import math
from dataclasses import replace

from adanrg.solver.engine.truncation import Truncation
from adanrg.solver.problem.adapted_model import AdaptedModel
from adanrg.solver.settings import ACCURACIES, MAX_N_KEEP, Settings
from adanrg.solver.symmetry.detection import gain

# For one, two and more channels: Lambda, n_z, and the `Truncation.budget` of one site per channel.
# benchmarks/defaults.py and channels.py map them. A larger Lambda needs far fewer states, but its
# own error in Sigma is 0.5% at 8, 1.5% at 12 and 3% at 16.
_BY_CHANNELS = ((3.0, 8, 3e9), (8.0, 8, 6e9), (12.0, 6, 1.2e10))
_FINE_GRID = (2.0, 4)  # a Lambda up to this needs no more z-shifts
# `Truncation.least_error`: usually; for a bath of poles, which has no z-shifts to pay for; and
# with `e_trunc` alone, where the count is only a safety limit.
_LEAST_ERROR, _WITH_POLES, _WITH_E_TRUNC = 0.02, 0.4, 30.0
_CEILING, _THERMAL = 1.95, 16  # `Truncation.ceiling` is the larger of so many gaps and so many T
_ENOUGH_FOR_TWO_CHANNELS = 9  # as much gain as two U(1) symmetries bring


def coupled_flavours(adapted: AdaptedModel) -> int:
    return sum(len(block.flavours) for block in adapted.blocks if block.channel.extent)


def untruncated_sites(adapted: AdaptedModel) -> int | None:
    """How many sites of each chain join before a state is discarded. None if that is enough."""
    flavours = coupled_flavours(adapted)
    return None if flavours <= 2 else 3 if flavours <= 4 else 2


def completed(settings: Settings, flavours: int) -> Settings:
    """With Lambda and n_z for this many coupled flavours, unless they are given."""
    (Lambda, n_z, _), accuracy = _for_channels(flavours), ACCURACIES[settings.accuracy]
    Lambda = settings.Lambda or round(Lambda**accuracy.log_lambda, 1)
    if Lambda <= _FINE_GRID[0]:
        n_z = min(n_z, _FINE_GRID[1])
    return replace(settings, Lambda=Lambda, n_z=settings.n_z or math.ceil(n_z * accuracy.shifts))


def interleaves(adapted: AdaptedModel) -> bool:
    """Whether whole sites would be too large. Interleaving breaks the symmetry between channels."""
    if adapted.ties_orbitals:
        return False
    return coupled_flavours(adapted) > (
        4 if gain(adapted.factors) >= _ENOUGH_FOR_TWO_CHANNELS else 2
    )


def truncation(
    settings: Settings, flavours: int, steps: int, has_poles: bool, gap: float
) -> Truncation:
    """For this many coupled `flavours`, which take `steps` shells to gain one site each."""
    if settings.n_keep is not None:
        return Truncation(settings.n_keep, settings.e_trunc)
    factor = ACCURACIES[settings.accuracy].budgets[flavours > 2]
    # Interleaved channels are truncated after each of them, and so need more in all.
    budget = factor * _for_channels(flavours)[2] / math.sqrt(steps)
    if settings.e_trunc is not None:
        return Truncation(MAX_N_KEEP, settings.e_trunc, budget, _WITH_E_TRUNC)
    ceiling = max(_CEILING * gap, _THERMAL * settings.temperature)
    least_error = _WITH_POLES if has_poles else _LEAST_ERROR
    return Truncation(MAX_N_KEEP, None, budget, least_error, gap, ceiling)


def _for_channels(flavours: int) -> tuple[float, int, float]:
    return _BY_CHANNELS[min(max(math.ceil(flavours / 2), 1), len(_BY_CHANNELS)) - 1]
