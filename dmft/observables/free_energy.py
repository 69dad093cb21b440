"""The grand potential and the entropy of the lattice, from those of its impurities.

Lattice and impurities share Luttinger and Ward's functional, so with zeta = z + mu - levels - Sigma

    Omega = sum over sites of Omega_imp - T sum_n L(i omega_n),
    L = mean over k of ln det(zeta - V(k)) - sum over sites of ln det(zeta - Delta).

Delta is the bath that each impurity was solved in. Omega is then stationary in Delta and in Sigma,
so neither the loop's residual nor the broadening enters to first order (Potthoff, Eur. Phys. J. B
32, 429). For the same reason the entropy needs only the explicit dependence of that sum on T.
"""

from functools import cached_property

import numpy as np
from scipy.special import entr, expit

from adanrg.core.numerics.matrices import inverse
from adanrg.dmft.iteration.equivalence import on_all_sites
from adanrg.dmft.iteration.snapshot import Snapshot
from adanrg.dmft.lattices.sigma_tables import above_axis
from adanrg.dmft.protocol import bath_on_axis

# ln det is the integral of tr G along zeta + i y. The trapezoidal rule in ln(y) is good to 1e-6.
_STEP = 0.7
_HEIGHTS = np.exp(np.arange(-7, 11, _STEP))
_TERMS, _DIFFERENCE = 10, 0.01  # the frequencies of the entropy's sum, and the step in ln(nu)


class LatticeThermodynamics:
    """Values per cell of the user's lattice."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot, self._dressed = snapshot, snapshot.dressed.with_ligands
        sites = snapshot.sites
        self._copies, self._temperature = sites.copies, snapshot.dressed.temperature
        self._ligand_levels = sites.local.diagonal().real[sites.ligands] - snapshot.mu

    @cached_property
    def grand_potential(self) -> float:
        snapshot, T, levels = self._snapshot, self._temperature, self._ligand_levels
        total = sum(result.free_energy for result in snapshot.results)
        # An impurity has the energy -V_dc N, where the lattice has -E_dc(N).
        charges, v_dc = snapshot.charges, snapshot.v_dc[[s for s, _ in snapshot.equivalents]]
        total += v_dc @ charges - snapshot.double_counting.energies(charges).sum()
        total += (-T * np.logaddexp(0, -levels / T) if T else np.minimum(levels, 0)).sum()
        nu, weights, _ = self._dressed.imaginary_axis
        return float(total - 2 * weights @ self._logarithms(nu)) / self._copies

    @cached_property
    def entropy(self) -> float:
        own = sum(result.entropy for result in self._snapshot.results)
        return float(own + self.entropy_of_hopping) / self._copies

    @cached_property
    def entropy_of_hopping(self) -> float:
        """With g = nu Re L(i nu), it is 2 sum_n g'(omega_n), less the integral of that, which is 0.

        Sum and integral agree at high frequencies, by Euler and Maclaurin's formula.
        """
        if not (T := self._temperature):
            return 0.0
        first, end = np.pi * T * (2 * np.arange(_TERMS) + 1), 2 * np.pi * T * _TERMS
        nu = np.append(np.outer([1 - _DIFFERENCE, 1 + _DIFFERENCE], first), end)
        g = nu * self._logarithms(nu)
        slopes = (g[_TERMS:-1] - g[:_TERMS]) / (2 * _DIFFERENCE * first)
        total = slopes.sum() + slopes[-3:] @ [1, -3, 2] / 24 - g[-1] / (2 * np.pi * T)
        return float(2 * total + entr(expit(np.outer([1, -1], self._ligand_levels / T))).sum())

    def _logarithms(self, nu: np.ndarray) -> np.ndarray:
        """Re L(i nu). A ligand counts as a free level without a bath."""
        snapshot, dressed, sites = self._snapshot, self._dressed, self._dressed.sites
        if not sites.hopping:
            return np.zeros(len(nu))
        solved = [bath_on_axis(result, nu, sites.is_paired) for result in snapshot.impurities]
        baths = on_all_sites(snapshot.equivalents, solved)
        baths += [np.zeros((len(nu), 1, 1))] * len(self._ligand_levels)
        sigmas = [above_axis(dressed.omega, s, nu, sites.scale) for s in dressed.at(dressed.omega)]
        heights = _HEIGHTS[:, None] * (sites.scale + nu)
        z = 1j * (nu + heights).ravel()

        def at_all_heights(tables: list[np.ndarray]) -> list[np.ndarray]:
            return [np.tile(table, (len(heights), 1, 1)) for table in tables]

        zetas, traces = dressed.zetas_for(z, snapshot.mu, at_all_heights(sigmas)), 0
        deltas = sites.hybridizations(z + snapshot.mu, zetas)
        for zeta, delta, bath in zip(zetas, deltas, at_all_heights(baths), strict=True):
            difference = inverse(zeta - delta) @ (delta - bath)  # which does not cancel at large y
            traces = traces + np.einsum("nij,nji->n", difference, inverse(zeta - bath))
        return _STEP * (heights * np.reshape(traces, heights.shape).imag).sum(axis=0)
