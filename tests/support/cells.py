"""Lattices with a given self-energy, and what a loop makes of its cell."""

import numpy as np

from adanrg.dmft import DMFT
from adanrg.dmft.iteration.mesh import LoopMesh
from adanrg.dmft.lattices.dressed import DressedLattice
from adanrg.dmft.lattices.sites import Sites
from adanrg.dmft.loop import Run
from adanrg.solver import Kanamori, NRGSolver
from adanrg.solver.numerics.matrices import diagonal_matrices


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
    potentials = [diagonal_matrices(table + (-1) ** i * field) for i in range(len(sites))]
    return DressedLattice(sites, omega, potentials, temperature)
