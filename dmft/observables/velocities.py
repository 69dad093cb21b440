"""The Kubo bubble of a `TightBinding`, with the velocities of the Peierls substitution.

No grid in k resolves a Drude peak. So the trace of v A v A is split in three:

- Within one band of H(k) + Re Sigma(0), it has a closed form. The states are sorted into a few
  channels by their scattering rates, each with its own transport function and mean Sigma.
- Between two such bands, it follows from their joint density of states; see `transitions`.
- All the rest comes from the parts of Sigma that mix the bands, or differ within a channel. It is
  the whole trace less the other two, summed on a grid with all three broadened alike.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.integrate import trapezoid
from scipy.interpolate import RectBivariateSpline

from adanrg.core.numerics.compiled import compiled
from adanrg.core.numerics.hilbert import HilbertTransform
from adanrg.core.numerics.matrices import components, gamma_of
from adanrg.dmft.lattices.dressed import DressedLattice
from adanrg.dmft.lattices.k_sum import distribution, invert
from adanrg.dmft.lattices.tight_binding import TightBinding
from adanrg.dmft.observables.band_states import HALVINGS, Block, States
from adanrg.dmft.observables.bubble import Channel
from adanrg.dmft.observables.transitions import Transitions

# Elements of H(k) on the grids for the channels and for the rest, and how much finer the first is.
_FINE_ELEMENTS, _COARSE_ELEMENTS, _FINER = 4_000_000, 130_000, 3.0
_TABLE_NODES = 4000
_RATE_STEP, _MOST_CHANNELS = 0.15, 12  # in ln(rate), within one channel
_LANES = 128  # matrices that are inverted side by side
_WINDOW = 14.0  # in units of T: the Fermi window is below 1e-6 beyond
_BLUR = 0.8  # of the mean change of a band's energy in a step of the grid
_NODE_STEP, _MOST_NODES = 0.5, 2000  # in widths of a peak
_AT_ONCE = 2**22  # elements of v A


def conducting_parts(
    dressed: DressedLattice, mu: float, direction: np.ndarray
) -> Iterator["Channel | Remainder"]:
    """Their bubbles add up to the conductivity along the Cartesian unit vector `direction`."""
    sites, lattice = dressed.sites, dressed.sites.lattice
    assert isinstance(lattice, TightBinding)
    matrices = lattice.terms[1]
    linked = lattice.for_flavours(
        np.abs(matrices).sum(axis=0) + np.abs(lattice.local), sites.flavours
    )
    for own, shifted_sigma in zip(sites.members, dressed.shifted_sigmas, strict=True):
        linked[np.ix_(own, own)] += shifted_sigma.any(axis=0)
    blocks: list[Block] = []
    for flavours in components(linked):
        block = Block(dressed, mu, flavours, direction)
        if twins := [other for other in blocks if other.equals(block)]:
            twins[0].weight += block.weight
        elif block.current.any():
            blocks.append(block)
    for block in blocks:
        channels = _Channels(block)
        yield from filter(None, channels.all)
        if len(block.flavours) > 1:
            yield Remainder(block, channels)


class _Channels:
    """`all` of a block, by the `numbers` of the states. One without a velocity is None."""

    def __init__(self, block: Block) -> None:
        self._block, dressed = block, block.dressed
        self._width = 0.1 * dressed.sites.scale + 5 * dressed.temperature
        parts = [
            (
                self._log_rates(s),
                s.energies,
                s.steps,
                s.speeds * shares[:, None],
                s.vectors.swapaxes(1, 2),
            )
            for s, shares in self._cells()
        ]
        rates, *states = map(np.concatenate, zip(*parts, strict=True))
        matters = states[2] * self._nearness(states[0]) ** 2
        order = np.argsort(rates, axis=None)
        below = np.cumsum(matters.ravel()[order])
        low, high = np.interp(below[-1] * np.array([0.005, 0.995]), below, rates.ravel()[order])
        count = min(max(math.ceil((high - low) / _RATE_STEP), 1), _MOST_CHANNELS)
        self._bounds = np.linspace(low, high, count + 1)[1:-1]
        numbers = np.searchsorted(self._bounds, rates)
        self.all = [
            self._channel(*(x[numbers == i] for x in (matters, *states))) for i in range(count)
        ]

    def numbers(self, states: States) -> np.ndarray:
        return np.searchsorted(self._bounds, self._log_rates(states))

    def _nearness(self, energies: np.ndarray) -> np.ndarray:
        return 1 / (1 + ((energies - self._block.mu) / self._width) ** 2)

    def _cells(self) -> Iterator[tuple[States, np.ndarray]]:
        """Ever finer cells with their share of the zone, towards Dirac points and narrow gaps.

        Each grid hands over gradually to the next: smoothing would ring at a sharp border.
        """
        states, angles = self._block.states(_FINE_ELEMENTS, _FINER), list[float]()
        for left in range(HALVINGS, -1, -1):
            turns = (states.turns.max(axis=2) * self._nearness(states.energies)).max(axis=1)
            shares = np.full(len(turns), 1 / math.prod(states.grid.points))
            for coarser, angle in enumerate(reversed(angles), 1):
                shares *= _handed_over(2**coarser * turns / angle)
            angles.append(states.least_halved(turns) if left else np.inf)
            yield states, shares * (1 - _handed_over(turns / angles[-1]))
            if not (chosen := turns > angles[-1]).any():
                return
            states = states.halved(chosen)

    def _log_rates(self, states: States) -> np.ndarray:
        scale, temperature = self._block.dressed.sites.scale, self._block.dressed.temperature
        omega = np.append(2 * temperature * np.arange(-1, 2), 0.1 * scale * np.array([-1, 1]))
        # The last two decide only where nothing scatters at the Fermi level.
        damping = np.tensordot([1, 1, 1, 1e-3, 1e-3], gamma_of(self._block.shifted_sigma(omega)), 1)
        return np.log(np.abs(states.means(damping)) + 1e-9 * np.abs(damping).max() + 1e-300)

    def _channel(
        self,
        matters: np.ndarray,
        energies: np.ndarray,
        widths: np.ndarray,
        speeds: np.ndarray,
        vectors: np.ndarray,
    ) -> Channel | None:
        if not matters.any():
            return None
        block, scale = self._block, self._block.dressed.sites.scale
        sigma = block.mean_self_energy(vectors, matters)
        margin = 5 * widths + 1e-2 * np.ptp(energies) + 1e-9 * scale
        nodes = np.linspace((energies - margin).min(), (energies + margin).max(), _TABLE_NODES)
        table = np.maximum(smoothed(nodes, energies, widths, speeds), 0) * block.weight
        omega = block.dressed.omega
        return Channel(HilbertTransform(nodes, table), omega, sigma[:, None, None], block.mu, scale)


def _handed_over(ratio: np.ndarray) -> np.ndarray:
    """Rises smoothly from 0 to 1, for `ratio` from 1 to 2."""
    return np.sin(np.pi / 2 * np.log2(np.clip(ratio, 1, 2))) ** 2


class _Kernel:
    """A part of the mean of tr(v A(w) v A(w')), tabulated where w may be filled and w' empty.

    `path` counts the widths by which a peak has moved up to each frequency of `mesh`, and
    `between(lower, upper)` computes the table. A direct current needs only its centre.
    """

    def __init__(
        self,
        between: Callable[[np.ndarray, np.ndarray], np.ndarray],
        mesh: np.ndarray,
        path: np.ndarray,
        temperature: float,
    ) -> None:
        self._between, self._mesh, self._path = between, mesh, path
        self._centre = np.interp(_WINDOW * temperature * np.array([-1, 1]), mesh, path)
        self._centre += 1e-3 * np.array([-1, 1])  # at T = 0, too
        self._tables: dict[bool, tuple[np.ndarray, np.ndarray, RectBivariateSpline]] = {}

    def bubble(self, omega: np.ndarray, frequency: float, weight: np.ndarray) -> float:
        if (is_direct := frequency == 0) not in self._tables:
            self._tables[is_direct] = self._table(is_direct)
        lower, upper, spline = self._tables[is_direct]
        # The mesh of the window need not resolve the bands.
        extra = np.sort(np.concatenate([lower, upper - frequency]))
        extra = np.append(extra, (extra[1:] + extra[:-1]) / 2)
        points = np.union1d(omega, extra[(extra > omega[0]) & (extra < omega[-1])])
        places = [
            np.interp(points + shift, nodes, np.arange(len(nodes)))
            for shift, nodes in ((0, lower), (frequency, upper))
        ]
        return float(
            np.pi * trapezoid(np.interp(points, omega, weight) * spline.ev(*places), points)
        )

    def _table(self, is_direct: bool) -> tuple[np.ndarray, np.ndarray, RectBivariateSpline]:
        low, high = self._centre
        first, last = self._centre if is_direct else self._path[[0, -1]]
        lower, upper = self._nodes(first, high), self._nodes(low, last)
        table = self._between(lower, upper)
        return lower, upper, RectBivariateSpline(*map(np.arange, table.shape), table)

    def _nodes(self, start: float, stop: float) -> np.ndarray:
        count = min(math.ceil((stop - start) / _NODE_STEP) + 4, _MOST_NODES)
        return np.interp(np.linspace(start, stop, count), self._path, self._mesh)


def _path(zetas: np.ndarray, blur: np.ndarray | float, energies: np.ndarray) -> np.ndarray:
    """How many widths the peaks 1 / (zeta - energy) move, up to each row of `zetas`."""
    outside = np.maximum(np.maximum(zetas.real - energies.max(), energies.min() - zetas.real), 0)
    widths = blur + np.abs(zetas.imag) + outside
    steps = (2 * np.abs(np.diff(zetas, axis=0)) / (widths[1:] + widths[:-1])).max(axis=1)
    return np.append(0, np.cumsum(steps))


class Remainder:
    """What the channels of a block leave out."""

    def __init__(self, block: Block, channels: _Channels) -> None:
        self._block, self._channels, dressed = block, channels, block.dressed
        self._transitions = transitions = Transitions(block)
        mesh = np.union1d(dressed.omega, transitions.energies)
        zetas = transitions.zetas(mesh)
        path = _path(zetas, transitions.widths(zetas), transitions.energies)
        self._kernels = [_Kernel(transitions.kernel, mesh, path, dressed.temperature)]
        if transitions.is_exact:
            return
        self._states = states = block.states(_COARSE_ELEMENTS, 1.0)
        self._blur = _BLUR * np.sqrt(np.mean(states.steps**2)) + 1e-3 * dressed.sites.scale
        zetas = (dressed.omega + block.mu)[:, None] - block.levels
        path = _path(zetas, self._blur, np.linalg.eigvalsh(states.hamiltonian))
        self._kernels.append(_Kernel(self._rest, dressed.omega, path, dressed.temperature))

    def bubble(self, omega: np.ndarray, frequency: float, weight: np.ndarray) -> float:
        return sum(kernel.bubble(omega, frequency, weight) for kernel in self._kernels)

    def _rest(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """The mean of tr(v A v A) less that of channels and transitions, all broadened alike."""
        block, states, channels = self._block, self._states, self._channels
        nodes, places = np.unique(np.append(lower, upper), return_inverse=True)
        (poles, residues), (one, other) = distribution(), np.split(places, [len(lower)])
        shifts, size = self._blur * poles, len(block.flavours)
        zetas = (nodes + block.mu)[:, None, None] * np.eye(size) - block.shifted_sigma(nodes)
        of_channels = np.transpose(
            [nodes + 1j if c is None else c.zeta(nodes).ravel() for c in channels.all]
        )
        of_groups = self._transitions.zetas(nodes) + block.mu
        numbers, groups = channels.numbers(states), self._transitions.groups(states)
        speeds = states.speeds * np.array([c is not None for c in channels.all])[numbers]
        squares = states.between_bands(states.velocity)

        def lines(zeta: np.ndarray, some: np.ndarray) -> np.ndarray:
            distances, pairs = zeta - states.energies[some], zip(shifts, residues, strict=True)
            return -np.sum([(weight / (distances - shift)).imag for shift, weight in pairs], axis=0)

        def traced(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            return (left[one].reshape(len(one), -1) @ right[other].reshape(len(other), -1).T).real

        kernel = np.zeros((len(lower), len(upper)))
        for some in np.array_split(range(len(speeds)), 1 + len(nodes) * squares.size // _AT_ONCE):
            hamiltonian, velocity = (
                np.moveaxis(m[some], 0, -1).copy() for m in (states.hamiltonian, states.velocity)
            )
            whole = _currents(zetas, hamiltonian, velocity, shifts, residues)
            within, between = (
                lines(table[:, index[some]], some)
                for table, index in ((of_channels, numbers), (of_groups, groups))
            )
            kernel += traced(whole, whole.swapaxes(1, 2)) - traced(within, within * speeds[some])
            kernel -= traced(between, (between.swapaxes(0, 1) @ squares[some]).swapaxes(0, 1))
        return kernel * block.weight / (np.pi**2 * len(speeds))


@compiled
def _currents(
    zetas: np.ndarray,
    hamiltonian: np.ndarray,
    velocity: np.ndarray,
    shifts: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """pi v A as (node, row, column, k), with G the weighted sum over the shifts of zeta."""
    size, count = hamiltonian.shape[1:]
    currents = np.zeros((len(zetas), size, size, count), np.complex128)
    for start in range(0, count, _LANES):
        lanes = min(_LANES, count - start)
        re, im = np.empty((size, size, lanes)), np.empty((size, size, lanes))
        a, b = np.empty(lanes), np.empty(lanes)
        for n in range(len(zetas)):
            green = np.zeros((size, size, lanes), np.complex128)
            for p in range(len(shifts)):
                for i in range(size):
                    for j in range(size):
                        zeta = zetas[n, i, j] - shifts[p] * (i == j)
                        for k in range(lanes):
                            value = zeta - hamiltonian[i, j, start + k]
                            re[i, j, k], im[i, j, k] = value.real, value.imag
                invert(re, im, a, b)
                for i in range(size):
                    for j in range(size):
                        for k in range(lanes):
                            green[i, j, k] += weights[p] * complex(re[i, j, k], im[i, j, k])
            for i in range(size):
                for m in range(size):
                    for j in range(size):
                        for k in range(lanes):
                            spectral = 0.5j * (green[m, j, k] - green[j, m, k].conjugate())
                            currents[n, i, j, start + k] += velocity[i, m, start + k] * spectral
    return currents


@compiled
def smoothed(
    nodes: np.ndarray, energies: np.ndarray, widths: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Each weight as a Gaussian times (3 - x^2) / 2, which has no variance and so little bias."""
    table, step = np.zeros(len(nodes)), nodes[1] - nodes[0]
    for i in range(len(energies)):
        width = max(widths[i], 1.5 * step)
        first = max(int((energies[i] - 5.5 * width - nodes[0]) / step), 0)
        last = min(int((energies[i] + 5.5 * width - nodes[0]) / step) + 1, len(nodes))
        x, dx = (nodes[first] - energies[i]) / width, step / width
        # Two recurrences replace the exponentials.
        value = weights[i] * math.exp(-x * x / 2) / (2 * width * math.sqrt(2 * math.pi))
        ratio, shrink = math.exp(-x * dx - dx * dx / 2), math.exp(-dx * dx)
        for j in range(first, last):
            table[j] += value * (3 - x * x)
            value, ratio, x = value * ratio, ratio * shrink, x + dx
    return table
