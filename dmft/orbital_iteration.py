"""One iteration for several orbitals, or for flavours that mix."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from adanrg.dmft.bands import Bands, as_multiband
from adanrg.dmft.foreign import AnyResult
from adanrg.dmft.hartree import Hartree
from adanrg.dmft.iteration import Iteration
from adanrg.dmft.lattices import Lattice
from adanrg.dmft.mesh import LoopMesh
from adanrg.dmft.multiband import Multiband, is_diagonal
from adanrg.dmft.orbital_medium import OrbitalMedium
from adanrg.dmft.orbital_mesh import OrbitalMesh
from adanrg.dmft.solution import Solution
from adanrg.dmft.state import State
from adanrg.dmft.symmetry import Operation, Symmetry, coordinates, symmetrized
from adanrg.solver import Hybridization, InputError

_ROUNDING = 1e-14


def needs_matrices(lattice: Lattice | Multiband, model: Any) -> bool:
    """Whether one band with a diagonal self-energy is too little for this problem."""
    if isinstance(lattice, Multiband):
        return True
    return model is not None and (
        model.orbitals > 1
        or model.space.size > 2**model.flavours
        or not is_diagonal(model.one_body())
        or not is_diagonal(model.interaction())
    )


def require_fit(lattice: Multiband, model: Any) -> None:
    """Refuse a model that cannot sit on this lattice."""
    if model is None:
        raise InputError(f"on {lattice}, the solver must have its model as the attribute model")
    if lattice.orbitals != model.orbitals:
        hint = ""
        if len(lattice.local) == model.flavours and not isinstance(lattice, Bands):
            hint = "; set spinors if its matrices include the spin"
        raise InputError(
            f"the lattice has {lattice.orbitals} orbital(s) and the model {model.orbitals}{hint}"
        )
    if lattice.spinors and not model.spinful:
        raise InputError(f"a lattice of spinors needs spin, which {model} lacks")
    charge = model.space.charge.diagonal()
    if model.interaction()[charge[:, None] != charge].any():
        raise InputError(f"{model} does not conserve charge, and the loop has no anomalous parts")
    if isinstance(lattice, Bands):
        lattice.require_defined(model.one_body())


@dataclass(frozen=True)
class OrbitalIteration(Iteration):
    """Gamma, Sigma and the levels keep every symmetry that lattice and model share."""

    lattice: Multiband

    def first_state(self, start: str | Solution, mu: float | None) -> State:
        hartree, basis, flavours = self._hartree, self._symmetry.basis, self.solver.model.flavours
        if self._is_atomic:
            return self._atomic_state(mu, self._symmetry.local, basis)
        if self.filling is not None:
            mu = self._first_mu(start, self.filling)
        assert mu is not None
        if self._mirror(mu) is not None:
            mu = hartree.centre
        edge = 0.0
        if isinstance(start, Solution):
            omega, edge = start._state.omega, start._state.band_edge
            gamma = coordinates(start._state.matrices(flavours), basis).real
        elif start == "insulator":
            omega, gamma = np.array([-1.0, 1.0]) * self.lattice.scale, np.zeros((2, len(basis)))
        else:
            fraction = hartree.fraction(mu) if self.filling is None else self.filling / flavours
            omega = np.arange(-1000, 1001) / 999.5 * hartree.reach(fraction, mu)
            potential = symmetrized(hartree.levels(fraction) - self._symmetry.local, basis)
            free = OrbitalMedium(
                self.lattice, omega, np.tile(potential + 0j, (len(omega), 1, 1)), 0
            )
            omega, _, delta = free.resolved(omega, mu)
            gamma = self._mesh(omega, self.lattice.scale, mu).table(delta)
        # Mirroring needs a symmetric mesh.
        nodes = np.union1d(omega, -omega)
        gamma = np.column_stack([np.interp(nodes, omega, column, 0, 0) for column in gamma.T])
        gamma = self._mesh(nodes, self.lattice.scale, mu).admitted(gamma)
        return State(nodes, gamma, mu, band_edge=edge, basis=basis)

    def bath(self, state: State, site: int = 0) -> Hybridization:
        model, basis = self.solver.model, self._symmetry.basis
        onsite = self._symmetry.local - state.mu * np.eye(model.flavours)
        gamma = state.matrices(model.flavours)
        # The narrowest form tells the solver most plainly what is symmetric.
        if model.spinful and np.array_equal(basis, np.kron(basis[:, ::2, ::2], np.eye(2))):
            gamma = gamma[:, ::2, ::2]
        gamma = np.einsum("nii->ni", gamma).real if is_diagonal(basis) else gamma
        return Hybridization(
            state.omega, gamma, onsite, band_edge=state.band_edge or None, self_consistent=True
        )

    @cached_property
    def _hartree(self) -> Hartree:
        return Hartree(self.lattice, self.solver.model)

    @cached_property
    def _symmetry(self) -> Symmetry:
        return Symmetry(self.lattice, self.solver.model, self._hartree.centre)

    def _mirror(self, mu: float) -> Operation | None:
        """The particle-hole symmetry, if the loop sits at the density where it holds."""
        if self.filling is not None:
            holds = self.filling == self.solver.model.flavours / 2
        else:
            holds = abs(mu - self._hartree.centre) <= _ROUNDING * (abs(mu) + self.lattice.scale)
        return self._symmetry.mirror if holds else None

    def _first_mu(self, start: str | Solution, filling: float) -> float:
        """That of Hartree theory, plus what correlations added on this side of half filling."""
        flavours = self.solver.model.flavours
        mu = self._hartree.mu(filling / flavours)
        if isinstance(start, Solution):
            old, model = start._problem["filling"] or start.filling, start.impurity.model
            if np.sign(2 * old - flavours) == np.sign(2 * filling - flavours):
                before = Hartree(as_multiband(start.lattice, model.orbitals), model)
                mu += start.mu - before.mu(float(np.clip(old / flavours, 1e-3, 1 - 1e-3)))
        return mu

    def _symmetric_part(self, sigma: np.ndarray) -> np.ndarray:
        return symmetrized(sigma, self._symmetry.basis)

    def _medium(self, impurities: list[AnyResult]) -> OrbitalMedium:
        (result,), local = impurities, self._symmetry.local
        # A solver that treats its channels one after the other splits equivalent ones slightly.
        total = local + result.model.one_body() + result.self_energy
        potential = symmetrized(total, self._symmetry.basis) - local
        return OrbitalMedium(self.lattice, result.omega, potential + 0j, result.temperature)

    def _on_mesh(self, state: State, impurities: list[AnyResult]) -> tuple[State, LoopMesh]:
        basis = self._symmetry.basis
        # A checkpoint may know other symmetries.
        if state.basis is None or not np.array_equal(state.basis, basis):
            gamma = coordinates(state.matrices(basis.shape[1]), basis).real
            state = replace(state, gamma=gamma, basis=basis, history=None, cuts=None)
        return super()._on_mesh(state, impurities)

    def _mesh(self, omega: np.ndarray, resolution: float, mu: float) -> OrbitalMesh:
        return OrbitalMesh(omega, self.lattice, resolution, self._symmetry.basis, self._mirror(mu))

    def _band_reach(self) -> float:
        return self._hartree.reach(0.5, self._hartree.centre) + np.abs(self.lattice.local).max()

    def _columns(self, impurities: list[AnyResult]) -> int:
        return len(self._symmetry.basis)

    def _holds_mu(self, mu: float) -> bool:
        return self._is_atomic or self._mirror(mu) is not None

    def _has_moment(self, gamma: np.ndarray) -> bool:
        diagonal = np.einsum("kii->ki", self._symmetry.basis)
        return self.solver.model.spinful and not np.array_equal(diagonal[:, ::2], diagonal[:, 1::2])

    def _with_edge(self, state: State) -> State:
        diagonal = np.einsum("kii->ki", self._symmetry.basis).any(axis=1)
        edged = super()._with_edge(replace(state, gamma=state.gamma[:, diagonal]))
        return replace(edged, gamma=state.gamma)
