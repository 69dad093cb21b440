"""Error against time for several channels, over Lambda, n_z and the work that a shell may take.

python benchmarks/channels.py [LOOP.h5]

Without a file, two uncoupled orbitals are compared with one channel. With the file of a loop, its
last impurity is solved again, and Sigma is compared with that of the last and largest row.
"""

import sys
import warnings

import numpy as np
from common import cpu_seconds, warm_up

from adanrg.dmft import Solution
from adanrg.solver import AccuracyWarning, Anderson, Hybridization, Kanamori, NRGSolver
from adanrg.solver.bath.hybridization import adjusted
from adanrg.solver.problem import defaults

TWO = [(4, 8, 1.5e9), (6, 6, 1.5e9), (8, 8, 1.5e9), (8, 8, 6e9), (9, 12, 1.5e9), (14, 12, 1.5e9)]
MORE = [(6, 4, 1.5e9), (6, 4, 1.2e10), (12, 6, 1.5e9), (12, 6, 1.2e10), (16, 6, 5e9), (8, 4, 1e11)]
OPTIONS = {"susceptibilities": False, "workers": 1}


def solved(model, temperature, bath, rows):
    for row in rows:
        defaults._BY_CHANNELS = (defaults._BY_CHANNELS[0], row, row)
        start = cpu_seconds()
        result = NRGSolver(model, temperature, **OPTIONS).solve(bath)
        label = "| {} | {} | {:.1e} |".format(*row)
        yield f"{label} {cpu_seconds() - start:.1f} s | {len(result.warnings)} warnings |", result


warnings.simplefilter("ignore", AccuracyWarning)
warm_up()
if sys.argv[1:]:
    last = Solution.load(sys.argv[1]).impurity
    runs = list(solved(last.model, last.temperature, adjusted(last.hybridization), MORE))
    rates = [result.matsubara(2).self_energy.diagonal(0, 1, 2).imag for _, result in runs]
    for (label, _), rate in zip(runs, rates, strict=True):
        print(f"{label} Im Sigma {np.abs(rate / rates[-1] - 1).max():.1%} |")
else:
    bath, omega = Hybridization.flat(0.04), np.linspace(0.08, 0.7, 600) * np.c_[[-1, 1]]
    one = NRGSolver(Anderson(0.5, -0.2), 2e-3, n_z=12, **OPTIONS).solve(bath)
    peaks = np.interp(omega, one.omega, one.spectral[:, 0])
    for label, two in solved(Kanamori(2, 0.5, 0, -0.2, U_prime=0), 2e-3, bath, TWO):
        miss = np.abs(np.interp(omega, two.omega, two.spectral[:, 0]) - peaks).max() / peaks.max()
        ratio = two.quasiparticle_weight[0] / one.quasiparticle_weight[0]
        print(f"{label} Hubbard peaks {miss:.1%} | Z {ratio - 1:.1%} |", flush=True)
