"""Written Hamiltonians in discrete baths, against brute force."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest
from exact import Exact
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.stats import unitary_group

from adanrg.solver import (
    Coulomb,
    Hybridization,
    Impurity,
    InputError,
    Kanamori,
    NRGSolver,
    Result,
    c,
    c_dag,
    local_spin,
    n,
    spin,
)
from adanrg.solver.model.base import Model

SPINS = ("up", "dn")


def kanamori_terms(orbitals, U, J, pair_hopping=True):
    """Rows of (coefficient, a, b, c, d) for c_a^+ c_b^+ c_c c_d, in the textbook's form."""
    terms = [(U, 2 * a, 2 * a + 1, 2 * a + 1, 2 * a) for a in range(orbitals)]
    for a, b in itertools.permutations(range(0, 2 * orbitals, 2), 2):
        terms += [((U - 3 * J) / 2, a + s, b + s, b + s, a + s) for s in (0, 1)]
        terms += [(U - 2 * J, a, b + 1, b + 1, a), (-J, a, b + 1, b, a + 1)]
        terms += [(J * pair_hopping, a, a + 1, b + 1, b)]
    return terms


def written(levels, terms):
    def word(creators, annihilators):
        product = 1
        for kind, flavours in ((c_dag, creators), (c, annihilators)):
            for f in flavours:
                product = product * kind(f // 2, SPINS[f % 2])
        return product

    one_body = sum(value * word([f], [g]) for (f, g), value in np.ndenumerate(levels))
    return one_body + sum(value * word(f[:2], f[2:]) for value, *f in terms)


def brute_force(levels, terms, energies, couplings):
    one_body = np.block([[levels, couplings.T], [couplings.conj(), np.diag(energies)]])
    return Exact(
        one_body, 0, lambda d: sum(v * d[i].T @ d[j].T @ d[k] @ d[m] for v, i, j, k, m in terms)
    )


def assert_equal(result, exact):
    values, flavours, temperature = result.matsubara(3), result.model.flavours, result.temperature
    expected = exact.green_matrix(flavours, 1j * values.omega, temperature)
    np.testing.assert_allclose(values.green_raw, expected, atol=1e-5, rtol=0)
    np.testing.assert_allclose(values.green, expected, atol=1e-5, rtol=0)
    occupation = [exact.mean(d.T @ d, temperature) for d in exact.c[:flavours]]
    np.testing.assert_allclose(result.occupation, occupation, atol=1e-9, rtol=0)


@settings(max_examples=20)
@given(st.integers(0, 10_000), st.integers(1, 3), st.booleans(), st.booleans(), st.booleans())
def test_random_hamiltonians_in_random_baths(seed, orbitals, is_complex, mixes_spin, auto):
    rng, flavours = np.random.default_rng(seed), 2 * orbitals

    def random(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)

    width, copies = (flavours, 1) if mixes_spin else (orbitals, 2)
    levels, count = random(width, width) / 3, (8 - flavours) // copies
    levels = np.kron(levels + levels.conj().T, np.eye(copies))
    terms = kanamori_terms(orbitals, *rng.uniform(0, 1, 2))
    for value in random(3 * mixes_spin):
        flavour = rng.integers(flavours, size=4).tolist()
        terms += [(value, *flavour), (value.conjugate(), *flavour[::-1])]
    energies, couplings = rng.normal(size=count), random(count, width) / 2
    options = {"symmetry": "auto" if auto else (), "susceptibilities": False, "workers": 1}
    solver = NRGSolver(Impurity(written(levels, terms), orbitals), rng.uniform(0.1, 0.5), **options)
    result = solver.solve(Hybridization.from_poles(energies, couplings))
    star = np.repeat(energies, copies), np.kron(couplings, np.eye(copies))
    assert_equal(result, brute_force(levels, terms, *star))


HOPPING = np.array([[0, 0.3], [0.3, 0]])
CASES = {
    "SU2_channel_charge SU2_spin": (-0.5 * np.eye(2), [(1, 0, 1, 1, 0), (1, 2, 3, 3, 2)], [0.0]),
    "SU2_charge SU2_spin": (HOPPING - 0.5 * np.eye(2), [(1, 0, 1, 1, 0), (1, 2, 3, 3, 2)], [0.0]),
    "U1_channel_charge SU2_spin": (-np.eye(2), kanamori_terms(2, 1, 0.2, False), [0.2]),
    "U1_charge SU2_spin parity": (HOPPING, [(1, 0, 1, 1, 0), (1, 2, 3, 3, 2)], [0.2]),
    "U1_charge SU2_spin SO3_orbital": (-1.1 * np.eye(3), kanamori_terms(3, 1, 0.2), [0.2]),
}


@pytest.mark.parametrize(
    "names", [pytest.param(k, marks=[pytest.mark.slow] * ("SO3" in k)) for k in CASES]
)
def test_each_symmetry_is_found_and_changes_nothing(names):
    levels, terms, energies = CASES[names]
    orbitals, levels = len(levels), np.kron(levels, np.eye(2))
    solver = NRGSolver(Impurity(written(levels, terms), orbitals), 0.2, workers=1)
    bath = Hybridization.from_poles(energies, [0.4])
    result = solver.solve(bath)
    assert result.symmetry == tuple(names.split())
    exact = brute_force(
        levels, terms, np.repeat(energies, 2 * orbitals), 0.4 * np.eye(2 * orbitals)
    )
    assert_equal(result, exact)
    moment = sum((-1) ** f * d.T @ d for f, d in enumerate(exact.c[: 2 * orbitals])) / 2
    assert result.static_spin_susceptibility == pytest.approx(
        exact.susceptibility(moment, 0.2), rel=1e-5
    )


def test_two_equal_kanamori_orbitals_keep_two_charges():
    result = NRGSolver(Kanamori(2, 1, 0.2, -0.6), 0.2).solve(Hybridization.from_poles([0.2], [0.4]))
    assert result.symmetry == ("U1_channel_charge", "SU2_spin")
    terms = kanamori_terms(2, 1, 0.2)
    assert_equal(result, brute_force(-0.6 * np.eye(4), terms, np.full(4, 0.2), 0.4 * np.eye(4)))


def test_three_orbitals_agree_under_every_subgroup():
    correlators = {"quadrupole": n(0) - n(1), "momentum": 1j * c_dag(0, "up") * c(1, "up")}
    solver = NRGSolver(Kanamori(3, 1, 0.2, -1.1), 0.2, workers=1, correlators=correlators)
    bath = Hybridization.from_poles([0.2], [0.4])
    first, *others = (
        solver.replace(symmetry=("U1_charge", *names)).solve(bath).matsubara(3)
        for names in (
            ("SU2_spin", "parity"),
            ("SU2_spin", "SO3_orbital"),
            ("U1_spin", "SO3_orbital"),
        )
    )
    for other in others:
        np.testing.assert_allclose(other.green_raw, first.green_raw, atol=1e-9)
        for name in correlators:
            np.testing.assert_allclose(other.correlators[name], first.correlators[name], atol=1e-9)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (Kanamori(3, 2, 0.3, -3), "U1_charge SU2_spin SO3_orbital"),
        (Kanamori(3, 2, 0.3, -3, B=1e-9), "U1_charge U1_spin SO3_orbital"),
        (Kanamori(3, 2, 0.3, [-3, -3, -3 + 1e-9]), "U1_charge SU2_spin parity"),
        (Kanamori(3, 2, 0.3, -3, U_prime=1.5), "U1_charge SU2_spin parity"),
        (Kanamori(2, 2, 0.3, -3), "U1_channel_charge SU2_spin"),
        (Kanamori(2, 2, 0.3, -3, U_prime=1.4 + 1e-9), "U1_charge SU2_spin parity"),
        (
            Impurity("n(0) + 0.1 * spin(0).x + 1e-9 * c(0, up) * c(0, dn) + h.c.", 1),
            "U1_isospin U1_spin",
        ),
    ],
)
def test_the_smallest_term_breaks_a_symmetry(model, expected):
    assert NRGSolver(model, 0.1).estimate(Hybridization.flat(0.1)).symmetry == tuple(
        expected.split()
    )


def test_ready_made_models_equal_their_terms():
    U, J, eps = 1.3, 0.2, np.array([[0.1, 0.2j], [-0.2j, -0.4]])
    tensor = np.zeros((2,) * 4)
    for a, b in itertools.product(range(2), repeat=2):
        tensor[a, a, b, b] = tensor[a, b, b, a] = J
        tensor[a, b, a, b] = U if a == b else U - 2 * J
    by_flavour = np.zeros((4,) * 4)
    for value, a, b, d, e in kanamori_terms(2, U, J):
        by_flavour[a, b, e, d] += 2 * value
    expected = Impurity(written(np.kron(eps, np.eye(2)), kanamori_terms(2, U, J)), 2)
    np.testing.assert_allclose(expected.one_body(), np.kron(eps, np.eye(2)), atol=1e-15)
    for model in (
        Kanamori(2, U, J, eps),
        Coulomb(tensor, eps),
        Coulomb(by_flavour, eps, indices="flavours"),
    ):
        np.testing.assert_allclose(model.one_body(), expected.one_body(), atol=1e-14)
        np.testing.assert_allclose(model.interaction(), expected.interaction(), atol=1e-14)


def test_text_means_what_python_means():
    terms = [
        "0.5 * (n(0, up) - 1/2) * n(0, 'dn')",
        "-0.2j * c_dag(0, up) * c(1, down) + h.c.",
        "spin(1) @ local_spin(0, size=1)",
        "n(1)**2",
    ]
    hop = -0.2j * c_dag(0, "up") * c(1, "dn")
    python = (
        0.5 * (n(0, "up") - 0.5) * n(0, "dn")
        + hop
        + hop.dagger
        + spin(1) @ local_spin(0, 1)
        + n(1) * n(1)
    )
    assert Impurity(terms, 2) == Impurity(python, 2) == Impurity(repr(python), 2)


def test_exchange_with_a_local_spin_has_its_two_levels():
    size, J, temperature = 1.5, 0.7, 0.3
    exchange = local_spin(0, size) @ spin(0)
    result = NRGSolver(Impurity(J * exchange, 1), temperature).solve(Hybridization.flat(0))
    values = np.array([size / 2, -(size + 1) / 2, 0])
    weights = np.array([2 * size + 2, 2 * size, 4 * size + 2]) * np.exp(-J * values / temperature)
    assert result.expectation(exchange) == pytest.approx(weights @ values / weights.sum())
    by_components = sum(a * b for a, b in zip(local_spin(0, size), spin(0), strict=True))
    assert result.expectation(by_components) == pytest.approx(result.expectation(exchange))


@pytest.mark.parametrize("angle", [0, 1], ids=["real", "rotated"])
def test_any_mean_and_any_correlator(tmp_path, angle):
    unitary = unitary_group.rvs(2, random_state=3) if angle else np.eye(2)
    levels = np.kron(np.array([[-0.6, 0.1], [0.1, -0.2]]), np.eye(2))
    energies, couplings, terms = (
        [0.3, -0.5],
        np.diag([0.4, 0.6]) @ unitary,
        kanamori_terms(2, 1, 0.2),
    )
    correlators = {
        "composite": (n(0, "dn") * c(0, "up"), c_dag(1, "up")),
        "pair": c(0, "up") * c(1, "dn"),
        "cross": (spin(0).y, spin(1).plus),
        "charge": (n(0), n(1)),
    }
    solver = NRGSolver(Impurity(written(levels, terms), 2), 0.2, correlators=correlators, workers=1)
    solver.solve(Hybridization.from_poles(energies, couplings)).save(tmp_path / "result.h5")
    result = Result.load(tmp_path / "result.h5")
    assert result.model == solver.model
    exact = brute_force(levels, terms, np.repeat(energies, 2), np.kron(couplings, np.eye(2)))
    d, values = exact.c, result.matsubara(4)
    odd, even = 1j * values.omega, 1j * (values.omega - values.omega[0])[1:]
    expected = exact.correlator(d[1].T @ d[1] @ d[0], d[2].T, odd, 0.2)
    np.testing.assert_allclose(values.correlators["composite"], expected, atol=1e-6)
    pairs = {
        "pair": (d[0] @ d[3], d[3].T @ d[0].T),
        "cross": ((d[0].T @ d[1] - d[1].T @ d[0]) / 2j, d[2].T @ d[3]),
        "charge": (d[0].T @ d[0] + d[1].T @ d[1], d[2].T @ d[2] + d[3].T @ d[3]),
    }
    for name, pair in pairs.items():
        expected = exact.correlator(*pair, even, 0.2, -1)
        np.testing.assert_allclose(values.correlators[name][1:], expected, atol=1e-6)
    mean = exact.probabilities(0.2) @ exact.elements(d[0].T @ d[2]).diagonal()
    assert result.expectation(c_dag(0, "up") * c(1, "up")) == pytest.approx(mean, abs=1e-9)


def test_a_side_coupled_spinless_level():
    hopping = 0.3 * c_dag(0) * c(1)
    model = Impurity(hopping + hopping.dagger + 0.8 * n(0) * n(1) - 0.2 * n(1), 2, spinful=False)
    result = NRGSolver(model, 0.1).solve(
        Hybridization.from_poles([-0.4, 0.5], [[0.3, 0], [0.2, 0]])
    )
    one_body = block_diag([[0, 0.3], [0.3, -0.2]], -0.4, 0.5)
    one_body[0, 2:] = one_body[2:, 0] = 0.3, 0.2
    assert_equal(result, Exact(one_body, 0.8))


@pytest.mark.parametrize(
    ("levels", "term", "message"),
    [
        (np.eye(4), n(0), "one_body has the shape"),
        (np.tri(2), n(0), "one_body is not Hermitian"),
        (np.eye(2), c_dag(0, "up") * c(0, "dn"), "the interaction is not Hermitian"),
    ],
)
def test_a_model_class_of_ones_own_is_checked(levels, term, message):
    @dataclass(frozen=True)
    class Own(Model):
        def one_body(self):
            return levels

        def _interaction(self):
            return term

    with pytest.raises(InputError, match=message):
        NRGSolver(Own())
