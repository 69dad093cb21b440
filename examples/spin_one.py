"""dI/dV of a magnetic molecule with spin 1, in a field along and across its axis. Units are meV."""

import matplotlib.pyplot as plt
import numpy as np

from adanrg.solver import Hybridization, Kondo, NRGSolver, convert

D, T = 3.0, convert(1.0, "K")
surface, bias = Hybridization.flat(1, half_bandwidth=100), np.linspace(-7, 7, 281)
figure, panels = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
for axes, direction in zip(panels, ([0, 0, 1], [1, 0, 0]), strict=True):
    for tesla in (0, 12):
        model = Kondo(J=12, B=convert(tesla, "T") * np.array(direction), spin=1, D=D)
        result = NRGSolver(model, T, susceptibilities=False).solve(surface)
        curve = result.tunnelling_conductance(bias, modulation=0.1)
        error = result.tunnelling_conductance_error(bias, modulation=0.1)
        axes.plot(bias, curve, label=f"{tesla} T")
        axes.fill_between(bias, curve - error, curve + error, alpha=0.3, linewidth=0)
        if not tesla:
            step = abs(bias[np.gradient(curve).argmax()])
    axes.set(xlabel="bias in mV", title=f"field along {direction}")
panels[0].set_ylabel("dI/dV")
panels[0].legend()
figure.savefig("spin_one.png", dpi=90)
print(f"The step lies at {step:.2f} meV: the exchange has lowered it from D = {D} meV.")
assert 0.7 * D < step < D
