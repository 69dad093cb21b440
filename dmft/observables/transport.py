"""Conductivity and thermopower from the Kubo bubble, without vertex corrections."""

from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import constants
from scipy.integrate import trapezoid

from adanrg.core.errors import InputError, finite_array, warn
from adanrg.core.numerics.matrices import diagonal, is_diagonal
from adanrg.dmft.lattices.bands import Bands
from adanrg.dmft.lattices.dressed import DressedLattice, fermi
from adanrg.dmft.lattices.tight_binding import TightBinding
from adanrg.dmft.observables.bubble import LEAST_DAMPING, Channel, fermi_window
from adanrg.dmft.observables.velocities import Remainder, conducting_parts

MAX_FREQUENCIES = 100_000
GAPPED = "the spectrum is gapped, and no carriers are activated at this temperature"
_POINTS_PER_DECADE = 40  # of the optical mesh, before it is refined
_REFINEMENTS, _STEP_WEIGHT = 12, 2e-3  # a cell is halved while this share of the weight is at stake
_POOR = 1e-3  # a better conductor is not searched for a gap
_GAP = 1e-7  # below this (t A)^2, the Fermi window sees only the tails of broadened bands
_EDGE, _LEAST = 0.02, 1e-290  # t A at the edge of a band, and the least activated conductivity
# In units of the hopping: a scattering rate below this may be mostly the solver's floor.
_FLOOR = 2e-5
# The quadratic law is read from this many T on, and holds if doubling omega keeps it this well.
_QUADRATIC_FROM, _QUADRATIC_WITHIN = 10, 0.3
_UNCOUNTED = 12  # in T: a band that far from mu has under 1e-5 carriers
_EVEN_POINTS = 200  # added evenly to the optical mesh, where a logarithmic one is coarse
_MINOR_SHARE = 0.01  # of the conductivity: a part that carries less gives no warning
_NO_POSITIONS = (
    "the lattice has no positions, so all of its orbitals were taken to lie at one point; that "
    "changes the transitions between bands. Give its cell and positions"
)

Direction = tuple[float, ...] | None


@dataclass(frozen=True, eq=False)
class OpticalConductivity:
    """The real part of the optical conductivity.

    Attributes:
        omega: The frequencies, shape (n,).
        sigma: In e^2 / hbar times a^(2 - d), for the cell's unit of length a, shape (n,).
    """

    omega: np.ndarray
    sigma: np.ndarray
    si_unit: float | None = field(default=None, repr=False)

    @property
    def sigma_si(self) -> np.ndarray:
        """The conductivity in S/m for a cell of three vectors, S for a sheet, S m for a wire."""
        return self.sigma * _required(self.si_unit)


@dataclass(frozen=True)
class DirectCurrent:
    """The transport coefficients at zero frequency, along one direction.

    Attributes:
        resistivity: In hbar / e^2 times a^(d - 2), for the cell's unit of length a.
        thermopower: The Seebeck coefficient, in k_B / e.
        warning: Why they should not be trusted, or None.
        thermal_conductivity: That of the electrons at zero current, in k_B / hbar times the unit
            of energy and a^(2 - d).
        lorenz_number: kappa / (sigma T), in (k_B / e)^2; NaN at T = 0.
        gap: In an insulator, the distance from the Fermi level to the nearer band; otherwise 0.
    """

    resistivity: float
    thermopower: float
    warning: str | None
    si_unit: float | None = field(default=None, repr=False)
    thermal_conductivity: float = np.nan
    lorenz_number: float = np.nan
    gap: float = 0.0

    @property
    def thermal_conductivity_si(self) -> float:
        """The thermal conductivity in W/(m K) for a cell of three vectors, with energies in eV."""
        return self.thermal_conductivity * _required(self.si_unit) * constants.k / constants.e

    @property
    def resistivity_si(self) -> float:
        """The resistivity in ohm m for a cell of three vectors, ohm for two, ohm/m for one."""
        return self.resistivity / _required(self.si_unit)

    @property
    def thermopower_si(self) -> float:
        """The Seebeck coefficient in V/K."""
        return self.thermopower * constants.k / constants.e

    @property
    def is_refused(self) -> bool:
        return bool(np.isnan(self.resistivity))

    def checked(self) -> "DirectCurrent":
        if self.is_refused:
            raise InputError(self.warning)
        warn(filter(None, [self.warning]))
        return self


def optical_conductivity(
    dressed: DressedLattice, mu: float, omega: ArrayLike | None, direction: ArrayLike | None = None
) -> OpticalConductivity:
    """sigma(W) is pi times the integral of tr(v A(k, w) v A(k, w + W)) (f(w) - f(w + W)) / W.

    Georges, Kotliar, Krauth and Rozenberg, Rev. Mod. Phys. 68, 13, section IV.
    """
    parts, unit = _parts(dressed, mu, _checked(dressed, direction)), _si_unit(dressed)
    if lacks_positions(dressed):
        warn([_NO_POSITIONS])

    def at(frequency: float) -> float:
        nodes, window = fermi_window(dressed.omega, dressed.temperature, frequency)
        return sum(part.bubble(nodes, frequency, window) for part in parts)

    def evaluate(points: np.ndarray) -> np.ndarray:
        return np.array([at(abs(frequency)) for frequency in points], float)

    if omega is not None:
        frequencies = np.atleast_1d(finite_array("omega", omega, real=True)).ravel()
        if len(frequencies) > MAX_FREQUENCIES:
            raise InputError(f"omega may have at most {MAX_FREQUENCIES} points")
        return OpticalConductivity(frequencies, evaluate(frequencies), unit)
    frequencies = _optical_mesh(dressed, [part for part in parts if isinstance(part, Channel)])
    sigma = evaluate(frequencies)
    # At the edge of a magnetic gap, sigma rises as an inverse root.
    for _ in range(_REFINEMENTS):
        at_stake = np.abs(np.diff(sigma)) * np.diff(frequencies)
        cells = np.flatnonzero(at_stake > _STEP_WEIGHT * trapezoid(np.abs(sigma), frequencies))
        middles = (frequencies[cells] + frequencies[cells + 1]) / 2
        frequencies = np.insert(frequencies, cells + 1, middles)
        sigma = np.insert(sigma, cells + 1, evaluate(middles))
    return OpticalConductivity(frequencies, sigma, unit)


def direct_current(
    dressed: DressedLattice, mu: float, direction: ArrayLike | None = None
) -> DirectCurrent:
    parts, unit = _parts(dressed, mu, _checked(dressed, direction)), _si_unit(dressed)
    T, gap = dressed.temperature, 0.0
    omega, window = fermi_window(dressed.omega, T, 0.0)
    shares = [part.bubble(omega, 0.0, window) for part in parts]
    if sum(shares) < _POOR and (edges := gap_edges(dressed, mu)):
        parts = [part for part in parts if isinstance(part, Channel)]
        (omega, window), gap = window_beyond(edges, T), min(-edges[0], edges[1])
        if sum(shares := [part.bubble(omega, 0.0, window) for part in parts]) < _LEAST:
            return DirectCurrent(np.inf, np.nan, GAPPED, unit, 0.0, gap=gap)
    if not (conductivity := sum(shares)):
        return DirectCurrent(np.inf, np.nan, "nothing hops in this direction", unit, 0.0)
    x = omega / (T or np.inf)
    mean = sum(part.bubble(omega, 0.0, window * x) for part in parts) / conductivity
    lorenz = sum(part.bubble(omega, 0.0, window * (x - mean) ** 2) for part in parts) / conductivity
    between = sum(
        abs(s) for part, s in zip(parts, shares, strict=True) if isinstance(part, Remainder)
    )
    is_unplaced = lacks_positions(dressed) and between > _MINOR_SHARE * conductivity
    heat = lorenz * conductivity * T, lorenz if T else np.nan
    doubt = _NO_POSITIONS if is_unplaced else None
    return DirectCurrent(1 / conductivity, -mean, doubt, unit, *heat, gap)


def direct_current_or_reason(
    dressed: DressedLattice, mu: float, direction: ArrayLike | None = None
) -> DirectCurrent:
    """For tables, which show why a value is missing instead of failing."""
    try:
        return direct_current(dressed, mu, direction)
    except InputError as error:
        return DirectCurrent(np.nan, np.nan, str(error))


def gap_edges(dressed: DressedLattice, mu: float) -> tuple[float, float] | None:
    """Those of a gap around the Fermi window, if the spectrum has one.

    The spectrum decides, since a conductivity is also small along a weak axis. An edge is where it
    has risen above the tail that broadening leaves.
    """
    mesh, green, _ = dressed.with_ligands.resolved(dressed.omega, mu)
    spectrum = -dressed.sites.scale * green.imag.sum(axis=1) / np.pi
    omega, window = fermi_window(mesh, dressed.temperature, 0.0)
    if trapezoid(window * np.interp(omega, mesh, spectrum) ** 2, omega) >= _GAP:
        return None
    band = mesh[spectrum > _EDGE]
    return band[band < 0].max(initial=mesh[0]), band[band >= 0].min(initial=mesh[-1])


def intrinsic_level(dressed: DressedLattice, mu: float, spectrum: np.ndarray) -> float:
    """The frequency at which a gap has as many electrons above it as holes below.

    A filling does not fix mu where the carriers are too few to count. Elsewhere this is zero.
    """
    T, mesh = dressed.temperature, dressed.omega
    is_poor = dressed.sites.scale * np.interp(0, mesh, spectrum) < _POOR
    if not (T and is_poor and (edges := gap_edges(dressed, mu))):
        return 0.0
    if min(-edges[0], edges[1]) < _UNCOUNTED * T:
        return 0.0
    steps = np.linspace(0, 10, 100)
    holes, electrons = (
        np.exp(-steps) @ np.interp(edge + sign * T * steps, mesh, spectrum)
        for edge, sign in zip(edges, (-1, 1), strict=True)
    )
    return float(sum(edges) + T * np.log(holes / electrons)) / 2 if holes * electrons > 0 else 0.0


def window_beyond(edges: tuple[float, float], T: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes on both sides of a gap, and -f' on them, which is zero within it."""
    steps = (T or 1.0) * np.append(0, np.geomspace(1e-4, 30, 160))
    omega = np.append(edges[0] - steps[::-1], edges[1] + steps)
    window = fermi(omega, T) * fermi(-omega, T) / (T or 1.0)
    window[len(steps) - 1 : len(steps) + 1] = 0
    return omega, window


def without_floor(dressed: DressedLattice) -> DressedLattice:
    """With the law -Im Sigma = c (omega^2 + pi^2 T^2), where that is below the solver's floor.

    The curvature c is read further out, where the floor no longer matters and the law still holds.
    """
    omega, scale, T = dressed.omega, dressed.sites.scale, dressed.temperature
    positive, tables = omega[omega > _QUADRATIC_FROM * T], []
    for table in dressed.shifted_sigmas:
        tables.append(table := table.copy())
        for column in diagonal(table).T:
            even = (
                -(np.interp(positive, omega, column) + np.interp(-positive, omega, column)).imag / 2
            )
            floor = -np.interp(0, omega, column).imag
            above = np.flatnonzero(even > _QUADRATIC_FROM**2 * floor)
            if not (0 < floor < _FLOOR * scale and len(above)):
                continue
            end, rise = positive[above[0]], even[above[0]] - floor
            # Beside a gap, Im Sigma rises far more steeply.
            if abs(np.interp(2 * end, positive, even) / (4 * rise) - 1) < _QUADRATIC_WITHIN:
                near = np.abs(omega) < end
                column.imag[near] = -rise / end**2 * (omega[near] ** 2 + (np.pi * T) ** 2)
    return replace(dressed, shifted_sigmas=tables)


def lacks_positions(dressed: DressedLattice) -> bool:
    lattice = dressed.sites.given.lattice
    is_unplaced = isinstance(lattice, TightBinding) and lattice.positions is None
    return is_unplaced and not dressed.sites.is_plain


def _checked(dressed: DressedLattice, direction: ArrayLike | None) -> Direction:
    if dressed.sites.is_paired:
        raise InputError("transport is not computed with superconducting order")
    if not isinstance(lattice := dressed.sites.lattice, TightBinding):
        if direction is not None:
            raise InputError("a direction needs a TightBinding: other lattices have only one")
        return None
    axes = np.eye(lattice.geometry[0].shape[1])
    if direction is None:
        return tuple(axes[lattice.cartesian_axes[0]])
    vector = finite_array("direction", direction, real=True)
    if vector.shape != (len(axes),) or not vector.any():
        raise InputError(f"direction must be a vector of {len(axes)} components, not {direction!r}")
    return tuple(vector / np.linalg.norm(vector))


@lru_cache(maxsize=1)
def _parts(dressed: DressedLattice, mu: float, direction: Direction) -> list[Channel | Remainder]:
    """They conduct side by side."""
    if direction is not None:
        return list(conducting_parts(dressed, mu, np.array(direction)))
    sites, lattice = dressed.sites, dressed.sites.given.lattice
    assert isinstance(lattice, Bands)
    if not (dressed.is_diagonal and is_diagonal(lattice.local)):
        raise InputError(
            "transport is not available if levels or self-energy mix the flavours of Bands: "
            "use a TightBinding"
        )
    shifted_sigma: np.ndarray = np.zeros((len(dressed.omega), sites.flavours), complex)
    shifted_sigma[:, sites.correlated] = np.hstack(
        [diagonal(each) for each in dressed.shifted_sigmas]
    )
    shifted_sigma = shifted_sigma.reshape(len(shifted_sigma), sites.copies, lattice.orbitals, -1)
    offsets = mu - lattice.crystal_field.diagonal().real
    return [
        Channel(
            band.transport_transform, dressed.omega, shifted_sigma[:, :, m], offsets[m], band.scale
        )
        for m, band in enumerate(lattice.bands)
    ]


def _si_unit(dressed: DressedLattice) -> float | None:
    if (cell := getattr(dressed.sites.given.lattice, "cell", None)) is None:
        return None
    return constants.e**2 / constants.hbar * constants.angstrom ** (2 - len(cell))


def _required(unit: float | None) -> float:
    if unit is None:
        raise InputError("SI units need a TightBinding with its cell, in angstroms")
    return unit


def _optical_mesh(dressed: DressedLattice, channels: list[Channel]) -> np.ndarray:
    """From far below the width of the sharpest Drude peak to where the spectrum has ended."""
    rates = [
        np.clip(np.interp(0, c.omega, c.rate.max(axis=(1, 2))), LEAST_DAMPING * c.scale, c.scale)
        for c in channels
    ]
    lowest, top = 1e-3 * min(rates, default=dressed.sites.scale), dressed.omega[-1] / 2
    geometric = np.geomspace(lowest, top, int(_POINTS_PER_DECADE * np.log10(top / lowest)))
    return np.union1d(geometric, np.linspace(0, top / 4, _EVEN_POINTS))
