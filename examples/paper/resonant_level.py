"""A sharp resonance: four adaptive z-shifts do the work of 32 conventional ones."""

import numpy as np
from common import panels, paper_solver, save, weight_map
from scipy.integrate import trapezoid

from adanrg.solver import Adaptive, Conventional, Hybridization, ResonantLevel

figure, axes = panels(2, 2)
for (top, bottom), (eps, gamma) in zip(axes.T, [(-0.45, 0.01), (-0.05, 0.002)], strict=True):
    few, many = (
        paper_solver(ResonantLevel(eps), n_z=n_z, n_keep=200, lowest_frequency=1e-5).solve(
            Hybridization.flat(gamma)
        )
        for n_z in (4, 32)
    )
    omega = np.linspace(-0.9999, 0.9999, 40001)
    exact = 1 / (1 + ((omega - eps) / gamma - 2 / np.pi * np.arctanh(omega)) ** 2)
    top.plot(omega, exact, "k--", label="exact")
    errors = []
    for result, broadening in [(few, Adaptive(1)), (few, Conventional(1)), (many, Conventional(1))]:
        result = result.rebroaden(broadening)
        curve = np.pi * gamma * np.interp(omega, result.omega, result.spectral_raw[:, 0])
        errors.append(trapezoid(np.abs(curve - exact), omega) / (np.pi * gamma))
        label = f"{type(broadening).__name__}, n_z = {result.settings.n_z}"
        top.plot(omega, curve, label=label)
        print(f"eps = {eps}, {label}: error {errors[-1]:.1%}, height {curve.max():.3f}")
    assert errors[0] < min(0.1, 1.2 * errors[2])
    top.set(xlim=(eps - 12 * gamma, eps + 12 * gamma), xlabel="ω", ylabel="T(ω)")
    weight_map(bottom, few, 1e-3, 1.5, sign=-1)
save(figure, __file__)
