"""Wannier90's files, and lattices of several orbitals in run files."""

import itertools
import json
import subprocess
import sys
import warnings

import h5py
import numpy as np
import pytest
from cells import cell_of
from paths import EXAMPLES
from run_files import lattice_of
from scipy.special import expit

from adanrg.dmft import DMFT, Bands, Bethe, Tabulated, TightBinding
from adanrg.dmft.lattices.descriptions import describe_lattice, restore_lattice
from adanrg.interfaces import read_wannier90
from adanrg.solver import Adaptive, Anderson, InputError, InputNotice, Kanamori, NRGSolver

EXAMPLE = EXAMPLES / "two_band_hr.dat"
PEAKS = EXAMPLE.read_text().splitlines()


def written(path, hoppings):
    """As Wannier90 writes it: the first index runs fastest."""
    size = len(next(iter(hoppings.values())))
    lines = [" written on  1Jan2025 at 12:00:00", f"{size:12}", f"{len(hoppings):12}"]
    lines.append("    1" * len(hoppings))
    for vector, matrix in hoppings.items():
        for (n, m), value in np.ndenumerate(np.transpose(matrix)):
            indices = "".join(f"{i:5}" for i in (*vector, m + 1, n + 1))
            lines.append(f"{indices}{value.real:12.6f}{value.imag:12.6f}")
    path.write_text("\n".join(lines) + "\n")
    return path


def test_the_example_has_its_dispersion_with_the_degeneracies_divided_out():
    lattice, (x, y) = read_wannier90(EXAMPLE), (0.4, 1.3)

    def band(along, across):
        return 5.2 - 0.6 * np.cos(along) - 0.08 * np.cos(across) + 0.04 * np.cos(2 * along)

    mixing = -0.08 * np.sin(x) * np.sin(y)
    expected = [[band(x, y), mixing], [mixing, band(y, x)]]
    np.testing.assert_allclose(lattice.hamiltonian([x, y, 2.0]), expected, atol=1e-12)
    assert lattice.points == (96, 96, 1)


@pytest.mark.filterwarnings("ignore::adanrg.solver.InputNotice")
def test_rows_columns_phases_and_the_order_of_spins(tmp_path):
    hop = np.arange(16).reshape(4, 4) * (0.01 + 0.02j)
    path = written(tmp_path / "a_hr.dat", {(0, 0, -1): hop.conj().T, (0, 0, 1): hop})
    expected = hop * np.exp(0.7j) + hop.conj().T * np.exp(-0.7j)
    for spinors, order in ((None, [0, 1, 2, 3]), ("blocked", [0, 2, 1, 3])):
        lattice = read_wannier90(path, spinors=spinors)
        np.testing.assert_allclose(lattice.hamiltonian([0, 0, 0.7]), expected[order][:, order])
    assert read_wannier90(path, spinors="interleaved").orbitals == 2


@pytest.mark.slow
def test_the_last_decimal_does_not_cost_a_symmetry(tmp_path):
    hop = np.diag([-0.3, -0.3])
    terms = {(-1, 0, 0): hop, (0, 0, 0): [[5.000001, 1e-6], [1e-6, 5]], (1, 0, 0): hop}
    path = written(tmp_path / "a_hr.dat", terms)
    for precision, independent in ((1e-6, 1), (0, 2)):
        symmetry = cell_of(read_wannier90(path, precision=precision), Kanamori(2, 1, 0.1))
        assert len(symmetry.basis) == independent


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_is_the_same_lattice(tmp_path, encoding):
    (tmp_path / "a").write_bytes("\r\n".join([*PEAKS, "", ""]).encode(encoding))
    assert read_wannier90(tmp_path / "a") == read_wannier90(EXAMPLE)


def test_the_other_order_of_spins_is_noticed_if_only_it_keeps_time_reversal(tmp_path):
    hop = np.kron(np.eye(2), np.diag([-0.3, -0.1]))
    blocked = written(tmp_path / "a_hr.dat", {(-1, 0, 0): hop, (1, 0, 0): hop})
    with pytest.warns(InputNotice, match='by 0.2, .* spinors="blocked" it keeps'):
        read_wannier90(blocked, spinors="interleaved")
    rashba = -0.3 * np.eye(2) + 0.1j * np.array([[0, 1], [1, 0]])
    spinors = written(tmp_path / "b_hr.dat", {(-1, 0, 0): rashba.conj().T, (1, 0, 0): rashba})
    with pytest.warns(InputNotice, match="read without spinors"):
        read_wannier90(spinors)
    magnet = hop + np.diag([0.01, 0.03, 0, 0.07])
    magnet = written(tmp_path / "c_hr.dat", {(-1, 0, 0): magnet, (1, 0, 0): magnet})
    with warnings.catch_warnings(action="error"):
        read_wannier90(blocked, spinors="blocked")
    with pytest.warns(InputNotice, match="If it is none: check the order"):
        read_wannier90(magnet, spinors="interleaved")


def test_spinors_may_be_blocked_atom_by_atom(tmp_path):
    orbital = np.arange(16).reshape(4, 4) / 20
    hop = np.kron(orbital, np.eye(2)) + np.kron(orbital.T**2, np.diag([1j, -1j]))
    for counts, order in (([2, 2], [0, 2, 1, 3, 4, 6, 5, 7]), ([1, 3], [0, 1, 2, 4, 6, 3, 5, 7])):
        listed = hop[np.ix_(order, order)]
        path = written(tmp_path / "a_hr.dat", {(-1, 0, 0): listed.conj().T, (1, 0, 0): listed})
        with warnings.catch_warnings(action="error"):
            found = read_wannier90(path, spinors=counts).hamiltonian([0, 0, 0])
        np.testing.assert_allclose(found, hop + hop.conj().T, atol=2e-6)
        advice = r"spinors=\[2, 2\] it keeps" if counts == [2, 2] else "breaks time reversal"
        with pytest.warns(InputNotice, match=advice):
            read_wannier90(path, spinors="blocked")
    for wrong in ([2, 3], [4, 0], "up first", 4):
        with pytest.raises(InputError, match="spinors"):
            read_wannier90(path, spinors=wrong)


def test_records_are_read_as_fortran_reads_them(tmp_path):
    (path := tmp_path / "a_hr.dat").write_text(
        "\n1 ! 2 would be too many\n3 vectors\n2*2,\n2 7 7\n-1, 0, 0, 1, 1, -1d0, 0 left\n"
        "3*0 1 1\n.4 0\n1 0 0 1 1 -1 0 / right\nend of file\n"
    )
    assert read_wannier90(path).hamiltonian([0.7, 0, 0]) == pytest.approx(0.2 - np.cos(0.7))


def test_elements_that_are_not_listed_are_zero(tmp_path):
    rows = "0 0 0 1 2 0.4 0\n1 0 0 1 2 0.1 0\n0 0 0 2 1 0.4 0\n-1 0 0 2 1 0.1 0\n"
    (path := tmp_path / "a_hr.dat").write_text("title\n2\n5\n1 1 1 1 1\n" + rows)
    with pytest.warns(InputNotice, match="lacks 16 of the 20"):
        found = read_wannier90(path).hamiltonian([0.7, 0, 0])
    bond = 0.4 + 0.1 * np.exp(0.7j)
    np.testing.assert_allclose(found, [[0, bond], [bond.conjugate(), 0]])
    path.write_text("title\n2\n5\n2 1 1 1 2\n" + rows)
    with pytest.raises(InputError, match="lacks 16"):
        read_wannier90(path)


@pytest.mark.filterwarnings("ignore::adanrg.solver.InputNotice")
@pytest.mark.parametrize(
    ("name", "skipped"), [("BHZ_hr.dat", 4), ("TG_hr.dat", 15), ("hwave_2orb_transfer.dat", 4)]
)
def test_files_of_model_generators_are_their_fourier_sums(materials, name, skipped):
    lattice, k = read_wannier90(materials / name), np.array([0.3, 1.1, 0])
    rows, expected = np.loadtxt(materials / name, skiprows=skipped), 0j * lattice.local
    terms = rows[:, 5:] @ [1, 1j] * np.exp(1j * rows[:, :3] @ k)
    np.add.at(expected, tuple(rows[:, 3:5].T.astype(int) - 1), terms)
    np.testing.assert_allclose(lattice.hamiltonian(k), expected, atol=1e-5)


DIMERS = {
    (-1, 0, 0): [[0, 0], [0.1, 0]],
    (0, 0, 0): [[0, 0.4], [0.4, 1]],
    (1, 0, 0): [[0, 0.1], [0, 0]],
}


def written_with_cell(path, hoppings, cell, centres):
    lines = ["title", *(" ".join(map(str, row)) for row in cell), str(len(centres))]
    lines += [str(len(hoppings)), " ".join("2" if any(R) else "1" for R in hoppings)]
    elements = [(m, n) for n, m in np.ndindex(len(centres), len(centres))]
    for R, matrix in hoppings.items():
        lines += ["", "{} {} {}".format(*R)]
        lines += [f"{m + 1} {n + 1} {matrix[m][n]:.8E} 0.0" for m, n in elements]
    for R in hoppings:
        lines += ["", "{} {} {}".format(*R)]
        for m, n in elements:
            centre = centres[m] if m == n and not any(R) else [0.01] * 3
            lines.append(f"{m + 1} {n + 1} " + " ".join(f"{x} 0.0" for x in centre))
    path.write_text("\r\n".join(lines))
    return lines


@pytest.mark.parametrize("offset", [[0, 0, 0], [0, 0, -1], [1, 0, 1]])
def test_centres_are_moved_into_the_cell_of_their_hoppings(tmp_path, offset):
    """Two layers, each of two atoms that are bound more strongly than the layers."""
    cell = np.array([[3, 0, 0], [1, 4, 0], [0, 0, 12]])
    centres = np.array([[0, 0, 4.5], [1.5, 0, 4.5], [0, 0, 7.5], [1.5, 0, 7.5]])
    hop, flip = np.kron(np.eye(2), [[0, 0], [2, 0]]), 1 - np.eye(2)
    local = np.kron(np.eye(2), flip) + 0.2 * np.kron(flip, np.eye(2))
    stated, path = centres + np.outer([0, 0, 1, 1], offset @ cell), tmp_path / "a_tb.dat"
    written_with_cell(path, {(-1, 0, 0): hop.T, (0, 0, 0): local, (1, 0, 0): hop}, cell, stated)
    with warnings.catch_warnings(record=True, action="always") as notices:
        np.testing.assert_allclose(read_wannier90(path).positions, centres)
        np.testing.assert_allclose(read_wannier90(path, positions=stated).positions, stated)
    assert ["functions [3, 4]" in str(n.message) for n in notices] == [True, True] * any(offset)


def test_a_tb_file_has_its_cell_and_positions(tmp_path):
    cell, centres = np.array([[3, 0, 0], [1, 4, 0], [0, 0, 9.5]]), [[0, 0.2, 0], [1.5, 0, 0.7]]
    lines = written_with_cell(path := tmp_path / "a_tb.dat", DIMERS, cell, centres)
    lattice = read_wannier90(path)
    assert lattice.hamiltonian([0.7, 0, 0])[0, 1] == pytest.approx(0.4 + 0.05 * np.exp(0.7j))
    restored = restore_lattice(describe_lattice(lattice))
    assert (restored.cell.tolist(), restored.positions.tolist()) == (cell.tolist(), centres)
    path.write_text("\n".join(lines[:-1]))
    with pytest.raises(InputError, match="cut off"):
        read_wannier90(path)


def with_shifts(folder, title="use_ws_distance=.true."):
    """In a supercell of 3, half of the hopping between cells is as near on the other side."""
    lines = [f"## written with {title}"]
    for (r, _, _), (m, n) in itertools.product(DIMERS, np.ndindex(2, 2)):
        shifts = [0, -3 * r] if r == n - m != 0 else [0]
        lines += [f"{r} 0 0 {m + 1} {n + 1}", str(len(shifts)), *(f"{t} 0 0" for t in shifts)]
    (folder / "a_wsvec.dat").write_text("\n".join(lines))
    return written(folder / "a_hr.dat", DIMERS)


def test_the_shifts_beside_a_file_are_applied_once(tmp_path):
    def hopping(**keys):
        return read_wannier90(tmp_path / "a_hr.dat", **keys).hamiltonian([0.7, 0, 0])[0, 1] - 0.4

    with_shifts(tmp_path)
    assert hopping() == pytest.approx(0.05 * (np.exp(0.7j) + np.exp(-1.4j)))
    assert hopping(wsvec=False) == pytest.approx(0.1 * np.exp(0.7j))
    written(tmp_path / "a_hr.dat", {(0, -1, 0): np.eye(2), (0, 1, 0): np.eye(2)})
    with pytest.raises(InputError, match=r"a_wsvec.dat: line 2: .* not in the Hamiltonian"):
        hopping()
    with_shifts(tmp_path, "use_ws_distance=.true. write_ndegen_applied=.true.")
    assert hopping() == pytest.approx(0.1 * np.exp(0.7j))


def test_a_run_on_the_gamma_point_has_its_dispersion_in_the_shifts(tmp_path):
    path = written(tmp_path / "a_hr.dat", {(0, 0, 0): np.eye(2) - 1})
    with pytest.raises(InputError, match=r"_wsvec\.dat"):
        read_wannier90(path)
    shifts = (f"0 0 0 {m} {n}\n2\n0 0 0\n{m - n} 0 0\n" for m in (1, 2) for n in (1, 2))
    (tmp_path / "a_wsvec.dat").write_text("title\n" + "".join(shifts))
    bands = np.linalg.eigvalsh(read_wannier90(path).hamiltonian([0.7, 0, 0]))
    np.testing.assert_allclose(bands, [-np.cos(0.35), np.cos(0.35)])


def test_the_shifts_give_silicon_the_degeneracies_of_its_crystal(reference):
    """Two valence bands touch all along the line from Gamma to L."""
    folder, k = reference.parent / "materials", np.linspace(0.3, 3, 7)[:, None] * np.ones(3)
    short, long = (read_wannier90(folder / f"Si2_valence_{kind}.dat") for kind in ("hr", "tb"))
    np.testing.assert_allclose(short.hamiltonian(k), long.hamiltonian(k), atol=1e-4)
    bands = np.linalg.eigvalsh(long.hamiltonian(k))
    np.testing.assert_allclose(bands[:, 2], bands[:, 3], atol=1e-4)
    plain = read_wannier90(folder / "Si2_valence_hr.dat", wsvec=False)
    on_the_grid = np.array([1, 2, 5]) * np.pi / 3
    np.testing.assert_allclose(*(m.hamiltonian(on_the_grid) for m in (short, plain)), atol=1e-12)
    assert np.abs(np.linalg.eigvalsh(plain.hamiltonian(k)) - bands).max() > 0.01


def test_a_checkpoint_without_the_shifts_serves_only_as_a_start(tmp_path):
    terms = {(r, 0, 0): [[-0.25 * abs(r)]] for r in (-1, 0, 1)}
    solver = NRGSolver(
        Anderson(0), 0.2, Lambda=4, n_z=1, n_keep=30, broadening=Adaptive(), workers=1
    )
    file, path = written(tmp_path / "a_hr.dat", terms), tmp_path / "loop.h5"
    DMFT(read_wannier90(file), solver, mu=0.1).run(checkpoint=path)
    with h5py.File(path, "r+") as stored:
        problem = json.loads(stored["loop"].pop("problem")[()])
        del problem["revision"]
        stored["loop/problem"] = json.dumps(problem)
    shifts = (f"{r} 0 0 1 1\n2\n0 0 0\n{-3 * r} 0 0\n" for r in (-1, 0, 1))
    (tmp_path / "a_wsvec.dat").write_text("title\n" + "".join(shifts))
    loop = DMFT(read_wannier90(file), solver, mu=0.1)
    with pytest.raises(InputError, match="different problem"):
        loop.run(checkpoint=path)
    resumed = loop.run(start=path)
    k = np.linspace(0, np.pi, 1000)
    exact = 2 * np.mean(expit((0.1 + (np.cos(k) + np.cos(2 * k)) / 4) / 0.2))
    assert resumed.converged
    assert resumed.filling == pytest.approx(exact, abs=1e-3)


def replaced(index, line):
    return [*PEAKS[:index], line, *PEAKS[index + 1 :]]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([], "cut off"),
        (PEAKS[:4], "cut off after line 4: expected 25 degeneracies"),
        (PEAKS[:-1], "cut off or damaged: it lacks 1 of"),
        ([*PEAKS[:-1], PEAKS[-1][:30]], "line 105: expected R1 R2 R3 m n Re Im"),
        ([*PEAKS, PEAKS[-1]], "line 106: .*more lines"),
        (PEAKS[:6] + PEAKS[7:], "lacks 1 of"),
        (replaced(1, "400"), "from 1 to 128, not 400"),
        (replaced(2, "99999999999"), "lattice vectors must be a whole number"),
        (replaced(2, "24"), "line 102: .*more lines"),
        (replaced(5, "-2 -2 0 1 1 0"), "line 6: expected R1"),
        (replaced(5, "-2 -2 0 1 1 0 0 0 0 0 0"), "holds the positions"),
        (replaced(3, PEAKS[3].replace("4", "0")), "a degeneracy must be"),
        (replaced(6, PEAKS[5]), "comes twice"),
        (replaced(5, "-2 -2 0 3 1 0 0"), "index of a Wannier function"),
        (replaced(5, "-2 -2 0 1 1 NaN 0"), "line 6"),
        (replaced(5, "-2 -2 0 1 1 1e999 0"), "finite"),
        (replaced(5, "-2 -2 0 1 1 ************ 0"), "line 6"),
        (replaced(5, "-2 -2 0 1 1 0.01 0"), "not Hermitian"),
        (["title", "1", "1", "1", "1 0 0 1 1 0.5 0"], "but not -R"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, lines, message):
    (tmp_path / "a_hr.dat").write_text("\n".join(lines))
    with pytest.raises(InputError, match=rf"a_hr\.dat: .*{message}"):
        read_wannier90(tmp_path / "a_hr.dat")


def test_the_package_of_interfaces_loads_without_numpy():
    code = "import sys, adanrg.interfaces.cli; sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        (
            'name = "Bands"\nbands = [{}, {half_bandwidth = 0.5}]\n'
            'crystal_field = [[0, "0.1 + 2e-1j"], ["0.1-0.2j", 1]]',
            Bands([Bethe(), Bethe(0.5)], [[0, 0.1 + 0.2j], [0.1 - 0.2j, 1]]),
        ),
        (
            'name = "bands"\nbands = [{name = "Bethe"}, {name = "Tabulated", file = "flat.dat"}]',
            Bands([Bethe(), Tabulated([0, 1], [1, 1])]),
        ),
        (
            'name = "TightBinding"\npoints = 50\nhoppings = [{R = [1], H = [[1, "1j"], [0, 2]]}]',
            TightBinding({1: [[1, 1j], [0, 2]]}, 50),
        ),
        (f"name = 'Wannier90'\nfile = '{EXAMPLE}'\npoints = 8", read_wannier90(EXAMPLE, 8)),
    ],
)
def test_a_run_file_builds_the_lattice(tmp_path, table, expected):
    assert lattice_of(tmp_path, table) == expected


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('name = "Bands"', "needs the key 'bands'"),
        ('name = "Bands"\nbands = ["Bethe"]', "list of tables"),
        ('name = "Bands"\nbands = [{half_bandwith = 1}]', "did you mean 'half_bandwidth'"),
        ('name = "Bands"\nbands = [{}]\ncrystal_field = ["1++2j"]', "not a complex number"),
        ('name = "TightBinding"\nhoppings = [{R = [[1]], H = 1}]', "whole numbers"),
        ('name = "TightBinding"\nhoppings = [{R = [1], H = 1}, {R = [1], H = 2}]', "twice"),
        ('name = "Wannier90"\nfile = "absent"', "cannot read"),
    ],
)
def test_a_bad_lattice_table_is_refused(tmp_path, table, message):
    with pytest.raises(InputError, match=rf"\[lattice\] .*{message}"):
        lattice_of(tmp_path, table)
