"""Hoppings of a flat band and their slopes in z, over their asymptotes."""

import numpy as np
from common import ANDERSON, BAND, panels, paper_solver, save

figure, (left, right) = panels(2)
solver, n = paper_solver(ANDERSON, sites=21), np.arange(1, 21)
for z in (1 / 32, 1 / 8, 1 / 2, 1):
    chain = solver.wilson_chain(BAND, z)[0]
    ratio = chain.hopping[n] / (2 ** (-z + (1 - n) / 2) / np.log(2))
    slope = -chain.hopping_slope[n] / chain.hopping[n] / np.log(2)
    left.plot(n, ratio, ".-", label=f"z = {z:g}")
    right.plot(n, slope, ".-")
    print(f"z = {z:g}: at n = 20, {ratio[-1]:.3f} and {slope[-1]:.3f} of the asymptotes")
    np.testing.assert_allclose([ratio[-1], slope[-1]], 1, rtol=0.01)
left.set(xlabel="n", ylabel="$t_n$ / asymptote")
right.set(xlabel="n", ylabel="−d ln $t_n$ / dz / ln Λ")
save(figure, __file__)
