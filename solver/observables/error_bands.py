"""Error bands of the curves, from the run itself. benchmarks/error_bars.py calibrates them.

Each peak moves with z, and the mean over z shows every unevenness of that motion: the peak jumps
where it crosses a truncation energy, and bends where it meets another. A kernel that narrows with
n_z turns these into ever sharper ripples, which hardly change when it is widened a little. Detail
that is finer than a fixed share of the peaks' motion therefore counts as error in full.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from adanrg.core.numerics.hilbert import HilbertTransform
from adanrg.core.numerics.matrices import diagonal
from adanrg.core.numerics.meshes import cell_edges, windows
from adanrg.solver.observables.statics import transition_error
from adanrg.solver.settings import Settings
from adanrg.solver.spectra.broadening import Unbiased
from adanrg.solver.spectra.curves import Curves, correlators_of, improved, susceptibilities_of
from adanrg.solver.spectra.dyson import Dyson
from adanrg.solver.spectra.gapped_spectra import AnySpectra
from adanrg.solver.spectra.self_energy import self_energy
from adanrg.solver.spectra.sum_rules import CorrectedSelfEnergy

WIDENING = 2**0.5  # doubles the kernels' variance, and so their bias
# The share of a curve's change under that widening that is its error, once the bias is removed.
_RESIDUAL_BIAS = 0.6
_MISMATCH = 0.3  # the same for the difference of raw and improved spectrum
# Thermal states see a coarse bath, which bends Im Sigma by this times ln(Lambda)^2 below a few T.
_THERMAL, _THERMAL_REACH = 0.015, 6.0
_FLOOR = 0.3  # of |Sigma_FG - Sigma|^2 |G|, which is about the constant that truncation adds
_ENVELOPE = 1.5  # in kernel widths: a difference passes through zero where the error does not
# Times ln(Lambda)^2: the relative error that the discrete bath leaves in a curve without Sigma.
_DISCRETE_BATH = 0.007
_RESOLVED = 0.13  # the least alpha / n_z that smooths those ripples


@dataclass(frozen=True, eq=False)
class ErrorBands:
    """One standard error of each spectrum or imaginary part, in the shape of its curve.

    Those of the directly broadened curves are empty until they are asked for.
    """

    spectral: np.ndarray
    self_energy: np.ndarray
    spectral_raw: np.ndarray = field(default_factory=lambda: np.zeros(0))
    t_operator_spectrum: np.ndarray = field(
        default_factory=lambda: np.zeros(0), metadata={"stored_as": "scatterer_spectrum"}
    )
    susceptibilities: dict[str, np.ndarray] = field(default_factory=dict)
    correlators: dict[str, np.ndarray] = field(default_factory=dict)


class Comparison:
    """What the bands of all curves share. Curves are (n, columns), on `omega`."""

    def __init__(self, omega: np.ndarray, wider: AnySpectra, dyson: Dyson) -> None:
        rows = windows(omega, *(_ENVELOPE * width for width in wider.widths))
        if dyson.has_sharp_gap:  # its two sides share no error
            inside = wider.is_exact(omega)
            rows = np.vstack([rows * inside, rows * ~inside])
        self._rows, self._weights = rows, rows * np.diff(cell_edges(omega))
        self._share = _RESIDUAL_BIAS if wider.is_unbiased else 1
        self.thermal = np.zeros((len(omega), 1))  # a relative error
        if dyson.temperature and not wider.data.bath_is_discrete:
            distance = np.minimum(np.abs(omega) / (_THERMAL_REACH * dyson.temperature), 20)
            self.thermal[:, 0] = _THERMAL * wider.data.grid.log_lambda**2 * np.exp(-(distance**2))

    def envelope(self, difference: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The root of the mean square of their ratio, around each frequency."""
        squares, totals = (difference / (size + 1e-150)) ** 2, self._weights.sum(axis=1)[:, None]
        return np.sqrt(self._rows.T @ (self._weights @ squares / (totals + 1e-300)))

    def broadening(self, here: np.ndarray, there: np.ndarray) -> np.ndarray:
        """The error of a curve that goes from `here` to `there` under wider kernels."""
        difference, size = np.abs(here - there), (np.abs(here) + np.abs(there)) / 2
        return self._share * np.maximum(difference, self.envelope(difference, size) * np.abs(here))


def error_bands(curves: Curves, wider: AnySpectra, dyson: Dyson) -> ErrorBands:
    """`wider` has the weights of the `curves` under kernels that are `WIDENING` times as wide."""
    omega, data = curves.omega, wider.data
    green, raw, sigma = map(diagonal, (curves.green, curves.green_raw, curves.self_energy))
    transform = HilbertTransform(wider.omega, wider.fermionic)
    wide_sigma = CorrectedSelfEnergy(dyson, transform).causal(omega)[0]
    columns = transform(omega)
    wide_green = improved(dyson, omega, wide_sigma, dyson.raw(columns), wider.is_exact(omega))
    comparison = Comparison(omega, wider, dyson)
    envelope, broadening = comparison.envelope, comparison.broadening

    rate = np.abs(sigma.imag)
    # The raw spectrum shows how well the discrete bath gives back a function that is known.
    height = np.abs(green.imag) + np.abs(raw.imag)
    height += rate * len(rate.T) / (dyson.self_energy_weight or np.inf)
    relative = np.hypot(_MISMATCH * envelope((raw - green).imag, height), transition_error(data))
    relative = np.hypot(relative, comparison.thermal)
    plain = self_energy(dyson.correlators(columns, omega), dyson.hartree, "FG")
    floor = _FLOOR * np.abs(diagonal(plain - wide_sigma)) ** 2 * np.abs(diagonal(wide_green))
    of_weights = np.hypot(relative * rate, np.minimum(floor, rate))
    dispersion = np.abs(sigma.real - dyson.low_self_energy.diagonal().real)
    of_sigma = np.hypot(of_weights, transition_error(data) * dispersion)
    # Through Dyson's equation. Outside the spectrum, only Im Sigma can add to it.
    of_green = np.hypot(of_weights * np.abs(green), of_sigma * np.abs(green.imag)) * np.abs(green)
    of_green = np.hypot(of_green, broadening(green.imag, diagonal(wide_green).imag))
    if dyson.has_sharp_gap:
        of_raw = np.hypot(broadening(raw.imag, diagonal(wide_green).imag), relative * raw.imag)
        of_green = np.where(wider.is_exact(omega)[:, None], of_raw, of_green)
    of_rate = np.hypot(of_weights, broadening(sigma.imag, diagonal(wide_sigma).imag))
    return ErrorBands(of_green / np.pi, of_rate)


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
        t_operator_spectrum=of_densities(curves.t_operator_spectrum, dyson.t_operator(wider.raw)),
        susceptibilities=of_responses(curves.susceptibilities, susceptibilities_of(wider, omega)),
        correlators=of_responses(curves.correlators, correlators_of(wider, omega)),
    )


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
