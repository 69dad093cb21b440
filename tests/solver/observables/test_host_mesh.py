"""Results on another code's mesh."""

import numpy as np
import pytest
from baths import semicircle, two_bands
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad_vec, trapezoid

from adanrg.core.numerics.meshes import cell_edges
from adanrg.solver import Anderson, Hybridization, InputError, Kanamori, Kondo, NRGSolver, Result

COARSE = {"Lambda": 4, "n_z": 2, "n_keep": 80, "workers": 1, "susceptibilities": False}


@pytest.fixture(scope="module")
def kondo_peak():
    return NRGSolver(Anderson(0.6, -0.25), 1e-6, **COARSE).solve(Hybridization.flat(0.04))


@settings(max_examples=4)
@given(st.integers(0, 1000), st.integers(2, 200))
def test_any_mesh_keeps_the_weight_of_a_narrow_peak(kondo_peak, seed, count):
    omega = np.sort(np.random.default_rng(seed).uniform(-2, 2, count))
    curves = kondo_peak.on_mesh(omega)
    fine = np.union1d(omega, kondo_peak.omega)
    fine = fine[(fine >= omega[0]) & (fine <= omega[-1])]
    weight = trapezoid(np.interp(fine, kondo_peak.omega, kondo_peak.spectral[:, 0]), fine)
    assert trapezoid(curves.spectral[:, 0], omega) == pytest.approx(weight, abs=1e-10)
    assert curves.weight_outside[0] == pytest.approx(1 - weight, abs=3e-3)
    assert curves.spectral.min() >= 0
    damping = np.interp(fine, kondo_peak.omega, kondo_peak.self_energy[:, 0, 0].imag)
    on_host = trapezoid(curves.self_energy[:, 0, 0].imag, omega)
    assert on_host == pytest.approx(trapezoid(damping, fine), abs=1e-4)


def test_a_fine_mesh_gives_the_curves_themselves(kondo_peak, tmp_path):
    kondo_peak.save(tmp_path / "result.h5")
    omega = np.geomspace(0.5, 1e-4, 300)
    curves = Result.load(tmp_path / "result.h5").on_mesh(omega)
    for name in ("green", "self_energy"):
        expected = np.interp(omega, kondo_peak.omega, getattr(kondo_peak, name)[:, 0, 0])
        np.testing.assert_allclose(getattr(curves, name)[1:-1, 0, 0], expected[1:-1], rtol=3e-3)


@pytest.mark.parametrize("eta", [0, 0.002, 0.02])
def test_the_poles_of_the_atom_keep_their_weights(eta):
    atom = NRGSolver(Anderson(2, -1), 1e-4, **COARSE).solve(Hybridization.flat(0))
    omega = np.linspace(-40, 40, 801)
    curves = atom.on_mesh(omega, eta)
    assert trapezoid(curves.spectral[:, 0], omega) == pytest.approx(1, abs=1e-3)
    # Sigma = U/2 + (U/2)^2 / z, whose pole sits on a node.
    edges = cell_edges(omega) + 1j * (eta or 1e-300)
    expected = 1 + np.diff(np.log(edges)) / np.diff(edges.real)
    np.testing.assert_allclose(curves.self_energy[:, 0, 0], expected, rtol=3e-3, atol=2e-3)


@pytest.mark.parametrize("eta", [0, 0.004, 0.2])
def test_a_free_level_with_a_bound_state(eta):
    def green(z):
        return 1 / (z - 1.2 - semicircle(z))

    result = NRGSolver(Anderson(0, 1.2), 0.01, **COARSE).solve(Hybridization.semicircular(0.5))
    omega = np.linspace(-2, 2, 41)
    edges = cell_edges(omega)
    if eta == 0.2:
        expected = green(omega + 0.2j)
    else:
        height = 1j * (eta or 1e-7)
        expected = quad_vec(lambda x: green(edges[:-1] + x * np.diff(edges) + height), 0, 1)[0]
    curves = result.on_mesh(omega, eta)
    np.testing.assert_allclose(curves.green[:, 0, 0], expected, rtol=3e-3, atol=1e-3)


def test_matrices_obey_dyson_and_kramers_kronig():
    nodes = np.linspace(-2, 3, 501)
    bath = Hybridization.from_delta(nodes, two_bands(nodes))
    options = COARSE | {"n_z": 1, "n_keep": 40, "sites": 2}
    result = NRGSolver(Kanamori(2, 1, 0.1, -1.2), 0.1, **options).solve(bath)
    z = np.linspace(-2, 2, 21) + 0.4j
    curves = result.on_mesh(z.real, 0.4)
    free = (z[:, None, None] + 1.2) * np.eye(4) - np.kron(two_bands(z), np.eye(2))
    np.testing.assert_allclose(np.linalg.inv(curves.green), free - curves.self_energy, atol=1e-3)
    density = (result.green.conj().swapaxes(1, 2) - result.green) / (2j * np.pi)
    expected = [trapezoid(density.T / (point - result.omega), result.omega).T for point in z]
    np.testing.assert_allclose(curves.green, expected, atol=0.01)


def test_a_local_spin_has_the_curves_of_its_bath_orbital():
    result = NRGSolver(Kondo(0.3), 0.01, **COARSE).solve(Hybridization.semicircular(1))
    omega = np.linspace(-5, 5, 201)
    exact, nearby = (result.on_mesh(omega, eta).spectral for eta in (0, 1e-6))
    np.testing.assert_allclose(nearby, exact, atol=5e-3)


@pytest.mark.parametrize(
    ("omega", "eta", "message"),
    [
        ([0.0], 0, "at least 2"),
        ([0, np.nan], 0, "finite"),
        ([0, 1], -0.1, "eta must be at least 0"),
        (np.broadcast_to(0.0, 10**9), 0, "limit"),
    ],
)
def test_a_bad_mesh_is_refused(kondo_peak, omega, eta, message):
    with pytest.raises(InputError, match=message):
        kondo_peak.on_mesh(omega, eta)
