"""Dense operators on a few fermionic flavours and an optional local spin."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np


@dataclass(frozen=True)
class FockSpace:
    """With `spinful`, flavour 2 * orbital is spin up and the next one spin down."""

    flavours: tuple[int, ...]
    spinful: bool = True
    local_spin: float = 0.0

    @property
    def size(self) -> int:
        return 2 ** len(self.flavours) * self._spin_states

    @property
    def _spin_states(self) -> int:
        return round(2 * self.local_spin) + 1

    @cached_property
    def annihilators(self) -> dict[int, np.ndarray]:
        """Jordan-Wigner matrices by flavour."""
        lower, string = np.array([[0.0, 1.0], [0.0, 0.0]]), np.diag([1.0, -1.0])
        return {
            flavour: reduce(
                np.kron, [*[string] * position, lower, np.eye(self.size // 2 ** (position + 1))]
            )
            for position, flavour in enumerate(self.flavours)
        }

    def number(self, flavour: int) -> np.ndarray:
        return self.annihilators[flavour].T @ self.annihilators[flavour]

    def bilinear(self, matrix: np.ndarray) -> np.ndarray:
        """The operator sum_ab matrix[a, b] c_a^+ c_b, with a and b counting `flavours`."""
        operators = list(self.annihilators.values())
        total = np.zeros((self.size, self.size), np.result_type(matrix, float))
        for a, b in zip(*np.nonzero(matrix), strict=True):
            total += matrix[a, b] * operators[a].T @ operators[b]
        return total

    @property
    def charge(self) -> np.ndarray:
        return self.bilinear(np.eye(len(self.flavours)))

    @property
    def spin_pairs(self) -> list[tuple[int, int]]:
        """The (up, down) flavours of every orbital that has both."""
        ups = [f for f in self.flavours if f % 2 == 0] if self.spinful else []
        return [(up, up + 1) for up in ups if up + 1 in self.flavours]

    @property
    def fermion_spin(self) -> tuple[np.ndarray, np.ndarray]:
        """S_z and S_+ of all fermions."""
        z = self.bilinear(np.diag([0.5 - flavour % 2 for flavour in self.flavours]))
        c = self.annihilators
        return z, sum((c[up].T @ c[down] for up, down in self.spin_pairs), np.zeros_like(z))

    @property
    def localized_spin(self) -> tuple[np.ndarray, np.ndarray]:
        """S_z and S_+ of the local spin."""
        spin, fermions = self.local_spin, np.eye(2 ** len(self.flavours))
        m = spin - np.arange(self._spin_states)
        raising = np.diag(np.sqrt(spin * (spin + 1) - m[1:] * (m[1:] + 1)), 1)
        return np.kron(fermions, np.diag(m)), np.kron(fermions, raising)
