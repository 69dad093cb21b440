"""References for the vertex, which share no code with it."""

import itertools
from functools import reduce

import numpy as np
from scipy.linalg import expm


def of_the_atom(U, T, nu, omega):
    """F_upup and F_updown at half filling. Thunstrom et al., Phys. Rev. B 98, 235107."""
    w, a, d = np.meshgrid(omega, nu, nu, indexing="ij")
    b, c, u, p = a + w, d + w, U**2 / 4, 1 / (1 + np.exp(U / 2 / T))
    same, static, opposite = (1.0 * (np.abs(x) < T) for x in (a - d, w, a + d + w))
    ha, hb, hc = (1 + u / x**2 for x in (a, b, c))
    other = U - (U**3 / 8 * (a**2 + b**2 + c**2 + d**2) + 3 * U**5 / 16) / (a * b * c * d)
    other += u / T * hc * ((1 - p) * ha * (2 * same + static) - p * hb * (2 * opposite + static))
    return u / T * ha * hc * (same - static), other


class Star:
    """An impurity with a few bath levels. Time integrals are done by exponentials of matrices."""

    def __init__(self, U, eps, B, levels, couplings, T):
        count, self.T = 2 + 2 * len(levels), T
        factors = np.diag([1.0, -1]), np.array([[0.0, 1], [0, 0]]), np.eye(2)
        c = [
            reduce(np.kron, [factors[1 + np.sign(j - i)] for j in range(count)])
            for i in range(count)
        ]
        h = np.diag([eps, *levels])
        h[0, 1:] = h[1:, 0] = couplings
        h = np.kron(h, np.eye(2)) + np.diag([B / 2, -B / 2] + [0] * (count - 2))
        H = sum(h[i, j] * c[i].T @ c[j] for i, j in zip(*np.nonzero(h), strict=True))
        energies, states = np.linalg.eigh(H + U * c[0].T @ c[0] @ c[1].T @ c[1])
        self.energies, self.d = energies - energies[0], [states.T @ c[s] @ states for s in (0, 1)]

    def correlator(self, operators, frequencies, fermions):
        """<T A B ...> at these frequencies. The first `fermions` operators anticommute."""

        size, last, total = len(self.energies), len(operators) - 1, 0
        for order in itertools.permutations(range(last)):
            shifts = 1j * np.cumsum([0, *np.take(frequencies, order)])
            matrix = np.diag(np.add.outer(shifts, -self.energies).ravel())
            for place, index in enumerate(order):
                matrix[place * size :, (place + 1) * size :][:size, :size] = operators[index]
            swaps = sum(fermions > a > b for a, b in itertools.combinations(order, 2))
            total += (-1) ** swaps * np.trace(expm(matrix / self.T)[:size, -size:] @ operators[-1])
        return total / np.exp(-self.energies / self.T).sum()

    def green(self, spin, nu):
        return -self.correlator([self.d[spin], self.d[spin].T], [nu], 2)

    def vertex(self, one, other, omega, nu, nu_):
        d, e = self.d[one], self.d[other]
        whole = self.correlator([d.T, d, e.T, e], [-nu, nu + omega, -nu_ - omega], 4)
        legs = [
            self.green(s, x)
            for s, x in ((one, nu), (one, nu + omega), (other, nu_ + omega), (other, nu_))
        ]
        whole -= (omega == 0) * legs[0] * legs[3] / self.T
        whole += (one == other and nu == nu_) * legs[0] * legs[1] / self.T
        return -whole / np.prod(legs)
