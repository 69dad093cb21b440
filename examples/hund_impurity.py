"""Two electrons in three orbitals: Hund's coupling screens the orbitals long before the spin."""

import matplotlib.pyplot as plt
import numpy as np

from adanrg.solver import Hybridization, Kanamori, NRGSolver, c, c_dag

half = sum(1j * c_dag(0, s) * c(1, s) for s in ("up", "dn"))
model = Kanamori(3, U=0.5, J=0.1, eps=-0.31)
correlators = {"L_z": half + half.dagger}
solver = NRGSolver(model, temperature=1e-6, correlators=correlators)
band = np.linspace(-1, 1, 401)
bath = Hybridization(band, 0.024 * np.sqrt(1 - band**2))
print(solver.estimate(bath))
result = solver.solve(bath)
print(f"filling {result.occupation.sum():.3f}, Z = {result.quasiparticle_weight[0]:.4f}")

omega, orbital = result.omega, -result.correlators["L_z"].imag
# Friedel's rule counts the charge that the impurity displaces in the bath too: -G dDelta/dz.
nu = np.geomspace(1e-6, 1e3, 400)
slope = np.gradient(bath.delta(1j * nu), 1j * nu)
green = (result.spectral[:, 0] / (1j * nu[:, None] - omega)) @ np.gradient(omega)
displaced = result.occupation[0] - (green * slope).real @ np.gradient(nu) / np.pi
friedel, height = np.sin(np.pi * displaced) ** 2, result.t_matrix[omega == 0, 0].item()
print(f"T(0) = {height:.3f}, where Friedel's sum rule gives {friedel:.3f}")
assert abs(height / friedel - 1) < 0.02
assert omega[np.argmax(orbital)] > 3 * result.kondo_temperature

figure, (spectrum, response) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for side, label in ((omega > 1e-6, "ω > 0"), (omega < -1e-6, "ω < 0")):
    spectrum.semilogx(np.abs(omega[side]), result.spectral[side, 0], label=label)
spectrum.set(xlabel="|ω|", ylabel="A(ω)", xlim=(1e-6, 3))
response.loglog(omega[omega > 0], result.spin_susceptibility.imag[omega > 0], label="spin")
response.loglog(omega[omega > 0], orbital[omega > 0], label="orbital")
response.set(xlabel="ω", ylabel="Im χ(ω)", xlim=(1e-6, 3), ylim=(1e-2, 1e3))
spectrum.legend()
response.legend()
figure.savefig("hund_impurity.png", dpi=90)
