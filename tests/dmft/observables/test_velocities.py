"""Transport of a TightBinding, against closed forms and plain sums over k."""

import numpy as np
import pytest
from cells import checkerboard, copper_oxide, dressed, square, zone
from scipy.integrate import trapezoid
from scipy.special import expit

from adanrg.dmft import Cubic, Square, TightBinding
from adanrg.dmft.observables.transport import direct_current, optical_conductivity
from adanrg.solver import AccuracyWarning, InputError

T, FREQUENCIES = 0.01, [0.003, 0.05, 0.4, 0.9]


def fermi_liquid(omega):
    return 0.3 * omega / (omega**2 - 1 + 0.4j * omega) - 1e-4j


def damped(omega):
    return 0.15 / (omega - 0.3 + 1j)


@pytest.mark.parametrize(
    ("lattice", "layout", "reference"),
    [
        (TightBinding(square(-0.05)), {}, Square(t_prime=-0.05)),
        (checkerboard(-0.05), {"correlated": [[0], [1]]}, Square(t_prime=-0.05)),
        (TightBinding({tuple(R): -1 / 6 for R in np.eye(3, dtype=int).tolist()}), {}, Cubic()),
    ],
)
def test_sharp_quasiparticles_conduct_as_on_the_plain_lattice(lattice, layout, reference):
    ours, theirs = dressed(lattice, fermi_liquid, T, **layout), dressed(reference, fermi_liquid, T)
    found, expected = direct_current(ours, -0.5), direct_current(theirs, -0.5)
    assert found.resistivity == pytest.approx(expected.resistivity, rel=0.01)
    assert found.thermopower == pytest.approx(expected.thermopower, rel=0.01)
    found, expected = (optical_conductivity(m, -0.5, FREQUENCIES).sigma for m in (ours, theirs))
    np.testing.assert_allclose(found, expected, rtol=0.01)


@pytest.mark.slow
def test_transitions_across_a_magnetic_gap():
    frequencies = [0, 0.3, 0.6, 0.7, 1, 1.5]
    found, expected = (
        optical_conductivity(
            dressed(lattice, lambda w: damped(w) / 3, T, 0.3), 0, frequencies
        ).sigma
        for lattice in (TightBinding(square()), Square())
    )
    np.testing.assert_allclose(found, expected, atol=0.02 * expected.max())
    gapped = dressed(TightBinding(square()), lambda omega: 0 * omega, 0.005, 0.3)
    assert direct_current(gapped, 0).gap == pytest.approx(0.3, rel=0.03)


def plain_sum(lattice, mu, frequency, direction, temperature):
    """With the positions in the phases of H(k), whose derivative is then the velocity."""
    k, omega = zone(48), np.linspace(-frequency - 0.5, 0.5, 120)

    def hamiltonian(k):
        phases = np.exp(1j * k @ lattice.positions.T)
        return phases.conj()[:, :, None] * lattice.hamiltonian(k) * phases[:, None]

    step = 1e-5 * np.array(direction) / np.linalg.norm(direction)
    velocity = (hamiltonian(k + step) - hamiltonian(k - step)) / 2e-5

    def current(w):
        green = np.linalg.inv(np.diag(w + mu - np.array([damped(w), 0, 0])) - hamiltonian(k))
        return velocity @ (green - green.conj().swapaxes(1, 2)) / (-2j * np.pi)

    trace = [np.einsum("kij,kji", current(w), current(w + frequency)).real / len(k) for w in omega]
    step = frequency or 1e-6
    window = (expit(-omega / temperature) - expit(-(omega + step) / temperature)) / step
    return 2 * np.pi * trapezoid(window * trace, omega)


@pytest.mark.parametrize("frequency", [0, pytest.param(0.4, marks=pytest.mark.slow)])
def test_a_d_orbital_with_ligands_equals_a_plain_sum(frequency):
    lattice = copper_oxide(points=48)
    model = dressed(lattice, damped, 0.05, correlated=[[0]])
    found = optical_conductivity(model, 0.7, frequency, [1, 1]).sigma[0]
    assert found == pytest.approx(plain_sum(lattice, 0.7, frequency, [1, 1], 0.05), rel=0.01)


@pytest.mark.slow
def test_graphene_has_the_universal_conductivity():
    """e^2 / 4 hbar, which is 6.085e-5 S; Kuzmenko et al., Phys. Rev. Lett. 100, 117401."""
    hop, cell = np.array([[0, 0], [-2.7, 0]]), 2.46 * np.array([[1, 0], [0.5, 0.75**0.5]])
    terms = {(0, 0): hop + hop.T, (1, 0): hop, (0, 1): hop}
    places = {"cell": cell, "positions": [[0, 0], cell.sum(axis=0) / 3]}
    sheet = dressed(TightBinding(terms, **places), lambda w: 0 * w, 0.02, correlated=[[0], [1]])
    # The band's curvature adds (omega / 3 t)^2.
    found = optical_conductivity(sheet, 0, 1.5).sigma_si[0]
    assert found == pytest.approx(6.085e-5 * (1 + (1.5 / 8.1) ** 2), rel=0.03)
    unplaced = dressed(TightBinding(terms), lambda w: 0 * w, 0.02, correlated=[[0], [1]])
    with pytest.warns(AccuracyWarning, match="no positions"):
        optical = optical_conductivity(unplaced, 0, 1.5)
    with pytest.raises(InputError, match="cell"):
        _ = optical.sigma_si


def test_directions_and_si_units_of_a_stretched_cell():
    terms = {(1, 0, 0): -0.25, (0, 1, 0): -0.25}
    model = dressed(TightBinding(terms, cell=np.diag([3.0, 6.0, 10.0])), damped, T)
    sheet = direct_current(dressed(Square(), damped, T), -0.5)
    along_x, along_y = direct_current(model, -0.5), direct_current(model, -0.5, [0, 2, 0])
    # hbar / e^2 is 4108.2 ohms, and k_B / e 86.17 microvolts per kelvin.
    assert along_x.resistivity_si == pytest.approx(sheet.resistivity * 4108.2 * 2e-9, rel=2e-3)
    assert along_y.resistivity == pytest.approx(along_x.resistivity / 4, rel=2e-3)
    assert along_x.thermopower_si == pytest.approx(sheet.thermopower * 86.17e-6, rel=0.01)
    assert direct_current(model, -0.5, [0, 0, 1]).resistivity == np.inf
    with pytest.raises(InputError, match="3 components"):
        direct_current(model, -0.5, [1, 0])


def honeycomb(mass, t=2.7):
    hop, cell = [[0, -t], [0, 0]], np.array([[1, 0], [0.5, 0.75**0.5]])
    terms = {(0, 0): [[mass, -t], [-t, -mass]], (-1, 0): hop, (0, -1): hop}
    return TightBinding(terms, cell=cell, positions=[[0, 0], cell.sum(axis=0) / 3])


@pytest.mark.parametrize("mass", [0.2, pytest.param(0.03, marks=pytest.mark.slow)])
def test_a_gapped_band_absorbs_from_its_edge_on(mass):
    """Two massive Dirac cones."""
    sheet = dressed(honeycomb(mass), lambda w: 0 * w, mass / 12, correlated=[[0]])
    x = np.array([0.3, 0.8, 0.95, 1.05, 1.1, 1.2, 1.5, 2])
    found = optical_conductivity(sheet, 0, 2 * mass * x).sigma
    np.testing.assert_allclose(found, (x > 1) * (1 + x**-2) / 4, rtol=0.03, atol=1e-4)


def test_transitions_between_rashba_bands_equal_a_plain_sum():
    alpha, mu, width = 0.03, -0.5, 5e-4
    hop = alpha / 2 * np.array([[0, 1], [-1, 0]]), -0.5j * alpha * np.array([[0, 1], [1, 0]])
    terms = {R: each - 0.25 * np.eye(2) for R, each in zip([(1, 0), (0, 1)], hop, strict=True)}
    omega = alpha * np.array([1, 1.8, 2.1, 2.2, 2.3, 2.8])
    model = dressed(TightBinding(terms, spinors=True), lambda w: 0 * w, T)
    x, y = zone(600).T
    band, split = -0.5 * (np.cos(x) + np.cos(y)) - mu, alpha * np.hypot(np.sin(x), np.sin(y))
    squares = (alpha**2 * np.cos(x) * np.sin(y) / split) ** 2
    weights = squares * (expit((split - band) / T) - expit((-split - band) / T)) / (2 * split)
    lines = np.exp(-(((omega[:, None] - 2 * split) / width) ** 2) / 2) / width
    expected = (np.pi / 2) ** 0.5 * lines @ weights / len(x)
    found = optical_conductivity(model, mu, omega).sigma
    np.testing.assert_allclose(found, expected, rtol=0.05, atol=1e-4)


@pytest.mark.slow
def test_carriers_at_a_narrow_gap_are_not_blurred():
    """Each of four cones has the transport function (e^2 - m^2) / 4 pi |e|."""
    mass, mu, rate, e = 0.1, 0.12, 1e-4, np.linspace(0.1, 0.5, 2000)
    sheet = dressed(honeycomb(mass), lambda w: 0 * w - 1j * rate, T, correlated=[[0], [1]])
    window = expit((e - mu) / T) * expit((mu - e) / T) / T
    expected = trapezoid(window * (e**2 - mass**2) / (np.pi * e), e) / (2 * rate)
    assert 1 / direct_current(sheet, mu).resistivity == pytest.approx(expected, rel=0.02)
