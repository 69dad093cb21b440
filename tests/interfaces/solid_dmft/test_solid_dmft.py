"""The solver class on TRIQS's own objects, and solid_dmft's loop where that is installed."""

import subprocess
import sys
from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
import pytest
from paths import EXAMPLES

from adanrg.interfaces.solid_dmft import SolidDMFTSolver
from adanrg.interfaces.solid_dmft.solver import require_static
from adanrg.solver import Anderson, Hybridization, InputError, NRGSolver, Result

EXAMPLE = EXAMPLES / "hosts" / "solid_dmft"
HAS_HOST = all(map(find_spec, ("triqs", "triqs_dft_tools", "solid_dmft")))
needs_host = pytest.mark.skipif(not HAS_HOST, reason="solid_dmft and DFTTools are not installed")


def launched(folder, config, status=2):
    (folder / "dmft_config.toml").write_text(config)
    code = "from adanrg.interfaces.solid_dmft.command import main; main()"
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done.stderr


def test_a_solve_fills_both_axes(tmp_path):
    gf, operators = pytest.importorskip("triqs.gf"), pytest.importorskip("triqs.operators")

    def create_gf(ish, space, mesh):
        return gf.BlockGf(mesh=mesh, gf_struct=[("up_0", 1), ("down_0", 1)])

    sum_k = SimpleNamespace(
        mesh=gf.MeshImFreq(10.0, "Fermion", 300),
        block_structure=SimpleNamespace(create_gf=create_gf),
        symm_deg_gf=lambda function, ish: None,
    )
    general = {"n_tau": 2001, "n_w": 801, "w_range": [-6, 6], "jobname": str(tmp_path)}
    h_int = 2 * operators.n("up_0", 0) * operators.n("down_0", 0)
    solver = SolidDMFTSolver(general, {"n_z": 4, "n_keep": None}, None, None, sum_k, 0, h_int)
    solver.G0_freq << gf.inverse(gf.iOmega_n + 0.5 - 0.25 * gf.SemiCircular(1.0))
    solver.solve(it=1)

    omega = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 801))
    bath = Hybridization(omega, np.sqrt(1 - omega**2) / 2, -0.5, self_consistent=True)
    expected = NRGSolver(Anderson(2), 0.1, n_z=4, susceptibilities=False).solve(bath)
    sigma = expected.matsubara(1).self_energy[0, 0, 0]
    assert solver.Sigma_freq["down_0"](0)[0, 0] == pytest.approx(sigma, rel=0.01)
    at_zero = np.interp(0, expected.omega, expected.self_energy[:, 0, 0])
    assert solver.Sigma_Refreq["up_0"](0.0)[0, 0] == pytest.approx(at_zero, rel=0.02)
    assert -solver.G_time["up_0"].data[-1, 0, 0] == pytest.approx(expected.occupation[0], abs=3e-3)
    assert Result.load(tmp_path / "adanrg_imp0.h5").settings.n_z == 4
    assert solver.loop.doubt()
    solver.solve(it=2)
    assert not solver.loop.doubt()


def test_a_retarded_interaction_is_refused_for_our_impurities_alone():
    mixed = {"h_int_type": ["kanamori", "dyn_full"]}
    require_static(mixed, [0])
    for general, impurities in ((mixed, [1]), (mixed, None), ({"h_int_type": "dyn_full"}, [2])):
        with pytest.raises(InputError, match="retarded"):
            require_static(general, impurities)


def test_the_command_names_what_is_wrong(tmp_path):
    assert "not valid TOML" in launched(tmp_path, "[general")
    message = launched(tmp_path, (EXAMPLE / "dmft_config.toml").read_text())
    assert ("misses a file" if HAS_HOST else "cannot be loaded") in message


@needs_host
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("beta = 20", "eta = 0.01", "needs beta"),
        ('"adanrg"', '"adanrg"\nn_kep = 5', "n_kep"),
        ('"adanrg"', '"adanrg"\nLambda = 0.5', "Lambda"),
        ("dc = false", "dc = false\nstore_solver = true", "store_solver"),
        ('"kanamori"', '"dyn_density_density"', "retarded"),
    ],
)
def test_bad_options_are_refused_before_any_work(tmp_path, old, new, message):
    assert message in launched(
        tmp_path, (EXAMPLE / "dmft_config.toml").read_text().replace(old, new)
    )
    assert not (tmp_path / "out").exists()


@needs_host
@pytest.mark.slow
def test_a_loop_that_is_cut_short_is_no_success(tmp_path):
    energies = [f"{energy} 0" for energy in np.linspace(-1, 1, 40)]
    (tmp_path / "bethe").write_text("\n".join(["40 1.0 1 1 1 0 1 1 1 1 0 1 0 0 1 1", *energies]))
    converters = pytest.importorskip("triqs_dft_tools.converters")
    converters.HkConverter(str(tmp_path / "bethe")).convert_dft_input()
    config = (EXAMPLE / "dmft_config.toml").read_text().replace("dmft = 10", "dmft = 2")
    message = launched(tmp_path, config + "Lambda = 6\nn_z = 2\nn_keep = 100\nworkers = 1\n", 3)
    assert "has not converged" in message


@needs_host
@pytest.mark.slow
def test_the_example_agrees_with_our_own_loop(tmp_path):
    done = subprocess.run([sys.executable, EXAMPLE / "bethe.py"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
