"""The real TRIQS, where it is installed. It is not on PyPI."""

from importlib.util import find_spec

import numpy as np
import pytest
from baths import semicircle
from triqs_objects import COARSE

from adanrg.interfaces.triqs import Solver, read_delta, read_gf, write_gf
from adanrg.solver import Anderson, Hybridization, InputError, Kanamori, NRGSolver

pytest.importorskip("triqs")
gf = pytest.importorskip("triqs.gfs" if find_spec("triqs.gfs") else "triqs.gf")
operators = pytest.importorskip("triqs.operators")
util = pytest.importorskip("triqs.operators.util")
atom_diag = pytest.importorskip("triqs.atom_diag")
HDFArchive = pytest.importorskip("h5").HDFArchive

pytestmark = pytest.mark.filterwarnings(
    "ignore::adanrg.solver.InputNotice", "ignore:The hdf5 format GfIndices"
)

SPINS = ["up", "dn"]
REAL = gf.MeshReFreq(window=(-5, 5), n_w=501)
MATSUBARA = gf.MeshImFreq(beta=7.3, statistic="Fermion", n_iw=60)
HUBBARD = 2.0 * operators.n("up", 0) * operators.n("dn", 0)


def zeros(mesh, size=1):
    return gf.BlockGf(mesh=mesh, gf_struct=[(spin, size) for spin in SPINS])


@pytest.mark.parametrize("mesh", [REAL, MATSUBARA], ids=["real", "matsubara"])
def test_archives_go_both_ways(tmp_path, mesh):
    original, path = zeros(mesh, 2), str(tmp_path / "a.h5")
    for seed, (_, block) in enumerate(original):
        block.data[...] = np.random.default_rng(seed).normal(size=(len(mesh), 2, 2, 2)) @ [1, 1j]
    scalar = original["dn"][0, 1].copy()
    with HDFArchive(path, "w") as archive:
        archive["G"], archive["scalar"], archive["mu"] = original, scalar, 0.4
    ours = read_gf(path, "G")
    np.testing.assert_array_equal(ours["dn"].data, original["dn"].data)
    np.testing.assert_allclose(ours["dn"].mesh, [complex(w.value) for w in mesh], atol=1e-13)
    np.testing.assert_array_equal(read_gf(path, "scalar").data.ravel(), scalar.data)
    write_gf(path, "results/ours", ours)
    write_gf(path, "results/theirs", original)
    with HDFArchive(path, "r") as archive:
        assert archive["mu"] == 0.4
        for name in ("ours", "theirs"):
            back = archive["results"][name]
            assert (list(back.indices), back.mesh) == (SPINS, mesh)
            assert not any(block.data.any() for _, block in back - original)


def test_meshes_stay_equal_at_any_temperature(tmp_path):
    path = str(tmp_path / "a.h5")
    for beta in 1 / np.random.default_rng(0).uniform(1e-3, 1, 30):
        mesh = gf.MeshImFreq(beta=beta, statistic="Fermion", n_iw=60)
        write_gf(path, "G", zeros(mesh))
        with HDFArchive(path, "r") as archive:
            assert archive["G"].mesh == mesh
        assert Solver(beta, [("up", 1)], n_iw=60).G0_iw.mesh == mesh


def test_its_semicircle_is_read_from_either_axis(tmp_path):
    path, z = str(tmp_path / "a.h5"), 1j * np.pi / 7.3 * np.array([1, 3, 21])
    for mesh in (REAL, MATSUBARA):
        delta = gf.Gf(mesh=mesh, target_shape=[1, 1])
        delta << 0.25 * gf.SemiCircular(1.0)
        with HDFArchive(path, "w") as archive:
            archive["Delta"] = delta
        np.testing.assert_allclose(read_delta(path).delta(z), semicircle(z), atol=1e-3)


@pytest.mark.parametrize(
    "mesh",
    [
        gf.MeshImTime(beta=5, statistic="Fermion", n_tau=50),
        gf.MeshImFreq(beta=5, statistic="Boson", n_iw=50),
        gf.MeshDLRImFreq(beta=5, statistic="Fermion", w_max=5, eps=1e-8),
        gf.MeshLegendre(beta=5, statistic="Fermion", max_n=20),
    ],
    ids=["time", "bosonic", "dlr", "legendre"],
)
def test_other_meshes_in_archives_are_refused(tmp_path, mesh):
    with HDFArchive(str(tmp_path / "a.h5"), "w") as archive:
        archive["Delta"] = zeros(mesh)
    with pytest.raises(InputError, match="mesh"):
        read_delta(tmp_path / "a.h5")


def test_real_frequencies_as_solid_dmft_passes_them():
    delta, weiss, sigma = zeros(REAL), zeros(REAL), zeros(REAL)
    z = np.linspace(-5, 5, 501) + 0.04j
    for spin in SPINS:
        delta[spin].data[:, 0, 0] = semicircle(z)
        weiss[spin] << gf.inverse(gf.Omega + 0.04j + 0.6 - delta[spin])
    solver = Solver(beta=50, eta=0.04, **COARSE)
    solver.G0_w = weiss
    solver.solve(h_int=HUBBARD)
    direct = NRGSolver(Anderson(2, -0.6), 0.02, **COARSE).solve(Hybridization.semicircular(0.5))
    np.testing.assert_allclose(solver.result.occupation, direct.occupation, atol=2e-3)
    sigma << solver.Sigma_w
    dyson = gf.inverse(weiss) - gf.inverse(solver.G_w)
    np.testing.assert_allclose(sigma["up"].data, dyson["up"].data, atol=1e-3)


def test_two_orbitals_equal_its_exact_diagonalization():
    c, c_dag = operators.c, operators.c_dag
    equal, opposite = util.U_matrix_kanamori(2, 1.5, 0.3)
    h_int = util.h_int_kanamori(SPINS, 2, equal, opposite, 0.3, off_diag=True)
    levels, coupling = np.array([[-0.9, 0.2], [0.2, -0.5]]), np.array([0.6, 0.3])
    full = np.block([[levels, coupling[:, None]], [coupling, 0.25]])
    hopping = sum(
        full[ab] * c_dag(s, ab[0]) * c(s, ab[1]) for s in SPINS for ab in np.ndindex(3, 3)
    )
    atom = atom_diag.AtomDiag(h_int + hopping, [(s, a) for s in SPINS for a in range(3)])
    exact = atom_diag.atomic_g_iw(atom, 7.3, [(s, 3) for s in SPINS], 60)["up"].data[:, :2, :2]

    solver = Solver(workers=1, susceptibilities=False)
    solver.Delta_iw = zeros(MATSUBARA, 2)
    z = np.array([complex(w.value) for w in MATSUBARA])
    for _, block in solver.Delta_iw:
        block.data[...] = np.outer(coupling, coupling) / (z - 0.25)[:, None, None]
    h_loc0 = sum(levels[a, b] * c_dag(s, a) * c(s, b) for s in SPINS for a, b in np.ndindex(2, 2))
    solver.solve(h_int=h_int, h_loc0=h_loc0)
    assert isinstance(solver.G_iw, gf.BlockGf)
    np.testing.assert_allclose(solver.G_iw["up"].data, exact, atol=1e-5)
    solver.solve(h_int=Kanamori(2, 1.5, 0.3), h_loc0=h_loc0)
    np.testing.assert_allclose(solver.G_iw["dn"].data, exact, atol=1e-5)


def test_a_loop_in_its_own_idiom_converges():
    solver = Solver(7.3, [(spin, 1) for spin in SPINS], REAL, n_iw=60, **COARSE)
    green, sigma, view = zeros(MATSUBARA), solver.Sigma_iw, solver.G_w["up"][0, 0]
    green << gf.SemiCircular(1.0)
    for _ in range(8):
        for spin, block in solver.G0_iw:
            block << gf.inverse(gf.iOmega_n + 1.0 - 0.25 * green[spin])
        solver.solve(h_int=HUBBARD)
        before = green.copy()
        green << solver.G_iw
    assert np.abs((green - before)["up"].data).max() < 2e-2
    assert green.total_density().real == pytest.approx(1, abs=2e-3)
    dyson = gf.inverse(solver.G0_iw) - gf.inverse(green)
    np.testing.assert_allclose(sigma["up"].data, dyson["up"].data, atol=1e-3)
    assert view.density(beta=7.3).real == pytest.approx(0.5, abs=0.01)
    assert (solver.G_w.mesh, solver.Sigma_iw.mesh) == (REAL, MATSUBARA)
    assert solver.G_w.total_density(beta=7.3).real == pytest.approx(1, abs=0.01)
