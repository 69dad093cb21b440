"""The smallest width of the linear kernel that leaves a smooth curve around zero frequency."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

_CANDIDATES = np.geomspace(0.01, 1, 41)  # in units of the temperature
_SAMPLES = np.linspace(-1, 1, 11)  # where the parabola is fitted, in units of the window
_SMOOTH = 0.001  # the threshold; the paper's 0.002 leaves a bump in the improved curve
_WIDEST_WINDOW = 4.0  # in units of gamma; the window is Lambda^2 up to this
_SHARPNESS = 12.0  # the power that smooths the threshold, so that the choice is continuous
_WITHOUT_SIGNAL = 0.1  # gamma / T in a gap, which is about the usual choice
_FAINT = 1e-4  # relative to the mean height of the spectrum over the band
_PARABOLAS = np.vander(_SAMPLES, 3)
_MISFIT = np.eye(len(_SAMPLES)) - _PARABOLAS @ np.linalg.pinv(_PARABOLAS)
_ABOVE_LEAST = 1.5  # the threshold is at least this times the least misfit, so that it is met
_IRREGULAR = 10  # a scan is wholly irregular once 1 / this of its smooth range is rough


@dataclass(frozen=True, eq=False)
class GammaScan:
    """The relative misfit `error` of a parabola near zero frequency, for each candidate `gamma`.

    `case` is "threshold" if the error stays small once it has fallen, "window" if it rises again,
    "irregular" if it wavers in between, and "gap" if there is no spectrum to judge by.
    """

    gamma: np.ndarray
    error: np.ndarray
    case: str
    best: float


def scan_gamma(
    omega: np.ndarray, masses: np.ndarray, temperature: float, Lambda: float, band_edge: float
) -> GammaScan:
    """Scan the log-Gaussian broadened `masses` (frequency, flavour) that lie at `omega`.

    `temperature` is the widest candidate.
    The crossings of the threshold and the switch between the cases are all smoothed, so that the
    choice moves continuously with the data and cannot make a self-consistency loop cycle.
    """
    gammas = temperature * _CANDIDATES
    window = min(Lambda**2, _WIDEST_WINDOW)
    faint = _FAINT * np.abs(masses).sum() / masses.shape[1] / max(band_edge, temperature) + 1e-150
    errors, heights = np.empty((2, len(gammas)))
    for index, gamma in enumerate(gammas):
        near = np.abs(omega) < (window + 25) * gamma
        fermi = expit(window * _SAMPLES[:, None] - omega[near] / gamma)
        curve = fermi * (1 - fermi) @ masses[near] / gamma
        misfit = np.sqrt(((_MISFIT @ curve / faint) ** 2).sum(axis=0) / (len(_SAMPLES) - 3))
        height = np.abs(curve.mean(axis=0)) / faint
        errors[index], heights[index] = (misfit / (height + 1)).max(), height.max()

    threshold = max(_SMOOTH, _ABOVE_LEAST * errors.min())
    rough = expit(_SHARPNESS * np.log(errors / threshold + 1e-300))
    too_narrow = np.minimum.accumulate(rough)
    too_wide = np.minimum.accumulate(rough[::-1])[::-1]
    low, high = too_narrow.sum() - 0.5, len(gammas) - 0.5 - too_wide.sum()
    wavering = (rough - np.maximum(too_narrow, too_wide)).sum() / max(high - low, 1)
    irregular = min(_IRREGULAR * wavering, 1)
    position = low + irregular * (high - low) / 2

    logs = np.log(_CANDIDATES)
    height = np.interp(np.log(_WITHOUT_SIGNAL), logs, heights)
    signal = height / (height + 1)
    chosen = np.interp(position, np.arange(len(logs)), logs)
    best = temperature * np.exp(signal * chosen + (1 - signal) * np.log(_WITHOUT_SIGNAL))
    if signal < 0.5:
        case = "gap"
    elif irregular > 0.5:
        case = "irregular"
    else:
        case = "window" if too_wide[-1] > 0.5 else "threshold"
    return GammaScan(gammas, errors, case, float(best))
