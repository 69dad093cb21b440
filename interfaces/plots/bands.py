"""The spectrum of a solution against band energy or k."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from adanrg.dmft import Bands, Solution
from adanrg.dmft.lattices.sublattices import with_momenta
from adanrg.interfaces.output.labels import cell_of
from adanrg.interfaces.output.lattice_tables import band_structure
from adanrg.solver import InputError

_COLUMNS, _ROWS = 200, 400
_SATURATED = 0.995  # the quantile of a map that gets the brightest colour


def has_momenta(solution: Solution) -> bool:
    return with_momenta(cell_of(solution).lattice) is not None


def draw_bands(axes: Axes, solution: Solution, window: tuple[float, float]) -> None:
    if has_momenta(solution):
        bands = band_structure(solution, window)
        _draw_map(axes, bands.distance, bands.omega, bands.spectral.mean(axis=2))
        axes.set_xticks(bands.ticks, [label.replace("$", r"\$") for label in bands.labels])
        axes.axhline(0, color="white", linewidth=0.5, linestyle=":")
        axes.set(xlabel="k", ylabel="ω", title="A(k, ω)")
        return
    omega = np.linspace(*window, _ROWS)
    try:
        energy, spectral = _by_energy(solution, omega)
    except InputError:
        axes.set_axis_off()
        return
    _draw_map(axes, energy, omega, spectral, 1 / solution.lattice.scale)
    axes.set(xlabel="band energy ε", ylabel="ω", title="A(ε, ω)")


def draw_fermi_surface(axes: Axes, solution: Solution) -> None:
    try:
        surface = solution.fermi_surface()
    except InputError:
        axes.set_axis_off()
        return
    spectral = surface.spectral.mean(axis=2)
    # An insulator stays dark.
    top = max(np.quantile(spectral, _SATURATED), 0.1 / solution.lattice.scale)
    _draw_map(axes, surface.x, surface.y, spectral, top)
    x, y = list(surface.axes)
    axes.set(xlabel=f"$k_{x}$", ylabel=f"$k_{y}$", title="A(k, 0)", aspect="equal")


def _draw_map(
    axes: Axes, x: np.ndarray, y: np.ndarray, spectral: np.ndarray, top: float | None = None
) -> None:
    norm = PowerNorm(0.5, 0, top or np.quantile(spectral, _SATURATED))
    axes.pcolormesh(x, y, spectral.T, norm=norm, rasterized=True)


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
