"""Fits, from Python and from run files."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import curve_fit
from scipy.special import expit
from typer.testing import CliRunner

from adanrg.interfaces import read_measurement
from adanrg.interfaces.cli import app
from adanrg.solver import (
    AccuracyWarning,
    Anderson,
    FitResult,
    Hybridization,
    InputError,
    NRGSolver,
    ResonantLevel,
    Result,
    SweepResult,
    fit,
)

FLAT, T = Hybridization.flat(0.04, 5), 0.02
FREE = NRGSolver(ResonantLevel(0.02), T, Lambda=6, n_z=2, n_keep=30)
RUN = """
model = {name = "Anderson", U = 0.2, eps = -0.06}
hybridization = {name = "flat", gamma = 0.05}
solver = {temperature = 0.05, Lambda = 4, n_z = 2, n_keep = 80, accuracy = "draft"}
"""


def fano_line(bias, eps, gamma, q, scale):
    omega = bias[:, None] + (shift := T * np.linspace(-15, 15, 601))
    x = (omega - eps - gamma / np.pi * np.log((5 + omega) / (5 - omega))) / gamma
    window = expit(shift / T) * expit(-shift / T)
    return scale * (q + x) ** 2 / (1 + x**2) @ window / window.sum()


BIAS = np.linspace(-0.3, 0.3, 31)
NOISY = np.random.default_rng(1).normal(fano_line(BIAS, 0.05, 0.03, 0.8, 3), 0.03)


def adanrg(*arguments, status=0):
    done = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert done.exit_code == status, done.output
    return done.output


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_values_and_covariance_are_those_of_the_closed_form():
    found = fit(FREE, FLAT, np.c_[BIAS, NOISY], "bias", ["eps", "gamma", "fano", "scale"], fano=1)
    values, covariance = curve_fit(fano_line, BIAS, NOISY, [0.05, 0.03, 1, 3])
    errors = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(found.values / errors, values / errors, atol=0.2)
    units = np.outer(errors, errors)
    np.testing.assert_allclose(found.covariance / units, covariance / units, atol=0.05)
    assert (found.undetermined, found.warnings) == ((), [])


def test_parameters_that_the_data_do_not_fix_are_named():
    start = {"eps": 0.05, "bias_offset": 0, "scale": 3, "fano": 0.8}
    with pytest.warns(AccuracyWarning, match="do not fix eps, bias_offset"):
        found = fit(FREE, Hybridization.flat(0.03, 5), np.c_[BIAS, NOISY], "bias", start)
    assert found.errors["scale"] < 0.02


def test_a_model_that_cannot_describe_the_data_is_told():
    with pytest.warns(AccuracyWarning, match="does not describe"):
        fit(FREE, FLAT, np.c_[BIAS, NOISY, np.full(31, 0.03)], "bias", ["scale", "offset"])


@pytest.fixture(scope="module")
def valley():
    gate, bath = np.linspace(-0.3, 0.45, 9), Hybridization.flat(0.05)
    solvers = (NRGSolver(Anderson(0.5, -0.2 - x), 0.03, susceptibilities=False) for x in gate)
    return gate, np.array([solver.solve(bath).conductance for solver in solvers])


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_nine_noisy_points_give_three_parameters(valley, seed):
    gate, exact = valley
    data = np.c_[gate, np.random.default_rng(seed).normal(exact, 0.01 * exact), 0.01 * exact]
    solver, bath = NRGSolver(Anderson(0.42, -0.15), 0.03), Hybridization.flat(0.07)
    found = fit(solver, bath, data, "gate", ["U", "eps", "gamma"])
    for name, value in {"U": 0.5, "eps": -0.2, "gamma": 0.05}.items():
        assert abs(found[name] - value) < 3 * found.errors[name] < 0.05 * abs(value)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"data": [[0, 1], [1, np.nan], [2, 1]]}, "NaN at index 1"),
        ({"data": [0, 1, 2]}, "rows of"),
        ({"data": [[0, 1]]}, "2 to"),
        ({"data": [[0, 1, 1], [1, 1, 0]]}, "row 1"),
        ({"against": "voltage"}, "unknown against"),
        ({"against": "temperature"}, "at least 0"),
        ({"against": "eps"}, "unknown parameter 'eps'"),
        ({"parameters": "eps"}, "must list"),
        ({"parameters": ["Gamma"]}, "did you mean 'gamma'"),
        ({"parameters": ["fano"]}, "no value to start"),
        ({"parameters": {"scale": 0}}, "other than zero"),
        ({"lever_arm": 2}, "lever_arm"),
        ({"modulation": -1}, "modulation"),
    ],
)
def test_bad_input_is_refused_before_any_solve(changes, cause, monkeypatch):
    monkeypatch.delattr(NRGSolver, "solve")
    arguments = {"data": np.c_[BIAS, NOISY], "against": "bias", "parameters": ["eps"]}
    with pytest.raises(InputError, match=cause):
        fit(FREE, FLAT, **arguments | changes)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("1 2\n3 4\n", {}, [[1, 2], [3, 4]]),
        ("V (mV);G;G_err\n1,5;2;0,1\n3;4;0,2\n", {}, [[1.5, 2, 0.1], [3, 4, 0.2]]),
        ("# I  G (e2/h)  V (mV)\n1 2 3\n4 5 6\n", {"columns": ["V", "G"]}, [[3, 2], [6, 5]]),
        (
            "Gate voltage,dI/dV,Run\n1,2,3\n4,5,6\n",
            {"columns": ["Gate voltage", 1]},
            [[1, 2], [4, 5]],
        ),
        ("T (K),G\n1,2\n3,4\n", {"unit": 0.5}, [[0.5, 2], [1.5, 4]]),
        ("T (K),G\n1,2\n3,4\n", {}, "give unit"),
        ("T,G\nmK,e2/h\n1,2\n3,4\n", {"columns": ["t", "G"]}, "give unit"),
        ("dI/dV,V\n1,2\n3,4\n", {}, "give columns"),
        ("V G T\n1 2 3\n4 5 6\n", {}, "give columns"),
        ("V G\n1 2\n4 5\n", {"columns": ["V", "dG"]}, "unknown column 'dG'"),
        ("1 2\n4 5\n", {"columns": [0, 2]}, "between 0 and 1"),
        ("V G\n1 2\n4 nan\n", {}, "line 3"),
        ("1\n2\n5\n", {}, "two columns"),
    ],
)
def test_a_measured_table_is_read_or_refused(text, options, expected):
    Path("g.dat").write_text(text)
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            read_measurement("g.dat", **options)
    else:
        np.testing.assert_allclose(read_measurement("g.dat", **options), expected)


@pytest.mark.slow
def test_from_a_run_file_to_a_curve_and_back():
    tip = "tunnelling = {bias = {start = -0.3, stop = 0.3, count = 21}, fano = 1.5}\n"
    Path("a.toml").write_text(RUN + tip + "response = {fermi_liquid = true}")
    assert "c_V" in adanrg("solve", "a.toml")
    assert "c_V" in adanrg("info", "a.h5")
    adanrg("export", "a.h5")
    curve = np.loadtxt("a.tunnelling.dat")[:, 1]
    np.testing.assert_allclose(curve[10], Result.load("a.h5").tunnelling_conductance(0, 1.5))

    table = (
        "[fit]\nfile = 'a.tunnelling.dat'\nagainst = 'bias'\nfano = 1\nparameters = ['eps', 'fano']"
    )
    Path("b.toml").write_text(RUN.replace("-0.06", "-0.08") + table)
    assert "drafts at" in adanrg("fit", "b.toml")
    np.testing.assert_allclose(FitResult.load("b.h5").values, [-0.06, 1.5], rtol=2e-3)
    adanrg("export", "b.h5")
    np.testing.assert_allclose(np.loadtxt("b.curve.dat")[:, 3], curve, rtol=2e-3)
    Path("b.toml").write_text(RUN.replace("0.2", "0.3") + table)
    assert "U is 0.2 there" in adanrg("fit", "b.toml", status=2)

    Path("c.toml").write_text(RUN + tip + "sweep = {parameter = 'B[0]', values = [0, 0.2]}")
    adanrg("solve", "c.toml")
    np.testing.assert_allclose(SweepResult.load("c.h5").points[0].tunnelling_conductance, curve)
    adanrg("export", "c.h5")
    assert np.loadtxt("c.sweep_tunnelling.dat").shape == (42, 5)
    for name in "abc":
        adanrg("info", f"{name}.h5")
        adanrg("plot", f"{name}.h5")
