"""Calibrate the error bars and bands: true errors, in units of the estimated ones.

    python benchmarks/error_bars.py

A standard error holds 68% of the cases, and two hold 95%. No test uses these problems.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from scipy.integrate import trapezoid
from scipy.special import expit

from adanrg.solver import Anderson, Holstein, Hybridization, Kondo, NRGSolver

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from references import (
    MESH,
    born_transmission,
    bubble,
    by_diagonalization,
    free_spectrum,
    phonon_in_rpa,
    rate_on_mesh,
    second_order,
    weak,
)

OMEGA = np.linspace(-1, 1, 401)
TILTED = Hybridization(OMEGA, 0.3 * (1 - OMEGA**2) ** 0.5 * (1 + 0.5 * OMEGA))
HUMPED = Hybridization(OMEGA, 0.35 * (1 - OMEGA**2) * (0.4 + 2 * OMEGA**2))
LEVELS = [(TILTED, -0.2, 0.004), (TILTED, 0.15, 0.04), (HUMPED, 0.0, 0.015), (HUMPED, 0.3, 0.1)]
INTERACTING = [(TILTED, Anderson(1.5, -0.5), 0.1), (HUMPED, Anderson(2.5, -1.0), 0.08)]
SPINS = [(TILTED, Kondo(2e-4), 0.03), (HUMPED, Kondo(2e-4, B=0.1), 0.008)]
PHONONS = [(TILTED, Holstein(0, 0.05, 0.01, 0.2), 0.01), (HUMPED, Holstein(0, 0, 0.01, 0.1), 0.02)]
SETTINGS = [{}, {"n_z": 4, "n_keep": 150}, {"Lambda": 5, "n_z": 8, "n_keep": 80}]
EXPECTATIONS = ("occupation", "double_occupancy")
SUMS = ("quasiparticle_weight", "static_spin_susceptibility", "static_charge_susceptibility")


def ratios(result, exact: dict) -> dict[str, list[float]]:
    found: dict[str, list[float]] = {"expectation values": [], "sums over transitions": []}
    for name, value in exact.items():
        kind = "expectation values" if name in EXPECTATIONS else "sums over transitions"
        found[kind].append(np.max(np.abs(getattr(result, name) - value) / result.errors[name]))
    return found


def in_bands(result, curve: np.ndarray, exact: np.ndarray, band: np.ndarray) -> np.ndarray:
    """At frequencies that are evenly spaced within T of zero, and in ln|omega| beyond."""
    omega = result.temperature * np.sinh(np.arange(-10, 10, 0.05) + 0.025)
    curve, exact, band = (np.interp(omega, result.omega, y, 0, 0) for y in (curve, exact, band))
    # A quantile, since the needle of a nearly free phonon would hide all the rest.
    shown = np.abs(exact) > 1e-4 * np.quantile(np.abs(exact[exact != 0]), 0.9)
    return np.abs(curve - exact)[shown] / band[shown]


def of_free_curves(free, bath, eps: float) -> dict:
    chi = bubble(bath, eps, free.temperature, free.omega).imag
    spin = free.spin_susceptibility.imag, chi / 2, free.spin_susceptibility_error
    charge = free.charge_susceptibility.imag, 2 * chi, free.charge_susceptibility_error
    exact = np.interp(free.omega, MESH, free_spectrum(bath, eps))
    return {
        "Im chi": np.append(in_bands(free, *spin), in_bands(free, *charge)),
        "raw A": in_bands(free, free.spectral_raw[:, 0], exact, free.spectral_raw_error[:, 0]),
    }


def of_a_spin(bath, model, temperature: float, settings: dict) -> dict:
    result = NRGSolver(model, temperature, **settings).solve(bath)
    exact = born_transmission(model, bath, temperature, result.omega)
    return {"T-matrix": in_bands(result, result.t_matrix[:, 0], exact, result.t_matrix_error[:, 0])}


def of_a_phonon(bath, model, temperature: float, settings: dict) -> dict:
    result = NRGSolver(model, temperature, **settings).solve(bath)
    exact = phonon_in_rpa(model, bath, temperature, result.omega).imag
    curve, band = result.phonon_propagator[:, 0].imag, result.phonon_propagator_error[:, 0]
    return {"Im D": in_bands(result, curve, exact, band)}


def of_a_level(bath, eps: float, temperature: float, settings: dict) -> dict:
    result = NRGSolver(weak(eps), temperature, **settings).solve(bath)
    exact = second_order(bath, eps, temperature)
    rate, band = rate_on_mesh(result)
    shown = exact > 1e-4 * exact.max()
    free = NRGSolver(Anderson(0, eps), temperature, **settings).solve(bath)
    spectrum, fermi = free_spectrum(bath, eps), expit(-MESH / temperature)
    filling = trapezoid(spectrum * fermi, MESH)
    window = 2 * np.pi * np.interp(MESH, OMEGA, bath.gamma, 0, 0) * fermi * (1 - fermi)
    values = {
        "occupation": filling,
        "double_occupancy": filling**2,
        "conductance": trapezoid(window * spectrum, MESH) / temperature,
    }
    found = ratios(free, values) | {"Im Sigma": (np.abs(rate - exact) / band)[shown][::20]}
    return found | of_free_curves(free, bath, eps)


def of_a_model(bath, model, temperature: float, settings: dict) -> dict:
    exact = by_diagonalization(model, temperature, bath.delta)
    result = NRGSolver(model, temperature, **settings).solve(bath)
    return ratios(result, {name: getattr(exact, name) for name in EXPECTATIONS + SUMS})


warnings.simplefilter("ignore")
for settings in SETTINGS:
    parts = [of_a_level(*level, settings) for level in LEVELS]
    parts += [of_a_model(*problem, settings) for problem in INTERACTING]
    parts += [of_a_spin(*problem, settings) for problem in SPINS]
    parts += [of_a_phonon(*problem, settings) for problem in PHONONS]
    print(settings or "defaults")
    for kind in dict.fromkeys(kind for part in parts for kind in part):
        found = np.concatenate([part.get(kind, []) for part in parts])
        print(
            f"  {kind:22} median {np.median(found):.2f}, largest {found.max():.1f}; within one "
            f"{np.mean(found < 1):.0%}, within two {np.mean(found < 2):.0%}"
        )
