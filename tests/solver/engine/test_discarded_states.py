"""The second-order correction for discarded states."""

import numpy as np
import pytest
from exact import annihilators
from references import rate_on_mesh, second_order, weak
from scipy.integrate import trapezoid

from adanrg.core.numerics.threads import WorkShare
from adanrg.solver import (
    Anderson,
    Holstein,
    Hybridization,
    Impurity,
    NRGSolver,
    c,
    c_dag,
    n,
)
from adanrg.solver.engine import diagonalization

OMEGA = np.linspace(-1, 1, 101)
BANDS = np.column_stack([0.2 * np.sqrt(1 - OMEGA**2), 0.12 + 0.05 * OMEGA])
QUICK = {"susceptibilities": False, "workers": 1}


class CutOnce:
    """Shell 2 keeps the states below one energy, and the others keep all."""

    def __init__(self, energy):
        self.energy = energy

    def apply(self, shell, index, *_):
        shell.kept[:] = shell.count(shell.energies < (self.energy if index == 2 else np.inf))


def dense_levels(model, chain, cut):
    """Of the impurity and three sites, with the cut after two, from plain matrices."""
    modes = [each.toarray() for each in annihilators(6)]
    numbers = [each.T @ each for each in modes]
    early = model.U * numbers[0] @ numbers[1] + model.eps * (numbers[0] + numbers[1])
    for mode in range(4):
        bond = chain.hopping[mode // 2] * modes[mode].T @ modes[mode + 2]
        early += bond + bond.T
    energies, vectors = np.linalg.eigh(early)
    kept, t = energies - energies[0] < cut, chain.hopping[2]
    ends = [vectors.T @ modes[mode] @ vectors for mode in (4, 5)]
    x = energies[~kept, None] - energies[kept]
    block = np.diag(energies[kept])
    for exits in (each[np.ix_(~kept, kept)] for end in ends for each in (end, end.T)):
        trips = t**2 / 2 * exits.T @ (exits / (x / 2 + np.sqrt(x**2 / 4 + t**2 / 2)))
        block -= (trips + trips.T) / 2
    signs = (vectors.T @ np.diag((-1) ** sum(numbers).diagonal()) @ vectors)[np.ix_(kept, kept)]
    late = np.kron(block, np.eye(4))
    for end, new in zip(ends, annihilators(2), strict=True):
        bond = t * np.kron(end[np.ix_(kept, kept)].T @ signs, new.toarray())
        late += bond + bond.T
    levels = np.linalg.eigvalsh(late)
    return levels - levels[0]


@pytest.mark.parametrize("spin", ["SU2_spin", "U1_spin", ""])
@pytest.mark.parametrize("charge", ["SU2_charge", "U1_charge", ""])
def test_every_symmetry_gives_the_levels_of_plain_matrices(charge, spin):
    model, bath = Anderson(0.8, -0.4), Hybridization.flat(0.2)
    solver = NRGSolver(model, 0, sites=3, symmetry=tuple(filter(None, (charge, spin))))
    problem = solver._prepared(bath, solver.settings).problem(1.0)[1]
    *_, (shell, _) = diagonalization.diagonalize(problem, CutOnce(1.3), WorkShare())
    levels = np.sort(np.repeat(shell.energies, np.repeat(shell.degeneracies, shell.sizes)))
    assert 40 < len(levels) < 200
    expected = dense_levels(model, solver.wilson_chain(bath)[0], 1.3)
    np.testing.assert_allclose(levels, expected, atol=1e-12)


def turning():
    cos, sin = np.cos(1.2 * OMEGA), np.sin(1.2 * OMEGA) * np.exp(0.7j * OMEGA)
    vectors = np.moveaxis(np.array([[cos, -sin.conj()], [sin, cos]]), 2, 0)
    return Hybridization(OMEGA, vectors * BANDS[:, None] @ vectors.conj().swapaxes(1, 2))


def hubbard_bands():
    omega = np.linspace(-4, 4, 801)
    upper, lower = (np.sqrt(np.maximum(1 - x**2, 0)) for x in ((omega - 3.2) / 0.7, omega + 0.6))
    return Hybridization(omega, 0.25 * upper + 0.35 * lower)


SPINLESS = Impurity(
    0.6 * n(0) * n(1) - 0.3 * n(0) + 0.07 * (c_dag(0) * c(1) + c_dag(1) * c(0)), 2, spinful=False
)
# The model, its bath, further settings, and a count that is too small.
CHAINS = {
    "plain": (Anderson(1, -0.3), Hybridization.semicircular(0.3), {}, 40),
    "side-coupled": (Anderson(4, -0.9), hubbard_bands(), {}, 50),
    "interleaved": (SPINLESS, Hybridization(OMEGA, BANDS), {"interleaved": True}, 40),
    "matrix": (SPINLESS, turning(), {}, 40),
    "paired": (Anderson(2, -0.7), Hybridization.bcs(0.6, 1, half_bandwidth=30), {}, 40),
    "phonon": (Holstein(0.3, -0.1, 0.1, 0.3), Hybridization.flat(0.1), {}, 60),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", CHAINS)
@pytest.mark.filterwarnings("ignore:.*two sub-gap levels cross")
def test_the_correction_brings_every_kind_of_chain_closer(kind, monkeypatch):
    model, bath, options, count = CHAINS[kind]

    def green(n_keep):
        solver = NRGSolver(model, 0.02, Lambda=3, n_z=2, n_keep=n_keep, **options, **QUICK)
        return solver.solve(bath).matsubara(30).green_raw

    converged, corrected = green(5 * count), green(count)
    correction = diagonalization.virtual_hopping
    monkeypatch.setattr(diagonalization, "virtual_hopping", lambda *args: 0 * correction(*args))
    errors = [np.linalg.norm(each - converged) for each in (corrected, green(count))]
    assert errors[0] < 0.6 * errors[1]


def test_160_multiplets_give_im_sigma_within_two_percent():
    bath = Hybridization.semicircular(0.5)
    result = NRGSolver(weak(0.3), 0.05, n_keep=160, **QUICK).solve(bath)
    exact = second_order(bath, 0.3, 0.05)
    assert trapezoid(np.abs(rate_on_mesh(result)[0] - exact)) < 0.02 * trapezoid(exact)


@pytest.mark.slow
def test_two_uncoupled_orbitals_with_600_multiplets_equal_one_channel():
    levels, options = (-0.3, -0.45), {"Lambda": 6, "n_z": 4, **QUICK}
    both = Impurity(sum(0.8 * n(i, "up") * n(i, "dn") + levels[i] * n(i) for i in (0, 1)), 2)
    result = NRGSolver(both, 1e-3, n_keep=600, **options).solve(Hybridization(OMEGA, BANDS))
    assert result.diagnostics["self_energy_stretch"] == pytest.approx(1, abs=0.015)
    for i, level in enumerate(levels):
        bath = Hybridization(OMEGA, BANDS[:, i], band_edge=result.diagnostics["band_edge"])
        alone = NRGSolver(Anderson(0.8, level), 1e-3, **options).solve(bath)
        ours, theirs = (each.matsubara(100).green_raw for each in (result, alone))
        np.testing.assert_allclose(ours[:, 2 * i, 2 * i], theirs[:, 0, 0], rtol=0.015)
        assert result.quasiparticle_weight[2 * i] == pytest.approx(
            alone.quasiparticle_weight[0], rel=0.01
        )


@pytest.mark.slow
def test_a_decoupled_phonon_has_the_bose_number():
    model = Holstein(0.4, -0.2, 1e-6, 0.1)
    result = NRGSolver(model, 0.04, n_z=2, **QUICK).solve(Hybridization.flat(0.03))
    error = abs(result.phonon_number[0] - 1 / np.expm1(0.1 / 0.04))
    assert error < min(2 * result.errors["phonon_number"][0], 0.01 * result.phonon_number[0])
