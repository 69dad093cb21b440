import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad, trapezoid

from adanrg.core.numerics.bins import LOG_STEP, BinGrid, SparseWeights
from adanrg.core.numerics.compiled import without_allocation
from adanrg.core.numerics.hilbert import HilbertTransform
from adanrg.core.numerics.meshes import resolve_peaks
from adanrg.solver import Adaptive, Conventional
from adanrg.solver.engine.histogram import Histogram, Row, bin_row
from adanrg.solver.engine.truncation import Truncation, up_to_gap
from adanrg.solver.spectra.broadening import linear_kernel, log_gaussian, on_mesh, output_mesh

GRID = BinGrid.spanning(1e-7, 10, np.log(2))


def broaden(weights, broadening):
    masses = log_gaussian(GRID, SparseWeights.of(weights), broadening, n_z=4)
    omega = output_mesh(masses, 1e-4, 20)
    return omega, linear_kernel(omega, on_mesh(masses, omega), broadening.gamma)[:, 0]


# Only compiled code may call it.
add_row = without_allocation(bin_row.py_func)


def transition(frequency, width):
    histogram, zero = Histogram(GRID, np.array([[0, 0, 0]])), np.zeros(1)
    row, final = Row.of(histogram.bins, 1), (float(frequency), float(width * frequency))
    row.values[:] = 1
    add_row(histogram.bins, row, final, zero, zero, 1, 0.0)
    return histogram


@given(st.floats(-9, 9), st.floats(0, 2.7))
def test_binning_keeps_weight_frequency_and_width(frequency, width):
    histogram = transition(frequency, width)
    weights = histogram.weights[:, :, 0]
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(1, abs=1e-14)
    assert GRID.omega @ weights.sum(axis=1) == pytest.approx(frequency, abs=1e-14)
    if abs(frequency) > 1e-6:
        assert weights.sum(axis=0) @ GRID.widths == pytest.approx(width, abs=5e-4)
        assert GRID.omega**2 @ histogram.deconvolved() == pytest.approx(frequency**2, rel=1e-10)


@given(st.floats(-9, 9), st.floats(0, 5), st.floats(0.1, 4), st.sampled_from([0, 1e-6, 1e-2]))
def test_broadening_conserves_weight_however_narrow(frequency, width, alpha, gamma):
    omega, curve = broaden(transition(frequency, width).weights, Adaptive(alpha, gamma))
    assert curve.min() >= 0
    assert trapezoid(curve, omega) == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize(
    ("broadening", "width"), [(Adaptive(2, 0), 0.2), (Conventional(2, 0), np.log(2) / 2)]
)
def test_one_transition_becomes_the_log_gaussian(broadening, width):
    omega, curve = broaden(transition(0.5, 0.4).weights, broadening)
    curve, omega = curve[omega > 0], omega[omega > 0]
    kernel = np.exp(-((np.log(omega / 0.5) / width - width / 4) ** 2)) / (
        np.pi**0.5 * width * omega
    )
    np.testing.assert_allclose(curve, kernel, atol=3e-3 * kernel.max())


@pytest.mark.parametrize("gamma", [0, 1e-5, 1e-3])
def test_a_flat_spectrum_keeps_its_height(gamma):
    weights = np.zeros((len(GRID.omega), len(GRID.widths), 1))
    weights[:, 20, 0] = np.abs(GRID.omega) * LOG_STEP
    weights[GRID.count, 20] = 2 * GRID.lowest * np.exp(-LOG_STEP / 2)
    omega, curve = broaden(weights, Adaptive(4, gamma))
    np.testing.assert_allclose(curve[np.abs(omega) < 0.1], 1, atol=1e-3 if gamma else 0.05)
    np.testing.assert_allclose(curve[(np.abs(omega) < 0.1) & (omega != 0)], 1, atol=1e-3)


def test_weight_at_zero_becomes_the_slope_of_a_fermi_function():
    omega, curve = broaden(transition(0, 0).weights, Adaptive(1, 1e-3))
    expected = 1 / (2e-3 * (1 + np.cosh(np.minimum(np.abs(omega) / 1e-3, 100))))
    np.testing.assert_allclose(curve, expected, atol=1e-4 * expected.max())


@given(st.integers(0, 1000), st.floats(-3, 3), st.floats(0.01, 3))
def test_hilbert_transform_equals_quadrature(seed, real, imaginary):
    rng = np.random.default_rng(seed)
    x, y, z = np.sort(rng.uniform(-1, 1, 70) ** 3), rng.normal(size=70), real + 1j * imaginary
    expected = quad(
        lambda t: np.interp(t, x, y) / (z - t), x[0], x[-1], points=x, limit=500, complex_func=True
    )[0]
    assert HilbertTransform(x, y)(z) == pytest.approx(expected, abs=1e-9)


def test_kramers_kronig_is_exact_on_the_nodes_of_a_logarithmic_mesh():
    positive = np.geomspace(1e-12, 1, 3000)
    x = np.concatenate([-positive[::-1], [0], positive])
    inner = x[1:-1]
    expected = (2 + inner) * (2 * np.arctanh(inner) - 1j * np.pi) - 2
    np.testing.assert_allclose(HilbertTransform(x, 2 + x)(inner), expected, atol=1e-11)


@given(st.floats(-0.9, 0.9), st.floats(-14, -2))
def test_a_peak_narrower_than_the_mesh_keeps_its_weight(position, log_width):
    def green(omega):
        return (1 / (omega - position + 1j * 10**log_width)[:, None, None],)

    omega, (values,) = resolve_peaks(np.linspace(-1, 1, 201), green)
    inside = np.ptp(np.arctan((omega[[0, -1]] - position) / 10**log_width)) / np.pi
    assert trapezoid(-values[:, 0, 0].imag / np.pi, omega) == pytest.approx(inside, abs=1e-3)


def test_truncation_never_cuts_a_cluster():
    energies = np.repeat(np.arange(40.0), 25) + np.tile(1e-9 * np.arange(25), 40)
    assert np.sum(energies <= up_to_gap(energies, 110, 1.0)) == 125


def test_truncation_by_energy_spares_the_first_shells():
    energies, truncation = np.arange(100.0), Truncation(50, e_trunc=10.2)
    counts = [truncation.count(energies, np.ones(100), np.ones(4), 2.0, 1.0, n) for n in (9, 2)]
    assert counts == [21, 50]
