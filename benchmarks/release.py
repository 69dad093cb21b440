"""Whole jobs with default settings, against an earlier commit of this checkout. On one core.

python benchmarks/release.py [--commit 61b5001] [JOB ...]
"""

import argparse
import os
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


def doped_loop() -> str:
    solution = DMFT(Bethe(), NRGSolver(Anderson(2.0), 1e-4, workers=1), filling=0.8).run()
    return f"{len(solution.residuals)} iterations, mu = {solution.mu:.5f}"


def two_orbitals(widths: tuple[float, float]) -> str:
    omega = np.linspace(-1, 1, 401)
    shapes = np.sqrt(np.maximum(1 - (omega[:, None] / widths) ** 2, 0))
    solver = NRGSolver(Kanamori(2, 1.0, 0.2, -0.7), 1e-4, workers=1)
    result = solver.solve(Hybridization(omega, 0.12 * shapes / widths))
    return f"filling {result.occupation.sum():.4f}"


JOBS = {
    "doped_loop": doped_loop,
    "unlike_orbitals": lambda: two_orbitals((1, 0.6)),
    "equal_orbitals": lambda: two_orbitals((1, 1)),
}


def timed(name: str, **environment: str) -> tuple[float, str]:
    command = [sys.executable, __file__, "--here", name]
    output = subprocess.check_output(command, env=os.environ | environment, text=True)
    seconds, summary = output.split(maxsplit=1)
    return float(seconds), summary.strip()


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("names", nargs="*", metavar="JOB")
parser.add_argument("--commit", default="61b5001")
parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
args = parser.parse_args()
if set(args.names) - set(JOBS):
    parser.error(f"the jobs are {', '.join(JOBS)}")
if args.here:
    warm_up()
    start = cpu_seconds()
    summary = JOBS[args.names[0]]()
    print(cpu_seconds() - start, summary)
    raise SystemExit

with tempfile.TemporaryDirectory() as folder:
    command = ["git", "archive", "--prefix=adanrg/", args.commit, "solver", "dmft", "interfaces"]
    archive = subprocess.check_output(command, cwd=Path(__file__).resolve().parents[1])
    tarfile.open(fileobj=BytesIO(archive)).extractall(folder, filter="data")  # noqa: SIM115
    for name in args.names or JOBS:
        (now, ours), (before, theirs) = timed(name), timed(name, PYTHONPATH=folder)
        print(
            f"| {name} | {now:.0f} ({ours}) | {before:.0f} ({theirs}) | {before / now:.2f} |",
            flush=True,
        )
