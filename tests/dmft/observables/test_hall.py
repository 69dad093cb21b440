"""The Hall coefficient and the Lorenz number, against sums over k and closed forms."""

import numpy as np
import pytest
from scipy import constants
from scipy.special import expit

from adanrg.dmft import DMFT, Bethe, Cubic, Hypercubic, Square, TightBinding
from adanrg.solver import Anderson, InputError, NRGSolver


def solved(lattice, T, **options):
    solver = NRGSolver(Anderson(0), T, accuracy="draft", susceptibilities=False, workers=1)
    return DMFT(lattice, solver, **options).run()


def test_an_alloy_on_the_square_lattice_against_a_sum_over_k():
    t, t2, T = 0.25, -0.06, 0.04
    solution = solved(Square(t, t2), T, filling=0.8, disorder=[(-0.25, 0.5), (0.25, 0.5)])
    x, y = np.meshgrid(*[2 * np.pi * (np.arange(120) + 0.5) / 120] * 2)
    energy = -2 * t * (np.cos(x) + np.cos(y)) - 4 * t2 * np.cos(x) * np.cos(y)
    vx, vy = (np.sin(a) * (2 * t + 4 * t2 * np.cos(b)) for a, b in ((x, y), (y, x)))
    eyy, exy = np.cos(y) * (2 * t + 4 * t2 * np.cos(x)), -4 * t2 * np.sin(x) * np.sin(y)
    omega = np.linspace(-12 * T, 12 * T, 97)
    zeta = omega + solution.mu - np.interp(omega, solution.omega, solution.self_energy[:, 0])
    spectral = -(1 / (zeta[:, None, None] - energy)).imag / np.pi
    window = expit(omega / T) * expit(-omega / T) / T * np.gradient(omega)
    sigma = 2 * np.pi * window * (vx**2 * spectral**2).mean(axis=(1, 2))
    hall = 4 * np.pi**2 / 3 * window @ ((vx**2 * eyy - vx * vy * exy) * spectral**3).mean((1, 2))
    assert solution.hall_coefficient == pytest.approx(-hall / sigma.sum() ** 2, rel=0.02)
    mean, square = (np.average((omega / T) ** p, weights=sigma) for p in (1, 2))
    assert solution.lorenz_number == pytest.approx(square - mean**2, rel=0.01)
    kappa = sigma.sum() * T * (square - mean**2)
    assert solution.thermal_conductivity == pytest.approx(kappa, rel=0.01)


@pytest.mark.parametrize(
    ("lattice", "carriers"), [(Square(), 0.02), (Square(), -0.02), (Cubic(), 0.004)], ids=repr
)
def test_few_carriers_are_counted(lattice, carriers):
    solution = solved(lattice, 0.003, filling=carriers % 2)
    assert solution.hall_coefficient == pytest.approx(-1 / carriers, rel=0.02)


def test_in_infinite_dimensions():
    solution = solved(Hypercubic(), 0.01, mu=-0.7)
    assert solution.hall_coefficient == pytest.approx(-0.7 / Hypercubic().dos(0.7), rel=0.01)


def test_si_units_of_an_oblique_sheet():
    cell = 3 * np.array([[1, 0], [0.5, 0.75**0.5]])
    triangular = TightBinding(dict.fromkeys([(1, 0), (0, 1), (1, -1)], ((-0.2,),)), cell=cell)
    density = 0.03 / np.linalg.det(cell) / constants.angstrom**2
    found = solved(triangular, 0.02, filling=0.03).hall_coefficient_si
    assert found == pytest.approx(-1 / (density * constants.e), rel=0.02)


def test_what_has_no_hall_coefficient_says_why():
    with pytest.raises(InputError, match="needs a plane of hoppings"):
        _ = solved(Bethe(), 0.1, mu=0.2).hall_coefficient
    mixed = TightBinding({(1, 0): [[-0.2, 0.1], [0, 0.1]], (0, 1): [[-0.2, 0], [0, 0.1]]})
    with pytest.raises(InputError, match="bands that do not mix"):
        _ = solved(mixed, 0.1, mu=0.2, correlated=[[0]], double_counting=0).hall_coefficient
