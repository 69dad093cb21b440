"""The spectrum of a solution against band energy or k."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from adanrg.dmft import Bands, Solution, TightBinding
from adanrg.solver import InputError

_COLUMNS, _ROWS = 200, 400


def draw_bands(axes: Axes, solution: Solution, window: tuple[float, float]) -> None:
    lattice, omega = solution.lattice, np.linspace(*window, _ROWS)
    if isinstance(lattice, TightBinding):
        x, spectral = _along_path(axes, solution, lattice, omega)
    else:
        try:
            x, spectral = _by_energy(solution, omega)
        except InputError:
            axes.set_axis_off()
            return
        axes.set(xlabel="band energy ε", title="A(ε, ω)")
    axes.pcolormesh(
        x, omega, spectral.T, norm=PowerNorm(0.5, 0, 1 / lattice.scale), rasterized=True
    )
    axes.set_ylabel("ω")


def _by_energy(solution: Solution, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each orbital counts only within its own band."""
    if not (lattice := solution.lattice).hopping:
        raise InputError("a band of zero width has no dispersion")
    bands = lattice.bands if isinstance(lattice, Bands) else [lattice]
    edges = np.array([each.band.energy[[0, -1]] for each in bands])  # type: ignore[union-attr]
    energy = np.linspace(edges.min(), edges.max(), _COLUMNS)
    spectral = solution.spectral_map(energy, omega).reshape(_COLUMNS, _ROWS, len(bands), -1)
    inside = (edges[:, 0] <= energy[:, None]) & (energy[:, None] <= edges[:, 1])
    return energy, (spectral.mean(axis=3) * inside[:, None]).mean(axis=2)


def _along_path(
    axes: Axes, solution: Solution, lattice: TightBinding, omega: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From k = 0, one component after the other goes to pi; then straight back."""
    hops = lattice.directions
    corners = np.tril(np.ones((len(hops) + 1, len(hops)), int), -1)[[True, *hops]] * hops
    corners = np.vstack([corners, corners[:1]]) if hops.sum() > 1 else corners
    places = np.append(0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1)))
    x = np.linspace(0, places[-1], _COLUMNS)
    k = np.pi * np.column_stack([np.interp(x, places, column) for column in corners.T])
    axes.set_xticks(places, [",".join("0π"[c] for c in corner) for corner in corners])
    axes.set(xlabel="k", title="A(k, ω)")
    return x, solution.spectral_at_k(k, omega).mean(axis=2)
