"""Levels that a host keeps outside its table."""

import numpy as np
import pytest
from baths import semicircle

from adanrg.interfaces import read_hybridization
from adanrg.solver import InputError, InputNotice, Kanamori

pytestmark = pytest.mark.filterwarnings("ignore::adanrg.solver.InputNotice")

Z = 0.05j * np.pi * np.arange(1, 200, 2)
DELTA = 0.2 / (Z - 0.5) + 0.2 / (Z + 0.5)
RUN = " NORB=3   !orbitals\n ULOC=2.5d0,2.5,25.0E-01,0.d0,0.d0 !U\n ust = 1.7\n JH=4.d-1\n"


def edipack(folder, run, name="impG0_l11_s1_iw.ed", values=1 / (Z - DELTA), **keys):
    if run is not None:
        (folder / "used.inputED.conf").write_text(run)
    np.savetxt(folder / name, np.column_stack([Z.imag, values.imag, values.real]))
    return read_hybridization(folder / name, host="EDIpack", **keys)


def test_hfmode_at_zero_mu_is_half_filling(tmp_path):
    model, level = Kanamori(3, 2.5, 0.4), edipack(tmp_path, RUN).onsite
    charges = model.space.occupations.sum(axis=1)
    hamiltonian = model.interaction() + np.diag(level * charges)
    spectra = [np.linalg.eigvalsh(hamiltonian[charges == n][:, charges == n]) for n in range(7)]
    for particles, holes in zip(spectra, spectra[::-1], strict=True):
        np.testing.assert_allclose(particles, holes, atol=1e-4)


@pytest.mark.parametrize(
    ("run", "keys", "level"),
    [
        ("ULOC=3\nXMU=0.2", {"values": 1 / (Z + 0.2 - DELTA)}, -1.7),
        ("ULOC=3\nXMU=0.2", {"values": DELTA, "name": "Delta_l1_s1_iw.ed"}, -1.7),
        ("ULOC=3\nHFMODE=.false.", {}, 0),
        ("NORB=2\nULOC=3,1\nHFMODE=T", {"name": "impG0_l22_s1_iw.ed"}, -0.5),
        ("ULOC=3", {"onsite": 0}, 0),
        (None, {"onsite": -1}, -1),
    ],
)
def test_edipacks_level_comes_from_its_input_or_from_the_key(tmp_path, run, keys, level):
    assert edipack(tmp_path, run, **keys).onsite == pytest.approx(level, abs=1e-5)


@pytest.mark.parametrize("run", [None, "ED_READ_UMATRIX=T", "ULOC=two", "NORB=2\nULOC=1,2"])
def test_a_level_that_is_not_known_is_asked_for(tmp_path, run):
    with pytest.raises(InputError, match="give onsite"):
        edipack(tmp_path, run, name="impG0.ed")


def test_a_delta_without_its_input_names_hfmode(tmp_path):
    with pytest.warns(InputNotice, match="HFMODE"):
        edipack(tmp_path, None, name="Delta.ed", values=DELTA)


def test_the_level_of_w2dynamics_is_minus_muimp(tmp_path):
    """Its own arrays have down before up, and 1 / G0 = i omega + muimp - conj(F)."""
    holes, muimp = np.column_stack([DELTA, semicircle(Z)]).conj(), np.array([[0.3, 0.7]])
    np.savetxt(tmp_path / "deltaiw", np.column_stack([Z.imag, holes.view(float)]))
    levels = -muimp[:, ::-1].ravel()
    bath = read_hybridization(tmp_path / "deltaiw", host="w2dynamics", onsite=levels)
    theirs = Z[:, None] + muimp - holes.conj()
    np.testing.assert_allclose(Z[:, None] - bath.onsite - bath.delta(Z), theirs[:, ::-1], atol=1e-3)
