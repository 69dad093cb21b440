"""Sums over k, and bands that mix, against closed forms."""

import json

import numpy as np
import pytest
from scipy.stats import unitary_group

from adanrg.core.numerics.threads import allowing_threads, in_slices
from adanrg.dmft import Bands, Bethe, Cubic, Square, Tabulated, TightBinding
from adanrg.dmft.lattices.descriptions import describe_lattice, restore_lattice
from adanrg.solver import InputError

OMEGA = np.linspace(-1.5, 1.5, 120)


def green(lattice, zeta):
    return np.linalg.inv(zeta - lattice.hybridization(zeta))


def scalar(zeta, size=1):
    return np.asarray(zeta, complex)[:, None, None] * np.eye(size)


def damping(matrices):
    return np.linalg.eigvalsh(0.5j * (matrices - matrices.conj().swapaxes(1, 2)))


def random_lattice(size, dimensions, points, seed=0):
    terms = np.random.default_rng(seed).normal(size=(dimensions, size, size, 2)) @ [0.1, 0.1j]
    vectors = map(tuple, np.eye(dimensions, dtype=int))
    return TightBinding(dict(zip(vectors, terms, strict=True)), points)


@pytest.mark.parametrize(
    ("exact", "hoppings"),
    [
        (Square(), {(1, 0): -0.25, (0, 1): -0.25}),
        (Square(0.25, -0.075), {(1, 0): -0.25, (0, 1): -0.25, (1, 1): 0.075, (1, -1): 0.075}),
        (Cubic(), {(1, 0, 0): -1 / 6, (0, 1, 0): -1 / 6, (0, 0, 1): -1 / 6}),
    ],
)
def test_one_band_gives_the_exact_lattice_down_to_the_real_axis(exact, hoppings):
    lattice = TightBinding(hoppings)
    assert lattice.hopping == pytest.approx(exact.hopping, rel=1e-4)
    for rate, tolerance in ((0, 0.01), (0.01, 4e-3), (0.1, 1e-3)):
        zeta = OMEGA + 1j * rate
        error = np.abs(green(lattice, scalar(zeta))[:, 0, 0] - exact.green(zeta))
        assert error.mean() < tolerance


def test_a_chain_hybridized_with_a_flat_level_has_its_closed_form():
    zeta = scalar(OMEGA + 0.003j, 2) - [[0, 0.3], [0.3, 0.1 - 0.02j]]
    result = green(TightBinding({1: [[-0.5, 0], [0, 0]]}), zeta)
    reduced = zeta[:, 0, 0] - 0.3**2 / zeta[:, 1, 1]
    band = 1 / (np.sqrt(reduced - 1) * np.sqrt(reduced + 1))
    np.testing.assert_allclose(result[:, 0, 0], band, rtol=2e-3)
    np.testing.assert_allclose(result[:, 0, 1], 0.3 * band / zeta[:, 1, 1], rtol=2e-3)


def test_a_self_energy_matrix_gives_the_plain_sum_where_that_converges():
    lattice = random_lattice(3, 2, 128)
    zeta = scalar(OMEGA[::10], 3) + np.array(
        [[0.1j, 0.2, 0], [0.2, 0.3 + 0.2j, 0.1], [0, 0.1, 0.1j]]
    )
    k = np.stack(np.meshgrid(*[np.arange(64) * np.pi / 32] * 2), axis=-1).reshape(-1, 2)
    plain = np.linalg.inv(zeta[:, None] - lattice.hamiltonian(k)).mean(axis=1)
    np.testing.assert_allclose(green(lattice, zeta), plain, atol=2e-3 * np.abs(plain).max())


def test_delta_is_causal_without_damping_and_keeps_its_digits_at_a_pole():
    lattice = random_lattice(2, 2, 12)
    assert damping(lattice.hybridization(scalar(OMEGA, 2))).min() > -1e-13
    # An orbital whose Sigma diverges drops out, and leaves the other one its own band.
    zeta = scalar(OMEGA + 0.2j, 2) + np.diag([0, 1e13])
    fine = random_lattice(2, 2, 128)
    alone = TightBinding(dict(zip(map(tuple, fine._vectors), fine._matrices[:, 0, 0], strict=True)))
    delta = fine.hybridization(zeta)
    np.testing.assert_allclose(delta[:, :1, :1], alone.hybridization(zeta[:, :1, :1]), atol=3e-4)
    assert damping(delta).min() > -1e-13
    weights = 1e7 * fine.hybridization(scalar([1e7], 2))[0].diagonal()
    np.testing.assert_allclose(weights, fine.hoppings**2, rtol=1e-3)


def test_bands_of_one_shape_mix_as_their_tight_binding_model_does():
    zeta = scalar(OMEGA + 0.05j, 2) - [[0, 0.1j], [-0.1j, 0.2 - 0.1j]]
    hopping = np.diag([-0.25, -0.125])
    summed = TightBinding({(1, 0): hopping, (0, 1): hopping}).hybridization(zeta)
    np.testing.assert_allclose(
        Bands([Square(), Square(0.125)]).hybridization(zeta), summed, atol=1e-4
    )
    # On the Bethe lattice, Delta = t G t.
    bethe, t = Bands([Bethe(1), Bethe(0.5)]), np.diag([0.5, 0.25])
    np.testing.assert_allclose(bethe.hybridization(zeta), t @ green(bethe, zeta) @ t, atol=1e-12)


def test_a_rotation_of_the_orbitals_rotates_delta():
    lattice, turn = random_lattice(3, 2, 10), unitary_group.rvs(3, random_state=1)
    terms = zip(map(tuple, lattice._vectors), turn @ lattice._matrices @ turn.conj().T, strict=True)
    zeta = scalar(OMEGA, 3) + np.diag([0.1, 0.02j, 0])
    rotated = TightBinding(dict(terms), 10).hybridization(turn @ zeta @ turn.conj().T)
    np.testing.assert_allclose(
        rotated, turn @ lattice.hybridization(zeta) @ turn.conj().T, atol=1e-9
    )


def test_a_function_or_a_table_of_k_gives_the_same_hoppings():
    def honeycomb(x, y):
        hop = 1 + np.exp(1j * x) + np.exp(1j * y)
        return [[0.2, hop], [np.conj(hop), np.cos(2 * x)]]

    k = np.arange(4) * np.pi / 2
    table = [[honeycomb(x, y) for y in k] for x in k]
    for lattice in (TightBinding.from_k(honeycomb, 2, 8), TightBinding.from_k(table, 2)):
        np.testing.assert_allclose(lattice.hamiltonian([0.3, 1.1]), honeycomb(0.3, 1.1), atol=1e-13)


@pytest.mark.parametrize(
    "lattice",
    [
        random_lattice(2, 3, 6),
        Bands([Bethe(), Tabulated([0, 1], [1, 1])], [0, 0.1]),
        Bands([Bethe(), Bethe(0.5)], [[0, 0.1j], [-0.1j, 1 / 3]]),
    ],
)
def test_a_lattice_survives_its_description(lattice):
    assert restore_lattice(json.loads(json.dumps(describe_lattice(lattice)))) == lattice


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Bands([]), "list of lattices"),
        (lambda: Bands([Bethe()] * 2, [0, 1, 2]), "2 levels"),
        (lambda: Bands([Bethe()] * 2, [[0, 1], [2, 0]]), "Hermitian"),
        (lambda: Bands([Bethe(), Square()], [[0, 1], [1, 0]]), "mix orbitals 0 and 1"),
        (lambda: TightBinding({1: 1.0, -1: 2.0}), "not Hermitian"),
        (lambda: TightBinding({0: 1j, 1: 1.0}), "not Hermitian"),
        (lambda: TightBinding({0: 1.0}), "no H"),
        (lambda: TightBinding({(1, 0): 1.0, (1,): 1.0}), "components"),
        (lambda: TightBinding({0.5: 1.0}), "whole number"),
        (lambda: TightBinding({1: np.eye(2), 2: 1.0}), "one size"),
        (lambda: TightBinding({1: np.eye(65)}), "limit of 64"),
        (lambda: TightBinding({1: np.eye(3)}, spinors=True), "even size"),
        (lambda: TightBinding({(1, 1, 1): 1.0}, 1000), "lower it"),
        (lambda: TightBinding.from_k(lambda k: np.cos(k / 2), 1), "period 2 pi"),
        (lambda: TightBinding.from_k(lambda k: np.exp(1j * k), 1), "not Hermitian"),
    ],
)
def test_a_bad_lattice_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_threads_change_no_digit_of_a_sum():
    lattice = TightBinding({(0, 0): [[0, 0.2], [0.2, 0.1]], (1, 0): np.eye(2), (0, 1): np.eye(2)})
    zeta = (np.linspace(-50, 5, 101) + 0.01j)[:, None, None] * np.eye(2)
    alone = lattice.hybridization(zeta)
    with allowing_threads(3):
        assert in_slices(lambda rows: rows.stop, 101, 1e9) == [33, 67, 101]
        np.testing.assert_array_equal(lattice.hybridization(zeta), alone)
