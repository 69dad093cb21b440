"""The first bath of a loop: from Hartree theory, the atom, a solution, or the trend of a scan."""

import hashlib
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from adanrg.core.errors import InputError
from adanrg.core.numerics.matrices import diagonal, gamma_of
from adanrg.dmft.iteration.cell import Cell
from adanrg.dmft.iteration.equivalence import on_all_sites
from adanrg.dmft.iteration.hartree import Guess, Hartree
from adanrg.dmft.iteration.mesh import LoopMesh
from adanrg.dmft.iteration.pairing import PARTS
from adanrg.dmft.iteration.snapshot import Snapshot
from adanrg.dmft.iteration.state import State
from adanrg.dmft.lattices.dressed import DressedLattice
from adanrg.dmft.lattices.nambu import with_holes
from adanrg.dmft.protocol import SolverInLoop

STARTS = ("metal", "insulator")
_SEED = 0.5  # the field of the first iteration that seeds order, in units of the hopping
_ORDERED = 0.02  # a moment that needs no seed
_NODES = np.arange(-1000, 1001) / 999.5

Origin = str | Snapshot | State
_COLD = 1e-9  # of the levels' spread: stands in for T = 0
_LONGEST_STEP = 2.0  # in units of the step between the two points
_SMOOTH = 0.3  # the largest change of the bath, measured as the residual is, that counts as a trend


def first_state(start: str | Snapshot, cell: Cell, mu: float | None, solver: SolverInLoop) -> State:
    """Exactly one of `mu` and the cell's filling is given."""
    sites, hartree = cell.sites, cell.hartree
    guess = hartree.guess(mu, cell.filling)
    charges = guess.fraction * cell.site_sizes
    if mu is None:
        mu = _first_mu(start, cell, guess, solver)
    if isinstance(start, Snapshot) and len(start.equivalents) == len(sites):
        charges = start.charges
    charges = charges if cell.fixed_charges is None else cell.fixed_charges
    if cell.is_particle_hole_symmetric(mu):
        mu, charges = hartree.centre, cell.site_sizes / 2
    seed, edge = _SEED * sites.hopping * (cell.order != "paramagnetic"), 0.0
    if sites.is_paired and not (
        isinstance(start, Snapshot) and np.abs(start.pairing).max() > _ORDERED
    ):
        omega, gamma = _free_bath(cell, guess, max(guess.gap, seed))
    elif start == "insulator" or not sites.hopping:
        omega, gamma = np.array([-1.0, 1.0]) * sites.scale, np.zeros((2, len(cell.basis)))
    elif isinstance(start, Snapshot):
        omega, edge = start.following.omega, start.following.band_edge
        gamma = cell.columns(cell.means(_carried_over(start, cell)))
        is_alike = cell.order != "antiferromagnetic" or start.sites.signs == sites.signs
        seed *= not (is_alike and abs(start.ordered_moment(cell.order)) > _ORDERED)
    else:
        omega, gamma = _free_bath(cell, guess)
    seed *= not sites.is_paired  # no field acts on pairs: the first bath has them
    # Mirroring needs a symmetric mesh.
    nodes = np.union1d(omega, -omega)
    gamma = np.column_stack([np.interp(nodes, omega, column, 0, 0) for column in gamma.T])
    gamma = LoopMesh(nodes, sites.scale, cell, mu).admitted(gamma)
    shifts = cell.double_counting.potentials(charges)[cell.solved]
    return State(nodes, gamma, mu, cell.basis, seed, band_edge=edge, double_counting=shifts)


def label(origin: Origin) -> str:
    """Tells one start from another in a checkpoint."""
    if isinstance(origin, str):
        return origin
    state = origin.following if isinstance(origin, Snapshot) else origin
    return "solution " + hashlib.sha256(state.gamma.tobytes()).hexdigest()[:12]


def _first_mu(start: str | Snapshot, cell: Cell, guess: Guess, solver: SolverInLoop) -> float:
    """That of Hartree theory, plus what correlations added on this side of half filling."""
    sites, filling = cell.sites, cell.filling
    assert filling is not None
    if not sites.hopping:
        model, shift = cell.models[0], cell.double_counting.potentials(np.array(filling))[0]
        return atomic_mu(model, cell.levels[0], filling, solver.temperature) - shift
    if not (isinstance(start, Snapshot) and start.sites.hopping):
        return guess.mu
    flavours = start.sites.given.flavours
    old = np.clip(start.problem["filling"] or start.filling, 1e-3 * flavours, (1 - 1e-3) * flavours)
    before = Hartree(start.sites, start.models, start.double_counting).guess(None, float(old))
    same_side = np.sign(before.fraction - 0.5) == np.sign(guess.fraction - 0.5)
    return guess.mu + (start.mu - before.mu) * bool(same_side or len(sites.ligands))


def _free_bath(cell: Cell, guess: Guess, gap: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """That of the lattice in Hartree theory, on a mesh that finds its singularities."""
    omega, given = _NODES * (cell.hartree.reach(guess) + gap), cell.sites.given
    fields = [(guess.levels - given.local)[np.ix_(own, own)] + 0j for own in given.members]
    if cell.sites.is_paired:
        given, ups = cell.sites, [field[::2, ::2] for field in fields]
        fields = [with_holes(up) - gap * np.kron(np.eye(len(up)), PARTS[-1]) for up in ups]
    shifted_sigmas = [np.broadcast_to(field, (len(omega), *field.shape)) for field in fields]
    dressed = DressedLattice(given, omega, shifted_sigmas, 0)
    omega, _, deltas = dressed.resolved(omega, guess.fermi_level)
    return omega, cell.columns(
        cell.means([gamma_of(delta) for delta in deltas] * cell.sites.copies)
    )


def _carried_over(start: Snapshot, cell: Cell) -> list[np.ndarray]:
    """The earlier Gamma, on every site of the new problem."""
    solved = start.following.by_site([result.model.flavours for result in start.impurities])
    gammas = on_all_sites(start.equivalents, solved)
    if not cell.sites.is_paired:
        gammas = [start.sites.electrons(gamma) for gamma in gammas]
    if len(gammas) != len(cell.sites) and len(start.sites.given) == len(cell.sites.given):
        count = len(cell.sites.given)
        gammas = [np.mean(gammas[site % count :: count], axis=0) for site in range(len(cell.sites))]
    elif len(gammas) != len(cell.sites):
        gammas = [np.mean(gammas, axis=0)] * len(cell.sites)
    return [
        gamma
        if gamma.shape[1] == size
        else diagonal(gamma).mean(axis=1)[:, None, None] * np.eye(size)
        for gamma, size in zip(gammas, cell.site_sizes, strict=True)
    ]


def atomic_mu(model: Any, levels: np.ndarray, filling: float, temperature: float) -> float:
    """For `model` with the one-body matrix `levels` added. In a gap at T = 0, its middle."""
    if not temperature and filling != round(filling):
        raise InputError(
            f"without hopping, the filling {filling:g} needs a temperature above 0: "
            "a site's ground state holds a whole number of electrons"
        )
    model = model.sized_for(temperature)
    whole = model.interaction() + model.space.bilinear(model.one_body() + levels)
    charges = np.sort(charge := model.space.charge.diagonal().real)
    sectors = (np.ix_(charge == n, charge == n) for n in np.unique(charge))
    energies = np.concatenate([np.linalg.eigvalsh(whole[sector]) for sector in sectors])
    if model.is_constrained:
        charges, energies = charges[charges < 2], energies[charges < 2]
    spread = np.ptp(energies) + temperature or 1.0
    temperature = temperature or _COLD * spread

    def imbalance(mu: float) -> float:
        # As a ratio of excess to lack, which does not flatten out in a gap.
        logs, excess = (mu * charges - energies) / temperature, charges - filling
        above, below = (logsumexp(logs[s], b=np.abs(excess[s])) for s in (excess > 0, excess < 0))
        return float(above - below)

    return brentq(imbalance, -100 * spread, 100 * spread, xtol=1e-300, maxiter=1000)


def extrapolated(
    plain: State, earlier: State, later: State, step: float, cell: Cell
) -> State | None:
    """`plain` is the start that `later` gives alone, and `step` the way from there, in units of the
    way from `earlier`. None if that is not safe.

    Towards the end of a phase a solution changes ever faster. So a straight line falls short of it,
    and stays on the side of the phase that it comes from.
    """
    is_alike = all(np.array_equal(each.basis, plain.basis) for each in (earlier, later))
    is_alike = is_alike and later.resolution > 0  # or it has no mesh of its own yet
    # A seed means that there is no order yet whose trend could be followed.
    if not (is_alike and 0 < step <= _LONGEST_STEP and cell.sites.hopping) or plain.staggered_field:
        return None
    mesh = LoopMesh(plain.omega, later.resolution, cell, plain.mu)
    change = plain.gamma - mesh.project(earlier.omega, earlier.gamma)
    if max(step, 1) * mesh.residual(plain.gamma, change) > _SMOOTH:
        return None
    gamma = mesh.trusted(plain.gamma + step * change, plain.gamma, plain.gamma, loose=False)
    start = replace(plain, gamma=mesh.admitted(gamma))
    if cell.is_particle_hole_symmetric(plain.mu):
        return start
    if cell.filling is not None:
        start = replace(start, mu=later.mu + step * (later.mu - earlier.mu))
    before, now = earlier.double_counting, later.double_counting
    if cell.double_counting.follows_charge and before.shape == now.shape:
        start = replace(start, double_counting=now + step * (now - before))
    return start
