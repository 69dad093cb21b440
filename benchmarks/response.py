"""The cost of a solution's entropy, transport and chi(q) on 64 x 64 momenta, against its loop."""

import resource
import time

import numpy as np

from adanrg.dmft import DMFT, Solution, Square, susceptibility
from adanrg.solver import Anderson, NRGSolver


def timed(job, *arguments):
    start = time.perf_counter()
    return job(*arguments), time.perf_counter() - start


def values(solution):
    fresh = Solution(solution.snapshot)
    return fresh.entropy, fresh.free_energy, fresh.hall_coefficient, fresh.lorenz_number


if __name__ == "__main__":
    mesh, solution = np.indices((64, 64)).reshape(2, -1).T / 64, "metal"
    for T in (0.1, 1e-3):
        solver = NRGSolver(Anderson(U=1.2), T, susceptibilities=False)
        solution, loop = timed(DMFT(Square(), solver, filling=0.8).run, solution)
        share = timed(values, solution)[1] / loop
        chi, solves = timed(susceptibility, solution, "spin", solver)
        lattice = timed(chi.at, mesh)[1]
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"T = {T:g} D: loop {loop:.0f} s, entropy and transport {share:.1%} of it; "
            f"chi(q) {solves:.0f} s of solves and {lattice:.1f} s for the mesh; {megabytes:.0f} MB"
        )
