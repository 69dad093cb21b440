"""From the discrete weights to the correlators of (d, q), and Dyson's equation."""

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from adanrg.core.numerics.matrices import inverse
from adanrg.solver.bath.channel import Continuum
from adanrg.solver.bath.flavour_bath import FlavourBath
from adanrg.solver.model.base import Model
from adanrg.solver.spectra.discrete import CurveSettings, DiscreteData
from adanrg.solver.spectra.self_energy import (
    lehmann_sum,
    log_frequencies,
    low_frequency_mean,
    self_energy,
)

_WARM = 0.35  # in units of a gap: from this temperature on, thermal peaks fill it


def singlet_elements(matrices: np.ndarray, flavours: int) -> np.ndarray:
    """(..., orbitals): those between d_up and d_dn^+, of matrices between (d, d^+)."""
    ups = np.arange(0, flavours, 2)
    return matrices[..., ups, flavours + ups + 1]


class Dyson:
    """For `weights` (bin, column): those of one z-shift, or their mean.

    With pairing, all its matrices are between the 2F components of (d, d^+).
    """

    def __init__(
        self,
        model: Model,
        bath: FlavourBath,
        settings: CurveSettings,
        data: DiscreteData,
        weights: np.ndarray,
    ) -> None:
        self.bath = bath
        self._sits_in_bath = model.sits_in_bath
        self.levels = model.one_body()
        if not model.sits_in_bath:
            self.levels = self.levels + bath.onsite
        self._bath_weights = np.array([channel.weight for channel in bath.channels])
        self._flavours, self._size = model.flavours, data.fermionic.shape[1] // 2
        self.is_nambu, size = self._size > self._flavours, self._size
        if self.is_nambu:
            self.levels = block_diag(self.levels, -self.levels.T)
        self.has_singlets = self.is_nambu and model.spinful
        self.gap = data.gap.edge if data.gap else 0.0
        self.has_sharp_gap = settings.temperature < _WARM * self.gap
        self._data = data
        # Of the matrix between (d, q), those that scatter the bath: d, or q for a local spin.
        start = size * model.sits_in_bath
        self.t_operator_rows = slice(start, start + self._flavours)
        self._space = model.space
        self.estimator, self.temperature = settings.self_energy, settings.temperature
        filled = weights.any(axis=1)
        self._bins, self._weights = data.grid.omega[filled], weights[filled]

        self.log_frequencies = log_frequencies(data.grid, settings.temperature or data.resolution)
        totals = data.fermion_matrix(weights.sum(axis=0))
        # The spectral weight that an infinite U has moved to infinity.
        self.forbidden = (np.eye(size) - totals[:size, :size]) * model.is_constrained
        # By the sum rule, the total weight of <<q; d^+>> is <{q, d^+}>.
        self.hartree = totals[size:, :size]
        self.self_energy_weight = abs(np.trace(totals[size:, size:] - self.hartree @ self.hartree))
        # An orbital that sits in the bath couples to the rest of it by about the band edge.
        in_bath = model.sits_in_bath
        self.coupling_squared = data.band_edge**2 if in_bath else float(self._bath_weights.sum())
        # Whether Dyson's equation has the bath that the density matrix saw, and all of G's weight.
        self.obeys_occupation_rule = not (
            in_bath or model.is_constrained or data.bath_is_discrete or data.is_cut_short
        )

    @cached_property
    def at_log_frequencies(self) -> np.ndarray:
        return self.correlators(self.lehmann_sum(self.log_frequencies), 1j * self.log_frequencies)

    @cached_property
    def low_self_energy(self) -> np.ndarray:
        """Re Sigma near zero frequency, from the equation of motion F = Sigma G."""
        return low_frequency_mean(
            self.at_log_frequencies, self_energy(self.at_log_frequencies, self.hartree, "FG")
        )

    @cached_property
    def occupations(self) -> np.ndarray:
        """<d_g^+ d_f> at [f, g], from the density matrix."""
        density, lowering = (
            self._data.local_densities.mean(axis=0),
            [*self._space.annihilators.values()],
        )
        lowering += [each.T for each in lowering if self.is_nambu]
        return np.array(
            [[np.vdot(g, row) for g in lowering] for row in (f @ density for f in lowering)]
        )

    def lehmann_sum(self, nu: np.ndarray) -> np.ndarray:
        """Every column's correlator at the imaginary frequencies i nu."""
        return lehmann_sum(self._bins, self._weights, nu)

    def coupling_at(self, nu: float) -> float:
        """The size of Delta(i nu). An orbital that sits in the bath couples as the bath itself."""
        if self._sits_in_bath:
            return self._data.band_edge
        return float(np.abs(self.bath.delta(np.array([1j * nu]))).max())

    def raw(self, columns: np.ndarray) -> np.ndarray:
        return self._data.fermion_matrix(columns)[:, : self._size, : self._size]

    def particles(self, matrices: np.ndarray) -> np.ndarray:
        """The block between the d alone."""
        return matrices[..., : self._flavours, : self._flavours]

    def normal_self_energy(self, z: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """That block. In a normal bath, the Sigma that closes Dyson's equation within it."""
        if self.bath.is_paired or not self.is_nambu:
            return self.particles(sigma)
        size = self._flavours
        holes = inverse((self._free_inverse(z) - sigma)[:, size:, size:])
        return self.particles(sigma) + sigma[:, :size, size:] @ holes @ sigma[:, size:, :size]

    def correlators(self, columns: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The matrix between (d, q). A weight N at infinity adds -N to F, and -N z to I."""
        matrix, size = self._data.fermion_matrix(columns), self._size
        if self.forbidden.any():
            matrix[:, size:, :size] -= self.forbidden
            matrix[:, :size, size:] -= self.forbidden
            matrix[:, size:, size:] -= z[:, None, None] * self.forbidden
        return matrix

    def green(self, z: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """Dyson's equation, G(z) = 1 / (z - h - onsite - Delta(z) - Sigma(z)).

        Here h is the model's one-body matrix. For an orbital that sits in the bath, the free G is
        Delta over its weight, and its inverse stands for z - onsite - Delta. Bulla, Hewson and
        Pruschke, J. Phys.: Condens. Matter 10, 8365.
        """
        return inverse(self._free_inverse(z) - sigma)

    @property
    def continua(self) -> list[Continuum]:
        """The distinct diagonal elements of Gamma; with pairing also those of the holes."""
        own = [each for each in dict.fromkeys(self.bath.channels) if isinstance(each, Continuum)]
        return own + [each.mirrored() for each in own if self.is_nambu]

    def response(self, green: np.ndarray) -> np.ndarray:
        """(n,): about the largest change of a G_ff over that of an element of Delta."""
        if self._sits_in_bath:
            return np.full(len(green), 1 / self._bath_weights.min())
        return (np.abs(green) ** 2).sum(axis=2).max(axis=1)

    def scattering(self, columns: np.ndarray, z: np.ndarray) -> np.ndarray:
        """What a change of Delta multiplies in the free energy: G, or a local spin's T-matrix."""
        correlators, size = self.correlators(columns, z), self._size
        if not self._sits_in_bath:
            return correlators[:, :size, :size]
        return self._over_weights(self.hartree + correlators[:, size:, size:])

    def _over_weights(self, matrices: np.ndarray) -> np.ndarray:
        """From Delta to the G of the bath's first site, whose holes couple with a minus sign."""
        roots = np.sqrt(self._bath_weights)
        roots = np.append(roots, -roots)[: self._size]
        return matrices / np.outer(roots, roots)

    def _free_inverse(self, z: np.ndarray) -> np.ndarray:
        # The infinitesimal keeps G finite where a bound state falls exactly on a node.
        infinitesimal = 1e-14j * self._data.resolution
        delta, unit = (
            (self.bath.nambu_delta if self.is_nambu else self.bath.delta)(z),
            np.eye(self._size),
        )
        if self._sits_in_bath:
            damping = 1e-100j * unit / self._bath_weights.max() ** 0.5
            return inverse(self._over_weights(delta) - damping) + infinitesimal * unit - self.levels
        return (z + infinitesimal)[:, None, None] * unit - delta - self.levels

    def t_operator(self, columns: np.ndarray) -> np.ndarray:
        """By flavour, the correlator that scatters the bath: of d, or of q for a local spin."""
        diagonal = np.einsum("cii->ci", self._data.fermionic).real[:, self.t_operator_rows]
        return columns[..., : len(diagonal)] @ diagonal

    def transmission(
        self, omega: np.ndarray, spectrum: np.ndarray, past_edges: bool = False
    ) -> np.ndarray:
        """T(omega) by flavour: the diagonal of pi Gamma times the spectrum of its operator."""
        product = np.einsum("nfg,ngf->nf", self.bath.gamma(omega, past_edges), spectrum).real
        return np.pi * product / (self._bath_weights if self._sits_in_bath else 1)

    def t_operator_matrix(self, columns: np.ndarray) -> np.ndarray:
        rows = self.t_operator_rows
        return np.tensordot(
            columns[:, : len(self._data.fermionic)], self._data.fermionic[:, rows, rows], 1
        )
