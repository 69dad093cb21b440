"""What a loop exports for comparison with experiment: transport, A(k, omega), the Fermi surface."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.integrate import cumulative_trapezoid

from adanrg.dmft import Solution, TightBinding
from adanrg.dmft.observables.spectral_maps import BandStructure
from adanrg.dmft.observables.transport import direct_current_or_reason
from adanrg.solver import InputError

_FREQUENCIES = 400
_MOST_FLAVOURS = 10  # with more, the maps have only the sum

Columns = dict[str, np.ndarray]


def lattice_tables(solution: Solution, labels: list[str]) -> Iterator[tuple[str, Columns]]:
    """Those that the lattice allows. `labels` name the flavours."""

    def spectra(table: np.ndarray) -> Columns:
        columns = table.reshape(-1, len(labels)).T
        by_flavour = {f"A_{label}": column for label, column in zip(labels, columns, strict=True)}
        return {"A": columns.sum(axis=0)} | (by_flavour if len(labels) <= _MOST_FLAVOURS else {})

    with suppress(InputError):
        yield from _transport(solution)
    with suppress(InputError):
        bands = band_structure(solution, spectral_window(solution.omega, solution.spectral))
        places = {"distance": bands.distance} | {f"k{i + 1}": k for i, k in enumerate(bands.k.T)}
        places = {name: np.repeat(column, len(bands.omega)) for name, column in places.items()}
        omega = np.tile(bands.omega, len(bands.k))
        yield "bands", places | {"omega": omega} | spectra(bands.spectral)
        corners = enumerate(zip(bands.labels, bands.ticks, strict=True))
        yield "path", {f"{i}:{one_word(label)}": np.array([x]) for i, (label, x) in corners}
    with suppress(InputError):
        surface = solution.fermi_surface()
        plane = zip(surface.axes, np.meshgrid(surface.x, surface.y, indexing="ij"), strict=True)
        yield "fermi_surface", {f"k{a}": k.ravel() for a, k in plane} | spectra(surface.spectral)


def band_structure(solution: Solution, window: tuple[float, float]) -> BandStructure:
    """Broadened just enough that no band falls between two frequencies."""
    omega = np.linspace(*window, _FREQUENCIES)
    return solution.spectral_along(omega=omega, broadening=(omega[1] - omega[0]) / 2)


def spectral_window(omega: np.ndarray, spectral: np.ndarray) -> tuple[float, float]:
    """The frequencies that hold nearly all the weight, with a margin."""
    weight = cumulative_trapezoid(np.abs(spectral).sum(axis=1), omega, initial=0)
    low, high = np.interp(weight[-1] * np.array([0.01, 0.99]), weight, omega)
    low, high = min(low, 0), max(high, 0)
    return low - 0.2 * (high - low), high + 0.2 * (high - low)


def _transport(solution: Solution) -> Iterator[tuple[str, Columns]]:
    """Along each Cartesian axis, if the lattice has any."""
    lattice, directions = solution.snapshot.sites.lattice, {"": np.zeros(0)}
    if isinstance(lattice, TightBinding):
        unit = np.eye(lattice.geometry[0].shape[1])
        directions = {f"_{'xyz'[axis]}": unit[axis] for axis in lattice.cartesian_axes}
    has_cell = getattr(solution.lattice, "cell", None) is not None
    values: Columns = {}
    later: Columns = {}  # the first columns keep their places
    for axis, vector in directions.items():
        direction = vector if axis else None
        optical = solution.optical_conductivity(direction=direction)
        in_si = {"sigma_si": optical.sigma_si} if has_cell else {}
        yield f"optical{axis}", {"omega": optical.omega, "sigma": optical.sigma} | in_si
        direct = direct_current_or_reason(solution.conducting, solution.mu, direction)
        for name in ("resistivity", "thermopower", "thermal_conductivity"):
            columns = later if name == "thermal_conductivity" else values
            for unit_name in ("", "_si")[: 1 + has_cell]:
                columns[name + axis + unit_name] = np.array([getattr(direct, name + unit_name)])
        later[f"lorenz_number{axis}"] = np.array([direct.lorenz_number])
    for name in ("hall_coefficient", "hall_coefficient_si"):
        with suppress(InputError):
            later[name] = np.array([getattr(solution, name)])
    yield "transport", values | later


def one_word(label: str) -> str:
    """In ASCII, for any program that reads the header."""
    plain = label.replace("Γ", "Gamma").replace("π", "pi")
    return "_".join(plain.encode("ascii", "backslashreplace").decode().split())
