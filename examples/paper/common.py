"""What the scripts of this folder share. Each takes the folder for its picture as an argument."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from adanrg.solver import Adaptive, Anderson, Hybridization, NRGSolver

ANDERSON = Anderson(U=0.5, eps=-0.25)
BAND = Hybridization.flat(0.04)
# The grid and the kernel of the paper.
paper_solver = partial(NRGSolver, Lambda=2, broadening=Adaptive())


def panels(columns, rows=1):
    figure = Figure(figsize=(4.2 * columns, 3.3 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def weight_map(axes, result, lowest, highest, sign=1):
    """The discrete weight over |omega|, against |omega| and its width."""
    discrete = result.discrete
    size = sign * discrete.omega
    shown = np.flatnonzero((size > lowest) & (size < highest))[::sign]
    # Ten bins to a pixel, or single peaks would be too thin to see.
    shown = shown[: len(shown) // 10 * 10].reshape(-1, 10)
    height = (np.abs(discrete.weights[shown, :, 0]) / size[shown, None]).mean(axis=1)
    width = discrete.sigma / np.log(result.settings.Lambda)
    norm = LogNorm(1e-4 * height.max(), height.max(), clip=True)
    axes.pcolormesh(size[shown].mean(axis=1), width, height.T + 1e-300, norm=norm, cmap="Blues")
    axes.set(xscale="log", xlabel="|ω|", ylabel="σ / ln Λ", ylim=(0, 3))


def save(figure, script):
    for axes in figure.axes:
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize=8)
    path = Path(sys.argv[1] if len(sys.argv) > 1 else ".") / f"{Path(script).stem}.png"
    figure.savefig(path, dpi=80)
    print(f"wrote {path}")
