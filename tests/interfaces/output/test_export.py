from pathlib import Path

import numpy as np
import pytest
from plugins import Hartree
from run_files import exported_columns
from typer.testing import CliRunner

from adanrg.dmft import DMFT, Bethe, Scan
from adanrg.interfaces import read_hybridization
from adanrg.interfaces.cli import app
from adanrg.solver import Anderson, Hybridization, Impurity, Kanamori, Kondo, NRGSolver

COARSE = {"temperature": 0.1, "Lambda": 4, "n_z": 2, "n_keep": 40, "workers": 1}


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def export(*options):
    return CliRunner().invoke(app, ["export", "a.h5", *options], catch_exceptions=False)


def exported(folder="."):
    """Every table, as columns by name."""
    done = export("--output", folder)
    assert done.exit_code == 0, done.output
    return {file.name[2:-4]: exported_columns(file) for file in Path(folder).glob("a.*.dat")}


def test_an_impurity_result_keeps_every_digit_and_its_bath_reads_back():
    bath = Hybridization([-1, 0, 0, 1], [0.1, 0.1, 0.2, 0.3], onsite=[0.05, -0.1])
    result = NRGSolver(Anderson(1, -0.4), correlators={"n": "n(0)"}, **COARSE).solve(bath)
    result.save("a.h5")
    tables = exported("new/folder")
    for table, column, expected in (
        ("spectral", "omega", result.omega),
        ("spectral", "A_0dn", result.spectral[:, 1]),
        ("error_bands", "A_error_0dn", result.spectral_error[:, 1]),
        ("error_bands", "ImSigma_error_0up", result.self_energy_error[:, 0]),
        ("error_bands", "A_raw_error_0up", result.spectral_raw_error[:, 0]),
        ("error_bands", "T_error_0dn", result.t_matrix_error[:, 1]),
        ("error_bands", "ImChi_error_charge", result.charge_susceptibility_error),
        ("error_bands", "ImC_error_n", result.correlator_errors["n"]),
        ("green", "ReG_0up", result.green[:, 0, 0].real),
        ("self_energy", "ImSigma_0dn", result.self_energy[:, 1, 1].imag),
        ("susceptibilities", "ImChi_spin", result.spin_susceptibility.imag),
        ("correlators", "ReC_n", result.correlators["n"].real),
        ("thermodynamics", "entropy", result.thermodynamics.entropy),
        ("values", "occupation_1", result.occupation[1:]),
    ):
        np.testing.assert_array_equal(tables[table][column], expected)
    again = read_hybridization("new/folder/a.hybridization.dat")
    np.testing.assert_allclose(again.gamma, np.column_stack([bath.gamma] * 2), atol=1e-15)
    np.testing.assert_allclose(again.onsite, bath.onsite, atol=1e-12)


@pytest.mark.slow
def test_a_matrix_result_has_every_element():
    gamma = np.multiply.outer([1, 0.5], [[0.2, 0.05j], [-0.05j, 0.1]])
    model = Impurity("0.5 * n(0) * n(1) - 0.2 * n(0)", 2, spinful=False)
    result = NRGSolver(model, **COARSE).solve(Hybridization([-1, 1], gamma))
    result.save("a.h5")
    np.testing.assert_array_equal(exported()["green"]["ImG_0_1"], result.green[:, 0, 1].imag)
    np.testing.assert_allclose(read_hybridization("a.hybridization.dat").gamma, gamma, atol=1e-15)


def test_only_an_earlier_export_is_replaced():
    NRGSolver(Kondo(0.3), **COARSE).solve(Hybridization.from_poles([-1, 1], [1, 2])).save("a.h5")
    Path("a.values.dat").write_text("mine")
    assert export().exit_code == 2
    assert [(p.name, p.read_text()) for p in Path().glob("*.dat")] == [("a.values.dat", "mine")]
    Path("a.values.dat").unlink()
    assert export().exit_code == 0
    assert exported()["poles"]["V_0"].tolist() == [1, 2]


@pytest.mark.filterwarnings("ignore:.*the loop did not converge")
def test_a_loop_that_did_not_converge_says_so_in_every_table():
    solution = DMFT(Bethe(), NRGSolver(Anderson(1), **COARSE), mu=0.3, max_iterations=2).run()
    solution.save("a.h5")
    tables = exported()
    np.testing.assert_array_equal(tables["spectral"]["A_0up"], solution.spectral[:, 0])
    np.testing.assert_array_equal(tables["impurity_spectral"]["omega"], solution.impurity.omega)
    assert (tables["values"]["converged"], tables["values"]["mu"]) == (0, 0.3)
    assert all("did not converge" in file.read_text() for file in Path().glob("*.dat"))


def test_the_loop_of_another_solver_is_exported_and_described():
    solution = DMFT(Bethe(), Hartree(Anderson(1), 0.1), mu=0.3).run(checkpoint="a.h5")
    assert exported()["impurity_values"]["occupation_0"] == solution.impurity.occupation[0]
    described = CliRunner().invoke(app, ["info", "a.h5"], catch_exceptions=False)
    assert f"{solution.filling:.6g}" in described.output


@pytest.mark.parametrize(
    "model", [Anderson(1), pytest.param(Kanamori(2, 0.5, 0.1), marks=pytest.mark.slow)]
)
@pytest.mark.filterwarnings("ignore:.*the loop did not converge")
@pytest.mark.filterwarnings("ignore:.*too few states")
@pytest.mark.filterwarnings("ignore:.*to meet its sum rules")
def test_a_scan_has_a_row_and_curves_for_each_point(model):
    loop = DMFT(Bethe(), NRGSolver(model, **COARSE), mu=0, max_iterations=1)
    scan = Scan(loop, "mu", [0.2, 0.4]).run(checkpoint="a.h5")
    tables = exported()
    assert tables["scan"]["scanned_mu"].tolist() == [0.2, 0.4]
    np.testing.assert_array_equal(tables["scan"]["filling"], scan["filling"])
    assert ("orbital_filling_1" in tables["scan"]) == (model.orbitals == 2)
    assert not tables["scan"]["pairing"].any()
    bands = tables["scan_error_bands"]
    last = bands["A_error_0up"][bands["point"] == 1]
    np.testing.assert_array_equal(last, scan.last.spectral_error[:, 0])
    curves = tables["scan_spectral"]
    np.testing.assert_array_equal(curves["A_0dn"][curves["point"] == 1], scan.last.spectral[:, 1])
