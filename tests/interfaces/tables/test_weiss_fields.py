"""Files that hold another function than Delta."""

import warnings

import h5py
import numpy as np
import pytest

from adanrg.dmft import Bethe
from adanrg.interfaces import read_hybridization
from adanrg.interfaces.triqs import Gf, read_delta, write_gf
from adanrg.solver import Anderson, InputError, NRGSolver

MATSUBARA, REAL = 0.05j * np.pi * (2 * np.arange(200) + 1), np.linspace(-4, 4, 801) + 0.03j
POINTS, LEVEL = np.array([0.2j, 1j, 0.5 + 1j]), 0.2
FUNCTIONS = {
    "delta": lambda z: LEVEL + Bethe().hybridization(z),
    "weiss": lambda z: Bethe().green(z - 0j) / (1 - LEVEL * Bethe().green(z)),
    "inverse": lambda z: z - LEVEL - Bethe().hybridization(z),
    "short of weight": lambda z: 0.9995 * FUNCTIONS["weiss"](z),
    "unit weight": Bethe(2).hybridization,
}


def read(folder, name, function, z=MATSUBARA, header="", **keys):
    values, is_real = FUNCTIONS[function](z), z.real.any()
    table = np.column_stack([z.real if is_real else z.imag, values.real, values.imag])
    np.savetxt(folder / name, table, header=header)
    stated = {"columns": "omega re im", "eta": 0.03} if is_real else {"columns": "omega_n re im"}
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        bath = read_hybridization(folder / name, **stated | keys)
    return bath, " ".join(str(each.message) for each in seen)


def assert_is_the_bath(bath):
    np.testing.assert_allclose(bath.delta(POINTS), Bethe().hybridization(POINTS), atol=1e-3)
    assert bath.onsite == pytest.approx(LEVEL, abs=1e-3)
    assert np.trapezoid(bath.gamma, bath.omega) == pytest.approx(np.pi / 4, rel=0.01)


@pytest.mark.parametrize(
    ("name", "function", "keys", "notice"),
    [
        ("impG0_l1_s1_iw.ed", "weiss", {}, "is the Weiss field"),
        ("g0.dat", "weiss", {"z": REAL}, "is the Weiss field"),
        ("Weiss.dat", "inverse", {}, "the inverse"),
        ("Weiss.dat", "delta", {}, "despite its name"),
        ("WeissG0.dat", "short of weight", {}, "misses the weight 1 by 5.0e-04"),
        ("run7.dat", "weiss", {"header": "iw_n ReG0 ImG0"}, "is the Weiss field"),
        ("run7.dat", "weiss", {"quantity": "weiss"}, ""),
        ("run7.dat", "inverse", {"quantity": "inverse_weiss", "z": REAL}, ""),
        ("Gloc.dat", "delta", {}, ""),
        ("Sigma.dat", "delta", {"quantity": "delta"}, ""),
        ("sigma_0.1.dat", "delta", {"z": REAL}, ""),
        ("Delta_from_G0.dat", "delta", {}, ""),
    ],
)
def test_every_form_gives_the_same_bath(tmp_path, name, function, keys, notice):
    bath, notices = read(tmp_path, name, function, **keys)
    assert_is_the_bath(bath)
    assert notice in notices if notice else not notices


@pytest.mark.parametrize("z", [MATSUBARA, REAL])
def test_a_tail_of_weight_one_is_doubted_unless_the_name_says_delta(tmp_path, z):
    assert "exactly 1 / omega" in read(tmp_path, "run7.dat", "weiss", z)[1]
    bath, notices = read(tmp_path, "Delta.dat", "unit weight", z)
    np.testing.assert_allclose(bath.delta(POINTS), Bethe(2).hybridization(POINTS), atol=2e-3)
    assert not notices


@pytest.mark.parametrize(
    ("name", "function", "keys", "message"),
    [
        ("impG_l1_s1_iw.ed", "weiss", {}, "names a Green's function"),
        ("Gf.out", "weiss", {"z": REAL}, "names a Green's function"),
        ("impSigma_l1_s1_iw.ed", "delta", {}, "names a self-energy"),
        ("run7.dat", "inverse", {}, "grow like the frequency"),
        ("G0.dat", "weiss", {"z": MATSUBARA[:5] / 5}, "before their tail shows"),
        ("G0.dat", "weiss", {"columns": "omega_n im re"}, "Re and Im are exchanged"),
        ("G0.dat", "weiss", {"z": REAL, "columns": "omega skip im", "eta": 0}, "its real part"),
        ("G0.dat", "weiss", {"quantity": "G0"}, "quantity must be one of"),
    ],
)
def test_what_gives_no_bath_is_refused(tmp_path, name, function, keys, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, name, function, **keys)


def test_an_archive_points_from_a_delta_in_time_to_its_weiss_field(tmp_path):
    path, weiss = tmp_path / "run.h5", Gf(MATSUBARA, FUNCTIONS["weiss"](MATSUBARA)[:, None, None])
    for name in ("Delta_0", "G0_freq_0", "Gimp_freq_0", "mine"):
        write_gf(path, f"last/{name}", weiss)
    with h5py.File(path, "r+") as file:
        file["last/Delta_0/mesh"].attrs["Format"] = "MeshImTime"
    with pytest.raises(InputError, match=r"last/Delta_0 cannot be used.*name, last/G0_freq_0$"):
        read_delta(path)
    with pytest.raises(InputError, match="names a Green's function"):
        read_delta(path, "last/Gimp_freq_0")
    assert_is_the_bath(read_hybridization(path, dataset="last/mine", quantity="weiss"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::adanrg.solver.InputNotice")
def test_a_real_weiss_field_gives_the_weight_of_its_own_run(reference):
    """Exact diagonalization gave 0.263 (aamaricci/HandsOn_DMFT_SISSA_2019)."""
    path = reference.parent / "materials" / "WeissG0_l1_s1_iw.dat"
    solver = NRGSolver(Anderson(2), 1e-3, susceptibilities=False)
    result = solver.solve(read_hybridization(path, host="EDIpack", onsite=-1))
    assert result.quasiparticle_weight[0] == pytest.approx(0.263, abs=0.004)
    assert not result.warnings
