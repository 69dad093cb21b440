"""Whole jobs with default settings, against an earlier commit of this checkout. On one core.

Single solves are also timed as drafts.

python benchmarks/release.py [--commit bc1b519] [JOB ...]
"""

import argparse
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
from io import BytesIO
from pathlib import Path

import numpy as np
from common import cpu_seconds, warm_up

from adanrg.dmft import DMFT, Bethe
from adanrg.solver import Anderson, Hybridization, Kanamori, NRGSolver

OMEGA = np.linspace(-1, 1, 401)


def doped_loop() -> str:
    solution = DMFT(Bethe(), NRGSolver(Anderson(2.0), 1e-4, workers=1), filling=0.8).run()
    return f"{len(solution.residuals)} iterations, mu = {solution.mu:.5f}"


def two_bands(widths: tuple[float, float]) -> Hybridization:
    shapes = np.sqrt(np.maximum(1 - (OMEGA[:, None] / widths) ** 2, 0))
    return Hybridization(OMEGA, 0.12 * shapes / widths)


def hubbard_bands() -> Hybridization:
    gamma = np.tile(np.sqrt(1 - OMEGA**2) / 4, 2)
    return Hybridization(np.append(OMEGA - 1.7, OMEGA + 1.7), gamma)


SOLVES = {
    "symmetric": (Anderson(0.5, -0.25), Hybridization.flat(0.04)),
    "doped": (Anderson(2.0, -0.4), Hybridization.semicircular(0.5)),
    "field": (Anderson(0.5, -0.2, 1e-3), Hybridization.flat(0.04)),
    "insulator": (Anderson(3.4, -1.7), hubbard_bands()),
    "superconductor": (Anderson(0.3, -0.1), Hybridization.bcs(0.03, 0.01)),
    "unlike_orbitals": (Kanamori(2, 1.0, 0.2, -0.7), two_bands((1, 0.6))),
    "equal_orbitals": (Kanamori(2, 1.0, 0.2, -0.7), two_bands((1, 1))),
    "three_orbitals": (Kanamori(3, 1.0, 0.2, -0.62), Hybridization.flat(0.04)),
}
JOBS = [*SOLVES, "doped_loop"]


def job(name: str, accuracy: str | None) -> str:
    if name not in SOLVES:
        return doped_loop()
    model, bath = SOLVES[name]
    options = {"accuracy": accuracy} if accuracy else {}
    solver = NRGSolver(model, 1e-2 if model.orbitals == 3 else 1e-4, workers=1, **options)
    return f"filling {solver.solve(bath).occupation.sum():.4f}"


def timed(*arguments: str, **environment: str) -> tuple[float, str]:
    command = [sys.executable, __file__, "--here", *arguments]
    output = subprocess.check_output(command, env=os.environ | environment, text=True)
    seconds, summary = output.split(maxsplit=1)
    return float(seconds), summary.strip()


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("names", nargs="*", metavar="JOB")
parser.add_argument("--commit", default="bc1b519")
parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
parser.add_argument("--accuracy", help=argparse.SUPPRESS)
args = parser.parse_args()
if set(args.names) - set(JOBS):
    parser.error(f"the jobs are {', '.join(JOBS)}")
if args.here:
    warm_up()
    start = cpu_seconds()
    summary = job(args.names[0], args.accuracy)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(cpu_seconds() - start, f"{megabytes:.0f} MB, {summary}")
    raise SystemExit

with tempfile.TemporaryDirectory() as folder:
    command = ["git", "archive", "--prefix=adanrg/", args.commit, "solver", "dmft", "interfaces"]
    archive = subprocess.check_output(command, cwd=Path(__file__).resolve().parents[1])
    tarfile.open(fileobj=BytesIO(archive)).extractall(folder, filter="data")  # noqa: SIM115
    for name in args.names or JOBS:
        (now, ours), (before, theirs) = timed(name), timed(name, PYTHONPATH=folder)
        line = f"| {name} | {now:.1f} ({ours}) | {before:.1f} ({theirs}) | {before / now:.2f} |"
        if name in SOLVES:
            line += f" a draft is {now / timed(name, '--accuracy', 'draft')[0]:.1f} times as fast |"
        print(line, flush=True)
