"""Two workers and two MPI ranks against one, a projection to more ranks, and start-up times.

python benchmarks/parallel.py [CASE]
"""

import argparse
import heapq
import os
import shutil
import subprocess
import sys
import tempfile
import time

import numpy as np
from common import options, problem, warm_up

from adanrg.core.numerics.threads import WorkShare
from adanrg.solver import solver as nrg_solver

SHIFTS = 4
SHARERS = np.array([1, 2, 4, 8, 16])
BYTES_PER_SECOND = 5e9  # assumed, between ranks
FIRST_RUN = (
    "from adanrg.solver import *; NRGSolver(Anderson(1, -0.3), 1e-3, n_z=1, n_keep=300, workers=1)"
    ".solve(Hybridization([-1, 1], [[0.1, 0.1], [0.1, 0.2]], {}))"
)


class Stopwatch(WorkShare):
    """Does all the work, and adds up what the busiest of several processes would be spared."""

    def __init__(self) -> None:
        self.spared, self.exchanged, self._start = np.zeros(len(SHARERS)), 0, None

    def share(self, costs):
        busiest = []
        for size in SHARERS:
            loads = [0.0] * size
            for cost in np.sort(costs)[::-1]:
                heapq.heapreplace(loads, loads[0] + cost)
            busiest.append(max(loads))
        self._part = 1 - np.array(busiest) / (costs.sum() or 1)
        self._start = time.perf_counter()
        return super().share(costs)

    def combine(self, *arrays) -> None:
        if self._start is not None:
            self.spared += (time.perf_counter() - self._start) * self._part
        self.exchanged += sum(array.nbytes for array in arrays)
        self._start = None


def wall_seconds(**changes) -> float:
    solver, bath = problem(args.shared, args.name, **changes)
    start = time.perf_counter()
    solver.solve(bath)
    return time.perf_counter() - start


def solving(n_z: int) -> list:
    return [sys.executable, __file__, args.name, "--shared", args.shared, "--as-rank", str(n_z)]


def on_two_ranks(n_z: int) -> float:
    return float(subprocess.check_output(["mpirun", "-n", "2", *solving(n_z)]).split()[0])


def side_by_side() -> float:
    """Two programs that share nothing but the machine."""
    both = [subprocess.Popen(solving(SHIFTS), stdout=subprocess.PIPE) for _ in range(2)]
    return np.mean([float(process.communicate()[0]) for process in both])


def start_up() -> None:
    small = (
        "from adanrg.solver import *; NRGSolver(Anderson(1, -0.3), 0.01, Lambda=4, n_z=2, "
        "n_keep=100).solve(Hybridization.flat(0.1))"
    )
    commands = {"--help": ["-m", "adanrg.interfaces", "--help"], "a small solve": ["-c", small]}
    for name, command in commands.items():
        start = time.perf_counter()
        subprocess.run([sys.executable, *command], capture_output=True, check=True)
        print(f"{name} in a new process: {time.perf_counter() - start:.2f} s")
    with tempfile.TemporaryDirectory() as empty:
        for name, onsite in (
            ("the first solve", "0"),
            ("the first complex one", "[[0, 0.1j], [-0.1j, 0]]"),
        ):
            command, seconds = [sys.executable, "-c", FIRST_RUN.format(onsite)], []
            for _ in range(2):
                start = time.perf_counter()
                environment = os.environ | {"NUMBA_CACHE_DIR": empty}
                subprocess.run(command, capture_output=True, check=True, env=environment)
                seconds.append(time.perf_counter() - start)
            print(f"{name} compiles for {seconds[0] - seconds[1]:.1f} s")


def speed_ups() -> None:
    warm_up(workers=2)
    watch, solve_shift, inside = Stopwatch(), nrg_solver.solve_shift, []

    def watched(prepared, z, report, work_share):
        start = time.perf_counter()
        shift = solve_shift(prepared, z, report, watch)
        inside.append(time.perf_counter() - start)
        return shift

    nrg_solver.solve_shift = watched
    alone = wall_seconds(n_z=SHIFTS)
    nrg_solver.solve_shift = solve_shift
    print(f"one process: {alone:.1f} s, {1 - sum(inside) / alone:.1%} of it outside the z-shifts")
    print(f"two separate solves: {2 * alone / side_by_side():.2f} times the work in that time")
    print(f"two workers: {alone / wall_seconds(n_z=SHIFTS, workers=2):.2f} times as fast")
    single = wall_seconds(n_z=1)
    print(
        f"two threads on one z-shift: {single / wall_seconds(n_z=1, workers=2):.2f} times as fast"
    )
    if shutil.which("mpirun"):
        print(f"two ranks: {alone / on_two_ranks(SHIFTS):.2f} times as fast")
        print(f"two ranks on one z-shift: {single / on_two_ranks(1):.2f} times as fast")
    exchange = 2 * (1 - 1 / SHARERS) * watch.exchanged / BYTES_PER_SECOND
    projected = alone - sum(inside) + (sum(inside) - watch.spared + exchange) / SHIFTS
    for ranks, seconds in zip(SHIFTS * SHARERS, projected, strict=True):
        print(f"projected for {ranks} ranks: {alone / seconds:.1f} times as fast")


parser = options(__doc__)
parser.add_argument("name", nargs="?", default="doped_bethe", metavar="CASE")
parser.add_argument("--as-rank", type=int, help=argparse.SUPPRESS)
args = parser.parse_args()
if args.as_rank:
    warm_up()
    print(wall_seconds(n_z=args.as_rank), end=" ", flush=True)
else:
    speed_ups()
    start_up()
