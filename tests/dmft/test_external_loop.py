"""Our solver in a loop that is not ours."""

import re
import runpy
import sys
from functools import partial

import pytest
from plugins import HOSTS
from processes import needs_mpi, run

from adanrg.dmft import DMFT, Bethe
from adanrg.solver import Anderson, NRGSolver

bethe_loop = runpy.run_path(HOSTS / "own_loop.py")["bethe_loop"]


def coarse(U):
    return NRGSolver(
        Anderson(U), 0.05, Lambda=4, n_z=2, n_keep=100, susceptibilities=False, workers=1
    )


@pytest.mark.slow
def test_the_example_agrees_with_our_loop():
    solution = DMFT(Bethe(), coarse(1), mu=0.4).run()
    theirs, ours = bethe_loop(coarse(1), mu=0.4), solution.impurity
    assert solution.converged
    assert theirs.occupation == pytest.approx(ours.occupation, rel=3e-3)
    assert theirs.matsubara(1).self_energy == pytest.approx(ours.matsubara(1).self_energy, rel=0.01)


@needs_mpi
@pytest.mark.slow
def test_two_loops_run_side_by_side_on_sub_communicators(tmp_path):
    cheaper = (
        "import functools, runpy, adanrg.solver as s\n"
        "s.NRGSolver = functools.partial(s.NRGSolver, Lambda=4, n_z=2, n_keep=100)\n"
        f"runpy.run_path({str(HOSTS / 'own_loop_mpi.py')!r})"
    )
    done = run(sys.executable, "-Bc", cheaper, folder=tmp_path, ranks=4, PYTHONPATH=str(HOSTS))
    assert done.returncode == 0, done.stderr
    found = [float(value) for value in re.findall(r"occupancy (\S+)", done.stdout)]
    alone = [bethe_loop(coarse(U), mu=U / 2).double_occupancy[0] for U in (1, 2)]
    assert found == pytest.approx(2 * alone, rel=1e-6)


@pytest.mark.slow
def test_the_example_as_a_script_gives_the_known_double_occupancy(monkeypatch, capsys):
    cheaper = partial(NRGSolver, n_z=4, n_keep=150, susceptibilities=False)
    monkeypatch.setattr("adanrg.solver.NRGSolver", cheaper)
    runpy.run_path(HOSTS / "own_loop.py", run_name="__main__")
    # From another NRG code: egementunca/gDMFT, nrg_thermal.csv.
    assert float(capsys.readouterr().out.split()[-1]) == pytest.approx(0.0851, abs=1e-3)
