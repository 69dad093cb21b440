"""A level that shakes a phonon: each electron that comes or goes may leave quanta behind.

With a weak bath, the side bands lie omega0 apart and have Poisson's weights. The phonon also
attracts: where 2 g^2 / omega0 reaches U, charge fluctuates freely and the phonon softens.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import trapezoid
from scipy.stats import poisson

from adanrg.solver import Holstein, Hybridization, NRGSolver

OMEGA0, T = 0.1, 1e-3
figure, (electron, phonon) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")

# Half filled, with g = omega0: the first line lies at U / 2 - g^2 / omega0 = 0.05.
model = Holstein(U=0.3, eps=-0.15, g=0.1, omega0=OMEGA0)
result = NRGSolver(model, T).solve(Hybridization.flat(0.001))
spectrum = result.spectral[:, 0]
electron.plot(result.omega, spectrum)
for quanta in range(4):
    line, expected = 0.05 + quanta * OMEGA0, poisson.pmf(quanta, 1) / 2
    near = np.abs(result.omega - line) < OMEGA0 / 2
    weight = trapezoid(spectrum[near], result.omega[near])
    print(f"{quanta} quanta: the weight is {weight:.3f}, and Poisson's {expected:.3f}")
    electron.axvline(line, color="gray", linestyle=":")
    assert abs(weight - expected) < 0.01
electron.set(xlabel="ω", ylabel="A(ω)", xlim=(-0.5, 0.5))

for g in (0.05, 0.1, 0.12):
    model = Holstein(U=0.3, eps=-0.15, g=g, omega0=OMEGA0)
    result = NRGSolver(model, T).solve(Hybridization.flat(0.04))
    label = f"g = {g}, ⟨a†a⟩ = {result.phonon_number[0]:.2f}"
    phonon.plot(result.omega, -result.phonon_propagator[:, 0].imag / np.pi, label=label)
    exact = -2 / OMEGA0 - (2 * g / OMEGA0) ** 2 * result.static_charge_susceptibility
    assert abs(result.matsubara(1).phonon_propagator[0, 0] / exact - 1) < 5e-3
phonon.set(xlabel="ω", ylabel="−Im D(ω) / π", xlim=(0, 0.25), ylim=(0, None))
phonon.legend()
figure.savefig("phonon_side_bands.png", dpi=90)
