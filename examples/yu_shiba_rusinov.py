"""The levels that a quantum dot puts into a superconductor's gap, against its gate voltage."""

import matplotlib.pyplot as plt
import numpy as np

from adanrg.solver import Anderson, Hybridization, NRGSolver, Sweep

lead = Hybridization.bcs(0.4, gap=1.0, half_bandwidth=100)
solver = NRGSolver(Anderson(U=2.0), susceptibilities=False)
sweep = Sweep(solver, lead, "eps", np.linspace(0.2, -1.0, 9)).run()
centre = sweep.last

figure, (levels, spectrum) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
poles, weights = sweep.subgap.poles, sweep.subgap.weights[..., 0]
gate = np.broadcast_to(sweep.values[:, None] + 1, poles.shape)
colours = np.where(sweep.subgap.spins[:, :1] + 0 * poles > 0, "C3", "C0").ravel()
for sign in (1, -1):  # the other half follows from particle-hole symmetry
    levels.scatter(sign * gate.ravel(), sign * poles.ravel(), 150 * weights.ravel(), colours)
levels.set(xlabel="eps + U/2", ylabel="pole / gap", ylim=(-1, 1))
levels.set_title("Ground state: singlet (blue), doublet (red)")

outside = np.abs(centre.omega) >= 1
spectrum.plot(centre.omega, centre.spectral[:, 0] * outside, label="continuum")
spectrum.vlines(centre.subgap.poles, 0, centre.subgap.weights[:, 0], "C3", label="weights of poles")
spectrum.set(xlabel="ω / gap", ylabel="A(ω)", xlim=(-4, 4), ylim=(0, 0.22), title="eps = −U/2")
spectrum.legend(ncols=2)
figure.savefig("yu_shiba_rusinov.png", dpi=90)

print(f"the singlet lies {centre.subgap.energies[1]:.5f} gaps above the doublet")
assert abs(centre.subgap.energies[1] - 0.174387) < 5e-4  # from rokzitko/qdjj_solver
assert sweep.subgap.spins[[0, -1], 0].tolist() == [0, 0.5]
