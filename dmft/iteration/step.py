"""One iteration: from a bath through the solver and the lattice to the next bath."""

from collections.abc import Sequence
from dataclasses import replace
from enum import Enum
from functools import partial
from itertools import starmap
from typing import Any

import numpy as np

from adanrg.core.errors import InputError
from adanrg.core.numerics.matrices import diagonal, gamma_of, is_diagonal
from adanrg.dmft.iteration.asymmetry import Asymmetries
from adanrg.dmft.iteration.cell import Cell
from adanrg.dmft.iteration.chemical_potential import (
    LARGEST_STEP,
    jump_across_gap,
    step_for_few_carriers,
    step_of_mu,
    with_attraction,
)
from adanrg.dmft.iteration.disorder import DisorderAverage, parts_of
from adanrg.dmft.iteration.equivalence import on_all_sites
from adanrg.dmft.iteration.mesh import LoopMesh
from adanrg.dmft.iteration.requirements import Layout, needs_matrices
from adanrg.dmft.iteration.side_by_side import side_by_side
from adanrg.dmft.iteration.snapshot import Snapshot
from adanrg.dmft.iteration.start import first_state
from adanrg.dmft.iteration.state import History, State, propose
from adanrg.dmft.lattices.bands import as_multiband
from adanrg.dmft.lattices.descriptions import refined, refines_itself
from adanrg.dmft.lattices.dressed import DressedLattice
from adanrg.dmft.lattices.multiband import Multiband
from adanrg.dmft.lattices.nambu import with_holes
from adanrg.dmft.lattices.one_band import Lattice
from adanrg.dmft.lattices.sigma_tables import on_axis
from adanrg.dmft.protocol import (
    AnyResult,
    Effort,
    SolverInLoop,
    is_half_filled,
    paired_self_energy,
    resolution_of,
    to_repeat,
    truncations,
)
from adanrg.solver.bath.channel import Continuum
from adanrg.solver.bath.hybridization import Hybridization
from adanrg.solver.model.models import Anderson

_EDGE_DRIFT = 0.1  # the relative change of Gamma's band edge that moves the solver's grid
# Residuals at which the solver starts and stops repeating its truncation; they differ so that it
# does not switch back and forth.
_FREEZE_BELOW, _THAW_ABOVE = 1e-2, 5e-2
_MOST_JUMPS = 3  # setbacks on one grid, which cost about as many iterations as a new grid
_NEGATIVE_SHARE = 0.1  # of the residual, that a mixed Gamma may dip below zero
_MESH_REACH = 10.0  # times all energies: room for both Hubbard bands, wherever mu moves them


# What made the solver's output jump: another level of effort, or a truncation not repeated.
_Jump = Enum("_Jump", "NONE SOLVER COUNTS CHAIN")


class Iteration:
    """Gamma -> Sigma -> G -> Gamma, for any number of orbitals and sites.

    With the solver's Sigma, the model's one-body matrix h less the double counting, and
    H(k) = levels + V(k),

        zeta = omega + mu - levels - h - Sigma,    G = mean over k of 1 / (zeta - V(k)),
        Delta = zeta - 1 / G,                      Gamma = i (Delta - Delta^+) / 2.

    The second line holds for each site's block. That Gamma is mixed with the earlier ones. Georges,
    Kotliar, Krauth and Rozenberg, Rev. Mod. Phys. 68, 13.
    """

    def __init__(
        self,
        lattice: Lattice | Multiband,
        solvers: Sequence[SolverInLoop],
        mu: float | None,
        filling: float | None,
        layout: Layout,
        mixing: float,
        depth: int,
    ) -> None:
        self._solvers, self._mu, self._mixing, self._depth = solvers, mu, mixing, depth
        self._lattice, self._filling, self._layout = lattice, filling, layout
        self._refinement = 1.0
        models = [solver.model for solver in solvers]
        if models[0] is None:
            # Until its first result shows the model, a wrapper gets the free band around mu.
            models = [Anderson(0, 0 if mu is None else mu - as_multiband(lattice, 1).local.item())]
        self.cell = self._cell_of(models)

    def first_state(self, start: str | Snapshot) -> State:
        with self._solvers[0].processes.sharing_sums():
            state = first_state(start, self.cell, self._mu, self._solvers[0])
        if isinstance(start, str):
            return state
        refinement = start.following.k_refinement if refines_itself(self._lattice) else 1.0
        return replace(state, gain=max(start.following.gain, 1), k_refinement=refinement)

    def completed(self, snapshot: Snapshot) -> Snapshot:
        with self._solvers[0].processes.sharing_sums():
            return snapshot.completed()

    def distance(self, state: State, other: State) -> float:
        """Between their baths, as the residual measures it."""
        if not (state.resolution and np.array_equal(state.basis, other.basis)):
            return np.inf
        mesh = LoopMesh(state.omega, state.resolution, self.cell, state.mu)
        return mesh.residual(state.gamma, state.gamma - mesh.project(other.omega, other.gamma))

    @property
    def site_solvers(self) -> list[SolverInLoop]:
        """By solved site."""
        return [self._solvers[site % len(self._solvers)] for site in self.cell.solved]

    def __call__(
        self, state: State, before: Sequence[AnyResult], effort: Effort, has_switched: bool = False
    ) -> Snapshot:
        """`before` has the results of the last iteration. It `has_switched` to another level."""
        if has_switched:
            state = replace(state, repeats_truncation=False)
        if state.k_refinement != self._refinement:
            self._refinement = state.k_refinement
            self.cell = self._cell_of(self.cell.models[: len(self._solvers)])
        impurities = self._solve(state, before, effort)
        cause = _Jump.SOLVER if has_switched else _Jump.NONE
        if state.repeats_truncation:
            pairs = [*map(truncations, parts_of(before), parts_of(impurities))]
            shells = ([np.unique(counts[:, :2], axis=0) for counts in pair] for pair in pairs)
            if not all(starmap(np.array_equal, pairs)):
                cause = _Jump.COUNTS if all(starmap(np.array_equal, shells)) else _Jump.CHAIN
        with self._solvers[0].processes.sharing_sums():
            return self._through_the_lattice(state, impurities, cause)

    def _through_the_lattice(
        self, state: State, impurities: tuple[AnyResult, ...], cause: _Jump
    ) -> Snapshot:
        cell, scale, is_first = self.cell, self.cell.sites.scale, state.history is None
        charges = np.array([impurities[source].occupation.sum() for source, _ in cell.equivalents])
        v_dc = self._v_dc(state)
        state = self._on_own_mesh(state, impurities)
        mesh = LoopMesh(state.omega, state.resolution, cell, state.mu)
        dressed = self._dressed(impurities, v_dc)
        omega, green, deltas = dressed.resolved(mesh.omega, state.mu)
        resolved = replace(dressed.on(omega), opposites=())  # as it will be read from a file

        def snapshot(following: State, residual: float) -> Snapshot:
            parts = v_dc, state.mu, resolved, green, _with_band_edge(following)
            return Snapshot(
                impurities,
                tuple(cell.equivalents),
                *parts,
                np.array([residual]),
                k_refinement=self._refinement,
            )

        def columns(deltas: Sequence[np.ndarray]) -> np.ndarray:
            return cell.columns(cell.means([gamma_of(delta) for delta in deltas]))

        shift, shifted, few = 0.0, green, None
        if (filling := cell.filling) is not None and not self._holds_mu(state.mu, impurities):
            few = step_for_few_carriers(resolved, state.mu, green, filling, charges)
            shift = few.shift if few else jump_across_gap(resolved, state.mu, green, filling)
            if abs(shift) > LARGEST_STEP * scale:
                # The whole spectrum moves past the Fermi level, and the mixer starts afresh.
                gamma = mesh.project(omega - shift, columns(deltas))
                moved = State(mesh.omega, gamma, state.mu + shift, basis=cell.basis)
                moved = replace(moved, double_counting=v_dc, k_refinement=state.k_refinement)
                return snapshot(moved, abs(shift) / scale)
            if not few and (shift := step_of_mu(resolved, state.mu, green, filling)):
                omega, shifted, deltas = dressed.resolved(mesh.omega, state.mu + shift)
        output = mesh.project(omega - shift * bool(few), columns(deltas))
        change, shifts, wanted = output - state.gamma, np.array([shift]), v_dc
        if cell.double_counting.follows_charge:
            # The impurities' own charges would run away: more of them lowers their levels, and
            # only the lattice knows that the other orbitals hold them back.
            held = dressed.on(omega).occupations(state.mu + shift * (not few), shifted)
            charges = cell.counted_charges(held, charges)
            wanted = cell.double_counting.potentials(charges)[cell.solved]
            shifts = np.append(shift, wanted - v_dc)
        small = Asymmetries(cell, state.mu, output, partial(mesh.residual, output))
        largest_shift = max(np.abs(shifts).max() / scale / small.doping, few.residual if few else 0)
        magnified = small.magnified(change)
        residual = max(
            mesh.residual(output, magnified), largest_shift, state.staggered_field / scale
        )
        if filling is not None and shift and cell.hartree.attraction:
            reached = resolved.filling(state.mu, green)
            shifts[0] = shift = with_attraction(shift, reached, filling, cell.hartree)
        if is_first:
            # A first guess is not an output of the loop, so it teaches the mixer nothing.
            following = replace(state, gamma=output, mu=state.mu + shift, staggered_field=0.0)
            following = replace(following, double_counting=wanted)
        else:
            following = self._mixed(state, mesh, small, change, shifts, cause)
        # Each state that crosses the truncation energy makes the output jump, which would stall
        # the residual, above all beside the sharp edge of a gap.
        visible = min(
            residual, max(float(np.linalg.norm(mesh.measure(output)(magnified))), largest_shift)
        )
        repeats = visible <= (_THAW_ABOVE if state.repeats_truncation else _FREEZE_BELOW)
        return snapshot(replace(following, repeats_truncation=bool(repeats)), residual)

    def bath(
        self, state: State, index: int = 0, like: AnyResult | None = None, level: float = 0.0
    ) -> Hybridization:
        """Of a solved site, in the narrowest form, which shows the solver what is symmetric."""
        cell = self.cell
        gamma, site = state.by_site(cell.sizes)[index], cell.solved[index]
        shift = self._v_dc(state)[index]
        onsite: Any = cell.levels[index] - (state.mu + shift - level) * np.eye(gamma.shape[1])
        if state.staggered_field:
            onsite = onsite + state.staggered_field * cell.seeds[site]
        anomalous = None
        if cell.sites.is_paired:
            gamma, anomalous = (diagonal(gamma[:, ::2, spin::2]).real for spin in (0, 1))
        elif cell.is_one_band:
            gamma, onsite = diagonal(gamma).real, onsite.diagonal()
            if state.history is None and np.array_equal(gamma[:, 0], gamma[:, -1]):
                gamma = gamma[:, 0]
            gamma = gamma[:, 0] if gamma.shape[1:] == (1,) else gamma
            onsite = onsite if state.staggered_field else onsite[0]
        else:
            # A checkpoint may know other symmetries than the cell.
            start = sum(cell.sizes[:index])
            basis = state.basis[:, start : start + len(onsite), start : start + len(onsite)]
            if cell.sites.spinful and np.array_equal(basis, np.kron(basis[:, ::2, ::2], np.eye(2))):
                gamma = gamma[:, ::2, ::2]
            gamma = diagonal(gamma).real if is_diagonal(basis) else gamma
        return Hybridization(
            state.omega,
            gamma,
            onsite,
            anomalous=anomalous,
            band_edge=state.band_edge or None,
            self_consistent=True,
            like=like and to_repeat(like),
        )

    def solve(
        self, bath: Hybridization, index: int = 0, effort: Effort = Effort.FINAL
    ) -> AnyResult:
        cell, solver = self.cell, self.site_solvers[index]

        def symmetric_part(sigma: np.ndarray) -> np.ndarray:
            # A wrapper's flavours are not known yet, and it has one band.
            return (
                cell.symmetric_part(index, sigma) if solver.model else sigma * np.eye(len(sigma[0]))
            )

        result = solver.solve(bath, cell.sites.scale, symmetric_part, effort)
        if solver.model is None and result.model != cell.models[0]:
            if needs_matrices(self._lattice, result.model):
                raise InputError(f"for {result.model}, the solver must have the attribute model")
            self.cell = self._cell_of([result.model])
        return result

    def _v_dc(self, state: State) -> np.ndarray:
        """The double counting of each solved site."""
        counting = self.cell.double_counting
        if counting.follows_charge:
            return state.double_counting
        return counting.constants[self.cell.solved]

    def _cell_of(self, models: Sequence[Any]) -> Cell:
        layout, solvers = self._layout, self._solvers
        sites = layout.sites(refined(self._lattice, self._refinement), models)
        which = [site % len(models) for site in range(len(sites))]
        kinds = [[solvers[i].equals(other) for other in solvers].index(True) for i in which]
        is_one_band = not (needs_matrices(self._lattice, models[0]) or sites.lattice.sums_over_k)
        is_one_band &= not sites.is_paired
        options = (
            self._filling,
            layout.order,
            layout.double_counting,
            is_one_band,
            bool(layout.disorder),
        )
        return Cell(sites, [models[i] for i in which], kinds, *options)

    def _solve(
        self, state: State, before: Sequence[AnyResult], effort: Effort
    ) -> tuple[AnyResult, ...]:
        """One job for each solved site, and with disorder for each of its levels."""
        disorder, earlier = self._layout.disorder, parts_of(before)
        levels = [level for level, _ in disorder or [[0.0, 1.0]]]

        def bath(job: int) -> Hybridization:
            like = earlier[job] if state.repeats_truncation and job < len(earlier) else None
            return self.bath(state, job // len(levels), like, levels[job % len(levels)])

        solvers = [solver for solver in self.site_solvers for _ in levels]
        results = list(side_by_side(solvers, bath, effort) or ())
        while (job := len(results)) < len(self.cell.solved) * len(levels):
            results.append(self.solve(bath(job), job // len(levels), effort))
        if disorder is None:
            return tuple(results)
        count, scale = len(levels), self.cell.sites.scale
        return tuple(
            DisorderAverage.of(results[i * count :][:count], disorder, self.bath(state, i), scale)
            for i in range(len(self.cell.solved))
        )

    def _dressed(self, impurities: Sequence[AnyResult], v_dc: np.ndarray) -> DressedLattice:
        cell, first = self.cell, impurities[0]
        omega, own = np.unique(np.concatenate([result.omega for result in impurities])), []
        for index, result in enumerate(impurities):
            static = result.model.one_body() - v_dc[index] * np.eye(result.model.flavours)
            if cell.sites.is_paired:
                table = with_holes(static[::2, ::2]) + paired_self_energy(result)
            else:
                table = static + result.self_energy
            # A solver that treats its channels one after the other splits equivalent ones slightly.
            table = cell.symmetric_part(index, table) + 0j
            is_alone = len(impurities) == 1
            own.append(table if is_alone else on_axis(result.omega, table, omega, cell.sites.scale))
        shifted_sigmas = on_all_sites(cell.equivalents, own)
        options = first.temperature, first.model.is_constrained, cell.opposites
        return DressedLattice(cell.sites, omega, shifted_sigmas, *options)

    def _on_own_mesh(self, state: State, impurities: Sequence[AnyResult]) -> State:
        """The first iteration chooses the mesh. A checkpoint may know other symmetries."""
        cell, sites = self.cell, self.cell.sites
        if state.history is not None and np.array_equal(state.basis, cell.basis):
            return state
        resolution, models = min(map(resolution_of, impurities)), [r.model for r in impurities]
        local = max(np.abs(m.interaction()).max() + np.abs(m.one_body()).max() for m in models)
        local += np.abs(state.double_counting).max(initial=0)
        local += max(abs(level) for level, _ in self._layout.disorder or [[0.0, 1.0]])
        bands = sites.lattice.extent + np.abs(sites.local).max()
        top = _MESH_REACH * (bands + local + abs(state.mu) + impurities[0].temperature)
        mesh = LoopMesh(LoopMesh.nodes(resolution, top), resolution, cell, state.mu)
        gamma = mesh.project(state.omega, cell.columns(state.by_site(cell.sizes)))
        shifts = 1 + len(cell.solved) * cell.double_counting.follows_charge
        chosen: dict[str, Any] = {
            "omega": mesh.omega,
            "resolution": resolution,
            "basis": cell.basis,
        }
        return replace(state, gamma=gamma, history=History.empty(gamma.size + shifts), **chosen)

    def _holds_mu(self, mu: float, impurities: Sequence[AnyResult]) -> bool:
        """Where it is exact, rounding in the lattice's filling must not move it."""
        cell, sites = self.cell, self.cell.sites
        is_half = cell.filling == sites.given.orbitals and not len(sites.ligands)
        is_half = is_half and all(map(is_half_filled, impurities))
        return is_half or cell.is_particle_hole_symmetric(mu) or not sites.hopping

    def _mixed(
        self,
        state: State,
        mesh: LoopMesh,
        small: Asymmetries,
        change: np.ndarray,
        shifts: np.ndarray,
        cause: _Jump,
    ) -> State:
        """`shifts` are those of mu and, if it follows the charge, of the double counting."""
        sites, seen = self.cell.sites, mesh.measure(state.gamma + change)

        def table(vector: np.ndarray) -> np.ndarray:
            return vector[: change.size].reshape(change.shape)

        def measure(vector: np.ndarray) -> np.ndarray:
            energies = vector[change.size :] / (sites.scale * small.doping)
            return np.append(seen(small.magnified(table(vector))), energies)

        def admissible(vector: np.ndarray) -> bool:
            negative = mesh.weight(mesh.negative_part(table(vector)))
            return negative <= _NEGATIVE_SHARE * mesh.weight(change)

        assert state.history is not None
        energies = np.append(state.mu, state.double_counting)
        current, residual = (
            np.append(state.gamma, energies[: len(shifts)]),
            np.append(change, shifts),
        )
        history, last = state.history, state.history.residuals[-1:]
        has_grown = any(
            np.linalg.norm(measure(residual)) > np.linalg.norm(measure(r)) for r in last
        )
        # A jump is no slope. But one of the truncation that is too small to show does no harm.
        if len(last) and (cause is _Jump.SOLVER or (has_grown and cause is not _Jump.NONE)):
            history = history.moved_to(current, residual)
            state = replace(state, jumps=state.jumps + (cause is _Jump.CHAIN))
        else:
            history = history.extended(current, residual, self._depth, measure)
        proposal = propose(history, self._mixing, measure, admissible)
        energies[: len(shifts)] = proposal[change.size :]
        plain = state.gamma + self._mixing * change
        # With a moment, the plain step overshoots and a good one lies far from it.
        spins = (plain @ diagonal(state.basis).real).reshape(len(plain), -1, 1 + sites.spinful)
        has_moment = self.cell.order != "paramagnetic" or bool(np.ptp(spins, axis=2).any())
        gamma = mesh.symmetrized(mesh.trusted(table(proposal), plain, state.gamma, has_moment))
        state = replace(state, history=history, gain=history.gain(measure, state.gain))
        return replace(state, gamma=gamma, mu=float(energies[0]), double_counting=energies[1:])


def _with_band_edge(state: State) -> State:
    """The solver's grid stays put until Gamma outgrows it: adaptive widths react to every move."""
    columns = state.gamma[:, diagonal(state.basis).any(axis=1)]
    edge = max(Continuum(state.omega, column).band_edge for column in columns.T)
    if abs(edge - state.band_edge) > _EDGE_DRIFT * edge:
        return replace(state, band_edge=edge, repeats_truncation=False, jumps=0)
    if state.jumps < _MOST_JUMPS:
        return state
    # The fixed point lies on a jump of the solver's output. On another grid that is elsewhere.
    moved = state.band_edge * (1 + _EDGE_DRIFT / 4)
    history = state.history and History.empty(state.history.states.shape[1])
    return replace(state.afresh(), band_edge=moved, history=history)
