"""The self-energy from the correlators of d and q = [d, H_int]."""

import numpy as np

ESTIMATORS = ("IFG", "FG")
_VANISHING = 1e-12


def self_energy(correlators: np.ndarray, hartree: np.ndarray, estimator: str) -> np.ndarray:
    """Sigma from the matrix [[G, F_R], [F_L, I]] of <<(d, q); (d, q)^+>> at each frequency.

    "IFG" is Sigma_H + I - F_L G^-1 F_R (Kugler, Phys. Rev. B 105, 245132), a Schur complement and
    so causal. "FG" is F_L G^-1 (Bulla, Hewson and Pruschke, J. Phys.: Condens. Matter 10, 8365).
    """
    size = len(hartree)
    green, left = correlators[:, :size, :size], correlators[:, size:, :size]
    right, second = correlators[:, :size, size:], correlators[:, size:, size:]
    # G vanishes at a pole of Sigma. On a node that hits one, Sigma is large and purely damping.
    magnitude = np.abs(np.einsum("nii->ni", green))
    floor = _VANISHING * np.median(magnitude, axis=0)
    on_pole = diagonal_matrices(magnitude <= floor)
    ratio = left @ inverse(np.where(on_pole, -1j * floor - 1e-150j, green))
    return ratio if estimator == "FG" else hartree + second - ratio @ right


def low_frequency_mean(discrete: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The Hermitian part of `values`, averaged over the imaginary frequencies where G is large."""
    size = values.shape[1]
    values = (values + values.conj().swapaxes(1, 2)) / 2
    green = discrete[:, :size, :size]
    coupled, basis = green.any(axis=0), np.eye(size)
    if np.count_nonzero(coupled) > size:
        both_signs = np.concatenate([green, green.conj().swapaxes(1, 2)])
        # Flavours are weighed one by one, in a basis that does not depend on the user's.
        basis = np.linalg.eigh(np.einsum("nij,nkj->ik", both_signs, both_signs.conj()))[1]
    sizes = np.abs(np.einsum("nii->ni", basis.conj().T @ green @ basis))
    importance = (sizes / sizes.max(axis=0)) ** 2
    weights = importance[:, :, None] * importance[:, None, :]
    mean = np.average(basis.conj().T @ values @ basis, 0, weights)
    return coupled * (basis @ mean @ basis.conj().T)


def inverse(matrices: np.ndarray) -> np.ndarray:
    """The inverse of each matrix; diagonal ones skip LAPACK."""
    diagonal = np.einsum("nii->ni", matrices)
    if np.count_nonzero(matrices) > np.count_nonzero(diagonal):
        return np.linalg.inv(matrices)
    return diagonal_matrices(1 / diagonal)


def diagonal_matrices(diagonal: np.ndarray) -> np.ndarray:
    matrices = np.zeros((*diagonal.shape, diagonal.shape[-1]), diagonal.dtype)
    np.einsum("...ii->...i", matrices)[...] = diagonal
    return matrices


def causal(sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sigma without the positive part of its imaginary part, and that part's size by frequency."""
    adjoint = sigma.conj().swapaxes(1, 2)
    values, vectors = np.linalg.eigh((sigma - adjoint) / 2j)
    damping = (vectors * np.minimum(values, 0)[:, None, :]) @ vectors.conj().swapaxes(1, 2)
    return (sigma + adjoint) / 2 + 1j * damping, np.maximum(values[:, -1], 0)


def real_poles(omega: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Rows of (position, weight) for the terms weight / (omega - position) in one flavour's Sigma.

    These are the resonances of Sigma that are narrower than the mesh, such as that of a Mott
    insulator. Im Sigma on the mesh does not hold their weight.
    """
    size = np.abs(sigma)
    # A node on the pole itself tells nothing about its weight.
    usable = np.append(True, np.append(size[1:-1] < 100 * np.maximum(size[:-2], size[2:]), True))
    omega, sigma = omega[usable], sigma[usable]
    cells = np.flatnonzero((sigma.real[:-1] < 0) & (sigma.real[1:] > 0))
    before, after = 1 / sigma[cells], 1 / sigma[cells + 1]
    rise = (after - before).real
    weight = (omega[cells + 1] - omega[cells]) / rise
    sharp = np.abs(before.imag + after.imag) < rise
    return np.column_stack([omega[cells] - before.real * weight, weight])[sharp]
