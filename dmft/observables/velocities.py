"""The Kubo bubble of a `TightBinding`, with the velocities of the Peierls substitution.

No grid in k resolves a Drude peak. So the trace of v A v A is split in two:

- Within one band of H(k) + Re Sigma(0), it has a closed form. The states are sorted into a few
  channels by their scattering rates, each with its own transport function and mean Sigma.
- All the rest, transitions between bands above all, is smooth in k. It is the whole trace less that
  of the channels, summed on the lattice's grid with both broadened alike.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.integrate import trapezoid
from scipy.interpolate import RectBivariateSpline

from adanrg.dmft.lattices.dressed import DressedLattice
from adanrg.dmft.lattices.k_grid import KGrid
from adanrg.dmft.lattices.k_sum import invert
from adanrg.dmft.lattices.neighbourhoods import distribution, on_grid
from adanrg.dmft.lattices.tight_binding import TightBinding
from adanrg.dmft.observables.bubble import Channel
from adanrg.solver.numerics.compiled import compiled
from adanrg.solver.numerics.hilbert import HilbertTransform
from adanrg.solver.numerics.matrices import components, gamma_of

# Elements of H(k) on the grids for the channels and for the rest, and how much finer the first is.
_FINE_ELEMENTS, _COARSE_ELEMENTS, _FINER = 4_000_000, 130_000, 3.0
_OFFSET = np.array([0.37, 0.19, 0.43])  # in steps: keeps the grid off the crossings of bands
_TABLE_NODES = 4000
_RATE_STEP, _MOST_CHANNELS = 0.15, 12  # in ln(rate), within one channel
_LANES = 128  # matrices that are inverted side by side
_WINDOW = 14.0  # in units of T: the Fermi window is below 1e-6 beyond
_BLUR = 0.8  # of the mean change of a band's energy in a step of the grid
_NODE_STEP, _MOST_NODES = 0.5, 500  # in widths of a broadened line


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
    for own, potential in zip(sites.members, dressed.potentials, strict=True):
        linked[np.ix_(own, own)] += potential.any(axis=0)
    blocks: list[_Block] = []
    for flavours in components(linked):
        block = _Block(dressed, mu, flavours, direction)
        if twins := [other for other in blocks if other.equals(block)]:
            twins[0].weight += block.weight
        elif block.current.any():
            blocks.append(block)
    for block in blocks:
        yield from block.channels
        if len(block.flavours) > 1:
            yield Remainder(block)


class _Block:
    """Flavours that hop only among themselves."""

    def __init__(
        self, dressed: DressedLattice, mu: float, flavours: np.ndarray, direction: np.ndarray
    ) -> None:
        sites, lattice = dressed.sites, dressed.sites.lattice
        assert isinstance(lattice, TightBinding)
        self.dressed, self.mu, self.flavours, self.lattice = dressed, mu, flavours, lattice
        (vectors, matrices), (cell, positions) = lattice.terms, lattice.geometry
        rows, spin = np.divmod(flavours, sites.spins)
        self._vectors = np.vstack([0 * vectors[0], vectors])
        matrices = np.concatenate([lattice.local[None], matrices])[:, rows[:, None], rows]
        self._matrices = matrices * (spin[:, None] == spin)
        along = positions[rows] @ direction
        distances = (self._vectors @ cell @ direction)[:, None, None] + along - along[:, None]
        self.current = 1j * distances * self._matrices
        self.weight = float(np.linalg.det(cell @ cell.T)) ** -0.5
        # By site: where it lies in this block, and its potential there.
        self._sites = [
            (np.searchsorted(flavours, own[inside]), potential[:, inside][:, :, inside])
            for own, potential in zip(sites.members, dressed.potentials, strict=True)
            if (inside := np.isin(own, flavours)).any()
        ]

    @property
    def definition(self) -> list[np.ndarray]:
        return [self._matrices, self.current, *(part for site in self._sites for part in site)]

    def equals(self, other: "_Block") -> bool:
        mine, theirs = self.definition, other.definition
        return len(mine) == len(theirs) and all(map(np.array_equal, mine, theirs))

    def potential(self, omega: np.ndarray) -> np.ndarray:
        return self._in_block(self.dressed.at(omega))

    @cached_property
    def levels(self) -> np.ndarray:
        """(frequency, flavour): the diagonal of the potential, on the mesh."""
        table = np.zeros((len(self.dressed.omega), len(self.flavours)), complex)
        for rows, potential in self._sites:
            table[:, rows] = np.einsum("nii->ni", potential)
        return table

    def states(self, elements: int, factor: float) -> "_States":
        """On the lattice's grid times `factor`, or as fine as this many elements allow."""
        while not (grid := self.lattice.grid.scaled(factor)).fits(len(self.flavours), elements):
            if max(grid.points) <= 4:
                break
            factor *= 0.9
        return _States(grid, self._vectors, self._matrices, self.current, self._static)

    def channel_of(self, states: "_States") -> np.ndarray:
        return np.searchsorted(self._sorted[0], self._log_rates(states))

    @property
    def channels(self) -> list[Channel]:
        return [channel for channel in self._sorted[1] if channel is not None]

    @property
    def all_channels(self) -> list[Channel | None]:
        """By the numbers of `channel_of`."""
        return self._sorted[1]

    @cached_property
    def _static(self) -> np.ndarray:
        return self._in_block([static[None] for static in self.dressed.statics])[0]

    def _in_block(self, by_site: list[np.ndarray]) -> np.ndarray:
        whole = np.zeros((len(by_site[0]), len(self.flavours), len(self.flavours)), complex)
        for own, values in zip(self.dressed.sites.members, by_site, strict=True):
            rows = np.searchsorted(self.flavours, own[inside := np.isin(own, self.flavours)])
            whole[:, rows[:, None], rows] = values[:, inside][:, :, inside]
        return whole

    def _log_rates(self, states: "_States") -> np.ndarray:
        scale, temperature = self.dressed.sites.scale, self.dressed.temperature
        omega = np.append(2 * temperature * np.arange(-1, 2), 0.1 * scale * np.array([-1, 1]))
        # The last two decide only where nothing scatters at the Fermi level.
        damping = np.tensordot([1, 1, 1, 1e-3, 1e-3], gamma_of(self.potential(omega)), 1)
        rates = (states.vectors.conj() * (damping @ states.vectors)).sum(axis=1).real
        return np.log(np.abs(rates) + 1e-9 * np.abs(damping).max() + 1e-300)

    @cached_property
    def _sorted(self) -> tuple[np.ndarray, list[Channel | None]]:
        """The bounds between the channels in ln(rate), and the channels."""
        states, dressed = self.states(_FINE_ELEMENTS, _FINER), self.dressed
        rates, width = self._log_rates(states), 0.1 * dressed.sites.scale + 5 * dressed.temperature
        matters = states.speeds / (1 + ((states.energies - self.mu) / width) ** 2) ** 2
        order = np.argsort(rates, axis=None)
        below = np.cumsum(matters.ravel()[order])
        low, high = np.interp(below[-1] * np.array([0.005, 0.995]), below, rates.ravel()[order])
        count = min(max(math.ceil((high - low) / _RATE_STEP), 1), _MOST_CHANNELS)
        bounds = np.linspace(low, high, count + 1)[1:-1]
        numbers = np.searchsorted(bounds, rates)
        return bounds, [self._channel(states, matters, numbers == i) for i in range(count)]

    def _channel(
        self, states: "_States", matters: np.ndarray, chosen: np.ndarray
    ) -> Channel | None:
        if not (weights := matters[chosen]).any():
            return None
        vectors, scale = states.vectors.swapaxes(1, 2)[chosen], self.dressed.sites.scale
        density = (vectors.T * weights) @ vectors.conj() / weights.sum()
        sigma = np.zeros(len(self.dressed.omega), complex) - np.vdot(density, self._static).real
        for rows, potential in self._sites:
            sigma += np.tensordot(potential, density[np.ix_(rows, rows)].conj(), 2)
        energies, widths = states.energies[chosen], states.steps[chosen]
        margin = 5 * widths + 1e-2 * np.ptp(energies) + 1e-9 * scale
        nodes = np.linspace((energies - margin).min(), (energies + margin).max(), _TABLE_NODES)
        table = _smoothed(nodes, energies, widths, states.speeds[chosen])
        table = np.maximum(table, 0) * self.weight / len(chosen)
        omega = self.dressed.omega
        return Channel(HilbertTransform(nodes, table), omega, sigma[:, None, None], self.mu, scale)


class _States:
    """The bands of H(k) + `static` on a grid. Values are (k, band), `vectors` (k, row, band)."""

    def __init__(
        self,
        grid: KGrid,
        vectors: np.ndarray,
        matrices: np.ndarray,
        current: np.ndarray,
        static: np.ndarray,
    ) -> None:
        angles = 2 * np.pi * (cells := grid.components(vectors)) / grid.points
        phases = np.exp(1j * angles @ _OFFSET[: len(grid.points)])[:, None, None]

        def summed(terms: np.ndarray) -> np.ndarray:
            return on_grid(cells, phases * terms, grid.points)

        def means(operator: np.ndarray) -> np.ndarray:
            return (self.vectors.conj() * (operator @ self.vectors)).sum(axis=1).real

        self.hamiltonian, self.velocity = summed(matrices), summed(current)
        self.energies, self.vectors = np.linalg.eigh(self.hamiltonian + static)
        self.speeds = means(self.velocity) ** 2
        slopes = [means(summed(1j * step[:, None, None] * matrices)) for step in angles.T]
        self.steps = np.linalg.norm(slopes, axis=0)  # how far the energy moves to the next point


class Remainder:
    """What the channels of a block leave out."""

    def __init__(self, block: _Block) -> None:
        self._block, self._states = block, block.states(_COARSE_ELEMENTS, 1.0)
        self._blur = (
            _BLUR * np.sqrt(np.mean(self._states.steps**2)) + 1e-3 * block.dressed.sites.scale
        )
        self._kernels: dict[bool, tuple[np.ndarray, RectBivariateSpline]] = {}

    def bubble(self, omega: np.ndarray, frequency: float, weight: np.ndarray) -> float:
        if (is_direct := frequency == 0) not in self._kernels:
            self._kernels[is_direct] = self._kernel(self._nodes(is_direct))
        nodes, spline = self._kernels[is_direct]
        # The mesh of the window need not resolve the bands.
        extra = np.concatenate([nodes, nodes - frequency])
        extra = np.append(extra, (np.sort(extra)[1:] + np.sort(extra)[:-1]) / 2)
        points = np.union1d(omega, extra[(extra > omega[0]) & (extra < omega[-1])])
        places = [np.interp(points + w, nodes, np.arange(len(nodes))) for w in (0, frequency)]
        return float(
            np.pi * trapezoid(np.interp(points, omega, weight) * spline.ev(*places), points)
        )

    def _nodes(self, is_direct: bool) -> np.ndarray:
        """Between two of them, no line moves by more than a part of its width."""
        block, mesh = self._block, self._block.dressed.omega
        zeta = (mesh + block.mu)[:, None] - block.levels
        bare = np.linalg.eigvalsh(self._states.hamiltonian)
        outside = np.maximum(np.maximum(zeta.real - bare.max(), bare.min() - zeta.real), 0)
        widths = self._blur + np.abs(zeta.imag) + outside
        steps = (2 * np.abs(np.diff(zeta, axis=0)) / (widths[1:] + widths[:-1])).max(axis=1)
        path = np.append(0, np.cumsum(steps))
        reach = _WINDOW * block.dressed.temperature + 1e-3 * self._blur
        ends = np.interp([-reach, reach], mesh, path) if is_direct else path[[0, -1]]
        count = min(math.ceil(np.ptp(ends) / _NODE_STEP) + 4, _MOST_NODES)
        return np.interp(np.linspace(ends[0], ends[1], count), path, mesh)

    def _kernel(self, nodes: np.ndarray) -> tuple[np.ndarray, RectBivariateSpline]:
        """The mean over k of the remainder of tr(v A v A), between every two nodes."""
        block, states, (poles, residues) = self._block, self._states, distribution()
        size, numbers = len(block.flavours), block.channel_of(states)
        zetas = (nodes + block.mu)[:, None, None] * np.eye(size) - block.potential(nodes)
        scalars = np.array(
            [nodes + 1j if c is None else c.zeta(nodes).ravel() for c in block.all_channels]
        )
        speeds = (
            np.sqrt(states.speeds) * np.array([c is not None for c in block.all_channels])[numbers]
        )
        shifts, within = self._blur * poles, np.zeros((len(nodes), *speeds.shape))
        for shift, residue in zip(shifts, residues, strict=True):
            within -= speeds * (residue / (scalars.T[:, numbers] - shift - states.energies)).imag
        hamiltonian, velocity = (
            np.moveaxis(m, 0, -1).copy() for m in (states.hamiltonian, states.velocity)
        )
        whole = _currents(zetas, hamiltonian, velocity, shifts, residues)
        within, kernel = within.reshape(len(nodes), -1), np.zeros((len(nodes), len(nodes)))
        for part in np.array_split(whole, 1 + whole[0].size // 10_000, axis=3):
            left, right = (m.reshape(len(nodes), -1) for m in (part, part.swapaxes(1, 2)))
            kernel += (left.astype(complex) @ right.T.astype(complex)).real
        kernel = (kernel - within @ within.T) * block.weight / (np.pi**2 * len(speeds))
        return nodes, RectBivariateSpline(*[np.arange(len(nodes))] * 2, kernel)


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
    currents = np.zeros((len(zetas), size, size, count), np.complex64)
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
def _smoothed(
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
