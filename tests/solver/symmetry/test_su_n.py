"""Solves with SU(N), against exact diagonalization, smaller symmetries and Friedel's rule."""

import numpy as np
import pytest
from exact import Exact

from adanrg.solver import (
    Anderson,
    HubbardHund,
    Hybridization,
    Impurity,
    InputError,
    Kanamori,
    Kondo,
    NRGSolver,
    Result,
    c,
    c_dag,
    n,
    spin,
)

T = 0.15
RAMP = Hybridization([-1, 1], [0.05, 0.1])
CHARGE, SPIN = ("U1_charge",), ("U1_charge", "SU2_spin")
FLAVOUR, ORBITAL = (*CHARGE, "SUN_flavour"), (*SPIN, "SUN_orbital")


def spinless(count, U=0.8, eps=-0.5):
    charge = sum(n(i) for i in range(count))
    return Impurity(U / 2 * charge * (charge - 1) + eps * charge, count, spinful=False)


def brute_force(flavours, energies, couplings, J=0.0, U=0.8, eps=-0.5):
    """Each flavour has its own copy of the bath."""
    star = np.diag([eps, *energies])
    star[0, 1:] = star[1:, 0] = couplings

    def interaction(d):
        charge = sum(each.T @ each for each in d[:flavours])
        total = U / 2 * (charge @ charge - charge)
        if J:
            pairs = list(zip(d[:flavours:2], d[1:flavours:2], strict=True))
            z = sum(up.T @ up - down.T @ down for up, down in pairs) / 2
            raising = sum(up.T @ down for up, down in pairs)
            total = total - J * (raising.T @ raising + z @ z + z)
        return total

    return Exact(np.kron(star, np.eye(flavours)), 0, interaction)


@pytest.mark.parametrize(
    ("model", "J", "poles", "symmetry"),
    [
        (spinless(3), 0, 2, FLAVOUR),
        (HubbardHund(2, 0.8, 0, -0.5), 0, 1, FLAVOUR),
        (HubbardHund(2, 0.8, 0.3, -0.5), 0.3, 1, ORBITAL),
        (spinless(5), 0, 1, FLAVOUR),
        pytest.param(HubbardHund(3, 0.8, 0.3, -0.5), 0.3, 1, ORBITAL, marks=pytest.mark.slow),
    ],
)
def test_discrete_baths_equal_exact_diagonalization(model, J, poles, symmetry):
    energies, couplings, flavours = [0.2, -0.35][:poles], [0.3, 0.25][:poles], model.flavours
    correlators = {"first": n(0)}  # in part of rank (1, 0, ..., 0, 1), which has several copies
    solver = NRGSolver(model, T, correlators=correlators)
    result = solver.solve(Hybridization.from_poles(energies, couplings))
    assert result.symmetry == symmetry
    exact, values = brute_force(flavours, energies, couplings, J), result.matsubara(2)
    d = exact.c[0]
    np.testing.assert_allclose(result.occupation, exact.mean(d.T @ d, T), atol=1e-10)
    green = exact.green(0, 0, 1j * values.omega, T)[:, None, None] * np.eye(flavours)
    np.testing.assert_allclose(values.green_raw, green, atol=1e-6)
    np.testing.assert_allclose(values.green, green, atol=1e-6)
    first = sum(each.T @ each for each in exact.c[: 1 + model.spinful])
    assert -values.correlators["first"][0] == pytest.approx(exact.susceptibility(first, T), 1e-5)


@pytest.mark.parametrize(
    ("model", "sites", "larger", "smaller"),
    [
        (spinless(3), 3, FLAVOUR, ("U1_channel_charge",)),
        (HubbardHund(2, 1, 0, -0.4), 2, FLAVOUR, ORBITAL),
        (HubbardHund(3, 1, 0, -0.6), 1, FLAVOUR, ORBITAL),
        (HubbardHund(3, 1, 0.2, -0.6), 1, ORBITAL, (*SPIN, "SO3_orbital")),
        pytest.param(
            HubbardHund(3, 1, 0.2, -0.6, B=0.1),
            1,
            (*CHARGE, "U1_spin", "SUN_orbital"),
            ("U1_channel_charge", "U1_spin"),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_an_untruncated_chain_equals_that_of_a_smaller_symmetry(model, sites, larger, smaller):
    spin_of_two = ("up",) if model.spinful else ()
    hop = c_dag(0, *spin_of_two) * c(1, *spin_of_two)
    correlators = {"hop": hop, "pair": c(0, *spin_of_two) * c(1, *spin_of_two)}
    options = {"sites": sites, "n_z": 1, "n_keep": 5000, "correlators": correlators}
    ours = NRGSolver(model, 0.05, **options).solve(RAMP)
    other = NRGSolver(model, 0.05, symmetry=smaller, interleaved=False, **options).solve(RAMP)
    assert ours.symmetry == larger
    assert ours.diagnostics["most_kept"] < other.diagnostics["most_kept"]
    assert ours.local_energy == pytest.approx(other.local_energy, abs=1e-11)
    first, second = ours.matsubara(3), other.matsubara(3)
    np.testing.assert_allclose(first.self_energy, second.self_energy, atol=1e-7)
    for name in correlators:
        np.testing.assert_allclose(first.correlators[name], second.correlators[name], atol=1e-7)
    for name in ("entropy", "susceptibility"):
        a, b = (getattr(each.thermodynamics, name) for each in (ours, other))
        np.testing.assert_allclose(a, b, atol=1e-9)
    if model.spinful:
        assert ours.static_spin_susceptibility == pytest.approx(other.static_spin_susceptibility)


@pytest.mark.slow
def test_the_su4_anderson_model_at_quarter_filling_obeys_friedel(tmp_path):
    gamma = 1e-3
    solver = NRGSolver(HubbardHund(2, 0.02, 0, -0.009), 0, lowest_frequency=1e-8)
    solver.solve(Hybridization.flat(gamma), susceptibilities=False).save(tmp_path / "su4.h5")
    result = Result.load(tmp_path / "su4.h5")
    assert (result.symmetry, result.warnings) == (FLAVOUR, [])
    assert result.flow.quantum_numbers.shape[2] == len(result.groups) == 4
    assert result.occupation[0] == pytest.approx(0.25, abs=0.01)
    expected = np.sin(np.pi * result.occupation[0]) ** 2 / (np.pi * gamma)
    for curve in (result.spectral_raw, result.spectral):
        assert np.interp(0, result.omega, curve[:, 0]) == pytest.approx(expected, rel=0.01)
    # The moment of four states is screened.
    assert result.thermodynamics.entropy[5] == pytest.approx(0, abs=0.01)


def test_the_named_interaction_is_the_written_one():
    charge = n(0) + n(1) + n(2)
    squared = sum(spin(a) @ spin(b) for a in range(3) for b in range(3))
    written = Impurity(1.5 * charge * (charge - 1) - 0.4 * squared - 0.7 * charge, 3)
    named = HubbardHund(3, 3, 0.4, -0.7)
    np.testing.assert_allclose(named.one_body(), written.one_body(), atol=1e-13)
    np.testing.assert_allclose(named.interaction(), written.interaction(), atol=1e-13)


UNLIKE = Hybridization([-1, 1], [[0.1, 0.2], [0.1, 0.1]])
BY_SPIN = Hybridization([-1, 1], [[0.1, 0.2] * 2, [0.1, 0.1] * 2])


@pytest.mark.parametrize(
    ("model", "bath", "expected"),
    [
        (Anderson(1, -0.3), RAMP, SPIN),
        (spinless(2), RAMP, FLAVOUR),
        (Kanamori(2, 1, 0), RAMP, FLAVOUR),
        (Kanamori(2, 1, 0.1), RAMP, ("U1_channel_charge", "SU2_spin")),
        (Kanamori(2, 1, 0), UNLIKE, ("U1_channel_charge", "SU2_spin")),
        (Kanamori(2, 1, 0), BY_SPIN, (*CHARGE, "U1_spin", "SUN_orbital")),
        (Kondo(0.3, channels=3), RAMP, ORBITAL),
    ],
)
def test_it_is_found_from_model_and_bath(model, bath, expected):
    assert NRGSolver(model, 0.1, sites=1, n_keep=50).estimate(bath).symmetry == expected


@pytest.mark.parametrize(
    ("model", "bath", "symmetry", "reason"),
    [
        (Kanamori(2, 1, 0.1), RAMP, ORBITAL, "Hamiltonian.* breaks it"),
        (HubbardHund(2, 1, 0.1), RAMP, FLAVOUR, "Hamiltonian.* breaks it"),
        (HubbardHund(2, 1, 0), UNLIKE, ORBITAL, "orbitals with equal, separate baths"),
        (HubbardHund(2, 1, 0), BY_SPIN, FLAVOUR, "flavours with equal, separate baths"),
        (HubbardHund(4, 1, 0), RAMP, FLAVOUR, "2 to 6 flavours, and the model has 8"),
        (Anderson(1), RAMP, ORBITAL, "2 to 6 orbitals, and the model has 1"),
        (Kondo(0.3, channels=2), RAMP, FLAVOUR, "local spin"),
        (spinless(3), RAMP, ("U1_channel_charge", "SUN_flavour"), "with U1_charge only"),
        (spinless(3), RAMP, (*FLAVOUR, "parity"), "no room for parity"),
    ],
)
def test_one_that_does_not_hold_is_refused_with_the_reason(model, bath, symmetry, reason):
    with pytest.raises(InputError, match=reason):
        NRGSolver(model, 0.1, symmetry=symmetry).solve(bath)


@pytest.mark.parametrize("name", ["SO3_orbital", "SUN_orbital"])
def test_the_orbitals_of_one_spin_may_join_without_those_of_the_other(name):
    """The bath of spin down is so much weaker that it waits."""
    bath = Hybridization([-1, 1], [[0.2, 1e-4] * 3] * 2)
    solver = NRGSolver(HubbardHund(3, 1, 0.2, -0.6), 0.1, sites=1, n_z=1, n_keep=5000)
    ours, other = (
        solver.replace(symmetry=symmetry, interleaved=False).solve(bath, susceptibilities=False)
        for symmetry in ((*CHARGE, "U1_spin", name), ("U1_channel_charge", "U1_spin"))
    )
    np.testing.assert_allclose(ours.matsubara(2).green, other.matsubara(2).green, atol=1e-7)
