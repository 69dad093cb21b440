"""Reasons not to trust a result, each naming the setting to change."""

import numpy as np
from scipy.integrate import trapezoid

from adanrg.solver.settings import Settings
from adanrg.solver.spectra.curves import Curves
from adanrg.solver.spectra.discrete import DiscreteData

# With these three, the runs of benchmarks/channels.py whose Sigma is off by over 3% warn.
_DISCARDED_WEIGHT = 3e-3
_LOWEST_CUTOFF = 4.0  # of a typical shell, in units of its scale
_CORRECTION = 0.03  # the rescaling or the shift of Sigma
_DISCARDED_OF_POLES = 2e-4  # their scales do not separate, so the same weight does more harm
_SMALL_LAMBDA = 1.7  # below it the scales separate too slowly, so the advice is to raise it
# Evenly spaced peaks leave a ripple of 2 exp(-(pi alpha)^2), which is 1% here.
_SMALLEST_ALPHA = 0.73
_ROUGH = 0.02  # the scan's misfit at a gamma that the user gave
_CAUSALITY = 0.02  # the positive Im Sigma that was removed, times |G|
_SUM_RULE = 0.01  # the error of the spectrum's integral
_WIDEST_RANGE = 2e7  # of the spectrum over the band edge: beyond it rounding reaches Sigma


def truncation_warnings(data: DiscreteData, settings: Settings) -> list[str]:
    messages = []
    discarded = data.discarded_weights.max()
    more_states = "n_keep" if settings.e_trunc is None else "e_trunc and n_keep"
    limit = _DISCARDED_OF_POLES if data.bath_is_discrete else _DISCARDED_WEIGHT
    if discarded > limit or data.typical_cutoff < _LOWEST_CUTOFF:
        evidence = (
            f"the discarded weight is {discarded:.1e}, and shells are truncated at "
            f"{data.typical_cutoff:.1f} times their scale"
        )
        if data.bath_is_discrete:
            messages.append(f"too few states for this many poles: {evidence}; raise n_keep")
        elif settings.Lambda < _SMALL_LAMBDA:
            messages.append(
                f"Lambda = {settings.Lambda:g} is too small for the states kept: {evidence}; "
                f"raise Lambda or {more_states}"
            )
        else:
            messages.append(f"too few states: {evidence}; raise {more_states}, Lambda or accuracy")
    if data.is_cut_short:
        messages.append(
            f"the chain ends at the energy {data.omitted_coupling:.1e}, and nothing below is "
            "resolved; raise sites or leave it unset"
        )
    if settings.n_z == 1 and not data.bath_is_discrete:
        messages.append(
            "one z-shift leaves discretization errors that no error bar shows; raise n_z"
        )
    return messages


def range_warnings(data: DiscreteData) -> list[str]:
    if data.bath_is_discrete or data.grid.positive[-1] < _WIDEST_RANGE * data.band_edge:
        return []
    return [
        f"the spectrum reaches over {_WIDEST_RANGE:.0e} times as far as the band, and rounding may "
        "spoil Sigma; lower the largest energy, or for Anderson use U = inf"
    ]


def correction_warnings(rescaling: float, shift: float, unbroadened: float) -> list[str]:
    """`unbroadened` is the rescaling that the discrete weights alone need."""
    if max(abs(rescaling - 1), shift) < _CORRECTION:
        return []
    is_truncation = max(abs(unbroadened - 1), shift) >= _CORRECTION
    remedy = "n_keep or accuracy, or Lambda and n_z" if is_truncation else "n_z, or lower alpha"
    return [
        f"to meet its sum rules, Sigma was rescaled by {rescaling - 1:.1%} and shifted by "
        f"{shift:.1%}; raise {remedy}"
    ]


def curve_warnings(
    data: DiscreteData, curves: Curves, settings: Settings, weights: np.ndarray
) -> list[str]:
    """`weights` are the exact integrals of the spectra."""
    if data.bath_is_discrete:
        return []
    messages = []
    if (alpha := settings.broadening.alpha) < _SMALLEST_ALPHA:
        messages.append(
            f"the curves are underbroadened: with alpha = {alpha:g} single levels show as ripples; "
            "raise alpha to 1 or more, and n_z for resolution"
        )
    scan, is_given = curves.gamma_scan, settings.broadening.gamma is not None
    if is_given and scan is not None and curves.linear_width < scan.best:
        roughness = np.interp(curves.linear_width, scan.gamma, scan.error)
        if roughness > _ROUGH:
            messages.append(
                f"the curves are underbroadened below the temperature with gamma = "
                f"{curves.linear_width:.3g}; raise gamma to {scan.best:.3g} or leave it unset"
            )
    if curves.causality_violation > _CAUSALITY:
        remedy = 'use self_energy="IFG"' if settings.self_energy == "FG" else "raise n_keep"
        messages.append(
            f"a positive Im Sigma of up to {curves.causality_violation:.1e} / |G| was removed; "
            + remedy
        )
    integrals = trapezoid(-np.einsum("nii->ni", curves.green).imag / np.pi, curves.omega, axis=0)
    if (miss := np.abs(integrals - weights).max()) > _SUM_RULE:
        messages.append(f"the spectrum misses its sum rule by {miss:.1%}; raise n_keep or alpha")
    return messages
