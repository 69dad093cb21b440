"""The Wilson chain of one flavour, and its derivative with respect to the z-shift."""

import math
from dataclasses import dataclass

import numpy as np

from adanrg.solver.bath.channel import Channel, Continuum, Poles
from adanrg.solver.bath.discretization import discretize
from adanrg.solver.bath.grid import Axis

Z_STEP = 1e-5  # of the finite difference: the chain follows so small a step linearly
# Levels go this far below the chain's last hopping, which then does not feel the grid's end.
DEPTH = 1e-5
DEEPEST = 1e-100
# Intervals whose mean Gamma is this far below the largest one hold rounding errors, not levels.
EMPTY = 1e-14
# A high level with next to no weight, as in a gap, would only push others past the truncation.
_HIGH, _IDLE = 0.01, 1e-5  # of the band edge, and of the whole weight
_RISE = 2.0  # a hopping this far above the one before it undoes the truncation between them
_UNCUT_SITES = 3  # a rise among the first sites does no harm, since nothing is truncated yet


@dataclass(frozen=True)
class WilsonChain:
    """`hopping[n]` couples site n to the one before it; site 0 couples to the impurity.

    A site in `roots` couples to the impurity too, and so begins another branch.
    """

    hopping: np.ndarray
    onsite: np.ndarray
    hopping_slope: np.ndarray
    onsite_slope: np.ndarray
    roots: tuple[int, ...] = (0,)

    def __len__(self) -> int:
        return len(self.hopping)

    def __getitem__(self, sites: slice) -> "WilsonChain":
        hopping, onsite, hopping_slope, onsite_slope = self.terms[:, sites]
        roots = tuple(root for root in self.roots if root < len(hopping))
        return WilsonChain(hopping, onsite, hopping_slope, onsite_slope, roots)

    @property
    def terms(self) -> np.ndarray:
        return np.array([self.hopping, self.onsite, self.hopping_slope, self.onsite_slope])

    def mirrored(self) -> "WilsonChain":
        """The chain of Gamma(-omega), under a mirror whose sign alternates from site to site."""
        signs = np.array([-1 if n % 2 and n in self.roots else 1 for n in range(len(self))])
        terms = signs * self.hopping, -self.onsite, signs * self.hopping_slope, -self.onsite_slope
        return WilsonChain(*terms, self.roots)

    @property
    def scales(self) -> np.ndarray:
        """The largest hopping from each site on."""
        return np.maximum.accumulate(self.hopping[::-1])[::-1]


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
    branch_above: float = math.inf,
) -> WilsonChain:
    """The chain down to hoppings of `lowest`, or of `sites` sites. A gap or poles end it early.

    The slopes are derivatives, or with `z_step` those of the levels' mean motion over that step.
    Levels above `branch_above` may be taken out of the chain, to keep its hoppings falling.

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
    is_high = np.abs(axis.restore(star.energies)) > _HIGH * edge
    filled &= ~is_high | (star.weights > _IDLE * star.weights.sum())
    if symmetric:
        filled = np.tile(filled[:intervals], 2)
    energies, weights = axis.restore(star.energies[filled]), star.weights[filled]
    # The levels move along their secant, by a step small enough for the chain to follow linearly.
    # The change of a weight is its logarithm's, bounded so that an interval may open or close.
    fraction = Z_STEP / z_step
    sizes, earlier_sizes = np.sqrt(weights), np.sqrt(behind.weights[filled])
    growth = 4 * (earlier_sizes - sizes) / (earlier_sizes + sizes)
    motion = np.where(earlier_sizes > 0, axis.restore(behind.energies[filled]) / energies, 1)
    branches = _branches(energies, weights, symmetric, branch_above)
    here = _side_by_side(energies, weights, symmetric, branches)
    moved = energies * motion**fraction, weights * np.exp(fraction * growth)
    hopping_slope, onsite_slope = (here - _side_by_side(*moved, symmetric, branches)) / Z_STEP
    roots = tuple(range(0, branches.size + 1, branches.shape[1]))
    chain = WilsonChain(here[0], here[1], hopping_slope, onsite_slope, roots)
    return chain[: max(2, int(np.sum(chain.scales >= lowest))) if sites is None else sites]


def _branches(
    energies: np.ndarray, weights: np.ndarray, symmetric: bool, above: float
) -> np.ndarray:
    """Rows with the index of a level that leaves the chain, and of its mirror image if any.

    Two bands far apart share their sites in pairs, each joined by a large hopping. A truncation
    inside a pair then goes by energies that mean little.
    """
    order = np.argsort(-np.abs(energies), kind="stable")
    if symmetric:
        half = len(energies) // 2
        order = np.add.outer(order[order < half], np.array([0, half]))
    order = order.reshape(-1, 1 + symmetric)
    count = 0
    while count < len(order) and abs(energies[order[count, 0]]) >= above:
        rest = order[count:].ravel()
        hopping = tridiagonalize(energies[rest], weights[rest], symmetric)[0, _UNCUT_SITES - 1 :]
        if not np.any((hopping[1:] > _RISE * hopping[:-1]) & (hopping[1:] > above / 2)):
            break
        count += 1
    # The strongest join first, while nothing is truncated yet.
    return order[np.argsort(-weights[order[:count, 0]], kind="stable")]


def _side_by_side(
    energies: np.ndarray, weights: np.ndarray, symmetric: bool, branches: np.ndarray
) -> np.ndarray:
    """The terms of each branch, and then those of the chain of all other levels."""
    parts = [*branches, np.delete(np.arange(len(energies)), branches.ravel())]
    return np.hstack([tridiagonalize(energies[p], weights[p], symmetric) for p in parts])


def tridiagonalize(energies: np.ndarray, weights: np.ndarray, symmetric: bool) -> np.ndarray:
    """Hoppings and on-site energies, as two rows: Lanczos with full reorthogonalization.

    With E the diagonal matrix of the levels, and t_0 v_0 = sqrt(weights), the unit vectors v obey

        e_n = v_n . E v_n,    t_(n+1) v_(n+1) = (E - e_n) v_n - t_n v_(n-1).

    The star's Delta(z) is then the continued fraction t_0^2 / (z - e_0 - t_1^2 / (z - e_1 - ...)).
    """
    size = len(energies)
    chain, basis = np.zeros((2, size)), np.zeros((size, size))
    vector = np.sqrt(weights)
    for site in range(size):
        largest = np.abs(vector).max()
        if largest == 0:
            break
        chain[0, site] = largest * np.linalg.norm(vector / largest)
        basis[site] = vector / chain[0, site]
        vector = energies * basis[site]
        if not symmetric:
            chain[1, site] = basis[site] @ vector
        for _ in range(2):
            vector = vector - (basis[: site + 1] @ vector) @ basis[: site + 1]
    return chain
