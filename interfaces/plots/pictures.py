"""Pictures of stored results. They need no screen."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.integrate import cumulative_trapezoid

from adanrg.dmft import ScanResult, Solution
from adanrg.dmft.protocol import AnyResult, resolution_of
from adanrg.interfaces.output.labels import distinct_flavours
from adanrg.interfaces.output.summary import Stored
from adanrg.interfaces.plots.bands import draw_bands
from adanrg.interfaces.plots.scan import draw_orbital_scan, draw_scan
from adanrg.interfaces.plots.shading import shade
from adanrg.solver import InputError, Result
from adanrg.solver.io.replacing import write_atomically

_FORMATS = ("png", "pdf", "svg")


def save_picture(stored: Stored, path: Path) -> None:
    kind = path.suffix[1:].lower()
    if kind not in _FORMATS:
        raise InputError(f"cannot write {path}: the name must end in .{', .'.join(_FORMATS)}")
    figure = Figure(figsize=(15, 8), layout="constrained")
    if isinstance(stored, ScanResult) and stored.points:
        windows = np.array([_window(point.omega, point.spectral) for point in stored.points])
        draw = draw_orbital_scan if stored.last.impurity.model.orbitals > 1 else draw_scan
        draw(figure, stored, (windows.min(), windows.max()))
    else:
        _draw(figure, stored.last if isinstance(stored, ScanResult) else stored)
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=120)
    write_atomically(path, buffer.getbuffer())


def _draw(figure: Figure, stored: Result | Solution) -> None:
    result = stored if isinstance(stored, Result) else stored.impurity
    wide, low, damping, response, fifth, sixth = figure.subplots(2, 3).ravel()
    title = f"{result.model}, T = {result.temperature:g}"
    window = _window(stored.omega, stored.spectral)
    for axes in (wide, low):
        if not isinstance(result, Result):
            _flavours(axes, result.model, stored.omega, stored.spectral, "lattice")
        elif result.model.sits_in_bath:
            _flavours(axes, result.model, result.omega, result.t_matrix, "T-matrix")
        else:
            curves = stored.omega, stored.spectral, "Σ-improved"
            _flavours(axes, result.model, *curves, error=stored.spectral_error)
            _flavours(axes, result.model, result.omega, result.spectral_raw, "raw", linestyle=":")
        axes.set(ylabel="T(ω)" if result.model.sits_in_bath else "A(ω)", ylim=(0, None))
    wide.set_xlim(window)
    wide.legend()
    _damping(damping, result, max(np.abs(window)))
    for axes in (low, damping):
        _logarithmic_both_ways(axes, resolution_of(result), max(np.abs(window)))
    if isinstance(stored, Solution):
        title += f", μ = {stored.mu:.4g}" + ("" if stored.converged else ": NOT CONVERGED")
        draw_bands(fifth, stored, window)
        _optical(response, stored)
        sixth.plot(np.arange(1, stored.iterations + 1), stored.residuals, "o-")
        scale = "log" if stored.residuals.any() else "linear"
        sixth.set(xlabel="iteration", ylabel="residual", yscale=scale)
    else:
        _susceptibilities(response, result)
        _thermodynamics(fifth, result)
        sixth.plot(result.flow.energies[::2, :40], "C0", linewidth=0.7)
        sixth.set(xlabel="every second shell", ylabel="energy / scale")
    figure.suptitle(title)


def _damping(axes: Axes, result: AnyResult, reach: float) -> None:
    rate = -np.einsum("nii->ni", result.self_energy).imag
    error = result.self_energy_error if isinstance(result, Result) else None
    _flavours(axes, result.model, result.omega, rate, "", error)
    axes.set_ylabel("−Im Σ(ω)")
    if rate.max() > 0:
        axes.set_yscale("log")
        # A single node on a pole would flatten everything else.
        top = 3 * np.quantile(rate.max(axis=1), 0.998) + 1e-12 * rate.max()
        shown = rate[(np.abs(result.omega) <= reach)[:, None] & (rate > 0)]
        axes.set_ylim(max(shown.min(initial=top) / 2, 1e-10 * top), top)


def _optical(axes: Axes, solution: Solution) -> None:
    try:
        optical = solution.optical_conductivity()
    except InputError:
        optical = None
    if optical is None or not optical.sigma.any():
        # Without a conductivity, the room goes to the bath.
        state, model = solution.snapshot.following, solution.impurity.model
        gamma = np.einsum("nii->ni", state.by_site(model.flavours)[:, 0]).real
        _flavours(axes, model, state.omega, gamma, "")
        axes.set(ylabel="Γ(ω)", xlim=_window(solution.omega, solution.spectral), ylim=(0, None))
        return
    axes.loglog(optical.omega[1:], optical.sigma[1:])
    top = optical.sigma.max()
    axes.set(xlabel="ω", ylabel="Re σ(ω)", ylim=(min(1e-4, 1e-3 * top), 2 * top))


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


def _flavours(
    axes: Axes,
    model: Any,
    omega: np.ndarray,
    curves: np.ndarray,
    name: str,
    error: np.ndarray | None = None,
    **style: Any,
) -> None:
    """One line for each set of flavours that are alike, and its `error` as a band."""
    for flavour, label in distinct_flavours(model, curves).items():
        text = f"{name} {label}".strip()
        axes.plot(omega, curves[:, flavour], color=f"C{flavour}", label=text, **style)
        if error is not None:
            shade(axes, omega, curves[:, flavour], error[:, flavour], f"C{flavour}")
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
