"""The chain of a superconducting bath, and its derivative with respect to the z-shift.

Each site is one orbital, so that the spin keeps its SU(2). It starts as Wilson's chain, with
pairing on its sites. Continued below the gap, that chain would pair its sites off by hoppings as
large as the gap, or move a quasiparticle only through states with two more. So the rest of the bath
is written in its own quasiparticles, whose chain keeps their number, and whose hoppings fall with
the distance from the gap's edge.

A vector (a; b) has the amplitudes a on the levels at E and b on their partners at -E. A site's
spinor (f_up, f_dn^+) is a vector x with its partner (-b*; a*).
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from adanrg.core.numerics.matrices import components, orthogonal_part
from adanrg.solver.bath.block_chain import BlockSite, single_particle
from adanrg.solver.bath.grid import Axis
from adanrg.solver.bath.matrix_discretization import BlockStar, discretize_matrix
from adanrg.solver.bath.paired_channel import PairedContinuum
from adanrg.solver.bath.wilson_chain import DEEPEST, DEPTH, Z_STEP, is_idle

# Quasiparticles take over once the hoppings have fallen by the first factor, and are under so many
# gaps. Over many decades their chain would let the error of truncation grow.
_FALLEN, _NEAR_GAP = 4, 20
EDGE_RESOLUTION = 2e-3  # the least xi that is resolved, in units of the gap or of a narrower band
_CHAIN_END = 0.3  # the last hopping is the distance from the edge at this share of that xi
_EDGE_DEPTH = 0.02  # levels go this much further down in xi
_LEAST_GAP = 1e-10  # of the band edge
# In a loop, a level is faint under this share of the mean Gamma and of the whole weight.
_FAINT, _FAINT_WEIGHT = 1e-3, 3e-5
_EXHAUSTED = 1e-13  # a hopping this far below the energy before it is a rounding error


@dataclass(frozen=True)
class _Levels:
    """Quasiparticles, and their couplings (K, 2) to the components of a spinor."""

    energies: np.ndarray
    couplings: np.ndarray

    @classmethod
    def of(cls, hamiltonian: np.ndarray, couplings: np.ndarray) -> "_Levels":
        """The eigenstates. Parts that do not mix stay apart, even where they are degenerate."""
        energies, turned = np.zeros(len(hamiltonian)), couplings + 0 * hamiltonian[:, :1]
        for part in components(hamiltonian != 0):
            energies[part], vectors = eigh(hamiltonian[np.ix_(part, part)], driver="ev")
            turned[part] = vectors.conj().T @ couplings[part]
        return cls(energies, turned)


def edge_resolution(gap: float, extent: float) -> float:
    """The least xi = sqrt(omega^2 - gap^2) that a result resolves."""
    return EDGE_RESOLUTION * min(gap, math.sqrt(extent**2 - gap**2))


def paired_chain(
    bath: PairedContinuum,
    *,
    edge: float,
    Lambda: float,
    z: float,
    lowest: float,
    in_loop: bool,
    levels: int | None = None,
    sites: int | None = None,
    z_step: float | None = None,
) -> tuple[list[BlockSite], int]:
    """The chain down to the edge of a hard gap, or else to hoppings of `lowest`.

    `in_loop`, faint levels are left out. Also returns how many are kept then, or zero for all. That
    count may be given as `levels`, to repeat the choice made for a nearly equal bath.
    """
    gap, depth = resolved_gap(bath.gap, edge, in_loop), DEPTH
    deepest = lowest
    if gap:
        deepest, depth = _CHAIN_END * edge_resolution(gap, bath.extent), _EDGE_DEPTH
        lowest = deepest**2 / (2 * gap)
    top = math.sqrt(edge**2 - gap**2) if edge > gap else math.sqrt(bath.extent**2 - gap**2)
    here, earlier = _discretized(bath, gap, top, Lambda, z, z_step or Z_STEP, deepest, depth)
    busy = np.full(len(here.energies), True) if gap else _busy(here, edge, in_loop, levels)
    here, earlier = (_Levels(s.energies[busy], s.couplings[busy]) for s in (here, earlier))
    wilson = _wilson_chain(here)
    head, order = _head(wilson, here.energies.min()), list[int]()
    terms = _with_quasiparticles(wilson, head, gap, order)
    before = _with_quasiparticles(_wilson_chain(earlier, len(wilson[0]) - 1), head, gap, order)
    hoppings = np.abs(np.tril(terms, -1)).max(axis=(0, 2))[1:]
    scales = np.maximum.accumulate(hoppings[::-1])[::-1]
    count = min(max(2, int(np.sum(scales >= lowest))) if sites is None else sites, len(scales))
    kept = slice(None), slice(count + 1), slice(count + 1)
    chain = _block_sites(terms[kept], (terms[kept] - before[kept]) / Z_STEP, scales)
    return chain, 0 if busy.all() else int(busy.sum())


def resolved_gap(gap: float, edge: float, in_loop: bool) -> float:
    """A hard gap, or zero if its edge is not to be resolved. In a loop, broadening fills it."""
    return 0.0 if in_loop or gap <= _LEAST_GAP * edge else gap


def _busy(star: _Levels, edge: float, in_loop: bool, count: int | None) -> np.ndarray:
    """Which levels count. Faint ones in a gap would put large hoppings late in the chain."""
    weights = np.linalg.norm(star.couplings, axis=1) ** 2
    if not in_loop:
        return ~is_idle(star.energies, weights, edge)
    strengths = weights / weights.sum() / np.minimum(_FAINT * star.energies / edge, _FAINT_WEIGHT)
    if count is None:
        return strengths > 1
    return strengths >= np.sort(strengths)[-min(count, len(weights))]


def _discretized(
    bath: PairedContinuum,
    gap: float,
    edge: float,
    Lambda: float,
    z: float,
    z_step: float,
    lowest: float,
    depth: float,
) -> list[_Levels]:
    """On a grid in xi: the levels at z, and `Z_STEP` earlier."""
    table, stars = bath.in_normal_energy(gap), list[list[_Levels]]()
    axis = Axis.following(table.trace, edge, Lambda, lowest)
    reach = max(min(axis.depth(lowest) / edge, 1) * depth, DEEPEST)
    intervals = math.ceil(-math.log(reach, Lambda)) + 2
    for columns in components(np.abs(table.gamma).max(axis=0) > 0):
        part = table.transformed(np.eye(2)[:, columns])
        if not part.extent:
            continue

        def levels(star: BlockStar, columns: np.ndarray = columns) -> _Levels:
            return _Levels.of(star.hamiltonian.toarray(), star.couplings @ np.eye(2)[columns])

        stars.append(
            [*map(levels, discretize_matrix(part, axis, edge, Lambda, z, intervals, z_step))]
        )
    return [
        _Levels(
            np.hypot(gap, np.concatenate([each.energies for each in parts])),
            np.vstack([each.couplings for each in parts]),
        )
        for parts in zip(*stars, strict=True)
    ]


def _partner(vector: np.ndarray) -> np.ndarray:
    a, b = np.split(vector.conj(), 2)
    return np.concatenate([-b, a])


def _wilson_chain(levels: _Levels, count: int | None = None) -> np.ndarray:
    """(2, 1 + sites, 1 + sites): the lower triangles of N and P, with the impurity first.

        H = sum over m, n of N[m, n] f_m^+ f_n + (P[m, n] f_m,up^+ f_n,dn^+ + h.c.),

    where N is Hermitian and P symmetric. Here P is diagonal, and the hoppings are real.
    """
    energies, size = np.append(levels.energies, -levels.energies), len(levels.energies)
    vector = np.append(levels.couplings[:, 0], levels.couplings[:, 1].conj())
    basis, terms = (
        np.zeros((0, 2 * size), vector.dtype),
        np.zeros((2, size + 1, size + 1), vector.dtype),
    )
    noise = 0.0
    for site in range(1, (count or size) + 1):
        hopping = np.linalg.norm(vector)
        if count is None and hopping <= noise:
            return terms[:, :site, :site]
        x = vector / hopping
        y, image = _partner(x), energies * x
        terms[0, site, site - 1 : site + 1] = hopping, np.vdot(x, image).real
        terms[1, site, site] = np.vdot(image, y)
        basis, noise = np.vstack([basis, x, y]), _EXHAUSTED * np.linalg.norm(image)
        vector = orthogonal_part(image, basis)
    return terms[:, : site + 1, : site + 1]


def _nambu(normal: np.ndarray, pairing: np.ndarray) -> np.ndarray:
    """Site by site, so that the elements fall steadily and small eigenvalues keep their digits."""
    blocks = np.array([[normal, pairing], [pairing.conj(), -normal.conj()]])
    return blocks.transpose(2, 0, 3, 1).reshape(2 * len(normal), -1)


def _head(wilson: np.ndarray, gap: float) -> int:
    """How many sites Wilson's chain keeps. An even number, so that no pair is cut in two."""
    hopping = np.diag(wilson[0], -1).real
    heads = (
        n
        for n in range(2, len(hopping) - 1, 2)
        if hopping[n] < min(hopping[1:n].max() / _FALLEN, _NEAR_GAP * gap)
    )
    return next(heads, len(hopping))


def _with_quasiparticles(wilson: np.ndarray, head: int, gap: float, order: list[int]) -> np.ndarray:
    """The terms with the sites after `head` in their own quasiparticles.

    Those start from both components of the last spinor before them, so two ends are open at a time.
    Each new site continues the end of higher energy, or as `order` says, which is filled if empty.
    """
    if head + 1 == len(wilson[0]):
        return wilson
    normal, pairing = wilson[:, head + 1 :, head + 1 :]
    normal = normal + np.tril(normal, -1).T
    couplings = np.eye(2 * len(normal), 2) * [1, -1] * wilson[0, head + 1, head].real
    tail = _Levels.of(_nambu(normal, pairing), couplings)
    upper = np.argsort(tail.energies)[len(normal) :]
    excess, residuals = tail.energies[upper] - gap, tail.couplings[upper].T
    terms, basis = wilson.copy(), np.zeros((0, len(upper)), residuals.dtype)
    terms[:, head + 1 :] = 0
    # End 1 descends from f_dn^+. Its sites are holes, so that a conserved charge stays in sight.
    parents, is_given = [head, head], bool(order)
    for step, site in enumerate(range(head + 1, len(wilson[0]))):
        sizes = np.linalg.norm(residuals, axis=1)
        if not is_given:
            energies = np.linalg.norm(residuals * excess, axis=1) / (sizes + 1e-300)
            alive = sizes > _EXHAUSTED * energies
            order += [int(np.argmax(alive * np.hypot(sizes, energies)))] * bool(alive.any())
        if step == len(order):
            break
        end = order[step]
        vector = orthogonal_part(residuals[end] / sizes[end], basis)
        vector = vector / np.linalg.norm(vector)
        for other, overlap in enumerate(residuals @ vector.conj()):
            value = overlap.conjugate() * (-1) ** other if end else overlap
            terms[int(other != end), site, parents[other]] = value
        terms[0, site, site] = (-1) ** end * (gap + np.vdot(vector, excess * vector).real)
        basis, parents[end] = np.vstack([basis, vector]), site
        residuals[end] = excess * vector
        residuals = np.array([orthogonal_part(each, basis) for each in residuals])
    return terms


def _block_sites(terms: np.ndarray, slopes: np.ndarray, scales: np.ndarray) -> list[BlockSite]:
    sites, ends = [], [0]
    for n in range(1, len(terms[0])):
        stays = terms[:, n + 1 :, ends].any(axis=(0, 1))
        normal, anomalous = (
            (values[None, ends], values[None, [n]], slope[None, ends], slope[None, [n]])
            for values, slope in zip(terms[:, n], slopes[:, n], strict=True)
        )
        rest = np.eye(len(ends))[stays], float(scales[n - 1])
        sites.append(BlockSite(*normal, *rest, anomalous=BlockSite(*anomalous, *rest)))
        ends = [*np.compress(stays, ends), n]
    return sites


def quasiparticle_levels(chain: list[BlockSite]) -> np.ndarray:
    """The positive energies of the chain without the impurity."""
    normal = single_particle(chain, 1)[1:, 1:]
    lower = np.tril(single_particle([site.anomalous or site for site in chain], 1)[1:, 1:])
    pairing = lower + np.tril(lower, -1).T
    return eigh(_nambu(normal, pairing), eigvals_only=True, driver="ev")[len(chain) :]
