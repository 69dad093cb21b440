"""Real-frequency curves from the discrete data."""

from dataclasses import dataclass

import numpy as np

from adanrg.solver.discrete import DiscreteData
from adanrg.solver.dyson import Dyson
from adanrg.solver.settings import Settings
from adanrg.solver.spectra.broadening import linear_kernel, log_gaussian, on_mesh, output_mesh
from adanrg.solver.spectra.hilbert import HilbertTransform
from adanrg.solver.spectra.peaks import resolve_peaks
from adanrg.solver.spectra.self_energy import causal

_DEFAULT_GAMMA = 0.1  # in units of the temperature


@dataclass(frozen=True, eq=False)
class Curves:
    omega: np.ndarray
    green: np.ndarray
    green_raw: np.ndarray
    self_energy: np.ndarray
    susceptibilities: dict[str, np.ndarray]
    gamma: float
    causality_violation: float


def make_curves(data: DiscreteData, dyson: Dyson, settings: Settings, reach: float) -> Curves:
    """Broaden, apply Kramers-Kronig and solve Dyson's equation, at least up to `reach`."""
    weights = data.weights.dense()
    fermions = len(data.fermionic)
    # Elastic weight belongs to the static susceptibility only.
    weights[data.grid.count, :, fermions:] = 0
    masses = log_gaussian(data.grid, weights, settings.broadening, settings.n_z)

    gamma = settings.broadening.gamma
    if settings.temperature == 0:
        gamma = max(gamma or 0, data.resolution)
    elif gamma is None:
        gamma = _DEFAULT_GAMMA * data.resolution
    top = max(reach, data.grid.positive[-1] / 10) + 40 * gamma
    mesh = output_mesh(masses, max(data.resolution / 2, 5 * gamma), top)
    density = linear_kernel(mesh, on_mesh(masses, mesh), gamma)
    correlators = HilbertTransform(mesh, density[:, :fermions])

    def evaluate(omega: np.ndarray) -> tuple[np.ndarray, ...]:
        columns = correlators(omega)
        sigma, excess = causal(dyson.self_energy(columns))
        raw = dyson.raw(columns)
        return raw if data.bath_is_discrete else dyson.green(omega, sigma), raw, sigma, excess

    if data.bath_is_discrete:
        omega, (green, raw, sigma, excess) = mesh, evaluate(mesh)
    else:
        omega, (green, raw, sigma, excess) = resolve_peaks(mesh, evaluate)

    thermal = np.tanh(mesh / (2 * (settings.temperature or data.resolution)))
    susceptibilities = {
        name: -HilbertTransform(mesh, thermal * data.fluctuation(name, density))(omega)
        for name in data.bosonic
    }
    violation = float((excess * np.abs(green).max(axis=(1, 2))).max())
    return Curves(omega, green, raw, sigma, susceptibilities, gamma, violation)
