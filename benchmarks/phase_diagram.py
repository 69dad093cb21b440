"""The parts of a Mott phase diagram on one core, and a projection of its speed-up on many ranks.

python benchmarks/phase_diagram.py [--quick]
"""

import argparse
import math
import pickle
import tempfile
import time
import warnings
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import astuple, dataclass
from pathlib import Path

import numpy as np
from common import warm_up

from adanrg.dmft import DMFT, Bethe, Scan
from adanrg.dmft.diagram.branches import SECONDS_BETWEEN_SAVES
from adanrg.dmft.diagram.planning import Planner, Progress
from adanrg.dmft.iteration.step import Iteration
from adanrg.dmft.loop import Run
from adanrg.dmft.scan import ScanRun
from adanrg.dmft.scan_result import write_scan
from adanrg.solver import Anderson, NRGSolver
from adanrg.solver import solver as nrg_solver

COLDEST, WARMEST = 0.003, 0.05
INTERACTIONS = np.linspace(2.0, 3.0, 6)
BRANCHES, RANKS = (8, 16, 24, 32, 64), (4, 8, 16, 32, 64)
COARSE = {"Lambda": 4, "n_z": 1, "n_keep": 60, "susceptibilities": False}
BYTES_PER_SECOND = 5e9  # assumed, between ranks


@dataclass(frozen=True)
class Parts:
    """Of one branch, in seconds."""

    shift: float  # one z-shift
    solve: float  # the rest of a solve, which every rank repeats
    loop: float  # the rest of an iteration
    exchange: float  # the z-shifts' results, between ranks
    point: float  # a point's first guess, its observables and their saving
    save: float  # a checkpoint within a point
    resume: float


def scan_at(temperature: float, values, iterations: int = 100, **settings) -> Scan:
    solver = NRGSolver(Anderson(2.0), temperature, workers=1, **settings)
    loop = DMFT(Bethe(), solver, filling=1, max_iterations=iterations)
    return Scan(loop, "U", values, both_ways=True)


@contextmanager
def timing(owner, name: str, seconds: dict, then=lambda value: None):
    original = getattr(owner, name)

    def timed(*arguments, **options):
        start = time.perf_counter()
        value = original(*arguments, **options)
        seconds[name].append(time.perf_counter() - start)
        then(value)
        return value

    setattr(owner, name, timed)
    try:
        yield
    finally:
        setattr(owner, name, original)


def seconds_of(action) -> tuple[float, object]:
    start = time.perf_counter()
    value = action()
    return time.perf_counter() - start, value


def measured_parts(temperature: float, folder: Path, **settings) -> tuple[Parts, int]:
    """From the first iteration of a point and a last one, which has the susceptibilities."""
    scan, seconds, shifts = scan_at(temperature, [2.4], 2, **settings), defaultdict(list), []
    # As for most points of a branch: from "metal", the first solve would be a rough one.
    start = scan_at(temperature, [2.4], 3, **COARSE).run().last
    with (
        timing(nrg_solver, "solve_shift", seconds, shifts.append),
        timing(Iteration, "solve", seconds),
        timing(Iteration, "__call__", seconds),
    ):
        whole, _ = seconds_of((run := ScanRun(scan, start, None)).advance)
    n_z, result, file = len(shifts) // 2, run.result(), folder / f"{temperature}.h5"

    def usual(times: list[float]) -> float:
        """Of a point's iterations, about two in eight are like the last."""
        return 0.75 * sum(times[: len(times) // 2]) + 0.25 * sum(times[len(times) // 2 :])

    # The checkpoint of a branch that is half done, and the error bands that it makes a solve find.
    points, last = result.points * len(INTERACTIONS), result.last.snapshot
    written, _ = seconds_of(lambda: write_scan(file, {"parameter": "U"}, [], points, last))
    read, _ = seconds_of(lambda: type(result).load(file))
    saved_point = whole - sum(seconds["__call__"]) + written
    packed, message = seconds_of(lambda: pickle.dumps(shifts[:n_z]))
    parts = Parts(
        shift=usual(seconds["solve_shift"]) / n_z,
        solve=usual(seconds["solve"]) - usual(seconds["solve_shift"]),
        loop=usual(seconds["__call__"]) - usual(seconds["solve"]),
        exchange=2 * packed + len(message) / BYTES_PER_SECOND,
        point=saved_point,
        save=saved_point,
        resume=read + seconds_of(lambda: Run(scan.loops[0]).iteration)[0],
    )
    return parts, n_z


class Model:
    """A branch that only counts the time that the real one would take."""

    def __init__(self, parts: Parts, n_z: int, iterations: list[int]) -> None:
        self.parts, self.n_z, self.iterations = parts, n_z, iterations
        self.points = self.running = 0

    @property
    def progress(self) -> Progress:
        left = len(self.iterations) - self.points
        return Progress(left, tuple(self.iterations[: self.points]), self.running)

    def work(self, ranks: int, seconds: float) -> tuple[int, float]:
        """As `BranchJob.work`. Ranks that share the blocks of a z-shift count as no help."""
        p, count, unsaved = self.parts, 0, 0.0
        step = math.ceil(self.n_z / ranks) * p.shift + p.solve + p.loop + p.exchange * (ranks > 1)
        clock = p.resume * bool(self.points or self.running)
        while self.points < len(self.iterations) and (not count or clock < seconds):
            clock, unsaved, count = clock + step, unsaved + step, count + 1
            self.running += 1
            if self.running == self.iterations[self.points]:
                self.points, self.running, unsaved = self.points + 1, 0, 0
                clock += p.point
            elif unsaved > SECONDS_BETWEEN_SAVES or clock >= seconds:
                clock, unsaved = clock + p.save, 0
        return count, clock


def projected_seconds(branches: list[Model], ranks: int) -> float:
    """With the rounds and the groups that the product's own planner chooses."""
    if ranks == 1:
        return sum(branch.work(1, np.inf)[1] for branch in branches)
    planner, total = Planner(ranks, branches[0].n_z), 0.0
    while left := {i: b.progress for i, b in enumerate(branches) if b.progress.points_left}:
        (groups, seconds), timings, ends = planner.next_round(left), [], []
        for size, jobs in groups:
            clock = 0.0
            for job in jobs:
                count, taken = branches[job].work(size, seconds - clock)
                timings.append((job, size, count, taken))
                if (clock := clock + taken) >= seconds:
                    break
            ends.append(clock)
        planner.learn(timings)
        total += max(ends)
    return total


def diagram(count: int, measured: list[tuple[Parts, int, list[int]]]) -> list[Model]:
    """Times are interpolated in ln T; the iterations are those of the nearest measured branch."""
    table = np.array([astuple(parts) for parts, *_ in measured])
    return [
        Model(
            Parts(*(np.interp(place, range(len(table)), column) for column in table.T)),
            *measured[round(place)][1:],
        )
        for place in np.linspace(0, len(measured) - 1, count)
    ]


def main(quick: bool) -> None:
    warm_up()
    warnings.simplefilter("ignore")
    scan_at(0.1, [2.0], 2, **COARSE).run()
    measured, values = [], INTERACTIONS[:2] if quick else INTERACTIONS
    print(f"Bethe lattice at half filling, U from 2 to {values[-1]:g} and back in steps of 0.2")
    print("Measured on one core: seconds at default settings, iterations at coarse ones")
    with tempfile.TemporaryDirectory() as folder:
        for temperature in np.geomspace(COLDEST, WARMEST, 2 if quick else 3):
            settings = COARSE | {"n_z": 2} if quick else {}
            parts, n_z = measured_parts(temperature, Path(folder), **settings)
            iterations = scan_at(temperature, values, **COARSE).run()["iterations"].tolist()
            measured.append((parts, n_z, iterations))
            listed = ", ".join(f"{name} {value:.3f}" for name, value in vars(parts).items())
            print(f"T = {temperature:.3g}: {n_z} z-shifts; {listed}; iterations {iterations}")
    print("PROJECTED speed-up over one process, not a measurement")
    print(f"{'branches':>9}{'one core':>10}", *(f"{f'{ranks} ranks':>9}" for ranks in RANKS))
    for count in BRANCHES:
        alone, *shared = (projected_seconds(diagram(count, measured), n) for n in (1, *RANKS))
        print(f"{count:>9}{alone / 3600:>8.1f} h", *(f"{alone / each:>9.1f}" for each in shared))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="only to see that it runs")
    main(parser.parse_args().quick)
