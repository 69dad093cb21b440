"""Extrapolation of numbers read from broadened curves to vanishing broadening."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import stdtrit

from adanrg.solver.errors import InputError, finite_array, real_number, whole_number
from adanrg.solver.result import Result
from adanrg.solver.spectra.broadening import Adaptive, Broadening, Conventional

_CURVES = ("t_matrix", "spectral", "spectral_raw")
_DEFAULT_RANGE = (0.25, 0.95)  # of alpha / n_z: the range that the paper fits for the Kondo model
_PARAMETERS = 4
_LEAST_DENOMINATOR = 0.2  # at the last sample, which keeps the fit's pole away from the data


@dataclass(frozen=True, eq=False)
class Extrapolation:
    """The `value` at alpha_z = 0 of a Padé [2/1] fit to `samples`, and its 95% `interval`.

    The interval is that of the fit. It does not include the solver's own errors.
    """

    value: float
    interval: tuple[float, float]
    alpha_z: np.ndarray
    samples: np.ndarray
    coefficients: np.ndarray

    def fit(self, alpha_z: np.ndarray) -> np.ndarray:
        """(a + b x + c x^2) / (1 + d x) at x = `alpha_z`."""
        a, b, c, d = self.coefficients
        return (a + b * alpha_z + c * alpha_z**2) / (1 + d * alpha_z)


def extrapolate(
    results: Result | Sequence[Result],
    measure: Callable[[Result], float],
    *,
    alpha_z: tuple[float, float] = _DEFAULT_RANGE,
    points: int = 8,
    broadening: type[Broadening] = Adaptive,
) -> Extrapolation:
    """Extrapolate `measure(result)` to alpha / n_z = 0, with no new diagonalization.

    Every result is rebroadened at `points` values over the range `alpha_z`. Results of one problem
    with different n_z are pooled in one fit.
    """
    x, rebroadened = _rebroadened(results, alpha_z, points, broadening)
    return pade(x, np.array([real_number("the measured value", measure(r)) for r in rebroadened]))


def extrapolate_peak(
    results: Result | Sequence[Result],
    between: tuple[float, float],
    *,
    curve: str = "t_matrix",
    flavour: int = 0,
    alpha_z: tuple[float, float] = _DEFAULT_RANGE,
    points: int = 8,
    broadening: type[Broadening] = Adaptive,
) -> tuple[Extrapolation, Extrapolation]:
    """Position and height of the highest peak of `curve` between two frequencies."""
    if curve not in _CURVES:
        raise InputError(f"curve must be one of {_CURVES}, not {curve!r}")
    x, rebroadened = _rebroadened(results, alpha_z, points, broadening)
    peaks = []
    for result in rebroadened:
        column = whole_number("flavour", flavour, at_least=0, at_most=result.model.flavours - 1)
        peaks.append(find_peak(result.omega, getattr(result, curve)[:, column], between))
    positions, heights = np.transpose(peaks)
    return pade(x, positions), pade(x, heights)


def find_peak(
    omega: np.ndarray, curve: np.ndarray, between: tuple[float, float]
) -> tuple[float, float]:
    """Position and height of the highest maximum, from the parabola through three points."""
    low, high = sorted(between)
    inside = np.flatnonzero((omega >= low) & (omega <= high))
    top = inside[np.argmax(curve[inside])] if len(inside) else None
    if top is None or top in (inside[0], inside[-1]):
        raise InputError(
            f"the curve has no peak between {low:g} and {high:g}: widen that window, or lower "
            "the upper end of alpha_z"
        )
    step = omega[top + 1] - omega[top]
    a, b, c = np.polyfit(
        (omega[top - 1 : top + 2] - omega[top]) / step, curve[top - 1 : top + 2], 2
    )
    return float(omega[top] - step * b / (2 * a)), float(c - b**2 / (4 * a))


def pade(x: np.ndarray, y: np.ndarray) -> Extrapolation:
    """Least squares. The pole is kept away from the data, and from the way to zero."""

    def numerator(d: float) -> tuple[np.ndarray, float]:
        design = np.vander(x, 3, increasing=True) / (1 + d * x)[:, None]
        coefficients = np.linalg.lstsq(design, y, rcond=None)[0]
        return coefficients, float(np.sum((design @ coefficients - y) ** 2))

    candidates = (np.geomspace(_LEAST_DENOMINATOR, 1 + x.max() / x.min(), 60) - 1) / x.max()
    best = int(np.argmin([numerator(d)[1] for d in candidates]))
    bracket = candidates[max(best - 1, 0)], candidates[min(best + 1, len(candidates) - 1)]
    d = minimize_scalar(lambda d: numerator(d)[1], bounds=bracket, options={"xatol": 1e-10}).x
    coefficients, squares = numerator(d)

    design = np.vander(x, 3, increasing=True) / (1 + d * x)[:, None]
    along_d = x * (design @ coefficients) / (1 + d * x)
    jacobian = np.column_stack([design, along_d / (np.abs(along_d).max() or 1)])
    freedom = len(x) - _PARAMETERS
    deviation = np.linalg.norm(np.linalg.pinv(jacobian, 1e-9)[0]) * np.sqrt(squares / freedom)
    value, half_width = float(coefficients[0]), float(stdtrit(freedom, 0.975) * deviation)
    return Extrapolation(
        value, (value - half_width, value + half_width), x, y, np.append(coefficients, d)
    )


def _rebroadened(
    results: Result | Sequence[Result],
    alpha_z: tuple[float, float],
    points: int,
    broadening: type[Broadening],
) -> tuple[np.ndarray, Iterator[Result]]:
    pool = [results] if isinstance(results, Result) else list(results)
    if not pool or not all(isinstance(result, Result) for result in pool):
        raise InputError("results must be a Result or a list of them")
    if len({_problem(result) for result in pool}) > 1:
        raise InputError("pooled results must share model, hybridization, temperature and Lambda")
    if broadening not in (Adaptive, Conventional):
        raise InputError(
            f"broadening must be the class Adaptive or Conventional, not {broadening!r}"
        )
    ends = finite_array("alpha_z", alpha_z, real=True)
    if ends.shape != (2,) or not 0 < ends[0] < ends[1]:
        raise InputError(f"alpha_z must be a range (low, high) with 0 < low < high, not {alpha_z}")
    x = np.linspace(
        ends[0], ends[1], whole_number("points", points, at_least=_PARAMETERS + 1, at_most=1000)
    )
    # The linear kernel is held fixed, so that alpha_z is the only thing that changes.
    rebroadened = (
        result.rebroaden(broadening(value * result.settings.n_z, pool[0].gamma))
        for result in pool
        for value in x
    )
    return np.tile(x, len(pool)), rebroadened


def _problem(result: Result) -> tuple[object, ...]:
    bath = result.hybridization
    tables = (bath.omega, bath.gamma, np.asarray(bath.onsite), *(bath.poles or ()))
    return result.model, result.temperature, result.settings.Lambda, *(t.tobytes() for t in tables)
