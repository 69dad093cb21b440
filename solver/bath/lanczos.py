"""From levels that each couple to the impurity to a chain."""

import numpy as np

from adanrg.core.numerics.matrices import orthogonal_part


def tridiagonalize(energies: np.ndarray, weights: np.ndarray, symmetric: bool) -> np.ndarray:
    """Hoppings and on-site energies, as two rows: Lanczos with full reorthogonalization.

    With E the diagonal matrix of the levels, and t_0 v_0 = sqrt(weights), the unit vectors v obey

        e_n = v_n . E v_n,    t_(n+1) v_(n+1) = (E - e_n) v_n - t_n v_(n-1).

    The star's Delta(z) is then the continued fraction t_0^2 / (z - e_0 - t_1^2 / (z - e_1 - ...)).
    """
    size = len(energies)
    chain, basis = np.zeros((2, size)), np.zeros((size, size))
    vector = np.sqrt(weights)
    for site in range(size):
        largest = np.abs(vector).max()
        if largest == 0:
            break
        chain[0, site] = largest * np.linalg.norm(vector / largest)
        basis[site] = vector / chain[0, site]
        vector = energies * basis[site]
        if not symmetric:
            chain[1, site] = basis[site] @ vector
        vector = orthogonal_part(vector, basis[: site + 1])
    return chain
