"""The coefficients at small bias, and Kondo temperatures as laboratories define them."""

from dataclasses import replace

import numpy as np
import pytest

from adanrg.solver import Anderson, Hybridization, InputError, Kanamori, Kondo, NRGSolver

pytestmark = pytest.mark.slow
FLAT, OMEGA = Hybridization.flat(0.05), np.linspace(-1, 1, 801)
SLOPED = Hybridization(OMEGA, 0.1 * (1 + 0.8 * OMEGA) * (1 - OMEGA**2))


@pytest.mark.parametrize(("bath", "eps"), [(FLAT, 0), (SLOPED, -0.15)])
def test_free_levels_follow_landauer(bath, eps):
    def bend(omega, B):
        def transmission(s):
            delta = bath.delta(np.array([s * omega]))[0]
            return delta.imag**2 / abs(s * (omega - B / 2) - eps - delta) ** 2

        return (transmission(1) + transmission(-1)) / transmission(0.0) - 2

    found, h = NRGSolver(Anderson(0, eps)).fermi_liquid(bath), 2.5e-3
    exact = -np.array([np.pi**2 / 6 * bend(h, 0), bend(h, 0) / 8, bend(0.0, h) / 2]) / h**2
    np.testing.assert_allclose([found.c_T, found.c_V, found.c_B], exact, rtol=0.01)


def test_the_kondo_limit():
    found = NRGSolver(Anderson(0.7, -0.3)).fermi_liquid(FLAT)
    assert found.c_V / found.c_T == pytest.approx(3 / (2 * np.pi**2), rel=0.01)
    assert found.conductance == pytest.approx(2, abs=0.01)


def test_mixed_valence_against_the_conductance_itself():
    model = Anderson(0.8, -0.12)
    found = NRGSolver(model).fermi_liquid(SLOPED)
    T, B = (0.1 / abs(c) ** 0.5 for c in (found.c_T, found.c_B))

    def conductance(T, B):
        solver = NRGSolver(replace(model, B=B), T, n_z=4, susceptibilities=False)
        return solver.solve(SLOPED).conductance

    cold = conductance(T / 30, 0)
    assert found.conductance == pytest.approx(cold, rel=3e-3)
    for c, step, at in ((found.c_T, T, lambda x: (x, 0)), (found.c_B, B, lambda x: (T / 30, x))):
        # 1 / G is more nearly quadratic, and two steps remove its next term.
        once, twice = ((cold / conductance(*at(x)) - 1) / x**2 for x in (step, 2**0.5 * step))
        assert 2 * once - twice == pytest.approx(c, rel=0.03)


@pytest.mark.parametrize(
    ("model", "bath", "cause"),
    [
        (Kondo(0.3, channels=2), FLAT, "one orbital"),
        (Kanamori(2, 1, 0), FLAT, "one orbital"),
        (Anderson(1, -0.5, 0.01), FLAT, "field"),
        (Anderson(1, -0.5), Hybridization.bcs(0.1, 0.1), "pairing"),
        (Anderson(1, -0.5), Hybridization(OMEGA, np.abs(OMEGA.round(9))), "no states"),
        (Anderson(1, -0.5), Hybridization.from_poles([0.1], [0.1]), "no states"),
        (Anderson(1, -0.5), Hybridization([-1, 1], [[0.1, 0.2]] * 2), "depends on spin"),
        (Anderson(1, -0.5), Hybridization.flat(0.005), "no Fermi liquid"),
    ],
)
def test_no_fermi_liquid(model, bath, cause):
    with pytest.raises(InputError, match=cause):
        NRGSolver(model).fermi_liquid(bath)


def test_the_kondo_temperatures_have_their_universal_ratios():
    """In units of 1 / (4 chi): 1.04 from Hanl et al., Phys. Rev. B 88, 075146, and 3.92 times
    Wilson's 0.411 from Jacob, arXiv:2306.13136.
    """
    bath, model = Hybridization.flat(0.003), Anderson(0.04, -0.02)
    found = NRGSolver(replace(model, B=0.01), 0.3).kondo_temperatures(bath)
    unit = 0.25 / NRGSolver(model, 1e-8, n_z=2).solve(bath).static_spin_susceptibility
    assert found.conductance / unit == pytest.approx(1.04, rel=0.04)
    assert found.half_width / unit == pytest.approx(1.61, rel=0.04)
    assert 0 < found.errors["half_width"] < 0.1 * found.half_width
    with pytest.raises(InputError, match="not screened"):
        NRGSolver(Kondo(-0.3), accuracy="draft").kondo_temperatures(bath)
