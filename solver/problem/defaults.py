"""Settings that follow from the number of channels and from the symmetry."""

import math
from dataclasses import replace

from adanrg.solver.bath.paired_channel import PairedContinuum
from adanrg.solver.engine.input import Problem
from adanrg.solver.engine.truncation import Truncation
from adanrg.solver.model.bosons import lowest_frequency
from adanrg.solver.problem.adapted_model import AdaptedModel
from adanrg.solver.problem.sectors import widest_sectors
from adanrg.solver.settings import Settings
from adanrg.solver.spectra.broadening import Adaptive, Unbiased
from adanrg.solver.symmetry.detection import gain
from adanrg.solver.symmetry.groups import Group

# Lambda and n_z for one, two and more channels. benchmarks/defaults.py maps the first pair.
_GRIDS = ((3.0, 8), (6.0, 6), (6.0, 4))
_FINE_GRID = (2.0, 4)  # a Lambda up to this needs no more z-shifts
# For one channel, by the number of SU(2) factors: the multiplets of a shell at the default Lambda,
# and the most. A shell whose hoppings have not begun to fall keeps more, up to `_LEAST_CUTOFF`.
_ONE_CHANNEL = ((850, 1800), (420, 900), (320, 500))
_ONE_FLAVOUR = (300, 300)
_ONE_FLAVOUR_WITH_BOSONS = (300, 900)
# A boson this far below the band edge multiplies the states of the first shells by all its levels.
_SOFT_BOSON, _SOFT_BOSON_FACTOR = 0.04, 2
_LEAST_CUTOFF = 10.0  # in units of the shell's scale
_ENERGY_CUT_ALLOWANCE = 8  # with e_trunc alone, the default count is only a safety limit
# For two and for more: the most that keep the diagonalization of one site per channel this short.
_SECONDS_PER_SITE = (0.8, 1.2)
_FEWEST = (1000, 600)  # however long they take
_ALL_FLAVOURS_ALIKE = 500  # with their SU(N), whose multiplets are large
# Of that count, this share does with SU(N) of the orbitals or their L_z. It also does for two
# channels in whole sites, wherever it reaches the cutoff.
_SHARE, _TWO_CHANNEL_CUTOFF = 0.7, 6.0
_ENOUGH_FOR_TWO_CHANNELS = 9  # as much gain as two U(1) symmetries bring
_LADDER = (600, 800, 1000, 1200, 1500, 2000, 2500, 3000, 4000, 5000, 6000)


def coupled_flavours(adapted: AdaptedModel) -> int:
    return sum(len(block.flavours) for block in adapted.blocks if block.channel.extent)


def uncut_sites(adapted: AdaptedModel) -> int | None:
    """How many sites of each chain join before a state is discarded. None if that is enough."""
    flavours = coupled_flavours(adapted)
    return None if flavours <= 2 else 3 if flavours <= 4 else 2


def completed(settings: Settings, flavours: int) -> Settings:
    """With Lambda and n_z for this many coupled flavours, unless they are given."""
    Lambda, n_z = _GRIDS[min(max(math.ceil(flavours / 2), 1), len(_GRIDS)) - 1]
    Lambda = settings.Lambda or Lambda
    if Lambda <= _FINE_GRID[0]:
        n_z = min(n_z, _FINE_GRID[1])
    return replace(settings, Lambda=Lambda, n_z=settings.n_z or n_z)


def in_format_2(given: Settings, flavours: int) -> Settings:
    """What the releases that wrote format versions 1 and 2 made of these settings."""
    if given.broadening == Unbiased():
        given = replace(given, broadening=Adaptive())
    if flavours > 2:
        return given
    return replace(given, Lambda=given.Lambda or 2.0, n_z=given.n_z or 4)


def interleaves(adapted: AdaptedModel) -> bool:
    """Whether whole sites would be too large. Interleaving breaks the symmetry between channels."""
    if adapted.ties_orbitals:
        return False
    return coupled_flavours(adapted) > (
        4 if gain(adapted.factors) >= _ENOUGH_FOR_TWO_CHANNELS else 2
    )


def truncation(
    settings: Settings,
    adapted: AdaptedModel,
    problem: Problem,
    sites_per_channel: int,
    has_poles: bool,
    is_interleaved: bool,
) -> Truncation:
    if settings.n_keep is not None:
        return Truncation(settings.n_keep, settings.e_trunc)
    grid, cutoff = _GRIDS[0][0], _LEAST_CUTOFF
    if (flavours := coupled_flavours(adapted)) > 2:
        usual = most = _for_several_channels(adapted, problem, sites_per_channel)
        is_paired = any(isinstance(block.channel, PairedContinuum) for block in adapted.blocks)
        if flavours <= 4 and not (is_interleaved or is_paired or _unitary(adapted)):
            usual, grid, cutoff = round(_SHARE * most), _GRIDS[1][0], _TWO_CHANNEL_CUTOFF
    else:
        factors = min(sum(f.group is Group.SU2 for f in adapted.factors), 2)
        usual, most = _ONE_CHANNEL[factors] if flavours == 2 else _ONE_FLAVOUR
        if adapted.space.boson_levels:
            usual, most = (usual, most) if flavours == 2 else _ONE_FLAVOUR_WITH_BOSONS
            most *= _SOFT_BOSON_FACTOR if _has_soft_boson(adapted) else 1
    if settings.e_trunc is not None:
        return Truncation(_ENERGY_CUT_ALLOWANCE * most, settings.e_trunc, likely=most)
    # A finer grid needs more states for the same cutoff.
    usual = round(usual * max(math.log(grid, settings.Lambda), 1) ** 2)
    if has_poles or usual >= most:
        return Truncation(most)
    return Truncation(most, cutoff, fewest=usual, likely=usual)


def _unitary(adapted: AdaptedModel) -> str:
    """What an SU(N) above SU(2) mixes, if there is one."""
    return next((f.quantity for f in adapted.factors if f.group is Group.SUN), "")


def _for_several_channels(adapted: AdaptedModel, problem: Problem, sites_per_channel: int) -> int:
    if _unitary(adapted) == "flavours":
        return _ALL_FLAVOURS_ALIKE
    is_large = coupled_flavours(adapted) > 4
    steps = max(round(len(problem.sites) / sites_per_channel), 1)
    allowed = _SECONDS_PER_SITE[is_large] / steps
    for n_keep in reversed(_LADDER):
        if max(s.diagonalization for s in set(widest_sectors(problem, n_keep))) <= allowed:
            break
    share = _SHARE if _unitary(adapted) or adapted.is_circular else 1
    return max(round(n_keep * share), _FEWEST[is_large])


def _has_soft_boson(adapted: AdaptedModel) -> bool:
    edge = max(block.channel.band_edge for block in adapted.blocks)
    return lowest_frequency(adapted.hamiltonian, adapted.space) < _SOFT_BOSON * edge
