"""The Wilson chain of a matrix hybridization, and its derivative with respect to the z-shift.

Block Lanczos, ordered by scale: of the directions in which the chain can grow, only those of the
highest energy make the next site. The others wait, so a narrow band enters at its own scale.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from adanrg.core.numerics.matrices import adjoint
from adanrg.solver.bath.grid import Axis
from adanrg.solver.bath.matrix_channel import MatrixChannel, MatrixPoles
from adanrg.solver.bath.matrix_discretization import BlockStar, discretize_matrix
from adanrg.solver.bath.wilson_chain import DEEPEST, DEPTH, Z_STEP

# A residual this far below the numbers that it was computed from is a rounding error.
_EXHAUSTED = 1e-12
# An end of a continuum is closed once its hopping is this far below the energy that it leads to.
_REMNANT = 1e-6
# Keeps a degenerate pair together when its ratio to the largest direction is exactly Lambda.
_MARGIN = 1.001
LEAST_WINDOW = 2  # directions within this ratio share a site, however small Lambda is


@dataclass(frozen=True)
class BlockSite:
    """r flavours f, coupled to m earlier coupling operators A. The first are the impurity's.

    H has hopping[a, i] f_a^+ A_i + h.c. and onsite[a, b] f_a^+ f_b. The coupling operators after
    this site are `waiting` @ A, then f.

    In a superconductor, the terms of `anomalous` multiply f_up^+ A_dn^+ - f_dn^+ A_up^+ and
    f_up^+ f_dn^+ instead.
    """

    hopping: np.ndarray  # (r, m)
    onsite: np.ndarray  # (r, r)
    hopping_slope: np.ndarray
    onsite_slope: np.ndarray
    waiting: np.ndarray  # (w, m), with orthonormal rows
    scale: float  # the largest hopping from this site on
    anomalous: "BlockSite | None" = None


def block_chain(
    bath: MatrixChannel,
    *,
    edge: float,
    Lambda: float,
    z: float,
    lowest: float,
    sites: int | None = None,
    z_step: float | None = None,
    most: int | None = None,
) -> list[BlockSite]:
    """The chain down to hoppings of `lowest`, or of `sites` sites per channel.

    The slopes are derivatives, or with `z_step` those of the levels' mean motion over that step.
    With `most`, no site has more flavours than that, and the channels' grids are staggered.

    The recursion is that of `tridiagonalize`, with blocks. If the columns of R are the parts of the
    star's Hamiltonian H that lead out of the coupling operators, and those of V span the next site,

        hopping = V^+ R,    onsite = V^+ H V,

    and the next R is the part of (R, H V) that no site holds yet.
    """
    if not bath.extent:
        return []
    window = _MARGIN * max(Lambda, LEAST_WINDOW)
    rank = int(np.linalg.matrix_rank(bath.weight, 1e-13 * np.trace(bath.weight).real))
    if isinstance(bath, MatrixPoles):
        poles = bath.independent()
        star = BlockStar(sparse.csr_matrix(sparse.diags(poles.energies)), poles.couplings.conj())
        chain = _block_lanczos([star], window, most)
        return chain if sites is None else _first(chain, sites * rank)

    def steps_to(fraction: float) -> int:
        return math.ceil(-math.log(min(fraction, 1)) / math.log(Lambda))

    # While the other channels wait, one alone may use up all the flavours asked for.
    axis = Axis.following(bath.trace, edge, Lambda, lowest)
    wanted = steps_to(axis.depth(lowest) / edge) if sites is None else sites * math.ceil(rank / 2)
    intervals = min(wanted + steps_to(DEPTH), steps_to(DEEPEST)) + 2
    stars = discretize_matrix(bath, axis, edge, Lambda, z, intervals, z_step or Z_STEP, most)
    chain = _block_lanczos(stars, window, most)
    if sites is not None:
        return _first(chain, sites * rank)
    above = sum(len(site.onsite) for site in chain if site.scale >= lowest)
    return _first(chain, max(2 * rank, above))


def single_particle(chain: Sequence[BlockSite], flavours: int) -> np.ndarray:
    """The one-body matrix of the impurity's flavours, with a zero block, and then of the sites."""
    size = flavours + sum(len(site.onsite) for site in chain)
    is_complex = any(np.iscomplexobj(a) for s in chain for a in (s.hopping, s.onsite, s.waiting))
    matrix = np.zeros((size, size), complex if is_complex else float)
    ends, start = np.eye(flavours, size), flavours
    for site in chain:
        count = len(site.onsite)
        own = slice(start, start + count)
        matrix[own] = site.hopping @ ends
        matrix[:, own] = adjoint(matrix[own])
        matrix[own, own] = site.onsite
        ends, start = np.vstack([site.waiting @ ends, np.eye(count, size, start)]), own.stop
    return matrix


def _first(chain: list[BlockSite], flavours: int) -> list[BlockSite]:
    """The fewest sites that hold this many flavours."""
    counts = np.cumsum([0] + [len(site.onsite) for site in chain])
    return chain[: int(np.searchsorted(counts, flavours))]


class _Recursion:
    """The sites found so far in one star, and the rest of it that each coupling operator sees."""

    def __init__(self, star: BlockStar) -> None:
        self.hamiltonian = star.hamiltonian
        dtype = np.result_type(star.hamiltonian.dtype, star.couplings.dtype)
        self.residuals = star.couplings.astype(dtype)
        self.basis = np.zeros((len(star.couplings),) * 2, dtype)
        self.count, self.flavours = 0, star.couplings.shape[1]
        self.noise = _EXHAUSTED * np.linalg.norm(star.couplings)

    def outside(self, vectors: np.ndarray) -> np.ndarray:
        """The part of the columns that no site holds yet."""
        basis = self.basis[: self.count]
        return vectors - basis.T @ (basis @ vectors.conj()).conj()

    def add_site(self, taken: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Hopping and on-site matrix of the site that closes the ends in the columns of `taken`."""
        # A weak direction magnifies rounding errors, which the second pass removes.
        site = _loewdin(self.outside(_loewdin(self.residuals @ taken)))
        image = self.hamiltonian @ site
        hopping, onsite = adjoint(site) @ self.residuals, adjoint(site) @ image
        self.basis[self.count : self.count + len(onsite)] = site.T
        self.count += len(onsite)
        self.noise = _EXHAUSTED * max(np.linalg.norm(image), np.linalg.norm(self.residuals))
        self.residuals = self.outside(self.outside(np.hstack([self.residuals, image])))
        return hopping, (onsite + adjoint(onsite)) / 2

    def keep(self, waiting: np.ndarray) -> None:
        """Of the ends before the last site, leave only these open."""
        old, new = np.hsplit(self.residuals, [waiting.shape[1]])
        self.residuals = np.hstack([old @ adjoint(waiting), new])


def _block_lanczos(stars: Sequence[BlockStar], window: float, most: int | None) -> list[BlockSite]:
    """The whole chain of the first star. The last one, `Z_STEP` earlier, gives the slopes."""
    runs = [_Recursion(star) for star in stars]
    here, chain = runs[0], []
    while (taken := _next_couplings(here, window, most)).size:
        # The same combinations of ends in both stars leave no jump of gauge between them.
        steps = [run.add_site(taken) for run in runs]
        (hopping, onsite), (earlier_hopping, earlier_onsite) = steps[0], steps[-1]
        others = np.linalg.qr(taken, "complete")[0][:, taken.shape[1] :]
        # Only the first star decides what is exhausted: left open, such an end's slope would grow.
        left = here.residuals[:, : len(taken)] @ others
        _, sizes, directions = np.linalg.svd(left, full_matrices=False)
        alive = sizes > here.noise
        if len(runs) > 1 and here.count >= 2 * here.flavours:
            images = here.hamiltonian @ (left @ adjoint(directions))
            alive &= sizes**2 > _REMNANT * np.linalg.norm(images, axis=0)
        waiting = directions[alive] @ adjoint(others)
        for run in runs:
            run.keep(waiting)
        slopes = (hopping - earlier_hopping) / Z_STEP, (onsite - earlier_onsite) / Z_STEP
        largest = float(np.linalg.norm(hopping, 2))
        chain.append(BlockSite(hopping, onsite, *slopes, waiting, largest))
    scales = np.maximum.accumulate([site.scale for site in chain[::-1]])[::-1]
    return [replace(site, scale=float(scale)) for site, scale in zip(chain, scales, strict=True)]


def _next_couplings(run: _Recursion, window: float, most: int | None) -> np.ndarray:
    """The combinations of coupling operators that the next site closes, as orthonormal columns."""
    _, sizes, directions = np.linalg.svd(run.residuals, full_matrices=False)
    alive = min(int(np.sum(sizes > run.noise)), len(run.basis) - run.count)
    sizes, ends = sizes[:alive], adjoint(directions[:alive])
    if not alive:
        return ends
    if alive < len(directions):
        # Rounding errors must not come back as a direction once the scale has fallen to theirs.
        run.residuals = run.residuals @ ends @ adjoint(ends)
    # A direction's scale is its hopping or its own energy: a weak but wide band must not wait.
    energies = run.hamiltonian @ run.outside(run.residuals @ ends / sizes)
    if run.count >= 2 * run.flavours and np.linalg.norm(energies, 2) < window**2 * sizes[0]:
        # Later, a weak direction is usually the remnant of a channel that has ended. It lives on
        # the others' levels and fades if it waits, so only a far higher energy makes it urgent.
        energies = energies[:0]
    _, scales, mixtures = np.linalg.svd(np.vstack([np.diag(sizes), energies]), full_matrices=False)
    count = min(int(np.sum(scales * window >= scales[0])), most or alive)
    if count == len(ends):
        return np.eye(count)
    return ends @ np.linalg.qr(adjoint(mixtures[:count]) / sizes[:, None])[0]


def _loewdin(vectors: np.ndarray) -> np.ndarray:
    """The nearest orthonormal columns, by a product that keeps the digits of small rows."""
    _, sizes, directions = np.linalg.svd(vectors, full_matrices=False)
    return (vectors @ adjoint(directions) / sizes) @ directions
