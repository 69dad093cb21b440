"""The default grid in k, against direct sums."""

import json

import numpy as np
import pytest
from cells import cell_of
from hypothesis import given
from hypothesis import strategies as st

from adanrg.dmft import DMFT, Square, TightBinding
from adanrg.dmft.lattices.descriptions import describe_lattice, restore_lattice
from adanrg.interfaces import read_wannier90
from adanrg.solver import Anderson, Kanamori, NRGSolver

PLANE = {(1, 0, 0): -0.25, (0, 1, 0): -0.25, (1, 1, 0): 0.065, (1, -1, 0): 0.065}
THERMAL = np.linspace(-8, 8, 100)


def thermal_mean(dos, mu, temperature):
    return np.average(dos(mu + temperature * THERMAL), weights=np.cosh(THERMAL / 2) ** -2)


def dos_of(lattice):
    def dos(energy):
        zeta = energy[:, None, None] - lattice.local + 1e-20j
        return -(1 / (zeta - lattice.hybridization(zeta)))[:, 0, 0].imag / np.pi

    return dos


def skewed(hoppings, shears):
    """The same lattice, in another cell."""
    a, b, c = shears
    basis = np.array([[1, a, b], [0, 1, 0], [0, 0, 1]]) @ [[1, 0, 0], [0, 1, 0], [c, c, 1]]
    return {tuple((basis @ vector).tolist()): value for vector, value in hoppings.items()}


@pytest.mark.parametrize("t_z", [1e-6, 0.005, 0.03])
@pytest.mark.parametrize("shears", [(0, 0, 0), (1, -1, 1)])
def test_a_layered_lattice_has_its_van_hove_peak_in_any_cell(t_z, shears):
    lattice = TightBinding(skewed(PLANE | {(0, 0, 1): t_z}, shears))
    plane, layers = Square(0.25, -0.065), 2 * t_z * np.cos(np.pi * (np.arange(32) + 0.5) / 32)

    def exact(energy):
        return plane.dos(energy[:, None] - layers).mean(axis=1)

    for mu in (-0.3, -0.26, -0.25, 0.1):
        ours = thermal_mean(dos_of(lattice), mu, 0.005)
        assert ours == pytest.approx(thermal_mean(exact, mu, 0.005), rel=0.01)


@given(st.tuples(*[st.integers(-3, 3)] * 3), st.floats(1e-4, 0.2))
def test_the_grid_does_not_depend_on_the_cell(shears, t_z):
    hoppings = PLANE | {(0, 0, 1): t_z}
    lattice = TightBinding(skewed(hoppings, shears))
    assert sorted(lattice.points) == sorted(TightBinding(hoppings).points)
    restored = restore_lattice(json.loads(json.dumps(describe_lattice(lattice))))
    assert (restored, restored.points) == (lattice, lattice.points)


def test_an_uneven_grid_costs_no_symmetry():
    along, across = np.diag([-0.3, -0.05]), np.diag([-0.05, -0.3])
    lattice = TightBinding({(1, 0): along, (0, 1): across}, (6, 10))
    assert len(cell_of(lattice, Kanamori(2, 1, 0.1)).basis) == 1


@pytest.mark.parametrize(("keys", "warns"), [({}, False), ({"points": 16}, True)])
@pytest.mark.filterwarnings("ignore:the fillings of|the k-grid of")
def test_the_loop_warns_of_a_coarse_grid(keys, warns):
    solver = NRGSolver(Anderson(0), 0.005, n_z=1, n_keep=40, workers=1, susceptibilities=False)
    solution = DMFT(TightBinding(PLANE, **keys), solver, mu=-0.26).run()
    assert any("k-grid" in warning for warning in solution.warnings) == warns


def test_a_real_cuprate_agrees_with_a_direct_sum(reference):
    lattice = read_wannier90(reference.parent / "materials" / "lco_hr.dat")
    table = np.zeros((150,) * 3, complex)
    np.add.at(table, tuple(lattice._vectors.T), lattice._matrices[:, 0, 0])
    energies = np.fft.fftn(table).real.ravel() + lattice.local[0, 0]
    for mu in (12.3, 12.45, 12.8):
        exact = np.mean(np.cosh((energies - mu) / 0.05) ** -2) / 0.1
        assert thermal_mean(dos_of(lattice), mu, 0.025) == pytest.approx(exact, rel=0.01)
