"""The susceptibility at a bosonic Matsubara frequency, from the dual Bethe-Salpeter equation.

With the impurity's susceptibility X, triangle L and vertex F, and the non-local part of the bubble,

    b(nu) = G(nu) G(nu + omega) - mean over k of G(k, nu) G(k + q, nu + omega),
    chi(q) = X + T L b (1 + T F b)^-1 L.

b falls as nu^-4, so a small box does. Van Loon and Strand, Phys. Rev. B 109, 155157.
"""

import math
from dataclasses import dataclass

import numpy as np

from adanrg.core.errors import InputError
from adanrg.dmft.lattices.k_grid import MAX_ELEMENTS
from adanrg.dmft.ordering.bubble import Bubble
from adanrg.solver import Vertex

MAX_BOX = 512  # fermionic frequencies of either sign
_REACH = 2.0  # of the box, in units of the half width of the spectrum
_LEAST_BOX, _SMALLER = 8, 0.7  # the second is the share of the box that shows its error
_FACTORS = {"spin": 0.5, "charge": 2.0}  # from one spin's response to that of S_z or n
_SPIN_UP = np.diag([1.0, 0.0])[None]


def box_for(half_width: float, temperature: float, frequency: int) -> int:
    wanted = math.ceil(_REACH * half_width / (2 * np.pi * temperature)) + frequency
    if wanted > _REACH * MAX_BOX:
        raise InputError(
            f"at T = {temperature:g} the band needs {wanted} fermionic frequencies, and the limit "
            f"is {MAX_BOX}: raise T, or leave out frequency for the static susceptibility"
        )
    return min(max(wanted, _LEAST_BOX + frequency), MAX_BOX)


@dataclass(frozen=True, eq=False)
class Ladder:
    """For one channel and one bosonic frequency, in a box of 2 N fermionic ones."""

    frequency: int
    temperature: float
    zeta: np.ndarray  # (2 N + frequency,), with G(k) = 1 / (zeta - V(k))
    vertex: np.ndarray
    triangle: np.ndarray
    factor: float
    local: float
    local_error: float
    vertex_error: float  # relative

    @classmethod
    def of(cls, vertex: Vertex, kind: str, frequency: int, zeta: np.ndarray) -> "Ladder":
        table, errors = getattr(vertex, kind)[frequency], vertex.errors
        # Where the bubble is large.
        weights = np.outer(*[np.abs(vertex.green[0, : len(table)]) ** 4] * 2)
        relative = np.sum(weights * errors[kind][frequency]) / (
            np.sum(weights * abs(table)) + 1e-300
        )
        return cls(
            frequency,
            vertex.temperature,
            zeta[: len(table) + frequency],
            table,
            vertex.triangles[kind][frequency],
            _FACTORS[kind],
            float(vertex.susceptibilities[kind][frequency]),
            float(errors[f"{kind}_susceptibility"][frequency]),
            float(relative),
        )

    def at(
        self, bubble: Bubble, q: np.ndarray, density: float = 1.0, variant: int = 0
    ) -> np.ndarray:
        """`variant` 1 has a smaller box, and 2 and 3 have the vertex and X off by their errors."""
        count, shift, T = len(self.triangle), self.frequency, self.temperature
        # Symmetric about -omega / 2.
        margin = round((1 - _SMALLER) * (count - shift) / 2) * (variant == 1)
        box = np.arange(margin, count - shift - margin)
        zetas = self.zeta[:, None, None] * np.eye(2)
        rows = [bubble.shifted(zetas[i], zetas[i + shift], _SPIN_UP, q, density) for i in box]
        dual = T * np.array([(one * other)[0, 0] - pairs[:, 0, 0] for pairs, one, other in rows]).T
        # The last frequency stands for all beyond it.
        dual[:, [0, -1]] *= 1 + (len(box) - 1) ** 4 / (6 * len(box) ** 3)
        vertex = self.vertex[np.ix_(box, box)] * (1 + self.vertex_error * (variant == 2))
        triangle, sums = self.triangle[box], []
        for part in np.array_split(dual, dual.size * len(box) // MAX_ELEMENTS + 1):
            dressed = np.linalg.solve(
                np.eye(len(box)) + vertex * part[:, None], triangle[None, :, None]
            )
            sums.append((part * dressed[..., 0]) @ triangle)
        return (
            self.local + self.local_error * (variant == 3) + self.factor * np.concatenate(sums).real
        )
