"""Binned weights on the imaginary axis, and as matrices between (d, q)."""

import numpy as np

from adanrg.core.numerics.bins import BinGrid
from adanrg.solver.spectra.self_energy import low_frequency_mean, self_energy

_BLOCK = 256  # frequencies per matrix product, to bound the memory


def lehmann_sum(omega: np.ndarray, weights: np.ndarray, nu: np.ndarray) -> np.ndarray:
    """G(i nu) = sum_k weights[k] / (i nu - omega[k]), for `weights` (frequency, column)."""
    values, moments = np.empty((len(nu), weights.shape[1]), complex), omega[:, None] * weights
    for start in range(0, len(nu), _BLOCK):
        block = nu[start : start + _BLOCK, None]
        kernel = 1 / (block**2 + omega**2)
        values[start : start + _BLOCK] = -kernel @ moments - 1j * block * (kernel @ weights)
    return values


def response_kernel(omega: np.ndarray, temperature: float) -> np.ndarray:
    """From fluctuations to the static response. At zero frequency it gives the Curie term."""
    x = np.maximum(np.abs(omega) / (2 * temperature), 1e-10)
    return np.tanh(x) / (2 * temperature * x)


def octaves(grid: BinGrid, temperature: float) -> np.ndarray:
    """The first Matsubara frequency, doubled until it is past the whole spectrum."""
    lowest = np.pi * temperature
    return lowest * 2.0 ** np.arange(max(int(np.log2(grid.positive[-1] / lowest)), 0) + 5)


def less_d(basis: np.ndarray, level: np.ndarray) -> np.ndarray:
    """What each matrix of the `basis` gains if q becomes q - `level` d. Sigma only shifts by it."""
    turn = np.kron([[0, 0], [-1, 0]], level)
    return turn @ basis + basis @ turn.conj().T + turn @ basis @ turn.conj().T


def coordinates(matrices: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The real combinations of the `basis` that give these matrices."""
    # Scaled so that d and q count alike, whatever the size of the interaction.
    sizes = np.sqrt(np.abs(np.einsum("cii->ci", basis)).max(axis=0)) + 1e-75
    basis, matrices = (
        (each / np.outer(sizes, sizes)).reshape(len(each), -1) for each in (basis, matrices)
    )
    inverse = np.linalg.pinv(np.hstack([basis.real, basis.imag]), 1e-10)
    return np.hstack([matrices.real, matrices.imag]) @ inverse


def alignments(grid: BinGrid, by_z: np.ndarray, basis: np.ndarray, lowest: float) -> np.ndarray:
    """By z-shift, the matrix that its fermionic columns add to themselves to share one Re Sigma(0).

    Each shift has a slightly different occupation, and so another Re Sigma. In the mean over z that
    spread would act as disorder, and give Im Sigma a floor.
    """
    nu, zero = octaves(grid, lowest), np.zeros((basis.shape[1] // 2,) * 2)
    sums = [lehmann_sum(grid.omega, weights[:, : len(basis)], nu) for weights in by_z]
    correlators = np.tensordot(sums, basis, 1)
    mean = correlators.mean(axis=0)
    levels = np.array([low_frequency_mean(mean, self_energy(c, zero, "FG")) for c in correlators])
    return np.array([coordinates(less_d(basis, d), basis) for d in levels - levels.mean(axis=0)])
