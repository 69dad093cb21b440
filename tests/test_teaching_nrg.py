"""The teaching NRG in examples/ against the engine, with which it shares no code."""

import ast
import re
import runpy
from types import SimpleNamespace

import numpy as np
import pytest
from paths import EXAMPLES, ROOT

from adanrg.solver import Anderson, Conventional, Hybridization, NRGSolver

toy = SimpleNamespace(**runpy.run_path(str(EXAMPLES / "teaching_nrg.py")))

U, EPS, LAMBDA, SHIFTS = 0.5, -0.2, 4, (0.5, 1.0)
# Lopsided, but falling away from zero, so that the engine's grid is plainly logarithmic too.
TABLE = ([-1, 0, 1], [0.03, 0.05, 0.04])
BATH = Hybridization(*TABLE)


def engine(temperature, **settings):
    settings |= {"Lambda": LAMBDA, "n_z": len(SHIFTS), "susceptibilities": False, "workers": 1}
    return NRGSolver(Anderson(U, EPS), temperature, **settings)


def chain(z, sites):
    return toy.wilson_chain(*toy.discretize(*TABLE, LAMBDA, z, sites + 15), sites)


@pytest.mark.parametrize(
    ("stage", "real"),
    [
        ("discretize", "discretize"),
        ("wilson_chain", "wilson_chain"),
        ("diagonalize", "diagonalize"),
        ("state_weights", "state_weights"),
        ("reduced_matrices", "reduced_matrices"),
        ("lehmann_sum", "LehmannSum"),
        ("log_gaussian", "log_gaussian"),
    ],
)
def test_each_stage_points_to_its_namesake(stage, real):
    (file,) = re.findall(r"solver/[\w/]+\.py", getattr(toy, stage).__doc__)
    tree = ast.parse((ROOT / file).read_text("utf-8"))
    assert real in [getattr(node, "name", None) for node in tree.body]


@pytest.mark.parametrize("z", [0.3, 1.0])
def test_the_chain_is_the_engines(z):
    real = engine(1e-6).wilson_chain(BATH, z)[0]
    hopping, onsite = chain(z, len(real))
    assert hopping == pytest.approx(real.hopping, rel=1e-6, abs=0)
    assert onsite / hopping == pytest.approx(real.onsite / hopping, abs=1e-6)


@pytest.mark.parametrize(
    ("sites", "n_keep", "temperature", "of_occupation", "of_green"),
    # The first is limited by the engine's bins, and the second by the toy's truncation.
    [(3, 256, 0.02, 1e-7, 1e-6), (7, 100, 0.1, 3e-4, 0.01)],
    ids=["untruncated", "thermal states in many shells"],
)
def test_occupation_and_matsubara_values(sites, n_keep, temperature, of_occupation, of_green):
    lines = []
    for z in SHIFTS:
        shells = toy.diagonalize(U, EPS, *chain(z, sites), n_keep)
        matrices = toy.reduced_matrices(shells, toy.state_weights(shells, temperature))
        lines += toy.lehmann_sum(shells, matrices)
    omega, weights = np.concatenate(lines, axis=1)
    weights /= len(SHIFTS)
    assert weights.sum() == pytest.approx(1, abs=1e-12)

    result = engine(temperature, sites=sites).solve(BATH)
    occupation = weights @ (1 - np.tanh(omega / (2 * temperature))) / 2
    assert occupation == pytest.approx(result.occupation[0], abs=of_occupation)
    exact = result.matsubara(5)
    green = np.array([np.sum(weights / (1j * nu - omega)) for nu in exact.omega])
    assert green == pytest.approx(exact.green_raw[:, 0, 0], rel=of_green)


@pytest.mark.filterwarnings("ignore:to meet its sum rules")
def test_the_truncated_curve_is_the_engines_within_four_percent():
    temperature, alpha = 1e-3, 1.5
    # Nearer to zero, the engine's linear kernel acts too.
    side = np.geomspace(10 * temperature, 1, 40)
    omega = np.concatenate([-side, side])
    curve = toy.spectrum(omega, TABLE, U, EPS, temperature, LAMBDA, len(SHIFTS), 100, alpha)
    result = engine(temperature, broadening=Conventional(alpha)).solve(BATH)
    real = np.interp(omega, result.omega, result.spectral_raw[:, 0])
    assert curve == pytest.approx(real, rel=0.04)
