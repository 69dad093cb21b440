"""Bosons, against exact diagonalization, closed forms and exact relations."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sparse
from exact import Exact, annihilators, eigenstates
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import poisson, skellam
from threadpoolctl import threadpool_limits

from adanrg.dmft import DMFT, Bethe, Scan
from adanrg.solver import (
    Anderson,
    Holstein,
    Hybridization,
    Impurity,
    InputError,
    NRGSolver,
    Result,
    a,
    a_dag,
    c,
    c_dag,
    local_spin,
    n,
    spin,
)
from adanrg.solver.observables.phonons import propagator_warnings

X, NUMBER = a() + a_dag(), a_dag() * a()
NO_BATH = Hybridization.from_poles([], [])


class ExactWithBosons(Exact):
    """`hamiltonian` makes a matrix from the lists of fermions' and of bosons' annihilators."""

    def __init__(self, hamiltonian, fermions, levels):
        def placed(matrix, position):
            sizes = [2**fermions, *levels]
            before, after = np.prod(sizes[:position]), np.prod(sizes[position + 1 :])
            inner = sparse.kron(sparse.identity(int(before)), matrix)
            return sparse.csr_array(sparse.kron(inner, sparse.identity(int(after))))

        self.c = [placed(each, 0) for each in annihilators(fermions)]
        ladders = [np.diag(np.sqrt(np.arange(1, count)), 1) for count in levels]
        self.a = [placed(ladder, 1 + mode) for mode, ladder in enumerate(ladders)]
        self.energies, self.vectors = eigenstates(hamiltonian(self.c, self.a))

    @classmethod
    def holstein(cls, model, bath, levels):
        """`bath` is the one-body matrix of one spin, with the impurity first."""
        one_body = np.kron(bath, np.eye(2))
        one_body[[0, 1], [0, 1]] = model.eps + model.B / 2, model.eps - model.B / 2

        def hamiltonian(d, b):
            up, down, x = d[0].T @ d[0], d[1].T @ d[1], b[0] + b[0].T
            total = model.U * up @ down + model.g * ((up + down) @ x - x)
            pairs = zip(*np.nonzero(one_body), strict=True)
            hops = (one_body[i, j] * d[i].T @ d[j] for i, j in pairs)
            return sum(hops, total + model.omega0 * b[0].T @ b[0])

        return cls(hamiltonian, len(one_body), [levels])

    def check(self, result, tolerance=2e-5):
        T, values = result.settings.temperature, result.matsubara(6)
        green = self.green_matrix(result.model.flavours, 1j * values.omega, T)
        for found in (values.green, values.green_raw):
            assert np.abs(found - green).max() < tolerance * np.abs(green).max()
        for mode, b in enumerate(self.a):
            x, even = b + b.T, 2j * np.pi * T * np.arange(1, 6)
            expected = [-self.susceptibility(x, T), *self.correlator(x, x, even, T, -1)]
            miss = np.abs(values.phonon_propagator[:, mode] - expected).max()
            assert miss < tolerance * abs(expected[0])
            assert result.phonon_number[mode] == pytest.approx(self.mean(b.T @ b, T), abs=tolerance)
        assert result.warnings == doubts(result) == []


def doubts(result):
    return propagator_warnings(result.model, result._data, result.temperature, result.gamma)


@pytest.fixture(autouse=True, scope="module")
def _one_thread():
    """Threads slow the small diagonalizations of the references."""
    with threadpool_limits(1):
        yield


def solve(model, temperature, bath, **options):
    return NRGSolver(model, temperature, workers=1, **options).solve(bath)


def star(energies, couplings):
    one_body = np.diag([0.0, *energies])
    one_body[0, 1:] = one_body[1:, 0] = couplings
    return one_body


def lone_green(model, T, z):
    """By the Lang-Firsov transformation: emitted less absorbed quanta follow Skellam's law."""
    coupling, bose = (model.g / model.omega0) ** 2, 1 / np.expm1(min(model.omega0 / T, 99))
    quanta = np.arange(-200, 200)
    shares = skellam.pmf(quanta, coupling * (1 + bose), coupling * bose)
    shares = shares if bose > 1e-12 else poisson.pmf(quanta, coupling)
    energies = np.array([0, model.eps, 2 * model.eps + model.U])
    energies -= coupling * model.omega0 * np.array([1, 0, 1])
    p = np.exp((energies.min() - energies) / T)
    p /= p @ [1, 2, 1]
    return sum(
        p[before] * (shares / (z[:, None] - gap - sign * quanta * model.omega0)).sum(axis=1)
        for lower, gap in enumerate(np.diff(energies))
        for before, sign in ((lower, 1), (lower + 1, -1))
    )


@pytest.mark.parametrize(
    ("bath", "ratio", "T"),
    [
        (NO_BATH, 1, 0.005),
        (Hybridization.flat(0), 0.5, 0.05),
        *(
            pytest.param(bath, ratio, T, marks=pytest.mark.slow)
            for bath, ratio, T in [
                (NO_BATH, 0.1, 1e-4),
                (NO_BATH, 3, 0.2),
                (Hybridization.flat(0), 3, 1e-3),
            ]
        ),
    ],
)
def test_a_lone_level_has_poisson_side_bands(bath, ratio, T):
    model = Holstein(U=0.3 + 0.2 * ratio**2, eps=0.02 - 0.1 * ratio**2, g=0.1 * ratio, omega0=0.1)
    result = solve(model, T, bath)
    values = result.matsubara(300)
    expected = lone_green(model, T, 1j * values.omega)
    for green in (values.green, values.green_raw):
        assert np.abs(green[:, 0, 0] / expected - 1).max() < 1e-4
    assert result.warnings == []


@pytest.mark.parametrize(
    "symmetry",
    [
        "auto",
        *(
            pytest.param(names, marks=pytest.mark.slow)
            for names in [
                (),
                ("U1_charge",),
                ("U1_spin",),
                ("SU2_spin",),
                ("U1_charge", "U1_spin"),
                ("U1_charge", "SU2_spin"),
            ]
        ),
    ],
)
def test_a_level_and_a_pole_equal_exact_diagonalization(symmetry):
    model = Holstein(U=0.6, eps=-0.2, g=0.2, omega0=0.3)
    result = solve(model, 0.04, Hybridization.from_poles([0.1], [0.25]), symmetry=symmetry)
    ExactWithBosons.holstein(model, star([0.1], [0.25]), 22).check(result)


@pytest.mark.slow
def test_a_short_chain_in_a_field_equals_exact_diagonalization():
    model, bath = Holstein(U=0.5, eps=-0.1, g=0.2, omega0=0.25, B=0.07), Hybridization.flat(0.1)
    solver = NRGSolver(model, 0.05, sites=2, n_z=1, workers=1)
    chain, result = solver.wilson_chain(bath)[0], solver.solve(bath)
    one_body = np.diag([0, *chain.onsite]) + np.diag(chain.hopping, 1) + np.diag(chain.hopping, -1)
    exact, values = ExactWithBosons.holstein(model, one_body, 20), result.matsubara(4)
    x = exact.a[0] + exact.a[0].T
    assert values.green_raw == pytest.approx(exact.green_matrix(2, 1j * values.omega, 0.05), 1e-4)
    assert values.phonon_propagator[0, 0] == pytest.approx(-exact.susceptibility(x, 0.05), 1e-4)
    assert result.phonon_number[0] == pytest.approx(exact.mean(exact.a[0].T @ exact.a[0], 0.05))


@pytest.mark.slow
def test_a_boson_on_the_spin_keeps_the_isospin():
    local = 0.5 * (n(0, "up") - 0.5) * (n(0, "dn") - 0.5) + 0.3 * spin(0).z * X + 0.2 * NUMBER
    result = solve(Impurity(local, 1), 0.03, Hybridization.from_poles([0], [0.2]))
    assert set(result.symmetry) == {"SU2_charge", "U1_spin"}

    def hamiltonian(d, b):
        up, down, hop = d[0].T @ d[0], d[1].T @ d[1], 0.2 * (d[0].T @ d[2] + d[1].T @ d[3])
        phonon = 0.15 * (up - down) @ (b[0] + b[0].T) + 0.2 * b[0].T @ b[0]
        return 0.5 * up @ down - 0.25 * (up + down) + phonon + hop + hop.T

    ExactWithBosons(hamiltonian, 4, [25]).check(result)


@settings(max_examples=3)
@given(*[st.floats(-0.15, 0.15)] * 3, st.floats(-0.03, 0.1), st.floats(0.02, 0.2))
def test_any_coupling_of_two_spinless_orbitals_is_exact(eps, g, assisted, quadratic, T):
    hop = c_dag(0) * c(1) + c_dag(1) * c(0)
    local = eps * n(0) + 0.3 * n(0) * n(1) + (g * n(0) + assisted * hop) * X
    local += quadratic * n(1) * X**2 + 0.4 * a() * a_dag()
    result = solve(
        Impurity(local, 2, spinful=False), T, Hybridization.from_poles([0.1], [[0.2, 0]])
    )

    def hamiltonian(d, b):
        n0, n1, x = d[0].T @ d[0], d[1].T @ d[1], b[0] + b[0].T
        hops = assisted * x @ d[0].T @ d[1] + 0.2 * d[0].T @ d[2]
        total = eps * n0 + 0.3 * n0 @ n1 + g * n0 @ x + quadratic * n1 @ x @ x
        return total + 0.4 * b[0].T @ b[0] + 0.1 * d[2].T @ d[2] + hops + hops.T

    ExactWithBosons(hamiltonian, 3, [20]).check(result)


@pytest.mark.slow
def test_two_jahn_teller_modes_equal_exact_diagonalization():
    local = [
        "0.05 * (n(0) - n(1)) * a(0) + h.c.",
        "0.05 * (c_dag(0) * c(1) + c_dag(1) * c(0)) * a(mode=1) + h.c.",
        "0.4 * a_dag() * a() + 0.5 * a_dag(1) * a(1) + 0.3 * n(0) * n(1) - 0.1 * (n(0) + n(1))",
    ]
    result = solve(Impurity(local, 2, spinful=False), 0.05, Hybridization.from_poles([0.1], [0.2]))

    def hamiltonian(d, b):
        n0, n1 = d[0].T @ d[0], d[1].T @ d[1]
        half = 0.05 * ((n0 - n1) @ b[0] + (d[0].T @ d[1] + d[1].T @ d[0]) @ b[1])
        half += sum(0.2 * d[i].T @ d[i + 2] + 0.05 * d[i + 2].T @ d[i + 2] for i in (0, 1))
        free = 0.4 * b[0].T @ b[0] + 0.5 * b[1].T @ b[1]
        return half + half.T + free + 0.3 * n0 @ n1 - 0.1 * (n0 + n1)

    ExactWithBosons(hamiltonian, 4, [7, 6]).check(result)


def test_a_boson_on_a_local_spin_in_the_bath_is_displaced():
    """Without exchange, S_z is conserved, and the displacement -2 g S_z / omega0 is static."""
    model = Impurity(0.2 * local_spin().z * X + 0.25 * NUMBER, 1, sits_in_bath=True)
    result = solve(model, 0.05, Hybridization.from_poles([0.1], [0.2]))
    assert result.phonon_number[0] == pytest.approx(0.4**2 + 1 / np.expm1(5), rel=1e-5)
    expected = -2 / 0.25 - 0.8**2 / 0.05
    assert result.matsubara(1).phonon_propagator[0, 0] == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_a_fast_phonon_only_lowers_the_repulsion():
    bath, options = Hybridization.flat(0.05), {"Lambda": 6, "n_z": 2, "n_keep": 150}
    # -0.1 (n - 1)^2 lowers U by 0.2 and raises the level by 0.1.
    limit, misses = solve(Anderson(U=0.2, eps=-0.05), 2e-3, bath, **options), []
    for omega0 in (20, 200):
        result = solve(Holstein(0.4, -0.15, (0.1 * omega0) ** 0.5, omega0), 2e-3, bath, **options)
        greens = [each.matsubara(20).green[:, 0, 0] for each in (result, limit)]
        misses.append(np.abs(greens[0] / greens[1] - 1).max())
        assert result.model.boson_levels <= 5
    assert misses[1] < 1e-3
    assert misses[0] / misses[1] == pytest.approx(10, rel=0.2)


@pytest.mark.slow
def test_the_propagator_follows_from_the_charge_response_in_a_band():
    model, T = Holstein(U=0.2, eps=-0.07, g=0.08, omega0=0.1), 4e-3
    result = solve(model, T, Hybridization.flat(0.05), n_z=2, correlators={"charge": n(0)})
    values = result.matsubara(20)
    free = -2 * model.omega0 / (model.omega0**2 + (2 * np.pi * T * np.arange(20)) ** 2)
    expected = free + (model.g * free) ** 2 * values.correlators["charge"]
    assert values.phonon_propagator[:, 0] == pytest.approx(expected, rel=2e-3)
    shift = -2 * model.g / model.omega0 * (result.occupation.sum() - 1)
    assert result.expectation(X) == pytest.approx(shift, abs=1e-3)
    assert result.warnings == doubts(result) == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too few states")
@pytest.mark.filterwarnings("ignore:.*misses its sum rule")
def test_a_soft_phonon_with_too_few_states_misses_its_sum_rule():
    model = Holstein(U=0, eps=0, g=0.002, omega0=0.002)
    result = solve(model, 1e-3, Hybridization.flat(0.03), Lambda=6, n_z=1, n_keep=90)
    free = -2 / model.omega0
    expected = free - (model.g * free) ** 2 * result.static_charge_susceptibility
    assert result.matsubara(1).phonon_propagator[0, 0] != pytest.approx(expected, rel=0.02)
    (warning,) = doubts(result)
    assert "boson 0 misses its sum rule" in warning


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*smears the side bands")
def test_a_phonon_at_the_temperature_keeps_its_frequency():
    model, options = Holstein(0, 0, 0, 0.1), {"Lambda": 6, "n_z": 2}
    result = solve(model, 0.1, Hybridization.flat(0.1), **options)
    peak = result.omega[result.phonon_propagator[:, 0].imag.argmin()]
    assert peak == pytest.approx(model.omega0, rel=0.02)
    (warning,) = doubts(result)
    assert "smears the side bands" in warning


@pytest.mark.slow
def test_a_result_is_stored_with_its_levels(tmp_path):
    for model in (
        Holstein(0.3, -0.1, 0.1, 0.2),
        Impurity(0.1 * n(0) * X + NUMBER + 2 * a_dag(1) * a(1), 1, spinful=False),
    ):
        result = solve(model, 0.05, NO_BATH)
        result.save(path := tmp_path / f"{type(model).__name__}.h5")
        loaded = Result.load(path)
        assert loaded.model == result.model != model
        assert np.array_equal(loaded.phonon_number, result.phonon_number)
        assert np.array_equal(loaded.phonon_propagator, result.phonon_propagator)


def test_the_levels_follow_coupling_and_temperature():
    weak = Holstein(U=1, eps=-0.5, g=0.001, omega0=0.1)
    assert weak.space.boson_levels < (5,)
    # The state after a hop swings out to 2 g / omega0, where it holds 16 quanta.
    assert (30,) < replace(weak, g=0.2).space.boson_levels < (50,)
    # Without coupling, level k has the probability (1 - 1/e) exp(-k) at T = omega0.
    assert 16 <= weak.sized_for(0.1).boson_levels <= 22
    assert replace(weak, boson_levels=7).sized_for(1.0).space.size == 28


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (Holstein(0, 0, 0.2, 0.1, boson_levels=10), "probability"),
        # The ground state has no quanta at all.
        (Holstein(2, -1, 0.2, 0.1, boson_levels=10), "side bands"),
        # Nor does this one reach any odd level.
        (Impurity(NUMBER + n(0) * (X**2 - 9), 1, boson_levels=4), "probability"),
    ],
)
@pytest.mark.filterwarnings("ignore:the top level")
def test_too_few_levels_give_a_warning(model, words):
    (warning,) = solve(model, 1e-3, NO_BATH).warnings
    assert "top level of boson 0" in warning
    assert words in warning


def test_one_body_terms_are_those_without_bosons():
    model = Impurity(0.3 * n(0) + 0.2 * n(0) * NUMBER + 0.1 * n(0) * X + NUMBER, 1)
    assert model.one_body() == pytest.approx(0.3 * np.eye(2))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Holstein(1, 0, 0.1, 0), "omega0.*must be positive"),
        (lambda: Holstein(1, 0, 0.1, -1), "omega0.*must be positive"),
        (lambda: Holstein(np.inf, 0, 0.1, 1), "U must be"),
        pytest.param(
            lambda: Holstein(1, 0, 20, 1), "far more than the 256 levels", marks=pytest.mark.slow
        ),
        (lambda: Holstein(1, 0, 1, 1e-3, boson_levels=300), "1200 local states"),  # and stable
        (lambda: Holstein(1, 0, 0.1, 1, boson_levels=1), "boson_levels must be"),
        (lambda: Holstein(1, 0, 0.1, 1, boson_levels=300), "1200 local states"),
        (lambda: Impurity(n(0) * X, 1), "positive frequency"),
        (lambda: Impurity(n(0) * X - NUMBER, 1, boson_levels=5), "positive frequency"),
        (lambda: Impurity(NUMBER - 0.13 * n(0) * X**2, 1), "stable"),
        (lambda: Impurity(NUMBER + 0.01 * X**3, 1), "stable"),
        (lambda: Impurity(NUMBER + n(0) * (a(1) + a_dag(1)), 1), "boson 1 does not rise"),
        (lambda: Impurity(NUMBER + n(0) * a(), 1), "not Hermitian"),
        (lambda: Impurity(a_dag(1) * a(1), 1), "numbered 0, 1"),
        (lambda: Impurity(NUMBER, 1, boson_levels=[3, 3]), "each of the 1 boson"),
        (lambda: Impurity(n(0), 1, boson_levels=3), "no a or a_dag"),
        (lambda: NRGSolver(Anderson(1), 0.1, correlators={"x": X}), "no boson 0"),
    ],
)
def test_bad_bosons_are_refused(make, words):
    with pytest.raises(InputError, match=words):
        make()


def coarse(model, temperature=0.02):
    return NRGSolver(model, temperature, Lambda=6, n_z=2, n_keep=100, workers=1)


@pytest.mark.slow
def test_a_doped_lattice_with_a_fast_phonon_is_a_hubbard_model():
    holstein, hubbard = (
        DMFT(Bethe(), coarse(model), filling=0.8, tolerance=2e-3).run()
        for model in (Holstein(2, 0, 50**0.5, 100), Anderson(U=1, eps=0.5))
    )
    assert holstein.converged
    assert holstein.mu == pytest.approx(hubbard.mu, abs=5e-3)
    for name in ("occupation", "double_occupancy", "quasiparticle_weight"):
        assert getattr(holstein.impurity, name) == pytest.approx(
            getattr(hubbard.impurity, name), 0.02
        )


@pytest.mark.slow
def test_a_scan_over_the_coupling_starts_as_perturbation_theory():
    """To second order, 1/Z - 1 = 2 g^2 times the integral of rho(e) / (omega0 + e)^2 over e > 0."""
    loop = DMFT(Bethe(), coarse(Holstein(0, 0, 0, 0.5), 2e-3), mu=0, tolerance=2e-3)
    couplings = np.array([0.02, 0.05])
    scan = Scan(loop, "g", couplings).run()
    e = (np.arange(1000) + 0.5) / 1000
    slope = 2 * np.mean(2 / np.pi * np.sqrt(1 - e**2) / (0.5 + e) ** 2)
    assert scan.converged
    assert scan["filling"] == pytest.approx(1, abs=1e-6)
    assert 1 / scan["quasiparticle_weight"] - 1 == pytest.approx(slope * couplings**2, 0.05)


@pytest.mark.slow
def test_without_hopping_mu_has_the_polaron_shift():
    """The energies 0, -1 and -4 for g n (a + a^+), with U = 3 on top of the last."""
    model = Impurity(3 * n(0, "up") * n(0, "dn") + 0.5 * n(0) * X + 0.25 * NUMBER, 1)
    solution = DMFT(Bethe(0), NRGSolver(model, 0.3, workers=1), filling=1).run()
    assert solution.mu == pytest.approx(-0.5, abs=1e-5)
