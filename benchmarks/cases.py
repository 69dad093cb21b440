"""Time whole solves on one core, beside NRG Ljubljana where that is installed.

    python benchmarks/cases.py [--templates DIR] [CASE ...]

Both programs get the same Lambda, n_z, multiplets, symmetry and chain length, and compute G, Sigma
and both susceptibilities. DIR is the `templates` folder of TRIQS/nrgljubljana_interface; the
peer's programs must be on PATH.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from adanrg.solver import Anderson, Hybridization, NRGSolver

SHARED = Path(__file__).resolve().parents[2] / "shared"
SPIN_SYMMETRY = {"SIAM/QS": "SU2_spin", "SIAM/QSZ": "U1_spin"}


def solve(case: dict, folder: Path) -> float:
    parameters = case["peer_parameters"]
    model = Anderson(parameters["U1"], parameters["eps1"], parameters.get("B1", 0))
    options = {key: case[key] for key in ("temperature", "Lambda", "n_z", "n_keep")}
    options |= {"symmetry": ("U1_charge", SPIN_SYMMETRY[case["template"]]), "workers": 1}
    table = np.loadtxt(folder / case["hybridization"])
    # A small solve first: only the first run on a machine waits for the compiler.
    NRGSolver(model, 1.0, Lambda=4, n_z=2, workers=1).solve(Hybridization.flat(0.1))
    start = time.perf_counter()
    # The peer counts its sites from zero.
    solver = NRGSolver(model, sites=case["sites"] + 1, **options)
    solver.solve(Hybridization(table[:, 0], table[:, 1:]))
    return time.perf_counter() - start


def measure(*command: object) -> tuple[dict, float]:
    """The JSON record that a command prints last, and its peak memory in MB."""
    with subprocess.Popen([sys.executable, *map(str, command)], stdout=subprocess.PIPE) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{command[0]} failed")
    return json.loads(output.splitlines()[-1]), usage.ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="CASE")
    parser.add_argument("--shared", type=Path, default=SHARED, help="holds reference/ and peer/")
    parser.add_argument("--templates", type=Path)
    parser.add_argument("--in-process", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    folder = args.shared / "reference"
    if not folder.is_dir():
        parser.error(f"{folder} does not exist")
    cases = json.loads((folder / "cases.json").read_text())
    cases = {name: case for name, case in cases.items() if case["template"] in SPIN_SYMMETRY}
    if unknown := set(args.names) - set(cases):
        parser.error(f"unknown case {unknown.pop()}; known are {', '.join(cases)}")
    if args.in_process:
        print(json.dumps({"seconds": solve(cases[args.names[0]], folder)}))
        return
    if args.templates and not shutil.which("nrg"):
        parser.error("NRG Ljubljana's programs are not on PATH")
    print("| Case | adanrg s | MB | NRG Ljubljana s | MB | Ratio |\n|---|---|---|---|---|---|")
    for name in args.names or cases:
        ours, memory = measure(__file__, name, "--shared", args.shared, "--in-process")
        peer_columns = "| |"
        if args.templates:
            driver = args.shared / "peer" / "ljubljana.py"
            peer, peer_memory = measure(driver, name, "--templates", args.templates)
            total = peer["seconds"]["total"]
            peer_columns = f"{total:.1f} | {peer_memory:.0f} | {total / ours['seconds']:.2f}"
        print(f"| {name} | {ours['seconds']:.1f} | {memory:.0f} | {peer_columns} |", flush=True)


if __name__ == "__main__":
    main()
