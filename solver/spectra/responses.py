"""Susceptibilities and the user's correlators at real frequencies."""

from collections.abc import Callable
from functools import partial

import numpy as np

from adanrg.core.numerics.hilbert import HilbertTransform
from adanrg.solver.spectra.gapped_spectra import AnySpectra
from adanrg.solver.spectra.imaginary_axis import response_kernel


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
