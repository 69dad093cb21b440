"""Pictures of stored results. They need no screen."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from adanrg.core.numerics.matrices import diagonal
from adanrg.dmft import PhaseDiagramResult, ScanResult, Solution, Susceptibility
from adanrg.dmft.protocol import AnyResult, resolution_of
from adanrg.interfaces.output.labels import (
    cell_of,
    distinct_flavours,
    has_anomalous_curves,
    has_phonon_propagator,
)
from adanrg.interfaces.output.lattice_tables import spectral_window
from adanrg.interfaces.output.summary import Stored
from adanrg.interfaces.plots import gap
from adanrg.interfaces.plots.bands import draw_bands, draw_fermi_surface, has_momenta
from adanrg.interfaces.plots.diagram import draw_diagram
from adanrg.interfaces.plots.figure import Picture, logarithmic_both_ways, save_figure, shade
from adanrg.interfaces.plots.measurement import draw_fit, draw_tunnelling
from adanrg.interfaces.plots.scan import draw_orbital_scan, draw_scan
from adanrg.interfaces.plots.susceptibility import draw_susceptibility
from adanrg.interfaces.plots.sweep import draw_sweep
from adanrg.interfaces.plots.vertex import draw_vertex
from adanrg.solver import FitResult, InputError, Result, SweepResult, Vertex

_MOST_LABELS = 12


def save_picture(stored: Stored, path: Path, source: Path | None = None) -> None:
    save_figure(picture_of(stored), path, source)


def picture_of(stored: Stored) -> Figure:
    figure = Picture(figsize=(15, 8), layout="constrained")
    if isinstance(stored, SweepResult):
        draw_sweep(figure, stored)
    elif isinstance(stored, Vertex):
        draw_vertex(figure, stored)
    elif isinstance(stored, FitResult):
        draw_fit(figure, stored)
    elif isinstance(stored, Susceptibility):
        draw_susceptibility(figure, stored)
    elif isinstance(stored, PhaseDiagramResult):
        draw_diagram(figure, stored)
    elif isinstance(stored, ScanResult) and stored.points:
        windows = np.array(
            [spectral_window(point.omega, point.spectral) for point in stored.points]
        )
        draw = draw_orbital_scan if cell_of(stored.last).orbitals > 1 else draw_scan
        draw(figure, stored, (windows.min(), windows.max()))
    else:
        _draw(figure, stored.last if isinstance(stored, ScanResult) else stored)
    return figure


def _draw(figure: Figure, stored: Result | Solution) -> None:
    result = stored if isinstance(stored, Result) else stored.impurity
    with_k = isinstance(stored, Solution) and has_momenta(stored)
    window = spectral_window(stored.omega, stored.spectral)
    panels = _panels(figure, "abcd;eegf" if with_k else "abc;def", _extras(stored, window))
    wide, low, damping, response, fifth, sixth = (panels[name] for name in "abcdef")
    title = f"{result.model}, T = {result.temperature:g}"
    results = stored.impurities if isinstance(stored, Solution) else [stored]
    is_ours = all(isinstance(each, Result) for each in results)
    has_gap = gap.is_sharp(stored)
    kept = gap.off_poles(result.subgap, result.omega) if has_gap else slice(None)
    for axes in (wide, low):
        if isinstance(stored, Solution) and not (cell_of(stored).is_plain and is_ours):
            error = stored.spectral_error if is_ours else None
            _flavours(axes, cell_of(stored), stored.omega, stored.spectral, "lattice", error)
        elif result.model.sits_in_bath:
            curves = result.omega[kept], result.t_matrix[kept], "T-matrix"
            _flavours(axes, result.model, *curves, error=result.t_matrix_error[kept])
        else:
            curves = stored.omega[kept], stored.spectral[kept], "Σ-improved"
            _flavours(axes, result.model, *curves, error=stored.spectral_error[kept])
            curves = result.omega[kept], result.spectral_raw[kept], "raw"
            _flavours(axes, result.model, *curves, linestyle=":")
        axes.set(ylabel="T(ω)" if result.model.sits_in_bath else "A(ω)", ylim=(0, None))
        if has_anomalous_curves(stored) and not (has_gap or result.model.sits_in_bath):
            axes.set_ylim(0, gap.broad_height(stored.omega, stored.spectral, max(np.abs(window))))
    wide.set_xlim(window)
    if len(wide.lines) <= _MOST_LABELS:
        wide.legend()
    _damping(damping, stored if len(results) > 1 else result, max(np.abs(window)))
    if has_gap:
        _scale_to_the_gap(wide, low, damping, result, window)
    else:
        for axes in (low, damping):
            logarithmic_both_ways(axes, resolution_of(result), max(np.abs(window)))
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
        if result.has_subgap:
            gap.draw_flow(sixth, result)
        else:
            sixth.plot(result.flow.energies[::2, :40], "C0", linewidth=0.7)
            sixth.set(xlabel="every second shell", ylabel="energy / scale")
    figure.suptitle(title)


def _panels(figure: Figure, mosaic: str, extras: list[Callable[[Axes], None]]) -> dict[str, Axes]:
    """The `extras` are drawn in a row below."""
    if not extras:
        return figure.subplot_mosaic(mosaic)
    figure.set_figheight(1.5 * figure.get_figheight())
    upper, lower = figure.subfigures(2, height_ratios=(2, 1), squeeze=False).ravel()
    for axes, draw in zip(lower.subplots(1, len(extras), squeeze=False)[0], extras, strict=True):
        draw(axes)
    return upper.subplot_mosaic(mosaic)


def _extras(stored: Result | Solution, window: tuple[float, float]) -> list[Callable[[Axes], None]]:
    extras: list[Callable[[Axes], None]] = []
    reach = max(np.abs(window))
    if isinstance(stored, Result) and stored.tip:
        extras.append(partial(draw_tunnelling, result=stored))
    if isinstance(stored, Result) and stored.has_subgap:
        extras.append(partial(gap.draw_ladder, result=stored))
        reach = gap.ZOOM * stored.subgap.gap
    if has_anomalous_curves(stored):
        for name in ("green", "self_energy"):
            extras.append(partial(gap.draw_anomalous, stored=stored, name=name, reach=reach))
    result = stored if isinstance(stored, Result) else stored.impurity
    if isinstance(result, Result) and has_phonon_propagator(result):
        extras.append(partial(_phonons, result=result))
    return extras


def _scale_to_the_gap(
    wide: Axes, low: Axes, damping: Axes, result: Result, window: tuple[float, float]
) -> None:
    edge = result.subgap.gap
    curves = result.t_matrix if result.model.sits_in_bath else result.spectral
    for axes in (wide, low):
        axes.set_ylim(0, gap.continuum_range(result.omega, curves, edge)[1])
        gap.draw_poles(axes, result)
    wide.set_xlim(min(window[0], -1.5 * edge), max(window[1], 1.5 * edge))
    low.set_xlim(-gap.ZOOM * edge, gap.ZOOM * edge)
    rate = -diagonal(result.self_energy).imag
    damping.set(yscale="linear", xlim=wide.get_xlim())
    damping.set_ylim(0, gap.continuum_range(result.omega, rate, edge)[1])
    for axes in (wide, low, damping):
        gap.mark_gap(axes, edge)


def _phonons(axes: Axes, result: Result) -> None:
    positive = result.omega > 0
    omega, spectra = result.omega[positive], -result.phonon_propagator[positive].imag / np.pi
    errors = result.phonon_propagator_error[positive] / np.pi
    for mode, curve in enumerate(spectra.T):
        (line,) = axes.plot(omega, curve, label=f"boson {mode}")
        shade(axes, omega, curve, errors[:, mode], line.get_color())
    axes.set(xlabel="ω", ylabel="phonon: −Im D(ω) / π", ylim=(0, None))
    axes.set_xlim(0, spectral_window(omega, spectra)[1])
    if gap.is_sharp(result):
        gap.scale_response(axes, result)
    if spectra.shape[1] > 1:
        axes.legend()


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
        _flavours(axes, model, state.omega, solution.snapshot.sites.electrons(gamma), "")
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
    omega = result.omega[positive]
    for name in names:
        chi = getattr(result, f"{name}_susceptibility").imag[positive]
        error = getattr(result, f"{name}_susceptibility_error")[positive]
        (line,) = axes.semilogx(omega, chi, label=name)
        shade(axes, omega, chi, error, line.get_color())
    axes.set(xlabel="ω", ylabel="Im χ(ω)")
    if gap.is_sharp(result):
        gap.scale_response(axes, result)
        axes.set_xlim(result.subgap.gap / 100, None)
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
