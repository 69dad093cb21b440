"""Time whole solves on one core, beside NRG Ljubljana where that is installed.

    python benchmarks/cases.py [--templates DIR] [CASE ...]

Both programs get the same Lambda, n_z, multiplets, symmetry and chain length, and compute G, Sigma
and both susceptibilities. The peer's programs must be on PATH.
"""

import argparse
import json
import math
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from common import cases, cpu_seconds, options, peer_driver, problem, warm_up


def megabytes(who: int) -> float:
    return resource.getrusage(who).ru_maxrss / 1024


def ours(args: argparse.Namespace) -> list[float]:
    warm_up()
    interpreter, start = megabytes(resource.RUSAGE_SELF), cpu_seconds()
    solver, bath = problem(args.shared, args.names[0])
    solver.solve(bath)
    return [cpu_seconds() - start, megabytes(resource.RUSAGE_SELF), interpreter]


def peer(args: argparse.Namespace) -> list[float]:
    import numpy as np

    driver, case = peer_driver(args.shared), cases(args.shared)[args.names[0]]
    omega, *gammas = np.loadtxt(args.shared / "reference" / case["hybridization"], unpack=True)
    with tempfile.TemporaryDirectory() as folder:
        start = cpu_seconds()
        driver.run(case, omega, gammas, args.templates.resolve(), Path(folder))
        return [cpu_seconds() - start, megabytes(resource.RUSAGE_CHILDREN)]


def in_new_process(program: str, name: str, args: argparse.Namespace) -> list[float]:
    command = [sys.executable, __file__, name, "--program", program, "--shared", args.shared]
    command += ["--templates", args.templates] if args.templates else []
    done = subprocess.run(command, stdout=subprocess.PIPE, check=False)
    if done.returncode:
        raise SystemExit(done.returncode)
    return json.loads(done.stdout.splitlines()[-1])


parser = options(__doc__, peer=True)
parser.add_argument("names", nargs="*", metavar="CASE")
parser.add_argument("--program", help=argparse.SUPPRESS)
args = parser.parse_args()
known = cases(args.shared)
if unknown := set(args.names) - set(known):
    parser.error(f"unknown case {unknown.pop()}; known are {', '.join(known)}")
if args.program:
    print(json.dumps({"ours": ours, "peer": peer}[args.program](args)))
    raise SystemExit

print("| Case | adanrg s | NRG Ljubljana s | Ratio | MB | above the interpreter | Its MB |")
ratios = []
for name in args.names or known:
    seconds, memory, interpreter = in_new_process("ours", name, args)
    theirs, peak = in_new_process("peer", name, args) if args.templates else [float("nan")] * 2
    ratios.append(theirs / seconds)
    times = f"{seconds:.1f} | {theirs:.1f} | {theirs / seconds:.2f}"
    print(
        f"| {name} | {times} | {memory:.0f} | {memory - interpreter:.0f} | {peak:.0f} |", flush=True
    )
print(f"geometric mean of the ratios: {math.prod(ratios) ** (1 / len(ratios)):.2f}")
