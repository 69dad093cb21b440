"""The self-energy from the correlators of d and q = [d, H_int]."""

import numpy as np

from adanrg.core.numerics.matrices import adjoint, diagonal_matrices, inverse

ESTIMATORS = ("IFG", "FG")
_VANISHING = 1e-12
_ON_POLE = 100  # a node this far above both neighbours lies on a pole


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
