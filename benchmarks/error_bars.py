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

from adanrg.solver import Anderson, Hybridization, NRGSolver

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from references import MESH, by_diagonalization, free_spectrum, rate_on_mesh, second_order, weak

OMEGA = np.linspace(-1, 1, 401)
TILTED = Hybridization(OMEGA, 0.3 * (1 - OMEGA**2) ** 0.5 * (1 + 0.5 * OMEGA))
HUMPED = Hybridization(OMEGA, 0.35 * (1 - OMEGA**2) * (0.4 + 2 * OMEGA**2))
LEVELS = [(TILTED, -0.2, 0.004), (TILTED, 0.15, 0.04), (HUMPED, 0.0, 0.015), (HUMPED, 0.3, 0.1)]
INTERACTING = [(TILTED, Anderson(1.5, -0.5), 0.1), (HUMPED, Anderson(2.5, -1.0), 0.08)]
SETTINGS = [{}, {"n_z": 4, "n_keep": 150}, {"Lambda": 5, "n_z": 8, "n_keep": 80}]
EXPECTATIONS = ("occupation", "double_occupancy")
SUMS = ("quasiparticle_weight", "static_spin_susceptibility", "static_charge_susceptibility")


def ratios(result, exact: dict) -> dict[str, list[float]]:
    found: dict[str, list[float]] = {"expectation values": [], "sums over transitions": []}
    for name, value in exact.items():
        kind = "expectation values" if name in EXPECTATIONS else "sums over transitions"
        found[kind].append(np.max(np.abs(getattr(result, name) - value) / result.errors[name]))
    return found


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
    return ratios(free, values) | {"Im Sigma": (np.abs(rate - exact) / band)[shown][::20]}


def of_a_model(bath, model, temperature: float, settings: dict) -> dict:
    exact = by_diagonalization(model, temperature, bath.delta)
    result = NRGSolver(model, temperature, **settings).solve(bath)
    return ratios(result, {name: getattr(exact, name) for name in EXPECTATIONS + SUMS})


warnings.simplefilter("ignore")
for settings in SETTINGS:
    parts = [of_a_level(*level, settings) for level in LEVELS]
    parts += [of_a_model(*problem, settings) for problem in INTERACTING]
    print(settings or "defaults")
    for kind in parts[0]:
        found = np.concatenate([part.get(kind, []) for part in parts])
        print(
            f"  {kind:22} median {np.median(found):.2f}, largest {found.max():.1f}; within one "
            f"{np.mean(found < 1):.0%}, within two {np.mean(found < 2):.0%}"
        )
