"""The coherent-potential approximation."""

import numpy as np
import pytest
from scipy.integrate import trapezoid

from adanrg.dmft import DMFT, Bethe, Scan, Solution
from adanrg.solver import Anderson, InputError, NRGSolver

ALLOY = [(-0.3, 0.3), (0.4, 0.7)]


def loop(U, T, disorder, **options):
    solver = NRGSolver(Anderson(U), T, accuracy="default" if U else "draft", workers=1)
    return DMFT(Bethe(), solver, disorder=disorder, **options)


def iterated(omega, disorder):
    """G of the Bethe lattice, whose Delta is G / 4."""
    green = np.full(len(omega), -1j)
    for _ in range(2000):
        green = (green + sum(p / (omega + 1e-9j - v - green / 4) for v, p in disorder)) / 2
    return -green.imag / np.pi


@pytest.mark.parametrize("disorder", [ALLOY, [(-0.8, 0.5), (0.8, 0.5)]], ids=["merged", "split"])
def test_a_free_alloy_solves_the_iterated_equation(disorder):
    solution, omega = loop(0, 0.1, disorder, mu=0.1).run(), np.linspace(-2.2, 2.2, 881)
    expected = iterated(omega + 0.1, disorder)
    found = np.interp(omega, solution.omega, solution.spectral[:, 0])
    assert trapezoid(np.abs(found - expected), omega) < 0.01
    potential = -2 * 0.1 * trapezoid(expected * np.logaddexp(0, -omega / 0.1), omega)
    assert solution.grand_potential == pytest.approx(potential, abs=1e-3)


def test_an_alloy_is_stored_resumed_and_scanned(tmp_path):
    first = loop(0, 0.2, ALLOY, filling=0.8).run(checkpoint=tmp_path / "a.h5")
    stored = Solution.load(tmp_path / "a.h5")
    assert stored.lorenz_number == first.lorenz_number
    assert [r.occupation[0] for r in stored.impurity.components] == [
        r.occupation[0] for r in first.impurity.components
    ]
    assert loop(0, 0.2, ALLOY, filling=0.8).run(checkpoint=tmp_path / "a.h5").mu == first.mu
    with pytest.raises(InputError, match="disorder"):
        loop(0, 0.2, [(0.1, 1)], filling=0.8).run(checkpoint=tmp_path / "a.h5")
    scan = Scan(loop(0, 0.2, ALLOY, filling=0.8), "temperature", [0.2]).run(first)
    assert scan["resistivity"] == pytest.approx(first.resistivity, rel=0.01)
    assert np.isfinite(scan.errors["entropy"]).all()


@pytest.mark.parametrize(
    ("disorder", "message"),
    [
        ([(0, 0.5), (1, 0.6)], "add up to 1.1"),
        ([(0, 1.5), (1, -0.5)], "negative probability"),
        ([0.5, 0.5], "pairs of a level and its probability"),
        ([(0, np.nan)], "disorder"),
    ],
)
def test_bad_probabilities_are_refused(disorder, message):
    with pytest.raises(InputError, match=message):
        loop(0, 0.1, disorder, mu=0)


@pytest.mark.slow
def test_one_level_only_shifts_mu():
    shifted, clean = loop(2, 0.1, [(0.3, 1)], mu=0.8).run(), loop(2, 0.1, None, mu=0.5).run()
    for name in ("filling", "double_occupancy", "grand_potential", "entropy", "resistivity"):
        assert getattr(shifted, name) == pytest.approx(getattr(clean, name), rel=3e-3)
    assert shifted.total_energy == pytest.approx(clean.total_energy + 0.3 * clean.filling, abs=1e-3)
