"""Error against time over Lambda, n_z and n_keep, on problems with exact answers.

    python benchmarks/defaults.py [PICTURE.png]

Times are processor seconds in one process, over those of the default settings.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import trapezoid

from adanrg.solver import Adaptive, Anderson, Hybridization, NRGSolver

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from references import BETHE_ANSATZ, MESH, rate_on_mesh, second_order, weak

SEMICIRCLE, GAMMA, MOTT = Hybridization.semicircular(0.5), 1e-4, 16.0
LADDER = {"defaults": {}, "draft": {"accuracy": "draft"}, "fine": {"accuracy": "fine"}}
LADDER["the paper's"] = {"Lambda": 2, "broadening": Adaptive()}
for Lambda, counts in ((2, (300, 500)), (3, (150, 300, 500)), (4, (150, 300))):
    for n_z in (4, 8, 12) if Lambda == 3 else (4,) if Lambda == 2 else (8,):
        for n_keep in counts:
            LADDER[f"{Lambda}, {n_z}, {n_keep}"] = {"Lambda": Lambda, "n_z": n_z, "n_keep": n_keep}


def im_sigma(eps: float, solve) -> list[float]:
    exact = second_order(SEMICIRCLE, eps, 0.02)
    error = np.abs(rate_on_mesh(solve(weak(eps), 0.02, SEMICIRCLE))[0] - exact)
    inside = np.abs(MESH) < 1
    return [trapezoid(error) / trapezoid(exact), (error[inside] / exact[inside]).max()]


def quasiparticle_weight(solve) -> list[float]:
    U = 2 * np.pi * GAMMA
    result = solve(Anderson(U, -U / 2), 3e-8, Hybridization.flat(GAMMA))
    return [abs(result.quasiparticle_weight[0] * sum(BETHE_ANSATZ[2]) / 2 - 1)]


def hubbard_band(solve) -> list[float]:
    """As U grows, two semicircles about +-U/2 become their own spectrum."""
    x, gamma = SEMICIRCLE.omega, SEMICIRCLE.gamma / 2
    bath = Hybridization(np.append(x - MOTT / 2, x + MOTT / 2), np.tile(gamma, 2))
    result = solve(Anderson(MOTT, -MOTT / 2), 0.02, bath)
    omega = np.linspace(0, MOTT, 20001)
    exact = 4 / np.pi * np.interp(omega, bath.omega, bath.gamma)
    ours = np.interp(omega, result.omega, result.spectral[:, 0])
    return [2 * trapezoid(np.abs(ours - exact), omega)]


def measure(settings: dict) -> tuple[float, list[float]]:
    seconds = 0.0

    def solve(model, temperature, bath):
        nonlocal seconds
        solver = NRGSolver(model, temperature, workers=1, susceptibilities=False, **settings)
        start = time.process_time()
        result = solver.solve(bath)
        seconds += time.process_time() - start
        return result

    errors = im_sigma(0, solve) + im_sigma(0.25, solve)
    errors += quasiparticle_weight(solve) + hubbard_band(solve)
    return seconds, errors


TITLES = (
    "Im Σ, integrated",
    "Im Σ, largest",
    "doped Im Σ, integrated",
    "doped Im Σ, largest",
    "Z",
    "Hubbard band",
)
warnings.simplefilter("ignore")
measure({"n_z": 1, "n_keep": 100})  # loads the compiled code
figure, unit = Figure(figsize=(12, 6.5), layout="constrained"), 0.0
panels = figure.subplots(2, 3).ravel()
print("Lambda, n_z, n_keep | time |", " | ".join(TITLES))
for name, settings in LADDER.items():
    seconds, errors = measure(settings)
    unit = unit or seconds
    print(f"{name} | {seconds / unit:.2f} |", " | ".join(f"{e:.2%}" for e in errors), flush=True)
    is_named = "n_keep" not in settings
    style = {"marker": "*" if is_named else "o", "color": f"C{settings.get('Lambda', 3) - 2}"}
    for axes, error in zip(panels, errors, strict=True):
        axes.loglog(seconds / unit, error, markersize=14 if is_named else 5, **style)
        axes.annotate(name, (seconds / unit, error), fontsize=7)
for axes, title in zip(panels, TITLES, strict=True):
    axes.set(title=title, xlabel="time / that of the defaults", ylabel="relative error")
figure.suptitle("Labels give Λ, n_z and n_keep")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "defaults.png", dpi=90)
