"""TRIQS's archives and the solver of its shape."""

import sys

import h5py
import numpy as np
import pytest
from baths import semicircle, two_bands
from scipy.integrate import trapezoid
from triqs_objects import COARSE, FLIPS, MATSUBARA, PAIR, REAL, ForeignGf, bethe, blocks

from adanrg.interfaces.triqs import Gf, Solver, read_delta, read_gf, write_gf
from adanrg.solver import (
    Anderson,
    Conventional,
    Hybridization,
    InputError,
    InputNotice,
    Kanamori,
    NRGSolver,
)

pytestmark = pytest.mark.filterwarnings("ignore::adanrg.solver.InputNotice")


@pytest.fixture(autouse=True)
def without_triqs(monkeypatch):
    for name in ("triqs.gf", "triqs.gfs"):
        monkeypatch.delitem(sys.modules, name, raising=False)


def test_its_real_files_are_read(reference):
    green = read_gf(reference / "triqs" / "wide_band_ctint.h5", "G")
    assert [name for name, _ in green] == ["up", "dn"]
    assert green["up"].mesh[50] == pytest.approx(0.2j * np.pi)
    assert green["up"].data[50, 0, 0] == pytest.approx(0.13633 - 0.42655j, abs=1e-5)
    bath = read_delta(reference / "triqs" / "wide_band_ctint.h5", "Solver_Info/solver/G0_iw")
    np.testing.assert_allclose(bath.onsite, np.diag([-2.2, -1.8]), atol=1e-9)
    np.testing.assert_allclose(bath.delta(np.array([1j, 9j])), -1j, atol=1e-3)
    with pytest.raises(InputError, match=r"no entries named like Delta.* from G$"):
        read_delta(reference / "triqs" / "discrete_bath_pyed.h5")


@pytest.mark.slow
def test_the_doped_solution_of_its_tutorial_comes_back(reference):
    path = reference / "triqs" / "doped_bethe_solution.h5"
    # The file's kernel has the width 0.3, and its Gself comes from the estimator F / G.
    broadening = Conventional(0.3 * 4 / np.log(2))
    options = {"Lambda": 2, "n_z": 4, "susceptibilities": False, "workers": 1}
    solver = NRGSolver(Anderson(2, -0.40919), 1e-4, broadening=broadening, **options)
    result = solver.solve(read_delta(path))
    theirs = read_gf(path, "Gself")["imp"]
    expected = theirs.data[:, 0, 0]
    for estimator, within in (("IFG", 0.05), ("FG", 0.01)):
        ours = result.rebroaden(broadening, self_energy=estimator).on_mesh(theirs.mesh).green
        miss, size = trapezoid(np.abs([ours[:, 0, 0] - expected, expected]), theirs.mesh)
        assert miss < within * size
    assert result.occupation.sum() == pytest.approx(0.79963, abs=2e-3)


@pytest.mark.parametrize("mesh", [REAL, MATSUBARA])
def test_dcorelib_reads_what_we_write_and_we_read_what_it_writes(tmp_path, mesh):
    archive = pytest.importorskip("dcorelib.triqs_compat.h5").HDFArchive
    pytest.importorskip("dcorelib.triqs_compat.gf")
    data = np.random.default_rng(0).normal(size=(len(mesh), 2, 2, 2)) @ [1, 1j]
    write_gf(tmp_path / "ours.h5", "results/G", blocks(mesh, up=data, down=2 * data))
    with archive(str(tmp_path / "ours.h5"), "r") as file:
        theirs = file["results"]["G"]
    assert [name for name, _ in theirs] == ["up", "down"]
    np.testing.assert_array_equal(theirs["down"].data, 2 * data)
    np.testing.assert_allclose(list(theirs["up"].mesh), mesh, atol=1e-13)
    with archive(str(tmp_path / "theirs.h5"), "w") as file:
        file["G"] = theirs
    write_gf(tmp_path / "ours.h5", "again", theirs)
    for back in (read_gf(tmp_path / "theirs.h5", "G"), read_gf(tmp_path / "ours.h5", "again")):
        np.testing.assert_array_equal(back["up"].data, data)
        np.testing.assert_allclose(back["up"].mesh, mesh, atol=1e-13)


def test_the_layout_of_version_3_2_with_positive_frequencies(tmp_path):
    path, z = tmp_path / "new.h5", MATSUBARA[50:]
    with h5py.File(path, "w") as file:
        file["Delta_iw/data"] = semicircle(z).view(float).reshape(-1, 2)
        file["Delta_iw/data"].attrs["__complex__"] = "1"
        mesh = file.create_group("Delta_iw/mesh")
        mesh.update(beta=5.0, statistic="F", size=50, positive_freq_only=1)
        mesh.attrs["Format"], file["Delta_iw"].attrs["Format"] = "MeshImFreq", "Gf"
    np.testing.assert_allclose(read_delta(path).delta(z), semicircle(z), atol=1e-5)
    write_gf(path, "both", read_gf(path, "Delta_iw"))
    np.testing.assert_allclose(read_gf(path, "both").data[:, 0, 0], bethe(MATSUBARA))


def test_beta_is_written_to_the_last_bit(tmp_path):
    path = tmp_path / "a.h5"
    for beta in 1 / np.random.default_rng(0).uniform(1e-3, 1, 30):
        mesh = 1j * (np.pi * np.arange(-99, 100, 2) / beta)
        write_gf(path, "G", Gf(mesh, 1 / mesh))
        write_gf(path, "again", read_gf(path, "G"))
        with h5py.File(path) as file:
            assert file["again/mesh/domain/beta"][()] == beta


def test_blocks_become_flavours_in_any_order(tmp_path):
    mesh, sizes = np.sinh(REAL) / 20, {"down_1": 4, "down_0": 2, "up_0": 1, "up_1": 3}
    tables = {name: size * semicircle(mesh) for name, size in sizes.items()}
    write_gf(tmp_path / "a.h5", "it/Delta_freq", blocks(mesh, **tables))
    np.testing.assert_allclose(read_delta(tmp_path / "a.h5").gamma[125], np.diag([1, 2, 3, 4]) / 2)


def test_writing_loses_nothing(tmp_path):
    path, function = tmp_path / "a.h5", blocks(REAL, up=semicircle(REAL))
    with h5py.File(path, "w") as file:
        file["results/mu"] = 0.4
    write_gf(path, "results/G", blocks(REAL, old=REAL))
    write_gf(path, "results/G", function)
    before = path.read_bytes()
    for name, bad, message in [
        ("results", function, "not a Green's function"),
        ("results/G/up", function, "not a folder"),
        ("results/mu/G", function, "unchanged"),
        ("results/G", blocks(1j * REAL, up=REAL), "imaginary mesh"),
        ("results/G", REAL, "must be a Gf"),
    ]:
        with pytest.raises(InputError, match=message):
            write_gf(path, name, bad)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])
    with h5py.File(path) as file:
        assert (file["results/mu"][()], set(file["results/G"])) == (0.4, {"up", "block_names"})
        assert len(read_gf(path, "results/G")) == 1
    path.write_text("notes")
    with pytest.raises(InputError, match="unchanged"):
        write_gf(path, "G", function)
    assert path.read_text() == "notes"


def test_damaged_foreign_and_ambiguous_archives_give_one_line(tmp_path):
    path, function = tmp_path / "a.h5", blocks(REAL, up=semicircle(REAL))

    def refused(message):
        with pytest.raises(InputError, match=message) as caught:
            read_delta(path)
        assert "\n" not in str(caught.value)

    refused("no such file")
    with h5py.File(path, "w") as file:
        file["x"] = 1
    refused("no Green's function")
    write_gf(path, "Delta_0", function)
    with h5py.File(path, "r+") as file:
        file["Delta_0/up/mesh/size"][()] = 10**12
    refused("1000000000000 points, but its data have 251")
    write_gf(path, "Delta_1", function)
    refused("Delta_0, Delta_1")
    path.write_bytes(path.read_bytes()[:5000])
    refused("damaged")


def test_the_weiss_field_on_matsubara_frequencies_gives_the_exact_answer():
    # TRIQS/benchmarks d1a94f5, SIAM_Discrete_Bath, by exact diagonalization
    expected = np.array([0.0582401 - 0.0859311j, 0.0718591 - 0.1053048j, 0.0473665 - 0.1125394j])
    solver, z = Solver(5, [("up", 1), ("dn", [0])], REAL, n_iw=50, workers=1), MATSUBARA
    for name, level in (("up", -2.2), ("dn", -1.8)):
        solver.G0_iw[name].data[:, 0, 0] = 1 / (z - level - 4 / z - 25 / (z - 4))
    solver.solve(h_int=[(PAIR, 5.0)])
    np.testing.assert_allclose(solver.G_iw["up"].data[50:53, 0, 0], expected, atol=1e-6)
    np.testing.assert_allclose(solver.G_iw["up"].data[49, 0, 0], expected[0].conj(), atol=1e-6)
    dyson = 1 / solver.G0_iw["dn"].data - 1 / solver.G_iw["dn"].data
    np.testing.assert_allclose(solver.Sigma_iw["dn"].data, dyson, atol=1e-7)
    assert solver.G_w["up"].data.imag.min() < 0


@pytest.mark.parametrize("eta", [0.08, None])
def test_foreign_objects_as_solid_dmft_passes_them(eta):
    z = REAL + 0.08j
    weiss = ForeignGf(REAL, 1 / (z + 0.6 - semicircle(z))[:, None, None])
    solver = Solver(50, eta=eta, **COARSE)
    solver.G0_w = {"up_0": weiss, "down_0": weiss}
    pair = [(kind, [{"up": "up_0", "dn": "down_0"}[spin], 0]) for kind, (spin, _) in PAIR]
    solver.solve(h_int=[(pair, 2.0)])
    direct = NRGSolver(Anderson(2, -0.6), 0.02, **COARSE).solve(Hybridization.semicircular(0.5))
    np.testing.assert_allclose(solver.result.occupation, direct.occupation, atol=2e-3)
    assert "SU2_spin" in solver.result.symmetry
    green, sigma = solver.G_w["down_0"], solver.Sigma_w["down_0"]
    assert isinstance(green, ForeignGf)
    np.testing.assert_allclose(1 / weiss.data - 1 / green.data, sigma.data, atol=1e-3)


def test_levels_may_come_in_three_ways():
    levels = [([(True, [spin, 0]), (False, [spin, 0])], -0.6) for spin in ("up", "dn")]
    solver = Solver(10, {"up": 1, "dn": 1}, REAL, **COARSE, sites=3)
    solver.Delta_w << Gf(REAL, semicircle(REAL))
    answers = []
    for extra, h_loc0 in (([], levels), ([], [np.array([[-0.6]])] * 2), (levels, None)):
        solver.solve([(PAIR, 2.0), *extra], h_loc0)
        sigma = solver.Sigma_w["up"].data + 0.6 * len(extra) / 2
        answers.append((solver.G_w["up"].data.copy(), sigma))
    np.testing.assert_allclose(answers[1:], [answers[0]] * 2, atol=1e-4)


@pytest.mark.parametrize("names", [("up", "dn"), ("ud",), ("imp",)])
def test_free_orbitals_in_matrix_blocks(names):
    z, hopping = REAL + 0.1j, np.array([[0.2, 0.3j], [-0.3j, -0.1]])
    free = np.linalg.inv(z[:, None, None] * np.eye(2) - hopping - two_bands(z))
    free = np.kron(np.eye(2), free) if names == ("ud",) else free
    solver = Solver(10, eta=0.1, **COARSE | {"n_z": 1, "n_keep": 10, "sites": 1})
    solver.G0_w = blocks(REAL[::2], **dict.fromkeys(names, free[::2]))
    solver.solve(Kanamori(2, 0, 0) if names == ("imp",) else [])
    curves = solver.result.on_mesh(REAL[::2], 0.3).green
    z = z[::2] + 0.2j
    expected = np.linalg.inv(z[:, None, None] * np.eye(2) - hopping - two_bands(z))
    np.testing.assert_allclose(curves, np.kron(expected, np.eye(2)), atol=5e-3)
    np.testing.assert_allclose(solver.G_w[names[0]].data, free[::2], atol=0.05)


def test_a_mesh_that_misses_the_spectrum_is_reported():
    solver = Solver(10, **COARSE, sites=2)
    solver.Delta_w = Gf(REAL / 4, semicircle(REAL / 4))
    with pytest.warns(InputNotice, match="outside the mesh"):
        solver.solve(Anderson(6, -3))


def attempt(h_int=((PAIR, 1.0),), beta=10, h_loc0=None, **inputs):
    solver = Solver(beta, **COARSE, sites=1)
    for name, function in inputs.items():
        setattr(solver, name, function)
    solver.solve(h_int, h_loc0)


DELTA = blocks(REAL, up=semicircle(REAL), dn=semicircle(REAL))
BAD = {
    "fill one of .* first": attempt,
    "not Delta_w and G0_w": lambda: attempt(Delta_w=DELTA, G0_w=DELTA),
    "need beta": lambda: attempt(beta=None, Delta_w=DELTA),
    "must lie on Matsubara": lambda: attempt(Delta_iw=DELTA),
    "frequencies of T = 0.333": lambda: attempt(beta=3, G0_iw=blocks(MATSUBARA, up=1 / MATSUBARA)),
    "has the indices": lambda: attempt(Delta_w=blocks(REAL, imp=semicircle(REAL))),
    "must be a TRIQS operator": lambda: attempt(2.0, Delta_w=DELTA),
    "does not fit blocks": lambda: attempt(Kanamori(2, 1, 0), Delta_w=DELTA),
    "h_int mixes them": lambda: attempt(FLIPS, Delta_w=DELTA),
    "tells apart": lambda: attempt(Anderson(1, B=0.1), Delta_w=DELTA["up"]),
    "already holds the levels": lambda: attempt(h_loc0=FLIPS, G0_w=DELTA),
    "belong in h_int": lambda: attempt(h_loc0=[(PAIR, 1.0)], Delta_w=DELTA),
    "no inverse": lambda: attempt(G0_w=blocks(REAL, up=semicircle(REAL), dn=0 * REAL)),
    "n_cycles is not a setting": lambda: Solver(10, n_cycles=100),
}


@pytest.mark.parametrize("message", BAD)
def test_the_error_names_the_cause(message):
    with pytest.raises(InputError, match=message):
        BAD[message]()
