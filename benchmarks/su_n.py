"""Default solves with SU(N) on all cores, and three bands with and without it.

python benchmarks/su_n.py
"""

import time

import numpy as np
from common import warm_up

from adanrg.dmft import DMFT, Bethe
from adanrg.solver import HubbardHund, Hybridization, NRGSolver

SPIN = ("U1_charge", "SU2_spin")
# By symmetry, counts of multiplets whose discarded weights overlap.
LADDERS = {
    (*SPIN, "SUN_orbital"): (250, 450, 700),
    (*SPIN, "SO3_orbital"): (600, 1000),
}


def timed(action):
    start = time.perf_counter()
    return action(), time.perf_counter() - start


def friedel(orbitals: int, gamma: float) -> None:
    solver = NRGSolver(HubbardHund(orbitals, 0.02, 0, -0.009), temperature=0)
    result, seconds = timed(lambda: solver.solve(Hybridization.flat(gamma)))
    filling, height = result.occupation[0], np.interp(0, result.omega, result.spectral_raw[:, 0])
    miss = np.pi * gamma * height / np.sin(np.pi * filling) ** 2 - 1
    print(f"SU({2 * orbitals}): {seconds:.0f} s, filling {filling:.4f}, Friedel's rule {miss:+.2%}")


def three_bands() -> None:
    solver = NRGSolver(HubbardHund(3, 5.0, 1.0), temperature=0.005)
    start = DMFT(Bethe(2.0), solver.replace(n_keep=150), filling=2, max_iterations=6).run()
    loop = DMFT(Bethe(2.0), solver, filling=2, max_iterations=1)
    solution, seconds = timed(lambda: loop.run(start))
    print(f"one iteration of three bands, susceptibilities included: {seconds:.0f} s")
    bath, rows = solution.impurity.hybridization, {}
    for symmetry, counts in LADDERS.items():
        for n_keep in counts:
            each = solver.replace(symmetry=symmetry, n_keep=n_keep, n_z=2, susceptibilities=False)
            result, seconds = timed(lambda each=each: each.solve(bath))
            weight = result.diagnostics["discarded_weight"]
            rows.setdefault(symmetry, []).append((weight, seconds))
            print(
                f"| {', '.join(symmetry)} | {n_keep} | {weight:.1e} | {seconds:.1f} |", flush=True
            )
    ours, *others = (np.log(table) for table in rows.values())
    for symmetry, table in zip(list(rows)[1:], others, strict=True):
        needed = np.interp(-table[:, 0], -ours[:, 0], ours[:, 1], np.nan, np.nan)
        print(f"at the discarded weights of {symmetry}:", np.exp(table[:, 1] - needed).round(1))


warm_up(workers=None)
friedel(2, 1e-3)
friedel(3, 7e-4)
three_bands()
