"""Plot the solution of doped.toml beside a table of Gamma(omega) from another code.

    python examples/doped_comparison.py doped.h5 GAMMA.dat doped_comparison.png

On the Bethe lattice with D = 1, the spectrum is 4 Gamma / pi.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import trapezoid

from adanrg.dmft import Solution

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
for name in ("solution", "table", "picture"):
    parser.add_argument(name)
args = parser.parse_args()

solution = Solution.load(args.solution)
omega, gamma = np.loadtxt(args.table).T
ours, theirs = np.interp(omega, solution.omega, solution.spectral[:, 0]), 4 * gamma / np.pi
print(f"integrated absolute difference: {trapezoid(np.abs(ours - theirs), omega):.3f}")

figure = Figure(figsize=(6, 3.6), layout="constrained")
axes = figure.subplots()
axes.plot(omega, ours, label="adanrg")
error = np.interp(omega, solution.omega, solution.spectral_error[:, 0])
axes.fill_between(omega, ours - error, ours + error, alpha=0.3, linewidth=0)
axes.plot(omega, theirs, "--", label="other code")
axes.set(xlim=(-2.5, 4), ylim=(0, None), xlabel="ω", ylabel="A(ω)")
axes.legend()
figure.savefig(args.picture, dpi=90)
