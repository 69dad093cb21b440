"""The picture of a phase diagram."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from adanrg.dmft import PhaseDiagramResult
from adanrg.interfaces.output.labels import axis_label
from adanrg.interfaces.plots.figure import is_logarithmic, literal

_ORDER_PARAMETERS = {
    "antiferromagnetic": "staggered_moment",
    "ferromagnetic": "magnetization",
    "superconducting": "pairing",
}
_RESPONSES = {"B": "magnetization", "mu": "filling", "filling": "mu"}
_MARKS = {
    "two phases": {"marker": "o", "facecolors": "white", "edgecolors": "black"},
    "stable here": {"marker": "o", "color": "black"},
    "not converged": {"marker": "x", "color": "red"},
}


def draw_diagram(figure: Figure, diagram: PhaseDiagramResult) -> None:
    """A column for each quantity, and a row for each way."""
    ways = {"forward": diagram.__getitem__}
    ways |= {"backward": diagram.backward} if diagram.both_ways else {}
    figure.set_figheight(figure.get_figheight() * (1 if diagram.both_ways else 0.6))
    names = "spectral_at_zero", "double_occupancy", _telling_column(diagram)
    sides = {diagram.parameter: diagram.values, diagram.branch_parameter: diagram.branch_values}
    panels = figure.subplots(len(ways), len(names), squeeze=False)
    for name, column in zip(names, panels.T, strict=True):
        tables = np.ma.masked_invalid([table_of(name) for table_of in ways.values()])
        scale = Normalize(tables.min(), tables.max()) if tables.count() else Normalize(0, 1)
        for axes, table, (way, table_of) in zip(column, tables, ways.items(), strict=True):
            mesh = colour_map(axes, sides, table, scale)
            missed = ~table_of("converged") & np.isfinite(table_of("value"))
            stable = diagram.stable == (1 if way == "forward" else -1)
            for label, marked in zip(_MARKS, (diagram.coexistence, stable, missed), strict=True):
                _mark(axes, diagram, marked, label)
            _first_order_line(axes, diagram)
            axes.set_title(axis_label(name) + f", {way}" * diagram.both_ways)
        figure.colorbar(mesh, ax=column, aspect=20 * len(ways))
    marks = {
        label: handle
        for axes in panels[:, 0]
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if marks:
        figure.legend(marks.values(), marks, loc="outside lower center", ncols=len(marks))
    progress = f"{diagram.finished} of {diagram.planned} points"
    figure.suptitle(f"Phase diagram on {diagram.inputs['lattice']}: {progress}")


def colour_map(
    axes: Axes, sides: dict[str, np.ndarray], table: np.ndarray, scale: Normalize | None = None
) -> QuadMesh:
    """`table` is (second side, first side). The values may come in any order."""
    (across, columns), (upward, rows) = (np.unique(v, return_index=True) for v in sides.values())
    logs = [is_logarithmic(values) for values in (across, upward)]
    names = [literal(name) for name in sides]
    axes.set(xlabel=names[0], ylabel=names[1], facecolor="0.9")
    axes.set_xscale("log" if logs[0] else "linear")
    axes.set_yscale("log" if logs[1] else "linear")
    edges = _edges(across, logs[0]), _edges(upward, logs[1])
    return axes.pcolormesh(*edges, table[np.ix_(rows, columns)], norm=scale)


def _edges(values: np.ndarray, is_log: bool) -> np.ndarray:
    if is_log:
        return np.exp(_around(np.log(values)))
    # A cell must not suggest a negative temperature or filling.
    return np.maximum(_around(values), 0 if values[0] >= 0 else -np.inf)


def _around(values: np.ndarray) -> np.ndarray:
    if len(values) == 1:
        return values + np.array([-0.05, 0.05]) * (abs(values[0]) or 1)
    middles = (values[1:] + values[:-1]) / 2
    return np.array([2 * values[0] - middles[0], *middles, 2 * values[-1] - middles[-1]])


def _mark(axes: Axes, diagram: PhaseDiagramResult, marked: np.ndarray, label: str) -> None:
    if marked.any():
        rows, columns = np.nonzero(marked)
        places, size = (diagram.values[columns], diagram.branch_values[rows]), max(marked.shape)
        axes.scatter(*places, min(50, (150 / size) ** 2), label=label, **_MARKS[label])  # type: ignore[arg-type]


def _first_order_line(axes: Axes, diagram: PhaseDiagramResult) -> None:
    if np.isfinite(line := diagram.transition).any():
        order = np.argsort(diagram.branch_values)
        axes.plot(line[order], diagram.branch_values[order], "C3d-", label="first-order line")
        if np.isfinite(end := diagram.end_point).all():
            axes.plot(*end, "C3*", markersize=12, label="end point", scalex=False, scaley=False)


def _telling_column(diagram: PhaseDiagramResult) -> str:
    """The quantity that responds to this diagram's order or parameters."""
    parameters = diagram.parameter, diagram.branch_parameter
    response = next((_RESPONSES[name] for name in parameters if name in _RESPONSES), None)
    return _ORDER_PARAMETERS.get(diagram.inputs["order"], response or "quasiparticle_weight")
