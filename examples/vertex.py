"""The vertex of the doped square lattice against Monte Carlo, and chi(q, i omega) from it.

The reference is from jaemolihm/fdDGAsolver.jl, commit 2881f04f. About a minute on two cores.
"""

import numpy as np

from adanrg.dmft import DMFT, Square, lattice_vertex, susceptibility
from adanrg.solver import Anderson, NRGSolver

U, T = 5.6, 0.2
MONTE_CARLO = {  # by channel, and (omega, nu, nu') in units of pi T
    ("spin", 0, 1, 1): -24.004 - 5.448j,
    ("spin", 0, 1, -1): -14.945,
    ("charge", 0, 1, -1): -4.264,
    ("spin", 2, 1, 1): -18.361 - 1.030j,
    ("charge", 2, 1, 1): 34.888 + 5.878j,
}

solution = DMFT(Square(t=1, t_prime=-0.3), NRGSolver(Anderson(U), T), mu=2.18002).run()
vertex = lattice_vertex(solution, bosonic=2)
vertex.plot().savefig("vertex.png", dpi=70)
for (channel, omega, *nus), reference in MONTE_CARLO.items():
    value = getattr(vertex, channel)[omega // 2, *(np.add(nus, len(vertex.nu)) // 2)]
    print(f"F_{channel}{omega, *nus} = {value:.3f}, and from Monte Carlo {reference:.3f}")
    assert abs(value - reference) < 0.01 * max(abs(reference), U)

for m in (0, 1):
    chi = susceptibility(solution, "spin", frequency=m, vertex=vertex)
    print(f"chi at omega_{m}, for q = (0, 0) and (1/2, 0): {chi.at([[0, 0], [0.5, 0]]).round(4)}")
