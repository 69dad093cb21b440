"""A lattice susceptibility along a path and over the zone."""

import numpy as np
from matplotlib.figure import Figure

from adanrg.dmft import Susceptibility
from adanrg.interfaces.plots.figure import literal


def draw_susceptibility(figure: Figure, chi: Susceptibility) -> None:
    """Past an instability it draws the inverse, which has no pole."""
    figure.set_size_inches(12, 5)
    figure.suptitle(literal(f"{chi.kind.capitalize()} susceptibility of {chi.title}"))
    power, name = (1, "χ(q)") if chi.leading[1] > 0 else (-1, "1 / χ(q)")
    panels = figure.subplots(1, 1 + (chi.dimensions > 1), squeeze=False)[0]
    axes = panels[0]
    if chi.dimensions:
        path = chi.along()
        x, values, error, ticks, labels = (
            path.distance,
            path.chi,
            path.error,
            path.ticks,
            path.labels,
        )
    else:
        q = chi.special_momenta
        x, values, error = q[:, 0], chi.at(q), chi.error_at(q)
        ticks, labels = x, ["uniform", "staggered"][: len(x)]
    with np.errstate(divide="ignore", invalid="ignore"):
        values, error = values**power, error * np.abs(values) ** (power - 1)
    if chi.dimensions:
        axes.plot(x, values)
        axes.fill_between(x, values - error, values + error, alpha=0.3, linewidth=0)
    else:
        axes.errorbar(x, values, error, fmt="o")
    axes.axhline(0, color="black", linewidth=0.5)
    axes.set_xticks(ticks, map(literal, labels))
    axes.set(xlabel="q", ylabel=name)
    if chi.dimensions > 1:
        q, values = chi.plane()
        first, second = np.flatnonzero(np.ptp(q, axis=(0, 1)))
        with np.errstate(divide="ignore"):
            mesh = panels[1].pcolormesh(
                q[..., first], q[..., second], values**power, rasterized=True
            )
        panels[1].set(xlabel=f"$q_{first + 1}$", ylabel=f"$q_{second + 1}$", aspect="equal")
        figure.colorbar(mesh, label=name)
