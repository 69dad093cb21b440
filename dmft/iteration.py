"""One iteration: from a bath through the solver and the lattice to the next bath."""

import inspect
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from adanrg.dmft.atomic import atomic_mu
from adanrg.dmft.foreign import AnyResult, adopt, resolution_of
from adanrg.dmft.medium import BaseMedium, Medium
from adanrg.dmft.mesh import LoopMesh
from adanrg.dmft.mixing import History, propose
from adanrg.dmft.multiband import is_diagonal
from adanrg.dmft.solution import Solution
from adanrg.dmft.start import first_state, has_field
from adanrg.dmft.state import State
from adanrg.solver import AccuracyWarning, Hybridization, InputError, Result
from adanrg.solver.bath.channel import Continuum

_EDGE_DRIFT = 0.1
_FREEZE_BELOW, _THAW_ABOVE = 1e-2, 5e-2
_LARGEST_MU_STEP = 0.6  # in units of the hopping
_GAPPED = 0.01  # t A(0) below which the filling counts as pinned by a gap
_GAP_SLACK = 2e-4
_WORTH_A_JUMP = 5e-3  # a missing filling that is more than the error of an early iteration
_EDGE_SHARE = 0.1  # of the missing filling: what the tail of a band may hold
_EXACT_FILLING = 1e-7  # differences this small move mu by rounding only
_NEGATIVE_SHARE = 0.1  # of the residual, that a mixed Gamma may dip below zero


@dataclass(frozen=True, eq=False)
class Outcome:
    impurities: list[AnyResult]
    medium: BaseMedium  # on a mesh that resolves the lattice's singularities
    green: np.ndarray
    residual: float
    following: State


@dataclass(frozen=True)
class Iteration:
    """For one band whose flavours do not mix."""

    lattice: Any
    solver: Any
    filling: float | None
    antiferromagnetic: bool
    mixing: float
    depth: int

    def __call__(self, state: State, final: bool) -> Outcome:
        """`final` asks the solver for what only the last iteration needs."""
        impurities = self._solve(state, final)
        medium = self._medium(impurities)
        first = state.history is None
        state, mesh = self._on_mesh(state, impurities)
        omega, green, delta = medium.resolved(mesh.omega, state.mu)
        if jump := self._jump(medium, omega, green, state.mu):
            # The whole spectrum moves past the Fermi level, and the mixer starts afresh.
            gamma = mesh.project(omega - jump, mesh.table(delta)[:, : state.gamma.shape[1]])
            moved = State(mesh.omega, gamma, state.mu + jump, basis=state.basis)
            fine, residual = medium.on(omega, state.mu), abs(jump) / self.lattice.scale
            return Outcome(impurities, fine, green, residual, self._with_edge(moved))
        shift = self._mu_shift(medium, omega, green, state.mu, impurities)
        mesh_out, _, delta = (
            medium.resolved(mesh.omega, state.mu + shift) if shift else (omega, green, delta)
        )
        output = mesh.project(mesh_out, mesh.table(delta)[:, : state.gamma.shape[1]])
        output *= not self._is_atomic
        change = output - state.gamma
        residual = max(mesh.residual(output, change), abs(shift) / self.lattice.scale)
        if state.staggered_field:
            residual = max(residual, state.staggered_field / self.lattice.scale)
        resolved = max(mesh.resolved_size(change), abs(shift) / self.lattice.scale)
        if first:
            # A first guess is not an output of the loop, so it teaches the mixer nothing.
            following = replace(state, gamma=output, mu=state.mu + shift, staggered_field=0.0)
        else:
            following = self._mixed(state, mesh, change, shift)
        following = _with_cuts(following, impurities, min(residual, resolved))
        fine = medium.on(omega, state.mu)
        return Outcome(impurities, fine, green, residual, self._with_edge(following))

    def first_state(self, start: str | Solution, mu: float | None) -> State:
        if self._is_atomic:
            return self._atomic_state(mu, np.zeros((self.solver.model.flavours,) * 2), None)
        model = getattr(self.solver, "model", None)
        return first_state(start, self.lattice, model, mu, self.filling, self.antiferromagnetic)

    def bath(self, state: State, site: int = 0) -> Hybridization:
        onsite: Any = self.lattice.band.centre - state.mu
        if state.staggered_field:
            onsite += (-1) ** site * state.staggered_field * np.array([-1, 1])
        columns = (
            state.gamma if state.gamma.shape[1] <= 2 else state.gamma[:, 2 * site : 2 * site + 2]
        )
        gamma = columns[:, 0] if columns.shape[1] == 1 else columns
        return Hybridization(
            state.omega, gamma, onsite, band_edge=state.band_edge or None, self_consistent=True
        )

    @property
    def skips_extras(self) -> bool:
        """Whether iterations before the last leave out the susceptibilities."""
        wanted = getattr(getattr(self.solver, "settings", None), "susceptibilities", False)
        return wanted and "susceptibilities" in inspect.signature(self.solver.solve).parameters

    @property
    def _is_atomic(self) -> bool:
        return not self.lattice.hopping

    def _atomic_state(
        self, mu: float | None, levels: np.ndarray, basis: np.ndarray | None
    ) -> State:
        if mu is None:
            assert self.filling is not None
            mu = atomic_mu(self.solver.model, levels, self.filling, self.solver.temperature)
        gamma = np.zeros((2, 1 if basis is None else len(basis)))
        return State(np.array([-1.0, 1.0]), gamma, mu, basis=basis)

    def _solve(self, state: State, final: bool) -> list[AnyResult]:
        options = {"susceptibilities": False} if self.skips_extras and not final else {}
        results: list[AnyResult] = []
        for site in range(2 if self.antiferromagnetic else 1):
            if results and not has_field(results[0].model):
                break  # the other sublattice is this one with its spins flipped
            bath = self.bath(state, site)
            if state.cuts is not None:
                bath._cuts = state.cuts[state.cuts[:, 0] == site, 1:]
            # Only the last iteration's doubts concern the user; the loop repeats those.
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", AccuracyWarning)
                result = self.solver.solve(bath, **options)
            results.append(self.adopted(result, bath))
        return results

    def adopted(self, result: Any, bath: Hybridization) -> AnyResult:
        return adopt(result, self.solver, bath, self.lattice.scale, self._symmetric_part)

    def _symmetric_part(self, sigma: np.ndarray) -> np.ndarray:
        return sigma * np.eye(sigma.shape[1])

    def _medium(self, impurities: list[AnyResult]) -> BaseMedium:
        first = impurities[0]
        if first.model.orbitals > 1 or not is_diagonal(first.model.one_body()):
            raise InputError(f"for {first.model}, the solver must have the attribute model")
        levels = first.model.one_body().diagonal().real
        omega = np.unique(np.concatenate([result.omega for result in impurities]))
        sites = []
        for result in impurities:
            sigma = np.einsum("nii->ni", result.self_energy)
            own = Medium(self.lattice, result.omega, (levels + sigma)[:, None], first.temperature)
            sites.append(omega[:, None] - own.zeta(omega, 0)[:, 0])
        if self.antiferromagnetic and len(sites) == 1:
            sites.append(sites[0][:, ::-1])
        potential, is_constrained = np.stack(sites, axis=1), first.model.is_constrained
        return Medium(self.lattice, omega, potential, first.temperature, is_constrained)

    def _on_mesh(self, state: State, impurities: list[AnyResult]) -> tuple[State, LoopMesh]:
        first = impurities[0]
        if state.history is not None:
            return state, self._mesh(state.omega, state.resolution, state.mu)
        resolution = resolution_of(first)
        local = np.abs(first.model.interaction()).max() + np.abs(first.model.one_body()).max()
        # Far enough out for the tails of both Hubbard bands, wherever mu moves them.
        top = 10 * (self._band_reach() + local + abs(state.mu) + first.temperature)
        mesh = self._mesh(LoopMesh.nodes(resolution, top), resolution, state.mu)
        columns = self._columns(impurities)
        gamma = np.tile(mesh.project(state.omega, state.gamma), columns)[:, :columns]
        history = History.empty(gamma.size + 1)
        return replace(
            state, omega=mesh.omega, gamma=gamma, resolution=resolution, history=history
        ), mesh

    def _mesh(self, omega: np.ndarray, resolution: float, mu: float) -> LoopMesh:
        return LoopMesh(omega, self.lattice.scale, resolution)

    def _band_reach(self) -> float:
        return np.abs(self.lattice.band.energy).max()

    def _columns(self, impurities: list[AnyResult]) -> int:
        return len(impurities) * impurities[0].model.flavours

    def _holds_mu(self, mu: float) -> bool:
        return self._is_atomic

    def _has_moment(self, gamma: np.ndarray) -> bool:
        return self.antiferromagnetic or not np.array_equal(gamma[:, 0], gamma[:, -1])

    def _jump(self, medium: BaseMedium, omega: np.ndarray, green: np.ndarray, mu: float) -> float:
        """The shift of mu into the next band, if a gap lies between it and the missing filling."""
        if self.filling is None or self._holds_mu(mu):
            return 0.0
        missing = self.filling - medium.occupations(omega, green).sum(axis=1).mean()
        if abs(missing) < _WORTH_A_JUMP:
            return 0.0
        edge, target = medium.rigid_shifts(omega, green, missing * np.array([_EDGE_SHARE, 1]))
        return float(target) if abs(edge) > _LARGEST_MU_STEP * self.lattice.scale else 0.0

    def _mu_shift(
        self,
        medium: BaseMedium,
        omega: np.ndarray,
        green: np.ndarray,
        mu: float,
        impurities: list[AnyResult],
    ) -> float:
        if self.filling is None or self._holds_mu(mu) or _is_half_filled(impurities, self.filling):
            return 0.0
        hopping = self.lattice.scale
        density = hopping * np.interp(0, omega, -green.imag.mean(axis=(1, 2))) / np.pi
        metallic = density**2 / (density**2 + _GAPPED**2)
        on_lattice = medium.occupations(omega, green).sum(axis=1).mean()
        on_impurity = np.mean([result.occupation.sum() for result in impurities])
        # In a gap, the least error in the filling would push mu to the gap's edge. There mu moves
        # only as far as lattice and impurity agree that it must.
        lowest, highest = sorted((on_lattice, on_impurity))
        in_gap = np.clip(self.filling, lowest - _GAP_SLACK, highest + _GAP_SLACK)
        missing = self.filling - metallic * on_lattice - (1 - metallic) * in_gap
        if abs(missing) < _EXACT_FILLING:
            return 0.0
        return medium.shift_for(omega, mu, missing, _LARGEST_MU_STEP * hopping)

    def _mixed(self, state: State, mesh: LoopMesh, change: np.ndarray, shift: float) -> State:
        def table(vector: np.ndarray) -> np.ndarray:
            return vector[:-1].reshape(change.shape)

        def measure(vector: np.ndarray) -> np.ndarray:
            return np.append(mesh.vector(table(vector)), vector[-1] / self.lattice.scale)

        def admissible(vector: np.ndarray) -> bool:
            return mesh.weight(mesh.negative_part(table(vector))) <= _NEGATIVE_SHARE * mesh.weight(
                change
            )

        assert state.history is not None
        current, residual = np.append(state.gamma, state.mu), np.append(change, shift)
        history = state.history.extended(current, residual, self.depth, measure)
        proposal = propose(history, self.mixing, measure, admissible)
        plain = state.gamma + self.mixing * change
        # With a moment, the plain step overshoots and a good one lies far from it.
        gamma = mesh.trusted(table(proposal), plain, state.gamma, loose=self._has_moment(plain))
        return replace(
            state, gamma=mesh.symmetrized(gamma), mu=float(proposal[-1]), history=history
        )

    def _with_edge(self, state: State) -> State:
        """The grid stays put until Gamma outgrows it: adaptive widths react to every move."""
        edge = max(Continuum(state.omega, column).band_edge for column in state.gamma.T)
        drifted = abs(edge - state.band_edge) > _EDGE_DRIFT * edge
        return replace(state, band_edge=edge, cuts=None) if drifted else state


def _is_half_filled(impurities: list[AnyResult], filling: float) -> bool:
    """By a symmetry, which rounding in the lattice's filling must not move mu away from."""
    is_symmetric = all("SU2_charge" in getattr(result, "symmetry", ()) for result in impurities)
    return is_symmetric and filling == impurities[0].model.orbitals


def _with_cuts(state: State, impurities: list[AnyResult], residual: float) -> State:
    """Freeze the number of kept states per sector near convergence.

    Each state that crosses the truncation energy makes the output jump, which would stall the
    residual, above all beside the sharp edge of a gap. Other solvers have no part in this.
    """
    ours = [result for result in impurities if isinstance(result, Result)]
    if residual > _THAW_ABOVE or len({result.symmetry for result in ours}) != 1:
        return replace(state, cuts=None)
    if residual > _FREEZE_BELOW and state.cuts is None:
        return state
    rows = [np.insert(r._data.cuts, 0, site, axis=1) for site, r in enumerate(ours)]
    return replace(state, cuts=np.vstack(rows))
