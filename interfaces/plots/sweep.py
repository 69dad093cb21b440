"""The picture of a sweep."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from adanrg.core.series import padded
from adanrg.interfaces.output.labels import axis_label, distinct_flavours
from adanrg.interfaces.output.lattice_tables import spectral_window
from adanrg.interfaces.plots.diagram import colour_map
from adanrg.interfaces.plots.figure import is_logarithmic, literal, shade
from adanrg.interfaces.plots.gap import (
    ZOOM,
    continuum_range,
    draw_levels,
    has_spikes,
    mark_gap,
    off_poles,
)
from adanrg.solver.sweep.result import SweepPoint, SweepResult

_MOST_SPECTRA = 9
_PANELS = 6
# In the order in which they get a panel. One that stays zero, or constant, goes to the end.
_SHOWN = [
    "supercurrent",
    "pairing",
    "phonon_number",
    "occupation",
    "conductance",
    "magnetization",
    "double_occupancy",
    "static_spin_susceptibility",
    "quasiparticle_weight",
    "local_energy",
]
_METALLIC = ("static_spin_susceptibility", "quasiparticle_weight")
_COLUMNS = {"supercurrent": "lead", "phonon_number": "boson"}


def draw_sweep(figure: Figure, sweep: SweepResult) -> None:
    is_map = not isinstance(sweep.parameter, str)
    draws: list[Callable[[Axes, SweepResult], None]] = [] if is_map else [_spectra]
    if sweep.has_subgap:
        draws.insert(0, _first_level if is_map else _levels)
    if not is_map and "bias" in sweep.points[0].curves:
        draws.insert(0, _tunnelling)
    names = [n for n in _SHOWN if n in sweep.names and not (sweep.has_subgap and n in _METALLIC)]
    names.sort(key=partial(_is_flat, sweep))
    draws += [partial(_map if is_map else _static, name=name) for name in names]
    panels = figure.subplots(2, _PANELS // 2).ravel()
    for axes, draw in zip(panels, draws, strict=False):
        draw(axes, sweep)
    for axes in panels[len(draws) :]:
        axes.set_axis_off()
    progress = f"{len(sweep.points)} of {sweep.planned} points"
    figure.suptitle(f"Sweep of {_name(sweep)}: {progress}. The latest is {sweep.last.model}")


def _is_flat(sweep: SweepResult, name: str) -> bool:
    table = padded([point.statics.get(name) for point in sweep.points])
    table = np.abs(table) if name == "pairing" else table
    change = np.fmax.reduce(table) - np.fmin.reduce(table)
    errors = padded([point.errors.get(name) for point in sweep.points])
    return not (change > np.fmax.reduce(errors) + 1e-9 * np.abs(table[0])).any()


def _map(axes: Axes, sweep: SweepResult, name: str) -> None:
    """Of the first lead or boson, and else the sum over the flavours or orbitals."""
    table = sweep[name].reshape(*map(len, sweep.values), -1)
    table = np.abs(table) if name == "pairing" else table
    is_first = name in _COLUMNS and table.shape[2] > 1
    is_mean = name in ("quasiparticle_weight", "double_occupancy", "pairing")
    table = table[..., 0] if is_first else table.mean(axis=2) if is_mean else table.sum(axis=2)
    _coloured(axes, sweep, table, axis_label(name) + f", {_COLUMNS.get(name)} 0" * is_first)


def _tunnelling(axes: Axes, sweep: SweepResult) -> None:
    table = np.array([point.curves["tunnelling_conductance"] for point in sweep.points])
    sides = {"bias": sweep.points[0].curves["bias"], sweep.parameter: sweep.values}
    axes.figure.colorbar(colour_map(axes, sides, np.ma.masked_invalid(table)), ax=axes)
    axes.set_title("dI/dV")


def _first_level(axes: Axes, sweep: SweepResult) -> None:
    """It is negative where the ground state is odd, so that the transition is a change of sign."""
    levels = sweep.subgap
    first = np.fmin(np.fmin.reduce(levels.energies[..., 1:], axis=2, initial=np.inf), levels.gap)
    title = "first excitation; negative from an odd ground state"
    _coloured(axes, sweep, first * (1 - 2 * levels.parities[..., 0]), title)


def _coloured(axes: Axes, sweep: SweepResult, table: np.ndarray, title: str) -> None:
    sides = dict(zip(sweep.parameter, sweep.values, strict=True))
    axes.figure.colorbar(colour_map(axes, sides, np.ma.masked_invalid(table.T)), ax=axes)
    axes.set_title(title)


def _levels(axes: Axes, sweep: SweepResult) -> None:
    levels, order = sweep.subgap, np.argsort(sweep.values)
    x = np.broadcast_to(sweep.values[:, None], levels.energies.shape)
    draw_levels(axes, x, levels)
    gaps = np.nan_to_num(levels.gap[order])
    axes.fill_between(sweep.values[order], gaps, 1.1 * gaps.max(), color="0.85", zorder=0)
    axes.set_ylim(0, 1.1 * gaps.max())
    _parameter_axis(axes, sweep)


def _static(axes: Axes, sweep: SweepResult, name: str) -> None:
    order = np.argsort(sweep.values)
    table, errors = (
        each[order].reshape(len(order), -1) for each in (sweep[name], sweep.errors[name])
    )
    table = np.abs(table) if name == "pairing" else table
    labels = {i: f"{_COLUMNS.get(name, 'orbital')} {i}" for i in range(table.shape[1])}
    if name in ("occupation", "quasiparticle_weight"):
        is_regular = table.shape[1] == sweep.last.model.flavours and np.isfinite(table).all()
        labels = {i: f"flavour {i}" for i in labels}
        labels = distinct_flavours(sweep.last.model, table) if is_regular else labels
    for index, label in labels.items():
        line = sweep.values[order], table[:, index], errors[:, index]
        axes.errorbar(*line, fmt="o-", markersize=4, label=label)
    is_per_spin = name == "occupation" and sweep.last.model.spinful
    axes.set_ylabel(axis_label(name) + " of each spin" * is_per_spin)
    if len(labels) > 1:
        axes.legend()
    _parameter_axis(axes, sweep)


def _spectra(axes: Axes, sweep: SweepResult) -> None:
    """The mean over the flavours, at evenly chosen points."""
    count = len(sweep.points)
    chosen = np.unique(np.linspace(0, count - 1, min(count, _MOST_SPECTRA)).round().astype(int))
    points = [sweep.points[index] for index in np.argsort(sweep.values)[chosen]]
    windows, tops = [], []
    for tint, point in zip(np.linspace(0, 0.9, len(points)), points, strict=True):
        omega, curve, error = _spectrum(point)
        colour = colormaps["viridis"](tint)
        axes.plot(omega, curve, color=colour, label=f"{point.value:.4g}")
        shade(axes, omega, curve, error, colour)
        if not has_spikes(point.omega, point.subgap):
            windows.append(spectral_window(point.omega, point.spectral))
            tops.append(1.05 * curve.max())
        else:
            windows.append((-ZOOM * point.subgap.gap, ZOOM * point.subgap.gap))
            tops.append(continuum_range(omega, curve[:, None], point.subgap.gap)[1])
    if len(gaps := {point.subgap and point.subgap.gap for point in points}) == 1 and any(gaps):
        mark_gap(axes, gaps.pop())
    label = "A(ω)" if points[0].t_matrix is None else "T(ω)"
    label += " without its sharp poles" * any(has_spikes(p.omega, p.subgap) for p in points)
    axes.set(xlabel="ω", ylabel=label, xlim=(np.min(windows), np.max(windows)))
    axes.set_ylim(0, max(tops) or 1)
    axes.legend(title=_name(sweep), fontsize=8)


def _spectrum(point: SweepPoint) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    is_sharp = has_spikes(point.omega, point.subgap)
    kept = off_poles(point.subgap, point.omega) if is_sharp else slice(None)
    curves, errors = point.spectral, point.spectral_error
    if point.t_matrix is not None:
        curves = point.t_matrix
        errors = np.zeros_like(curves) if point.t_matrix_error is None else point.t_matrix_error
    return point.omega[kept], curves[kept].mean(axis=1), errors[kept].mean(axis=1)


def _parameter_axis(axes: Axes, sweep: SweepResult) -> None:
    axes.set_xlabel(_name(sweep))
    if is_logarithmic(np.unique(sweep.values)):
        axes.set_xscale("log")


def _name(sweep: SweepResult) -> str:
    return literal(" and ".join(np.ravel(sweep.parameter)))
