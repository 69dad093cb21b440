"""The picture of a scan."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from adanrg.dmft import ScanResult
from adanrg.interfaces.output.labels import axis_label, cell_of, is_superconducting
from adanrg.interfaces.plots.figure import is_logarithmic, literal, shade

_MOST_ORBITALS = 6
_SHOWN = ("double_occupancy", "spectral_at_zero", "quasiparticle_weight", "resistivity")
_THERMAL = ("entropy", "hall_coefficient", "lorenz_number", "free_energy")


def draw_scan(figure: Figure, scan: ScanResult, window: tuple[float, float]) -> None:
    figure.set_figwidth(4 / 3 * figure.get_figwidth())
    spectra, *panels = figure.subplots(2, 4).ravel()
    _spectra(spectra, scan, window, slice(None))
    names = [*_SHOWN, _telling_column(scan)]
    if is_superconducting(scan.last):  # which has no resistivity
        names[names.index("resistivity")] = "pairing"
    known = [name for name in _THERMAL if name in scan.names and np.isfinite(scan[name]).any()]
    names += known[:2]
    for axes, name in zip(panels, names, strict=False):
        _column(axes, scan, name)
    for axes in panels[len(names) :]:
        axes.set_axis_off()
    panels[0].legend()
    _title(figure, scan)


def draw_orbital_scan(figure: Figure, scan: ScanResult, window: tuple[float, float]) -> None:
    """The spectra of the first correlated orbitals, above the columns that tell them apart."""
    model, (upper, lower) = cell_of(scan.last), figure.subfigures(2, squeeze=False).ravel()
    spins = model.flavours // model.orbitals
    shown = model.correlated[::spins][:_MOST_ORBITALS] // spins
    for m, axes in zip(shown, upper.subplots(1, len(shown), squeeze=False)[0], strict=True):
        _spectra(axes, scan, window, slice(m * spins, (m + 1) * spins))
        axes.set_title(f"orbital {m}")
    names = ("spectral_at_zero", "quasiparticle_weight", "double_occupancy", "filling")
    panels = lower.subplots(1, len(names) + is_superconducting(scan.last))
    if is_superconducting(scan.last):
        figure.set_figwidth(1.25 * figure.get_figwidth())
        _column(panels[-1], scan, "pairing")
    for axes, name in zip(panels, names, strict=False):
        _column(axes, scan, name, shown.tolist())
        axes.set_ylim(0, spins if name == "filling" else None)
    panels[0].legend()
    _title(figure, scan)


def _spectra(axes: Axes, scan: ScanResult, window: tuple[float, float], flavours: slice) -> None:
    values = scan["value"]
    for point in scan.points:
        tint = (point.value - values.min()) / (np.ptp(values) or 1)
        label = f"{point.value:g}" if len(values) <= 12 and not point.backward else None
        colour, style = colormaps["viridis"](0.9 * tint), "--" if point.backward else "-"
        curve = point.spectral[:, flavours].mean(axis=1)
        axes.plot(point.omega, curve, style, color=colour, label=label)
        if point.spectral_error is not None:
            shade(axes, point.omega, curve, point.spectral_error[:, flavours].mean(axis=1), colour)
    axes.set(xlabel="ω", ylabel="A(ω)", xlim=window, ylim=(0, None))
    if len(values) <= 12:
        axes.legend(title=literal(scan.parameter), fontsize=8)


def _column(axes: Axes, scan: ScanResult, name: str, orbitals: Sequence[int] = ()) -> None:
    values, backward, failed = scan["value"], scan["backward"], ~scan["converged"]
    key, there = f"orbital_{name}" if len(orbitals) else name, np.count_nonzero(~backward)
    table, errors = (
        np.reshape(each, (len(values), -1)).T[list(orbitals) or [0]]
        for each in (scan[key], scan.errors[key])
    )
    for column, error, label in zip(
        table, errors, [f"orbital {m}" for m in orbitals] or [""], strict=True
    ):
        ways: dict[str, tuple[slice, str, Any]] = {label or "forward": (slice(there), "o-", None)}
        ways |= (
            {f"{label} backward".strip(): (slice(there - 1, None), "s--", "none")}
            if backward.any()
            else {}
        )
        for title, (part, style, face) in ways.items():
            bars = np.nan_to_num(error[part], posinf=0)
            axes.errorbar(values[part], column[part], bars, fmt=style, mfc=face, label=title)
    if failed.any():
        places = np.tile(values[failed], len(table))
        axes.plot(places, table[:, failed].ravel(), "rx", markersize=12, label="not converged")
    axes.set(xlabel=literal(scan.parameter), ylabel=axis_label(name))
    if is_logarithmic(values):
        axes.set_xscale("log")
    if name == "resistivity" and np.isfinite(table).any():
        axes.set_yscale("log")


def _title(figure: Figure, scan: ScanResult) -> None:
    progress = f"{len(scan.points)} of {scan.planned} points"
    figure.suptitle(f"Scan of {literal(scan.parameter)} on {scan.last.lattice}: {progress}")


def _telling_column(scan: ScanResult) -> str:
    """The quantity that responds to this scan's parameter or order."""
    if scan.last.order not in ("paramagnetic", "superconducting"):
        return "staggered_moment"
    return {"B": "magnetization", "mu": "filling", "filling": "mu"}.get(
        scan.parameter, "total_energy"
    )
