"""Settings that follow from the number of channels and from the symmetry."""

import math
from dataclasses import replace

from adanrg.solver.cost import expected_sectors
from adanrg.solver.engine.problem import Problem
from adanrg.solver.frame import Frame
from adanrg.solver.settings import Settings
from adanrg.solver.symmetry.detection import gain
from adanrg.solver.symmetry.groups import Group

# Lambda and n_z for one, two and more channels.
_GRIDS = ((3.0, 8), (4.0, 4), (6.0, 2))
# For one channel: multiplets that give about the same accuracy, by the number of SU(2) factors.
_ONE_CHANNEL = (1800, 900, 500)
_ONE_FLAVOUR = 300
E_TRUNC = 12.0
# For two and for more: the most that keep the diagonalization of one site per channel this short.
_SECONDS_PER_SITE = (0.8, 10.0)
_ENOUGH_FOR_TWO_CHANNELS = 9  # as much gain as two U(1) symmetries bring
_LADDER = (1000, 1200, 1500, 2000, 2500, 3000, 4000, 5000, 6000)


def coupled_flavours(frame: Frame) -> int:
    return sum(len(block.flavours) for block in frame.blocks if block.channel.extent)


def completed(settings: Settings, flavours: int) -> Settings:
    """With Lambda and n_z for this many coupled flavours, unless they are given."""
    Lambda, n_z = _GRIDS[min(max(math.ceil(flavours / 2), 1), len(_GRIDS)) - 1]
    return replace(settings, Lambda=settings.Lambda or Lambda, n_z=settings.n_z or n_z)


def interleaves(frame: Frame) -> bool:
    """Whether whole sites would be too large. Interleaving breaks the symmetry between channels."""
    if "SO3_orbital" in frame.symmetry:
        return False
    return coupled_flavours(frame) > (4 if gain(frame.factors) >= _ENOUGH_FOR_TWO_CHANNELS else 2)


def default_n_keep(frame: Frame, problem: Problem, sites_per_channel: int) -> int:
    flavours = coupled_flavours(frame)
    if flavours <= 1:
        return _ONE_FLAVOUR
    if flavours == 2:
        return _ONE_CHANNEL[min(sum(f.group is Group.SU2 for f in frame.factors), 2)]
    steps = max(round(len(problem.sites) / sites_per_channel), 1)
    allowed = _SECONDS_PER_SITE[flavours > 4] / steps
    for n_keep in reversed(_LADDER):
        if max(s.diagonalization for s in set(expected_sectors(problem, n_keep))) <= allowed:
            break
    return n_keep


def fewest_kept(n_keep: int) -> int:
    return max(n_keep // 2, min(n_keep, 320))
