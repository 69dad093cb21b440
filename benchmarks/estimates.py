"""`estimate` over the real time and peak memory, each solve on one core in a new process.

python benchmarks/estimates.py [CASE ...]
"""

import resource
import subprocess
import sys
import time

import numpy as np
from common import warm_up

from adanrg.solver import Anderson, Holstein, HubbardHund, Hybridization, Kanamori, Kondo, NRGSolver

OMEGA = np.linspace(-1, 1, 201)
ROUND = Hybridization(OMEGA, 0.1 * np.sqrt(1 - OMEGA**2))
TILTED = Hybridization([-1, 1], [[0.1, 0.05], [0.1, 0.2]], [[0, 0.05j], [-0.05j, 0.1]])
LEAD = Hybridization.bcs(0.3, gap=1, half_bandwidth=50)
# Of these, only the complex one had a part in fitting the estimate.
CASES = {
    "half_filled": (Anderson(0.8, -0.4), 1e-4, ROUND, {}),
    "field": (Anderson(0.8, -0.3, 0.02), 1e-2, ROUND, {}),
    "paper": (Anderson(0.8, -0.3), 1e-5, ROUND, {"Lambda": 2, "n_z": 1, "n_keep": 800}),
    "complex": (Anderson(0.6, -0.2), 1e-4, TILTED, {"n_z": 2, "n_keep": 300}),
    "kondo": (Kondo(0.25), 0, ROUND, {}),
    "phonon": (Holstein(0.3, -0.1, 0.06, 0.1), 1e-3, ROUND, {"n_z": 4}),
    "superconductor": (Anderson(1.5, -0.6), 0.05, LEAD, {}),
    "two_orbitals": (Kanamori(2, 0.8, 0.1, [-0.5, -0.4]), 1e-3, ROUND, {"n_z": 2}),
    "su4": (HubbardHund(2, 0.8, 0, -0.4), 1e-4, ROUND, {}),
    "three_orbitals": (HubbardHund(3, 0.8, 0.1, -1.0), 1e-2, ROUND, {"n_z": 2}),
}

if len(sys.argv) == 2:
    model, temperature, bath, settings = CASES[sys.argv[1]]
    warm_up()
    solver = NRGSolver(model, temperature, workers=1, **settings)
    solver.replace(n_z=1, n_keep=100, sites=6).solve(bath)  # compiles what a complex problem needs
    cost, start = solver.estimate(bath), time.perf_counter()
    solver.solve(bath)
    seconds = time.perf_counter() - start
    memory = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    ratios = f"{cost.seconds / seconds:.2f} | {memory / 1e6:.0f} | {cost.memory / memory:.2f}"
    print(f"| {sys.argv[1]} | {seconds:.1f} | {ratios} |")
else:
    print("| Case | Seconds | Estimate over that | MB | Estimate over that |", flush=True)
    for name in sys.argv[1:] or CASES:
        subprocess.run([sys.executable, __file__, name], check=True)
