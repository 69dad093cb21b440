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
    figure = Figure(figsize=(15, 8), layout="constrained")
    _draw(figure, stored)
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=90)
    write_atomically(path, buffer.getbuffer())


def _draw(figure: Figure, stored: Result | Solution) -> None:
    result = stored if isinstance(stored, Result) else stored.impurity
    wide, low, damping, response, fifth, sixth = figure.subplots(2, 3).ravel()
    title = f"{result.model}, T = {result.temperature:g}"
    window = _window(stored.omega, stored.spectral)
    for axes in (wide, low):
        if result.model.sits_in_bath:
            _flavours(axes, result.omega, result.t_matrix, "T-matrix")
        else:
            _flavours(axes, stored.omega, stored.spectral, "Σ-improved")
            _flavours(axes, result.omega, result.spectral_raw, "raw", linestyle=":")
        axes.set(ylabel="T(ω)" if result.model.sits_in_bath else "A(ω)", ylim=(0, None))
    wide.set_xlim(window)
    wide.legend()
    _damping(damping, result)
    for axes in (low, damping):
        _logarithmic_both_ways(axes, result.diagnostics["resolution"], max(np.abs(window)))
    _susceptibilities(response, result)
    if isinstance(stored, Solution):
        title += f", μ = {stored.mu:.4g}" + ("" if stored.converged else ": NOT CONVERGED")
        _flavours(fifth, result.omega, np.einsum("nii->ni", result.self_energy).real, "")
        fifth.set(xlim=window, ylabel="Re Σ(ω)")
        sixth.semilogy(np.arange(1, stored.iterations + 1), stored.residuals, "o-")
        sixth.set(xlabel="iteration", ylabel="residual")
    else:
        _thermodynamics(fifth, result)
        sixth.plot(result.flow.energies[::2, :40], "C0", linewidth=0.7)
        sixth.set(xlabel="every second shell", ylabel="energy / scale")
    figure.suptitle(title)


def _damping(axes: Axes, result: Result) -> None:
    rate = -np.einsum("nii->ni", result.self_energy).imag
    _flavours(axes, result.omega, rate, "")
    axes.set_ylabel("−Im Σ(ω)")
    if rate.max() > 0:
        axes.set_yscale("log")
        axes.set_ylim(max(axes.get_ylim()[0], 1e-12 * rate.max()), 2 * rate.max())


def _susceptibilities(axes: Axes, result: Result) -> None:
    names = [
        name for name in ("spin", "charge") if f"static_{name}_susceptibility" in result.errors
    ]
    positive = result.omega > 0
    for name in names:
        chi = getattr(result, f"{name}_susceptibility")
        axes.semilogx(result.omega[positive], chi.imag[positive], label=name)
    axes.set(xlabel="ω", ylabel="Im χ(ω)")
    if names:
        axes.legend()


def _thermodynamics(axes: Axes, result: Result) -> None:
    values = result.thermodynamics
    axes.semilogx(values.temperature, values.entropy / np.log(2), label="entropy / ln 2")
    axes.semilogx(values.temperature, values.specific_heat, label="specific heat")
    axes.semilogx(values.temperature, 4 * values.temperature * values.susceptibility, label="4 T χ")
    axes.set(xlabel="T", ylabel="impurity contribution")
    axes.legend()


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
