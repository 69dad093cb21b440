"""The Neel temperature from the paramagnet's susceptibility, against ordered loops.

Below a mean-field transition, the square of the moment falls linearly to zero. About two minutes.
"""

import logging

import numpy as np

from adanrg.dmft import DMFT, Bethe, Scan, ordering_temperature
from adanrg.solver import Anderson, NRGSolver

logging.basicConfig(level=logging.INFO, format="%(relativeCreated)8d ms  %(message)s")
solver = NRGSolver(Anderson(U=2.0), temperature=0.12, susceptibilities=False)
neel = ordering_temperature(DMFT(Bethe(), solver, mu=1.0), q=[0.5])

temperatures = neel * np.array([0.85, 0.9, 0.95])
ordered = DMFT(Bethe(), solver, mu=1.0, order="antiferromagnetic")
moments = Scan(ordered, "temperature", temperatures).run()["staggered_moment"]
melting = np.polyval(np.polyfit(moments**2, temperatures, 2), 0)
print(f"T_N = {neel:.4f} ± {neel.error:.4f}, and the moment vanishes at {melting:.4f}")
assert abs(neel / melting - 1) < 0.02
