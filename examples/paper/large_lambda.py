"""Coarse grids with n_z to match ln(Lambda): the same resolution from far fewer states."""

import numpy as np
from common import ANDERSON, BAND, panels, paper_solver, save

from adanrg.solver import Adaptive, Anderson, Conventional, Hybridization, Kondo

figure, (hubbard, *split) = panels(3)
options = {"e_trunc": 10, "lowest_frequency": 1e-5, "susceptibilities": False}
for index, (Lambda, n_z) in enumerate([(2, 8), (4, 16), (10, 26), (16, 32)]):
    solved = paper_solver(ANDERSON, Lambda=Lambda, n_z=n_z, **options).solve(BAND)
    line = f"Lambda = {Lambda}, n_z = {n_z}, {solved.diagnostics['most_kept']} multiplets:"
    for broadening, style in ((Conventional(2), "--"), (Adaptive(2), "-")):
        result = solved.rebroaden(broadening)
        raw, above = np.pi * 0.04 * result.spectral_raw[:, 0], result.omega > 0.1
        hubbard.plot(result.omega, raw, f"C{index}{style}", label=f"Λ = {Lambda}" * (style == "-"))
        improved = result.t_matrix[above, 0].max()
        line += f" {type(broadening).__name__} {raw[above].max():.4f} (improved {improved:.4f})"
    print(line)
hubbard.set(
    xlim=(0.05, 0.5), ylim=(0, 0.3), xlabel="ω", ylabel="T(ω), raw", title="dashed: conventional"
)

# About 100 T_K for each model.
for panel, model in zip(split, (Kondo(0.2, B=1.8e-3), Anderson(0.5, -0.25, B=2e-3)), strict=True):
    for colour, Lambda, n_z in (("C0", 2, 8), ("C2", 10, 26)):
        options |= {"n_keep": 1000, "lowest_frequency": model.B / 30}
        solved = paper_solver(model, Lambda=Lambda, n_z=n_z, **options).solve(
            Hybridization.flat(0.025)
        )
        for broadening, style in ((Conventional(2), "--"), (Adaptive(2), "-")):
            result = solved.rebroaden(broadening)
            panel.plot(result.omega / model.B, result.t_matrix[:, 0], colour + style)
    panel.set(
        xlim=(0, 3), ylim=(0, 0.2), xlabel="ω / B", ylabel="$T_↑$", title=type(model).__name__
    )
save(figure, __file__)
