"""A cluster of two patches in k, for a doped square lattice, against CT-HYB. About two minutes.

The model is that of Ferrero et al., Phys. Rev. B 80, 064501, and the numbers are from the tutorial
on it in TRIQS/tutorials.
"""

import logging

import numpy as np

from adanrg.dmft import DMFT, Bands, Tabulated
from adanrg.solver import Kanamori, NRGSolver

MONTE_CARLO = np.array([0.334 - 0.022j, 1.162 - 0.132j])  # Sigma(i omega_0) on each patch
t, t_prime, U, side = 0.25, -0.075, 2.5, np.pi / 2**0.5

# Points in a quarter of the zone, with one edge of their cells on the border of the inner patch.
edges = np.append(np.linspace(0, side, 1415)[:-1], np.linspace(side, np.pi, 587))
k, area = (edges[1:] + edges[:-1]) / 2, np.outer(np.diff(edges), np.diff(edges))
energy = -2 * t * np.add.outer(np.cos(k), np.cos(k)) - 4 * t_prime * np.outer(np.cos(k), np.cos(k))
inner = np.outer(k < side, k < side)


def band(patch):
    dos, bins = np.histogram(energy[patch], 400, weights=area[patch], density=True)
    middles = bins[0] + (bins[1] - bins[0]) * np.arange(-0.5, len(bins))
    return Tabulated(middles, np.pad(dos, 1))


# U on each of the two sites (inner ± outer) / √2, written in the patches.
model = Kanamori(2, U=U / 2, J=U / 2, U_prime=U / 2)
logging.basicConfig(level=logging.INFO, format="%(relativeCreated)8d ms  %(message)s")
solver = NRGSolver(model, temperature=0.005)
loop = DMFT(Bands([band(inner), band(~inner)]), solver, mu=0.504525)
solution = loop.run(checkpoint="two_patches.h5")

sigma = solution.impurity.matsubara(1).self_energy[0].diagonal()[::2]
print(f"Sigma(i omega_0): {sigma.round(3)}, and from CT-HYB {MONTE_CARLO}")
print(f"a site holds {solution.filling / 2:.4f} electrons")
assert solution.converged
assert not solution.warnings
# The published run has 0.920 electrons. In our bath CT-HYB finds 0.915, and Re Sigma follows that.
assert np.abs(sigma - MONTE_CARLO).max() < 0.025
