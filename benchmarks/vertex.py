"""The time and memory of a vertex at two temperatures, and of a large box."""

import resource
import time

from adanrg.solver import Anderson, Hybridization, NRGSolver

if __name__ == "__main__":
    bath = Hybridization.semicircular(0.5)
    for T, box in ((0.05, (8, 2)), (1e-3, (8, 2)), (0.05, (128, 2))):
        solver, start = NRGSolver(Anderson(2, -0.7), T), time.perf_counter()
        vertex, seconds = solver.vertex(bath, *box), time.perf_counter() - start
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        cost = solver.estimate(bath, box)
        print(
            f"{vertex}: {seconds:.0f} s and {megabytes:.0f} MB; foreseen were "
            f"{cost.seconds:.0f} s and {cost.memory / 1e6:.0f} MB",
            flush=True,
        )
