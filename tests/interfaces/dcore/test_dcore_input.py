"""What DCore hands to its solver, as far as that can be tested without DCore."""

import sys
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from processes import run
from scipy.special import expit

from adanrg.interfaces.dcore.options import Options
from adanrg.interfaces.dcore.shell import Shell
from adanrg.solver import Anderson, Conventional, InputError, Kanamori

BETA = 10
Z = 1j * (2 * np.arange(128) + 1) * np.pi / BETA


def kanamori_tensor(U, J):
    """Over (spin, orbital), for two orbitals."""
    tensor = np.zeros((2, 2) * 4)
    for s, t, a, b in product(range(2), repeat=4):
        tensor[s, a, t, b, s, b, t, a] = tensor[s, a, t, a, s, b, t, b] = J
        tensor[s, a, t, b, s, a, t, b] = U if a == b else U - 2 * J
    return tensor.reshape(4, 4, 4, 4)


def weiss(levels, poles):
    delta = 0.2 / (Z[:, None] - poles)
    return np.eye(2) / (Z[:, None] - levels - delta)[:, None]


def test_each_spin_and_orbital_keeps_its_level_and_its_bath():
    blocks = [weiss([0.1, 0.2], [-1, 0.5]), weiss([0.3, 0.4], [1, -0.5])]
    shell = Shell(blocks, kanamori_tensor(2, 0.3), BETA, 1e-6)
    bath = shell.bath(0.01)
    np.testing.assert_allclose(bath.onsite, [0.1, 0.3, 0.2, 0.4], atol=1e-6)
    np.testing.assert_allclose(bath.delta(1j), 0.2 / (1j - np.array([-1, 1, 0.5, -0.5])), atol=1e-5)
    expected = Kanamori(2, 2, 0.3).interaction()
    np.testing.assert_allclose(shell.model.interaction(), expected, atol=1e-14)


def test_a_result_whose_filling_is_not_that_of_g_is_doubted():
    levels = np.array([0.1, -0.3])
    free = np.eye(2) / (Z[:, None] - levels)[:, None]
    shell, exact = Shell([free, free], np.zeros((4,) * 4), BETA, 1e-6), expit(-BETA * levels)
    for error, count in ((0.002, 0), (-0.002, 0), (0.003, 1)):
        result = SimpleNamespace(occupation=np.repeat(exact, 2) + error / 2, warnings=[])
        assert len(shell.warnings(result, [free, free])) == count


@pytest.mark.parametrize(("precision", "shape"), [(1e-6, (2,)), (1e-9, (4,))])
def test_spins_that_differ_by_less_than_the_precision_are_alike(precision, shape):
    blocks = [weiss([0.1, 0.2 + field], [-1, 0.5]) for field in (0, 1e-7)]
    assert Shell(blocks, kanamori_tensor(2, 0.3), BETA, precision).bath(0.01).onsite.shape == shape


def test_options_mean_what_they_say_with_or_without_a_type():
    section = {
        "name": "adanrg",
        "n_keep": "70",
        "Lambda{float}": "3",
        "susceptibilities{bool}": "False",
        "symmetry{str}": "U1_charge, U1_spin",
        "broadening{str}": "conventional",
        "alpha{float}": "1.5",
    }
    settings = Options.read(section).solver(Anderson(1), 0.1).settings
    assert (settings.n_keep, settings.Lambda, settings.susceptibilities) == (70, 3, False)
    assert settings.symmetry == ("U1_charge", "U1_spin")
    assert settings.broadening == Conventional(alpha=1.5)


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ({"nkeep{int}": "1"}, "did you mean n_keep"),
        ({"n_z{int}": "2.5"}, "n_z must be a whole number"),
        ({"n_z{int}": "2", "n_z": "4"}, "n_z twice"),
        ({"interleaved{bool}": "perhaps"}, "must be True or False"),
        ({"broadening{str}": "wide"}, "broadening must be"),
        ({"precision{float}": "0.5"}, "precision must be at most"),
    ],
)
def test_bad_options_are_refused(section, message):
    with pytest.raises(InputError, match=message):
        Options.read(section).solver(Anderson(1), 0.1)


def test_without_dcore_the_command_says_what_to_install(tmp_path):
    script = "import sys; sys.modules['dcore'] = None\n"
    script += "from adanrg.interfaces.dcore.command import main; main()"
    done = run(sys.executable, "-c", script, "in.ini", folder=tmp_path)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "pip install" in done.stderr
