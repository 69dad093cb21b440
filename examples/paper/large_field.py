"""The split Kondo peak at B = 100 and 1000 T_K, extrapolated to vanishing broadening."""

from dataclasses import replace

import numpy as np
from common import ANDERSON, panels, paper_solver, save, weight_map

from adanrg.solver import Adaptive, Conventional, Hybridization, Kondo, extrapolate_peak

BAND = Hybridization.flat(0.025)
figure, axes = panels(4, 2)
cases = [(Kondo(0.2), (0.25, 0.95)), (ANDERSON, (0.2, 0.9))]
for (curves, weights, positions, heights), (model, alpha_z) in zip(axes, cases, strict=True):
    T_K = paper_solver(model, lowest_frequency=1e-7).solve(BAND).kondo_temperature
    for ratio, style in ((100, "-"), (1000, "--")):
        B, expected = ratio * T_K, 1 - 1 / (2 * np.log(ratio))
        options = {"n_keep": 900, "lowest_frequency": B / 30, "susceptibilities": False}
        results = [paper_solver(replace(model, B=B), n_z=n, **options).solve(BAND) for n in (4, 8)]
        for kind, colour in ((Adaptive, "C0"), (Conventional, "C3")):
            position, height = extrapolate_peak(
                results, (0.5 * B, 4 * B), alpha_z=alpha_z, broadening=kind
            )
            print(
                f"{type(model).__name__}, T_K = {T_K:.3g}, B = {ratio} T_K, {kind.__name__}: "
                f"omega / B = {position.value / B:.3f} ± {np.ptp(position.interval) / 2 / B:.3f} "
                f"(formula {expected:.3f}), "
                f"T = {height.value:.4f} ± {np.ptp(height.interval) / 2:.4f}"
            )
            shown = results[1].rebroaden(kind(1.5 if ratio == 100 else 2))
            label = f"{kind.__name__}, {ratio} $T_K$"
            curves.plot(shown.omega / B, shown.t_matrix[:, 0], colour + style, label=label)
            curves.plot(position.value / B, height.value, colour + "+")
            for panel, fit, unit in ((positions, position, B), (heights, height, 1)):
                x = np.linspace(0, alpha_z[1])
                panel.plot(fit.alpha_z, fit.samples / unit, colour + ".")
                panel.plot(x, fit.fit(x) / unit, colour + style)
        positions.plot(0, expected, "k*")
        if ratio == 100:
            weight_map(weights, results[1], B / 10, 2)
    curves.set(
        xlim=(-1, 3), ylim=(0, 0.2), xlabel="ω / B", ylabel="$T_↑$", title=type(model).__name__
    )
    positions.set(xlabel="$α_z$", ylabel="$ω_{max}$ / B")
    heights.set(xlabel="$α_z$", ylabel="$T_{max}$")
save(figure, __file__)
