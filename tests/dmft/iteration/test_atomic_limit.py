"""Bands of zero width, against the partition function of one site."""

import numpy as np
import pytest

from adanrg.dmft import DMFT, Bands, Bethe, Cubic, Hypercubic, Scan, Solution, Square, TightBinding
from adanrg.interfaces.plots.pictures import save_picture
from adanrg.solver import Anderson, InputError, Kanamori, NRGSolver


def run(lattice, model, temperature, **density):
    solver = NRGSolver(model, temperature, workers=1, susceptibilities=False)
    return DMFT(lattice, solver, **density).run()


@pytest.mark.parametrize(
    ("lattice", "U", "density"),
    [
        (Bethe(0), 1, {"mu": 0.1}),
        (Square(0), 0.5, {"filling": 1.2}),
        (Hypercubic(0), np.inf, {"filling": 0.7}),
    ],
)
def test_one_site_has_its_boltzmann_weights(lattice, U, density):
    solution = run(lattice, Anderson(U), 0.2, **density)
    weights = np.exp(np.array([0, solution.mu, solution.mu, 2 * solution.mu - U]) / 0.2)
    filling = weights @ [0, 1, 1, 2] / weights.sum()
    assert (solution.converged, solution.warnings, solution.kinetic_energy) == (True, [], 0)
    assert solution.filling == pytest.approx(filling) == density.get("filling", filling)
    assert solution.double_occupancy == pytest.approx(weights[3] / weights.sum(), abs=1e-9)
    if np.isfinite(U):
        assert solution.total_energy == pytest.approx(U * weights[3] / weights.sum())
    lower = np.abs(solution.omega + solution.mu) < min(U, 1) / 2
    weight = np.trapezoid(solution.spectral[lower, 0], solution.omega[lower])
    assert weight == pytest.approx(1 - filling / 2, abs=5e-3)


@pytest.mark.slow
def test_at_zero_temperature_mu_is_in_the_middle_of_the_gap(tmp_path):
    U, J = 2, 0.3
    run(Cubic(0), Kanamori(2, U, J), 0, filling=1).save(tmp_path / "atom.h5")
    assert Solution.load(tmp_path / "atom.h5").mu == pytest.approx((U - 3 * J) / 2, abs=1e-6)
    save_picture(Solution.load(tmp_path / "atom.h5"), tmp_path / "atom.png")
    with pytest.raises(InputError, match="needs a temperature"):
        run(Bethe(0), Anderson(U), 0, filling=0.8)


def test_a_flat_band_mixes_with_any_other():
    zeta = np.linspace(-1, 1, 9)[:, None, None] * np.eye(2) - [[-0.1j, 0.3], [0.3, 0.1 - 0.05j]]
    summed = TightBinding(dict.fromkeys([(1, 0), (0, 1)], np.diag([-0.25, 0]))).hybridization(zeta)
    np.testing.assert_allclose(Bands([Square(), Bethe(0)]).hybridization(zeta), summed, atol=1e-4)


def test_diagonal_hopping_alone_is_a_square_lattice():
    zeta = np.linspace(-1, 1, 9) + 0.05j
    for transform in ("green", "transport_transform"):
        ours, near = (getattr(Square(t, -0.25), transform)(zeta) for t in (0, 1e-4))
        np.testing.assert_allclose(ours, near, atol=3e-3)


@pytest.mark.parametrize(
    ("formula", "density"),
    [("FLL", {"filling": 0.8}), ("AMF", {"filling": 1.3}), ("Held", {"mu": -0.4})],
)
def test_a_double_counting_follows_the_charge_of_the_atom(formula, density):
    U, T = 0.5, 0.3
    solution = run(Bethe(0), Anderson(U), T, double_counting=formula, **density)
    N = density.get("filling", solution.filling)
    V = U * N / 2 if formula == "AMF" else U * (N - 0.5)
    weights = np.exp(np.array([0, 1, 1, 2]) * (solution.mu + V) / T - [0, 0, 0, U / T])
    assert solution.converged
    assert solution.double_counting == pytest.approx([V], abs=3e-4)
    assert (solution.filling, weights @ [0, 1, 1, 2] / weights.sum()) == pytest.approx(
        (N, N), abs=3e-4
    )


def test_a_scan_of_the_atoms_filling_takes_the_double_counting_along():
    solver = NRGSolver(Anderson(2), 0.05, Lambda=6, n_z=2, workers=1, susceptibilities=False)
    loop, fillings = DMFT(Bethe(0), solver, filling=0.6, double_counting="FLL"), [0.6, 0.8, 1.3]
    assert Scan(loop, "filling", fillings).run()["filling"] == pytest.approx(fillings)
