"""Brute-force diagonalization of small Anderson models, sharing no code with the package."""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components


def annihilators(modes):
    states = np.arange(2**modes)
    operators = []
    for mode in range(modes):
        full = states[(states >> mode) & 1 == 1]
        signs = [(-1.0) ** (int(state) % 2**mode).bit_count() for state in full]
        operators.append(sparse.csr_array((signs, (full - 2**mode, full)), shape=(2**modes,) * 2))
    return operators


def eigenstates(hamiltonian):
    """Ascending energies and sparse columns, from each set of connected states by itself."""
    count, labels = connected_components(hamiltonian != 0)
    dense, blocks = hamiltonian.toarray(), [np.flatnonzero(labels == k) for k in range(count)]
    values, vectors = zip(*(np.linalg.eigh(dense[np.ix_(b, b)]) for b in blocks), strict=True)
    energies, rows = np.concatenate(values), np.argsort(np.concatenate(blocks))
    order = np.argsort(energies)
    return energies[order], sparse.csr_array(sparse.block_diag(vectors))[rows][:, order]


class Exact:
    """U n_0 n_1 plus a one-body matrix, whose first two modes are the impurity's spins."""

    def __init__(self, one_body, U, interaction=None):
        """`interaction` makes further terms from the list of annihilators."""
        self.c = c = annihilators(len(one_body))
        self.numbers = [(c[f].T @ c[f]) for f in (0, 1)]
        hamiltonian = U * self.numbers[0] @ self.numbers[1]
        if interaction is not None:
            hamiltonian = hamiltonian + interaction(c)
        for i, j in zip(*np.nonzero(one_body), strict=True):
            hamiltonian = hamiltonian + one_body[i, j] * c[i].T @ c[j]
        self.energies, self.vectors = eigenstates(hamiltonian)

    @classmethod
    def of_chains(cls, U, levels, hoppings, onsites):
        """One chain per spin; the first hopping is the impurity's."""
        one_body = np.diag([*levels, *onsites[0], *onsites[1]])
        position = 2
        for spin in (0, 1):
            previous = spin
            for hopping in hoppings[spin]:
                one_body[previous, position] = one_body[position, previous] = hopping
                previous, position = position, position + 1
        return cls(one_body, U)

    @classmethod
    def of_star(cls, U, levels, energies, couplings):
        """`couplings` is (level, spin)."""
        one_body = np.diag(np.concatenate([levels, energies]).astype(float))
        one_body[2:, :2] = couplings
        one_body[:2, 2:] = np.transpose(couplings)
        return cls(one_body, U)

    def probabilities(self, temperature):
        excitation = self.energies - self.energies[0]
        weights = np.exp(-excitation / temperature) if temperature else 1.0 * (excitation < 1e-11)
        return weights / weights.sum()

    def elements(self, operator):
        return (self.vectors.conj().T @ (sparse.csr_array(operator) @ self.vectors)).toarray()

    def mean(self, operator, temperature):
        return (self.probabilities(temperature) @ self.elements(operator).diagonal()).real

    def green(self, f, g, z, temperature):
        return self.correlator(self.c[f], self.c[g].T, z, temperature)

    def green_matrix(self, flavours, z, temperature):
        p, poles = self.probabilities(temperature), self.energies - self.energies[:, None]
        elements = np.array([self.elements(self.c[f]).ravel() for f in range(flavours)])
        keep = elements.any(axis=0)
        elements, weights = elements[:, keep], (p[:, None] + p).ravel()[keep]
        kernels = [weights / (point - poles.ravel()[keep]) for point in z]
        return np.array([elements * kernel @ elements.conj().T for kernel in kernels])

    def correlator(self, left, right, z, temperature, sign=1):
        """<<left; right>>, with the sign +1 for fermions and -1 for bosons."""
        p = self.probabilities(temperature)
        weights = self.elements(left) * self.elements(right).T * (p[:, None] + sign * p)
        poles = self.energies - self.energies[:, None]
        keep = np.abs(weights) > 1e-18
        return np.array([(weights[keep] / (point - poles[keep])).sum() for point in z])

    def susceptibility(self, operator, temperature):
        """The isothermal response to a field that couples to `operator`."""
        p = self.probabilities(temperature)
        gaps = self.energies - self.energies[:, None]
        flat = np.abs(gaps) < 1e-9
        kernel = np.where(flat, p / temperature, (p[:, None] - p) / np.where(flat, 1, gaps))
        total = (np.abs(self.elements(operator)) ** 2 * kernel).sum()
        return total - self.mean(operator, temperature) ** 2 / temperature
