"""The closed-form bubble against brute-force sums, for model self-energies."""

import cells
import numpy as np
import pytest
from scipy.integrate import trapezoid
from scipy.special import expit

from adanrg.dmft import Bands, Bethe, Square
from adanrg.dmft.observables.spectral_maps import by_energy
from adanrg.dmft.observables.transport import direct_current, optical_conductivity, without_floor

T, MU = 0.02, 0.2


def dressed(lattice, sigma, temperature=T, **options):
    return cells.dressed(lattice, sigma, temperature, **options)


def damped(omega):
    return 0.1 / (omega - 0.3 + 1j)


def bethe_transport(energy):
    return 2 / (3 * np.pi) * np.maximum(1 - energy**2, 0) ** 1.5


@pytest.mark.parametrize("staggered", [None, 0.15])
@pytest.mark.parametrize("frequency", [0, 0.05, 0.4])
def test_the_bubble_equals_a_direct_double_integral(frequency, staggered):
    omega, energy = np.linspace(-1, 0.6, 801), np.linspace(-1, 1, 401)

    def spectrum(w):
        hamiltonian = energy[:, None, None] * np.array([[0, 1], [1, 0]]) + (
            staggered or 0
        ) * np.diag([1, -1])
        zeta = (w + MU - damped(w))[:, None, None, None] * np.eye(2)
        return -np.linalg.inv(zeta - hamiltonian).imag / np.pi

    trace = (
        np.einsum(
            "weij,weji->we", spectrum(omega)[:, :, ::-1], spectrum(omega + frequency)[:, :, ::-1]
        )
        / 2
    )
    step = frequency or 1e-6
    window = (expit(-omega / T) - expit(-(omega + step) / T)) / step
    kernel = 2 * np.pi * window * trapezoid(bethe_transport(energy) * trace, energy)
    model = dressed(Bethe(), damped, staggered=staggered)
    sigma = optical_conductivity(model, MU, frequency).sigma[0]
    assert sigma == pytest.approx(trapezoid(kernel, omega), rel=1e-3)
    if not frequency:
        thermopower = -trapezoid(kernel * omega / T, omega) / trapezoid(kernel, omega)
        assert direct_current(model, MU).thermopower == pytest.approx(thermopower, rel=2e-3)
        assert direct_current(model, MU).resistivity == pytest.approx(1 / sigma)


def test_two_bands_conduct_side_by_side():
    widths, levels = (1, 0.5), (0, 0.5)
    model = dressed(Bands([Bethe(D) for D in widths], levels), damped, orbitals=2)
    w, x, kernel = np.linspace(-0.5, 0.5, 401), np.linspace(-1, 1, 401), 0
    for D, level in zip(widths, levels, strict=True):
        spectrum = (1 / ((w + MU - level - damped(w))[:, None] - D * x)).imag / np.pi
        kernel += 2 * np.pi * D**2 * trapezoid(bethe_transport(x) * spectrum**2, x)
    kernel *= expit(w / T) * expit(-w / T) / T
    sigma, found = trapezoid(kernel, w), direct_current(model, MU)
    assert found.resistivity == pytest.approx(1 / sigma, rel=1e-3)
    assert found.thermopower == pytest.approx(-trapezoid(kernel * w / T, w) / sigma, rel=2e-3)


def test_the_unfolded_spectrum_of_an_antiferromagnet_has_its_coherence_factors():
    gap, rate, energy, omega = 0.3, 0.05, np.array([[-0.4], [0.7]]), np.linspace(-1.5, 1.5, 61)
    model = dressed(Bethe(), lambda w: -1j * rate + 0 * w, staggered=gap)
    level = np.hypot(energy, gap)
    green = sum(
        (1 + s * energy / level) / 2 / (omega + MU + 1j * rate - s * level) for s in (1, -1)
    )
    np.testing.assert_allclose(by_energy(model, MU, energy, omega)[..., 0], -green.imag / np.pi)


@pytest.mark.parametrize("temperature", [0, 1e-4])
@pytest.mark.parametrize("rate", [1e-4, 1e-9])
@pytest.mark.parametrize("lattice", [Bethe(), Square(0.25, -0.05)], ids=repr)
def test_a_tiny_scattering_rate_gives_the_drude_form(lattice, rate, temperature):
    model = dressed(lattice, lambda omega: -1j * rate + 0 * omega, temperature)
    frequencies = rate * np.array([0, 2, 20])
    phi = np.interp(MU, lattice.band.energy, lattice.band.transport)
    drude = 2 * phi * 2 * rate / (frequencies**2 + 4 * rate**2)
    np.testing.assert_allclose(optical_conductivity(model, MU, frequencies).sigma, drude, rtol=1e-3)


def test_a_clean_antiferromagnet_absorbs_by_direct_transitions():
    gap, frequencies = 0.2, np.array([0.3, 0.5, 1.2])
    model = dressed(Bethe(), lambda omega: -1e-9j + 0 * omega, 1e-3, staggered=gap)
    energy = np.sqrt(np.maximum(frequencies**2 / 4 - gap**2, 1e-30))
    expected = 2 * np.pi * bethe_transport(energy) * gap**2 / (energy * frequencies**2)
    sigma = optical_conductivity(model, 0, frequencies).sigma
    np.testing.assert_allclose(sigma, expected * (frequencies > 2 * gap), rtol=0.01, atol=1e-6)


def test_a_band_insulator_has_activated_carriers():
    gap, rate = 0.2, 1e-9

    def model(T):
        return dressed(Bethe(), lambda omega: -1j * rate + 0 * omega, T, staggered=gap)

    # Boltzmann's theory, with the velocity e / E of the band E = sqrt(e^2 + gap^2).
    energy, cold = np.linspace(-1, 1, 20001), 0.005
    bands = np.hypot(energy, gap)
    window = expit(bands / cold) * expit(-bands / cold) / cold
    sigma = trapezoid(bethe_transport(energy) * (energy / bands) ** 2 * window, energy) / rate
    assert 1 / direct_current(model(cold), 0).resistivity == pytest.approx(sigma, rel=0.05)
    assert direct_current(model(0), 0).resistivity == np.inf


@pytest.mark.parametrize("temperature", [1e-5, 1e-4, 3e-3])
def test_a_floor_under_the_quadratic_law_is_removed(temperature):
    def model(floor):
        return dressed(
            Bethe(), lambda w: -1j * (floor + w**2 + (np.pi * temperature) ** 2), temperature
        )

    found, expected = direct_current(without_floor(model(1e-6)), MU), direct_current(model(0), MU)
    assert found.resistivity == pytest.approx(expected.resistivity, rel=0.02)
    assert found.lorenz_number == pytest.approx(12 - np.pi**2, rel=0.01)


def test_the_default_mesh_holds_the_weight_at_the_edge_of_a_magnetic_gap():
    """Hartree theory: the sum rule is the kinetic energy, the mean of -e^2 / E."""
    lattice = dressed(Bethe(), lambda omega: 0j * omega, 0, staggered=0.4)
    optical, energy = optical_conductivity(lattice, 0, None), np.linspace(-1, 1, 2001)
    kinetic = trapezoid(Bethe().dos(energy) * energy**2 / np.hypot(energy, 0.4), energy)
    assert trapezoid(optical.sigma, optical.omega) == pytest.approx(np.pi / 2 * kinetic, rel=0.01)
