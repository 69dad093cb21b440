"""Somebody else's DMFT loop, which calls nothing but `solve`: the half-filled Bethe lattice."""

import numpy as np

from adanrg.solver import Anderson, Hybridization, NRGSolver


def bethe_loop(solver, mu, t=0.5):
    omega = np.sinh(np.linspace(-9, 9, 1201)) / 1000  # dense near zero, and out to 4
    gamma = np.sqrt(np.maximum(t**2 - omega**2 / 4, 0))
    for _ in range(60):
        result = solver.solve(Hybridization(omega, gamma, onsite=-mu))
        new = np.pi * t**2 * np.interp(omega, result.omega, result.spectral[:, 0])  # Δ = t² G
        change = np.abs(new - gamma) @ np.gradient(omega) / (np.pi * t**2)
        if change < 2e-3:
            return result
        gamma = new
    raise RuntimeError(f"not converged: the last change was {change:.1e}")


if __name__ == "__main__":
    result = bethe_loop(NRGSolver(Anderson(U=2.0), temperature=0.01), mu=1.0)
    print("double occupancy", result.double_occupancy[0])
