"""From a local Hamiltonian and one Wilson chain per flavour to the engine's sites."""

from collections.abc import Hashable, Iterator, Sequence
from functools import cache

import numpy as np

from adanrg.solver.bath.chain import WilsonChain
from adanrg.solver.engine.problem import Hopping, Site, SiteOperators
from adanrg.solver.model.fock import FockSpace
from adanrg.solver.symmetry.generators import representation
from adanrg.solver.symmetry.multiplets import coordinates

# Flavours that a symmetry ties together, so that their chains advance in step.
Bundle = tuple[int, ...]


class _SiteAlgebra:
    """One kind of site: its multiplets, and its creation operators as irreducible tensors."""

    def __init__(
        self, names: tuple[str, ...], space: FockSpace, bundles: tuple[Bundle, ...], sublattice: int
    ) -> None:
        self.representation = representation(names, space, sublattice)
        half = np.eye(space.size) / 2
        # Traceless on-site terms leave the energies of discarded states unbiased.
        self.numbers = {
            f: self.representation.reduce_scalar(space.number(f) - half) for f in space.flavours
        }
        self.ends: dict[Hashable, SiteOperators] = {}
        self.shares: dict[Hashable, np.ndarray] = {}  # (flavour, tensor, component)
        self.keys: dict[Bundle, list[Hashable]] = {bundle: [] for bundle in bundles}
        for bundle in bundles:
            creators = [space.annihilators[f].T for f in bundle]
            tensors = self.representation.tensor_operators(creators)
            for rank in dict.fromkeys(tensor.label for tensor in tensors):
                group = [tensor for tensor in tensors if tensor.label == rank]
                elements = np.array([self.representation.reduce(tensor) for tensor in group])
                key = bundle, rank
                self.keys[bundle].append(key)
                self.ends[key] = SiteOperators(rank, elements)
                self.shares[key] = np.array([[coordinates(t, c) for t in group] for c in creators])

    def hopping(self, key: Hashable, before: "_SiteAlgebra", amplitudes: np.ndarray) -> np.ndarray:
        """The site's half of sum_f amplitudes[f] new_f^+ old_f + h.c., projected on scalars."""
        old, new = before.shares[key], self.shares[key]
        coupling = -np.einsum("f,faq,fbq->ab", amplitudes, old.conj(), new) / old.shape[2]
        return np.tensordot(coupling, self.ends[key].elements, 1)


_algebra = cache(_SiteAlgebra)


def build_sites(
    names: tuple[str, ...],
    space: FockSpace,
    hamiltonian: np.ndarray,
    chains: Sequence[WilsonChain],
    Lambda: float,
    holds_first_site: bool,
) -> tuple[tuple[Site, ...], np.ndarray]:
    """The local system, then the chain sites in order of falling energy scale.

    Also returns how many sites of each chain have joined after each step. With `holds_first_site`,
    the local flavours are the chains' first sites.
    """
    local_slope = np.zeros((space.size, space.size))
    lengths = [np.full(len(chains), int(holds_first_site))]
    if holds_first_site:
        hamiltonian = hamiltonian + space.bilinear(np.diag([c.onsite[0] for c in chains]))
        local_slope = space.bilinear(np.diag([c.onsite_slope[0] for c in chains]))
        chains = [chain[1:] for chain in chains]
    tied = space.spinful and any(name.startswith("SU2") for name in names)
    bundles: tuple[Bundle, ...] = tuple(space.spin_pairs if tied else zip(space.flavours))
    steps = list(_schedule(bundles, chains, Lambda)) or [({}, 0.0)]
    scales = [scale for _, scale in steps] + [0.0]

    local = _algebra(names, space, bundles, 1)
    reduced, slope = map(local.representation.reduce_scalar, (hamiltonian, local_slope))
    ends = {key: local.ends[key] for b in bundles if len(chains[b[0]]) for key in local.keys[b]}
    sites = [Site(local.representation.labels, reduced, slope, (), ends, scales[0])]
    last = dict.fromkeys(bundles, local)
    for (positions, _), scale in zip(steps, scales[1:], strict=True):
        flavours = tuple(f for bundle in positions for f in bundle)
        sublattice = 1 if next(iter(positions.values()), 0) % 2 else -1
        site = _algebra(names, FockSpace(flavours, space.spinful), tuple(positions), sublattice)
        size = len(site.representation.labels)
        onsite, hoppings, ends = np.zeros((2, size, size)), [], {}
        for bundle, n in positions.items():
            for f in bundle:
                energies = [chains[f].onsite[n], chains[f].onsite_slope[n]]
                onsite += np.multiply.outer(energies, site.numbers[f])
            amplitudes = np.array(
                [(chains[f].hopping[n], chains[f].hopping_slope[n]) for f in bundle]
            )
            for key in site.keys[bundle]:
                terms = (site.hopping(key, last[bundle], column) for column in amplitudes.T)
                hoppings.append(Hopping(key, *terms))
                if n + 1 < len(chains[bundle[0]]):
                    ends[key] = site.ends[key]
            last[bundle] = site
        labels = site.representation.labels
        sites.append(Site(labels, onsite[0], onsite[1], tuple(hoppings), ends, scale))
        lengths.append(lengths[-1] + np.isin(space.flavours, flavours))
    return tuple(sites), np.array(lengths)


def _schedule(
    bundles: Sequence[Bundle], chains: Sequence[WilsonChain], Lambda: float
) -> Iterator[tuple[dict[Bundle, int], float]]:
    """For each step, the chain position of every bundle that joins, and the step's scale.

    A chain that is far below the others waits for them: added early, its states would be nearly
    degenerate and crowd out the ones that matter.
    """
    scales = {bundle: np.max([chains[f].scales for f in bundle], axis=0) for bundle in bundles}
    position = dict.fromkeys(bundles, 0)
    while coming := {b: scales[b][n] for b, n in position.items() if n < len(scales[b])}:
        top = max(coming.values())
        joining = {b: position[b] for b, scale in coming.items() if scale * max(Lambda, 2) >= top}
        yield joining, float(top)
        for bundle in joining:
            position[bundle] += 1
