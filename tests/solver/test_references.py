"""Results of the Bethe ansatz and of other codes."""

import json

import numpy as np
import pytest
from scipy.integrate import trapezoid
from scipy.special import expit

from adanrg.solver import Anderson, Conventional, Hybridization, Impurity, NRGSolver, n, spin


@pytest.mark.slow
def test_public_quantum_monte_carlo_data_of_a_wide_band():
    # TRIQS/benchmarks d1a94f5, SIAM_Wide_Band, CT-INT
    expected = [0.13633 - 0.42655j, 0.05688 - 0.27411j, 0.03153 - 0.20650j]
    solver = NRGSolver(Anderson(5, -2, B=-0.4), 0.2, n_z=4, n_keep=1000, susceptibilities=False)
    values = solver.solve(Hybridization.flat(1, 1e4)).matsubara(3)
    np.testing.assert_allclose(values.green[:, 0, 0], expected, atol=1e-3, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("anderson_flat", Anderson(0.5, -0.25)),
        ("anderson_field", Anderson(0.6, -0.2, 0.02)),
    ],
)
def test_agreement_with_nrg_ljubljana(reference, name, model):
    case = json.loads((reference / "cases.json").read_text())[name]
    peer = json.loads((reference / "ljubljana.json").read_text())[name]
    table = np.loadtxt(reference / case["hybridization"])
    options = {key: case[key] for key in ("temperature", "Lambda", "n_z", "n_keep", "sites")}
    solver = NRGSolver(model, broadening=Conventional(2), susceptibilities=False, **options)
    result = solver.solve(Hybridization(table[:, 0], table[:, 1:]))
    assert result.occupation.sum() == pytest.approx(peer["occupation"][0], abs=1e-3)
    assert result.double_occupancy[0] == pytest.approx(peer["double_occupancy"][0], abs=1e-3)
    curves = np.load(reference / f"{name}.npz")
    for ours, theirs in zip(result.spectral_raw.T, curves["spectral_raw"].T, strict=True):
        difference = np.interp(curves["omega"], result.omega, ours) - theirs
        assert trapezoid(np.abs(difference), curves["omega"]) < 0.03


@pytest.mark.slow
def test_two_orbitals_agree_with_nrg_ljubljana(reference):
    case = json.loads((reference / "cases.json").read_text())["two_orbital"]
    peer = json.loads((reference / "ljubljana.json").read_text())["two_orbital"]
    p, table = case["peer_parameters"], np.loadtxt(reference / case["hybridization"])
    hamiltonian = p["U12"] * n(0) * n(1) + p["J12"] * spin(0) @ spin(1)
    for i in (0, 1):
        hamiltonian += p[f"eps{i + 1}"] * n(i) + p[f"U{i + 1}"] * n(i, "up") * n(i, "dn")
    options = {key: case[key] for key in ("temperature", "Lambda", "n_z", "n_keep", "sites")}
    solver = NRGSolver(Impurity(hamiltonian, 2), susceptibilities=False, **options)
    result = solver.solve(Hybridization(table[:, 0], table[:, 1:]))
    np.testing.assert_allclose(2 * result.occupation[::2], peer["occupation"], atol=3e-3)
    np.testing.assert_allclose(result.double_occupancy, peer["double_occupancy"], atol=3e-3)
    assert result.expectation(spin(0) @ spin(1)) == pytest.approx(peer["S1_S2"], abs=3e-3)
    filled = expit(-result.omega / result.temperature)[:, None] * result.spectral
    integrals = trapezoid(filled, result.omega, axis=0)
    np.testing.assert_allclose(2 * integrals[::2], peer["occupation"], atol=4e-3)
