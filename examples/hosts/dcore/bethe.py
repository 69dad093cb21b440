"""Compare what DCore made of bethe.ini, in the current folder, with our own loop."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import trapezoid

from adanrg.dmft import DMFT, Bethe
from adanrg.solver import Anderson, NRGSolver

spin_up = np.load("bethe_sigma_iw.npz")["data0"]
theirs = spin_up[len(spin_up) // 2, 0, 0]
omega, spectral = np.loadtxt("post/dos.dat", usecols=(0, 1), unpack=True)
real_axis = np.load("post/sigma_w.npz")

solver = NRGSolver(Anderson(U=2), temperature=0.02, susceptibilities=False)
solution = DMFT(Bethe(), solver, mu=0.6).run()
assert solution.converged
ours = solution.impurity.matsubara(1).self_energy[0, 0, 0]
difference = spectral - np.interp(omega, solution.omega, solution.spectral[:, 0])
distance = trapezoid(np.abs(difference), omega)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
left.plot(omega, spectral, label="DCore")
left.plot(solution.omega, solution.spectral[:, 0], "--", label="our own loop")
left.set(xlim=(-3, 3.5), xlabel="ω", ylabel="A(ω)")
left.legend()
right.plot(real_axis["omega"], -real_axis["data0"][:, 0, 0].imag)
right.plot(solution.omega, -solution.self_energy[:, 0].imag, "--")
right.set(xlim=(-3, 3.5), xlabel="ω", ylabel="−Im Σ(ω)")
figure.savefig("dcore.png", dpi=90)

print(f"Sigma(i omega_0): {theirs:.4f} in DCore, and {ours:.4f} in our loop")
print(f"the spectra differ by {distance:.3f}, integrated")
assert abs(theirs - ours) < 0.01 * abs(ours)
assert distance < 0.05
