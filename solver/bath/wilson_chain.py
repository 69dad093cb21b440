"""The Wilson chain of one flavour, and its derivative with respect to the z-shift."""

import math
from dataclasses import dataclass

import numpy as np

from adanrg.solver.bath.channel import Channel, Continuum, Poles
from adanrg.solver.bath.discretization import discretize
from adanrg.solver.bath.grid import Axis
from adanrg.solver.bath.side_coupling import STRAIGHT, SideCoupling, Tree, tridiagonalize

Z_STEP = 1e-5  # of the finite difference: the chain follows so small a step linearly
# Levels go this far below the chain's last hopping, which then does not feel the grid's end.
DEPTH = 1e-5
DEEPEST = 1e-100
# Intervals whose mean Gamma is this far below the largest one hold rounding errors, not levels.
EMPTY = 1e-14
# A high level with next to no weight, as in a gap, would only push others past the truncation.
_HIGH, _IDLE = 0.01, 1e-5  # of the band edge, and of the whole weight


@dataclass(frozen=True)
class WilsonChain:
    """`hopping[n]` couples site n to the one before it; site 0 couples to the impurity.

    Side-coupled sites come first, and couple to their `parents` instead, where -1 is the impurity.
    """

    hopping: np.ndarray
    onsite: np.ndarray
    hopping_slope: np.ndarray
    onsite_slope: np.ndarray
    parents: tuple[int, ...] = ()
    choice: tuple[int, ...] = ()  # of its `Tree`

    def __len__(self) -> int:
        return len(self.hopping)

    def __getitem__(self, sites: slice) -> "WilsonChain":
        hopping, onsite, hopping_slope, onsite_slope = self.terms[:, sites]
        parents = self.parents[: len(hopping)]
        return WilsonChain(hopping, onsite, hopping_slope, onsite_slope, parents, self.choice)

    @property
    def all_parents(self) -> list[int]:
        return [*self.parents, *range(len(self.parents) - 1, len(self) - 1)]

    @property
    def terms(self) -> np.ndarray:
        return np.array([self.hopping, self.onsite, self.hopping_slope, self.onsite_slope])

    def mirrored(self) -> "WilsonChain":
        """The chain of Gamma(-omega), by a particle-hole transform of alternating sign."""
        signs = np.array(
            [1 if (n - parent) % 2 else -1 for n, parent in enumerate(self.all_parents)]
        )
        terms = signs * self.hopping, -self.onsite, signs * self.hopping_slope, -self.onsite_slope
        return WilsonChain(*terms, self.parents, self.choice)

    @property
    def scales(self) -> np.ndarray:
        """The largest hopping from each site on."""
        return np.maximum.accumulate(self.hopping[::-1])[::-1]

    @property
    def couplings(self) -> np.ndarray:
        """As `scales`, without the hopping inside a side-coupled pair, which is just its energy."""
        hopping, parents = self.hopping.copy(), self.all_parents
        for n, parent in enumerate(self.parents):
            if parent >= 0 and n not in parents:
                hopping[n] = hopping[parent]
        return np.maximum.accumulate(hopping[::-1])[::-1]


def is_idle(energies: np.ndarray, weights: np.ndarray, edge: float) -> np.ndarray:
    return (np.abs(energies) > _HIGH * edge) & (weights <= _IDLE * weights.sum())


def wilson_chain(
    bath: Channel,
    *,
    edge: float,
    Lambda: float,
    z: float,
    lowest: float,
    sites: int | None = None,
    symmetric: bool = False,
    z_step: float | None = None,
    side_coupling: SideCoupling = STRAIGHT,
) -> WilsonChain:
    """The chain down to hoppings of `lowest`, or of `sites` sites. A gap or poles end it early.

    The slopes are derivatives, or with `z_step` those of the levels' mean motion over that step.
    `side_coupling` says which levels may be taken out of the chain, to keep its hoppings falling.

    With d as site -1,

        H = sum_n onsite[n] f_n^+ f_n + hopping[n] (f_n^+ f_(n-1) + h.c.).

    Wilson, Rev. Mod. Phys. 47, 773; Bulla, Costi and Pruschke, Rev. Mod. Phys. 80, 395.
    """
    z_step = z_step or Z_STEP
    if isinstance(bath, Poles):
        hopping, onsite = tridiagonalize(bath.energies, bath.weights, symmetric)
        return WilsonChain(hopping, onsite, np.zeros_like(hopping), np.zeros_like(hopping))[:sites]
    if not bath.extent:
        return WilsonChain(*np.zeros((4, 0)))

    def steps_to(fraction: float) -> int:
        return math.ceil(-math.log(min(fraction, 1)) / math.log(Lambda))

    axis = Axis.following(bath, edge, Lambda, lowest)
    bath = Continuum(*axis.table(bath.omega, bath.gamma))
    wanted = steps_to(axis.depth(lowest) / edge) if sites is None else sites
    intervals = min(wanted + steps_to(DEPTH), steps_to(DEEPEST)) + 1
    star = discretize(bath, edge, Lambda, z, intervals)
    # Backwards, so that z = 1 stays inside the grid's range.
    behind = discretize(bath, edge, Lambda, z - z_step, intervals)
    density = star.weights / star.widths
    filled = density > EMPTY * np.quantile(density[density > 0], 0.99)
    filled &= ~is_idle(axis.restore(star.energies), star.weights, edge)
    if symmetric:
        filled = np.tile(filled[:intervals], 2)
    energies, weights = axis.restore(star.energies[filled]), star.weights[filled]
    # The levels move along their secant, by a step small enough for the chain to follow linearly.
    # The change of a weight is its logarithm's, bounded so that an interval may open or close.
    fraction = Z_STEP / z_step
    sizes, earlier_sizes = np.sqrt(weights), np.sqrt(behind.weights[filled])
    growth = 4 * (earlier_sizes - sizes) / (earlier_sizes + sizes)
    motion = np.where(earlier_sizes > 0, axis.restore(behind.energies[filled]) / energies, 1)
    tree = Tree.chosen(
        energies, weights, symmetric, side_coupling, axis, used := np.flatnonzero(filled)
    )
    here = tree.terms(energies, weights)
    moved = energies * motion**fraction, weights * np.exp(fraction * growth)
    hopping_slope, onsite_slope = (here - tree.terms(*moved)) / Z_STEP
    chain = WilsonChain(
        here[0], here[1], hopping_slope, onsite_slope, tree.parents, tree.choice(used)
    )
    return chain[: max(2, int(np.sum(chain.scales >= lowest))) if sites is None else sites]
