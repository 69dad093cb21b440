"""What the sites beyond a short chain add to the impurity's thermodynamics.

With several channels only the first shells are complete, and a temperature near the band edge is
too high for any other. The rest of the chain is then added in the Hubbard-I approximation,

    delta Omega = -T sum_n ln det[(1 / G_atom - Delta_whole) / (1 / G_atom - Delta_short)],

which is exact without interaction, and to second order in the coupling at any interaction.
"""

from collections.abc import Sequence

import numpy as np

from adanrg.core.numerics.matrices import components
from adanrg.core.numerics.meshes import matsubara_rule
from adanrg.solver.bath.block_chain import single_particle
from adanrg.solver.problem.adapted_model import AdaptedModel
from adanrg.solver.problem.flavour_chains import FlavourChain

_STEP = 0.02  # in units of T, of T and of the field
# In units of the band edge. Below it the error of short chains cancels between the z-shifts, but
# only if none of them is corrected.
_LOWEST = 0.015

Poles = tuple[np.ndarray, np.ndarray, np.ndarray]  # energies, S_z, and (pole, F * F) residues


class MissingSites:
    """For a normal bath, and a model with levels that conserves its charge.

    The `fine` chains stand for the whole bath. They matter above the temperature `lowest`.
    """

    def __init__(
        self,
        adapted: AdaptedModel,
        chains: Sequence[FlavourChain],
        fine: Sequence[FlavourChain],
        edge: float,
    ) -> None:
        self.lowest = _LOWEST * edge
        space, hamiltonian = adapted.space, adapted.hamiltonian
        self._chains, self._flavours = chains, len(space.annihilators)
        # Block by block, so that degenerate states of unlike charge or S_z do not mix.
        energies, states = np.zeros(space.size), np.zeros_like(hamiltonian)
        for own in components(hamiltonian != 0):
            block = np.ix_(own, own)
            energies[own], states[block] = np.linalg.eigh(hamiltonian[block])
        spin = space.fermion_spin[0] + space.localized_spin[0]
        self._energies, self._spins = energies - energies.min(), spin.diagonal().real
        d = np.array([states.conj().T @ c @ states for c in space.annihilators.values()])
        self._pairs = np.array(np.nonzero(np.abs(d).max(axis=0) > 1e-9))
        steps = (np.diff(each[self._pairs], axis=0)[0] for each in (energies, self._spins))
        self._atom: Poles = (next(steps), next(steps), _residues(d[:, *self._pairs]))
        self._whole = self._bath(fine, [len(chain.sites) for chain in fine])

    def share(self, temperature: np.ndarray, lengths: Sequence[int]) -> np.ndarray:
        """Entropy, specific heat and T chi, as (3, temperature), for chains of these lengths."""
        short = self._bath(self._chains, lengths)
        cold, middle, hot, up, down = (
            np.array([self._potential(T * (1 + heat), T * field, short) for T in temperature])
            for heat, field in _STEP * np.array([(-1, 0), (0, 0), (1, 0), (0, 1), (0, -1)])
        )
        curvatures = np.array([hot + cold, up + down]) - 2 * middle
        return -np.vstack([(hot - cold) / (2 * _STEP), curvatures / _STEP**2]) / temperature

    def _bath(self, chains: Sequence[FlavourChain], lengths: Sequence[int]) -> Poles:
        levels, spins, couplings = [], [], []
        for chain, length in zip(chains, lengths, strict=True):
            width, rows = len(chain.flavours), np.eye(self._flavours)[:, chain.flavours]
            matrix = single_particle(chain.sites[:length], width)
            values, vectors = np.linalg.eigh(matrix[width:, width:])
            levels.append(values)
            spins.append(np.full(len(values), 0.5 - chain.flavours[0] % 2))
            couplings.append(rows @ matrix[:width, width:] @ vectors)
        return np.concatenate(levels), np.concatenate(spins), _residues(np.hstack(couplings))

    def _potential(self, T: float, field: float, short: Poles) -> float:
        nu, weights = matsubara_rule(T, np.array([T]))

        def on_axis(poles: Poles, factors: np.ndarray | float = 1.0) -> np.ndarray:
            kernel = factors / (1j * nu[:, None] - poles[0] - field * poles[1])
            return (kernel @ poles[2]).reshape(len(nu), self._flavours, self._flavours)

        odds = np.exp(-(self._energies + field * self._spins) / T)
        atom = on_axis(self._atom, odds[self._pairs].sum(axis=0) / odds.sum())
        matrices = np.eye(self._flavours) - atom @ np.array([on_axis(self._whole), on_axis(short)])
        return float(2 * np.diff(np.linalg.slogdet(matrices)[1], axis=0)[0] @ weights)


def _residues(amplitudes: np.ndarray) -> np.ndarray:
    products = np.einsum("fp,gp->pfg", amplitudes, amplitudes.conj())
    return products.reshape(-1, len(amplitudes) ** 2)
