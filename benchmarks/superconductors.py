"""Default solves of one dot on superconducting leads, beside the same dot on a normal lead.

python benchmarks/superconductors.py
"""

import time

from adanrg.solver import Anderson, Hybridization, NRGSolver

LEAD = Hybridization.bcs(0.4, 1.0, 0.0, 100)
JUNCTION = Hybridization.bcs([0.2, 0.2], 1.0, [0.9, -0.9], 100)
CASES = {
    "normal lead": (Anderson(2, -0.5), Hybridization.flat(0.4, 100), 0),
    "one lead, half filled": (Anderson(2, -1), LEAD, 0),
    "junction": (Anderson(2, -0.5), JUNCTION, 0),
    "junction, T = 0.1": (Anderson(2, -0.5), JUNCTION, 0.1),
    "junction in a field": (Anderson(2, -0.5, 0.03), JUNCTION, 0),
    "unequal gaps": (Anderson(2, -0.5), Hybridization.bcs(0.2, [1, 1.5], [0.9, -0.9], 100), 0),
}

for model, bath, temperature in CASES.values():  # to compile, and to start the workers
    NRGSolver(model, temperature, n_z=2, n_keep=250, Lambda=10).solve(bath)
seconds = []
for name, (model, bath, temperature) in CASES.items():
    start = time.perf_counter()
    NRGSolver(model, temperature).solve(bath)
    seconds.append(time.perf_counter() - start)
    print(f"{name}: {seconds[-1]:.1f} s, {seconds[-1] / seconds[0]:.2f} of the first", flush=True)
