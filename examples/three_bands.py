"""The three-band Hund metal against CT-HYB. About a minute on two cores.

Werner, Gull, Troyer and Millis, Phys. Rev. Lett. 101, 166405. Their values are read off a figure,
and good to 2 or 3%.
"""

import logging

import numpy as np

from adanrg.dmft import DMFT, Bethe
from adanrg.solver import Kanamori, NRGSolver

MONTE_CARLO = np.array([0.190, 0.416, 0.571])  # -Im Sigma at the first Matsubara frequencies

logging.basicConfig(level=logging.INFO, format="%(relativeCreated)8d ms  %(message)s")
solver = NRGSolver(Kanamori(3, U=8, J=4 / 3), temperature=0.02)
solution = DMFT(Bethe(2.0), solver, filling=1.6).run(checkpoint="three_bands.h5")

rate = -solution.impurity.matsubara(3).self_energy[:, 0, 0].imag
print(f"-Im Sigma(i omega_n): {rate.round(3)}, and from CT-HYB {MONTE_CARLO}")
print(f"mu = {solution.mu:.3f}")
assert solution.converged
assert not solution.warnings
# Finer settings give 0.197 for the first, so half of that distance lies in the published value.
assert (np.abs(rate / MONTE_CARLO - 1) < [0.06, 0.03, 0.03]).all()
