"""Pictures of stored results. They need no screen."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from adanrg.dmft import ScanResult, Solution
from adanrg.dmft.protocol import AnyResult, resolution_of
from adanrg.interfaces.output.labels import cell_of, distinct_flavours
from adanrg.interfaces.output.lattice_tables import spectral_window
from adanrg.interfaces.output.summary import Stored
from adanrg.interfaces.plots.bands import draw_bands, draw_fermi_surface, has_momenta
from adanrg.interfaces.plots.scan import draw_orbital_scan, draw_scan
from adanrg.interfaces.plots.shading import shade
from adanrg.solver import InputError, Result
from adanrg.solver.io.replacing import write_atomically
from adanrg.solver.numerics.matrices import diagonal

_FORMATS = ("png", "pdf", "svg")
_MOST_LABELS = 12


def save_picture(stored: Stored, path: Path) -> None:
    kind = path.suffix[1:].lower()
    if kind not in _FORMATS:
        raise InputError(f"cannot write {path}: the name must end in .{', .'.join(_FORMATS)}")
    figure = Figure(figsize=(15, 8), layout="constrained")
    if isinstance(stored, ScanResult) and stored.points:
        windows = np.array(
            [spectral_window(point.omega, point.spectral) for point in stored.points]
        )
        draw = draw_orbital_scan if cell_of(stored.last).orbitals > 1 else draw_scan
        draw(figure, stored, (windows.min(), windows.max()))
    else:
        _draw(figure, stored.last if isinstance(stored, ScanResult) else stored)
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=120)
    write_atomically(path, buffer.getbuffer())


def _draw(figure: Figure, stored: Result | Solution) -> None:
    result = stored if isinstance(stored, Result) else stored.impurity
    with_k = isinstance(stored, Solution) and has_momenta(stored)
    panels = figure.subplot_mosaic("abcd;eegf" if with_k else "abc;def")
    wide, low, damping, response, fifth, sixth = (panels[name] for name in "abcdef")
    title = f"{result.model}, T = {result.temperature:g}"
    window = spectral_window(stored.omega, stored.spectral)
    results = stored.impurities if isinstance(stored, Solution) else [stored]
    is_ours = all(isinstance(each, Result) for each in results)
    for axes in (wide, low):
        if isinstance(stored, Solution) and not (cell_of(stored).is_plain and is_ours):
            error = stored.spectral_error if is_ours else None
            _flavours(axes, cell_of(stored), stored.omega, stored.spectral, "lattice", error)
        elif result.model.sits_in_bath:
            _flavours(axes, result.model, result.omega, result.t_matrix, "T-matrix")
        else:
            curves = stored.omega, stored.spectral, "Σ-improved"
            _flavours(axes, result.model, *curves, error=stored.spectral_error)
            _flavours(axes, result.model, result.omega, result.spectral_raw, "raw", linestyle=":")
        axes.set(ylabel="T(ω)" if result.model.sits_in_bath else "A(ω)", ylim=(0, None))
    wide.set_xlim(window)
    if len(wide.lines) <= _MOST_LABELS:
        wide.legend()
    _damping(damping, stored if len(results) > 1 else result, max(np.abs(window)))
    for axes in (low, damping):
        _logarithmic_both_ways(axes, resolution_of(result), max(np.abs(window)))
    if isinstance(stored, Solution):
        title += f", μ = {stored.mu:.4g}" + ("" if stored.converged else ": NOT CONVERGED")
        draw_bands(fifth, stored, window)
        if with_k:
            draw_fermi_surface(panels["g"], stored)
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


def _damping(axes: Axes, result: AnyResult | Solution, reach: float) -> None:
    rate, error = -diagonal(result.self_energy).imag, getattr(result, "self_energy_error", None)
    model = cell_of(result) if isinstance(result, Solution) else result.model
    _flavours(axes, model, result.omega, rate, "", error)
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
        gamma = diagonal(state.by_site([model.flavours])[0]).real
        _flavours(axes, model, state.omega, gamma, "")
        axes.set(
            ylabel="Γ(ω)", xlim=spectral_window(solution.omega, solution.spectral), ylim=(0, None)
        )
        return
    sigma, label, unit = optical.sigma, "Re σ(ω)", optical.si_unit or 1
    if (cell := getattr(solution.lattice, "cell", None)) is not None:
        label += f" in {('S m', 'S', 'S/m')[len(cell) - 1]}"
    axes.loglog(optical.omega[1:], unit * sigma[1:])
    limits = unit * min(1e-4, 1e-3 * sigma.max()), unit * 2 * sigma.max()
    axes.set(xlabel="ω", ylabel=label, ylim=limits)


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


def _logarithmic_both_ways(axes: Axes, linear_below: float, reach: float) -> None:
    axes.set_xscale("symlog", linthresh=linear_below)
    axes.set_xlim(-2 * reach, 2 * reach)
    decades = np.arange(np.floor(np.log10(2 * reach)), np.log10(linear_below) + 0.5, -1)
    ticks = 10 ** decades[:: len(decades) // 3 + 1]
    axes.set_xticks([*-ticks, 0, *ticks[::-1]])
