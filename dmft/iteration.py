"""One iteration: from a bath through the solver and the lattice to the next bath."""

import inspect
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from adanrg.dmft.lattices import Lattice
from adanrg.dmft.medium import Medium
from adanrg.dmft.mesh import LoopMesh
from adanrg.dmft.mixing import History, propose
from adanrg.dmft.start import has_field
from adanrg.dmft.state import State
from adanrg.solver import AccuracyWarning, Hybridization, InputError, Result
from adanrg.solver.bath.channel import Continuum

_EDGE_DRIFT = 0.1
_FREEZE_BELOW, _THAW_ABOVE = 1e-2, 5e-2
_LARGEST_MU_STEP = 0.6  # in units of the hopping
_GAPPED = 0.01  # t A(0) below which the filling counts as pinned by a gap
_TRUST = 1.5  # the factor by which a mixed Gamma may differ from that of the plain step
_LEAST_SHARE = 0.1
_GAP_SLACK = 2e-4
_EXACT_FILLING = 1e-7  # differences this small move mu by rounding only
_NEGATIVE_SHARE = 0.1  # of the residual, that a mixed Gamma may dip below zero


@dataclass(frozen=True, eq=False)
class Outcome:
    impurities: list[Result]
    medium: Medium  # on a mesh that resolves the lattice's singularities
    green: np.ndarray
    residual: float
    following: State


@dataclass(frozen=True)
class Iteration:
    lattice: Lattice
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
        shift = self._mu_shift(medium, omega, green, state.mu, impurities)
        mesh_out, _, delta = (
            medium.resolved(mesh.omega, state.mu + shift) if shift else (omega, green, delta)
        )
        output = mesh.project(
            mesh_out, -delta[:, : len(impurities)].imag.reshape(len(mesh_out), -1)
        )
        change = output - state.gamma
        residual = max(mesh.residual(output, change), abs(shift) / self.lattice.band.hopping)
        if state.staggered_field:
            residual = max(residual, state.staggered_field / self.lattice.band.hopping)
        if first:
            # A first guess is not an output of the loop, so it teaches the mixer nothing.
            following = replace(state, gamma=output, mu=state.mu + shift, staggered_field=0.0)
        else:
            following = self._mixed(state, mesh, change, shift)
        following = _with_cuts(following, impurities, residual)
        potential = (omega + state.mu)[:, None, None] - medium.zeta(omega, state.mu)
        fine = replace(medium, omega=omega, potential=potential)
        return Outcome(impurities, fine, green, residual, self._with_edge(following))

    @property
    def skips_extras(self) -> bool:
        """Whether iterations before the last leave out the susceptibilities."""
        wanted = getattr(getattr(self.solver, "settings", None), "susceptibilities", False)
        return wanted and "susceptibilities" in inspect.signature(self.solver.solve).parameters

    def _solve(self, state: State, final: bool) -> list[Result]:
        options = {"susceptibilities": False} if self.skips_extras and not final else {}
        results: list[Result] = []
        for site in range(2 if self.antiferromagnetic else 1):
            if results and not has_field(results[0].model):
                break  # the other sublattice is this one with its spins flipped
            onsite: Any = self.lattice.band.centre - state.mu
            if state.staggered_field:
                onsite += (-1) ** site * state.staggered_field * np.array([-1, 1])
            columns = (
                state.gamma
                if state.gamma.shape[1] <= 2
                else state.gamma[:, 2 * site : 2 * site + 2]
            )
            gamma = columns[:, 0] if columns.shape[1] == 1 else columns
            # Bounded widths would leave the peaks at a magnetic gap undamped, and too sharp to mix.
            bounded = not self.antiferromagnetic
            bath = Hybridization(
                state.omega,
                gamma,
                onsite,
                band_edge=state.band_edge or None,
                self_consistent=bounded,
            )
            if state.cuts is not None:
                bath._cuts = state.cuts[state.cuts[:, 0] == site, 1:]
            # Only the last iteration's doubts concern the user; the loop repeats those.
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", AccuracyWarning)
                results.append(self.solver.solve(bath, **options))
        return results

    def _medium(self, impurities: list[Result]) -> Medium:
        first = impurities[0]
        levels = first.model.one_body().diagonal().real
        omega = np.unique(np.concatenate([result.omega for result in impurities]))
        sites = []
        for result in impurities:
            sigma = np.einsum("nii->ni", result.self_energy)
            if not np.isfinite(sigma).all():
                raise InputError("the solver returned a self-energy that is not finite")
            own = Medium(self.lattice, result.omega, (levels + sigma)[:, None], first.temperature)
            sites.append(omega[:, None] - own.zeta(omega, 0)[:, 0])
        if self.antiferromagnetic and len(sites) == 1:
            sites.append(sites[0][:, ::-1])
        return Medium(self.lattice, omega, np.stack(sites, axis=1), first.temperature)

    def _on_mesh(self, state: State, impurities: list[Result]) -> tuple[State, LoopMesh]:
        band, first = self.lattice.band, impurities[0]
        if state.history is not None:
            return state, LoopMesh(state.omega, band.hopping, state.resolution)
        resolution = first.diagnostics["resolution"]
        local = np.abs(first.model.interaction()).max() + np.abs(first.model.one_body()).max()
        # Far enough out for the tails of both Hubbard bands, wherever mu moves them.
        top = 10 * (np.abs(band.energy).max() + local + abs(state.mu) + first.temperature)
        mesh = LoopMesh(LoopMesh.nodes(resolution, top), band.hopping, resolution)
        columns = len(impurities) * first.model.flavours
        gamma = np.tile(mesh.project(state.omega, state.gamma), columns)[:, :columns]
        history = History.empty(gamma.size + 1)
        return replace(
            state, omega=mesh.omega, gamma=gamma, resolution=resolution, history=history
        ), mesh

    def _mu_shift(
        self,
        medium: Medium,
        omega: np.ndarray,
        green: np.ndarray,
        mu: float,
        impurities: list[Result],
    ) -> float:
        if self.filling is None:
            return 0.0
        hopping = self.lattice.band.hopping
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
            return np.append(mesh.vector(table(vector)), vector[-1] / self.lattice.band.hopping)

        def admissible(vector: np.ndarray) -> bool:
            return mesh.weight(np.minimum(table(vector), 0)) <= _NEGATIVE_SHARE * mesh.weight(
                change
            )

        assert state.history is not None
        current, residual = np.append(state.gamma, state.mu), np.append(change, shift)
        history = state.history.extended(current, residual, self.depth, measure)
        proposal = propose(history, self.mixing, measure, admissible)
        # Where Gamma is tiny, as in a gap, the mixer's fit says nothing. Left alone, it would keep
        # bringing back a quasiparticle peak that has died.
        plain = state.gamma + self.mixing * change
        lower, upper = plain / _TRUST, plain * _TRUST
        if self.antiferromagnetic or not np.array_equal(plain[:, 0], plain[:, -1]):
            # With a moment, the plain step overshoots and a good one lies far from it.
            lower, upper = (
                _LEAST_SHARE * np.minimum(state.gamma, plain),
                np.full_like(plain, np.inf),
            )
        gamma = np.clip(table(proposal), lower, upper)
        return replace(
            state, gamma=mesh.symmetrized(gamma), mu=float(proposal[-1]), history=history
        )

    def _with_edge(self, state: State) -> State:
        """The grid stays put until Gamma outgrows it: adaptive widths react to every move."""
        edge = max(Continuum(state.omega, column).band_edge for column in state.gamma.T)
        drifted = abs(edge - state.band_edge) > _EDGE_DRIFT * edge
        return replace(state, band_edge=edge, cuts=None) if drifted else state


def _with_cuts(state: State, impurities: list[Result], residual: float) -> State:
    """Freeze the number of kept states per sector near convergence.

    Each state that crosses the truncation energy makes the output jump, which would stall the
    residual at about 1e-3.
    """
    if residual > _THAW_ABOVE or len({result.symmetry for result in impurities}) > 1:
        return replace(state, cuts=None)
    if residual > _FREEZE_BELOW and state.cuts is None:
        return state
    rows = [np.insert(r._data.cuts, 0, site, axis=1) for site, r in enumerate(impurities)]
    return replace(state, cuts=np.vstack(rows))
