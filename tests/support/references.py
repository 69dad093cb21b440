"""Exact results for one orbital with spin, in any bath. The benchmarks use them too."""

import numpy as np
from scipy.integrate import trapezoid
from scipy.optimize import least_squares
from scipy.signal import fftconvolve
from scipy.special import expit

from adanrg.core.numerics.hilbert import HilbertTransform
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


def bubble(bath, eps, temperature, omega):
    """chi(omega) of the occupation of one free flavour. That of S_z is half of it, of n twice."""
    spectrum = free_spectrum(bath, eps)
    empty, filled = (spectrum * expit(sign * MESH / temperature) for sign in (1, -1))
    absorbed = fftconvolve(empty, filled[::-1], "same") * (MESH[1] - MESH[0])
    return -HilbertTransform(MESH, absorbed - absorbed[::-1])(omega)


def phonon_in_rpa(model, bath, temperature, omega):
    """D(omega) of a `Holstein` model without U, with its self-energy to order g^2."""
    polarization = -2 * model.g**2 * bubble(bath, model.eps, temperature, omega)
    return 1 / ((omega**2 - model.omega0**2) / (2 * model.omega0) - polarization)


def born_transmission(model, bath, temperature, omega):
    """The T-matrix of spin up to order J^2, for a `Kondo` model with spin 1/2."""
    weight = trapezoid(bath.gamma, bath.omega)
    here, flipped = (np.interp(omega - B, bath.omega, bath.gamma, 0, 0) for B in (0, model.B))
    up, filled = expit(-model.B / temperature), expit((model.B - omega) / temperature)
    flips = flipped * ((1 - up) * (1 - filled) + up * filled)
    return (np.pi * model.J / (2 * weight)) ** 2 * here * (here / 4 + flips)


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
