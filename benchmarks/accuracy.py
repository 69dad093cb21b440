"""Error of the spectrum against time on one core, for adanrg and NRG Ljubljana.

    python benchmarks/accuracy.py --templates DIR [PROBLEM ...]

Each program runs a ladder of settings, and each run gets the broadening that suits it best. The
error is the integral of |A - reference| on the peer's mesh. It draws `accuracy.png`.
"""

import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from common import cpu_seconds, options, peer_driver, time_to, warm_up
from scipy.integrate import trapezoid

from adanrg.solver import Adaptive, Anderson, Conventional, Hybridization, NRGSolver, Unbiased

TEMPERATURE = 1e-3
ALPHAS = (0.5, 0.7, 1.0, 1.5)
KERNELS = (Unbiased, Adaptive, Conventional)


@dataclass(frozen=True)
class Problem:
    U: float
    eps: float
    gamma: float
    # Rows of Lambda, n_z and n_keep. With U, the last row of each program makes the reference.
    ours: tuple
    theirs: tuple


PROBLEMS = {
    "resonance": Problem(
        0.0,
        -0.45,
        0.01,
        ours=((8, 3, 30), (8, 4, 40), (8, 6, 40), (8, 8, 100), (8, 12, 60), (8, 16, 100)),
        theirs=((4, 4, 150), (4, 16, 150), (4, 32, 150), (4, 64, 150)),
    ),
    "hubbard": Problem(
        0.6,
        -0.25,
        0.02,
        ours=(
            (8, 1, 30),
            (8, 2, 30),
            (4, 2, 50),
            (8, 4, 40),
            (4, 4, 50),
            (4, 8, 100),
            (3, 32, 400),
        ),
        theirs=((4, 2, 50), (4, 4, 50), (4, 4, 100), (4, 8, 100), (4, 16, 200), (3, 32, 400)),
    ),
}


def run_ours(problem: Problem, Lambda: float, n_z: int, n_keep: int) -> tuple[float, list]:
    """The seconds, and a curve for each broadening: raw without U, where the other is exact."""
    settings = {"Lambda": Lambda, "n_z": n_z, "n_keep": n_keep, "workers": 1}
    start = cpu_seconds()
    solver = NRGSolver(Anderson(problem.U, problem.eps), TEMPERATURE, **settings)
    result = solver.solve(Hybridization.flat(problem.gamma))
    seconds = cpu_seconds() - start
    results = [result.rebroaden(kind(a)) for kind in KERNELS for a in ALPHAS]
    return seconds, [
        (r.omega, (r.spectral if problem.U else r.spectral_raw)[:, 0]) for r in results
    ]


def run_theirs(problem: Problem, Lambda: float, n_z: int, n_keep: int) -> tuple[float, list]:
    case = {
        "template": "SIAM/QS",
        "peer_parameters": {"U1": problem.U, "eps1": problem.eps},
        "temperature": TEMPERATURE,
        "Lambda": Lambda,
        "n_z": n_z,
        "n_keep": n_keep,
        "sites": int(2 * np.log(10 / TEMPERATURE) / np.log(Lambda)),  # as long as ours
    }
    omega, templates, curves = np.linspace(-1, 1, 101), args.templates.resolve(), []
    with tempfile.TemporaryDirectory() as name:
        folder, start = Path(name), cpu_seconds()
        driver.run(case, omega, [np.full(101, problem.gamma)], templates, folder)
        seconds = cpu_seconds() - start
        for alpha in ALPHAS:
            text = driver.parameter_file(case | {"alpha": alpha}, templates / "SIAM/QS", 1.0, 1.0)
            (folder / "param").write_text(text)
            driver.shell("./process", folder)
            table = {
                part: np.loadtxt(folder / f"{part}_imp_00.dat").T
                for part in ("reG", "imG", "reF", "imF")
            }
            green, f = (table[f"re{x}"][1] + 1j * table[f"im{x}"][1] for x in "GF")
            mesh = table["imG"][0]
            if problem.U:
                green = 1 / (1 / free_green(problem, mesh) - f / green)
            curves.append((mesh, -green.imag / np.pi))
    return seconds, curves


def free_green(problem: Problem, omega: np.ndarray) -> np.ndarray:
    z = omega + 1e-12j
    return 1 / (z - problem.eps - problem.gamma / np.pi * np.log((z + 1) / (z - 1)))


def start_of_a_process() -> float:
    """What a small solve takes more in a new process, with the compiled code on disk."""
    seconds = [cpu_seconds()]
    subprocess.run(
        [sys.executable, "-c", "import common; common.warm_up()"],
        cwd=Path(__file__).parent,
        check=True,
    )
    seconds.append(cpu_seconds())
    warm_up()
    return seconds[1] - seconds[0] - (cpu_seconds() - seconds[1])


def compare(name: str, errors_axes, curve_axes) -> None:
    problem = PROBLEMS[name]
    runs = {
        "adanrg": {row: run_ours(problem, *row) for row in problem.ours},
        "NRG Ljubljana": {row: run_theirs(problem, *row) for row in problem.theirs},
    }
    mesh = runs["NRG Ljubljana"][problem.theirs[0]][1][0][0]
    mesh = mesh[np.abs(mesh) < 0.95]
    reference = -free_green(problem, mesh).imag / np.pi
    if problem.U:
        finest = [np.interp(mesh, *each.popitem()[1][1][-1]) for each in runs.values()]
        reference = np.mean(finest, axis=0)
        print(f"the two finest runs differ by {trapezoid(np.abs(finest[0] - finest[1]), mesh):.4f}")
    curve_axes.plot(mesh, reference, "k--", label="reference")
    points = {}
    for program, results in runs.items():
        rows = []
        for settings, (seconds, curves) in results.items():
            errors = [trapezoid(np.abs(np.interp(mesh, *c) - reference), mesh) for c in curves]
            best = int(np.argmin(errors))
            print(name, program, settings, f"{seconds:.2f} s, {errors[best]:.4f} with curve {best}")
            rows.append((seconds, errors[best]))
            if settings[:2] == (4, 4):
                curve_axes.plot(*curves[best], label=f"{program}, Λ = 4, n_z = 4")
        points[program] = np.array(rows)
        errors_axes.loglog(*points[program].T, "o", label=program)
    for target in (0.3, 0.2, 0.15, 0.1, 0.07, 0.05, 0.04, 0.03):
        ours, theirs = (time_to(target, each) for each in points.values())
        ratios = f"{theirs / ours:.0f} | {theirs / (ours + start_up):.0f}"
        print(f"| {name} | {target:.0%} | {ours:.2f} | {theirs:.1f} | {ratios} |", flush=True)
    errors_axes.set(xlabel="seconds", ylabel="∫ |A − reference| dω", title=name)
    curve_axes.set(xlim=(-0.6, 0.6) if problem.U else (-0.6, -0.3), xlabel="ω", ylabel="A(ω)")
    errors_axes.legend()
    curve_axes.legend()


parser = options(__doc__, peer=True)
parser.add_argument("names", nargs="*", metavar="PROBLEM")
args = parser.parse_args()
if not args.templates or set(args.names) - set(PROBLEMS):
    parser.error(f"needs --templates; the problems are {', '.join(PROBLEMS)}")
driver, names = peer_driver(args.shared), args.names or list(PROBLEMS)
warm_up()
start_up = start_of_a_process()
print(f"the start of a process: {start_up:.2f} s")
figure, axes = plt.subplots(2, len(names), figsize=(10, 7), layout="constrained", squeeze=False)
for name, column in zip(names, axes.T, strict=True):
    compare(name, *column)
figure.savefig("accuracy.png", dpi=90)
