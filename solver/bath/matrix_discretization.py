"""Logarithmic discretization of a matrix Gamma: one block of levels per interval.

The block couples through a square root of the interval's integrated Gamma, so it has the exact
weight. In the basis in which that weight is the unit matrix, let W(e) be the integral of Gamma up
to e and N its mean over the grid, as in `discretization`. The scalar rule W(level) = N says that
the level is the integral over e of step(N - W(e)). Here the step is the projector on the positive
eigenvalues, and the level is a Hermitian matrix. For commuting matrices this is the scalar rule on
each eigenvalue. No eigenvector is singled out, so crossings, degeneracies and phases
cannot make the result rough in z or dependent on the basis.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from adanrg.core.numerics.matrices import adjoint, congruent
from adanrg.solver.bath.discretization import ALONG, CUTS, GAUSS_WEIGHTS
from adanrg.solver.bath.grid import Axis
from adanrg.solver.bath.matrix_channel import MatrixContinuum, interpolate
from adanrg.solver.bath.wilson_chain import EMPTY, Z_STEP

# Eigenvalues this far below the largest one of their matrix are rounding errors.
_NULL = 1e-13
_BISECTIONS = 60
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(12)


@dataclass(frozen=True)
class BlockStar:
    """Delta(z) = couplings^+ (z - hamiltonian)^-1 couplings."""

    hamiltonian: sparse.csr_matrix  # (K, K), block diagonal
    couplings: np.ndarray  # (K, W)


@dataclass(frozen=True)
class _Blocks:
    """The intervals of one side on one grid, with W slots each. The first axis is (z, earlier)."""

    roots: np.ndarray  # (2, intervals, W, W): the weight is root root^+
    levels: np.ndarray  # (2, intervals, W, W)
    filled: np.ndarray  # (intervals, W, W): projectors on the slots that hold a level


@dataclass(frozen=True)
class _Interval:
    """Gamma on the segments between `nodes`. `mean` is the N of the rule."""

    nodes: np.ndarray
    first: np.ndarray
    last: np.ndarray
    cumulative: np.ndarray
    mean: np.ndarray


def discretize_matrix(
    bath: MatrixContinuum,
    axis: Axis,
    edge: float,
    Lambda: float,
    z: float,
    intervals: int,
    z_step: float = Z_STEP,
    most: int | None = None,
) -> tuple[BlockStar, BlockStar]:
    """The star at z, and the same one moved back by `Z_STEP` along its secant over `z_step`.

    With `most`, each group of that many directions takes its levels from a grid of its own.
    """
    adapted, groups = _groups(bath, most)
    bath = MatrixContinuum(*axis.table(bath.omega, bath.gamma))
    gamma = congruent(bath.gamma, adapted) if len(groups) > 1 else bath.gamma
    # A shift below zero leaves the first interval empty, which is the same as wrapping it.
    shifts = [z] + [round(z - j / (2 * len(groups)), 12) for j in range(1, len(groups))]
    grids = [edge * Lambda ** -(shift - 1 + np.arange(intervals + 0.0)) for shift in shifts]
    floor = EMPTY * _typical_height(bath, grids[0], edge)
    blocks = []
    for sign in (1, -1):
        table = sign * bath.omega[::sign], gamma[::sign]
        restore = (axis if sign > 0 else axis.mirrored()).restore
        own = [_side(table, tops, edge, Lambda, z_step, groups, floor, restore) for tops in grids]
        blocks += [(sign * levels, roots) for levels, roots in _interleave(own, groups)]
    here, earlier = (
        BlockStar(
            sparse.csr_matrix(sparse.block_diag([levels[i] for levels, _ in blocks] or [(0,)])),
            np.vstack([adjoint(adapted @ roots[i]) for _, roots in blocks] or [0 * adapted[:1]])
            / np.sqrt(np.pi),
        )
        for i in range(2)
    )
    return here, earlier


def _groups(bath: MatrixContinuum, most: int | None) -> tuple[np.ndarray, list[slice]]:
    """A basis that rotates with Gamma, widest band first, and its columns on each grid."""
    width = bath.gamma.shape[1]
    rank = np.linalg.matrix_rank(bath.weight, _NULL * np.trace(bath.weight).real)
    if most is None or most >= rank:
        return np.eye(width), [slice(0, width)]
    # A lopsided moment is degenerate only by a symmetry of Gamma, which leaves pairs adjacent.
    x = bath.omega / bath.band_edge
    bias = 0.01 + np.minimum(np.abs(x), 1) * (1 + 0.37 * np.tanh(x))
    moment = MatrixContinuum(x, bias[:, None, None] * bath.gamma).weight
    starts = list(range(0, rank, most))
    groups = [slice(*ends) for ends in zip(starts, [*starts[1:], width], strict=True)]
    return np.linalg.eigh(moment)[1][:, ::-1], groups


def _typical_height(bath: MatrixContinuum, tops: np.ndarray, edge: float) -> float:
    """Nearly the largest mean of the trace over an interval."""
    cuts = np.append(np.minimum(tops, edge), 0.0)
    heights = np.array([np.diff(side.weight_below(cuts)) for side in bath.trace.sides])
    heights /= np.minimum(np.diff(cuts), -np.finfo(float).tiny)
    return float(np.quantile(heights[heights > 0], 0.99)) if np.any(heights > 0) else 0.0


def _side(
    table: tuple[np.ndarray, np.ndarray],
    tops: np.ndarray,
    edge: float,
    Lambda: float,
    z_step: float,
    groups: list[slice],
    floor: float,
    restore: Callable[[np.ndarray], np.ndarray],
) -> _Blocks:
    """The blocks at positive energies, from zero up."""
    energy, gamma = table
    tops = tops[::-1]
    bottoms, mapping = np.append(0.0, tops[:-1]), Lambda**z_step
    roots, duals, here, behind = [], [], [], []
    for bottom, top in zip(bottoms, tops, strict=True):
        low, high = np.searchsorted(energy, [bottom, top * mapping])
        low = min(max(low - 1, 0), len(energy) - 2)
        rows = slice(low, None if top * mapping >= edge else max(high + 1, low + 2))
        weight = _integrate(energy[rows], gamma[rows], bottom, top, edge, Lambda).cumulative[-1]
        root, dual = _factor(weight, groups, floor * max(min(top, edge) - bottom, 0))
        # Both shifts see one table of unit weight, so weak directions keep their digits.
        unit = energy[rows], congruent(gamma[rows], dual)
        here.append(_integrate(*unit, bottom, top, edge, Lambda))
        behind.append(_integrate(*unit, bottom * mapping, top * mapping, edge, Lambda))
        roots.append(root)
        duals.append(dual)
    root, one = np.array(roots), np.eye(gamma.shape[1])
    filled = adjoint(np.array(duals)) @ root
    size, _, level = _levels(here, groups)
    earlier_size, still_filled, earlier_level = _levels(behind, groups)
    # As in the scalar chain: logarithms follow the secant, and an interval may open or close.
    fraction = Z_STEP / z_step
    growth = 2 * (earlier_size - size) @ np.linalg.inv(earlier_size + size + 2 * (one - filled))
    level += (one - filled) * np.minimum(tops, edge)[:, None, None]
    earlier_level += (one - still_filled) @ level @ (one - still_filled)
    level, earlier_level = _function(restore, np.array([level, earlier_level]))
    start, end = _function(np.log, level), _function(np.log, earlier_level)
    motion = _function(np.exp, start + fraction * (end - start)) - _function(np.exp, start)
    return _Blocks(
        np.array([root, root @ (one + fraction * growth)]),
        filled @ np.array([level, level + motion]) @ filled,
        filled,
    )


def _integrate(
    energy: np.ndarray,
    gamma: np.ndarray,
    bottom: float,
    uncut_top: float,
    edge: float,
    Lambda: float,
) -> _Interval:
    """One interval. That which holds the band edge also takes all weight beyond it."""
    if bottom >= edge:
        nothing = np.zeros_like(gamma[:2])
        far = max(edge, energy[-1]) * np.array([1.0, 2.0])
        return _Interval(far, nothing[:1], nothing[:1], nothing, nothing[0])
    top = min(uncut_top, edge)
    cuts = top * np.exp(np.linspace(np.log(max(bottom, top / Lambda) / top), 0, CUTS))
    cuts[0] = bottom
    if uncut_top >= edge and energy[-1] > edge:
        cuts = np.append(cuts, energy[-1])
    nodes = np.union1d(cuts, energy[(energy > bottom) & (energy < cuts[-1])])
    if len(nodes) == 1:
        nodes = np.array([bottom, top])
    first = interpolate(energy, gamma, nodes[:-1], "right")
    last = interpolate(energy, gamma, nodes[1:], "left")
    steps = np.diff(nodes)
    cumulative = np.zeros((len(nodes), *gamma.shape[1:]), gamma.dtype)
    np.cumsum(steps[:, None, None] / 2 * (first + last), axis=0, out=cumulative[1:])
    points = np.minimum(nodes[:-1] + ALONG * steps, top)
    above = np.minimum(np.log(uncut_top / points) / np.log(Lambda), 1) * steps / 2
    early, late = GAUSS_WEIGHTS @ ((1 - ALONG) * above), GAUSS_WEIGHTS @ (ALONG * above)
    mean = np.tensordot(early, first, 1) + np.tensordot(late, last, 1)
    return _Interval(nodes, first, last, cumulative, mean)


def _factor(weight: np.ndarray, groups: list[slice], floor: float) -> tuple[np.ndarray, np.ndarray]:
    """The block Cholesky factor of a weight that may be singular, and the adjoint of its inverse.

    Its diagonal blocks are Hermitian, which fixes every phase.
    """
    values, vectors = np.linalg.eigh(weight)
    kept = values > max(_NULL * values[-1], floor, 0)
    sizes, vectors = np.sqrt(values[kept]), vectors[:, kept]
    turn, free = np.zeros((len(sizes), len(weight)), weight.dtype), np.eye(len(sizes))
    for group in groups:
        if free.size:
            left, overlaps, right = np.linalg.svd((vectors * sizes)[group] @ free)
            taken = int(np.sum(overlaps > 1e-8 * sizes[-1]))
            turn[:, group] = free @ adjoint(left[:, :taken] @ right[:taken])
            free = free @ adjoint(right[taken:])
    return (vectors * sizes) @ turn, (vectors / sizes) @ turn


def _levels(parts: list[_Interval], groups: list[slice]) -> tuple[np.ndarray, ...]:
    """For ascending intervals: the root of the weight, its range, and the matrix of levels."""
    factors = [_factor(part.cumulative[-1], groups, _NULL) for part in parts]
    root, dual = map(np.array, zip(*factors, strict=True))
    filled = adjoint(dual) @ root
    width = filled.shape[1]
    starts = np.concatenate([part.nodes[:-1] for part in parts])
    steps = np.concatenate([np.diff(part.nodes) for part in parts])
    first = np.concatenate([part.first for part in parts])
    last = np.concatenate([part.last for part in parts])
    missing = np.concatenate([part.mean - part.cumulative[:-1] for part in parts])
    ends = np.cumsum([0] + [len(part.first) for part in parts])[:, None]
    bottom, top = np.array([part.nodes[[0, -1]] for part in parts]).T[..., None]

    def excess(energy: np.ndarray) -> np.ndarray:
        """N - W(energy), and -1 in empty slots."""
        i = np.clip(np.searchsorted(starts, energy, "right") - 1, ends[:-1], ends[1:] - 1)
        run = (energy - starts[i])[..., None, None]
        rise = (last[i] - first[i]) * run / (2 * steps[i][..., None, None])
        matrix = adjoint(dual)[:, None] @ (missing[i] - run * (first[i] + rise)) @ dual[:, None]
        return matrix + (filled - np.eye(width))[:, None]

    # Every eigenvalue falls with the energy, so each changes its sign once, the lowest first.
    low, high = np.tile(bottom, width), np.tile(top, width)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        positive = np.einsum("kii->ki", np.linalg.eigvalsh(excess(middle))) > 0
        low, high = np.where(positive, middle, low), np.where(positive, high, middle)
    level = high[:, :1, None] * filled
    for i in range(1, width):
        span = high[:, i, None] - high[:, i - 1, None]
        vectors = np.linalg.eigh(excess(high[:, i - 1, None] + span * (1 + _POINTS) / 2))[1]
        projectors = vectors[..., i:] @ adjoint(vectors[..., i:])
        level += np.einsum("kp,kpab->kab", span * _WEIGHTS / 2, projectors)
    return root, filled, filled @ level @ filled


def _function(function: Callable[[np.ndarray], np.ndarray], matrices: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * function(values)[..., None, :]) @ adjoint(vectors)


def _interleave(grids: list[_Blocks], groups: list[slice]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Levels and roots of each interval that is not empty, every group's from its own grid."""
    roots, levels = np.zeros_like(grids[0].roots), np.zeros_like(grids[0].levels)
    filled = np.zeros_like(grids[0].filled)
    for grid, group in zip(grids, groups, strict=True):
        roots[..., group] = grid.roots[..., group]
        levels[..., group] = grid.levels[..., group]
        filled[:, group, group] = grid.filled[:, group, group]
    # Between groups, the mean of the two grids. It fades as either interval closes at the edge.
    sizes = np.stack([np.linalg.norm(grid.roots, axis=(2, 3)) for grid in grids], axis=-1)
    sizes = np.repeat(sizes, [group.stop - group.start for group in groups], axis=-1)
    a, b = sizes[..., None], sizes[..., None, :]
    levels = (levels + adjoint(levels)) * (a * b / np.where(a * b > 0, a * a + b * b, 1))
    blocks = []
    for k, (values, vectors) in enumerate(zip(*np.linalg.eigh(filled), strict=True)):
        if (slots := vectors[:, values > 0.5]).size:
            blocks.append((adjoint(slots) @ levels[:, k] @ slots, roots[:, k] @ slots))
    return blocks
