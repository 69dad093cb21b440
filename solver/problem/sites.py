"""From a local Hamiltonian and the Wilson chains to the engine's sites."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial

import numpy as np

from adanrg.solver.bath.block_chain import LEAST_WINDOW, BlockSite
from adanrg.solver.engine.input import Hopping, Site, SiteOperators
from adanrg.solver.model.fock import FockSpace
from adanrg.solver.problem.adapted_model import AdaptedModel
from adanrg.solver.problem.flavour_chains import Bundle, FlavourChain, bundles_of
from adanrg.solver.symmetry.generators import Factor, representation
from adanrg.solver.symmetry.groups import Label
from adanrg.solver.symmetry.multiplets import Multiplet, coordinates


@dataclass(frozen=True)
class _Creators:
    """Tensors of one rank that hold the creators of a bundle."""

    elements: np.ndarray  # (orbital of the block, tensor, multiplet, multiplet)
    shares: np.ndarray  # (chain of the bundle, tensor, component), the same for each orbital


class _SiteAlgebra:
    """One kind of site: its multiplets, and its operators between them."""

    def __init__(self, factors: tuple[Factor, ...], space: FockSpace) -> None:
        self._space = space
        self.representation = representation(factors, space)
        self.creators = cache(self._creators)
        self._bilinear = cache(self._reduce_bilinear)

    def onsite(self, flavours: Sequence[int], matrix: np.ndarray) -> np.ndarray:
        terms = [[self._bilinear(f, g) for g in flavours] for f in flavours]
        return np.einsum("fg,fgxy->xy", matrix, np.array(terms))

    def pairing(self, up: int, amplitude: complex) -> np.ndarray:
        return self.representation.reduce_scalar(_pairing(self._space, up, amplitude))

    def _reduce_bilinear(self, f: int, g: int) -> np.ndarray:
        c = self._space.annihilators
        # Traceless on-site terms leave the energies of discarded states unbiased.
        return self.representation.reduce_scalar(c[f].T @ c[g] - (f == g) * np.eye(len(c[f])) / 2)

    def _creators(
        self, flavours: tuple[tuple[int, ...], ...], holes: bool = False
    ) -> dict[Label, _Creators]:
        """`flavours` lists those of each chain of a bundle. `holes` are the doublet (dn, -up)."""
        norm, elements, shares = (self._space.size / 2) ** 0.5, [], {}
        for tied in zip(*flavours, strict=True):
            c = self._space.annihilators
            creators = [(-1) ** f * c[f ^ 1] if holes else c[f].T for f in tied]
            tensors = self.representation.tensor_operators(creators)
            reduced = {}
            for rank in dict.fromkeys(tensor.label for tensor in tensors):
                group: list[Multiplet] = [tensor for tensor in tensors if tensor.label == rank]
                reduced[rank] = [norm * self.representation.reduce(tensor)[0] for tensor in group]
                shares[rank] = (
                    np.array([[coordinates(t, c) for t in group] for c in creators]) / norm
                )
            elements.append(reduced)
        return {r: _Creators(np.array([each[r] for each in elements]), shares[r]) for r in shares}


def _pairing(space: FockSpace, up: int, amplitude: complex) -> np.ndarray:
    pair = amplitude * space.annihilators[up].T @ space.annihilators[up + 1].T
    return pair + pair.conj().T


site_algebra = lru_cache(maxsize=32)(_SiteAlgebra)


@dataclass
class _Ties:
    """The fields of a `Site` that tie it to its neighbours."""

    hoppings: list[Hopping] = field(default_factory=list)
    coupling_operators: dict[Hashable, SiteOperators] = field(default_factory=dict)
    waiting: dict[Hashable, np.ndarray] = field(default_factory=dict)

    def open(self, key: tuple[Bundle, Label], creators: _Creators) -> None:
        elements = creators.elements
        self.coupling_operators[key] = SiteOperators(
            key[1], elements.reshape(-1, 1, *elements.shape[2:])
        )

    def close(
        self,
        key: tuple[Bundle, Label],
        old: _Creators,
        links: list[BlockSite],
        creators: Callable[[bool], dict[Label, _Creators]],
    ) -> None:
        """Add the site's half of sum hopping[a, i] new_a^+ old_i + h.c., projected on scalars.

        In an anomalous hopping, the site's holes take the place of its `creators`.
        """

        def half(amplitudes: np.ndarray, new: _Creators) -> np.ndarray:
            overlaps = -np.einsum("ctq,cuq->ctu", old.shares, new.shares) / old.shares.shape[2]
            return np.einsum("ckai,ctu,auxy->kitxy", amplitudes, overlaps, new.elements)

        terms = half(_hoppings(links), creators(False)[key[1]])
        anomalous = _hoppings([link.anomalous for link in links if link.anomalous])
        if anomalous.any():
            terms = terms + half(anomalous.conj(), creators(True)[key[1]])
        strength = np.sum([*map(_strength, links, old.shares)], axis=0)
        elements, slope = terms.reshape(2, -1, 1, *terms.shape[3:])
        self.hoppings.append(Hopping(key, key[1], elements, slope, strength))


def _strength(link: BlockSite, shares: np.ndarray) -> np.ndarray:
    """One chain's part of `Hopping.strength`, with its site's levels filled as if they were alone.

    A level that its hopping outweighs is half filled.
    """
    levels, vectors = np.linalg.eigh(link.onsite)
    parts = [link.hopping, link.anomalous.hopping if link.anomalous else 0 * link.hopping]
    amplitudes = vectors.conj().T @ np.array(parts)
    energies = np.hypot(levels, abs(link.anomalous.onsite.item()) if link.anomalous else 0)
    reach = np.hypot(energies, 2 * np.linalg.norm(amplitudes) / len(levels) ** 0.5)
    empty = (1 + levels / (reach + 1e-300)) / 2
    # An anomalous hopping fills the site where a normal one empties it.
    odds = np.array([[empty, 1 - empty], [1 - empty, empty]])
    weights = np.array([odds, odds * energies])
    coupling_operators = np.einsum("msha,hai,haj->msij", weights, amplitudes, amplitudes.conj())
    return np.kron(coupling_operators, shares @ shares.conj().T / shares.shape[1])


def _hoppings(links: Sequence[BlockSite]) -> np.ndarray:
    return np.array([(link.hopping, link.hopping_slope) for link in links])


def _pairings(links: dict[int, BlockSite]) -> Iterator[tuple[int, tuple[complex, complex]]]:
    """By flavour of spin up, the amplitude of a pair on the site, and its slope."""
    for up, link in links.items():
        if up % 2 == 0 and (own := link.anomalous):
            yield up, (own.onsite.item(), own.onsite_slope.item())


def build_sites(
    adapted: AdaptedModel, chains: Sequence[FlavourChain], Lambda: float, holds_first_site: bool
) -> tuple[tuple[Site, ...], np.ndarray]:
    """The local system, then the chain sites in order of falling energy scale.

    Also returns how many sites of each chain have joined after each step. With `holds_first_site`,
    the local flavours are the chains' first sites.
    """
    space, bundles, first = adapted.space, bundles_of(adapted), int(holds_first_site)
    hamiltonian, slope = adapted.hamiltonian, np.zeros((space.size, space.size))
    if holds_first_site:
        hamiltonian = hamiltonian + space.bilinear(
            np.diag([c.sites[0].onsite.item() for c in chains])
        )
        slope = space.bilinear(np.diag([c.sites[0].onsite_slope.item() for c in chains]))
        for up, (value, rate) in _pairings({c.flavours[0]: c.sites[0] for c in chains}):
            hamiltonian = hamiltonian + _pairing(space, up, value)
            slope = slope + _pairing(space, up, rate)
    steps = list(_schedule(bundles, chains, first, Lambda)) or [({}, 0.0)]
    scales = [scale for _, scale in steps] + [0.0]

    def site(algebra: _SiteAlgebra, onsite: Sequence[np.ndarray], ties: _Ties) -> Site:
        labels, hoppings = algebra.representation.labels, tuple(ties.hoppings)
        joined = zip(chains, lengths[-1], strict=True)
        later = scales[len(sites)], max(c.couplings[n] for c, n in joined)
        return Site(
            labels, onsite[0], onsite[1], hoppings, ties.coupling_operators, ties.waiting, *later
        )

    algebra, ties = site_algebra(adapted.factors, space), _Ties()
    last: dict[tuple[Bundle, Label], _Creators] = {}
    for bundle in bundles:
        if len(chains[bundle[0]].sites) > first:
            for rank, creators in algebra.creators(
                tuple(chains[i].flavours for i in bundle)
            ).items():
                ties.open((bundle, rank), creators)
                last[bundle, rank] = creators
    sites: list[Site] = []
    lengths = [np.full(len(chains), first)]
    sites.append(
        site(algebra, [*map(algebra.representation.reduce_scalar, (hamiltonian, slope))], ties)
    )
    for positions, _ in steps:
        links = {i: chains[i].sites[n] for bundle, n in positions.items() for i in bundle}
        flavours = {i: chains[i].flavours[: len(link.onsite)] for i, link in links.items()}
        sublattice = np.ones(space.orbitals.max() + 1, dtype=int)
        for bundle, n in positions.items():
            sublattice[space.orbitals[flavours[bundle[0]][0]]] = 1 if (n - first) % 2 else -1
        factors = tuple(factor.staggered(sublattice.tolist()) for factor in adapted.factors)
        joining = tuple(sorted(f for each in flavours.values() for f in each))
        algebra, ties = site_algebra(factors, FockSpace(joining, space.spinful)), _Ties()
        onsite = [np.zeros((len(algebra.representation.labels),) * 2)] * 2
        for i, link in links.items():
            terms = zip(onsite, (link.onsite, link.onsite_slope), strict=True)
            onsite = [total + algebra.onsite(flavours[i], term) for total, term in terms]
        for up, amplitudes in _pairings(links):
            onsite = [a + algebra.pairing(up, b) for a, b in zip(onsite, amplitudes, strict=True)]
        for bundle, n in positions.items():
            own = partial(algebra.creators, tuple(flavours[i] for i in bundle))
            for rank, creators in own(False).items():
                key = bundle, rank
                ties.close(key, last[key], [links[i] for i in bundle], own)
                last[key] = creators
                if n + 1 < len(chains[bundle[0]].sites):
                    ties.open(key, creators)
                    if len(waiting := links[bundle[0]].waiting):
                        ties.waiting[key] = np.kron(
                            waiting.conj(), np.eye(creators.shares.shape[1])
                        )
        lengths.append(lengths[-1] + [i in links for i in range(len(chains))])
        sites.append(site(algebra, onsite, ties))
    return tuple(sites), np.array(lengths)


def _schedule(
    bundles: Sequence[Bundle], chains: Sequence[FlavourChain], first: int, Lambda: float
) -> Iterator[tuple[dict[Bundle, int], float]]:
    """For each step, the chain position of every bundle that joins, and the step's scale.

    A chain that is far below the others waits for them: added early, its states would be nearly
    degenerate and crowd out the ones that matter.
    """
    position = dict.fromkeys(bundles, first)
    while coming := {
        b: chains[b[0]].sites[n].scale for b, n in position.items() if n < len(chains[b[0]].sites)
    }:
        largest = max(coming.values())
        if len(chains) == 2:
            # One spin's chain must not pass the energy of the other's side-coupled levels.
            high = {b: s for b, s in coming.items() if position[b] < chains[b[0]].side_coupled}
            coming = high or coming
        leader = max(coming, key=coming.__getitem__)
        joining = {
            bundle: position[bundle]
            for bundle, scale in coming.items()
            if scale * max(Lambda, LEAST_WINDOW) >= coming[leader]
            and chains[bundle[0]].offset == chains[leader[0]].offset
        }
        yield joining, float(largest)
        for bundle in joining:
            position[bundle] += 1
