"""The wall time of a fit of three parameters to nine points, and of a map of 400 drafts."""

import sys
import time

import numpy as np

from adanrg.solver import Anderson, Hybridization, NRGSolver, Sweep, fit

U, EPS, GAMMA, T = 0.4, -0.17, 0.03, 4e-3


def fitted():
    gate, bath = np.linspace(-0.3, 0.36, 9), Hybridization.flat(GAMMA)
    solvers = (NRGSolver(Anderson(U, EPS - x), T, susceptibilities=False) for x in gate)
    exact = np.array([solver.solve(bath).conductance for solver in solvers])
    data = np.c_[gate, np.random.default_rng(0).normal(exact, 0.01 * exact), 0.01 * exact]
    start, solver = time.perf_counter(), NRGSolver(Anderson(0.5, -0.22), T)
    print(fit(solver, Hybridization.flat(0.045), data, "gate", ["U", "eps", "gamma"]))
    return time.perf_counter() - start


def mapped(gates=40):
    start, solver = time.perf_counter(), NRGSolver(Anderson(U), T, accuracy="draft")
    values = np.linspace(-0.6, 0.2, gates), np.geomspace(1e-4, 0.05, 10)
    Sweep(solver, Hybridization.flat(GAMMA), ("eps", "temperature"), values).run()
    return time.perf_counter() - start


if __name__ == "__main__":
    for name, job in {"fit": fitted, "map": mapped}.items():
        if name in (sys.argv[1:] or [name]):
            print(f"{name}: {job():.0f} s")
