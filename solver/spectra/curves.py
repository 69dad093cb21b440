"""Real-frequency curves from the discrete data."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from adanrg.core.numerics.hilbert import HilbertTransform
from adanrg.core.numerics.meshes import resolve_peaks
from adanrg.solver.spectra.bath_features import feature_nodes
from adanrg.solver.spectra.dyson import Dyson
from adanrg.solver.spectra.gamma_scan import GammaScan
from adanrg.solver.spectra.gapped_spectra import AnySpectra
from adanrg.solver.spectra.self_energy import response_kernel
from adanrg.solver.spectra.sum_rules import CorrectedSelfEnergy


@dataclass(frozen=True, eq=False)
class Curves:
    omega: np.ndarray
    green: np.ndarray
    green_raw: np.ndarray
    self_energy: np.ndarray
    t_operator_spectrum: np.ndarray = field(metadata={"stored_as": "scatterer_spectrum"})  # raw
    susceptibilities: dict[str, np.ndarray]
    linear_width: float = field(metadata={"stored_as": "gamma"})
    gamma_scan: GammaScan | None
    causality_violation: float
    correlators: dict[str, np.ndarray] = field(default_factory=dict)
    rescaling: float = field(default=1.0, metadata={"stored_as": "stretch"})  # of Sigma


def off_axis(spectra: AnySpectra, dyson: Dyson) -> Callable[[np.ndarray], np.ndarray]:
    """G and Sigma of the broadened weights, (n, 2, F, F), as a function of z with Im z > 0."""
    functions = _Functions(spectra, dyson)

    def evaluate(z: np.ndarray) -> np.ndarray:
        green, _, sigma, _ = functions(z)
        return np.stack([dyson.particles(green), dyson.normal_self_energy(z, sigma)], axis=1)

    return evaluate


class _Functions:
    """G, the raw G, Sigma, and the positive Im Sigma that was removed times |G|, at any z."""

    def __init__(self, spectra: AnySpectra, dyson: Dyson) -> None:
        self.self_energy = CorrectedSelfEnergy(
            dyson, HilbertTransform(spectra.omega, spectra.fermionic)
        )
        self._raw = HilbertTransform(spectra.omega, spectra.raw)
        self._dyson, self._is_exact = dyson, spectra.is_exact

    def __call__(self, z: np.ndarray) -> tuple[np.ndarray, ...]:
        (sigma, removed), raw = self.self_energy.causal(z), self._dyson.raw(self._raw(z))
        green = improved(self._dyson, z, sigma, raw, self._is_exact(z))
        # As matrices: where one flavour has a pole of Sigma, another's G may be large.
        return green, raw, sigma, np.abs(removed @ green).max(axis=(1, 2))


def improved(
    dyson: Dyson, z: np.ndarray, sigma: np.ndarray, raw: np.ndarray, is_exact: np.ndarray
) -> np.ndarray:
    """G by Dyson's equation, except where the `raw` one `is_exact`."""
    green = raw.copy()
    if not is_exact.all():
        green[~is_exact] = dyson.green(z[~is_exact], sigma[~is_exact])
    return green


def _resolved(
    spectra: AnySpectra, dyson: Dyson, evaluate: _Functions
) -> tuple[np.ndarray, list[np.ndarray]]:
    """A mesh with the peaks that Dyson's equation adds, and the functions on it."""

    def of_bath(mesh: np.ndarray, green: np.ndarray) -> np.ndarray:
        return feature_nodes(mesh, dyson.response(green), dyson.continua)

    is_exact = spectra.is_exact(spectra.omega)
    starts = np.flatnonzero(np.diff(is_exact)) + 1
    parts = [
        (mesh, list(evaluate(mesh))) if exact else resolve_peaks(mesh, evaluate, hidden=of_bath)
        for mesh, exact in zip(np.split(spectra.omega, starts), is_exact[[0, *starts]], strict=True)
    ]
    meshes, values = zip(*parts, strict=True)
    return np.concatenate(meshes), [np.concatenate(each) for each in zip(*values, strict=True)]


def make_curves(spectra: AnySpectra, dyson: Dyson) -> Curves:
    """Apply Kramers-Kronig and solve Dyson's equation."""
    data, mesh = spectra.data, spectra.omega
    evaluate = _Functions(spectra, dyson)
    omega, (green, raw, sigma, excess) = _resolved(spectra, dyson, evaluate)
    t_operator = dyson.t_operator(spectra.raw)
    spectrum = np.column_stack([np.interp(omega, mesh, column) for column in t_operator.T])

    susceptibilities, extras = susceptibilities_of(spectra, omega), correlators_of(spectra, omega)
    # Inside a gap, G does not come from Sigma, and at a pole it has no scale to offer.
    matters = ~spectra.is_exact(omega) | data.bath_is_discrete
    violation = float(excess[matters].max())
    rest = spectra.linear_width, spectra.scan, violation, extras, evaluate.self_energy.rescaling
    return Curves(omega, green, raw, sigma, spectrum, susceptibilities, *rest)


def susceptibilities_of(spectra: AnySpectra, omega: np.ndarray) -> dict[str, np.ndarray]:
    """By name, chi(omega) of each observable of the model, shape (n,)."""
    return {
        name: _response(
            spectra, spectra.fluctuation(name), partial(spectra.data.fluctuation, name), omega
        )
        for name in spectra.data.bosonic
    }


def correlators_of(spectra: AnySpectra, omega: np.ndarray) -> dict[str, np.ndarray]:
    """By name, the retarded <<A; B>> of each pair that the user gave, shape (n,)."""
    curves = {}
    for name in spectra.data.correlators:
        density, select = spectra.correlator(name), partial(spectra.data.correlator, name)
        if spectra.settings.is_fermionic(name):
            curves[name] = _transform(spectra.omega, density, omega)
        else:
            curves[name] = -_response(spectra, density, select, omega)
    return curves


def _response(
    spectra: AnySpectra,
    fluctuations: np.ndarray,
    select: Callable[[np.ndarray], np.ndarray],
    omega: np.ndarray,
) -> np.ndarray:
    """From the broadened `fluctuations`, and from the weights that `select` makes of columns."""
    data, mesh, memory = spectra.data, spectra.omega, spectra.memory
    temperature = spectra.settings.temperature or data.resolution
    density = np.tanh(mesh / (2 * temperature)) * fluctuations
    if memory is None:
        return -_transform(mesh, density, omega)
    bins, rows = data.grid.omega, np.nonzero(data.weights.filled)[0]
    weights, density = select(data.weights.values), np.interp(omega, mesh, density)
    response = np.zeros(len(omega), complex)
    for phase, part in ((1, weights.real), (1j, weights.imag)):
        if part.any():
            kubo = response_kernel(bins, temperature) * np.bincount(rows, part, len(bins))
            low = memory.response(kubo, omega)
            response, density = response + phase * low, density - phase * low.imag / np.pi
    # Only the difference is transformed, since the mesh may not resolve a peak at zero.
    return response - _transform(omega, density * (1 - memory.share(omega)), omega)


def _transform(mesh: np.ndarray, density: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """The Hilbert transform of a density that may be complex."""
    if np.isrealobj(density):
        return HilbertTransform(mesh, density)(omega)
    return _transform(mesh, density.real, omega) + 1j * _transform(mesh, density.imag, omega)
