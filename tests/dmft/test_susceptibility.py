"""The static lattice susceptibility, against closed forms, loops in a field and Monte Carlo."""

import logging

import numpy as np
import pytest
from scipy.special import expit
from typer.testing import CliRunner

from adanrg.dmft import (
    DMFT,
    Bethe,
    Solution,
    Square,
    Susceptibility,
    TightBinding,
    compressibility,
    lattice_vertex,
    ordering_temperature,
    susceptibility,
)
from adanrg.dmft.ordering.impurity_response import ImpurityResponse
from adanrg.interfaces.cli import app
from adanrg.solver import Anderson, Hybridization, InputError, Kanamori, NRGSolver, n

Q = np.array([[0, 0], [0.5, 0], [0.5, 0.5], [0.3125, 0.140625]])
CHAIN = {(0,): [[0, 0.7], [0.7, -0.6]], (1,): [[-0.2j, 0], [0.4, 0.1]]}


def solved(lattice, model, T, accuracy="default", **options):
    solver = NRGSolver(model, T, accuracy=accuracy, workers=1)
    return DMFT(lattice, solver, **options).run(), solver


def lindhard(hamiltonian, matrix, q, T, points=64):
    """Of one spin, from the eigenstates."""
    axes = np.meshgrid(*[np.arange(points) / points] * len(q), indexing="ij")
    k = 2 * np.pi * np.stack(axes, axis=-1).reshape(-1, len(q))
    (a, left), (b, right) = (np.linalg.eigh(hamiltonian(k + s)) for s in (2 * np.pi * q, 0))
    a, b = a[:, :, None] + 1e-6, b[:, None, :] - 1e-6
    elements = np.abs(left.conj().swapaxes(1, 2) @ matrix @ right) ** 2
    return (elements * (expit(-b / T) - expit(-a / T)) / (a - b)).sum() / len(k)


def square(k, t_prime=-0.2):
    x, y = np.cos(k).T
    return (-2 * (x + y) - 4 * t_prime * x * y)[:, None, None]


@pytest.fixture(scope="module")
def free():
    return solved(Square(1, -0.2), Anderson(0), 0.5, "draft", mu=-0.7)


def test_free_electrons_have_lindhards_function_and_a_killed_job_goes_on(
    free, tmp_path, monkeypatch, caplog
):
    (solution, solver), file, solve = free, tmp_path / "chi.h5", ImpurityResponse.to

    def dying(self, generator, change):
        return solve(self, generator, change) if change < 3 else 1 / 0

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):  # noqa: PT012
        patch.setattr(ImpurityResponse, "to", dying)
        susceptibility(solution, "spin", solver, checkpoint=file)
    with pytest.raises(InputError, match="not finished"):
        Susceptibility.load(file)
    with caplog.at_level(logging.INFO, "adanrg"):
        chi = susceptibility(solution, "spin", solver, checkpoint=file)
    assert "change 4 of" in next(line for line in caplog.messages if "change" in line)
    exact = [lindhard(lambda k: square(k) + 0.7, np.eye(1), q, 0.5) / 2 for q in Q]
    assert chi.at(Q) == pytest.approx(exact, rel=1e-3)
    assert Susceptibility.load(file).at(Q) == pytest.approx(chi.at(Q), rel=1e-12)
    assert chi.leading[1] >= chi.plane(16)[1].max() * (1 - 1e-6)
    with pytest.raises(InputError, match="another operator"):
        susceptibility(solution, "charge", solver, checkpoint=file)
    with pytest.raises(InputError, match="needs 2 components"):
        chi.at([[0.5, 0.5, 0.5]])


@pytest.mark.slow
def test_any_operator_of_a_cell_with_a_ligand_and_without_time_reversal():
    lattice = TightBinding(CHAIN, cell=[[2.0]], positions=[[0], [0.6]])
    options = {"mu": 0.1, "correlated": [[0]], "double_counting": 0.0}
    solution, solver = solved(lattice, Anderson(0), 0.2, **options)
    matrix, q = np.array([[1, 0.5j], [-0.5j, -2]]), np.array([0.375])
    phases = np.exp(2j * np.pi * q * np.array([[0, 0.15], [0.15, 0.3]]))
    # A field exp(i q x) takes k to k + q.
    exact = 2 * lindhard(
        lambda k: lattice.hamiltonian(k) - 0.1 * np.eye(2), matrix * phases, q, 0.2
    )
    assert susceptibility(solution, matrix, solver).at(q) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(
    ("solver", "options", "arguments", "message"),
    [
        (NRGSolver(Anderson(1)), {}, {}, "above zero"),
        (NRGSolver(Anderson(np.inf), 0.1), {}, {}, "finite U"),
        (NRGSolver(Anderson(1), 0.1), {"order": "ferromagnetic"}, {}, "paramagnetic"),
        (NRGSolver(Anderson(1), 0.1), {"disorder": [(0, 0.5), (1, 0.5)]}, {}, "disorder"),
        (NRGSolver(Anderson(1), 0.1), {}, {"q": [0.5]}, "needs 2 components"),
        (NRGSolver(Anderson(1), 0.1), {}, {"kind": "spins"}, "did you mean 'spin'"),
        (NRGSolver(Anderson(1), 0.1), {}, {"kind": n(0) * n(0)}, "one-body"),
        (NRGSolver(Anderson(1), 0.1), {}, {"kind": [[0, 1], [0, 0]]}, "Hermitian"),
        (NRGSolver(Anderson(1), 0.1), {"double_counting": "FLL"}, {"kind": "charge"}, "FLL"),
        (NRGSolver(Kanamori(2, 1, 0.1), 0.1), {}, {"kind": "pair"}, "Anderson"),
    ],
)
def test_what_the_method_cannot_take_is_refused_before_any_solve(
    solver, options, arguments, message, monkeypatch
):
    monkeypatch.delattr(DMFT, "run")
    with pytest.raises(InputError, match=message):
        ordering_temperature(DMFT(Square(), solver, mu=0.2, **options), **arguments)


@pytest.mark.slow
def test_the_doped_square_lattice_agrees_with_monte_carlo_past_its_instability():
    """The vertex of jaemolihm/fdDGAsolver.jl 2881f04f, in the Bethe-Salpeter equation."""
    solution, solver = solved(Square(1, -0.3), Anderson(5.6), 0.2, mu=2.18002)
    spin, charge = (susceptibility(solution, kind, solver) for kind in ("spin", "charge"))
    assert spin.at(Q[:2]) == pytest.approx([0.26683, 0.34540], rel=0.005)
    assert spin.leading[0] == pytest.approx([0.5, 0.5])
    assert 1 / spin.leading[1] == pytest.approx(-0.158, abs=0.01)
    assert charge.at(Q[:3]) == pytest.approx([0.11311, 0.11237, 0.11607], rel=0.005)
    assert spin.local == pytest.approx(solution.impurity.static_spin_susceptibility, rel=0.005)
    assert charge.local == pytest.approx(solution.impurity.static_charge_susceptibility, rel=0.005)
    assert charge.at(Q[0]) == pytest.approx(compressibility(solution, solver), rel=0.01)

    vertex = lattice_vertex(solution, 2, solver)
    for static in (spin, charge):
        zero, first = (
            susceptibility(solution, static.kind, frequency=m, vertex=vertex) for m in (0, 1)
        )
        assert 1 / zero.at(Q[:3]) == pytest.approx(1 / static.at(Q[:3]), rel=0.005, abs=0.005)
        assert abs(first.at(Q[0])) < 0.005 * first.local  # the total is conserved


@pytest.mark.slow
def test_free_electrons_at_a_matsubara_frequency(free, tmp_path):
    (solution, solver), file, q = free, tmp_path / "chi.h5", np.array([0.5, 0.125])
    chi = susceptibility(solution, "charge", solver, frequency=1, checkpoint=file)
    k = 2 * np.pi * np.indices((64, 64)).reshape(2, -1).T / 64
    a, b = square(k + 2 * np.pi * q) + 0.7, square(k) + 0.7
    exact = 2 * np.mean((expit(-b / 0.5) - expit(-a / 0.5)) / (a - b - 1j * np.pi)).real
    assert (chi.frequency, chi.at(q)) == (np.pi, pytest.approx(exact, rel=0.005))
    assert susceptibility(solution, "charge", frequency=1, checkpoint=file).at(q) == chi.at(q)
    for options in ({"frequency": 0}, {}):
        with pytest.raises(InputError, match="different problem"):
            susceptibility(solution, "charge", checkpoint=file, **options)
    other = solver.vertex(Hybridization.flat(0), 1, 1)
    for kind, options, cause in (
        ("pair", {"frequency": 0}, "spin"),
        ("spin", {"frequency": 0.3}, "an index"),
        ("spin", {"frequency": 0, "vertex": other}, "not that of"),
    ):
        with pytest.raises(InputError, match=cause):
            susceptibility(solution, kind, **options)


@pytest.mark.slow
def test_a_run_file_keeps_one_vertex_for_all_frequencies(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "run.toml").write_text("""
        model = {name = "Anderson", U = 1.5}
        solver = {temperature = 0.2, accuracy = "draft"}
        dmft = {mu = 0.5}
        response = {susceptibility = "spin", frequencies = [0, 1]}
    """)
    for arguments in (["dmft", "run.toml"], ["plot", "run.spin_1.h5"], ["dmft", "run.toml"]):
        assert CliRunner().invoke(app, arguments, catch_exceptions=False).exit_code == 0
        monkeypatch.setattr(NRGSolver, "vertex", None)
    static = susceptibility(Solution.load("run.h5"), "spin").at([[0], [0.5]])
    assert Susceptibility.load("run.spin_0.h5").at([[0], [0.5]]) == pytest.approx(static, rel=0.01)


@pytest.mark.slow
def test_a_cold_metal_answers_as_a_loop_in_a_field_does():
    solution, solver = solved(Bethe(), Anderson(2.0), 2e-3, mu=0.5)
    in_field = DMFT(Bethe(), solver.replace(model=Anderson(2.0, B=2e-3)), mu=0.5).run(solution)
    chi = susceptibility(solution, "spin", solver)
    assert chi.at([0]) == pytest.approx(-in_field.magnetization / 2e-3, rel=0.01)
    with pytest.raises(InputError, match="has no k"):
        chi.at([0.25])


@pytest.mark.slow
def test_weakly_bound_pairs_follow_the_random_phase_approximation():
    U, T = -0.3, 0.5
    solution, solver = solved(Square(1, -0.2), Anderson(U), T, "draft", mu=-0.7)
    k = 2 * np.pi * np.indices((64, 64)).reshape(2, -1).T / 64
    energies = square(k) + 0.7 + U * solution.filling / 2
    bare = np.mean(np.tanh(energies / (2 * T)) / (2 * energies))
    chi = susceptibility(solution, "pair", solver)
    assert chi.at([0, 0]) == pytest.approx(bare / (1 + U * bare), rel=0.005)


@pytest.mark.slow
def test_a_cell_of_two_sites_has_the_susceptibility_of_one():
    one, solver = solved(TightBinding({(1,): [[-0.5]]}), Anderson(1.5), 0.3, "draft", filling=0.8)
    hoppings = {(0,): [[0, -0.5], [-0.5, 0]], (1,): [[0, 0], [-0.5, 0]]}
    lattice = TightBinding(hoppings, cell=[[2.0]], positions=[[0], [1]])
    two = DMFT(lattice, solver, filling=1.6, correlated=[[0], [1]]).run()
    q = np.array([[0], [0.2], [0.5]])
    expected = susceptibility(one, "spin", solver).at(q)
    assert susceptibility(two, "spin", solver).at(2 * q) == pytest.approx(expected, rel=0.003)


@pytest.mark.slow
def test_no_order_is_said_with_its_temperature():
    loop = DMFT(Bethe(), NRGSolver(Anderson(0.2), 0.4, accuracy="draft", workers=1), mu=0.1)
    with pytest.raises(InputError, match=r"no such order down to T = 0\.4"):
        ordering_temperature(loop, [0.5], lowest=0.4)


@pytest.mark.slow
def test_two_orbitals_answer_as_a_loop_in_a_field_does():
    solution, solver = solved(Bethe(), Kanamori(2, 1.2, 0.2), 0.2, mu=1.0)
    in_field = solver.replace(model=Kanamori(2, 1.2, 0.2, B=0.01))
    moment = DMFT(Bethe(), in_field, mu=1.0).run(solution).magnetization
    assert susceptibility(solution, "spin", solver).at([0]) == pytest.approx(
        -moment / 0.01, rel=0.01
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too few states", "ignore:.*to meet its sum rules")
def test_orbital_order_is_the_same_along_every_axis_of_symmetric_orbitals():
    solution, solver = solved(Bethe(), Kanamori(2, 1.0, 0), 0.4, "draft", mu=0.8)
    along_z, along_x = (
        susceptibility(solution, operator, solver).at([[0], [0.5]])
        for operator in (n(0) - n(1), [[0, 1], [1, 0]])
    )
    assert along_x == pytest.approx(along_z, rel=0.01)
    # Without Hund's coupling, spin and orbital are alike too.
    spin = susceptibility(solution, "spin", solver).at([[0], [0.5]])
    assert along_z == pytest.approx(4 * spin, rel=0.02)


@pytest.mark.slow
def test_the_half_filled_square_lattice_agrees_with_monte_carlo():
    """From the same source as the doped one."""
    solution, solver = solved(Square(1), Anderson(2), 0.2, filling=1)
    for kind, values in (
        ("spin", [0.17241, 0.13621, 0.90314]),
        ("charge", [0.28251, 0.25528, 0.41814]),
    ):
        assert susceptibility(solution, kind, solver).at(Q[:3]) == pytest.approx(values, rel=0.005)
