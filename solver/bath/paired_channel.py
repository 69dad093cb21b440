"""A bath with singlet pairing, as a matrix between the components of (d_up, d_dn^+).

That matrix is [[Gamma(omega), A(omega)], [A(omega)^+, Gamma(-omega)^T]], with the anomalous part A.
For singlets A(-omega) = -A(omega)^T, so the positive frequencies hold all there is to know.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from adanrg.core.errors import InputError
from adanrg.core.numerics.matrices import adjoint, congruent
from adanrg.solver.bath.channel import Continuum
from adanrg.solver.bath.matrix_channel import MatrixContinuum, interpolate
from adanrg.solver.bath.tables import positive_part

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_NOISE = 0.01  # of the weight: a table may miss its symmetry or its causality by this much
_ROUNDING = 1e-11
_STEP, _NEAREST = 0.005, 1e-6  # of ln(xi), and its least value in gaps, on the axis of xi


def nambu_table(omega: np.ndarray, gamma: np.ndarray, anomalous: np.ndarray) -> MatrixContinuum:
    """From tables (n, W, W), checked for the symmetry of singlets and for causality."""
    nodes = np.union1d(np.abs(omega), 0.0)

    def limits(table: np.ndarray, sign: int) -> np.ndarray:
        sides = (
            interpolate(omega, table, sign * nodes, side) for side in ("left", "right")[::sign]
        )
        return np.stack(list(sides), axis=1).reshape(-1, *table.shape[1:])[1:]

    above, below = limits(anomalous, 1), -limits(anomalous, -1).swapaxes(1, 2)
    pairing, holes = (above + below) / 2, limits(gamma, -1).swapaxes(1, 2)
    table = np.block([[limits(gamma, 1), pairing], [adjoint(pairing), holes]])
    energy = np.repeat(nodes, 2)[1:]
    shares = np.convolve(np.diff(energy), [0.5, 0.5])

    def weight(part: np.ndarray) -> float:
        return float(shares @ np.abs(part).max(axis=(1, 2)))

    if weight(above - below) > 2 * _NOISE * weight(above) + _ROUNDING * weight(table):
        raise InputError(
            "anomalous must be odd in omega, as it is for singlet pairing: that of a BCS lead is "
            "gamma gap exp(i phase) sign(omega) / sqrt(omega^2 - gap^2). Tabulate a sharp "
            "edge on a mesh that is symmetric about zero"
        )
    steps = np.append(True, (np.diff(energy) > 0) | np.diff(table, axis=0).any(axis=(1, 2)))
    repaired = positive_part(table)
    if weight(repaired - table) > _NOISE * weight(pairing) + _ROUNDING * weight(table):
        worst = energy[np.argmax(shares * np.abs(repaired - table).max(axis=(1, 2)))]
        raise InputError(
            f"anomalous is too large near omega = {worst:g}: a causal bath has "
            "|anomalous(omega)|^2 <= gamma(omega) gamma(-omega)"
        )
    energy, table = energy[steps], repaired[steps]
    turn = np.kron(1j * PAULI[1], np.eye(gamma.shape[1])).real
    image = congruent(table.conj(), turn)
    return MatrixContinuum(np.append(-energy[::-1], energy), np.concatenate([image[::-1], table]))


def hard_gap(trace: Continuum) -> float:
    """The largest energy within which Gamma is zero. Zero if it is so everywhere."""
    firsts = [
        side.energy[np.argmax(side.cumulative > 0) - 1]
        for side in trace.sides
        if side.cumulative[-1] > 0
    ]
    return float(min(firsts, default=0.0))


@dataclass(frozen=True, eq=False)
class PairedContinuum:
    """The bath of one orbital: `table` (n, 2, 2) at `energy` from zero up, linear in between."""

    energy: np.ndarray
    table: np.ndarray

    @cached_property
    def trace(self) -> Continuum:
        """The mean of particles and holes, on the whole axis."""
        mean = np.maximum(np.einsum("nii->n", self.table).real / 2, 0)
        return Continuum(np.append(-self.energy[::-1], self.energy), np.append(mean[::-1], mean))

    @property
    def weight(self) -> float:
        return self.trace.weight

    @property
    def extent(self) -> float:
        return self.trace.extent

    @property
    def band_edge(self) -> float:
        return self.trace.band_edge

    @cached_property
    def gap(self) -> float:
        return hard_gap(self.trace)

    @property
    def conserves_charge(self) -> bool:
        return not self.table[:, 0, 1].any()

    def equals(self, other: object) -> bool:
        return (
            isinstance(other, PairedContinuum)
            and np.array_equal(self.energy, other.energy)
            and np.array_equal(self.table, other.table)
        )

    @cached_property
    def directions(self) -> np.ndarray:
        """Orthonormal rows that span the isospin vectors tr(sigma table) of all energies."""
        vectors = np.einsum("kab,nba->nk", PAULI, self.table).real * self._importance[:, None]
        _, sizes, rows = np.linalg.svd(vectors, full_matrices=False)
        return rows[sizes > _ROUNDING * self._size]

    def turned(self, unitary: np.ndarray) -> "PairedContinuum":
        """For the spinor unitary^+ (d_up, d_dn^+), without the parts that are only rounding."""
        vectors = np.einsum("kab,nba->nk", PAULI, congruent(self.table, unitary)).real
        present = np.linalg.norm(vectors * self._importance[:, None], axis=0)
        table = np.tensordot(vectors * (present > 10 * _ROUNDING * self._size), PAULI, 1) / 2
        table += np.einsum("nii->n", self.table).real[:, None, None] * np.eye(2) / 2
        return PairedContinuum(self.energy, table if table.imag.any() else table.real)

    def in_normal_energy(self, gap: float) -> MatrixContinuum:
        """Against xi = sqrt(energy^2 - gap^2), in steps that hold the same weight.

        A BCS lead is flat in xi, and a logarithmic grid in xi accumulates at its gap's edge.
        """
        if not gap:
            return MatrixContinuum(self.energy, self.table)
        top = np.sqrt(self.extent**2 - gap**2)
        extra = np.hypot(gap, top * np.exp(-np.arange(_STEP, np.log(top / gap / _NEAREST), _STEP)))
        own = self.energy[(self.energy >= gap) & (self.energy <= self.extent)]
        # Only where the table's own nodes are far apart in ln(xi).
        after = np.clip(np.searchsorted(own, extra), 1, len(own) - 1)
        coarse = own[after] - own[after - 1] > 3 * _STEP * (extra**2 - gap**2) / extra
        nodes = np.union1d(own, extra[coarse])
        xi = np.sqrt((nodes - gap) * (nodes + gap))
        means = interpolate(self.energy, self.table, nodes[:-1], "right")
        means = (means + interpolate(self.energy, self.table, nodes[1:], "left")) / 2
        slopes = (xi[1:] + xi[:-1]) / (nodes[1:] + nodes[:-1])
        return MatrixContinuum(
            np.repeat(xi, 2)[1:-1], np.repeat(means * slopes[:, None, None], 2, 0)
        )

    @cached_property
    def _importance(self) -> np.ndarray:
        """By node. Every octave counts alike, however small the gap is."""
        steps = np.diff(self.energy) / (self.energy[1:] + 1e-300)
        return np.convolve(steps, [0.5, 0.5])

    @property
    def _size(self) -> float:
        return float(np.linalg.norm(np.einsum("nii->n", self.table).real * self._importance))
