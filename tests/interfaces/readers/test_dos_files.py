"""Densities of states as band-structure codes and scripts write them."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from run_files import lattice_of
from scipy.integrate import cumulative_trapezoid

from adanrg.dmft import Bethe
from adanrg.interfaces import read_dos
from adanrg.solver import InputError, InputNotice

E = np.sin(np.linspace(-1, 1, 201) * np.pi / 2)
RHO = 2 / np.pi * np.sqrt(1 - E**2)
BELOW, PHI = cumulative_trapezoid(RHO, E, initial=0), (1 - E**2) * RHO / 3
OTHER = np.maximum(1 - np.abs(E), 0)
ZETA = np.array([0.3 + 0.1j, -0.8 + 0.02j, 2j])


def table(folder, header, *columns):
    np.savetxt(folder / "dos.dat", np.column_stack(columns), "%.8f", header=header)
    return folder / "dos.dat"


def read(path, **keys):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        return read_dos(path, **keys), " ".join(str(each.message) for each in seen)


def assert_is_bethe(lattice, centre=0.0, transport=1.0):
    np.testing.assert_allclose(lattice.green(ZETA + centre), Bethe().green(ZETA), atol=2e-3)
    expected = transport * Bethe().transport_transform(ZETA)
    np.testing.assert_allclose(lattice.transport_transform(ZETA + centre), expected, atol=1e-3)


@pytest.mark.parametrize(
    ("header", "columns", "notice"),
    [
        ("", (E, RHO), ""),
        ("", (E[::-1], RHO), ""),
        ("E (eV)  dos(E)  Int dos(E)", (E, RHO, BELOW), ""),
        ("E (eV) dosup(E) dosdw(E) Int dos(E) EFermi = 0.000 eV", (E, RHO, RHO, 2 * BELOW), ""),
        ("Integrated DOS  DOS (states/eV)  E - E_F (eV)", (BELOW, RHO, E), ""),
        ("index energy NOS rho", (np.arange(201), E, BELOW, RHO), ""),
        ("E N(E)", (E, RHO), ""),
        ("E dos N(E)", (E, RHO, BELOW), "integral"),
        ("\tenergy\tdos", (np.arange(201), E, RHO), ""),
        ("energy DOS up DOS down", (E, RHO, -RHO), ""),
        ("Energy spin-up spin-down", (E, RHO / 2, RHO / 2), ""),
        ("E (eV) dos(E) pdos(E)", (E, RHO, OTHER), "dos(E) is read"),
        ("EF= 0.0 NDOS= 2 NENRG= 201\nENERGY d-t2g total-DOS", (E, OTHER, RHO), "total-DOS is"),
        ("e up down", (E, RHO + (RHO - OTHER) / 4, RHO - (RHO - OTHER) / 4), "spins differ"),
        ("", (E, 2 * RHO), "both spins"),
        ("", (E, RHO, BELOW + 8), "integral"),
        ("", (E[::-1], RHO, BELOW[::-1]), "integral"),
        ("", (E, RHO, RHO), "second spin"),
        ("", (E, RHO, -RHO), "second spin"),
    ],
)
def test_no_integral_or_second_spin_becomes_the_transport_function(
    tmp_path, header, columns, notice
):
    lattice, notices = read(table(tmp_path, header, *columns))
    assert_is_bethe(lattice)
    assert notice in notices if notice else not notices


@pytest.mark.parametrize(
    ("header", "columns", "keys", "notice"),
    [
        ("e rho mine", (E, RHO, 3 * PHI), {"columns": "energy dos transport"}, ""),
        ("Phi dos eps", (3 * PHI, RHO, E), {}, ""),
        ("e up dn transport", (E, RHO, RHO, 3 * PHI), {}, ""),
        ("e dos transport", (E, 2 * RHO, 6 * PHI), {}, "both spins"),
        ("", (E, OTHER, 3 * PHI, RHO), {"columns": "energy skip transport dos"}, ""),
    ],
)
def test_a_transport_function_is_kept(tmp_path, header, columns, keys, notice):
    lattice, notices = read(table(tmp_path, header, *columns), **keys)
    assert_is_bethe(lattice, transport=3)
    assert notice in notices if notice else not notices


@pytest.mark.parametrize(
    "names",
    [
        *["DOS[t2g] DOS[eg]", "Cu(d) Cu(s)", "dos(1) dos(2)", "Fe1/d Fe1/p", "V-t2g V-eg"],
        *["1:d 2:d", "Cu-d Cu-p", "V2 V1", "I N", "S s", "l+1 l-1", "rho mine"],
    ],
)
def test_a_name_picks_its_own_column_and_no_part_of_it_has_a_role(tmp_path, names):
    path = table(tmp_path, f"ENERGY {names}", E, OTHER, RHO)
    lattice, notices = read(path, columns=names.split()[1])
    assert_is_bethe(lattice)
    assert not notices
    with pytest.raises(InputError, match=r"several columns.*columns="):
        read(path)


@pytest.mark.parametrize(
    ("header", "shift"),
    [
        ("EF = 0.5 Ry\nE(eV) dos", 6.80285),
        ("Fermi level (meV): 250\nE [eV]  dos", 0.25),
        ("E-EF dos  EFermi = 6.4", 0),
    ],
)
@pytest.mark.parametrize("columns", [None, "energy dos"])
def test_the_fermi_level_is_taken_on_the_scale_of_the_energies(tmp_path, header, shift, columns):
    path = table(tmp_path, header, E + shift, RHO)
    lattice, notices = read(path, fermi_level="header", columns=columns)
    assert_is_bethe(lattice)
    assert not notices


@given(st.permutations(range(5)), st.floats(-20, 20), st.floats(0.1, 50))
def test_keys_cut_one_band_out_of_any_table(tmp_path_factory, order, fermi, states):
    def both(core, band):
        return np.concatenate([core, band])

    energy, dos = both(E - 4, E) + fermi, states * both(OTHER, RHO)
    columns = energy, dos / 4, dos * 3 / 4, both(RHO, OTHER), cumulative_trapezoid(dos, initial=0)
    names = np.array(["E (eV)", "dxy", "dx2-y2", "pz", "Int dos(E)"])[list(order)]
    header = f"Fermi level: {fermi:.8f} eV\n" + " ".join(names)
    path = table(tmp_path_factory.mktemp("dos"), header, *(columns[i] for i in order))
    keys = {"columns": "dxy dx2-y2", "normalize": True}
    lattice, notices = read(path, fermi_level="header", window=[-2, 2], **keys)
    assert_is_bethe(lattice)
    assert "a filling of 1.00" in notices or "a filling of 0.99" in notices
    assert_is_bethe(read(path, fermi_level=0, window=[fermi - 2, fermi + 2], **keys)[0], fermi)


def doscar(spins, orbitals, magnetization=0):
    def block(*columns):
        rows = (" ".join(f"{x:.6E}" for x in row) for row in np.column_stack([E + 5, *columns]))
        return [f"{6:16.8f}{4:16.8f}{201:5}{5:16.8f}{1:16.8f}", *rows]

    def atom(shapes):
        return block(*(c for s in shapes for c in [s] * spins + [-s / 2] * magnetization))

    lines = ["   2   2   1   0", "  9.0 3e-10 3e-10 3e-10 5e-16", " 1e-4", "  CAR ", "  "]
    lines += block(*[6 * RHO] * spins, *[6 * BELOW] * spins) + atom([OTHER] * orbitals)
    return [*lines, *atom([OTHER] * (orbitals - 1) + [RHO])]


@pytest.mark.parametrize(
    ("layout", "last"),
    [((1, 3), "d"), ((2, 9), "dx2-y2"), ((1, 16), "fx3"), ((1, 4, 3), "f"), ((1, 9, 3), "dx2-y2")],
)
def test_a_doscar_gives_its_total_and_its_projections(tmp_path, layout, last):
    (path := tmp_path / "DOSCAR").write_bytes("\r\n".join(doscar(*layout)).encode("utf-16"))
    assert_is_bethe(read(path, normalize=True)[0], 5)
    assert_is_bethe(read(path, atom=2, columns=last, fermi_level="header")[0])
    with pytest.raises(InputError, match="atom must be between 1 and 2"):
        read(path, atom=3)
    path.write_text("\n".join(doscar(*layout)[:-1]))
    with pytest.raises(InputError, match="200 lines for 201 energies"):
        read(path, atom=2, columns=last)


def written_doscar(folder, energy, total, projections):
    heading = f"{energy[-1]:16.8f}{energy[0]:16.8f}{len(energy):5}{0:16.8f}{1:16.8f}"
    lines = ["   1   1   1   0", "  9.0 3e-10 3e-10 3e-10 5e-16", " 1e-4", "  CAR ", " title"]
    for columns in (total, projections):
        lines += [heading, *(" ".join(map(str, row)) for row in np.transpose([energy, *columns]))]
    (folder / "DOSCAR").write_text("\n".join(lines))
    return folder / "DOSCAR"


def test_sixteen_projections_are_orbitals_unless_they_could_be_magnetizations(tmp_path):
    orbitals = [OTHER] * 4 + [RHO / 5] * 5 + [0 * E] * 7
    path = written_doscar(tmp_path, E, [RHO, BELOW], orbitals)
    assert_is_bethe(read(path, atom=1, columns="d")[0])
    assert_is_bethe(read(path, atom=1, columns="dxy dyz dxz", normalize=True)[0])
    shells = [c for total in (OTHER, OTHER, RHO, OTHER) for c in (total, 0 * E, 0 * E, total / 3)]
    path = written_doscar(tmp_path, E, [RHO, BELOW], shells)
    with pytest.raises(InputError, match="noncollinear = false"):
        read(path, atom=1, columns="d")
    assert_is_bethe(read(path, atom=1, columns="d", noncollinear=True)[0])
    assert_is_bethe(read(path, atom=1, columns="dx2-y2", noncollinear=False)[0])


def test_the_states_below_the_first_row_are_no_peak(tmp_path):
    energy = np.linspace(-1.5, 1.5, 1001)
    inside = energy.clip(-1, 1)
    integral = 8.5 + (np.arcsin(inside) + inside * np.sqrt(1 - inside**2)) / np.pi
    steps = np.diff(integral, prepend=0) / 0.003
    path = written_doscar(tmp_path, energy - 0.0015, [steps, integral], [steps] * 3)
    assert_is_bethe(read(path)[0])
    assert_is_bethe(read(path, atom=1, columns="d")[0])
    assert_is_bethe(read(table(tmp_path, "E dos idos", energy - 0.0015, steps, integral))[0])


@pytest.mark.parametrize(
    ("header", "columns", "keys", "message"),
    [
        ("", (E, 5 * RHO), {}, "integrates to 5 .* normalize"),
        ("E dxy dyz", (E, RHO, OTHER), {}, "several columns .*dxy, dyz"),
        ("", (E, RHO, OTHER, PHI), {}, "several columns"),
        ("", (E, RHO, PHI), {}, "several columns .*energy dos transport"),
        ("", (np.arange(201), E, RHO), {}, "several columns"),
        ("E Int dos(E)", (E, BELOW), {}, "no column is a density"),
        ("E dos idos", (E, RHO, BELOW), {"columns": "idos"}, "not a density"),
        ("E dxy dyz", (E, RHO, OTHER), {"columns": "dxz"}, "did you mean"),
        ("", (E, RHO), {"columns": "dxy"}, "no header"),
        ("", (E, RHO), {"columns": "energy skip dos"}, "has 2 columns"),
        ("", (E, RHO), {"columns": 2}, "must be names"),
        ("", (E, RHO), {"window": [2, 3]}, "holds no states"),
        ("", (E, RHO), {"window": [1, -1]}, "lower and a higher"),
        ("", (E, RHO), {"fermi_level": "header"}, "states no Fermi level"),
        ("", (E, RHO), {"atom": 1}, "for VASP's DOSCAR"),
        ("EFermi = 7 eV", (E, RHO), {"window": [-1, 1]}, "leaves out the Fermi level"),
        ("NENRG= 300", (E, RHO), {}, "201 of 300 rows"),
        ("", (E, RHO - 0.3), {"normalize": True}, "negative"),
    ],
)
def test_an_unclear_table_is_refused(tmp_path, header, columns, keys, message):
    with pytest.raises(InputError, match=rf"dos\.dat: .*{message}"):
        read(table(tmp_path, header, *columns), **keys)


def test_units_smearing_and_a_cut_band_are_noticed(tmp_path):
    assert "atomic units" in read(table(tmp_path, "EF= 0.6 NENRG= 201", E, RHO))[1]
    assert "set to zero" in read(table(tmp_path, "", E, RHO - 1e-3))[1]
    assert "cuts a band" in read(table(tmp_path, "", E, RHO), window=[0, 2], normalize=True)[1]


def test_a_run_file_has_the_keys(tmp_path):
    table(tmp_path, "E s d", E + 3, OTHER, 7 * RHO)
    keys = 'columns = "d"\nfermi_level = 3\nwindow = [-2, 2]\nnormalize = true'
    with pytest.warns(InputNotice, match="7 states"):
        assert_is_bethe(lattice_of(tmp_path, f'name = "Tabulated"\nfile = "dos.dat"\n{keys}'))


@pytest.mark.parametrize(
    ("name", "skipped", "rows", "integral"),
    [("qe_graphene_dos.dat", 1, None, 2), ("qe_Fe.dos.dat", 1, None, 3), ("NiO_DOSCAR", 6, 301, 2)],
)
def test_real_files_agree_with_their_own_integral(reference, name, skipped, rows, integral):
    path = Path(reference).parent / "materials" / name
    values = np.loadtxt(path, skiprows=skipped, max_rows=rows)
    below, band = values[:, integral] - values[0, integral], read(path, normalize=True)[0].band
    ours = cumulative_trapezoid(band.dos, band.energy, initial=0)
    np.testing.assert_allclose(
        np.interp(values[:, 0], band.energy, ours), below / below[-1], 0, 0.02
    )
