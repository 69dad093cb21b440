"""The module and the meshes of TRIQS 4, by a stand-in, and outputs that are filled in place."""

import sys
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from baths import semicircle
from triqs_objects import COARSE, FLIPS, MATSUBARA, PAIR, REAL, ForeignGf, Point, bethe, blocks

from adanrg.interfaces.triqs import Solver, read_delta, read_gf, write_gf
from adanrg.solver import InputError, InputNotice

pytestmark = pytest.mark.filterwarnings("ignore::adanrg.solver.InputNotice")

SPINS = {"up": 1, "dn": 1}
SHORT = COARSE | {"n_z": 1, "sites": 2}
HALVING = [-4, -2, -1, -0.5, 0.5, 1, 2, 4]


class MeshReFreqPts:
    def __init__(self, points):
        self.points = list(points)

    def __iter__(self):
        return map(Point, self.points)


class MeshReFreqLog:
    __iter__ = MeshReFreqPts.__iter__

    def __init__(self, eps, w_max, ratio):
        self.eps, self.w_max, self.ratio = eps, w_max, ratio
        positive = [w for n in range(500) if (w := w_max / ratio**n) >= eps]
        self.points = [-w for w in positive] + positive[::-1]


class MeshChebyshev(MeshReFreqPts):
    pass


class NativeGf:
    def __init__(self, mesh, target_shape):
        self.mesh, self.data = mesh, np.zeros((len(list(mesh)), *target_shape), complex)

    def copy(self):
        other = NativeGf(self.mesh, self.data.shape[1:])
        other.data[...] = self.data
        return other


@pytest.fixture(autouse=True)
def without_triqs(monkeypatch):
    for name in ("triqs.gf", "triqs.gfs"):
        monkeypatch.delitem(sys.modules, name, raising=False)


@pytest.fixture
def triqs_4(without_triqs, monkeypatch):
    module = SimpleNamespace(
        Gf=NativeGf,
        BlockGf=lambda name_list, block_list: dict(zip(name_list, block_list, strict=True)),
        MeshReFreq=lambda *ends_and_size: np.linspace(*ends_and_size),
        MeshImFreq=lambda beta, _, count: 1j * np.pi / beta * (2 * np.arange(-count, count) + 1),
        MeshReFreqLog=MeshReFreqLog,
        MeshReFreqPts=MeshReFreqPts,
    )
    monkeypatch.setitem(sys.modules, "triqs.gfs", module)


def store(path, count=8, **parameters):
    """A function on a logarithmic mesh, laid out as TRIQS 4 writes it."""
    with h5py.File(path, "w") as file:
        file["Delta_w/data"] = np.tile([0.0, -1.0], (count, 1, 1, 1))
        file["Delta_w/data"].attrs["__complex__"] = "1"
        mesh = file.create_group("Delta_w/mesh")
        mesh.update({"eps": 0.5, "w_max": 4.0, "ratio": 2.0} | parameters)
        mesh.attrs["Format"], file["Delta_w"].attrs["Format"] = "MeshReFreqLog", "Gf"


def stored_mesh(path, name):
    with h5py.File(path) as file:
        mesh = file[name]["mesh"]
        return mesh.attrs["Format"], {key: value[()].tolist() for key, value in mesh.items()}


@pytest.mark.parametrize("eps", [0.5, 0.26])
def test_a_logarithmic_mesh_goes_through_an_archive(tmp_path, eps):
    store(path := tmp_path / "a.h5", eps=eps)
    function = read_gf(path, "Delta_w")
    assert function.mesh.tolist() == HALVING
    np.testing.assert_allclose(read_delta(path).delta(np.array([0.2])).imag, -1)
    write_gf(path, "copy", function.copy())
    write_gf(path, "live", NativeGf(MeshReFreqLog(eps, 4.0, 2.0), [1, 1]))
    assert stored_mesh(path, "copy") == stored_mesh(path, "live") == stored_mesh(path, "Delta_w")
    function.mesh = 2 * function.mesh
    write_gf(path, "scaled", function)
    assert stored_mesh(path, "scaled") == ("MeshReFreqPts", {"points": [2 * w for w in HALVING]})


def test_a_free_mesh_stays_free_even_if_it_is_uniform(tmp_path):
    write_gf(path := tmp_path / "a.h5", "G", NativeGf(MeshReFreqPts([-1, 0, 1]), [1, 1]))
    write_gf(path, "again", read_gf(path, "G"))
    assert stored_mesh(path, "again") == ("MeshReFreqPts", {"points": [-1, 0, 1]})


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"eps": 0.51}, "has 6 points, but its data have 8"),
        ({"ratio": 1 + 1e-15}, "has more points"),
        ({"ratio": 1.0}, "ratio > 1"),
        ({"eps": 0.0}, "0 < eps"),
        ({"w_max": np.nan}, "eps <= w_max"),
    ],
)
def test_a_damaged_logarithmic_mesh_is_refused(tmp_path, parameters, message):
    store(tmp_path / "a.h5", **parameters)
    with pytest.raises(InputError, match=message):
        read_gf(tmp_path / "a.h5", "Delta_w")


def test_chebyshev_times_are_not_taken_for_frequencies():
    with pytest.raises(InputError, match="is a MeshChebyshev"):
        Solver(10, SPINS, MeshChebyshev([0.1, 0.5, 0.9]))


def test_free_electrons_on_a_logarithmic_mesh_of_its_own(triqs_4):
    mesh = MeshReFreqLog(1e-3, 3.0, 1.05)
    solver, omega = Solver(5, SPINS, mesh, n_iw=50, **SHORT), np.array(mesh.points)
    green, imaginary = solver.G_w["up"], solver.G_iw["dn"]
    for block in solver.Delta_w.values():
        block.data[:, 0, 0] = semicircle(omega)
    solver.solve([])
    assert (type(green), green.mesh, solver.G_w["up"]) == (NativeGf, mesh, green)
    inside = np.abs(omega) < 0.7
    np.testing.assert_allclose(green.data[inside, 0, 0], 4 * semicircle(omega[inside]), atol=0.02)
    np.testing.assert_allclose(imaginary.data[:, 0, 0], 4 * bethe(MATSUBARA), atol=0.02)


def test_plain_frequencies_get_the_mesh_that_holds_them(triqs_4):
    assert Solver(5, SPINS, HALVING).Sigma_w["up"].mesh.points == HALVING
    assert type(Solver(5, SPINS, REAL).Sigma_w["up"]) is NativeGf


def test_references_to_the_outputs_follow_every_solve():
    solver = Solver(5, SPINS, REAL, n_iw=50, **SHORT)
    names = ("G_iw", "Sigma_iw", "G_w", "Sigma_w")
    held = [getattr(solver, name) for name in names]
    sigma, on_real_axis = solver.Sigma_iw["up"].data[:, 0, 0], solver.G_w["up"].data
    for U in (1.0, 2.0):
        for _, block in solver.G0_iw:
            block.data[:, 0, 0] = 1 / (MATSUBARA + U / 2)
        solver.solve([(PAIR, U)])
        np.testing.assert_allclose(sigma, U / 2 + U**2 / 4 / MATSUBARA, atol=1e-5)
    assert on_real_axis.any()
    assert [getattr(solver, name) for name in names] == held
    before = solver.G_iw["up"].data.copy()
    with pytest.raises(InputError, match="mixes them"):
        solver.solve(FLIPS)
    np.testing.assert_array_equal(solver.G_iw["up"].data, before)


@pytest.mark.parametrize("case", ["input", "shared", "frequencies", "class"])
def test_an_output_that_does_not_fit_is_replaced_with_a_notice(case):
    solver, weiss = Solver(5, SPINS, n_iw=50, **SHORT), 1 / (MATSUBARA + 0.5)
    solver.G0_iw = blocks(MATSUBARA, up=weiss, dn=weiss)
    if case == "input":
        solver.G_iw = solver.G0_iw
    elif case == "shared":
        solver.G_iw = dict.fromkeys(SPINS, solver.G_iw["up"])
    elif case == "frequencies":
        solver.G_iw = blocks(2 * MATSUBARA, up=weiss, dn=weiss)
    else:
        solver.G0_iw = dict.fromkeys(SPINS, ForeignGf(MATSUBARA, weiss[:, None, None]))
    with pytest.warns(InputNotice, match="G_iw is a new object"):
        solver.solve([(PAIR, 1.0)])
    np.testing.assert_array_equal(solver.G0_iw["up"].data[:, 0, 0], weiss)
    assert type(solver.G_iw["up"]) is type(solver.G0_iw["up"])
    atomic = MATSUBARA / (MATSUBARA**2 - 0.25)
    np.testing.assert_allclose(solver.G_iw["up"].data[:, 0, 0], atomic, atol=1e-5)
