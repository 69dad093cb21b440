"""The attractive Hubbard model on the square lattice: its pairing, and its Bogoliubov bands."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm

from adanrg.dmft import DMFT, Scan, Square
from adanrg.solver import Anderson, NRGSolver

solver = NRGSolver(Anderson(U=-1.5), 0.02, susceptibilities=False)
loop = DMFT(Square(), solver, filling=1, order="superconducting")
scan = Scan(loop, "temperature", [0.15, 0.08, 0.06, 0.04, 0.02]).run()
bands = scan.last.spectral_along(omega=np.linspace(-2, 2, 401), broadening=0.01)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.plot(scan["value"], scan["pairing"], "o")
left.set(xlabel="T", ylabel="⟨d↓ d↑⟩", xlim=(0, None))
image = right.pcolormesh(
    bands.distance, bands.omega, bands.spectral[..., 0].T, norm=LogNorm(0.02, 20)
)
right.set_xticks(bands.ticks, bands.labels)
right.set(ylabel="ω", title="T = 0.02")
figure.colorbar(image, label="A(k, ω)")
figure.savefig("attractive_hubbard.png", dpi=90)

print("pairing:", scan["pairing"].round(4), "after", scan["iterations"], "iterations")
assert scan.converged
assert scan["pairing"][0] < 1e-3 < 0.3 < scan["pairing"][-1]
assert np.all(np.diff(scan["pairing"]) > 0)
