"""The part of the error bands that more z-shifts do not remove.

Each line moves with z, and the mean over z shows every unevenness of that motion: the line jumps
where it crosses a truncation energy, and bends where it meets another. A kernel that narrows with
n_z turns these into ever sharper ripples, which hardly change when it is widened a little. Detail
that is finer than a fixed share of the lines' motion therefore counts as error in full.
"""

from dataclasses import replace

import numpy as np

from adanrg.core.numerics.hilbert import HilbertTransform
from adanrg.core.numerics.matrices import diagonal
from adanrg.core.numerics.meshes import cell_edges, windows
from adanrg.solver.observables.error_bands import ErrorBands
from adanrg.solver.settings import Settings
from adanrg.solver.spectra.broadening import Unbiased
from adanrg.solver.spectra.curves import Curves, improved
from adanrg.solver.spectra.dyson import Dyson
from adanrg.solver.spectra.gapped_spectra import AnySpectra
from adanrg.solver.spectra.sum_rules import CorrectedSelfEnergy

_RESOLVED = 0.13  # the least alpha / n_z that smooths those ripples


def at_grid_resolution(settings: Settings) -> Settings | None:
    """With the narrowest kernel that shows no ripples, or None if theirs is as wide already.

    The paper's kernels get None too: under them, a wider curve differs mainly by its bias.
    """
    kernel, alpha = settings.broadening, _RESOLVED * settings.n_z
    if not isinstance(kernel, Unbiased) or kernel.alpha >= alpha:
        return None
    return replace(settings, broadening=replace(kernel, alpha=alpha))


def with_ripples(bands: ErrorBands, curves: Curves, smooth: AnySpectra, dyson: Dyson) -> ErrorBands:
    """The `bands`, widened by the distance of the `curves` from those of the `smooth` spectra."""
    omega = curves.omega
    transform = HilbertTransform(smooth.omega, smooth.fermionic)
    sigma = CorrectedSelfEnergy(dyson, transform).causal(omega)[0]
    green = improved(dyson, omega, sigma, dyson.raw(transform(omega)), smooth.is_exact(omega))
    rows = windows(omega, *smooth.widths)
    weights = rows * np.diff(cell_edges(omega))

    def amplitude(sharp: np.ndarray, rounded: np.ndarray) -> np.ndarray:
        """Of their difference, which passes through zero where the error does not."""
        here, there = diagonal(sharp).imag, diagonal(rounded).imag
        squares = weights @ (here - there) ** 2 / (weights @ (here**2 + there**2) / 2 + 1e-300)
        # The amplitude of a wave is sqrt(2) times its root mean square.
        return np.maximum(np.abs(here - there), np.sqrt(2 * rows.T @ squares) * np.abs(here))

    return replace(
        bands,
        spectral=np.hypot(bands.spectral, amplitude(curves.green, green) / np.pi),
        self_energy=np.hypot(bands.self_energy, amplitude(curves.self_energy, sigma)),
    )
