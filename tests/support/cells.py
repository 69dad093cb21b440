"""Lattices with a given self-energy, and what a loop makes of its cell."""

import numpy as np
from scipy.integrate import trapezoid

from adanrg.core.numerics.matrices import diagonal_matrices
from adanrg.dmft import DMFT, TightBinding
from adanrg.dmft.iteration.mesh import LoopMesh
from adanrg.dmft.lattices.dressed import DressedLattice
from adanrg.dmft.lattices.sites import Sites
from adanrg.dmft.loop import Run
from adanrg.solver import Kanamori, NRGSolver


def cell_of(lattice, model, **options):
    solvers = [NRGSolver(each, workers=1) for each in np.ravel(model)]
    return Run(DMFT(lattice, solvers, **({"mu": 0.1} | options))).iteration.cell


def dressed(lattice, sigma, temperature, staggered=None, orbitals=1, **layout):
    """`sigma` gives (n,) or (n, orbitals), for every site. A `staggered` field splits the spins."""
    omega = LoopMesh.nodes(temperature or 1e-6, 30)
    order = "paramagnetic" if staggered is None else "antiferromagnetic"
    sites = Sites.of(lattice, Kanamori(orbitals, 0, 0), order=order, **layout)
    table = np.repeat(sigma(omega).reshape(len(omega), -1) * np.ones(orbitals), 2, axis=1) + 0j
    field = (staggered or 0) * np.tile([1, -1], orbitals)
    shifted_sigmas = [diagonal_matrices(table + (-1) ** i * field) for i in range(len(sites))]
    return DressedLattice(sites, omega, shifted_sigmas, temperature)


def square(t_prime=0.0, t=0.25):
    return {(1, 0): -t, (0, 1): -t, (1, 1): -t_prime, (1, -1): -t_prime}


def checkerboard(t_prime=0.0, stagger=0.0, t=0.25, **options):
    """The square lattice with two sites in its cell, written out by hand."""
    hop, same = np.array([[0, 0], [-t, 0]]), -t_prime * np.eye(2)
    terms = {(0, 0): hop + hop.T + np.diag([stagger, -stagger]), (1, 1): hop}
    terms |= {(1, 0): hop + same, (0, 1): hop + same}
    return TightBinding(terms, cell=[[1, 1], [1, -1]], positions=[[0, 0], [1, 0]], **options)


def copper_oxide(level=-1.0, t=0.5, t_pp=0.15, **options):
    """One d orbital at the origin, and a p orbital on each bond."""
    terms = {R: np.zeros((3, 3)) for R in [(0, 0), (1, 0), (0, 1), (1, -1)]}
    terms[0, 0][:] = [[0, t, -t], [t, level, -t_pp], [-t, -t_pp, level]]
    terms[1, 0][1] = -t, 0, t_pp
    terms[0, 1][2] = t, t_pp, 0
    terms[1, -1][1, 2] = -t_pp
    places = [[0, 0], [0.5, 0], [0, 0.5]]
    return TightBinding(terms, cell=np.eye(2), positions=places, **options)


def zone(points, dimensions=2):
    axis = 2 * np.pi * (np.arange(points) + 0.31) / points
    return np.stack(np.meshgrid(*[axis] * dimensions), -1).reshape(-1, dimensions)


def distance(solution, other, flavour=0, other_flavour=0):
    """The integrated difference of two spectra."""
    omega = np.union1d(solution.omega, other.omega)
    mine = np.interp(omega, solution.omega, solution.spectral[:, flavour])
    theirs = np.interp(omega, other.omega, other.spectral[:, other_flavour])
    return trapezoid(np.abs(mine - theirs), omega)
