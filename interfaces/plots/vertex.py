"""A vertex at its first and its last bosonic frequency, and its triangles."""

import numpy as np
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from adanrg.interfaces.plots.figure import literal
from adanrg.solver import Vertex


def draw_vertex(figure: Figure, vertex: Vertex) -> None:
    shown = sorted({0, len(vertex.omega) - 1})
    figure.set_size_inches(14, 4 * len(shown))
    for m, (*maps, lines) in zip(shown, figure.subplots(len(shown), 3, squeeze=False), strict=True):
        where = f"ω = {vertex.omega[m]:.3g}"
        for axes, name in zip(maps, ("spin", "charge"), strict=True):
            table = getattr(vertex, name)[m].real
            mesh = axes.pcolormesh(vertex.nu, vertex.nu, table, norm=CenteredNorm(), cmap="RdBu_r")
            axes.set(xlabel="ν′", ylabel="ν", aspect="equal", title=f"Re F of the {name}, {where}")
            figure.colorbar(mesh, ax=axes)
        for name, triangle in vertex.triangles.items():
            error = vertex.errors[f"{name}_triangle"][m]
            lines.errorbar(vertex.nu, np.real(triangle[m]), error, marker=".", label=name)
        lines.set(xlabel="ν", title=f"Re of the triangles, {where}")
        lines.legend()
    figure.suptitle(literal(f"Vertex of {vertex.title}"))
