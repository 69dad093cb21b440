"""Transitions between the bands of a `TightBinding`, resolved beyond its grid in k.

If Sigma is diagonal in the bands, their part of the mean over k of tr(v A(w) v A(w')) is

    the integral of Phi(e, e') A(e, w) A(e', w'),
    Phi(e, e') = mean over k of the sum over n != m of |v_nm|^2 delta(e - e_n) delta(e' - e_m).

Phi is tabulated on energies that get denser towards mu, so a transition is resolved to a fixed
share of its own frequency. Bands are linear within a cell of the grid, as for Gilat and
Raubenheimer, Phys. Rev. 144, 390, and cells in which the states rotate fast are halved.
"""

import math
from collections.abc import Iterator

import numpy as np

from adanrg.core.numerics.compiled import compiled
from adanrg.core.numerics.matrices import adjoint, diagonal, diagonal_matrices
from adanrg.dmft.lattices.sigma_tables import on_axis
from adanrg.dmft.observables.band_states import HALVINGS, Block, States

_ELEMENTS, _FINER = 1_000_000, 2.0  # of H(k) on the first grid, and how much finer that may be
_RESOLUTION, _MOST_LEVELS = 0.01, 3600  # the relative step of Phi, and its rows for all groups
_THERMAL, _COLD = 3.0, 1e-3  # the steps are even within so many T of mu, or so many hoppings
_GROUP_STEP, _MOST_GROUPS = 0.02, 8  # the relative range of Sigma in a group of states
_PROBES = np.array([-3, -1, -0.3, -0.1, 0.1, 0.3, 1, 3])  # in hoppings: where Sigma is compared
_PER_WIDTH, _MOST_SAMPLES = 16, 10**7  # points in a cell for each width that it spans; on one grid
_ROUNDING = 1e-9


class Transitions:
    """States with about the same Sigma form a group, which has their mean.

    Attributes:
        is_exact: Whether Sigma, less its static part, is a number. Nothing is then left out.
        energies: The nodes of Phi, counted from mu.
    """

    def __init__(self, block: Block) -> None:
        self._block, dressed = block, block.dressed
        self._character = _character(block)
        low, high = np.linalg.eigvalsh(self._character)[[0, -1]]
        self.is_exact = bool(high - low < _ROUNDING)
        count = min(max(math.ceil((high - low) / _GROUP_STEP), 1), _MOST_GROUPS)
        # The groups are narrow at both ends: the pure states there make the edges of gaps.
        self._bounds = low + (high - low) * np.sin(np.pi / 2 * np.arange(1, count) / count) ** 2
        states = block.states(_ELEMENTS, _FINER)
        self._sigmas = np.transpose([self._mean(states, group) for group in range(count)])
        self._even = max(_THERMAL * dressed.temperature, _COLD * dressed.sites.scale)
        margin = states.steps.max() + self._even
        ends = states.energies.min() - margin, states.energies.max() + margin
        first, last = np.arcsinh((np.array(ends) - block.mu) / self._even)
        levels = min(math.ceil((last - first) / _RESOLUTION) + 3, _MOST_LEVELS // count)
        self._first, self._step = first, (last - first) / (levels - 1)
        self.energies = self._even * np.sinh(np.linspace(first, last, levels))
        table = np.zeros((count * levels, count * levels))
        for each, weights in self._cells(states):
            self._add(table, each, weights)
        self._used = np.flatnonzero(table.any(axis=0) | table.any(axis=1))
        self._table = table[np.ix_(self._used, self._used)]

    def groups(self, states: States) -> np.ndarray:
        return np.searchsorted(self._bounds, states.means(self._character))

    def zetas(self, omega: np.ndarray) -> np.ndarray:
        """(frequency, group): G is 1 / (zeta - e), with e counted from mu."""
        dressed, table = self._block.dressed, diagonal_matrices(self._sigmas)
        return omega[:, None] - diagonal(on_axis(dressed.omega, table, omega, dressed.sites.scale))

    def widths(self, zetas: np.ndarray) -> np.ndarray:
        """What is resolved where each zeta meets the `energies`: two of their steps."""
        return 2 * self._step * np.hypot(self._even, np.clip(zetas.real, *self.energies[[0, -1]]))

    def kernel(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """The mean over k of tr(v A v A), between each frequency of `lower` and of `upper`."""
        left, right = self._spectra(lower), self._spectra(upper)
        # The table has each pair of bands once.
        return (left @ self._table + left @ self._table.T) @ right.T

    def _mean(self, states: States, group: int) -> np.ndarray:
        chosen = self.groups(states) == group
        vectors = states.vectors.swapaxes(1, 2)[chosen]
        vectors = vectors if len(vectors) else np.eye(vectors.shape[1])
        return self._block.mean_self_energy(vectors, np.ones(len(vectors)))

    def _cells(self, states: States) -> Iterator[tuple[States, np.ndarray]]:
        """Ever finer cells with their share of the zone: none for those that are halved."""
        for left in range(HALVINGS, -1, -1):
            turns = (states.turns * self._are_allowed(states)).max(axis=(1, 2))
            chosen = (turns > states.least_halved(turns)) & (left > 0)
            weights = np.full(len(turns), self._block.weight / math.prod(states.grid.points))
            weights[chosen] = 0
            yield states, weights
            if not chosen.any():
                return
            states = states.halved(chosen)

    def _are_allowed(self, states: States) -> np.ndarray:
        """(k, n, m): whether n may be filled and m empty. Other transitions need damping."""
        energies, reach = states.energies - self._block.mu, states.steps + _THERMAL * self._even
        return (energies < reach)[:, :, None] & (energies > -reach)[:, None]

    def _add(self, table: np.ndarray, states: States, weights: np.ndarray) -> None:
        squares = np.triu(states.between_bands(states.velocity))
        # What is left between bands that a symmetry keeps apart is rounding.
        squares *= squares > _ROUNDING**2 * np.abs(self._block.current).max() ** 2
        k, n, m = np.nonzero(squares * weights[:, None, None])
        energies = states.energies - self._block.mu
        spans = states.steps / self.widths(energies)
        counts = (
            _PER_WIDTH * np.maximum(spans[k, n], spans[k, m]) * self._are_allowed(states)[k, n, m]
        )
        counts = np.ceil(counts * min(_MOST_SAMPLES / (counts.sum() + 1), 1)).clip(1).astype(int)
        slopes = np.pad(states.slopes, [(0, 0), (0, 0), (0, 3 - states.slopes.shape[2])])
        bands = np.concatenate([energies[..., None], slopes], axis=2) / self._even
        starts = self.groups(states) * len(self.energies)
        pairs = np.column_stack([k, n, m, counts]), squares[k, n, m] * weights[k]
        strides = _strides(states.slopes.shape[2])
        _deposit(table, *pairs, bands, starts, strides, self._first, self._step, len(self.energies))

    def _spectra(self, omega: np.ndarray) -> np.ndarray:
        """(frequency, row of the table): A, averaged around each energy."""
        nodes = self._even * np.sinh(
            self._first + self._step * np.arange(-2, len(self.energies) + 2)
        )
        steps, parts = np.diff(nodes), []
        for zeta in self.zetas(omega).T:
            x, damping = zeta.real[:, None] - nodes, np.abs(zeta.imag[:, None]) + 1e-100
            # The second primitive of a Lorentzian, less that of a delta peak, which would cancel.
            rest = -x * np.arctan2(damping, np.abs(x)) * np.sign(x) - damping * np.log(
                np.hypot(x, damping)
            )
            triangle = np.minimum(x[:, :-2] / steps[:-1], -x[:, 2:] / steps[1:]).clip(0)
            smooth = np.diff(np.diff(rest) / steps) / np.pi
            means = 2 * (triangle + smooth) / (steps[1:] + steps[:-1])
            # A ridge of Phi along a diagonal of the table would leave a ripple of two steps.
            parts.append((means[:, :-2] + 2 * means[:, 1:-1] + means[:, 2:]) / 4)
        return np.hstack(parts)[:, self._used]


def _character(block: Block) -> np.ndarray:
    """The Hermitian matrix whose mean in a state best tells its Sigma, relative to its size."""
    omega, unit = block.dressed.sites.scale * _PROBES, np.eye(len(block.flavours))
    sigma = block.shifted_sigma(omega) - block.static
    sigma = sigma / (np.abs(omega) + np.abs(sigma).max(axis=(1, 2)))[:, None, None]
    sigma = sigma - diagonal(sigma).mean(axis=1)[:, None, None] * unit
    parts = np.concatenate([sigma + adjoint(sigma), 1j * (sigma - adjoint(sigma))]) / 2
    rows = parts.reshape(len(parts), -1)
    main = np.linalg.eigh((rows @ rows.conj().T).real)[1][:, -1]
    return np.tensordot(main, parts, 1) / len(omega) ** 0.5


def _strides(dimensions: int) -> np.ndarray:
    """Their multiples fill a cube evenly: powers of the root of x^(d + 1) = x + 1."""
    root = np.roots([1, *[0] * (dimensions - 1), -1, -1]).real.max()
    return root ** -np.arange(1.0, 4)


@compiled
def _deposit(
    table: np.ndarray,
    pairs: np.ndarray,
    weights: np.ndarray,
    bands: np.ndarray,
    starts: np.ndarray,
    strides: np.ndarray,
    first: float,
    step: float,
    levels: int,
) -> None:
    """Each row (k, n, m, count) of `pairs` at so many points of its cell, shared between the four
    nearest nodes. `bands` (k, band, 4) has energies and slopes, and `starts` their groups' rows.
    """
    place = np.zeros(3)
    for p in range(len(pairs)):
        k, n, m, count = pairs[p, 0], pairs[p, 1], pairs[p, 2], pairs[p, 3]
        for _ in range(count):
            one, other = bands[k, n, 0], bands[k, m, 0]
            for axis in range(3 if count > 1 else 0):
                place[axis] += strides[axis] - (place[axis] + strides[axis] >= 0.5)
                one += place[axis] * bands[k, n, axis + 1]
                other += place[axis] * bands[k, m, axis + 1]
            x = min(max((math.asinh(one) - first) / step, 0.0), levels - 1.5)
            y = min(max((math.asinh(other) - first) / step, 0.0), levels - 1.5)
            i, j, share = starts[k, n] + int(x), starts[k, m] + int(y), weights[p] / count
            x, y = x - int(x), y - int(y)
            table[i, j] += share * (1 - x) * (1 - y)
            table[i + 1, j] += share * x * (1 - y)
            table[i, j + 1] += share * (1 - x) * y
            table[i + 1, j + 1] += share * x * y
