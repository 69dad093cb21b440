"""Doping moves the square lattice's spin susceptibility away from (pi, pi). About two minutes."""

import logging

from matplotlib.figure import Figure

from adanrg.dmft import DMFT, Square, susceptibility
from adanrg.solver import Anderson, NRGSolver

logging.basicConfig(level=logging.INFO, format="%(relativeCreated)8d ms  %(message)s")
solver = NRGSolver(Anderson(U=3.0), temperature=0.125, susceptibilities=False)
axes = (figure := Figure(figsize=(7, 4), layout="constrained")).subplots()
peaks, solution = [], "metal"
for filling in (0.87, 0.75):
    solution = DMFT(Square(t=1), solver, filling=filling).run(start=solution)
    chi = susceptibility(solution, "spin", solver)
    path = chi.along([("0", 0, 0), ("π,0", 0.5, 0), ("π,π", 0.5, 0.5), ("0", 0, 0)])
    axes.plot(path.distance, path.chi, label=f"n = {filling}")
    axes.fill_between(path.distance, path.chi - path.error, path.chi + path.error, alpha=0.3)
    peaks.append(abs(chi.leading[0] - 0.5).max())
    print(f"n = {filling}: chi = {chi.leading[1]:.3f} at q = {chi.leading[0].round(3)}")
axes.set_xticks(path.ticks, path.labels)
axes.set(xlabel="q", ylabel="χ(q) t")
axes.legend()
figure.savefig("incommensurate.png", dpi=80)
assert peaks[1] > peaks[0] + 0.03
