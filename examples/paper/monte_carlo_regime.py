"""The regime in which the paper meets quantum Monte Carlo: T = D / 30, about twice T_K."""

import numpy as np
from common import panels, paper_solver, save

from adanrg.solver import Anderson, Hybridization

model, band, T = Anderson(U=0.6, eps=-0.3), Hybridization.flat(0.1), 1 / 30
T_K = paper_solver(model, lowest_frequency=1e-5).solve(band).kondo_temperature
result = paper_solver(model, T, n_keep=500, workers=1).solve(band)
print(f"T = {T / T_K:.2f} T_K: T(0) = {np.interp(0, result.omega, result.t_matrix[:, 0]):.3f}")
print(f"{result.diagnostics['seconds']['wall'] / 4:.1f} s per z-shift on one core")
figure, panel = panels(1)
panel.plot(result.omega, result.t_matrix[:, 0], label="Σ-improved")
panel.plot(result.omega, np.pi * 0.1 * result.spectral_raw[:, 0], "--", label="raw")
panel.set(xlim=(-1.1, 1.1), xlabel="ω", ylabel="T(ω)")
save(figure, __file__)
