"""The current through a quantum dot between two superconductors, against their phase difference."""

import matplotlib.pyplot as plt
import numpy as np

from adanrg.solver import Anderson, Hybridization, NRGSolver, Sweep

leads = Hybridization.bcs([0.4, 0.4], gap=1.0, half_bandwidth=100)
solver = NRGSolver(Anderson(U=2.0, eps=-1.0), susceptibilities=False)
sweep = Sweep(solver, leads, "phase[0]", np.linspace(0, np.pi, 17)).run()
phase, current = sweep.values / np.pi, sweep["supercurrent"][:, 0]
energies, spins = sweep.subgap.energies, sweep.subgap.spins

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for spin, name, colour in ((0, "singlet", "C0"), (0.5, "doublet", "C3")):
    own = spins[:, 0] == spin
    left.plot(phase[own], current[own], "o-", color=colour, label=name)
    point, level = np.nonzero(spins == spin)
    right.plot(phase[point], energies[point, level], "o", color=colour)
left.axhline(0, color="gray", linewidth=0.5)
left.set(xlabel="φ / π", ylabel="current / (2e gap / ħ)")
left.legend(title="ground state")
right.set(xlabel="φ / π", ylabel="energy / gap")
figure.savefig("zero_pi_junction.png", dpi=90)

print("the ground state is a doublet from φ / π =", phase[spins[:, 0] > 0][0])
assert {*spins[:, 0]} == {0, 0.5}
assert np.array_equal(current[1:-1] < 0, spins[1:-1, 0] > 0)
