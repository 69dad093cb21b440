"""The Wilson chains of all blocks of a bath, at one z-shift."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from adanrg.solver.bath.block_chain import BlockSite, block_chain, single_particle
from adanrg.solver.bath.chain import WilsonChain, wilson_chain
from adanrg.solver.bath.channel import Channel
from adanrg.solver.frame import Frame
from adanrg.solver.symmetry.groups import Group

# Blocks, by index, that a symmetry ties together, so that their chains advance in step.
Bundle = tuple[int, ...]


@dataclass(frozen=True)
class Chain:
    """The chain of one block. With interleaving, only chains of one `turn` join together."""

    flavours: tuple[int, ...]
    links: WilsonChain | list[BlockSite]
    turn: int

    @cached_property
    def sites(self) -> list[BlockSite]:
        if not isinstance(chain := self.links, WilsonChain):
            return chain
        sites = []
        for n, (terms, scale) in enumerate(zip(chain.terms.T, chain.scales, strict=True)):
            hopping, onsite, hopping_slope, onsite_slope = terms[:, None, None]
            # While branches remain, the open ends are the impurity and the site before.
            ends = np.eye(2 if 0 < n <= chain.roots[-1] else 1)
            end = ends[:1] if n in chain.roots else ends[-1:]
            waiting = ends[: int(n < chain.roots[-1])]
            couplings = hopping * end, onsite, hopping_slope * end, onsite_slope
            sites.append(BlockSite(*couplings, waiting, scale))
        return sites

    def levels(self, length: int, tolerance: float) -> np.ndarray:
        """The single-particle energies of the first sites, without the impurity."""
        chain, width = self.links[:length], len(self.flavours)
        if not isinstance(chain, WilsonChain):
            return np.linalg.eigvalsh(single_particle(chain, width)[width:, width:])
        if len(chain) < 2:
            return chain.onsite
        # Bisection keeps the relative accuracy of the tiny levels.
        options = {"lapack_driver": "stebz", "tol": tolerance}
        between = chain.hopping[1:] * ~np.isin(np.arange(1, len(chain)), chain.roots)
        return eigvalsh_tridiagonal(chain.onsite, between, **options)


def bundles_of(frame: Frame) -> list[Bundle]:
    indices = range(len(frame.blocks))
    if "SO3_orbital" in frame.symmetry:
        # The spins of all orbitals join at once; they are one multiplet only under SU(2).
        step = 1 if "SU2_spin" in frame.symmetry or not frame.space.spinful else 2
        return [tuple(indices[spin::step]) for spin in range(step)]
    bundles: list[Bundle] = []
    for index in indices:
        first = frame.blocks[index].flavours[0]
        if first % 2 and ("SU2_spin" in frame.symmetry or _has_isospin(frame, first)):
            bundles[-1] += (index,)
        else:
            bundles.append((index,))
    return bundles


def turns_of(frame: Frame) -> list[int]:
    """By block, its place among the coupled orbitals, the most strongly coupled first."""
    orbitals = [int(frame.space.orbitals[block.flavours[0]]) for block in frame.blocks]
    weights = np.bincount(
        orbitals, [np.trace(np.atleast_2d(b.channel.weight)).real for b in frame.blocks]
    )
    # Rounded, so that equal baths keep their order.
    order = np.argsort(-np.round(weights / (weights.max() or 1), 9), kind="stable").tolist()
    return [order.index(orbital) for orbital in orbitals]


def _has_isospin(frame: Frame, flavour: int) -> bool:
    return any(f.group is Group.SU2 and f.signs and f.signs[flavour // 2] for f in frame.factors)


def make_chains(
    frame: Frame, z: float, secant: float, interleaved: bool, branch_above: float, **grid: Any
) -> list[Chain]:
    """`grid` is what `wilson_chain` needs besides. `secant` is the step in z that slopes span."""
    turns = turns_of(frame) if interleaved else [0] * len(frame.blocks)
    count = len({turn for turn, b in zip(turns, frame.blocks, strict=True) if b.channel.extent})
    built: list[tuple[Any, int, WilsonChain | list[BlockSite]]] = []

    def links(channel: Any, turn: int) -> WilsonChain | list[BlockSite]:
        for other, other_turn, known in built:
            if other_turn == turn and channel.equals(other):
                return known
        # Half a step in z is one site, so these offsets spread the hoppings evenly.
        shifted = z - turn / (2 * max(count, 1))
        shifted += shifted < 1e-3
        options: dict[str, Any] = grid | {
            "z": min(shifted, 1),
            "z_step": min(secant, 0.8 * shifted) or None,
        }
        if isinstance(channel, Channel):
            options |= {"symmetric": channel.equals(channel.mirrored())}
            built.append(
                (channel, turn, wilson_chain(channel, branch_above=branch_above, **options))
            )
        else:
            most = (2 if _mixes_spin(frame) else 1) if interleaved else None
            built.append((channel, turn, block_chain(channel, most=most, **options)))
        return built[-1][2]

    chains: dict[int, Chain] = {}
    for first, *others in bundles_of(frame):
        block, turn = frame.blocks[first], turns[first]
        own = links(block.channel, turn)
        chains[first] = Chain(block.flavours, own, turn)
        if isinstance(own, WilsonChain) and _has_isospin(frame, block.flavours[0]):
            own = own.mirrored()
        chains |= {other: Chain(frame.blocks[other].flavours, own, turn) for other in others}
    return [chains[index] for index in sorted(chains)]


def _mixes_spin(frame: Frame) -> bool:
    return frame.space.spinful and any(len({f % 2 for f in b.flavours}) > 1 for b in frame.blocks)
