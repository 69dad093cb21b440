"""Error bands of the curves that come from broadening alone, without Dyson's equation."""

from dataclasses import replace

import numpy as np

from adanrg.core.numerics.matrices import diagonal
from adanrg.solver.observables.error_bands import Comparison, ErrorBands
from adanrg.solver.observables.statics import transition_error
from adanrg.solver.spectra.curves import Curves
from adanrg.solver.spectra.dyson import Dyson
from adanrg.solver.spectra.gapped_spectra import AnySpectra
from adanrg.solver.spectra.responses import correlators_of, susceptibilities_of

# Times ln(Lambda)^2: the relative error that the discrete bath leaves in a curve without Sigma.
_DISCRETE_BATH = 0.007


def with_direct_bands(
    bands: ErrorBands, curves: Curves, wider: AnySpectra, dyson: Dyson
) -> ErrorBands:
    """The `bands` of A and Sigma, with those of raw spectra, susceptibilities and correlators."""
    omega, comparison = curves.omega, Comparison(curves.omega, wider, dyson)
    of_grid = np.hypot(_DISCRETE_BATH * wider.data.grid.log_lambda**2, comparison.thermal)
    relative = np.hypot(transition_error(wider.data), of_grid)

    def band(here: np.ndarray, there: np.ndarray) -> np.ndarray:
        return np.hypot(comparison.broadening(here, there), relative * here)

    def of_densities(here: np.ndarray, there: np.ndarray) -> np.ndarray:
        return band(here, np.column_stack([np.interp(omega, wider.omega, t) for t in there.T]))

    def of_responses(
        here: dict[str, np.ndarray], there: dict[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        return {k: band(here[k].imag[:, None], there[k].imag[:, None])[:, 0] for k in here}

    raw, improved = (-diagonal(green).imag / np.pi for green in (curves.green_raw, curves.green))
    of_raw = of_densities(raw, diagonal(dyson.raw(wider.raw)).real)
    return replace(
        bands,
        # The improved spectrum shows what no kernel resolves, such as a peak narrower than T.
        spectral_raw=np.hypot(of_raw, comparison.broadening(raw, improved)),
        scatterer_spectrum=of_densities(curves.scatterer_spectrum, dyson.scatterer(wider.raw)),
        susceptibilities=of_responses(curves.susceptibilities, susceptibilities_of(wider, omega)),
        correlators=of_responses(curves.correlators, correlators_of(wider, omega)),
    )
