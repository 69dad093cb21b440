import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adanrg.core.errors import InputError
from adanrg.core.numerics.matrices import adjoint
from adanrg.solver import Hybridization
from adanrg.solver.bath.block_chain import block_chain, single_particle
from adanrg.solver.bath.matrix_channel import MatrixContinuum, MatrixPoles
from adanrg.solver.bath.wilson_chain import wilson_chain

NU = 1j * np.geomspace(1e-3, 3, 12)
EDGES = np.array([-1.0, 1.0])


def gaussian(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def positive(seed, points, width):
    root = gaussian(seed, points, width, width + 1)
    return 0.02 * root @ adjoint(root)


def along(angle):
    return 0.1 * np.outer([np.cos(angle), np.sin(angle)], [np.cos(angle), np.sin(angle)])


def stepped(inner):
    """One flat channel, and another at an angle to it inside or outside |omega| = `inner`."""
    one, both = along(0), along(0) + along(0.9)
    omega = np.array([-1, -inner, -inner, inner, inner, 1])
    outer, middle = (one, both) if inner < 0.1 else (both, one)
    return MatrixContinuum(omega, np.array([outer, outer, middle, middle, outer, outer + one]))


RAMP = MatrixContinuum(EDGES, positive(1, 2, 2))
NARROW, GAPPED = stepped(1e-3), stepped(0.3)


def chain_of(bath, z=0.6, lowest=1e-5, **options):
    return block_chain(bath, edge=1, Lambda=3, z=z, lowest=lowest, **options)


def green(chain, width):
    matrix = single_particle(chain, width)
    return np.linalg.inv(NU[:, None, None] * np.eye(len(matrix)) - matrix)[:, :width, :width]


def exact_green(delta):
    return np.linalg.inv(NU[:, None, None] * np.eye(delta.shape[1]) - delta)


def ramp_delta(z):
    z = z[:, None, None]
    low, high = RAMP.gamma
    log = np.log(z + 1) - np.log(z - 1)
    return ((high + low) * log + (high - low) * (z * log - 2)) / (2 * np.pi)


def test_delta_of_a_complex_ramp():
    bath, z = Hybridization(EDGES, RAMP.gamma), np.array([0.3, -2, 0.1j, 1 + 1j])
    assert not bath.is_diagonal
    np.testing.assert_allclose(bath.delta(z), ramp_delta(z), atol=1e-14)
    np.testing.assert_allclose(
        RAMP.at([0, 1, 2]), [RAMP.gamma.mean(0), RAMP.gamma[1], 0 * along(0)]
    )


def test_from_delta_finds_a_complex_constant():
    omega, constant = np.linspace(-2, 2, 2000), np.array([[0.1, 0.2 - 0.3j], [0.2 + 0.3j, 0]])
    bath = Hybridization.from_delta(omega, ramp_delta(omega + 0j) + constant)
    np.testing.assert_allclose(bath.onsite, constant, atol=1e-4)


def test_rounding_is_repaired():
    assert Hybridization(EDGES, [[[1, 1e-15j], [0, 2]]] * 2).delta(1j).shape == (2,)
    assert Hybridization.from_poles([0, 0], [[1, 1], [1, -1]]).is_diagonal
    gamma = Hybridization(EDGES, [[[1, 1 + 1e-15j], [1, 1 - 5e-13]]] * 2).gamma
    assert gamma.dtype == float
    assert np.linalg.eigvalsh(gamma).min() > -1e-15


@pytest.mark.parametrize(
    ("matrix", "message"),
    [([[1, 1j], [1j, 1]], "Hermitian, but at omega = 3"), ([[1, 2], [2, 1]], "-1 at omega = 3")],
)
def test_bad_matrices_are_refused(matrix, message):
    with pytest.raises(InputError, match=message):
        Hybridization([0, 3], [np.eye(2), matrix])


@given(st.integers(0, 1000), st.integers(1, 4), st.integers(1, 9), st.sampled_from([None, 1, 2]))
def test_the_chain_of_poles_is_exact(seed, width, count, most):
    energies = np.round(gaussian(seed, count).real) / 2
    V = gaussian(seed + 1, count, width)
    delta = np.einsum("kf,kg,nk->nfg", V, V.conj(), 1 / (NU[:, None] - energies))
    bath = Hybridization.from_poles(energies, V)._matrix
    chain = chain_of(bath, most=most)
    np.testing.assert_allclose(bath.delta(NU), delta, atol=1e-10)
    np.testing.assert_allclose(green(chain, width), exact_green(delta), rtol=1e-7, atol=1e-8)
    for site in chain:
        assert len(site.onsite) <= min(most or width, width - len(site.waiting))
        assert not site.hopping_slope.any()


@pytest.mark.parametrize("bath", [RAMP, MatrixPoles(np.array([0, 0, 0.5]), gaussian(2, 3, 2))])
def test_transformed(bath):
    R = np.linalg.qr(gaussian(3, 2, 2))[0]
    turned = bath.transformed(R)
    np.testing.assert_allclose(turned.delta(NU), adjoint(R) @ bath.delta(NU) @ R, atol=1e-11)
    np.testing.assert_allclose(turned.diagonal(1).delta(NU), turned.delta(NU)[:, 1, 1], rtol=1e-11)
    assert turned.transformed(adjoint(R)).equals(bath)
    assert not turned.equals(bath)
    assert bath.transformed(R[:, :1]).residues.dtype == float


@pytest.mark.parametrize("most", [None, 1])
@pytest.mark.parametrize("bath", [RAMP, NARROW])
def test_averaging_over_z_restores_the_green_function(bath, most):
    mean = np.mean([green(chain_of(bath, z, most=most), 2) for z in (0.25, 0.5, 0.75, 1)], 0)
    exact = exact_green(bath.delta(NU))
    assert np.abs(mean - exact).max() < 5e-3 * np.abs(exact).max()


@pytest.mark.parametrize("z_step", [None, 0.2])
def test_one_rotated_channel_gives_the_scalar_chain(z_step):
    bath = MatrixContinuum(np.array([-1, 0.5, 4]), np.multiply.outer([1, 3, 0], along(0.4)))
    chain = chain_of(bath, sites=50, z_step=z_step)
    scalar = wilson_chain(bath.trace, edge=1, Lambda=3, z=0.6, lowest=0, sites=50, z_step=z_step)
    assert all(site.hopping.dtype == float for site in chain)
    np.testing.assert_allclose(
        [np.linalg.norm(s.hopping) for s in chain], scalar.hopping, rtol=1e-9
    )
    slopes = np.array([site.onsite_slope.item() for site in chain])
    assert np.all(np.abs(slopes - scalar.onsite_slope) < 1e-3 * scalar.scales)


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 1000), st.floats(0.05, 1), st.sampled_from([None, 1, 2]))
def test_a_rotation_changes_nothing_else(seed, z, most):
    gamma = positive(seed, 4, 3)
    bath = MatrixContinuum(np.array([-1, -0.2, 0.4, 1.5]), gamma)
    R = np.linalg.qr(gaussian(seed, 3, 3))[0]
    chain, turned = (chain_of(b, z, 1e-2, most=most) for b in (bath, bath.transformed(R)))
    np.testing.assert_allclose(green(turned, 3), adjoint(R) @ green(chain, 3) @ R, atol=1e-6)
    np.testing.assert_allclose([s.scale for s in turned], [s.scale for s in chain], rtol=1e-7)
    if most is None:
        coupling = single_particle(chain, 3)[:3]
        np.testing.assert_allclose(coupling @ adjoint(coupling), bath.weight, atol=1e-13)


@pytest.mark.parametrize("most", [None, 1])
@pytest.mark.parametrize("bath", [RAMP, NARROW, GAPPED])
def test_slopes_move_the_levels_as_z_does(bath, most):
    chain = chain_of(bath, lowest=1e-12, most=most)
    assert max(np.abs(site.hopping_slope).max() / site.scale for site in chain) < 30
    slopes = [
        type(s)(s.hopping_slope, s.onsite_slope, s.hopping, s.onsite, s.waiting, 0) for s in chain
    ]
    levels, states = np.linalg.eigh(single_particle(chain, 2))
    motion = np.diag(adjoint(states) @ single_particle(slopes, 2) @ states).real
    earlier = np.linalg.eigvalsh(single_particle(chain_of(bath, 0.5999, 1e-12, most=most), 2))
    high = np.abs(levels) > 1e-7
    expected = (levels[high] - earlier[np.abs(earlier) > 1e-7]) / 1e-4
    np.testing.assert_allclose(motion[high] / levels[high], expected / levels[high], atol=0.01)


def test_a_narrow_band_waits_and_a_weak_one_does_not():
    sizes = [len(site.onsite) for site in chain_of(NARROW) if site.scale > 0.05]
    assert set(sizes) == {1}
    weak = MatrixContinuum(EDGES, np.array([along(0) + 1e-6 * along(a) for a in (1, 2)]))
    assert {len(site.onsite) for site in chain_of(weak)} == {2}


def test_interleaved_kramers_pairs_fall_evenly():
    pairs = np.array(
        [np.kron(g, np.diag([1, 0])) + np.kron(g.T, np.diag([0, 1])) for g in RAMP.gamma]
    )
    chain = chain_of(MatrixContinuum(EDGES, pairs), lowest=1e-8, most=2)
    hoppings = np.array([np.linalg.svd(site.hopping)[1] for site in chain])
    np.testing.assert_allclose(hoppings[:, 0], hoppings[:, 1], rtol=1e-8)
    np.testing.assert_allclose(hoppings[-10:-1] / hoppings[-9:], 3**0.25, rtol=1e-2)
