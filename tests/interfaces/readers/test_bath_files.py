"""`read_hybridization`, against a semicircle whose Delta is known in closed form."""

import contextlib
import io
import random
import warnings
import zipfile

import h5py
import numpy as np
import pytest

from adanrg.interfaces import read_hybridization
from adanrg.interfaces.tables import table
from adanrg.solver import InputError, InputNotice

pytestmark = pytest.mark.filterwarnings("error::adanrg.solver.InputNotice")


def semicircle(z, centre=0.2, height=0.1):
    x = z - centre + 1e-300j
    return height * (x - np.sqrt(x - 1) * np.sqrt(x + 1))


W = np.linspace(-2, 2, 401)
DELTA, OTHER = semicircle(W), semicircle(W, -0.4, 0.3)
GAMMA, BOTH = -DELTA.imag, -np.column_stack([DELTA.imag, OTHER.imag])
NU = (2 * np.arange(200) + 1) * np.pi / 50
MATSUBARA = semicircle(1j * NU)


@pytest.fixture
def saved(tmp_path):
    def save(*columns, header="", name="bath.dat", **options):
        np.savetxt(tmp_path / name, np.column_stack(columns), header=header, **options)
        return tmp_path / name

    return save


def assert_bath(bath, gamma=GAMMA, onsite=0):
    np.testing.assert_allclose(bath.omega, W, atol=1e-12)
    np.testing.assert_allclose(bath.gamma, gamma, atol=1e-9)
    np.testing.assert_allclose(bath.onsite, onsite, atol=3e-4)


SAME = ["fortran.dat", "fortran_touching.dat", "spreadsheet.csv", "notepad.txt", "descending.dat"]
SAME += ["clean.dat", "half_axes.dat", "im_re.dat", "python_complex.dat", "re_im_constant.dat"]
NOTICED = ["im_delta.dat", "noisy_sign.dat"]
REFUSED = {
    "bad_nan.dat": "line 25",
    "bad_overflow.dat": "line 34",
    "bad_cut_off.dat": "line 41",
    "bad_sign.dat": "not causal",
    "bad_appended.dat": "two tables.*table=",
}


@pytest.mark.parametrize("name", [*SAME, *NOTICED, *REFUSED])
def test_the_shared_inputs_give_what_their_index_states(reference, name):
    path = reference.parent / "inputs" / name
    if name in REFUSED:
        with pytest.raises(InputError, match=REFUSED[name]):
            read_hybridization(path)
        return
    with pytest.warns(InputNotice) if name in NOTICED else contextlib.nullcontext():
        bath = read_hybridization(path)
    omega, gamma = np.loadtxt(path.with_name("clean.dat"), unpack=True)
    np.testing.assert_allclose(np.interp(omega, bath.omega, bath.gamma), gamma, atol=1e-7)
    assert bath.onsite == pytest.approx(0.25 * ("constant" in name), abs=2e-3)


@pytest.mark.parametrize(
    ("header", "columns", "gamma"),
    [
        ("ω (eV)  Γ(ω) (eV)", (W, GAMMA), GAMMA),
        ("w -Im Delta / pi", (W, GAMMA / np.pi), GAMMA),
        ("Hybridization function", (W, GAMMA), GAMMA),
        ("w (-1/pi)ImDelta T=0.1", (W, GAMMA / np.pi), GAMMA),
        ("Gamma omega", (GAMMA, W), GAMMA),
        ("1:w 2:Im 3:Re", (W, DELTA.imag, DELTA.real), GAMMA),
        ("index, energy, Delta.real, Delta.imag", (np.arange(401), W, DELTA.real, -GAMMA), GAMMA),
        ("w Gamma_dn Gamma_up", (W, BOTH[:, ::-1]), BOTH),
        ("w Re_0 Re_1 Im_1 Im_0", (W, DELTA.real, OTHER.real, OTHER.imag, DELTA.imag), BOTH),
        ("w Gamma_x2y2 Gamma_z2", (W, BOTH), BOTH),
        ("w Gamma_up_0 Gamma_up_1 Gamma_dn_0 Gamma_dn_1", (W, BOTH, BOTH), BOTH[:, [0, 0, 1, 1]]),
        (
            "w Gamma_11 Gamma_22 Gamma_12 Gamma_21",
            (W, np.outer(GAMMA, [2, 3, -1, -1])),
            GAMMA[:, None, None] * [[2, -1], [-1, 3]],
        ),
    ],
)
def test_a_header_names_the_columns(saved, header, columns, gamma):
    assert_bath(read_hybridization(saved(*columns, header=header, encoding="utf-8")), gamma)


@pytest.mark.parametrize(
    ("columns", "gamma", "onsite", "taken"),
    [
        ((DELTA.real + 3, DELTA.imag), GAMMA, 3, "re im"),
        ((DELTA.imag, DELTA.real), GAMMA, 0, "im re"),
        ((GAMMA,) * 4, np.outer(GAMMA, [1] * 4), 0, "gamma"),
        ((DELTA.real, DELTA.imag, OTHER.real, OTHER.imag), BOTH, 0, "re im"),
        ((BOTH,), BOTH, 0, "gamma"),
    ],
)
def test_unnamed_columns_are_decided_aloud(saved, columns, gamma, onsite, taken):
    with pytest.warns(InputNotice, match=f'"omega {taken}"'):
        assert_bath(read_hybridization(saved(W, *columns)), gamma, onsite)


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [
        ("", (W, -BOTH), "ambiguous.*columns="),
        ("", (W, DELTA.real + 3, GAMMA), "ambiguous"),
        ("", (W, DELTA.real - 3, DELTA.imag), "ambiguous"),
        ("", (W, -DELTA.real, DELTA.imag), "ambiguous"),
        ("", (W, np.outer(DELTA, [5, 1, 1, 2])), "4 channels or .* matrix"),
        ("", (W, np.outer(GAMMA, [5, 1, 2])), "3 channels or .* matrix"),
        ("w Gamma", (W, np.outer(GAMMA, [5, 1, 1, 2])), "4 channels or .* matrix"),
        ("w Gamma Gamma_fit", (W, BOTH), "'Gamma_fit' is not"),
        ("w Gamma_a Gamma_a_b Gamma_b", (W, np.outer(GAMMA, [5, 1, 2])), "two flavours"),
        ("w Gamma_L Gamma_R", (W, BOTH), "'Gamma_L' is not"),
        ("w Re Pi Im Pi", (W, DELTA.real, DELTA.imag), "'Re Pi' is not"),
        ("w DOS U = 2 converged", (W, GAMMA), "'DOS' is not"),
        ("w impurity", (W, GAMMA), "'impurity' is not"),
        ("w Re Sigma Im Sigma", (W, DELTA.real, DELTA.imag), "'Re Sigma' is not"),
        ("w (meV) Gamma (eV)", (W, GAMMA), "different units"),
        ("", (W, 0 * W, -GAMMA), "ambiguous"),
        ("", (W, DELTA.real, DELTA.imag, GAMMA), "ambiguous"),
        ("", (np.arange(401), W, GAMMA), "one sign only"),
        ("", (W[200:], GAMMA[200:]), "one sign only"),
        ("", (np.repeat(W, 2), BOTH.ravel()), "a column of its own"),
        ("", (W.round(1), GAMMA), "several times|more digits"),
        ("", (np.where(np.arange(401) == 300, 0.1, W), GAMMA), "line 301: .* sorted"),
        ("w ReSigma ImSigma", (W, DELTA.real, DELTA.imag), "'ReSigma' is not"),
        ("w DOS", (W, GAMMA), "'DOS' is not"),
        ("w Re Delta Im Delta", (W, DELTA.real + 3), "names 3 columns"),
        ("w ImDelta", (W, GAMMA), "not causal"),
        ("this is Gamma/pi of run 7", (W, GAMMA), "division by pi"),
        ("w Gamma_00 Gamma_01 Gamma_11", (W, GAMMA, GAMMA, GAMMA), "matrix"),
    ],
)
def test_what_is_in_doubt_is_refused(saved, header, columns, message):
    with pytest.raises(InputError, match=message):
        read_hybridization(saved(*columns, header=header))


@pytest.mark.parametrize("header", ["\tomega\tgamma", '"omega" "gamma"', " omega gamma"])
@pytest.mark.parametrize("columns", [None, "omega gamma", "skip omega gamma"])
def test_an_index_without_a_name_is_no_frequency(saved, header, columns):
    path = saved(np.arange(7, 408), W, GAMMA, header=header, comments="", delimiter="\t")
    assert_bath(read_hybridization(path, columns=columns))


def test_the_key_tells_a_matrix_from_channels(saved):
    path, elements = saved(W, np.outer(DELTA, [5, 1, 1, 2])), "delta_00 delta_01 delta_10 delta_11"
    matrices = GAMMA[:, None, None] * [[5, 1], [1, 2]]
    for names, gamma in ((elements, matrices), ("delta", matrices.reshape(-1, 4))):
        bath = read_hybridization(path, columns=f"omega {names}")
        np.testing.assert_allclose(bath.gamma, gamma, atol=1e-9)


def test_channels_that_make_no_causal_matrix_are_read(saved):
    gamma = np.outer(GAMMA, [1, 1, 3, 3])
    with pytest.warns(InputNotice, match="channel by channel"):
        assert_bath(read_hybridization(saved(W, gamma)), gamma)


def test_stated_conventions(saved):
    read = read_hybridization
    assert_bath(read(saved(W, BOTH / np.pi), columns="omega gamma/pi", onsite=0.5), BOTH, 0.5)
    assert_bath(read(saved(W, -BOTH, header="w a b"), columns=["omega", "im"]), BOTH)
    assert_bath(read(saved(W, BOTH), columns="omega gamma skip"))
    assert_bath(read(saved(W, BOTH / np.pi, name="Ac.inp"), host="eDMFT"), BOTH)
    assert_bath(read(saved(W, DELTA.imag, DELTA.real), host="EDIpack", onsite=0))
    with pytest.warns(InputNotice, match="Gamma / pi"):
        assert_bath(read(saved(W, GAMMA / np.pi, name="Ac.inp")))
    for options in ({"columns": "omega re"}, {"host": "dcore"}, {"eta": 0.1}, {"table": 1}):
        with pytest.raises(InputError):
            read(saved(W, GAMMA), **options)


@pytest.mark.parametrize("lower", [1, -1])
@pytest.mark.parametrize("upper", [1, -1])
@pytest.mark.parametrize("first", [1, -1])
def test_half_axes_in_any_order_keep_a_step_at_zero(saved, lower, upper, first):
    halves = np.array([[-2, 1], [-1, 2], [0, 3]]), np.array([[0, 7], [1, 8], [2, 9]])
    bath = read_hybridization(saved(np.vstack([halves[0][::lower], halves[1][::upper]][::first])))
    np.testing.assert_array_equal(np.column_stack([bath.omega, bath.gamma]), np.vstack(halves))


def test_one_of_several_appended_tables(saved):
    path = saved(np.tile(W, 3), np.concatenate([GAMMA, 2 * GAMMA, 3 * GAMMA]))
    assert_bath(read_hybridization(path, table=1), 2 * GAMMA)
    assert_bath(read_hybridization(path, table=-1), 3 * GAMMA)
    with pytest.raises(InputError, match="cut off"):
        read_hybridization(saved(np.tile(W, 2)[:600], np.tile(GAMMA, 2)[:600]), table=-1)


@pytest.mark.parametrize("header", ["", "w ReDelta ImDelta"])
@pytest.mark.parametrize("centre", [0, 3, -3])
@pytest.mark.parametrize("nu", [NU, np.append(-NU[::-1], NU), np.geomspace(0.01, 50, 60)])
def test_matsubara_data_never_pass_for_real_frequencies(saved, header, centre, nu):
    delta = semicircle(1j * np.abs(nu), centre)
    with pytest.raises(InputError, match="omega_n"):
        read_hybridization(saved(nu, delta.real, np.sign(nu) * delta.imag, header=header))


def test_matsubara_data_are_fitted_when_they_say_so(saved):
    other = semicircle(1j * NU, -0.4, 0.3)
    down_then_up = saved(NU, other.real, -other.imag, MATSUBARA.real, -MATSUBARA.imag)
    both = read_hybridization(down_then_up, host="w2dynamics")
    np.testing.assert_allclose(both.delta(1j * NU), np.column_stack([MATSUBARA, other]), atol=1e-3)
    for bath in (
        read_hybridization(saved(NU, MATSUBARA.imag, MATSUBARA.real), host="EDIpack", onsite=0),
        read_hybridization(saved(NU, MATSUBARA.real, MATSUBARA.imag, header="iw_n Re Im")),
        read_hybridization(saved(1j * NU, MATSUBARA)),
    ):
        np.testing.assert_allclose(bath.delta(1j * NU), MATSUBARA, atol=1e-3)


def test_complex_numbers_as_fortran_and_matlab_write_them(tmp_path):
    for form in ("{0} ({1:.12E},{2:.12E})\n", "{0},{1}{2:+}i\n"):
        (tmp_path / "d").write_text("".join(map(form.format, W, DELTA.real, DELTA.imag)))
        assert_bath(read_hybridization(tmp_path / "d"))


def test_numpy_and_hdf5_files(tmp_path):
    npy, npz, h5 = (tmp_path / name for name in ("a.npy", "a.npz", "a.h5"))
    np.save(npy, np.column_stack([W, DELTA]))
    assert_bath(read_hybridization(npy))
    np.save(npy, np.rec.fromarrays([GAMMA / np.pi, W][::-1], names="w,gamma_over_pi"))
    assert_bath(read_hybridization(npy))
    np.save(npy, [W, GAMMA])
    with pytest.warns(InputNotice, match="first row"):
        assert_bath(read_hybridization(npy))
    matrices = GAMMA[:, None, None] * [[2, 1j], [-1j, 3]]
    np.savez(npz, gamma=matrices, omega=W, onsite=[0.1, 0.2], U=2)
    assert_bath(read_hybridization(npz, onsite=1), matrices, [1.1, 1.2])
    np.savez(npz, omega=W, mine=DELTA[:, None, None] * [[2, 1j], [-1j, 3]])
    assert_bath(read_hybridization(npz, dataset="mine"), matrices)
    np.savez(npz, W, GAMMA)
    assert_bath(read_hybridization(npz))
    np.savez_compressed(npz, w=W, delta=DELTA, gamma=2 * GAMMA)
    assert_bath(read_hybridization(npz, dataset="gamma"), 2 * GAMMA)
    with pytest.raises(InputError, match="which to use"):
        read_hybridization(npz)
    with h5py.File(h5, "w") as file:
        file.update({"one/omega": W, "one/Delta": DELTA, "two/w": W, "two/gamma": BOTH.T})
    assert_bath(read_hybridization(h5, dataset="one"))
    assert_bath(read_hybridization(h5, dataset="/two"), BOTH)
    with pytest.raises(InputError, match="several tables"):
        read_hybridization(h5)


def test_a_triqs_archive(reference):
    bath = read_hybridization(reference / "triqs" / "doped_bethe_solution.h5", dataset="Delta")
    omega, gamma = np.loadtxt(reference / "doped_bethe.dat", unpack=True)
    found = bath.gamma.reshape(len(bath.gamma), -1)[:, 0]
    np.testing.assert_allclose(np.interp(omega, bath.omega, found), gamma, atol=1e-4)


def test_objects_and_oversize_files_are_refused_unread(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", np.array([[W, {}]], dtype=object))
    with pytest.raises(InputError, match="must hold numbers"):
        read_hybridization(tmp_path / "a.npy")
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("t.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**11, 2)}
        np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(InputError, match="limit of 1 GiB"):
        read_hybridization(tmp_path / "a.npz")
    monkeypatch.setattr(table, "MAX_ROWS", 400)
    np.savetxt(tmp_path / "a.dat", np.column_stack([W, GAMMA]))
    with pytest.raises(InputError, match="401 rows, more than the limit"):
        read_hybridization(tmp_path / "a.dat")


def samples():
    columns = np.column_stack([W, DELTA.real, DELTA.imag])[::25]
    streams = [io.BytesIO() for _ in range(7)]
    np.savetxt(streams[0], columns, "%.4f", header="w Re(Delta_up) Im(Delta_up)")
    np.savetxt(streams[1], columns, '"%.3E"', ",")
    np.savetxt(streams[2], np.abs(columns) * [-1, 1, 1] + [1, 0, 0], "%g", ";")
    np.savetxt(streams[3], np.column_stack([W, DELTA])[::50], "%.3f")
    np.save(streams[4], columns)
    np.savez_compressed(streams[5], omega=W[::50], delta=DELTA[::50])
    with h5py.File(streams[6], "w") as file:
        file.update(omega=W[::50], gamma=GAMMA[::50])
    return [stream.getvalue() for stream in streams]


def fuzz(path, seed, count):
    """Returns how many of the damaged files were still read."""
    generator, originals, accepted = random.Random(seed), samples(), 0
    pieces = [bytes([byte]) for byte in b'0159-+.,;|eDj()"# \t\n\0\xff']
    pieces += [b"e308", b"e-320", b"\n0 0 0\n", b" gamma_01", b"/pi", b"iw_n ", b"nan", b""]
    for _ in range(count):
        content = bytearray(generator.choice(originals))
        for _ in range(generator.choice([1, 1, 2, 6])):
            at = generator.randrange(len(content) + 1)
            content[at : at + generator.choice([0, 1, 1, 1, 9, 10**4])] = generator.choice(pieces)
        path.write_bytes(content)
        with warnings.catch_warnings(), contextlib.suppress(InputError):
            warnings.simplefilter("ignore", InputNotice)
            bath = read_hybridization(path)
            assert np.isfinite(bath.gamma).all()
            assert np.isfinite(bath.onsite).all()
            accepted += 1
    return accepted


def test_a_seeded_fuzz_raises_only_our_own_error(tmp_path):
    assert 30 < fuzz(tmp_path / "fuzz", seed=0, count=500) < 400
