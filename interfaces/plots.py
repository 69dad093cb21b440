"""Pictures of stored results. They need no screen."""

import io
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.integrate import cumulative_trapezoid

from adanrg.dmft import Solution
from adanrg.solver import InputError, Result
from adanrg.solver.files import write_atomically

_FORMATS = ("png", "pdf", "svg")


def save_picture(stored: Result | Solution, path: Path) -> None:
    kind = path.suffix[1:].lower()
    if kind not in _FORMATS:
        raise InputError(f"cannot write {path}: the name must end in .{', .'.join(_FORMATS)}")
    figure = Figure(figsize=(11, 7.5), layout="constrained")
    _draw(figure, stored)
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=110)
    write_atomically(path, buffer.getbuffer())


def _draw(figure: Figure, stored: Result | Solution) -> None:
    result = stored if isinstance(stored, Result) else stored.impurity
    wide, low, damping, last = figure.subplots(2, 2).ravel()
    title = f"{result.model}, T = {result.temperature:g}"
    window = _window(stored.omega, stored.spectral)
    sigma = np.einsum("nii->ni", result.self_energy)
    for axes in (wide, low):
        _flavours(
            axes, stored.omega, stored.spectral, "Σ-improved" if stored is result else "lattice"
        )
        _flavours(axes, result.omega, result.spectral_raw, "raw", linestyle=":")
        axes.set(ylabel="A(ω)", ylim=(0, None))
    wide.set_xlim(window)
    wide.legend()
    _flavours(damping, result.omega, -sigma.imag, "")
    damping.set_ylabel("−Im Σ(ω)")
    if (largest := -sigma.imag.min()) > 0:
        damping.set_yscale("log")
        damping.set_ylim(max(damping.get_ylim()[0], 1e-12 * largest), 2 * largest)
    for axes in (low, damping):
        _logarithmic_both_ways(axes, result.diagnostics["resolution"], max(np.abs(window)))
    if isinstance(stored, Solution):
        title += f", μ = {stored.mu:.4g}" + ("" if stored.converged else ": NOT CONVERGED")
        last.semilogy(np.arange(1, stored.iterations + 1), stored.residuals, "o-")
        last.set(xlabel="iteration", ylabel="residual")
    else:
        _flavours(last, result.omega, sigma.real, "")
        last.set(xlim=window, ylabel="Re Σ(ω)")
    figure.suptitle(title)


def _flavours(axes: Axes, omega: np.ndarray, curves: np.ndarray, name: str, **style: str) -> None:
    """One line per flavour, or a single one if all are alike."""
    alike = np.allclose(curves, curves[:, :1], rtol=1e-6, atol=1e-9 * np.abs(curves).max())
    for flavour, curve in enumerate(curves.T[: 1 if alike else None]):
        label = name if alike else f"{name} {'↑↓'[flavour % 2]}"
        axes.plot(omega, curve, color=f"C{flavour}", label=label, **style)  # type: ignore[arg-type]
    axes.set_xlabel("ω")


def _window(omega: np.ndarray, spectral: np.ndarray) -> tuple[float, float]:
    """The frequencies that hold nearly all the weight, with a margin."""
    weight = cumulative_trapezoid(np.abs(spectral).sum(axis=1), omega, initial=0)
    low, high = np.interp(weight[-1] * np.array([0.01, 0.99]), weight, omega)
    low, high = min(low, 0), max(high, 0)
    return low - 0.2 * (high - low), high + 0.2 * (high - low)


def _logarithmic_both_ways(axes: Axes, linear_below: float, reach: float) -> None:
    axes.set_xscale("symlog", linthresh=linear_below)
    axes.set_xlim(-2 * reach, 2 * reach)
    decades = np.arange(np.floor(np.log10(2 * reach)), np.log10(linear_below) + 0.5, -1)
    ticks = 10 ** decades[:: len(decades) // 4 + 1]
    axes.set_xticks([*-ticks, 0, *ticks[::-1]])
