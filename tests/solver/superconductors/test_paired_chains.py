"""Superconducting baths and their chains, against closed forms and brute force."""

import numpy as np
import pytest
from exact import Exact
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

from adanrg.solver import (
    Anderson,
    Hybridization,
    Impurity,
    InputError,
    Kanamori,
    NRGSolver,
    ResonantLevel,
    c_dag,
    local_spin,
    n,
    spin,
)
from adanrg.solver.bath.block_chain import single_particle

pytestmark = pytest.mark.filterwarnings("ignore::adanrg.solver.AccuracyWarning")

ONE_AXIS = Hybridization.bcs([0.3, 0.2], 0.5, [0.9, -0.4], 1.5)
TWISTED = Hybridization.bcs([0.3, 0.2], [0.5, 0.8], [0.9, -1.4], 1.5)


def chain_in_the_users_basis(solver, bath, z):
    """N and P of sum N f^+ f + (P f_up^+ f_dn^+ + h.c.), with the user's impurity first."""
    prepared = solver._prepared(bath, solver.settings)
    sites = prepared.chains(z)[0].sites
    normal, lower = (
        single_particle(sites, 1),
        np.tril(single_particle([s.anomalous for s in sites], 1)),
    )
    pairing = lower + np.tril(lower, -1).T
    nambu = np.block([[normal, pairing], [pairing.conj(), -normal.conj()]])
    up, down = solver.model.space.annihilators.values()
    turned = [prepared.adapted.restore(each) for each in (up, down.T)]
    turn = np.eye(len(nambu), dtype=complex)
    own = [int(solver.model.sits_in_bath), len(normal) + solver.model.sits_in_bath]
    turn[np.ix_(own, own)] = [[2 * np.vdot(b, a) / len(up) for b in (up, down.T)] for a in turned]
    return np.split((turn.conj().T @ nambu @ turn)[: len(normal)], 2, axis=1)


def exact_chain(solver, bath, local):
    """`local` makes the model from the annihilators. A model in the bath sits on the first site."""
    first = int(solver.model.sits_in_bath)
    normal, pairing = (m[first:, first:] for m in chain_in_the_users_basis(solver, bath, 1.0))

    def rest(c):
        pairs = sum(p * c[2 * i].T @ c[2 * j + 1].T for (i, j), p in np.ndenumerate(pairing) if p)
        return local(c) + pairs + pairs.conj().T

    one_body = np.pad(np.kron(normal, np.eye(2)), (0, 2 * first))
    return Exact(one_body, 0, rest)


def assert_equal(result, exact, temperature):
    up, down = exact.c[:2]
    weights = exact.probabilities(temperature)
    assert result.pairing[0] == pytest.approx(
        weights @ exact.elements(down @ up).diagonal(), abs=1e-9
    )
    assert result.occupation == pytest.approx(
        [exact.mean(n, temperature) for n in exact.numbers], abs=1e-9
    )
    values = result.matsubara(3)
    for ours, right in (
        (values.green_raw[:, 0, 0], up.T),
        (values.anomalous_green_raw[:, 0], down),
    ):
        assert ours == pytest.approx(
            exact.correlator(up, right, 1j * values.omega, temperature), abs=2e-6
        )


def anderson_of(model):
    def local(c):
        up, down = (each.T @ each for each in c[:2])
        return model.U * up @ down + model.eps * (up + down) + model.B / 2 * (up - down)

    return local


CASES = [
    (Anderson(0.8, -0.4), ONE_AXIS, ("U1_isospin", "SU2_spin")),
    (Anderson(0.8, -0.4, 0.07), ONE_AXIS, ("U1_isospin", "U1_spin")),
    (Anderson(0.8, -0.4), ONE_AXIS, ("U1_isospin",)),
    (Anderson(0.8, -0.1), ONE_AXIS, ("SU2_spin",)),
    (Anderson(0.8, -0.1), TWISTED, ("SU2_spin",)),
    (Anderson(0.8, -0.1, 0.07), TWISTED, ("U1_spin",)),
    (Anderson(0.8, -0.1, 0.07), TWISTED, ()),
]


@pytest.mark.parametrize(
    ("model", "bath", "symmetry", "sites", "temperature"),
    [
        (*CASES[0], 2, 0.1),
        *(
            pytest.param(*case, 4, 0.3 * (i % 2), marks=pytest.mark.slow)
            for i, case in enumerate(CASES)
        ),
    ],
)
def test_short_chain_under_every_symmetry(model, bath, symmetry, sites, temperature):
    options = {"Lambda": 30, "n_z": 1, "n_keep": 2000, "lowest_frequency": 0.01}
    solver = NRGSolver(model, temperature, sites=sites, symmetry=symmetry, **options)
    result, exact = solver.solve(bath), exact_chain(solver, bath, anderson_of(model))
    assert_equal(result, exact, temperature)
    excitations = exact.energies - exact.energies[0]
    copies = np.rint(2 * result.subgap.spins + 1).astype(int) if "SU2_spin" in symmetry else 1
    ours = np.repeat(result.subgap.energies, copies)
    assert ours == pytest.approx(excitations[excitations < 0.5 - 1e-6], abs=1e-9)
    if sites == 4:
        last = solver._prepared(bath, solver.settings).chains(1.0)[0].sites[-1]
        assert not last.anomalous.onsite.any(), "the chain must reach its quasiparticles"


def test_the_best_symmetry_is_found_and_a_broken_one_refused():
    for model, bath, symmetry in (CASES[0], CASES[1], CASES[3], CASES[5]):
        assert NRGSolver(model, sites=2).estimate(bath).symmetry == symmetry
    with pytest.raises(InputError, match="pairing changes the charge"):
        NRGSolver(Anderson(0.8, -0.4), symmetry=("U1_charge",)).solve(ONE_AXIS)
    with pytest.raises(InputError, match="one axis"):
        NRGSolver(Anderson(0.8, -0.4), symmetry=("U1_isospin",)).solve(TWISTED)


@pytest.mark.slow
@pytest.mark.parametrize("bath", [ONE_AXIS, TWISTED])
def test_a_spin_in_a_short_chain(bath):
    model = Impurity(0.6 * local_spin() @ spin(0) + 0.1 * n(0), 1, sits_in_bath=True)
    solver = NRGSolver(model, 0.2, Lambda=30, n_z=1, sites=4, n_keep=2000)

    def local(c):
        # The spin is the one electron of a last orbital, whose other states lie far above.
        (up, down), (a, b) = c[:2], c[-2:]
        flip, excess = up.T @ down @ b.T @ a, a.T @ a + b.T @ b
        along = (up.T @ up - down.T @ down) @ (a.T @ a - b.T @ b)
        level = 0.1 * (up.T @ up + down.T @ down) + 50 * (excess @ excess - 2 * excess)
        return 0.6 * (along / 4 + (flip + flip.T) / 2) + level

    assert_equal(solver.solve(bath), exact_chain(solver, bath, local), 0.2)


@pytest.mark.parametrize(("level", "symmetry"), [(0.4, "U1_isospin"), (0.1, "SU2_spin")])
def test_pairing_terms_of_an_impurity(level, symmetry):
    eps, amplitude, energies, couplings = -0.2, 0.3 * np.exp(0.7j), [-0.4, level], [0.3, 0.3]
    pair = amplitude * c_dag(0, "up") * c_dag(0, "dn")
    model = Impurity(n(0, "up") * n(0, "dn") + eps * n(0) + pair + pair.dagger, 1)
    result = NRGSolver(model, 0.1).solve(Hybridization.from_poles(energies, couplings))
    assert result.symmetry[0] == symmetry
    one_body = np.diag([eps, *energies])
    one_body[0, 1:] = one_body[1:, 0] = couplings

    def pairs(c):
        return amplitude * c[0].T @ c[1].T + np.conj(amplitude) * c[1] @ c[0]

    assert_equal(result, Exact(np.kron(one_body, np.eye(2)), 1, pairs), 0.1)
    values = result.matsubara(3)
    assert values.anomalous_green == pytest.approx(values.anomalous_green_raw, abs=1e-5)
    # In a normal bath, Sigma closes Dyson's equation of the normal G alone.
    free = 1j * values.omega - eps - result.hybridization.delta(1j * values.omega)
    assert 1 / (free - values.self_energy[:, 0, 0]) == pytest.approx(
        values.green_raw[:, 0, 0], abs=1e-5
    )


@pytest.mark.slow
@settings(max_examples=5)
@given(st.integers(0, 10_000), st.integers(1, 3))
def test_the_mean_over_z_gives_the_leads_back(seed, count):
    random = np.random.default_rng(seed)
    gamma, gap, phase = random.uniform([0.05, 0.2, -3], [0.5, 2, 3], (count, 3)).T
    bath, solver = Hybridization.bcs(gamma, gap, phase, 20), NRGSolver(Anderson(1, -0.2))

    def lead(xi, nu, i):
        pair = gap[i] * np.exp(1j * phase[i])
        return -gamma[i] / np.pi * np.array([1j * nu, pair]) / (nu**2 + xi**2 + gap[i] ** 2)

    chains = [chain_in_the_users_basis(solver, bath, z) for z in np.arange(1, 9) / 8]
    for nu in (0.05, 2.0):
        expected = [
            sum(
                quad(lambda *a, k=k: lead(*a)[k], -20, 20, (nu, i), complex_func=True)[0]
                for i in range(count)
            )
            for k in range(2)
        ]
        rows = []
        for normal, pairing in chains:
            nambu = np.block([[normal, pairing], [pairing.conj(), -normal.conj()]])
            own = np.ix_(*[[0, len(normal)]] * 2)
            green = np.linalg.inv(1j * nu * np.eye(len(nambu)) - nambu)[own]
            rows.append((1j * nu * np.eye(2) - np.linalg.inv(green))[0])
        assert np.mean(rows, axis=0) == pytest.approx(expected, abs=1e-3 * gamma.sum())


def test_a_table_gives_the_same_bath_as_the_leads():
    table = Hybridization(
        TWISTED.omega[::-1], TWISTED.gamma[::-1], anomalous=TWISTED.anomalous[::-1]
    )
    assert table.gap == 0.5
    solver = NRGSolver(Anderson(1), sites=3)
    ours, theirs = (chain_in_the_users_basis(solver, bath, 0.5) for bath in (table, TWISTED))
    assert np.array(ours) == pytest.approx(np.array(theirs), abs=1e-12)


OMEGA = np.linspace(-2, 2, 41)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Hybridization.bcs(0.1, gap=-1), "gap must be at least 0"),
        (lambda: Hybridization.bcs([0.1, -0.1], gap=1), "gamma must be at least 0"),
        (
            lambda: Hybridization.bcs([0.1, 0.2], gap=[1, 1, 1]),
            "same length.*gamma has 2 and gap has 3",
        ),
        (lambda: Hybridization.bcs([0.1], 1, phase=[0, 1]), "same length"),
        (lambda: Hybridization.bcs([], 1), "1 to 100 leads"),
        (lambda: Hybridization.bcs(0.1, 1, phase=np.nan), "phase must be finite"),
        (lambda: Hybridization.bcs(0.1, 1, half_bandwidth=0), "half_bandwidth must be greater"),
        (lambda: Hybridization.bcs(0.1, 1e5), "times half_bandwidth"),
        (lambda: Hybridization(OMEGA, 1 + 0 * OMEGA, anomalous=0.3 + 0 * OMEGA), "odd in omega"),
        (lambda: Hybridization(OMEGA, 1 + 0 * OMEGA, anomalous=OMEGA), "too large"),
        (lambda: Hybridization(OMEGA, 1 + 0 * OMEGA, anomalous=OMEGA[:, None]), "shape of gamma"),
        (lambda: NRGSolver(ResonantLevel(0)).solve(ONE_AXIS), "spinless"),
        (lambda: NRGSolver(Anderson(1)).wilson_chain(ONE_AXIS), "only a normal"),
    ],
)
def test_bad_baths_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_baths_that_mix_orbitals_or_tell_spins_apart_are_refused():
    columns = np.outer(1 + 0 * OMEGA, [1, 2])
    with pytest.raises(InputError, match="same for both spins"):
        NRGSolver(Anderson(1)).solve(Hybridization(OMEGA, columns, anomalous=0 * columns))
    gamma = np.diag([1.0, 2.0]) + 0 * OMEGA[:, None, None]
    bath = Hybridization(OMEGA, gamma, anomalous=0.1 * OMEGA[:, None, None] * np.ones((2, 2)))
    with pytest.raises(InputError, match="mixes them"):
        NRGSolver(Kanamori(2, 1, 0.1)).solve(bath)
