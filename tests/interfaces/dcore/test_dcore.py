"""The real DCore, in an environment of its own, since it needs numpy 1."""

import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import h5py
import numpy as np
import pytest
from installing import ROOT, copy_of_source, succeed
from processes import run
from scipy.integrate import trapezoid

from adanrg.dmft import DMFT, Bethe
from adanrg.solver import Anderson, NRGSolver, Result

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.version_info >= (3, 13), reason="numpy 1 ends with Python 3.12"),
]

BETHE = (ROOT / "examples" / "hosts" / "dcore" / "bethe.ini").read_text()
BETHE = BETHE.replace("name = adanrg", "name = adanrg\nn_z{int} = 4\nn_keep{int} = 150")  # quicker
ATOMS = """
[model]
seedname = atoms
lattice = wannier90
nk = 1
ncor = 2
norb = 2, 1
spin_orbit = True
kanamori = [(1.0, 0.5, 0.2), (0.7, 0.0, 0.0)]
nelec = 3
[system]
T = 0.1
n_iw = 256
fix_mu = True
mu = 0.6
no_tail_fit = True
[control]
max_step = 1
time_reversal = True
[post.anacont]
omega_min = -5
omega_max = 5
Nomega = 1001
[impurity_solver]
"""


@pytest.fixture(scope="module")
def tools(tmp_path_factory):
    """The folder of the commands."""
    if find_spec("dcore"):
        return Path(sys.executable).parent
    folder = tmp_path_factory.mktemp("dcore")
    succeed(sys.executable, "-m", "venv", "environment", folder=folder)
    tools = folder / "environment" / "bin"
    package = f"{copy_of_source(folder)}[dcore,mpich]"
    succeed(tools / "pip", "install", package, folder=folder)
    return tools


@pytest.fixture
def call(tools, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tools), prepend=":")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")

    def call(command, text, *options, check=True):
        (tmp_path / "in.ini").write_text(text)
        return (succeed if check else run)(tools / command, "in.ini", *options, folder=tmp_path)

    return call


def last_sigma(path, shell, block):
    """At the positive frequencies."""
    with h5py.File(path) as file:
        last = file["dmft_out/iterations"][()]
        data = file[f"dmft_out/Sigma_iw/ite{last}/sh{shell}/{block}/data"][()] @ [1, 1j]
    return data[len(data) // 2 :]


def test_dcore_reaches_the_solution_of_our_loop_and_draws_its_spectrum(call, tools, tmp_path):
    numpy = succeed(tools / "python", "-c", "import numpy; print(numpy.__version__)", folder=ROOT)
    assert numpy.stdout.startswith("1.")
    call("dcore_pre", BETHE)
    begun = call("adanrg-dcore", BETHE.replace("max_step = 25", "max_step = 2"), check=False)
    assert (begun.returncode, "has not converged" in begun.stderr) == (3, True)
    done = call("adanrg-dcore", BETHE.replace("[control]", "[control]\nrestart = True"), "--np", 2)
    assert "converged --- iteration" in done.stdout
    assert "has not converged" not in done.stderr

    solver = NRGSolver(Anderson(2), 0.02, Lambda=3, n_z=4, n_keep=150, susceptibilities=False)
    ours = DMFT(Bethe(1), solver, mu=0.6, tolerance=1e-3).run()
    assert ours.converged
    expected = ours.impurity.matsubara(1).self_energy[0, 0, 0]
    for spin in ("up", "down"):
        found = last_sigma(tmp_path / "bethe.out.h5", 0, spin)[0, 0, 0]
        assert found.real == pytest.approx(expected.real, rel=0.02)
        assert found.imag == pytest.approx(expected.imag, rel=0.02)
    stored = Result.load(tmp_path / "post" / "adanrg_sh0.h5")
    assert stored.double_occupancy == pytest.approx(ours.double_occupancy, rel=0.02)

    call("dcore_spectrum", BETHE, "--np", 1)
    omega, spectral = np.loadtxt(tmp_path / "post" / "dos.dat", usecols=(0, 1), unpack=True)
    difference = spectral - np.interp(omega, ours.omega, ours.spectral[:, 0])
    assert trapezoid(np.abs(difference), omega) < 0.05


def test_atoms_with_spin_orbit_coupling_agree_with_dcores_exact_solver(call, tmp_path, monkeypatch):
    """Two shells of different sizes, with complex levels that mix all their spins and orbitals."""
    random = np.random.default_rng(1).normal(0, 0.08, (6, 6, 2)) @ [1, 1j]
    shell = np.array([0, 0, 1, 0, 0, 1])  # DCore lists the spin-up orbitals of all shells first
    levels = (random + random.conj().T) * (shell[:, None] == shell)
    rows = [
        f"0 0 0 {i + 1} {j + 1} {levels[i, j].real:.12f} {levels[i, j].imag:.12f}"
        for j, i in np.ndindex(6, 6)
    ]
    (tmp_path / "atoms_hr.dat").write_text("\n".join(["atoms", "6", "1", "1", *rows, ""]))
    call("dcore_pre", ATOMS)
    call("dcore", ATOMS + "name = scipy/sparse", "--np", 1)
    shutil.move(tmp_path / "atoms.out.h5", tmp_path / "exact.h5")
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")  # as in a shell from srun --pty
    # One step from zero is exact for atoms, but only a second could show that.
    assert call("adanrg-dcore", ATOMS + "name = adanrg", check=False).returncode == 3

    real_axis, nu = np.load(tmp_path / "post" / "sigma_w.npz"), np.pi * 0.1 * np.array([3, 21])
    for index in (0, 1):
        exact, ours = (last_sigma(tmp_path / f, index, "ud") for f in ("exact.h5", "atoms.out.h5"))
        np.testing.assert_allclose(ours, exact, atol=1e-3)
        # Sigma(omega) must have the same spectral representation.
        sigma = real_axis[f"data{index}"]
        density = (sigma.conj().swapaxes(1, 2) - sigma) / (2j * np.pi)
        kernel = np.diff(1 / (1j * nu[:, None] - real_axis["omega"]), axis=0)[0]
        change = trapezoid(kernel[:, None, None] * density, real_axis["omega"], axis=0)
        np.testing.assert_allclose(change, exact[10] - exact[1], atol=0.01)


def test_bad_input_is_one_line_and_leaves_the_earlier_output(call, tmp_path):
    (tmp_path / "bethe.out.h5").write_text("earlier work")
    for old, new, message in (
        ("", "", "run dcore_pre first"),
        ("n_keep{int} = 150", "n_keep{int} = -1", "n_keep must be between"),
        ("[control]", "[mpi]\ncommand = no-mpirun -np #\n[control]", "which is not found"),
        ("nk = 200", "kn = 200", "'kn' is not allowed"),
    ):
        done = call("adanrg-dcore", BETHE.replace(old, new), check=False)
        assert (done.returncode, done.stderr.count("\n")) == (2, 1)
        assert message in done.stderr
    assert (tmp_path / "bethe.out.h5").read_text() == "earlier work"
