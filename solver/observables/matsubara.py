"""Quantities on the imaginary axis, straight from the discrete data."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from adanrg.solver.settings import Settings
from adanrg.solver.spectra.discrete import DiscreteData
from adanrg.solver.spectra.dyson import singlet_elements
from adanrg.solver.spectra.self_energy import lehmann_sum, response_kernel
from adanrg.solver.spectra.sum_rules import CorrectedSelfEnergy

# Fractions of the Fermi-liquid scale between which Sigma is linear and above its numerical floor.
_LINEAR_FROM, _LINEAR_UP_TO = 0.01, 0.04
_ABOVE_GAP = 30  # in gaps: from here on, a bath acts as a normal one
_PLATEAU = 2e-3  # three slopes that agree this well are a plateau
_LARGEST_FLOOR = 0.1  # of 1 / |G|: a larger constant in Im Sigma is physical, not the floor


@dataclass(frozen=True, eq=False)
class Matsubara:
    """The functions of an impurity on the imaginary axis.

    Attributes:
        omega: The positive frequencies omega_n, shape (count,).
        green: The Sigma-improved G(i omega_n), shape (count, F, F).
        green_raw: G from the discrete weights alone, of the same shape.
        self_energy: Sigma(i omega_n) with its static part, of the same shape.
        correlators: By name, shape (count,). Bosonic ones lie at 2 pi n T. Their value at n = 0
            includes the Curie term, with the means subtracted.
        phonon_propagator: D(2 pi i n T) of each boson, shape (count, modes).
        anomalous_green: With pairing, <<d_up; d_dn>>, shape (count, orbitals).
        anomalous_green_raw: The same from the discrete weights alone.
        anomalous_self_energy: The element of Sigma between d_up and d_dn^+.
    """

    omega: np.ndarray
    green: np.ndarray
    green_raw: np.ndarray
    self_energy: np.ndarray
    correlators: dict[str, np.ndarray] = field(default_factory=dict)
    phonon_propagator: np.ndarray | None = None
    anomalous_green: np.ndarray | None = None
    anomalous_green_raw: np.ndarray | None = None
    anomalous_self_energy: np.ndarray | None = None


def on_imaginary_axis(self_energy: CorrectedSelfEnergy, omega: np.ndarray) -> Matsubara:
    dyson = self_energy.dyson
    columns, sigma = dyson.lehmann_sum(omega), self_energy(1j * omega)
    green, raw = dyson.green(1j * omega, sigma), dyson.raw(columns)
    normal = dyson.normal_self_energy(1j * omega, sigma)
    values = Matsubara(omega, dyson.particles(green), dyson.particles(raw), normal)
    if not dyson.has_singlets:
        return values
    green, raw, sigma = (singlet_elements(each, normal.shape[1]) for each in (green, raw, sigma))
    return replace(
        values, anomalous_green=green, anomalous_green_raw=raw, anomalous_self_energy=sigma
    )


def bosonic_sum(omega: np.ndarray, weights: np.ndarray, T: float, count: int) -> np.ndarray:
    """A correlator at the first `count` even frequencies, from the weights of its fluctuations."""
    response = response_kernel(omega, T) * weights
    dynamic = lehmann_sum(omega, (omega * response)[:, None], 2 * np.pi * T * np.arange(1, count))
    return np.append(-response.sum(), dynamic)


def user_correlators(data: DiscreteData, settings: Settings, count: int) -> dict[str, np.ndarray]:
    temperature, omega = settings.temperature or data.resolution, data.grid.omega
    even = 2 * np.pi * temperature * np.arange(count)
    values = {}
    for name in data.correlators:
        weights = data.correlator(name, data.weights_by_z.mean(axis=0))
        if settings.is_fermionic(name):
            values[name] = lehmann_sum(omega, weights[:, None], even + np.pi * temperature)[:, 0]
        else:
            values[name] = bosonic_sum(omega, weights, temperature, count)
    return values


def quasiparticle_weight(
    self_energy: CorrectedSelfEnergy, rotated: Callable[[np.ndarray], np.ndarray] = np.asarray
) -> np.ndarray:
    """Z = 1 / (1 - Im Sigma(i w) / w) at the first Matsubara frequency.

    Far below the Fermi-liquid scale, the small constant that truncation adds to Im Sigma swamps
    this ratio. There the slope is taken from a quadratic fit, on its lowest plateau.
    `rotated` takes matrices to the basis whose Z is wanted.
    """
    omega = self_energy.dyson.log_frequencies
    values = on_imaginary_axis(self_energy, omega)
    # Inside a gap that constant turns into a slope, so a Fermi liquid above the gap is read there.
    above = omega[omega > _ABOVE_GAP * self_energy.dyson.gap]
    if 4 < len(above) < len(omega):
        there = on_imaginary_axis(self_energy, above)
        distance = np.abs((1j * above[0] - 1j * there.self_energy[0].imag) * there.green[0])
        if distance.diagonal().max() < _LINEAR_FROM:
            omega, values = above, there
    renormalized = omega[:, None] - np.einsum("nii->ni", rotated(values.self_energy)).imag
    # This is omega in units of the quasiparticle's energy, and never small in an insulator.
    magnitude = np.abs(np.einsum("nii->ni", rotated(values.green)))
    # With several channels, the constant alone can pass for a sizeable part of that energy.
    constant = 2 * renormalized[0] - renormalized[1]
    progress = (
        renormalized - constant * (np.abs(constant) * magnitude[0] < _LARGEST_FLOOR)
    ) * magnitude
    # The linear coefficient of the parabola through omega, 2 omega and 4 omega.
    slopes = (5 * renormalized[1:-1] - 4 * renormalized[:-2] - renormalized[2:]) / (
        2 * omega[:-2, None]
    )
    weight = omega[0] / renormalized[0]
    for flavour in np.flatnonzero(progress[0] < _LINEAR_FROM):
        usable = max(int(np.argmax(progress[:, flavour] > _LINEAR_UP_TO)) - 1, 0) + 1
        slope = slopes[: usable + 2, flavour]
        windows = np.lib.stride_tricks.sliding_window_view(slope, 3)
        wobble = np.ptp(windows, axis=1) / np.abs(windows).max(axis=1)
        plateau = windows[np.argmax(wobble <= max(_PLATEAU, wobble.min()))]
        # Its flatter end: the floor bends the lower one, and higher powers the upper.
        weight[flavour] = 1 / plateau[2 * np.argmin(np.abs(np.diff(plateau)))]
    return weight
