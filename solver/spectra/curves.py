"""Real-frequency curves from the discrete data."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from adanrg.core.numerics.hilbert import HilbertTransform
from adanrg.core.numerics.peaks import resolve_peaks
from adanrg.solver.spectra.bath_features import feature_nodes
from adanrg.solver.spectra.dyson import Dyson
from adanrg.solver.spectra.gamma_scan import GammaScan
from adanrg.solver.spectra.gapped_spectra import AnySpectra
from adanrg.solver.spectra.responses import correlators_of, susceptibilities_of
from adanrg.solver.spectra.sum_rules import CorrectedSelfEnergy


@dataclass(frozen=True, eq=False)
class Curves:
    omega: np.ndarray
    green: np.ndarray
    green_raw: np.ndarray
    self_energy: np.ndarray
    scatterer_spectrum: np.ndarray  # broadened directly
    susceptibilities: dict[str, np.ndarray]
    linear_width: float = field(metadata={"stored_as": "gamma"})
    gamma_scan: GammaScan | None
    causality_violation: float
    correlators: dict[str, np.ndarray] = field(default_factory=dict)
    stretch: float = 1.0  # of Sigma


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
    scatterer = dyson.scatterer(spectra.raw)
    spectrum = np.column_stack([np.interp(omega, mesh, column) for column in scatterer.T])

    susceptibilities, extras = susceptibilities_of(spectra, omega), correlators_of(spectra, omega)
    # Inside a gap, G does not come from Sigma, and at a pole it has no scale to offer.
    matters = ~spectra.is_exact(omega) | data.bath_is_discrete
    violation = float(excess[matters].max())
    rest = spectra.linear_width, spectra.scan, violation, extras, evaluate.self_energy.stretch
    return Curves(omega, green, raw, sigma, spectrum, susceptibilities, *rest)
