"""The picture of a scan."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from adanrg.dmft import ScanResult

_LABELS = {
    "double_occupancy": "double occupancy",
    "spectral_at_zero": "A(0)",
    "quasiparticle_weight": "Z",
    "resistivity": "resistivity",
}


def draw_scan(figure: Figure, scan: ScanResult, window: tuple[float, float]) -> None:
    spectra, *panels = figure.subplots(2, 3).ravel()
    values, backward = scan["value"], scan["backward"]
    for point in scan.points:
        shade = (point.value - values.min()) / (np.ptp(values) or 1)
        label = f"{point.value:g}" if len(values) <= 12 and not point.backward else None
        colour, style = colormaps["viridis"](0.9 * shade), "--" if point.backward else "-"
        spectra.plot(point.omega, point.spectral.mean(axis=1), style, color=colour, label=label)
    spectra.set(xlabel="ω", ylabel="A(ω)", xlim=window, ylim=(0, None))
    if len(values) <= 12:
        spectra.legend(title=scan.parameter, fontsize=8)

    for axes, name in zip(panels, [*_LABELS, _telling_column(scan)], strict=True):
        column, turn = scan[name], np.count_nonzero(~backward)
        axes.plot(values[:turn], column[:turn], "o-", label="forward")
        if backward.any():
            axes.plot(values[turn - 1 :], column[turn - 1 :], "s--", mfc="none", label="backward")
        if (failed := ~scan["converged"]).any():
            axes.plot(values[failed], column[failed], "rx", markersize=12, label="not converged")
        axes.set(xlabel=scan.parameter, ylabel=_LABELS.get(name, name.replace("_", " ")))
        if scan.parameter == "temperature" and values.max() > 10 * values.min() > 0:
            axes.set_xscale("log")
        if name == "resistivity" and np.isfinite(column).any():
            axes.set_yscale("log")
    panels[0].legend()
    progress = f"{len(values)} of {scan.planned} points"
    figure.suptitle(f"Scan of {scan.parameter} on {scan.last.lattice}: {progress}")


def _telling_column(scan: ScanResult) -> str:
    """The quantity that responds to this scan's parameter or order."""
    if scan.last.order != "paramagnetic":
        return "staggered_moment"
    return {"B": "magnetization", "mu": "filling", "filling": "mu"}.get(
        scan.parameter, "total_energy"
    )
