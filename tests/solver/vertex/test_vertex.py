"""The vertex against closed forms, exact diagonalization, perturbation theory and identities."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.special import digamma
from two_particle import Star, of_the_atom
from typer.testing import CliRunner

from adanrg.interfaces.cli import app
from adanrg.interfaces.triqs import write_g2
from adanrg.solver import (
    Anderson,
    Holstein,
    Hybridization,
    Impurity,
    InputError,
    Kanamori,
    Kondo,
    NRGSolver,
    Vertex,
    c,
)

OMEGA = np.linspace(-1, 1, 201)
BAND = Hybridization(OMEGA, 0.4 * np.sqrt(1 - OMEGA**2) * (1 + 0.3 * OMEGA))
ATOM = Hybridization.flat(0)


@pytest.mark.parametrize(("U", "T"), [(1.3, 0.2), pytest.param(3, 0.02, marks=pytest.mark.slow)])
def test_the_hubbard_atom_out_to_the_corners(U, T):
    vertex = NRGSolver(Anderson(U, -U / 2), T).vertex(ATOM, 24, 3)
    same, other = of_the_atom(U, T, vertex.nu, vertex.omega)
    for found, exact in ((vertex.spin, same - other), (vertex.charge, same + other)):
        np.testing.assert_allclose(found, exact, 1e-4, 1e-4 * U)


@pytest.mark.slow
@pytest.mark.parametrize("B", [0, 0.3])
def test_a_short_chain_against_exact_diagonalization(B, tmp_path):
    levels, couplings, T = [-0.4, 0.3][: 2 - bool(B)], [0.4, 0.3][: 2 - bool(B)], 0.1
    vertex = NRGSolver(Anderson(2, -0.6, B), T).vertex(
        Hybridization.from_poles(levels, couplings), 6, 3
    )
    star, (up, dn) = Star(2, -0.6, B, levels, couplings, T), (0, 1)
    random, nu, omega = np.random.default_rng(0), vertex.nu, vertex.omega
    places = [(0, 1, 0, 6, 6), (1, 0, 1, 5, 5), (0, 0, 2, 11, 0), (1, 1, 0, 7, 9), (0, 1, 1, 7, 6)]
    for one, other, m, i, j in places + random.integers([2, 2, 3, 12, 12], size=(6, 5)).tolist():
        exact = star.vertex(one, other, omega[m], nu[i], nu[j])
        assert vertex.by_spin[one, other, m, i, j] == pytest.approx(exact, rel=1e-5, abs=1e-5)

    d = star.d
    for m, i in ((0, 6), (0, 1), (2, 4)):
        for name, signs in (("spin", (1, -1)), ("charge", (1, 1))):
            source, exact = sum(x * d[s].T @ d[s] for s, x in enumerate(signs)), 0
            for s, sign in enumerate(signs):
                whole = star.correlator([d[s].T, d[s], source], [-nu[i], nu[i] + omega[m]], 2)
                mean = star.correlator([source], [], 0)
                exact += sign * (whole - (m == 0) * star.green(s, nu[i]) * mean / T) / 2
            assert vertex.three_point[name][m, i] == pytest.approx(exact, abs=1e-6)
        pair = d[up].T @ d[dn].T
        both = omega[m] - nu[i], nu[i]
        exact = np.mean([star.correlator([d[dn], d[up], pair], both[::s], 2) for s in (1, -1)])
        assert vertex.three_point["pair"][m, i] == pytest.approx(exact, abs=1e-6)
        exact = star.correlator([pair.T, pair], [omega[m]], 0)
        assert vertex.susceptibilities["pair"][m] == pytest.approx(exact, abs=1e-6)

    # TPRF's definition: exp(-i nu_1 tau_1 + i nu_2 tau_2 - i nu_3 tau_3 + i nu_4 tau_4).
    write_g2(tmp_path / "triqs.h5", "G2", vertex)
    with h5py.File(tmp_path / "triqs.h5") as file:
        for (one, other), name in {(0, 0): "up_up", (1, 0): "dn_up"}.items():
            for m, i, j in ((0, 6, 6), (-1, 4, 7), (2, 3, 3)):
                w, legs = 2 * np.pi * T * m, [d[one].T, d[one], d[other].T, d[other]]
                exact = star.correlator(legs, [-nu[i], nu[i] + w, -nu[j] - w], 4)
                found = complex(*file[f"G2/{name}/data"][2 + m, i, j, 0, 0, 0, 0])
                assert found == pytest.approx(exact, abs=1e-5)


@pytest.mark.slow
def test_a_phonon_gives_its_retarded_attraction():
    g, frequency = 0.02, 0.5
    vertex = NRGSolver(Holstein(0, 0.1, g, frequency, boson_levels=8), 0.1).vertex(ATOM, 3, 2)
    exchange, direct = (
        -2 * g**2 * frequency / (frequency**2 + w**2)
        for w in (vertex.nu[:, None] - vertex.nu, vertex.omega[:, None, None])
    )
    np.testing.assert_allclose(
        vertex.charge, 2 * direct - exchange, atol=0.03 * 2 * g**2 / frequency
    )


@pytest.mark.slow
def test_weak_coupling_beyond_u():
    """In a wide band at half filling, with its bubble in closed form."""
    U, gamma, T = 0.002, 0.1, 0.04
    vertex = NRGSolver(Anderson(U, -U / 2), T, n_z=2, n_keep=100).vertex(
        Hybridization.flat(gamma, 30), 6, 2
    )

    def bubble(w):
        w = np.abs(w) + 1e-6
        change = digamma(0.5 + (gamma + w) / (2 * np.pi * T)) - digamma(
            0.5 + gamma / (2 * np.pi * T)
        )
        return 2 * gamma * change / (np.pi * w * (w + 2 * gamma))

    w, nu, other = np.meshgrid(vertex.omega, vertex.nu, vertex.nu, indexing="ij")
    same, opposite = bubble(nu - other) - bubble(w), bubble(nu - other) - bubble(nu + other + w)
    for found, exact in ((vertex.spin + U, same - opposite), (vertex.charge - U, same + opposite)):
        np.testing.assert_allclose(found / U**2, exact, atol=0.02 * bubble(0))


@pytest.fixture(scope="module")
def doped():
    solver = NRGSolver(
        Anderson(2, -0.6),
        0.04,
        correlators={"pair": c(0, "dn") * c(0, "up"), "charge": "n(0)", "spin": "spin(0).z"},
    )
    return solver.vertex(BAND, 40, 3), solver.solve(BAND).matsubara(43)


@pytest.mark.slow
def test_crossing_symmetry(doped):
    vertex = doped[0]
    i, m, shift = np.meshgrid(np.arange(78), np.arange(3), np.arange(3), indexing="ij")
    spin, charge = (table[shift, i, i + m] for table in (vertex.spin, vertex.charge))
    np.testing.assert_allclose(vertex.charge[m, i, i + shift], -(charge + 3 * spin) / 2, 0.01, 0.01)
    np.testing.assert_allclose(vertex.spin[m, i, i + shift], (spin - charge) / 2, 0.01, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("channel", ["spin", "charge"])
def test_wards_identity_and_the_sums_of_the_vertex(doped, channel):
    (vertex, values), T = doped, 0.04
    sigma, delta = values.self_energy[:, 0, 0], BAND.delta(1j * values.omega)
    sigma, delta = (np.append(each[39::-1].conj(), each) for each in (sigma, delta))
    table, triangle, green = getattr(vertex, channel), vertex.triangles[channel], vertex.green[0]
    for m in (1, 2):
        kernel = T * green[:80] * green[m : 80 + m] * (delta[m : 80 + m] - delta[:80])
        change = table[m] @ kernel - 1j * vertex.omega[m] * (triangle[m] - 1)
        exact = sigma[m : 80 + m] - sigma[:80]
        np.testing.assert_allclose(change, exact, atol=0.01 * np.abs(exact).max())
    # Beyond the box, the triangle is constant and G is 1 / i nu.
    tail = 2 / (2 * np.pi) ** 2 / T / 40
    factor, exact = {"spin": 0.5, "charge": 2}[channel], -values.correlators[channel][:3].real
    total = T * vertex.three_point[channel].sum(axis=1) + tail * triangle[:, [0, -1]].mean(axis=1)
    np.testing.assert_allclose(factor * total.real, exact, rtol=0.01)
    np.testing.assert_allclose(vertex.susceptibilities[channel], exact, rtol=0.01)
    inner = 1 + T * table[0] @ green[:80] ** 2 - tail * table[0][:, [0, -1]].mean(axis=1)
    np.testing.assert_allclose(
        inner[30:50], triangle[0, 30:50], atol=0.01 * np.abs(triangle[0]).max()
    )


@pytest.mark.slow
def test_the_errors_cover_a_coarser_vertex(doped):
    vertex, draft = (
        doped[0],
        NRGSolver(Anderson(2, -0.6), 0.04, accuracy="draft").vertex(BAND, 40, 1),
    )
    assert np.mean(np.abs(draft.spin - vertex.spin[:1]) < 2 * draft.errors["spin"]) > 0.9
    assert np.median(vertex.errors["spin"] / np.abs(vertex.spin)) < 0.01
    np.testing.assert_allclose(
        vertex.susceptibilities["pair"], -doped[1].correlators["pair"][:3], rtol=0.01
    )


@pytest.mark.parametrize(
    ("model", "T", "bath", "box", "cause"),
    [
        (Kanamori(2, 1, 0.1), 0.1, BAND, (), "one orbital"),
        (Kondo(0.3), 0.1, BAND, (), "one orbital"),
        (Anderson(1), 0.1, Hybridization.bcs(0.1, 0.1), (), "normal bath"),
        (Anderson(1), 0, BAND, (), "lowest_frequency"),
        (Anderson(np.inf), 0.1, BAND, (), "finite U"),
        (Anderson(1, B=[0.1, 0, 0]), 0.1, BAND, (), "conserve S_z"),
        (
            Impurity("a_dag(0) * a(0) * (1 + n(0, up) * n(0, dn))", 1, boson_levels=2),
            0.1,
            BAND,
            (),
            "boson",
        ),
        (Anderson(1), 0.1, BAND, (0,), "fermionic must"),
        (Anderson(1), 0.1, BAND, (2000, 100), "does not fit"),
    ],
)
def test_what_it_cannot_do_is_refused_before_any_work(model, T, bath, box, cause, monkeypatch):
    monkeypatch.setattr("adanrg.solver.vertex.job.diagonalized", None)
    with pytest.raises(InputError, match=cause):
        NRGSolver(model, T).vertex(bath, *box)


@pytest.mark.slow
def test_from_a_run_file(tmp_path, monkeypatch):
    def adanrg(*arguments, status=0):
        done = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert done.exit_code == status, done.output
        return done.output

    monkeypatch.chdir(tmp_path)
    text = """
        model = {name = "Anderson", U = 0}
        hybridization = {name = "flat", gamma = 0.3}
        solver = {temperature = 0, lowest_frequency = 0.5, n_z = 1}
        vertex = {fermionic = 2, triqs = "g2.h5"}
    """
    Path("run.toml").write_text(text)
    assert "about" in adanrg("estimate", "run.toml")
    for _ in range(2):
        assert "wrote G2_iw_ph" in adanrg("vertex", "run.toml")
    vertex = Vertex.load("run.h5")
    assert (vertex.temperature, vertex.spin.shape) == (0.5, (2, 4, 4))
    np.testing.assert_allclose(vertex.by_spin, 0, atol=1e-12)
    assert "F_spin" in adanrg("info", "run.h5")
    adanrg("plot", "run.h5")
    adanrg("export", "run.h5")
    np.testing.assert_allclose(np.loadtxt("run.triangles.dat")[:, 2], np.ones(8))
    Path("run.toml").write_text(text.replace("U = 0", "U = 1"))
    assert "different problem" in adanrg("vertex", "run.toml", status=2)
