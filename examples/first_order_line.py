"""The first-order line of the Mott transition, against Clausius and Clapeyron. About five minutes.

Along the line both phases have one free energy, so dU/dT is the jump of the entropy over that of
the double occupancy.
"""

import logging

import numpy as np

from adanrg.dmft import DMFT, Bethe, PhaseDiagram, Scan
from adanrg.solver import Anderson, NRGSolver

logging.basicConfig(level=logging.INFO, format="%(relativeCreated)8d ms  %(message)s")
loop = DMFT(Bethe(), NRGSolver(Anderson(2.4), susceptibilities=False), filling=1)
scan = Scan(loop, "U", [2.39, 2.43, 2.47, 2.8], both_ways=True)
diagram = PhaseDiagram(scan, "temperature", [0.011, 0.015]).run(checkpoint="first_order_line.h5")
diagram.plot().savefig("first_order_line.png", dpi=70)


def jump(name):
    """From the metal to the insulator, on the line."""
    rows = zip(diagram.backward(name) - diagram[name], diagram.coexistence, strict=True)
    fits = [np.polyfit(diagram.values[both], row[both], 1) for row, both in rows]
    return np.array([np.polyval(fit, U) for fit, U in zip(fits, diagram.transition, strict=True)])


slope = (np.diff(diagram.transition) / np.diff(diagram.branch_values)).item()
expected = np.mean(jump("entropy") / jump("double_occupancy"))
print(f"U_c = {diagram.transition.round(4)} at T = {diagram.branch_values}")
print(f"dU/dT = {slope:.2f}, and from the jumps {expected:.2f}")
print("the line ends near U = {:.2f}, T = {:.3f}".format(*diagram.end_point))
assert diagram.converged
assert abs(slope / expected - 1) < 0.1
