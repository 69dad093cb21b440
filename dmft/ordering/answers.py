"""The static susceptibility at any q, from the impurities' answers to small changes.

A field M exp(i q R) changes each site's levels and Delta by u, and its Sigma by s. The local G
must change alike on the lattice and on the impurity:

    X_q (M + s) = G (u + s) G,      chi(q) = -T sum_n tr[M X_q (M + s)].

u is sought among the changes that were solved, which makes this a small linear system for each q.
"""

from dataclasses import dataclass

import numpy as np

from adanrg.core.numerics.matrices import adjoint
from adanrg.dmft.lattices.k_grid import MAX_ELEMENTS
from adanrg.dmft.ordering.bubble import Bubble

# Changes of the bath that the imaginary axis tells apart by less than this are left out. The
# second value shows the error.
_DISTINCT, _FEWER = 1e-3, 1e-2


def components(directions: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return np.einsum("dab,...ba->...d", directions, matrices, optimize=True)


@dataclass(frozen=True, eq=False)
class Answers:
    weights: np.ndarray  # of a sum over the positive Matsubara frequencies
    zeta: np.ndarray  # (frequency, F, F), with G(k) = 1 / (zeta - V(k))
    directions: np.ndarray  # (D, F, F): orthonormal, each on one site, and all that M excites
    site: np.ndarray  # (D,)
    to_levels: np.ndarray  # (frequency, D, D): the change of Sigma for each one of the levels
    baths: np.ndarray  # (frequency, D, change): of Delta
    to_baths: np.ndarray  # the same of Sigma
    site_count: int
    vertex_error: float

    def _on_sites(self, green: np.ndarray) -> np.ndarray:
        """G . G between the directions, with each site's own block of the local G."""
        products = self.directions @ green
        return np.einsum("iab,jba->ij", products, products) * (self.site[:, None] == self.site)

    def local(self, bubble: Bubble, operator: np.ndarray, dimensions: int) -> float:
        own, origin = components(self.directions, operator).real, np.zeros((1, dimensions))
        local = [self._on_sites(bubble(zeta, operator[None], origin)[1]) for zeta in self.zeta]
        change = np.einsum("nij,nj->ni", local, own + self.to_levels @ own).real
        return float(-2 * self.weights @ change @ own) / self.site_count

    def at(
        self,
        of_lattice: Bubble,
        parts: np.ndarray,
        places: np.ndarray,
        q: np.ndarray,
        density: float,
        variant: int,
    ) -> np.ndarray:
        """For the operator's `parts` at their `places` in the cell.

        `variant` 1 has fewer changes of the bath, and 2 has the answers off by their error.
        """
        distinct, count = _FEWER if variant == 1 else _DISTINCT, len(self.directions)
        factor = 1 + self.vertex_error * (variant == 2)
        matrices = np.concatenate([self.directions, parts])
        width = len(matrices) * max(len(matrices), self.baths.shape[2])
        if len(q) > 1 and len(q) * len(self.zeta) * width > 2 * MAX_ELEMENTS:
            halves = np.array_split(q, 2)
            return np.concatenate(
                [self.at(of_lattice, parts, places, half, density, variant) for half in halves]
            )
        bubbles, greens = zip(
            *(of_lattice(z, matrices, q, density) for z in self.zeta), strict=True
        )
        # In a basis of Hermitian matrices, a negative frequency is the adjoint or the conjugate.
        bubble = np.concatenate([bubbles, adjoint(np.array(bubbles))])
        local, to_levels, baths, to_baths = (
            np.concatenate([each, np.conj(each)])
            for each in (
                [self._on_sites(green) for green in greens],
                factor * self.to_levels,
                self.baths,
                factor * self.to_baths,
            )
        )
        weights, phases = np.tile(self.weights, 2), np.exp(2j * np.pi * q @ places.T)
        tests, combinations = _distinct_changes(local @ baths, weights, distinct)
        to_baths, levels = to_baths @ combinations, phases @ components(self.directions, parts)
        sigma = np.einsum("nij,qj->nqi", to_levels, levels)
        driven = np.einsum("nqij,qj->nqi", bubble[..., count:], phases)
        beyond = bubble[..., :count, :count] - local[:, None]
        source = driven[..., :count] - np.einsum("nij,qj->nqi", local, levels)
        source += np.einsum("nqij,nqj->nqi", beyond, sigma)
        kernel = np.einsum("nit,nqij,njc->qtc", tests, beyond, to_baths, optimize=True)
        source = np.einsum("nit,nqi->qt", tests, source)[..., None]
        amounts = np.linalg.solve(np.eye(kernel.shape[1]) - kernel, source)[..., 0]
        sigma += np.einsum("njc,qc->nqj", to_baths, amounts, optimize=True)
        change = driven[..., count:] + np.einsum(
            "nqij,nqj->nqi", bubble[..., count:, :count], sigma
        )
        return -np.einsum("n,nqi,qi->q", weights, change, phases.conj()).real / self.site_count


def _distinct_changes(
    effects: np.ndarray, weights: np.ndarray, distinct: float
) -> tuple[np.ndarray, np.ndarray]:
    """For changes of G (frequency, D, change): what measures their orthonormal combinations, and
    those combinations. A fit in least squares would round the pole at an instability.
    """
    roots, (frequencies, directions, changes) = np.sqrt(weights)[:, None, None], effects.shape
    table = (roots * effects).reshape(frequencies * directions, changes)
    left, values, right = np.linalg.svd(table, full_matrices=False)
    rank = np.count_nonzero(values > distinct * values.max(initial=0))
    tests = roots * left[:, :rank].conj().reshape(frequencies, directions, rank)
    return tests, adjoint(right[:rank]) / values[:rank]
