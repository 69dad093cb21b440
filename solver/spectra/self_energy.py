"""The self-energy from the correlators of d and q = [d, H_int]."""

import numpy as np

from adanrg.core.numerics.bins import BinGrid
from adanrg.core.numerics.matrices import adjoint, diagonal_matrices, inverse

ESTIMATORS = ("IFG", "FG")
_VANISHING = 1e-12
_ON_POLE = 100  # a node this far above both neighbours lies on a pole
_BLOCK = 256  # frequencies per matrix product, to bound the memory


def self_energy(correlators: np.ndarray, hartree: np.ndarray, estimator: str) -> np.ndarray:
    """Sigma from the matrix [[G, F_R], [F_L, I]] of <<(d, q); (d, q)^+>> at each frequency.

    "IFG" is Sigma_H + I - F_L G^-1 F_R (Kugler, Phys. Rev. B 105, 245132), a Schur complement and
    so causal. "FG" is F_L G^-1 (Bulla, Hewson and Pruschke, J. Phys.: Condens. Matter 10, 8365).
    """
    green, left, right, second = blocks(correlators)
    ratio = left @ inverse(green)
    return ratio if estimator == "FG" else hartree + second - ratio @ right


def blocks(correlators: np.ndarray) -> tuple[np.ndarray, ...]:
    """G, F_L, F_R and I, with a G that can be inverted."""
    size = correlators.shape[1] // 2
    green, left = correlators[:, :size, :size], correlators[:, size:, :size]
    right, second = correlators[:, :size, size:], correlators[:, size:, size:]
    # G vanishes at a pole of Sigma. On a node that hits one, Sigma is large and purely damping.
    magnitude = np.abs(np.einsum("nii->ni", green))
    floor = _VANISHING * np.median(magnitude, axis=0)
    on_pole = diagonal_matrices(magnitude <= floor)
    return np.where(on_pole, -1j * floor - 1e-150j, green), left, right, second


def flavour_sizes(correlators: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A basis of flavours that does not depend on the user's, and |G| (n, F) of each."""
    size = correlators.shape[1] // 2
    green, basis = correlators[:, :size, :size], np.eye(size)
    if np.count_nonzero(green.any(axis=0)) > size:
        both_signs = np.concatenate([green, adjoint(green)])
        basis = np.linalg.eigh(np.einsum("nij,nkj->ik", both_signs, both_signs.conj()))[1]
    # The length of a row, unlike its diagonal element, is the same in any basis of equal flavours.
    return basis, np.linalg.norm(basis.conj().T @ green, axis=2)


def low_frequency_mean(discrete: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The Hermitian part of `values`, averaged over the imaginary frequencies where G is large."""
    basis, sizes = flavour_sizes(discrete)
    importance = (sizes / sizes.max(axis=0)) ** 2
    weights = importance[:, :, None] * importance[:, None, :]
    mean = np.average(basis.conj().T @ (values + adjoint(values)) @ basis / 2, 0, weights)
    coupled = discrete[:, : len(basis), : len(basis)].any(axis=0)
    return coupled * (basis @ mean @ basis.conj().T)


def real_poles(omega: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Rows of (position, weight) for the terms weight / (omega - position) in one flavour's Sigma.

    These are the resonances of Sigma that are narrower than the mesh, such as that of a Mott
    insulator. Im Sigma on the mesh does not hold their weight.
    """
    size = np.abs(sigma)
    # A node on the pole itself tells nothing about its weight.
    usable = np.append(
        True, np.append(size[1:-1] < _ON_POLE * np.maximum(size[:-2], size[2:]), True)
    )
    omega, sigma = omega[usable], sigma[usable]
    cells = np.flatnonzero((sigma.real[:-1] < 0) & (sigma.real[1:] > 0))
    before, after = 1 / sigma[cells], 1 / sigma[cells + 1]
    rise = (after - before).real
    weight = (omega[cells + 1] - omega[cells]) / rise
    sharp = np.abs(before.imag + after.imag) < rise
    return np.column_stack([omega[cells] - before.real * weight, weight])[sharp]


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


def log_frequencies(grid: BinGrid, temperature: float) -> np.ndarray:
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
    nu, zero = log_frequencies(grid, lowest), np.zeros((basis.shape[1] // 2,) * 2)
    sums = [lehmann_sum(grid.omega, weights[:, : len(basis)], nu) for weights in by_z]
    correlators = np.tensordot(sums, basis, 1)
    mean = correlators.mean(axis=0)
    levels = np.array([low_frequency_mean(mean, self_energy(c, zero, "FG")) for c in correlators])
    return np.array([coordinates(less_d(basis, d), basis) for d in levels - levels.mean(axis=0)])
