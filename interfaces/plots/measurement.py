"""A fit with its residuals, and the dI/dV of a tip."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from adanrg.interfaces.plots.figure import is_logarithmic, literal
from adanrg.solver import FitResult, Result


def draw_fit(figure: Figure, fit: FitResult) -> None:
    figure.set_size_inches(8, 6)
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    order = np.argsort(fit.x)
    upper.errorbar(fit.x, fit.measured, fit.measured_error, fmt="ko", ms=3, label="measured")
    _with_band(upper, fit.x[order], fit.curve[order], fit.curve_error[order], "fit")
    upper.set_ylabel("dI/dV" if fit.against == "bias" else "conductance")
    upper.legend()
    lower.plot(fit.x, fit.residuals, "ko", ms=3)
    lower.axhspan(-1, 1, color="0.9", zorder=0)
    lower.set(xlabel=literal(fit.against), ylabel="residual / error")
    if is_logarithmic(fit.x):
        lower.set_xscale("log")
    rows = [
        f"{name} = {fit[name]:.4g} ± {error:.2g}" + " (not fixed)" * (name in fit.undetermined)
        for name, error in fit.errors.items()
    ]
    figure.suptitle(literal(",   ".join(rows)), wrap=True)


def draw_tunnelling(axes: Axes, result: Result) -> None:
    tip = result.tip
    assert tip is not None
    arguments = np.sort(tip.bias, axis=None), tip.fano, tip.modulation
    curves = result.tunnelling_conductance, result.tunnelling_conductance_error
    _with_band(axes, arguments[0], curves[0](*arguments), curves[1](*arguments), None)
    axes.set(xlabel="bias", ylabel="dI/dV")


def _with_band(
    axes: Axes, x: np.ndarray, curve: np.ndarray, error: np.ndarray, label: str | None
) -> None:
    axes.plot(x, curve, "C0", label=label, zorder=3)
    axes.fill_between(x, curve - error, curve + error, color="C0", alpha=0.3, linewidth=0)
