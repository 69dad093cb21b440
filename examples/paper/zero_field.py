"""Kondo and Anderson models at B = T = 0: the same Kondo peak, sharper features at high energy."""

import numpy as np
from common import ANDERSON, BAND, panels, paper_solver, save, weight_map

from adanrg.solver import Adaptive, Conventional, Kondo

figure, axes = panels(3, 2)
for (whole, close, weights), model in zip(axes, (Kondo(0.25), ANDERSON), strict=True):
    for n_z, style in ((4, "--"), (8, "-")):
        solved = paper_solver(model, n_z=n_z, lowest_frequency=1e-8).solve(BAND)
        for broadening, colour in ((Adaptive(1.5), "C0"), (Conventional(1.5), "C3")):
            result = solved.rebroaden(broadening)
            omega, curve = result.omega, result.t_matrix[:, 0]
            label = f"{type(broadening).__name__}, n_z = {n_z}"
            whole.plot(omega, curve, colour + style, label=label)
            close.plot(omega, curve, colour + style)
            at_zero, inside, outside = np.interp([0, 0.9, 1.1], omega, curve)
            feature = f"T(1.1) / T(0.9) = {outside / inside:.3f}"
            if model is ANDERSON:
                feature = f"Hubbard peak {curve[omega > 0.1].max():.4f}"
            print(f"{type(model).__name__}, {label}: T(0) = {at_zero:.4f}, {feature}")
            assert abs(at_zero - 1) < 0.01
    whole.set(xscale="log", xlim=(1e-7, 2), xlabel="ω", ylabel="T(ω)", title=type(model).__name__)
    window = (
        {"xlim": (0, 0.7), "ylim": (0, 0.3)}
        if model is ANDERSON
        else {"xlim": (0.4, 1.5), "ylim": (0, 0.04)}
    )
    close.set(xlabel="ω", **window)
    weight_map(weights, solved, 1e-6, 2)
save(figure, __file__)
