"""The conductance of a Fermi liquid at small temperature, bias and field.

Each spin has the conductance sin^2(delta), with delta the phase of G at the Fermi level. Let a be
its slope in omega, and let a prime be the derivative by the chemical potential of dot and leads.
With b = a - delta', which the interaction alone makes,

    c_T sin^2(delta) = -(pi^2 / 6) [2 (a^2 + 2 b^2) cos(2 delta) + a' sin(2 delta)],
    c_V sin^2(delta) = -(1 / 8) [2 (a^2 + 5 b^2) cos(2 delta) + delta'' sin(2 delta)].

Mora, Moca, von Delft and Zarand, Phys. Rev. B 92, 075120; Oguri and Hewson, Phys. Rev. Lett. 120,
126802. They write the same with susceptibilities, which needs a wide, flat band.
"""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from adanrg.core.errors import AccuracyWarning, InputError, warn
from adanrg.solver.bath.flavour_bath import FlavourBath
from adanrg.solver.bath.hybridization import Hybridization, adjusted
from adanrg.solver.model.models import require_one_orbital
from adanrg.solver.result import Result

_STEP = 0.1  # of mu and of the field, in units of the energy over which delta changes by one
_OF_THE_BAND = 0.05  # the largest step
_WEAK_FIELD = 0.1  # of that step
_FINER = 0.2  # of that step, for what is known between the solves: all but Sigma
_COLD = 1e-4  # the lowest frequency, in units of the smaller of those energies
_MOST_SHIFTS = 4  # the imaginary axis needs fewer than a curve does
_INELASTIC = 0.1  # of Gamma: a larger Im Sigma at the lowest frequency is no rounding
_LEAST_ERROR = 3e-3  # from the steps


@dataclass(frozen=True)
class FermiLiquid:
    """The differential conductance of one orbital between equal leads, with half the bias on each.

        G / G(0) = 1 - c_T T^2 - c_V V^2 - c_B B^2

    T, V and B are energies, and the field acts on the dot alone.

    Attributes:
        c_T: In the Kondo limit it is pi^4 / (16 T_K^2), with T_K = 1 / (4 chi).
        c_V: There it is 3 c_T / (2 pi^2).
        c_B: There it is c_T / pi^2, in a wide band.
        conductance: G(0) = 2 sin^2(`phase_shift`), in e^2/h.
        phase_shift: At the Fermi level, from 0 for an empty orbital to pi for a full one.
        errors: One standard error of each coefficient, by name.
    """

    c_T: float
    c_V: float
    c_B: float
    conductance: float
    phase_shift: float
    errors: dict[str, float]


def fermi_liquid(solver: Any, bath: Hybridization) -> FermiLiquid:
    flavours = _checked(solver.model, bath)
    solver = solver.replace(temperature=0.0, sites=None, correlators=None, symmetry="auto")
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        first = solver.replace(accuracy="draft", susceptibilities=True).solve(adjusted(bath))
    for_charge, for_spin = _scales(first, flavours)
    edge = first.diagnostics["band_edge"]
    mu, field = (min(_STEP * scale, _OF_THE_BAND * edge) for scale in (for_charge, for_spin))
    options = {"n_z": min(solver.settings.n_z, _MOST_SHIFTS), "susceptibilities": False}
    solver = solver.replace(lowest_frequency=_COLD * min(for_charge, for_spin, edge), **options)

    def solved(symmetry: str, shifts: list[tuple[float, float]]) -> list[Result]:
        """For pairs of mu and B. All truncate as the first, so that differences are smooth."""
        results, own = list[Result](), solver.replace(symmetry=("U1_charge", symmetry))
        for shift, B in shifts:
            onsite = flavours.onsite.diagonal() - shift + np.array([B, -B]) / 2
            options: dict[str, Any] = {"band_edge": edge + mu, "like": next(iter(results), None)}
            moved = Hybridization(bath.omega - shift, bath.gamma, onsite, **options)
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                results.append(own.solve(moved))
        return results

    by_mu = solved("SU2_spin", [(0, 0), (-mu, 0), (mu, 0)])
    weak, strong = (_sigma(r) for r in solved("U1_spin", [(0, _WEAK_FIELD * field), (0, field)]))
    if solver._processes.is_root:
        warn(by_mu[0].warnings)

    level = (solver.model.one_body() + flavours.onsite)[0, 0].real
    through = partial(Polynomial.fit, [0, -mu, mu], deg=2)
    sigma = through([_sigma(each)[0] for each in by_mu])
    log_z = through([np.log(each.quasiparticle_weight[0]) for each in by_mu])

    def phase(omega: np.ndarray, real_sigma: np.ndarray) -> np.ndarray:
        return -np.angle(level + real_sigma - omega + flavours.delta(omega)[:, 0, 0])

    h = _FINER * mu
    at = h * np.array([-1, 0, 1])
    delta = phase(at, sigma(at))
    # A frequency moves Sigma too: by (1 - 1 / Z) omega.
    x, inverse = h * np.exp(log_z(0)), np.exp(-log_z(at))
    a = np.subtract(*(phase(at + w, sigma(at) + (1 - inverse) * w) for w in (x, -x))) / (2 * x)
    b = a[1] - _derivatives(delta, h)[0]

    B = _FINER * field * np.array([-1, 0, 1])
    odd = np.diff(weak)[0] / (-2 * _WEAK_FIELD * field)
    even = (strong.mean() - weak.mean()) / (field**2 * (1 - _WEAK_FIELD**2))
    slope, bend = _derivatives(phase(0 * B, sigma(0) + (odd + 0.5) * B + even * B**2), B[2])

    terms = {
        "c_T": np.pi**2 / 6 * np.array([a[1] ** 2 + 2 * b**2, _derivatives(a, h)[0]]),
        "c_V": np.array([a[1] ** 2 + 5 * b**2, _derivatives(delta, h)[1]]) / 8,
        "c_B": np.array([slope**2, bend]) / 2,
    }
    angle = float(delta[1])
    factors = -np.array([2 * np.cos(2 * angle), np.sin(2 * angle)]) / np.sin(angle) ** 2
    of_z = by_mu[0].errors["quasiparticle_weight"][0] / by_mu[0].quasiparticle_weight[0]
    relative = np.hypot(2 * of_z, _LEAST_ERROR)
    return FermiLiquid(
        **{name: float(factors @ each) for name, each in terms.items()},
        conductance=float(2 * np.sin(angle) ** 2),
        phase_shift=angle,
        errors={
            name: float(relative * np.abs(factors * each).sum()) for name, each in terms.items()
        },
    )


def _checked(model: Any, bath: Hybridization) -> FlavourBath:
    require_one_orbital(model, "fermi_liquid")
    flavours = FlavourBath(bath, 1, 2)
    levels, gamma = model.one_body() + flavours.onsite, flavours.gamma(np.zeros(1))[0]
    reasons = {
        "there is pairing": flavours.is_paired or not model.conserves_charge,
        "the bath has no states at the Fermi level": not gamma[0, 0].real > 0,
        "it has a field: the coefficients are those about B = 0": bool(
            (levels - levels[0, 0] * np.eye(2)).any()
        ),
        "the bath depends on spin": not (
            flavours.is_diagonal and flavours.channels[0].equals(flavours.channels[1])
        ),
    }
    for reason in (reason for reason, holds in reasons.items() if holds):
        raise InputError(f"fermi_liquid needs a Fermi liquid with equal spins, but {reason}")
    return flavours


def _scales(result: Result, bath: FlavourBath) -> tuple[float, float]:
    """The changes of mu and of B that move the phase shift by about one."""
    values, gamma = result.matsubara(1), bath.gamma(np.zeros(1))[0, 0, 0].real
    distance = 1 / abs(values.green[0, 0, 0])
    rates = result.static_charge_susceptibility / 2, result.static_spin_susceptibility
    scales = [min(1 / (np.pi * abs(rate) + 1e-300), distance) for rate in rates]
    is_elastic = -values.self_energy[0, 0, 0].imag < _INELASTIC * max(gamma, distance / 10)
    if not is_elastic or _COLD * min(scales) < values.omega[0] / 100:
        raise InputError(
            f"{result.model} is no Fermi liquid in this bath above {values.omega[0]:.0e}. If its "
            "scale may lie lower still, give the solver a smaller lowest_frequency"
        )
    return scales[0], scales[1]


def _sigma(result: Result) -> np.ndarray:
    return result.matsubara(1).self_energy[0].diagonal().real


def _derivatives(values: np.ndarray, step: float) -> tuple[float, float]:
    """The first and the second, from three points."""
    return (values[2] - values[0]) / (2 * step), np.diff(values, 2)[0] / step**2
