"""Exact results for one orbital with spin, in any bath. The benchmarks use them too."""

import numpy as np
from scipy.integrate import trapezoid
from scipy.optimize import least_squares
from scipy.signal import fftconvolve
from scipy.special import expit

from adanrg.solver import Anderson, Hybridization, NRGSolver

WEAK = 1e-3
MESH = np.linspace(-4, 4, 2**16 + 1)
# U / (pi Gamma): the spin and charge susceptibilities over their values at U = 0, in a wide band
BETHE_ANSATZ = {1: (2.798655, 0.381529), 2: (8.203405, 0.159066), 3: (24.834579, 0.074017)}


def weak(eps):
    """A level at `eps` whose Sigma is that of second order."""
    return Anderson(WEAK, eps - WEAK / 2)


def free_spectrum(bath, eps):
    """On `MESH`. The level must have no bound state."""
    omega = MESH + 1e-9
    spectrum = -(1 / (omega - eps - bath.delta(omega))).imag / np.pi
    assert abs(trapezoid(spectrum, MESH) - 1) < 1e-3
    return spectrum


def second_order(bath, eps, temperature):
    """-Im Sigma / U^2 on `MESH`: two particles and a hole, or two holes and a particle."""
    spectrum = free_spectrum(bath, eps)
    empty, filled = (spectrum * expit(sign * MESH / temperature) for sign in (1, -1))

    def folded(two, one):
        return fftconvolve(fftconvolve(two, two, "same"), one[::-1], "same")

    return np.pi * (folded(empty, filled) + folded(filled, empty)) * (MESH[1] - MESH[0]) ** 2


def rate_on_mesh(result):
    """-Im Sigma / U^2 and its error band, on `MESH`."""
    curves = -result.self_energy[:, 0, 0].imag, result.self_energy_error[:, 0]
    return [np.interp(MESH, result.omega, curve) / WEAK**2 for curve in curves]


def by_diagonalization(model, temperature, delta, onsite=0.0, levels=5):
    """The result for a few bath levels fitted to delta(z). At high T they fit it to all digits."""
    z = 1j * np.pi * temperature * (2 * np.arange(60) + 1)
    target = delta(z)

    def misfit(p):
        return ((p[levels:] ** 2 / (z[:, None] - p[:levels])).sum(axis=1) - target).view(float)

    width = abs(z[-1] * target[-1]) ** 0.5
    start = np.append(np.linspace(-2, 2, levels), np.full(levels, 0.4)) * width
    fit = least_squares(misfit, start, xtol=1e-14, ftol=1e-14, gtol=1e-14, max_nfev=500)
    assert np.abs(fit.fun).max() < 1e-4 * np.abs(target).max()
    bath = Hybridization.from_poles(fit.x[:levels], fit.x[levels:], onsite)
    return NRGSolver(model, temperature, workers=1).solve(bath)
