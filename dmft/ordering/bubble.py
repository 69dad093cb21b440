"""The product of two lattice Green's functions whose momenta differ by q."""

from functools import partial

import numpy as np
from scipy import fft

from adanrg.core.errors import InputError, finite_array
from adanrg.core.numerics.matrices import diagonal, inverse
from adanrg.dmft.lattices.bands import Bands
from adanrg.dmft.lattices.k_grid import MAX_ELEMENTS
from adanrg.dmft.lattices.k_sum import on_grid
from adanrg.dmft.lattices.multiband import Multiband
from adanrg.dmft.lattices.sublattices import with_momenta

MAX_MOMENTA = 10**6
# G decays over a mean free path. This many, and as many cells again, leave an error of 1e-4.
_PATHS = 10
_LEAST_ENERGIES, _ENERGIES_PER_WIDTH = 2000, 30  # on a lattice without k
_ROUNDING = 1e-12
_ASYMMETRY = 1e-3  # of the hopping, in a density of states that still counts as even


class Bubble:
    """X_ij(q) = mean over k of tr(E_i G(k + q) E_j G(k)), with G(k) = 1 / (zeta - V(k)).

    With `holes`, each second flavour is the hole of a spin down.
    """

    def __init__(self, lattice: Multiband, flavours: int, holes: bool) -> None:
        self._lattice, self._flavours, self._holes = lattice, flavours, holes
        self.momenta = with_momenta(lattice)

    def checked(self, q: object) -> np.ndarray:
        """As (points, dimensions)."""
        points = np.atleast_2d(finite_array("q", q, real=True))  # type: ignore[arg-type]
        if points.ndim > 2 or not points.size or len(points) > MAX_MOMENTA:
            raise InputError(
                f"q must list 1 to {MAX_MOMENTA} points, not have shape {points.shape}"
            )
        if self.momenta is not None:
            if points.shape[1] != (dimensions := len(self.momenta.points)):
                raise InputError(f"q needs {dimensions} components here, not {points.shape[1]}")
            return points
        points = points % 1
        if np.ptp(points, axis=1).any() or not np.isin(points, (0, 0.5)).all():
            raise InputError(
                f"{self._lattice} has no k, so q is either 0 (uniform) or 0.5 (staggered)"
            )
        if points.any() and not self.is_bipartite:
            raise InputError("a staggered susceptibility needs a symmetric density of states")
        return points[:, :1]

    @property
    def is_bipartite(self) -> bool:
        """Of a lattice without k."""
        energies = diagonal(self._lattice.samples(self._flavours))
        return bool(np.abs(energies + energies[::-1]).max() <= _ASYMMETRY * self._lattice.scale)

    def __call__(
        self, zeta: np.ndarray, matrices: np.ndarray, q: np.ndarray, density: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """At one frequency: X as (q, E, E), and the local G. `density` scales the grid."""
        return self.shifted(zeta, zeta, matrices, q, density)[:2]

    def shifted(
        self,
        zeta: np.ndarray,
        other: np.ndarray,
        matrices: np.ndarray,
        q: np.ndarray,
        density: float,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """With `other` for G(k + q), whose local G comes last."""
        rows, columns = np.nonzero(np.abs(matrices).max(axis=0) > _ROUNDING)
        elements = matrices[:, rows, columns]
        damping = min(np.abs(each.diagonal().imag).min() for each in (zeta, other))
        most = MAX_ELEMENTS // max(len(rows), len(zeta)) ** 2

        def products(one: np.ndarray, other: np.ndarray) -> np.ndarray:
            return one[..., columns[:, None], rows] * other[..., columns, rows[:, None]]

        if self.momenta is None:
            hoppings = self._energies(damping, most, density)
            green, opposite = inverse(zeta - hoppings), inverse(other + hoppings)
            moved = green if other is zeta else inverse(other - hoppings)
            both = np.array([products(each, green).mean(axis=0) for each in (moved, opposite)])
            pairs, ends = both[(q[:, 0] > 0).astype(int)], (green.mean(axis=0), moved.mean(axis=0))
        else:
            hoppings, axes = self._on_grid(damping, most, density), tuple(range(q.shape[1]))
            on_sites = partial(fft.fftn, axes=axes, norm="forward")
            green = on_sites(inverse(zeta - hoppings))
            moved = green if other is zeta else on_sites(inverse(other - hoppings))
            opposite, origin = np.roll(np.flip(green, axes), 1, axes), (0,) * len(axes)
            pairs = _fourier(products(moved, opposite), q @ np.linalg.inv(self.momenta.grid.axes))
            ends = green[origin], moved[origin]
        return elements @ pairs @ elements.T, *ends

    def _for_flavours(self, hoppings: np.ndarray) -> np.ndarray:
        matrices = self._lattice.for_flavours(hoppings, self._flavours)
        if self._holes:
            matrices[:, 1::2, 1::2] = -hoppings.conj()
        return matrices

    def _energies(self, damping: float, most: int, density: float) -> np.ndarray:
        assert isinstance(self._lattice, Bands)
        wanted = max(_ENERGIES_PER_WIDTH * self._lattice.extent / damping, _LEAST_ENERGIES)
        return self._for_flavours(self._lattice.quantiles(int(density * min(wanted, most))))

    def _on_grid(self, damping: float, most: int, density: float) -> np.ndarray:
        assert self.momenta is not None
        vectors, matrices = self.momenta.terms
        vectors = self.momenta.grid.components(vectors)
        speeds = np.sqrt((np.abs(matrices) ** 2).sum(axis=2).T @ vectors**2).max(axis=0)
        wanted, moves = _PATHS * (1 + speeds / damping), speeds > 0
        wanted *= density * min(most / wanted[moves].prod(), 1) ** (1 / moves.sum())
        points = [4 * fft.next_fast_len(max(round(n / 4), 1)) for n in wanted]
        shape = tuple(np.where(moves, points, 1).tolist())
        hoppings = on_grid(vectors, self._for_flavours(matrices), shape)
        return hoppings.reshape(*shape, *hoppings.shape[1:])


def _fourier(table: np.ndarray, q: np.ndarray) -> np.ndarray:
    """The sum of table[R] exp(2 pi i q.R). Momenta that share their first components share work."""
    summed, place = table[None], np.zeros(len(q), int)
    for axis in range(q.shape[1]):
        starts, first, index = np.unique(q[:, : axis + 1], True, True, axis=0)
        count, parents = summed.shape[1], place[first]
        if len(starts) * summed[0].size > 4 * MAX_ELEMENTS * (1 if axis else count) and len(q) > 1:
            return np.concatenate([_fourier(table, half) for half in np.array_split(q, 2)])
        phases = np.exp(2j * np.pi * np.outer(starts[:, axis], fft.fftfreq(count, 1 / count)))
        phases[:, count // 2] = phases[:, count // 2].real  # R and -R meet there
        if axis:
            summed = np.einsum("pn,pn...->p...", phases, summed[parents])
        else:
            summed = np.tensordot(phases, table, 1)
        place = index.ravel()
    return summed[place]
