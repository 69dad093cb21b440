"""First guesses."""

import hashlib

import numpy as np

from adanrg.dmft.iteration.atomic import atomic_mu
from adanrg.dmft.iteration.cell import Cell, flipped
from adanrg.dmft.iteration.hartree import Hartree
from adanrg.dmft.iteration.mesh import LoopMesh
from adanrg.dmft.iteration.snapshot import Snapshot
from adanrg.dmft.iteration.state import State
from adanrg.dmft.lattices.dressed import DressedLattice
from adanrg.dmft.protocol import SolverInLoop
from adanrg.solver.numerics.matrices import diagonal, gamma_of

STARTS = ("metal", "insulator")
_SEED = 0.5  # the staggered field of the first iteration, in units of the hopping
_ORDERED = 0.02  # a staggered moment that needs no seed
_NODES = np.arange(-1000, 1001) / 999.5

Origin = str | Snapshot | State


def first_state(start: str | Snapshot, cell: Cell, mu: float | None, solver: SolverInLoop) -> State:
    """Exactly one of `mu` and the cell's filling is given."""
    lattice, hartree = cell.lattice, cell.hartree
    if mu is None:
        mu = _first_mu(start, cell, solver)
    if cell.is_mirrored(mu):
        mu = hartree.centre
    seed, edge = _SEED * lattice.hopping * (lattice.sites > 1), 0.0
    if start == "insulator" or not lattice.hopping:
        omega, gamma = np.array([-1.0, 1.0]) * lattice.scale, np.zeros((2, len(cell.basis)))
    elif isinstance(start, Snapshot):
        omega, edge = start.following.omega, start.following.band_edge
        gamma = cell.columns(_carried_over(start, cell))
        seed *= abs(start.staggered_moment) <= _ORDERED
    else:
        omega, gamma = _free_bath(cell, mu)
    # Mirroring needs a symmetric mesh.
    nodes = np.union1d(omega, -omega)
    gamma = np.column_stack([np.interp(nodes, omega, column, 0, 0) for column in gamma.T])
    gamma = LoopMesh(nodes, lattice.scale, cell, mu).admitted(gamma)
    return State(nodes, gamma, mu, seed, band_edge=edge, basis=cell.basis)


def label(origin: Origin) -> str:
    """Tells one start from another in a checkpoint."""
    if isinstance(origin, str):
        return origin
    state = origin.following if isinstance(origin, Snapshot) else origin
    return "solution " + hashlib.sha256(state.gamma.tobytes()).hexdigest()[:12]


def _first_mu(start: str | Snapshot, cell: Cell, solver: SolverInLoop) -> float:
    """That of Hartree theory, plus what correlations added on this side of half filling."""
    filling, flavours = cell.filling, cell.model.flavours
    assert filling is not None
    if not cell.lattice.hopping:
        return atomic_mu(cell.model, cell.local, filling, solver.temperature)
    mu = cell.hartree.mu(filling / flavours)
    if isinstance(start, Snapshot) and start.dressed.lattice.hopping:
        old = (start.problem["filling"] or start.filling) / start.model.flavours
        if np.sign(old - 0.5) == np.sign(filling / flavours - 0.5):
            before = Hartree(start.dressed.lattice, start.model)
            mu += start.mu - before.mu(float(np.clip(old, 1e-3, 1 - 1e-3)))
    return mu


def _free_bath(cell: Cell, mu: float) -> tuple[np.ndarray, np.ndarray]:
    """That of the lattice in Hartree theory, on a mesh that finds its singularities."""
    hartree, flavours = cell.hartree, cell.model.flavours
    fraction = hartree.fraction(mu) if cell.filling is None else cell.filling / flavours
    level = hartree.fermi_level(fraction) + (mu - hartree.mu(fraction)) * (cell.filling is None)
    omega = _NODES * hartree.reach(fraction, level)
    shifted = hartree.levels(fraction) - cell.local - level * np.eye(flavours)
    shape = len(omega), cell.lattice.sites, flavours, flavours
    potential = np.broadcast_to(cell.symmetric_part(shifted) + 0j, shape)
    omega, _, delta = DressedLattice(cell.lattice, omega, potential, 0).resolved(omega, 0)
    return omega, cell.columns(gamma_of(delta))


def _carried_over(start: Snapshot, cell: Cell) -> np.ndarray:
    """The earlier Gamma, as (frequency, site, F, F) of the new problem."""
    gamma, sites = start.following.by_site(start.model.flavours), cell.lattice.sites
    if gamma.shape[1] < start.dressed.lattice.sites:
        gamma = np.concatenate([gamma, flipped(gamma)], axis=1)
    if gamma.shape[1] != sites:
        gamma = np.repeat(gamma.mean(axis=1, keepdims=True), sites, axis=1)
    if (flavours := cell.model.flavours) != start.model.flavours:
        gamma = diagonal(gamma).mean(axis=2)[..., None, None] * np.eye(flavours)
    return (gamma + flipped(gamma[:, ::-1])) / 2 if cell.flips_spin else gamma
