"""The Wilson chains of all blocks of a bath, at one z-shift."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from adanrg.solver.bath.block_chain import BlockSite, block_chain, single_particle
from adanrg.solver.bath.channel import Channel
from adanrg.solver.bath.paired_chain import paired_chain, quasiparticle_levels
from adanrg.solver.bath.paired_channel import PairedContinuum
from adanrg.solver.bath.side_coupling import SideCoupling
from adanrg.solver.bath.wilson_chain import WilsonChain, wilson_chain
from adanrg.solver.problem.adapted_model import AdaptedModel
from adanrg.solver.symmetry.groups import Group

_LONGEST_SECANT = 0.8  # of z, so that the earlier grid of a slope has a positive shift

# Blocks, by index, that a symmetry ties together, so that their chains advance in step.
Bundle = tuple[int, ...]


@dataclass(frozen=True)
class FlavourChain:
    """The chain of one block. With interleaving, only chains of one `offset` join together."""

    flavours: tuple[int, ...]
    links: WilsonChain | list[BlockSite]
    offset: int
    busy_levels: int = 0  # of a paired chain, if it leaves some out

    @cached_property
    def sites(self) -> list[BlockSite]:
        if not isinstance(chain := self.links, WilsonChain):
            return chain
        sites, parents, ends = [], chain.all_parents, [-1]
        for n, (terms, scale) in enumerate(zip(chain.terms.T, chain.scales, strict=True)):
            hopping, onsite, hopping_slope, onsite_slope = terms[:, None, None]
            # The site before keeps its coupling operator, and so does any with a later partner.
            rows, stays = np.eye(len(ends)), np.isin(ends, parents[n + 1 : len(chain.parents)])
            end, waiting = rows[[ends.index(parents[n])]], rows[stays]
            ends = [*np.compress(stays, ends), n]
            couplings = hopping * end, onsite, hopping_slope * end, onsite_slope
            sites.append(BlockSite(*couplings, waiting, scale))
        return sites

    @cached_property
    def couplings(self) -> list[float]:
        """By the number of sites that have joined, the largest coupling to any of the others."""
        if isinstance(self.links, WilsonChain):
            return [*self.links.couplings, 0.0]
        return [*(site.scale for site in self.links), 0.0]

    @property
    def side_coupled(self) -> int:
        """How many levels have left the chain."""
        return max(len(self.links.parents) - 2, 0) if isinstance(self.links, WilsonChain) else 0

    @property
    def side_coupled_sites(self) -> list[int]:
        """`SideCoupling.repeated` and then its `choice`, which make the same chain again."""
        return [self.side_coupled or self.busy_levels, *getattr(self.links, "choice", ())]

    def levels(self, length: int, tolerance: float) -> np.ndarray:
        """The single-particle energies of the first sites, without the impurity."""
        chain, width = self.links[:length], len(self.flavours)
        if not isinstance(chain, WilsonChain):
            if chain and chain[0].anomalous:
                return quasiparticle_levels(chain)
            return np.linalg.eigvalsh(single_particle(chain, width)[width:, width:])
        if len(chain) < 2:
            return chain.onsite
        # Bisection keeps the relative accuracy of the tiny levels.
        options = {"lapack_driver": "stebz", "tol": tolerance}
        parents, branch = np.array(chain.all_parents), np.arange(len(chain))
        for n in np.flatnonzero(parents >= 0):
            branch[n] = branch[parents[n]]
        order = np.argsort(branch, kind="stable")
        between = (chain.hopping * (parents >= 0))[order[1:]]
        return eigvalsh_tridiagonal(chain.onsite[order], between, **options)


def bundles_of(adapted: AdaptedModel) -> list[Bundle]:
    indices = range(len(adapted.blocks))
    if adapted.ties_orbitals:
        # The spins of all orbitals join at once, but need not be one multiplet.
        step = 1 if adapted.ties_spins or not adapted.space.spinful else 2
        return [tuple(indices[spin::step]) for spin in range(step)]
    bundles: list[Bundle] = []
    for index in indices:
        first = adapted.blocks[index].flavours[0]
        is_paired = isinstance(adapted.blocks[index].channel, PairedContinuum)
        if first % 2 and (adapted.ties_spins or is_paired or _has_isospin(adapted, first)):
            bundles[-1] += (index,)
        else:
            bundles.append((index,))
    return bundles


def offsets_of(adapted: AdaptedModel) -> list[int]:
    """By block, its place among the coupled orbitals, the most strongly coupled first."""
    orbitals = [int(adapted.space.orbitals[block.flavours[0]]) for block in adapted.blocks]
    weights = np.bincount(
        orbitals, [np.trace(np.atleast_2d(b.channel.weight)).real for b in adapted.blocks]
    )
    # Rounded, so that equal baths keep their order.
    order = np.argsort(-np.round(weights / (weights.max() or 1), 9), kind="stable").tolist()
    return [order.index(orbital) for orbital in orbitals]


def _has_isospin(adapted: AdaptedModel, flavour: int) -> bool:
    return any(f.group is Group.SU2 and f.signs and f.signs[flavour // 2] for f in adapted.factors)


def make_chains(
    adapted: AdaptedModel,
    z: float,
    secant: float,
    in_loop: bool,
    interleaved: bool,
    side_couplings: Sequence[SideCoupling],
    **grid: Any,
) -> list[FlavourChain]:
    """One for each block and its branching.

    `grid` is what `wilson_chain` needs besides. `secant` is the step in z that slopes span.
    """
    offsets = offsets_of(adapted) if interleaved else [0] * len(adapted.blocks)
    count = len(
        {offset for offset, b in zip(offsets, adapted.blocks, strict=True) if b.channel.extent}
    )
    built: list[tuple[Any, int, WilsonChain | list[BlockSite]]] = []
    busy_levels: dict[object, int] = {}

    def links(
        channel: Any, offset: int, side_coupling: SideCoupling
    ) -> WilsonChain | list[BlockSite]:
        for other, other_offset, known in built:
            if other_offset == offset and channel.equals(other):
                return known
        # Half a step in z is one site, so these offsets spread the hoppings evenly.
        shifted = z - offset / (2 * max(count, 1))
        shifted += shifted < 1e-3
        options: dict[str, Any] = grid | {
            "z": min(shifted, 1),
            "z_step": min(secant, _LONGEST_SECANT * shifted) or None,
        }
        if isinstance(channel, Channel):
            options |= {"symmetric": channel.equals(channel.mirrored())}
            built.append(
                (channel, offset, wilson_chain(channel, side_coupling=side_coupling, **options))
            )
        elif isinstance(channel, PairedContinuum):
            options |= {"in_loop": in_loop, "levels": side_coupling.repeated}
            sites, busy_levels[channel] = paired_chain(channel, **options)
            built.append((channel, offset, sites))
        else:
            most = (2 if _mixes_spin(adapted) else 1) if interleaved else None
            built.append((channel, offset, block_chain(channel, most=most, **options)))
        return built[-1][2]

    chains: dict[int, FlavourChain] = {}
    for first, *others in bundles_of(adapted):
        block, offset = adapted.blocks[first], offsets[first]
        own = links(block.channel, offset, side_couplings[first])
        chains[first] = FlavourChain(block.flavours, own, offset, busy_levels.get(block.channel, 0))
        if isinstance(own, WilsonChain) and _has_isospin(adapted, block.flavours[0]):
            own = own.mirrored()
        chains |= {
            other: FlavourChain(adapted.blocks[other].flavours, own, offset) for other in others
        }
    return [chains[index] for index in sorted(chains)]


def _mixes_spin(adapted: AdaptedModel) -> bool:
    return adapted.space.spinful and any(
        len({f % 2 for f in b.flavours}) > 1 for b in adapted.blocks
    )
