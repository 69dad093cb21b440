"""What eDMFT says outside Delta.imp: orbitals left out, its broadening and its double counting."""

import ast
from pathlib import Path

import numpy as np
import pytest
from baths import semicircle

from adanrg.dmft import DMFT, Bethe
from adanrg.interfaces.exchange.edmft import EDMFT
from adanrg.solver import (
    Anderson,
    Coulomb,
    HubbardHund,
    Hybridization,
    Impurity,
    InputError,
    InputNotice,
    Kanamori,
    NRGSolver,
)

pytestmark = pytest.mark.filterwarnings("ignore::adanrg.solver.InputNotice")

T, COARSE = 0.05, {"Lambda": 6, "n_z": 2, "n_keep": 60, "workers": 1, "susceptibilities": False}
NU, REAL = np.pi * T * np.arange(1, 400, 2), np.linspace(-4, 4, 321)
INDMFL = "-10 10 1 5  # window\n\n1 0 {} 200 -3.0 1.0  # matsubara, broadenings\n1  # atoms\n"
PARAMS = """
DCs = '{}'  # the scheme
iparams0 = {{"U": [9.0, "# another impurity"], "J": [0.9, ""]}}
iparams1 = {{"U": [3.0, "# F0"], "J": [0.4, ""], "beta": [1 / 0.05, ""], "nf0": [2, ""], "l": [2]}}
"""


@pytest.fixture(autouse=True)
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("imp.1").mkdir()


def request(model, levels=(-0.3,), edc=(0.4,), omega=NU, z=1j * NU, **keys):
    deltas = np.column_stack([semicircle(z) * (1 + i) for i in range(len(levels))])
    np.savetxt("imp.1/Delta.imp", np.column_stack([omega, deltas.view(float)]), "%.8f")
    np.savetxt("imp.1/Eimp.inp", [np.add(levels, edc), np.ones(len(edc)), edc])
    return EDMFT(**keys).read(Path("imp.1"), NRGSolver(model, T, **COARSE))


def answered(request):
    result = request.solver.solve(request.bath)
    return result, request.answer(result)


def pairs(text):
    return np.loadtxt(text.splitlines())[:, 1:].copy().view(complex)


def constants(text):
    return [ast.literal_eval(line.split("= ")[1]) for line in text.splitlines()[:2]]


@pytest.fixture(scope="module")
def direct():
    return NRGSolver(Anderson(2, -0.3), T, **COARSE).solve(Hybridization.semicircular(1.0))


@pytest.mark.parametrize("model", [Kanamori(2, 2, 0.3), Anderson(2)])
def test_an_orbital_that_is_left_out_adds_nothing_to_the_lattice(model, direct):
    Path("params.dat").write_text(PARAMS.format("FLL"))
    result, files = answered(request(model, (2001, -0.3), (-2000, 0.4)))
    assert result.model.orbitals == 1
    static, edc = constants(files["sig.out"])
    assert static[0] == edc[0] == -2000
    assert not pairs(files["sig.out"])[:, 0].any()
    assert not pairs(files["Gf.out"])[:, 0].any()
    expected = direct.matsubara(len(NU)).self_energy[:, 0, 0]
    np.testing.assert_allclose(pairs(files["sig.out"])[:, 1] + edc[1], expected, atol=0.01)


TENSOR = np.einsum("ac,bd,ab->abcd", np.eye(3), np.eye(3), [[3, 1, 2], [1, 4, 5], [2, 5, 6]])


@pytest.mark.parametrize(
    "model",
    [
        Kanamori(3, 2, 0.3, eps=[0.1, 0.2, 0.3], U_prime=1.1),
        HubbardHund(3, 2, 0.3, B=0.1),
        Coulomb(TENSOR, eps=np.diag(np.arange(6.0))),
    ],
)
def test_the_kept_orbitals_have_the_levels_of_the_whole_shell_with_the_others_empty(model):
    def hamiltonian(model):
        return model.interaction() + model.space.bilinear(model.one_body())

    found = request(model, (0, 2000), (0, -2000), REAL, REAL, components=[1, 2, 1]).solver.model
    empty = ~model.space.occupations[:, 2:4].any(axis=1)
    np.testing.assert_allclose(hamiltonian(found), hamiltonian(model)[empty][:, empty], atol=1e-13)


def test_sigind_tells_a_kept_doublet_from_one_orbital_of_two():
    arguments = Kanamori(2, 2, 0.3), (-0.3, 2001), (0.4, -2000), REAL, REAL
    with pytest.warns(InputNotice, match="leaves out 1 of the model's 2"):
        assert request(*arguments).solver.model.orbitals == 1
    rows = "\n".join(" ".join(map(str, row)) for row in np.diag([2, 2, 3, 3, 3]))
    Path("a.indmfi").write_text(f"2  # blocks\n1  # size\n1\n5  # size\n{rows}\n")
    assert request(*arguments).solver.model.orbitals == 2


def test_the_broadening_on_matsubara_frequencies_is_undone():
    eta, exact = 2 * np.pi * T, request(Anderson(2))
    Path("a.indmfl").write_text(INDMFL.format(eta))
    found = request(Anderson(2), z=1j * (NU + eta))
    np.testing.assert_allclose(found.bath.delta(1j * NU), semicircle(1j * NU), rtol=0.01)
    files, expected = answered(found)[1], pairs(answered(exact)[1]["Sig.out"])
    np.testing.assert_allclose(pairs(files["Sig.out"]), expected, atol=5e-3)
    # The lattice step shifts each frequency, here to the next one.
    np.testing.assert_allclose(pairs(files["sig.out"])[:-1] + 0.4, expected[1:], atol=5e-3)


@pytest.mark.slow
def test_a_loop_with_a_broadened_lattice_step_finds_the_solution_without_it():
    eta, mu = np.pi * T, 0.6
    Path("a.indmfl").write_text(INDMFL.format(eta))
    sigma = np.ones(len(NU))
    for _ in range(10):
        asked = request(Anderson(2), (-mu,), (0,), z=1j * (NU + eta) + mu - sigma)
        files = answered(asked)[1]
        sigma = pairs(files["sig.out"])[:, 0]
    solver = NRGSolver(Anderson(2), T, susceptibilities=False)
    own = DMFT(Bethe(), solver, mu=mu).run().impurity.matsubara(1).self_energy[0, 0, 0]
    assert pairs(files["Sig.out"])[0, 0] == pytest.approx(own, rel=5e-3)


def test_the_broadening_on_real_frequencies_is_read_unless_it_is_given():
    Path("a.indmfl").write_text(INDMFL.format(0.1))
    for keys, shift in (({}, 0), ({"eta": 0}, 0.1j)):
        bath = request(Anderson(2), omega=REAL, z=REAL + 0.1j, **keys).bath
        assert bath.delta(0.3j) == pytest.approx(semicircle(0.3j + shift), abs=5e-3)


@pytest.mark.parametrize(("omega", "z"), [(NU, 1j * NU), (REAL, REAL)])
def test_without_the_case_a_broadened_delta_needs_the_key(omega, z):
    assert request(Anderson(2), omega=omega, z=z).eta == 0
    with pytest.raises(InputError, match=r"give \[host\] eta"):
        request(Anderson(2), omega=omega, z=z + 0.005j)


@pytest.mark.parametrize(
    ("scheme", "key", "potential", "energy"),
    [
        ("FLL", None, lambda n: 3 * (n - 0.5) - 0.2 * (n - 1), lambda n: 1.4 * n**2 - 1.3 * n),
        ("AMF", None, lambda n: (2.7 - 0.16) * n, lambda n: 1.27 * n**2),
        ("nominal", None, lambda n: 4.3, lambda n: 4.3 * n),
        ("exacty", "fll", lambda n: 2 * (n - 0.5), lambda n: n * (n - 1)),
        ("FLL", "fixed", lambda n: 0.4, lambda n: 0.4 * n),
    ],
)
def test_the_double_counting_follows_its_scheme(scheme, key, potential, energy, direct):
    Path("params.dat").write_text(PARAMS.format(scheme))
    files = request(Anderson(2), omega=REAL, z=REAL, double_counting=key).answer(direct)
    n = direct.occupation.sum()
    assert constants(files["sig.out"])[1] == pytest.approx([potential(n)])
    np.testing.assert_allclose(pairs(files["Sig.out"]) - pairs(files["sig.out"]), potential(n))
    in_rydberg = float(files["Eorb.dat"].split(":IEORB")[1].split()[0])
    assert 13.60569193 * in_rydberg == pytest.approx(direct.local_energy - energy(n))


FLL = PARAMS.format("FLL")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("params.dat", PARAMS.format("exacty"), "DCs = 'exacty'; choose one with"),
        ("params.dat", FLL.replace("3.0", "open('ran', 'w')"), "U in iparams1, which is not"),
        ("params.dat", FLL + "other = iparams1\nother['U'][0] = 5", "not a plain value"),
        ("params.dat", FLL.replace('"J": [0.4', '"K": [0.4'), "iparams1 has no J"),
        ("params.dat", "DCs = ", "not valid Python"),
        ("a.indmfl", "1 2 3 4\n1 0\n", "has no eta"),
        ("a.indmfi", "1\n1\n1\n", "no Sigind for imp.1"),
    ],
)
def test_what_the_case_does_not_settle_is_refused(name, text, message):
    Path(name).write_text(text)
    with pytest.raises(InputError, match=message):
        request(Anderson(2), omega=REAL, z=REAL)
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("model", "edc", "keys", "message"),
    [
        (Anderson(2), (-2000, -2000), {}, "every component"),
        (Kanamori(1, 2, 0), (0, -2000), {"components": [1, 2]}, "one spin"),
        (Impurity("n(0) * n(1)", 2), (0, -2000), {}, "the other orbitals alone"),
        (Anderson(2), (0, 0), {"double_counting": "FL"}, "did you mean 'FLL'"),
    ],
)
def test_what_cannot_be_solved_is_refused(model, edc, keys, message):
    with pytest.raises(InputError, match=message):
        request(model, (0, 0), edc, REAL, REAL, **keys)
