"""One iteration: from a bath through the solver and the lattice to the next bath."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from adanrg.dmft.iteration.cell import Cell
from adanrg.dmft.iteration.chemical_potential import jump_across_gap, step_of_mu
from adanrg.dmft.iteration.mesh import LoopMesh
from adanrg.dmft.iteration.mixing import History, propose
from adanrg.dmft.iteration.requirements import needs_matrices
from adanrg.dmft.iteration.snapshot import Snapshot
from adanrg.dmft.iteration.start import first_state
from adanrg.dmft.iteration.state import State
from adanrg.dmft.lattices.bands import as_multiband
from adanrg.dmft.lattices.dressed import DressedLattice
from adanrg.dmft.lattices.multiband import Multiband
from adanrg.dmft.lattices.one_band import Lattice
from adanrg.dmft.protocol import AnyResult, SolverInLoop, is_half_filled, resolution_of, to_repeat
from adanrg.solver.bath.channel import Continuum
from adanrg.solver.bath.hybridization import Hybridization
from adanrg.solver.errors import InputError
from adanrg.solver.model.models import Anderson
from adanrg.solver.numerics.matrices import diagonal, gamma_of, is_diagonal

_EDGE_DRIFT = 0.1  # the relative change of Gamma's band edge that moves the solver's grid
# Residuals at which the solver starts and stops repeating its truncation; they differ so that it
# does not switch back and forth.
_FREEZE_BELOW, _THAW_ABOVE = 1e-2, 5e-2
_NEGATIVE_SHARE = 0.1  # of the residual, that a mixed Gamma may dip below zero
_MESH_REACH = 10.0  # times all energies: room for both Hubbard bands, wherever mu moves them


class Iteration:
    """Gamma -> Sigma -> G -> Gamma, for any number of orbitals and sites.

    With the solver's Sigma, the model's one-body matrix h, and H(k) = levels + V(k),

        zeta = omega + mu - levels - h - Sigma,    G = mean over k of 1 / (zeta - V(k)),
        Delta = zeta - 1 / G,                      Gamma = i (Delta - Delta^+) / 2.

    That Gamma is mixed with the earlier ones. Georges, Kotliar, Krauth and Rozenberg, Rev. Mod.
    Phys. 68, 13.
    """

    def __init__(
        self,
        lattice: Lattice | Multiband,
        solver: SolverInLoop,
        mu: float | None,
        filling: float | None,
        order: str,
        mixing: float,
        depth: int,
    ) -> None:
        self._solver, self._mu, self._mixing, self._depth = solver, mu, mixing, depth
        self._lattice, self._filling, self._order = lattice, filling, order
        model = solver.model
        if model is None:
            # Until its first result shows the model, a wrapper gets the free band around mu.
            model = Anderson(0, 0 if mu is None else mu - as_multiband(lattice, 1).local.item())
        self._cell = Cell(lattice, model, filling, order)

    def first_state(self, start: str | Snapshot) -> State:
        return first_state(start, self._cell, self._mu, self._solver)

    def __call__(self, state: State, before: Sequence[AnyResult], final: bool) -> Snapshot:
        """`before` has the results of the last iteration. Only a `final` one needs whole solves."""
        impurities = self._solve(state, before, final)
        dressed, is_first = self._dressed(impurities), state.history is None
        state = self._on_own_mesh(state, impurities[0])
        cell, scale = self._cell, self._cell.lattice.scale
        mesh = LoopMesh(state.omega, state.resolution, cell, state.mu)
        omega, green, delta = dressed.resolved(mesh.omega, state.mu)

        def snapshot(following: State, residual: float) -> Snapshot:
            lattice = dressed.on(omega), green, _with_band_edge(following)
            return Snapshot(impurities, state.mu, *lattice, np.array([residual]))

        shift, mesh_out = 0.0, omega
        if (filling := cell.filling) is not None and not self._holds_mu(state.mu, impurities):
            if jump := jump_across_gap(dressed, omega, green, filling):
                # The whole spectrum moves past the Fermi level, and the mixer starts afresh.
                gamma = mesh.project(omega - jump, cell.columns(gamma_of(delta)))
                moved = State(mesh.omega, gamma, state.mu + jump, basis=cell.basis)
                return snapshot(moved, abs(jump) / scale)
            on_impurity = float(np.mean([result.occupation.sum() for result in impurities]))
            if shift := step_of_mu(dressed, omega, green, state.mu, filling, on_impurity):
                mesh_out, _, delta = dressed.resolved(mesh.omega, state.mu + shift)
        output = mesh.project(mesh_out, cell.columns(gamma_of(delta)))
        change = output - state.gamma
        residual = max(
            mesh.residual(output, change), max(abs(shift), state.staggered_field) / scale
        )
        if is_first:
            # A first guess is not an output of the loop, so it teaches the mixer nothing.
            following = replace(state, gamma=output, mu=state.mu + shift, staggered_field=0.0)
        else:
            following = self._mixed(state, mesh, change, shift)
        # Each state that crosses the truncation energy makes the output jump, which would stall
        # the residual, above all beside the sharp edge of a gap.
        visible = min(residual, max(mesh.resolved_size(change), abs(shift) / scale))
        repeats = visible <= (_THAW_ABOVE if state.repeats_truncation else _FREEZE_BELOW)
        return snapshot(replace(following, repeats_truncation=bool(repeats)), residual)

    def bath(self, state: State, site: int = 0, like: AnyResult | None = None) -> Hybridization:
        """In its narrowest form, which tells the solver most plainly what is symmetric."""
        cell, flavours = self._cell, self._cell.model.flavours
        by_site, basis = state.by_site(flavours), state.basis
        gamma: np.ndarray = by_site[:, min(site, by_site.shape[1] - 1)]
        onsite: Any = cell.local - state.mu * np.eye(flavours)
        if cell.is_one_band:
            gamma, onsite = diagonal(gamma).real, onsite[0, 0]
            if state.history is None and np.array_equal(gamma[:, 0], gamma[:, -1]):
                gamma = gamma[:, 0]
            if state.staggered_field:
                onsite += (-1) ** site * state.staggered_field * np.array([-1, 1])
        else:
            if cell.model.spinful and np.array_equal(basis, np.kron(basis[:, ::2, ::2], np.eye(2))):
                gamma = gamma[:, ::2, ::2]
            gamma = diagonal(gamma).real if is_diagonal(basis) else gamma
        return Hybridization(
            state.omega,
            gamma[:, 0] if cell.is_one_band and gamma.shape[1:] == (1,) else gamma,
            onsite,
            band_edge=state.band_edge or None,
            self_consistent=True,
            like=like and to_repeat(like),
        )

    def solve(self, bath: Hybridization, final: bool = True) -> AnyResult:
        cell = self._cell
        # A wrapper's flavours are not known yet, and it has one band.
        keep = cell.symmetric_part if self._solver.model else lambda s: s * np.eye(s.shape[1])
        result = self._solver.solve(bath, cell.lattice.scale, keep, final)
        if self._solver.model is None:
            if needs_matrices(self._lattice, result.model):
                raise InputError(f"for {result.model}, the solver must have the attribute model")
            self._cell = Cell(self._lattice, result.model, self._filling, self._order)
        return result

    def _solve(
        self, state: State, before: Sequence[AnyResult], final: bool
    ) -> tuple[AnyResult, ...]:
        results: list[AnyResult] = []
        while (site := len(results)) < self._cell.solved:
            like = before[site] if state.repeats_truncation and before else None
            results.append(self.solve(self.bath(state, site, like), final))
        return tuple(results)

    def _dressed(self, impurities: Sequence[AnyResult]) -> DressedLattice:
        cell, model = self._cell, self._cell.model
        omega = np.unique(np.concatenate([result.omega for result in impurities]))
        sites = []
        for result in impurities:
            # A solver that treats its channels one after the other splits equivalent ones slightly.
            potential = cell.symmetric_part(model.one_body() + result.self_energy)[:, None] + 0j
            own = DressedLattice(cell.lattice, result.omega, potential, 0)
            sites.append(potential if len(impurities) == 1 else own.at(omega))
        potential, temperature = np.concatenate(sites, axis=1), impurities[0].temperature
        return DressedLattice(
            cell.lattice, omega, cell.on_all_sites(potential), temperature, model.is_constrained
        )

    def _on_own_mesh(self, state: State, result: AnyResult) -> State:
        """The first iteration chooses the mesh. A checkpoint may know other symmetries."""
        cell, model = self._cell, self._cell.model
        if state.history is not None and np.array_equal(state.basis, cell.basis):
            return state
        resolution = resolution_of(result)
        local = np.abs(model.interaction()).max() + np.abs(model.one_body()).max()
        bands = cell.lattice.extent + np.abs(cell.local).max()
        top = _MESH_REACH * (bands + local + abs(state.mu) + result.temperature)
        mesh = LoopMesh(LoopMesh.nodes(resolution, top), resolution, cell, state.mu)
        by_site = np.tile(state.by_site(model.flavours), (1, cell.solved, 1, 1))
        gamma = mesh.project(state.omega, cell.columns(by_site))
        chosen: dict[str, Any] = {
            "omega": mesh.omega,
            "resolution": resolution,
            "basis": cell.basis,
        }
        return replace(state, gamma=gamma, history=History.empty(gamma.size + 1), **chosen)

    def _holds_mu(self, mu: float, impurities: Sequence[AnyResult]) -> bool:
        """Where it is exact, rounding in the lattice's filling must not move it."""
        cell = self._cell
        is_half = cell.filling == cell.model.orbitals and all(map(is_half_filled, impurities))
        return is_half or cell.is_mirrored(mu) or not cell.lattice.hopping

    def _mixed(self, state: State, mesh: LoopMesh, change: np.ndarray, shift: float) -> State:
        def table(vector: np.ndarray) -> np.ndarray:
            return vector[:-1].reshape(change.shape)

        def measure(vector: np.ndarray) -> np.ndarray:
            return np.append(mesh.vector(table(vector)), vector[-1] / self._cell.lattice.scale)

        def admissible(vector: np.ndarray) -> bool:
            negative = mesh.weight(mesh.negative_part(table(vector)))
            return negative <= _NEGATIVE_SHARE * mesh.weight(change)

        assert state.history is not None
        current, residual = np.append(state.gamma, state.mu), np.append(change, shift)
        history = state.history.extended(current, residual, self._depth, measure)
        proposal = propose(history, self._mixing, measure, admissible)
        plain = state.gamma + self._mixing * change
        # With a moment, the plain step overshoots and a good one lies far from it.
        spins = (plain @ diagonal(state.basis).real).reshape(
            len(plain), -1, 1 + self._cell.model.spinful
        )
        has_moment = self._cell.lattice.sites > 1 or bool(np.ptp(spins, axis=2).any())
        gamma = mesh.symmetrized(mesh.trusted(table(proposal), plain, state.gamma, has_moment))
        return replace(state, gamma=gamma, mu=float(proposal[-1]), history=history)


def _with_band_edge(state: State) -> State:
    """The solver's grid stays put until Gamma outgrows it: adaptive widths react to every move."""
    columns = state.gamma[:, diagonal(state.basis).any(axis=1)]
    edge = max(Continuum(state.omega, column).band_edge for column in columns.T)
    drifted = abs(edge - state.band_edge) > _EDGE_DRIFT * edge
    return replace(state, band_edge=edge, repeats_truncation=False) if drifted else state
