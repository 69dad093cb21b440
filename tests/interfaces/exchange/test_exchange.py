"""`adanrg exchange`, with each host's side played by plain numpy."""

import ast
import itertools
from pathlib import Path

import numpy as np
import pytest
from paths import EXAMPLES
from processes import needs_mpi, run
from scipy.integrate import trapezoid
from scipy.special import entr, expit, softmax
from typer.testing import CliRunner

from adanrg.dmft import DMFT, Bethe
from adanrg.interfaces.cli import app
from adanrg.interfaces.exchange import edmft
from adanrg.solver import Anderson, Conventional, Hybridization, Kanamori, NRGSolver, Result

SETTINGS = {"Lambda": 4, "n_z": 2, "n_keep": 100, "workers": 1}
SOLVER = "[solver]\ntemperature = 0.02\n" + "".join(f"{k} = {v}\n" for k, v in SETTINGS.items())
ANDERSON = '[model]\nname = "Anderson"\nU = 1.0\n' + SOLVER
EDMFT, LJUBLJANA = '[host]\nname = "eDMFT"\n', '[host]\nname = "Ljubljana"\n'
W = 0.05 * np.sinh(np.linspace(-5.5, 5.5, 601))


def bethe(z):
    z = z + 1e-300j
    return 2 * (z - np.sqrt(z - 1) * np.sqrt(z + 1))


@pytest.fixture
def exchange(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("imp").mkdir()

    def invoke(text, *options, status=0):
        Path("run.toml").write_text(text)
        arguments = ["exchange", "run.toml", "imp", *options]
        done = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert done.exit_code == status, done.output
        return done.output

    return invoke


def write_edmft(omega, deltas, levels, double_counting=0.4):
    np.savetxt("imp/Delta.imp", np.column_stack([omega, np.column_stack(deltas).view(float)]))
    rows = {"Eimp": np.add(levels, double_counting), "Overlap": np.ones(len(levels))}
    rows["Edc"] = np.full(len(levels), double_counting)
    lines = ("".join(f"{x:15.10f} " for x in row) + f" # {name}\n" for name, row in rows.items())
    Path("imp/Eimp.inp").write_text("".join(lines))


def pairs(name):
    table = np.loadtxt(f"imp/{name}")
    return table[:, 0], table[:, 1::2] + 1j * table[:, 2::2]


def assert_same_curves(means, values):
    """Means over cells differ from point values only at the sharp edges of the band."""
    assert np.quantile(np.abs(means / values - 1), 0.9, axis=0).max() < 2e-3
    assert trapezoid(np.abs(means - values), W, axis=0).max() < 0.03


def test_edmft_files_obey_its_dyson_equation_for_each_spin(exchange):
    deltas, levels = [0.25 * bethe(W), 0.15 * bethe(W - 0.1)], np.array([-0.45, -0.2])
    write_edmft(W, deltas, levels)
    assert "set [host] double_counting" in exchange(ANDERSON + EDMFT)
    (omega, sigma), (_, green) = pairs("Sig.out"), pairs("Gf.out")
    np.testing.assert_array_equal(omega, W)
    expected = 1 / (W[:, None] - levels - np.column_stack(deltas) - sigma)
    assert_same_curves(green, expected)
    np.testing.assert_allclose(trapezoid(-green.imag / np.pi, W, axis=0), 1, atol=5e-3)
    np.testing.assert_allclose(pairs("sig.out")[1], sigma - 0.4, atol=1e-14)
    lines = Path("imp/sig.out").read_text().splitlines()
    static, double_counting = (ast.literal_eval(line.split("= ")[1]) for line in lines[:2])
    assert (lines[0][:7], lines[1][:6], double_counting) == ("# s_oo=", "# Edc=", [0.4, 0.4])
    # Hartree: U times the other spin's occupation.
    np.testing.assert_allclose(static, Result.load("imp/adanrg.h5").occupation[::-1], atol=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too few states")
def test_edmft_components_reach_their_orbitals(exchange):
    model = '[model]\nname = "Kanamori"\norbitals = 2\nU = 0\nJ = 0\neps = [0, 0.1]\n' + SOLVER
    deltas, levels = [0.25 * bethe(W), 0.3 * bethe(W)], np.array([-0.2, 0.1])
    write_edmft(W, deltas, levels)
    text = model.replace("n_keep = 100", "n_keep = 30").replace("0.02", "0.2") + EDMFT
    assert "one-body part" in exchange(text + "components = [2, 1]")
    np.testing.assert_allclose(pairs("Sig.out")[1], np.tile([0.1, 0], (len(W), 1)), atol=1e-9)
    expected = 1 / (W[:, None] - levels - [0.1, 0] - np.column_stack(deltas))
    assert_same_curves(pairs("Gf.out")[1], expected)


def short_mesh(temperature, count):
    """The first frequencies, and logarithmically spaced ones up to the last, to 8 decimals."""
    n = np.unique(np.append(np.arange(30), np.geomspace(30, count - 1, 30).round()))
    return ((2 * n + 1) * np.pi * temperature).round(8)


def tagged_energies():
    """As eDMFT reads them, but in eV."""
    lines = Path("imp/Eorb.dat").read_text().splitlines()
    return {line[:6]: float(line[6:]) * 13.60569193 for line in lines if line[0] != "#"}


@pytest.fixture(scope="module")
def direct():
    solver = NRGSolver(Anderson(1, -0.3), 0.02, susceptibilities=False, **SETTINGS)
    return solver.solve(Hybridization.semicircular(0.5)).matsubara(801)


def test_edmft_gets_its_full_matsubara_mesh_back(exchange, direct):
    nu = short_mesh(0.02, 801)
    write_edmft(nu, [0.25 * bethe(1j * nu)], [-0.3])
    exchange(ANDERSON + EDMFT)
    sigma = direct.self_energy
    for name, expected in (("Gf.out", direct.green), ("Sig.out", sigma), ("sig.out", sigma - 0.4)):
        omega, values = pairs(name)
        np.testing.assert_allclose(omega, np.pi * 0.02 * np.arange(1, 1602, 2), rtol=1e-9)
        np.testing.assert_allclose(values[:, 0], expected[:, 0, 0], atol=5e-3)
    assert "temperature 0.02," in exchange(ANDERSON.replace("0.02", "0.03") + EDMFT, status=2)


def test_a_long_mesh_is_counted_right_from_few_digits():
    full = edmft._full_mesh(short_mesh(1e-4, 480_000))
    np.testing.assert_allclose(full, np.pi * 1e-4 * np.arange(1, 960_000, 2), rtol=1e-9)


def test_edmft_gets_sigma_where_it_evaluates_its_lattice(exchange, direct):
    omega = np.linspace(-6, 6, 241)
    z = omega + 0.1j
    write_edmft(omega, [0.25 * bethe(z)], [-0.3])
    text = ANDERSON + "susceptibilities = false\n" + EDMFT + "eta = 0.1"
    exchange(text)
    sigma, green = pairs("Sig.out")[1][:, 0], pairs("Gf.out")[1][:, 0]
    np.testing.assert_allclose(green, 1 / (z + 0.3 - 0.25 * bethe(z) - sigma), atol=2e-3)
    # At omega = 0 this is a point of the imaginary axis, where no broadening enters.
    expected = np.interp(0.1, direct.omega, direct.self_energy[:, 0, 0])
    assert sigma[120] == pytest.approx(expected, abs=5e-3)
    assert expected.imag < -0.025


def test_edmft_energies_equal_exact_diagonalization(exchange):
    T, U, eps, V, bath_level, levels = 0.2, 1.0, 0.15, 0.4, 0.25, np.array([-0.7, -0.4])
    nu = short_mesh(T, 300)
    write_edmft(nu, [V**2 / (1j * nu - bath_level)] * 2, levels, double_counting=0.6)
    exchange(ANDERSON.replace("0.02", "0.2").replace("U =", f"eps = {eps}\nU =") + EDMFT)

    factors = [[np.diag([1, -1])] * i + [np.eye(2, k=1)] + [np.eye(2)] * (3 - i) for i in range(4)]
    c = [[*itertools.accumulate(each, np.kron)][-1] for each in factors]
    n = [each.T @ each for each in c]
    local, one_body = U * n[0] @ n[1] + eps * (n[0] + n[1]), levels[0] * n[0] + levels[1] * n[1]
    hopping = V * (c[0].T @ c[2] + c[1].T @ c[3])
    total = local + one_body + hopping + hopping.T + bath_level * (n[2] + n[3])
    energies, states = np.linalg.eigh(total)
    p = softmax(-energies / T)

    def mean(operator):
        return p @ np.diag(states.T @ operator @ states)

    internal = mean(total) - 2 * bath_level * expit(-bath_level / T)
    # Phi + T S = E - Tr ln(-G) + Tr(Sigma G), by a plain sum with free levels as the reference.
    z, functional = 1j * np.pi * T * np.arange(1, 40_000, 2), internal
    for spin, level in enumerate(levels):
        weights = (states.T @ c[spin] @ states) ** 2 * (p[:, None] + p)
        green = (weights / (z[:, None, None] + energies[:, None] - energies)).sum(axis=(1, 2))
        sigma = z - level - V**2 / (z - bath_level) - 1 / green
        static = eps + U * mean(n[1 - spin])
        functional -= 2 * T * np.log(np.abs(green * (z - level - static))).sum()
        functional += T * np.logaddexp(0, -(level + static) / T)
        functional += 2 * T * (sigma * green).real.sum() + static / 2
    expected = {":IEORB": mean(local), ":XEORB": functional, ":ZEORB": internal - mean(one_body)}
    counted_twice = 0.6 * mean(n[0] + n[1])
    expected = {tag: value - counted_twice for tag, value in expected.items()}
    assert tagged_energies() == pytest.approx(expected, abs=1e-4)
    assert f"TrSigmaG={mean(local):.8f}"[:-3] in Path("imp/Gf.out").read_text()


def test_edmft_energies_of_a_free_level_in_a_band(exchange):
    write_edmft(W, [0.25 * bethe(W)], [0.0], double_counting=0)
    free = ANDERSON.replace("1.0", "0").replace("0.02", "0.2").replace("n_z = 2", "n_z = 1")
    exchange(free + "sites = 1\nsusceptibilities = false\n" + EDMFT + "eta = 0")
    # One more site on a half-infinite chain adds the states of a site of the bulk.
    energies = np.cos(np.pi * (np.arange(200) + 0.5) / 200)
    filled = expit(-energies / 0.2)
    entropy = 2 * np.mean(entr(filled) + entr(1 - filled))
    expected = {":IEORB": 0, ":XEORB": 0.2 * entropy, ":ZEORB": 2 * np.mean(energies * filled)}
    assert tagged_energies() == pytest.approx(expected, abs=5e-4)


@pytest.mark.parametrize("name", ["Ac.inp", "Delta.imp"])
def test_a_shared_component_does_not_couple_its_orbitals(tmp_path, name):
    nu, squares = (2 * np.arange(100) + 1) * np.pi * 0.02, np.array([0.09, 0.04])
    delta = squares / (1j * nu[:, None] - [0.3, -0.5])
    table = [nu, delta.view(float)]
    if name == "Ac.inp":
        delta, table = (
            np.outer(bethe(1j * nu), squares),
            [W, np.outer(-bethe(W).imag, squares) / np.pi],
        )
    np.savetxt(tmp_path / name, np.column_stack(table))
    (tmp_path / "Eimp.inp").write_text("1 2\n1 1\n0.5 0.5\n")
    solver = NRGSolver(Kanamori(3, 1, 0.1), 0.02)
    bath = (
        edmft.EDMFT(components=[2, 1, 2], eta=0, double_counting="fixed")
        .read(tmp_path, solver)
        .bath
    )
    assert bath.is_diagonal
    np.testing.assert_allclose(bath.delta(1j * nu), delta[:, [1, 0, 1]], atol=1e-3)
    np.testing.assert_allclose(bath.onsite, [1.5, 0.5, 1.5], atol=1e-3)


def test_ljubljana_files_obey_its_dyson_equation(exchange):
    delta = 0.25 * bethe(W)
    np.savetxt("imp/Delta.dat", np.column_stack([W, -delta.imag]))
    Path("imp/param.mu").write_text("0.4\n")
    Path("imp/param.eps").write_text("0.1")
    Path("res").mkdir()
    exchange(ANDERSON + LJUBLJANA, "--output", "res")
    read = {file.stem: np.loadtxt(file)[:, 1] for file in Path("res").glob("*.dat")}
    green = 1 / (W + 0.4 - 0.1 - delta - read["resigma"] - 1j * read["imsigma"])
    assert trapezoid(np.abs(read["c-reG"] + 1j * read["c-imG"] + green / np.pi), W) < 5e-3
    assert trapezoid(read["c-self"], W) == pytest.approx(1, abs=5e-3)
    assert read["imsigma"].min() < -0.05
    # The scripts publish a cycle only with these, and their estimator must find the same Sigma.
    G, F, I = (-np.pi * (read[f"c-re{x}"] + 1j * read[f"c-im{x}"]) for x in "GFI")  # noqa: E741
    for name in ("custom", "custom.avg", "customfdm", "customfdm.avg"):
        values = np.genfromtxt(f"res/{name}", names=True)
        sigma = values["SigmaHd"] + I - F**2 / G
        np.testing.assert_allclose(sigma, read["resigma"] + 1j * read["imsigma"], atol=1e-12)
    filled = expit(-W / 0.02)
    filling, potential = (trapezoid(read[x] * filled, W) for x in ("c-imG", "c-imF"))
    expected = {"n_d": 2 * filling, "n_d_ud": potential, "Hpot": potential, "SigmaHd": filling}
    expected |= {"T": 0.02, "Himp": potential - 0.3 * 2 * filling}
    assert {name: values[name] for name in expected} == pytest.approx(expected, abs=0.01)


@pytest.mark.slow
def test_the_doped_bath_of_nrg_ljubljana_gives_its_occupation(exchange, reference):
    Path("imp/Delta.dat").write_bytes((reference / "doped_bethe.dat").read_bytes())
    exchange(ANDERSON.replace("1.0", "2.0").replace("0.02", "1e-4") + LJUBLJANA + "mu = 0.40919")
    omega, spectral = np.loadtxt("imp/c-self.dat", unpack=True)
    assert 2 * trapezoid(spectral * (omega < 0), omega) == pytest.approx(0.79963, abs=0.02)


@pytest.mark.parametrize("name", ["edmft.toml", "ljubljana.toml"])
def test_the_examples_are_valid(exchange, monkeypatch, name):
    write_edmft(W, [0.25 * bethe(W)], [-2])
    np.savetxt("imp/Delta.dat", np.column_stack([W, -0.25 * bethe(W).imag]))
    Path("imp/param.mu").write_text("1")
    monkeypatch.chdir("imp")
    example = EXAMPLES / "hosts" / name
    done = CliRunner().invoke(app, ["estimate", str(example)], catch_exceptions=False)
    assert (done.exit_code, "601 real frequencies" in done.output) == (0, True)


@needs_mpi
@pytest.mark.slow
def test_one_rank_speaks_and_writes(exchange, tmp_path):
    write_edmft(W, [0.25 * bethe(W)], [-0.3])
    exchange(ANDERSON + EDMFT)
    done = run("adanrg", "exchange", "run.toml", "imp", "-o", ".", folder=tmp_path, ranks=2)
    assert (done.returncode, done.stdout.count("real frequencies")) == (0, 1), done.stderr
    np.testing.assert_allclose(np.loadtxt("sig.out"), np.loadtxt("imp/sig.out"), atol=1e-9)


@pytest.mark.slow
def test_a_host_loop_through_files_finds_our_own_solution(exchange):
    Path("imp/param.mu").write_text("0.3\n")
    gamma, text = -0.25 * bethe(W).imag, ANDERSON + '[broadening]\nname = "Conventional"\n'
    for _ in range(12):
        np.savetxt("imp/Delta.dat", np.column_stack([W, gamma]))
        exchange(text + LJUBLJANA)
        real, imaginary = (np.loadtxt(f"imp/{part}sigma.dat")[:, 1] for part in ("re", "im"))
        before, gamma = gamma, -0.25 * bethe(W + 0.3 - real - 1j * imaginary).imag
    assert trapezoid(np.abs(gamma - before), W) < 1e-3
    solver = NRGSolver(Anderson(1), 0.02, broadening=Conventional(), **SETTINGS)
    own = DMFT(Bethe(), solver, mu=0.3).run().impurity.matsubara(1).self_energy[0, 0, 0]
    theirs = Result.load("imp/adanrg.h5").matsubara(1).self_energy[0, 0, 0]
    assert abs(theirs - own) < 0.005 * abs(own)


@pytest.mark.parametrize(
    ("text", "file", "content", "message"),
    [
        (EDMFT, "Eimp.inp", "0 0\n1 1\n0 0\n", "each with 1 number"),
        (EDMFT, "Eimp.inp", "0\n1\n", "3 rows"),
        (EDMFT, "Eimp.inp", "0\n0\n0\n", "off-diagonal"),
        (EDMFT, "Delta.imp", "-1 0 1\n1 0 1\n", "not causal"),
        (EDMFT, "Delta.imp", "", "is empty"),
        (EDMFT, "Delta.imp", "0.06283 0 -1\n0.25 0 -0.5\n", "0.25 is no odd multiple"),
        (EDMFT, "Delta.imp", "0.06283 0 -1\n1e9 0 -0.5\n", "beyond the limit"),
        (EDMFT + "components = [2]", "", "", "components must give one"),
        (EDMFT + 'delta = "Sig.out"\neta = 0', "Sig.out", "-1 0 -1\n1 0 -1\n", "is an input"),
        (EDMFT + "band_edge = -1", "", "", "[host] band_edge"),
        (LJUBLJANA, "Delta.dat", "-1 1\n1 1\n", "chemical potential is missing"),
        (LJUBLJANA + "mu = 0", "Delta.dat", "-1 -1\n1 -1\n", "not causal"),
    ],
)
def test_bad_input_gives_one_line_and_changes_no_file(exchange, text, file, content, message):
    write_edmft(W, [0.25 * bethe(W)], [0])
    Path("imp/Gf.out").write_text("earlier")
    Path("imp", file or "other").write_text(content)
    before = {path: path.read_bytes() for path in Path("imp").iterdir()}
    (line,) = exchange(ANDERSON + text, status=2).splitlines()
    assert message in line
    assert {path: path.read_bytes() for path in Path("imp").iterdir()} == before


def test_pairing_terms_give_the_self_energy_of_the_normal_part(exchange):
    write_edmft(W, [0.25 * bethe(W)], [0])
    terms = "0.3 * c(0, up) * c(0, dn) + h.c."
    exchange(
        f'[model]\nname = "Impurity"\norbitals = 1\nhamiltonian = "{terms}"\n' + SOLVER + EDMFT
    )
    omega, real, imaginary = np.loadtxt("imp/Sig.out").T[:3]
    inside = np.abs(omega) < 0.7
    exact = 0.09 / (omega - 0.25 * bethe(omega))
    np.testing.assert_allclose((real + 1j * imaginary)[inside], exact[inside], atol=0.01)
