"""dI/dV of a weak tip, and magnetic molecules."""

import numpy as np
import pytest
from scipy.constants import e, k
from scipy.linalg import expm

from adanrg.dmft import DMFT, TightBinding
from adanrg.solver import (
    Anderson,
    Hybridization,
    InputError,
    Kondo,
    NRGSolver,
    ResonantLevel,
    Result,
    Sweep,
    Tip,
    convert,
    local_spin,
)

pytestmark = pytest.mark.filterwarnings("ignore::adanrg.solver.AccuracyWarning")
FLAT = Hybridization.flat(0.03)
SMALL = {"Lambda": 4, "n_z": 2, "n_keep": 100, "susceptibilities": False}


def smeared(curve, bias, T, modulation):
    """By quadrature in the Fermi function's value and in the lock-in's phase."""
    f, phase = (np.arange(4000) + 0.5) / 4000, (np.arange(40) + 0.5) * np.pi / 40
    shifts = T * np.log(f / (1 - f))[:, None] + modulation * np.cos(phase)
    return np.array([curve(v + shifts).mean(axis=0) @ np.sin(phase) ** 2 / 20 for v in bias])


@pytest.fixture(scope="module")
def free_level():
    return NRGSolver(ResonantLevel(0.04), 0.008, susceptibilities=False).solve(FLAT)


@pytest.mark.parametrize(("q", "modulation"), [(None, 0), (0.0, 0.05), (1.3, 0.02), (-0.5, 0)])
def test_the_fano_line_of_a_free_level(free_level, q, modulation):
    def line(omega):
        x = (omega - 0.04 - 0.03 / np.pi * np.log((1 + omega) / (1 - omega))) / 0.03
        return (1 if q is None else (q + x) ** 2) / (1 + x**2)

    bias = np.linspace(-0.2, 0.2, 21)
    found = free_level.tunnelling_conductance(bias, q, modulation)
    np.testing.assert_allclose(found, smeared(line, bias, 0.008, modulation), rtol=2e-3)


def test_a_bias_keeps_its_shape_and_may_lie_beyond_the_curves(free_level):
    assert free_level.tunnelling_conductance(0.0) == pytest.approx(free_level.conductance, rel=0.01)
    np.testing.assert_allclose(free_level.tunnelling_conductance([[-1e3], [1e9]], 2), [[1], [1]])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(([np.nan],), "NaN"), (([],), "1 to"), ((0, 1j), "fano"), ((0, 1, -1), "modulation")],
)
def test_a_bad_tip(free_level, arguments, cause):
    with pytest.raises(InputError, match=cause):
        free_level.tunnelling_conductance(*arguments)


def test_a_screened_spin_scatters_as_a_level_at_the_fermi_energy():
    result = NRGSolver(Kondo(0.5), 0, lowest_frequency=1e-6, susceptibilities=False).solve(FLAT)
    for q in (0, 1, 2):
        assert result.tunnelling_conductance(0, q) == pytest.approx(q**2, abs=0.03 * (1 + q**2))
    # At q = 1 only the real part is left, which rises with the bias as that of a level does.
    below, above = result.tunnelling_conductance([-0.02, 0.02], 1)
    assert below < 0.6
    assert below + above == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("q", [None, 0.7])
def test_a_free_level_on_a_superconductor(q):
    gap, gamma, eps, T = 0.05, 0.04, 0.02, 0.004
    bath = Hybridization.bcs(gamma, gap, half_bandwidth=5)
    result = NRGSolver(Anderson(0, eps), T, accuracy="draft", susceptibilities=False).solve(bath)
    bias, tau = np.linspace(-0.12, 0.12, 25), np.diag([1, -1])
    # Summed over the poles of -f', so that the level in the gap needs no mesh.
    z = (bias[:, None] + 1j * np.pi * T * np.arange(1, 8000, 2))[..., None, None]

    def seen(z):
        root = np.sqrt(gap**2 - z**2)
        g = -2 / np.pi * np.arctan(5 / root) / root * (z * np.eye(2) + gap * (1 - np.eye(2)))
        total = gamma * np.linalg.inv(z * np.eye(2) - eps * tau - gamma * g)
        return (total if q is None else g + (g + q * tau) @ total @ (g + q * tau))[..., 0, 0]

    exact = 2 * np.pi * T * ((seen(z + 1e-6) - seen(z - 1e-6)) / 2e-6).real.sum(axis=1)
    exact -= seen(z[:, -1] + 1j * np.pi * T).imag  # the rest, as an integral
    np.testing.assert_allclose(
        result.tunnelling_conductance(bias, q), exact, atol=0.03 * exact.max()
    )


def test_the_edge_of_the_gap_leaves_no_negative_spike():
    solver = NRGSolver(Anderson(0.8, -0.35), 3e-4, accuracy="draft", susceptibilities=False)
    result, bias = solver.solve(Hybridization.bcs(0.1, 0.01)), np.linspace(0.007, 0.013, 61)
    for q in (0, 1):
        assert -1e-3 < result.tunnelling_conductance(bias, q).min() < 0.01
        assert result.tunnelling_conductance(bias, q).max() < 3


def test_a_spin_on_a_superconductor_shows_its_level_in_the_gap():
    bath = Hybridization.bcs(0.1, 0.01)
    result = NRGSolver(Kondo(0.3), 1e-4, accuracy="draft", susceptibilities=False).solve(bath)
    bias = np.linspace(0, 0.0097, 400)
    for q in (None, 0.5):
        top = bias[result.tunnelling_conductance(bias, q).argmax()]
        assert top == pytest.approx(result.subgap.poles.max(), abs=1e-4)
    assert result.tunnelling_conductance(0.5, 0) == pytest.approx(1, abs=0.3)
    assert (result.tunnelling_conductance_error(bias) >= 0).all()


@pytest.mark.slow
def test_a_weakly_coupled_spin_has_the_levels_and_moments_of_its_atom():
    D, E, B, T = -0.02, 0.004, [0.003, 0.005, 0.008], 6e-4
    x = np.diag([0.5**0.5] * 2, 1)
    spin = np.array([x + x.T, 1j * (x.T - x), np.diag([1, 0, -1])])
    atom = D * spin[2] @ spin[2] + E * (spin[0] @ spin[0] - spin[1] @ spin[1])
    atom = atom + np.tensordot(B, spin, 1)
    levels = np.linalg.eigvalsh(atom)
    density = expm(-(atom - levels[0] * np.eye(3)) / T)
    solver = NRGSolver(Kondo(0.01, B, 1, D=D, E=E), T, susceptibilities=False)
    result = solver.solve(FLAT)
    moments = [result.expectation(each) for each in local_spin(0, 1)]
    np.testing.assert_allclose(
        moments, np.trace(spin @ density, 0, 1, 2) / density.trace(), atol=3e-3
    )
    # Each excitation is a step in dI/dV.
    for step in levels[1:] - levels[0]:
        bias = step * np.linspace(0.87, 1.13, 53)
        slope = np.gradient(result.tunnelling_conductance(bias))
        assert bias[slope.argmax()] == pytest.approx(step, rel=0.04)


@pytest.mark.parametrize("model", [lambda B: Kondo(0.4, B, 1), lambda B: Anderson(0.3, -0.1, B)])
def test_turning_the_field_changes_nothing(model):
    direction, bias = np.array([2, -3, 6]) / 7, np.linspace(-0.1, 0.1, 11)
    along, turned = (
        NRGSolver(model(B), 0.005, **SMALL).solve(FLAT) for B in (0.02, 0.02 * direction)
    )
    assert turned.symmetry == along.symmetry
    assert turned.magnetization == pytest.approx(direction[2] * along.magnetization, abs=1e-8)
    assert turned.entropy == pytest.approx(along.entropy, abs=1e-8)
    assert turned.conductance == pytest.approx(along.conductance, rel=1e-6)
    np.testing.assert_allclose(
        *(r.tunnelling_conductance(bias, 1) for r in (along, turned)), atol=5e-3
    )


def test_the_axis_of_the_anisotropy_that_remains_is_used():
    def symmetry(**options):
        return NRGSolver(Kondo(0.2, spin=1, **options), 0.1).estimate(FLAT).symmetry

    assert "U1_spin" in symmetry(D=0.1, B=0.1)
    assert "U1_spin" in symmetry(D=0.1, E=0.1, B=[0, 0.1, 0])
    assert "U1_spin" not in symmetry(D=0.1, B=[0.1, 0, 0])


def test_a_sweep_of_a_field_keeps_its_direction_or_takes_one_component():
    def swept(B, parameter):
        return Sweep(NRGSolver(Kondo(0.2, B), 0.1), FLAT, parameter, [10]).problems[0][0].model.B

    assert swept([3, 0, 4], "B") == (6, 0, 8)
    assert swept(0.5, "B[0]") == (10, 0, 0.5)


def test_a_molecule_and_its_tip_are_stored(tmp_path):
    result = NRGSolver(Kondo(0.2, [0.01, 0, 0], 1, E=0.01), 0.1, **SMALL).solve(FLAT)
    result.tip = Tip([0, 0.1], fano=2)
    result.save(tmp_path / "a.h5")
    stored = Result.load(tmp_path / "a.h5")
    assert (stored.model, stored.tip.fano, [*stored.tip.bias]) == (result.model, 2, [0, 0.1])
    assert stored.tunnelling_conductance(0.1, 2) == result.tunnelling_conductance(0.1, 2)


def test_bad_fields():
    for B in ([1, 2], "x", [0, 0, np.inf]):
        with pytest.raises(InputError, match="B must"):
            Anderson(1, B=B)
    lattice, solver = (
        TightBinding({(1,): np.ones((2, 2)), (-1,): np.ones((2, 2))}),
        NRGSolver(Anderson(1, B=[1, 0, 0]), 0.1),
    )
    with pytest.raises(InputError, match="along z"):
        DMFT(lattice, solver, mu=0, correlated=[[0]], double_counting=0).run()


def test_units():
    assert convert(2, "K", "eV") == pytest.approx(2 * k / e)
    assert convert(1, "T", "K", g=1) == pytest.approx(0.67171, rel=1e-5)
    np.testing.assert_allclose(convert(convert([1, 2], "uV", "mT"), "mT", "meV"), [1e-3, 2e-3])
    with pytest.raises(InputError, match="unknown unit"):
        convert(1, "kelvin")
