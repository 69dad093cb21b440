"""The antiferromagnetic pattern that gains the most superexchange.

Superexchange goes as the square of a hopping, and is gained between opposite moments.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from adanrg.core.numerics.matrices import components
from adanrg.dmft.lattices.multiband import Arrays, Multiband
from adanrg.dmft.lattices.neighbourhoods import on_grid
from adanrg.dmft.lattices.tight_binding import TightBinding

_TIE = 1e-6
_WORTH_DOUBLING = 0.01  # of all bonds: a cell of several sites is not doubled for a smaller gain
_POINTS = 12  # per direction, of the k-grid on which ligands are folded into the bonds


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
