"""Extrapolation of numbers read from broadened curves to vanishing broadening."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import stdtrit

from adanrg.core.errors import InputError, finite_array, real_number, whole_number
from adanrg.solver.observables.statics import transition_error
from adanrg.solver.result import Result
from adanrg.solver.spectra.broadening import Adaptive, Broadening, Conventional, Unbiased

_CURVES = ("t_matrix", "spectral", "spectral_raw")
_DEFAULT_RANGE = (0.25, 0.95)  # of alpha / n_z: the range that the paper fits for the Kondo model
_PARAMETERS = 4
_LEAST_DENOMINATOR = 0.2  # at the last sample, which keeps the fit's pole away from the data
# Of the kernel in a peak's squared width: up to the first the peak is resolved, and from the
# second on it is not. The width is that of its steeper flank, down to `_FLANK` of its height.
_KERNEL_SHARES, _FLANK = (0.35, 0.5), 0.7
_REFUTED = 30  # a fit in alpha_z^2 that misses this many times more than one in alpha_z


@dataclass(frozen=True, eq=False)
class Extrapolation:
    """A number at vanishing broadening, from a Padé [2/1] fit in x = alpha_z^power.

    Attributes:
        value: The fit at alpha_z = 0.
        interval: Its 95% interval. That adds in quadrature the fit's confidence interval, the
            difference of the fits with the powers 1 and 2, and the error of the solve.
        alpha_z: (samples,) the values of alpha / n_z.
        samples: (samples,) what was measured at each.
        coefficients: a, b, c and d of `fit`.
        power: Mostly 2, since a kernel's bias goes as its variance. It falls to 1 for the
            position of a peak with a flank that is steeper than the kernel.
    """

    value: float
    interval: tuple[float, float]
    alpha_z: np.ndarray
    samples: np.ndarray
    coefficients: np.ndarray
    power: float = 1.0

    def fit(self, alpha_z: np.ndarray) -> np.ndarray:
        """(a + b x + c x^2) / (1 + d x) at x = `alpha_z`^`power`."""
        (a, b, c, d), x = self.coefficients, alpha_z**self.power
        return (a + b * x + c * x**2) / (1 + d * x)


def extrapolate(
    results: Result | Sequence[Result],
    measure: Callable[[Result], float],
    *,
    alpha_z: tuple[float, float] = _DEFAULT_RANGE,
    points: int = 8,
    broadening: type[Broadening] = Adaptive,
) -> Extrapolation:
    """Extrapolate a number to zero broadening, with no new diagonalization.

    Each result is rebroadened at several alpha_z = alpha / n_z, and all samples go into one Padé
    fit. The power of alpha_z is 2, unless the samples rule that out.

    Args:
        results: One result, or several of one problem and Lambda with different n_z.
        measure: A function that gives the number for a result.
        alpha_z: The least and the largest alpha / n_z of the samples.
        points: The number of samples from each result.
        broadening: The class of the kernel, `Adaptive` or `Conventional`.
    """
    pool = _pool(results)
    x, rebroadened = _rebroadened(pool, alpha_z, points, broadening)
    y = np.array([real_number("the measured value", measure(r)) for r in rebroadened])
    linear, even = (np.linalg.norm(pade(x, y, power).fit(x) - y) for power in (1, 2))
    fit = _in_any_form(x, y, 1 if even > _REFUTED * linear else 2)
    return _widened(fit, 2 * _run_error(pool) * fit.value)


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
    """The position and the height of a peak at zero broadening, as two `Extrapolation`s.

    The intervals include the curve's error band at the peak, and for the raw curve its distance
    from the peak of the Sigma-improved one.

    Args:
        results: One result, or several of one problem and Lambda with different n_z.
        between: Two frequencies. The highest peak between them is taken.
        curve: "t_matrix", "spectral" or "spectral_raw".
        flavour: The column of that curve.
        alpha_z: The least and the largest alpha / n_z of the samples.
        points: The number of samples from each result.
        broadening: The class of the kernel, `Adaptive` or `Conventional`.
    """
    if curve not in _CURVES:
        raise InputError(f"curve must be one of {_CURVES}, not {curve!r}")
    pool = _pool(results)
    x, rebroadened = _rebroadened(pool, alpha_z, points, broadening)
    column = whole_number("flavour", flavour, at_least=0, at_most=pool[0].model.flavours - 1)
    peaks = []
    for result in rebroadened:
        omega, values = result.omega, getattr(result, curve)[:, column]
        peak = find_peak(omega, values, between)
        peaks.append((*peak, _flank(omega, values, *peak)))
    positions, heights, widths = np.transpose(peaks)
    # A flank that is steeper than the kernel displaces the top in proportion to the kernel's width.
    # If squared widths add up, d ln(width) / d ln(alpha_z) is the kernel's share of them.
    narrow = x <= np.quantile(x, 1 / 3)
    share = np.polyfit(np.log(x[narrow]), np.log(widths[narrow]), 1)[0]
    power = float(np.interp(share, _KERNEL_SHARES, (2, 1)))
    position, height = _in_any_form(x, positions, power), _in_any_form(x, heights, 2)

    best = max(pool, key=lambda result: result.settings.n_z).rebroaden(Unbiased())
    band, size = (
        np.interp(position.value, best.omega, each[:, column])
        for each in (best.spectral_error, best.spectral)
    )
    relative, of_run = band / (size + 1e-300), _run_error(pool)
    position = _widened(position, 2 * of_run * position.value, 2 * relative * widths.min())
    height = _widened(height, 2 * of_run * height.value, 2 * relative * height.value)
    if curve == "spectral_raw":
        # Truncation shapes the peaks themselves, and Dyson's equation shows by how much.
        with suppress(InputError):
            place, top = find_peak(best.omega, best.spectral[:, column], between)
            return _widened(position, place - position.value), _widened(height, top - height.value)
    return position, height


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


def _flank(omega: np.ndarray, curve: np.ndarray, position: float, height: float) -> float:
    """The distance from a peak to the nearest place where the curve crosses `_FLANK` of it."""
    excess = curve - _FLANK * height
    cells = np.flatnonzero((excess[:-1] > 0) != (excess[1:] > 0))
    crossings = omega[cells] - excess[cells] * np.diff(omega)[cells] / np.diff(excess)[cells]
    return float(np.abs(crossings - position).min(initial=np.ptp(omega)))


def _in_any_form(x: np.ndarray, y: np.ndarray, power: float) -> Extrapolation:
    """Samples hardly tell the powers apart, so the interval allows for both."""
    return _widened(pade(x, y, power), pade(x, y, 1).value - pade(x, y, 2).value)


def _widened(fit: Extrapolation, *errors: float) -> Extrapolation:
    half_width = float(np.linalg.norm([fit.interval[1] - fit.value, *errors]))
    return replace(fit, interval=(fit.value - half_width, fit.value + half_width))


def _run_error(pool: list[Result]) -> float:
    """One standard error of a sum over transitions, relative to it."""
    return max(transition_error(result._data) for result in pool)


def pade(alpha_z: np.ndarray, y: np.ndarray, power: float = 1.0) -> Extrapolation:
    """Least squares, with the fit's own interval.

    The pole is kept away from the data, and from the way to zero.
    """
    x = alpha_z**power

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
    interval = value - half_width, value + half_width
    return Extrapolation(value, interval, alpha_z, y, np.append(coefficients, d), power)


def _pool(results: Result | Sequence[Result]) -> list[Result]:
    pool = [results] if isinstance(results, Result) else list(results)
    if not pool or not all(isinstance(result, Result) for result in pool):
        raise InputError("results must be a Result or a list of them")
    if len({_problem(result) for result in pool}) > 1:
        raise InputError("pooled results must share model, hybridization, temperature and Lambda")
    return pool


def _rebroadened(
    pool: list[Result], alpha_z: tuple[float, float], points: int, broadening: type[Broadening]
) -> tuple[np.ndarray, Iterator[Result]]:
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
