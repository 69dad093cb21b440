"""Two free orbitals with spin, in a bath that no rotation makes diagonal, against the exact G."""

import numpy as np
from scipy.integrate import trapezoid

from adanrg.solver import Hybridization, Kanamori, NRGSolver

omega, levels = np.linspace(-1, 1, 2001), np.array([[-0.1, 0.07], [0.07, 0.15]])
bands = np.column_stack([0.2 * np.sqrt(1 - omega**2), 0.12 + 0.05 * omega])
cos, sin = np.cos(1.2 * omega), np.sin(1.2 * omega)
turn = np.moveaxis(np.array([[cos, -sin], [sin, cos]]), 2, 0)
gamma = turn * bands[:, None] @ turn.swapaxes(1, 2)

solver = NRGSolver(Kanamori(2, U=0, J=0, eps=levels), temperature=0.05)
values = solver.solve(Hybridization(omega, gamma)).matsubara(20)

z = 1j * values.omega[:, None, None]
delta = trapezoid(gamma.transpose(1, 2, 0) / (np.pi * (z[..., None] - omega)), omega)
exact = np.kron(np.linalg.inv(z * np.eye(2) - levels - delta), np.eye(2))
error = np.abs(values.green_raw - exact).max() / np.abs(exact).max()
print(f"the raw G is within {error:.1%} of the exact one's largest element")
assert error < 0.01
