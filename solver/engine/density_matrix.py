"""The second pass: the full density matrix, reduced to every shell from the end of the chain."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from adanrg.core.numerics.blas import ADJOINT, PLAIN, gemm
from adanrg.core.numerics.compiled import without_allocation
from adanrg.core.numerics.threads import WorkShare
from adanrg.core.numerics.views import matrix_at, rows_of
from adanrg.solver.engine.basis import Basis, path_columns, sector_matrix
from adanrg.solver.engine.scratch import Scratch
from adanrg.solver.engine.shell import Shell

_NEGLIGIBLE_WEIGHT = 1e-14  # of a multiplet; it is left out of the partition function too
_ENERGY_ROUNDING = 1e-14  # relative to the largest energy: levels this close are degenerate
_EDGE_FRACTION = 0.05  # of the kept multiplets: their weight stands for that of the discarded


class Density(NamedTuple):
    """Probabilities per state in one shell."""

    kept: np.ndarray  # by sector, like the next two
    first_kept: np.ndarray
    thermal: np.ndarray  # how many of the discarded multiplets have weight
    matrices: np.ndarray  # between kept multiplets
    weights: np.ndarray  # by state; zero for the kept ones

    @classmethod
    def of(cls, shell: Shell, matrices: np.ndarray, weights: np.ndarray) -> "Density":
        thermal = shell.count(weights > 0)
        return cls(shell.kept, shell.first_kept_element, thermal, matrices, weights)


def state_weights(shells: Sequence[Shell], temperature: float) -> list[np.ndarray]:
    """The probability of each discarded state of each shell.

    Together with all states of the later sites, the discarded states of all shells are a complete
    basis (Anders and Schiller, Phys. Rev. Lett. 95, 196801). The later sites add the same free
    energy to the kept and to the discarded states of a shell. So if shell n is reached with the
    probability P_n, its discarded state s has

        p_ns = P_n exp(-E_ns / T) / Z_n,    and    P_(n+1) = P_n - sum_s p_ns,

    where Z_n sums over all states of the shell. Weichselbaum and von Delft, Phys. Rev. Lett. 99,
    076402, count the later sites as free of any hopping, which makes high states too rare. At T = 0
    the last shell's ground states share the weight.
    """
    if temperature == 0:
        return [np.zeros(len(s.energies)) for s in shells[:-1]] + [_ground_state_weights(shells)]
    degeneracies = [np.repeat(shell.degeneracies, shell.sizes) for shell in shells]
    weights, reached = [], 1.0
    for shell, counts in zip(shells, degeneracies, strict=True):
        own, is_kept = (
            reached * softmax(np.log(counts) - shell.energies / temperature),
            shell.is_kept,
        )
        weights.append(np.where(is_kept | (own < _NEGLIGIBLE_WEIGHT), 0, own))
        reached = own[is_kept].sum()
    total = sum(each.sum() for each in weights)
    return [each / (total * count) for each, count in zip(weights, degeneracies, strict=True)]


def free_energy(shells: Sequence[Shell], temperature: float) -> float:
    """-T ln Z in the ensemble of `state_weights`.

    The kept states of a shell lead on to all later ones, so with Z_n over the states of shell n,

        Z = exp(-sum_n E0_n / T) Z_last prod_(n < last) Z_n(all) / Z_n(kept).
    """
    total = sum(shell.ground_energy for shell in shells)
    for shell in shells if temperature else ():
        logs = np.log(np.repeat(shell.degeneracies, shell.sizes)) - shell.energies / temperature
        kept = logsumexp(logs[shell.is_kept]) if shell.kept.any() else 0
        total -= temperature * (logsumexp(logs) - kept)
    return float(total)


def _ground_state_weights(shells: Sequence[Shell]) -> np.ndarray:
    largest, last = max(shell.energies.max() for shell in shells[:2]), shells[-1]
    ground = last.energies <= min(_ENERGY_ROUNDING * largest, 1e-3 * last.energies.max())
    return ground / (last.count(ground) @ last.degeneracies)


def reduced_matrices(
    shells: Sequence[Shell], weights: Sequence[np.ndarray], scratch: Scratch, work_share: WorkShare
) -> Iterator[tuple[int, np.ndarray]]:
    """From the last shell back to the first: its index, and its kept density matrices.

    With rho_n equal to R_n between kept states and to diag(p_n) between discarded ones,

        R_(n-1)[k, k'] = sum over the states m of site n of <k, m|rho_n|k', m>.

    Between multiplets, each term gets the dimension of its sector over that of k. The sources are
    those of `state_weights`.
    """
    matrices = np.zeros(0, scratch["bras", 0].dtype)
    yield len(shells) - 1, matrices
    for index in range(len(shells) - 1, 0, -1):
        shell, before = shells[index], shells[index - 1]
        density = Density.of(shell, matrices, weights[index])
        matrices = np.zeros(before.first_kept_element[-1], matrices.dtype)
        mine = work_share.share((density.kept + density.thermal) * shell.sizes**2.0)
        places = before.first_kept_element[before.blocks]
        workspace = np.empty(((density.kept + density.thermal) * shell.sizes).max(), matrices.dtype)
        _trace_site(shell.basis, scratch["bras", index], mine, density, places, workspace, matrices)
        work_share.combine(matrices)
        yield index - 1, matrices


@without_allocation
def _trace_site(
    basis: Basis,
    bras: np.ndarray,
    sectors: np.ndarray,
    density: Density,
    places: np.ndarray,
    workspace: np.ndarray,
    reduced: np.ndarray,
) -> None:
    for sector in sectors:
        kept, first = density.kept[sector], basis.first_state[sector]
        vectors = rows_of(sector_matrix(basis, bras, sector), 0, kept + density.thermal[sector])
        count, size = vectors.shape
        weighted = matrix_at(workspace, 0, count, size)
        matrix = matrix_at(density.matrices, density.first_kept[sector], kept, kept)
        gemm(1.0, matrix, PLAIN, vectors, PLAIN, 0.0, rows_of(weighted, 0, kept))
        for row in range(kept, count):
            weight = density.weights[first + row]
            for column in range(size):
                weighted[row, column] = weight * vectors[row, column]
        for path in range(basis.first_path[sector], basis.first_path[sector + 1]):
            block, left = basis.block[path], path_columns(basis, vectors, path)
            share = basis.dimensions[sector] / basis.block_dimensions[block]
            target = matrix_at(reduced, places[block], left.shape[1], left.shape[1])
            gemm(share, left, ADJOINT, path_columns(basis, weighted, path), PLAIN, 1.0, target)


def local_density(first: Shell, bras: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """The reduced density matrix of the local system, between the first site's multiplets."""
    basis = first.basis
    local = np.zeros((len(first.energies),) * 2, bras.dtype)
    for sector, size in enumerate(first.sizes):
        elements = slice(*basis.first_element[sector : sector + 2])
        vectors, matrix = (flat[elements].reshape(size, size) for flat in (bras, matrices))
        multiplets = basis.site[slice(*basis.first_path[sector : sector + 2])]
        local[np.ix_(multiplets, multiplets)] = vectors.conj().T @ matrix @ vectors
    return local


def edge_weight(shell: Shell, matrices: np.ndarray) -> float:
    """The weight in the top 5% of a shell's kept multiplets: a proxy for what was discarded."""
    kept = shell.is_kept
    if kept.all() or not kept.any():
        return 0.0
    energies = shell.energies[kept]
    weights = np.repeat(shell.degeneracies, shell.kept) * matrices[shell.kept_diagonal].real
    lowest = np.sort(energies)[math.ceil((1 - _EDGE_FRACTION) * (len(energies) - 1))]
    return float(weights[energies >= lowest].sum())
