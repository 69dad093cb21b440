"""A cell doubled for two sublattices. Its second half repeats the orbitals of the first.

Superexchange goes as the square of a hopping, and is gained between opposite moments.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from adanrg.core.errors import InputError, finite_array
from adanrg.core.numerics.matrices import components, diagonal, diagonal_matrices, is_diagonal
from adanrg.dmft.lattices.bands import Bands
from adanrg.dmft.lattices.k_sum import on_grid
from adanrg.dmft.lattices.multiband import MAX_ORBITALS, Arrays, Multiband
from adanrg.dmft.lattices.one_band import Cubic, Square
from adanrg.dmft.lattices.tight_binding import TightBinding

_ROUNDING = 1e-12
_TIE = 1e-6
_WORTH_DOUBLING = 0.01  # of all bonds: a cell of several sites is not doubled for a smaller gain
_POINTS = 12  # per direction, of the k-grid on which ligands are folded into the bonds


class TwoSublattices(Multiband):
    """Symmetric `bands`, with hopping only between two sites."""

    def __init__(self, bands: Bands) -> None:
        self.bands, self.local = bands, block_diag(bands.local, bands.local)

    @property
    def hoppings(self) -> np.ndarray:
        return np.tile(self.bands.hoppings, 2)

    def hybridization(self, zeta: np.ndarray) -> np.ndarray:
        """The blocks of the two sites, as if no hopping joined them; `zeta` must not either.

        For numbers, Delta_A = zeta_A Delta(zeta) / zeta with zeta^2 = zeta_A zeta_B.
        """
        first, second = (slice(0, half := zeta.shape[1] // 2), slice(half, None))
        if is_diagonal(zeta):
            own = diagonal(zeta)
            mean = np.sqrt(own[:, first]) * np.sqrt(own[:, second])
            ratio = self.bands.of_numbers(mean.real + 1j * np.abs(mean.imag)) / mean
            return diagonal_matrices(own * np.tile(ratio, 2))
        # A damping above rounding tells which roots of zeta_B zeta_A are the retarded ones.
        delta, damping = np.zeros(zeta.shape, complex), 1j * _ROUNDING * self.scale * np.eye(half)
        for here, there in ((first, second), (second, first)):
            pair = zeta[:, here, here] + damping, zeta[:, there, there] + damping
            delta[:, here, here] = self.bands.between_sublattices(*pair)
        return delta

    def samples(self, flavours: int) -> np.ndarray:
        return np.kron(1 - np.eye(2), self.bands.samples(flavours // 2))

    def arguments(self) -> dict[str, Any]:
        return self.bands.arguments()


def with_momenta(lattice: Multiband) -> TightBinding | None:
    """The same lattice as H(k), if that is known."""
    if isinstance(lattice, TightBinding):
        return lattice
    assert isinstance(lattice, Bands)
    if not lattice.hopping or {type(band) for band in lattice.bands} not in ({Square}, {Cubic}):
        return None
    bands: Any = lattice.bands
    axes = np.eye(2 if isinstance(bands[0], Square) else 3, dtype=int)
    hoppings = {(0,) * len(axes): lattice.crystal_field}
    hoppings |= {tuple(R): np.diag([-band.t for band in bands]) for R in axes.tolist()}
    if len(axes) == 2:
        hoppings |= dict.fromkeys([(1, 1), (1, -1)], np.diag([-band.t_prime for band in bands]))
    return TightBinding(hoppings)


def neel_pattern(
    lattice: Multiband, rows: Arrays, vector: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray]:
    """Twice the ordering vector, and the sign of the moment of each site, which has these `rows`.

    In a cell that is not doubled the signs alternate, so that a user can choose any pattern.
    """
    bonds = Bonds.of(_with_bonds(lattice, vector is not None), rows)
    parities = bonds.best_parities() if vector is None else _parities(vector, lattice, len(rows))
    return parities, bonds.best_signs(parities) if parities.any() else alternating(len(rows))


def doubled(
    lattice: Multiband, parities: np.ndarray, is_stated: bool
) -> tuple[Multiband, np.ndarray | None]:
    """For order at the wave vector `parities` / 2. Also returns that, if a k needs it."""
    if isinstance(model := _with_bonds(lattice, is_stated), TightBinding):
        if 2 * model.orbitals > MAX_ORBITALS:
            raise InputError(f"the doubled cell has more than the limit of {MAX_ORBITALS} orbitals")
        return _supercell(model, parities), parities / 2
    assert isinstance(lattice, Bands)
    if unsymmetric := [band for band in lattice.bands if not band.band.is_symmetric]:
        raise InputError(
            f"antiferromagnetic order needs to know which hoppings join the two sublattices, but "
            f"the density of states of {unsymmetric[0]} is not symmetric about zero: "
            "use a TightBinding"
        )
    return TwoSublattices(lattice), None


def _with_bonds(lattice: Multiband, is_stated: bool) -> Multiband:
    """Symmetric bands need no k, unless an ordering vector `is_stated`."""
    is_bipartite = isinstance(lattice, Bands) and all(b.band.is_symmetric for b in lattice.bands)
    return lattice if is_bipartite and not is_stated else with_momenta(lattice) or lattice


def _parities(vector: ArrayLike, lattice: Multiband, sites: int) -> np.ndarray:
    twice = 2 * finite_array("ordering_vector", vector, real=True)
    if (model := with_momenta(lattice)) is None:
        if twice.any() or sites == 1:
            raise InputError(f"ordering_vector needs a lattice with k, which {lattice} lacks")
        return np.zeros(1, int)
    count, needs_doubling = len(model.points), sites == 1
    if twice.shape != (count,) or (twice % 1).any() or (needs_doubling and not (twice % 2).any()):
        raise InputError(
            f"ordering_vector must have {count} components, each 0 or 0.5"
            + " and not all 0" * needs_doubling
            + f"; not {vector!r}"
        )
    return twice.astype(int) % 2


def _supercell(lattice: TightBinding, parities: np.ndarray) -> TightBinding:
    """Its cells are the R of even parities . R, each with the next one along the first odd axis."""
    unit, odd = np.eye(len(parities), dtype=int), np.flatnonzero(parities)
    step, size = unit[odd[0]], len(lattice.local)
    axes = unit + np.outer(parities, step)
    if len(odd) > 1:
        axes[odd[0]] = step - unit[odd[1]]
    hoppings: dict[tuple[int, ...], np.ndarray] = {}
    for vector, matrix in [(0 * step, lattice.local), *zip(*lattice.terms, strict=True)]:
        for half in (0, 1):
            other = (half + parities @ vector) % 2
            target = np.linalg.solve(axes.T, vector + (half - other) * step).round().astype(int)
            block = hoppings.setdefault(tuple(target.tolist()), np.zeros((2, size) * 2, complex))
            block[half, :, other] = matrix
    cell, positions = lattice.geometry
    both = TightBinding(
        {vector: block.reshape(2 * size, -1) for vector, block in hoppings.items()},
        spinors=lattice.spinors,
        precision=lattice.precision,
        cell=axes @ cell,
        positions=np.vstack([positions, positions + step @ cell]),
    )
    both.grid = both.grid.scaled_within(lattice.refinement, 2 * size)
    return both


@dataclass(frozen=True, eq=False)
class Bonds:
    """`shares` (R, site, site) of the squared hoppings to the cells at `vectors`. They add up to 1.

    A pattern has `signs` in the cell at R = 0, which are reversed where `parities` . R is odd.
    """

    vectors: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, lattice: Multiband, rows: Arrays) -> "Bonds":
        """`rows` has those of each site. Bands without k count as a chain."""
        if isinstance(lattice, TightBinding):
            vectors, matrices = lattice.terms
        else:
            vectors = np.array([[1], [-1]])
            matrices = np.array([np.diag(lattice.hoppings) / 2**0.5] * 2)
        vectors, matrices = (
            np.vstack([0 * vectors[0], vectors]),
            np.array([lattice.local, *matrices]),
        )
        if len(ligands := np.setdiff1d(range(len(lattice.local)), np.concatenate(rows))):
            vectors, matrices = _through_ligands(vectors, matrices, ligands)
        sites = np.array([np.isin(range(len(lattice.local)), own) for own in rows], float)
        squares = sites @ np.abs(matrices) ** 2 @ sites.T
        squares[0] *= 1 - np.eye(len(rows))
        return cls(vectors, squares / (squares.sum() or 1))

    def gain(self, parities: np.ndarray, signs: np.ndarray) -> float:
        """The share of the bonds between opposite moments, less that between parallel ones."""
        return -float(signs @ self._couplings(parities) @ signs)

    def best_parities(self) -> np.ndarray:
        """All zero if the order fits into the cell."""
        choices = np.array(list(itertools.product((1, 0), repeat=self.vectors.shape[1])))
        choices = choices[~(choices * ~self.vectors.any(axis=0)).any(axis=1)]
        *gains, within = (self.gain(each, self.best_signs(each)) for each in choices)
        if self.shares.shape[1] > 1 and max(gains) < within + _WORTH_DOUBLING:
            return choices[-1]
        return choices[np.argmax(np.array(gains) >= max(gains) - _TIE)]

    def best_signs(self, parities: np.ndarray) -> np.ndarray:
        """They alternate if that is as good."""
        couplings = self._couplings(parities)
        np.fill_diagonal(couplings, 0)
        signs = np.ones(len(couplings), int)
        # Without frustration, the lowest eigenvector has the best signs.
        for block in components(np.abs(couplings) > _TIE**2):
            lowest = np.linalg.eigh(couplings[np.ix_(block, block)])[1][:, 0]
            signs[block] = np.where(lowest < 0, -1, 1)
        while (losses := signs * (couplings @ signs)).max() > _TIE:
            signs[losses.argmax()] *= -1
        plain = alternating(len(signs))
        is_better = self.gain(parities, signs) > self.gain(parities, plain) + _TIE
        return signs * signs[0] if is_better else plain

    def _couplings(self, parities: np.ndarray) -> np.ndarray:
        couplings = np.tensordot(1 - 2 * (self.vectors @ parities % 2), self.shares, 1)
        return (couplings + couplings.T) / 2


def alternating(sites: int) -> np.ndarray:
    return (-1) ** np.arange(sites)


def _through_ligands(
    vectors: np.ndarray, matrices: np.ndarray, ligands: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The terms of H + H g H, with the ligands' g off the axis at the level of the sites."""
    points = tuple(_POINTS if hops else 1 for hops in map(np.any, vectors.T))
    whole, level = on_grid(vectors, matrices, points), np.delete(matrices[0].diagonal(), ligands)
    width = np.linalg.norm(matrices[1:], axis=(0, 2)).max()
    inverse = (level.mean() + 1j * width) * np.eye(len(ligands)) - whole[:, ligands][:, :, ligands]
    whole += whole[:, :, ligands] @ np.linalg.solve(inverse, whole[:, ligands])
    series = np.fft.fftn(whole.reshape(*points, -1), axes=range(len(points)), norm="forward")
    return np.array(list(np.ndindex(points))), series.reshape(whole.shape)
