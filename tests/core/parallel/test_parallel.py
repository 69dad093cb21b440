import subprocess
import sys

import numpy as np
import pytest
from processes import children, is_running, meet, needs_mpi, needs_proc, run, wait_until

from adanrg.core.parallel.local import LocalProcesses
from adanrg.solver import Result

PRELUDE = """
import os
from adanrg.solver import Anderson, Hybridization, NRGSolver
rank = int(os.environ.get("PMI_RANK", os.environ.get("OMPI_COMM_WORLD_RANK", 0)))
bath = Hybridization([-1, 1], [0.1, 0.2])
def solver(**options):
    return NRGSolver(Anderson(1, -0.4), 1e-3, Lambda=3, n_z=4, n_keep=200, **options)
"""


def script(folder, body, **options):
    (folder / "script.py").write_text(PRELUDE + body)
    return run(sys.executable, "script.py", folder=folder, **options)


@pytest.fixture(scope="module")
def serial():
    names = {}
    exec(PRELUDE, names)
    return names["solver"](workers=1).solve(names["bath"])


def assert_same(path, expected):
    result = Result.load(path)
    for name in ("omega", "green", "self_energy", "spectral_raw", "occupation"):
        np.testing.assert_allclose(
            getattr(result, name), getattr(expected, name), rtol=0, atol=1e-9
        )


@needs_mpi
@pytest.mark.parametrize(
    "ranks", [2, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 3, 5))]
)
def test_every_rank_gets_the_serial_result(tmp_path, serial, ranks):
    done = script(tmp_path, "solver().solve(bath).save(f'{rank}.h5')", ranks=ranks)
    assert done.returncode == 0, done.stderr
    for rank in range(ranks):
        assert_same(tmp_path / f"{rank}.h5", serial)


@pytest.mark.slow
@needs_mpi
def test_ranks_share_the_work_within_their_communicator(tmp_path, serial):
    body = """
from mpi4py import MPI
from adanrg.solver import solver as nrg_solver
shifts, solve_shift = [], nrg_solver.solve_shift
nrg_solver.solve_shift = lambda first, z, *rest: shifts.append(z) or solve_shift(first, z, *rest)
solver(comm=MPI.COMM_WORLD.Split(rank // 2)).solve(bath).save(f"{rank}.h5")
assert len(shifts) == (2, 2, 4)[rank], shifts
"""
    done = script(tmp_path, body, ranks=3)
    assert done.returncode == 0, done.stderr
    assert_same(tmp_path / "1.h5", serial)
    assert_same(tmp_path / "2.h5", serial)


@pytest.mark.slow
@needs_mpi
def test_ranks_beyond_the_z_shifts_share_the_blocks(tmp_path):
    body = """
import numpy as np
from mpi4py import MPI
from adanrg.solver.engine import diagonalization
work, eigenstates = [], diagonalization._eigenstates
def counted(coupling, basis, sectors, *rest):
    work.append((np.diff(basis.first_state)[sectors] ** 3).sum())
    return eigenstates(coupling, basis, sectors, *rest)
diagonalization._eigenstates = counted
shared = solver().replace(n_z=1).solve(bath)
mine = sum(work)
alone = solver(comm=MPI.COMM_SELF).replace(n_z=1).solve(bath)
assert 0.25 < mine / (sum(work) - mine) < 0.42
for name in ("green", "self_energy", "spin_susceptibility", "occupation"):
    np.testing.assert_allclose(getattr(shared, name), getattr(alone, name), rtol=0, atol=1e-9)
"""
    done = script(tmp_path, body, ranks=3)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@needs_mpi
@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("solver(progress=lambda done: 1 / (rank - 1)).solve(bath)", "division by zero"),
        ("solver(progress=lambda done: 1 / rank).replace(n_z=1).solve(bath)", "division by zero"),
        ("s = solver()\nassert rank == 0, 'outside the solve'\ns.solve(bath)", "outside the solve"),
        ("solver().solve(Hybridization.flat(0.1 + rank))", "different problems"),
        ("solver().solve(None if rank else bath)", "needs a Hybridization"),
    ],
)
def test_an_error_on_one_rank_ends_all(tmp_path, body, message):
    done = script(tmp_path, body + "\nprint('went on')", ranks=2, timeout=100)
    assert done.returncode != 0
    assert message in done.stderr
    assert "went on" not in done.stdout


WITHOUT_MPI4PY = "import sys\nsys.modules['mpi4py'] = None\n"


def test_a_launcher_without_mpi4py_is_an_error(tmp_path):
    done = script(tmp_path, WITHOUT_MPI4PY + "solver()", PMI_SIZE="2")
    assert "PMI_SIZE=2 asks for MPI, but mpi4py cannot be loaded" in done.stderr
    assert "ADANRG_MPI=0" in done.stderr


@needs_mpi
def test_a_launcher_of_another_mpi_is_an_error(tmp_path):
    done = script(tmp_path, "solver()", MV2_COMM_WORLD_SIZE="2")
    for advice in ("built for another MPI", "srun --mpi=pmix", "ADANRG_MPI=0"):
        assert advice in done.stderr


@pytest.mark.slow
@needs_mpi
def test_the_guard_counts_the_ranks_of_a_node_from_the_communicator(tmp_path):
    body = """
from adanrg.solver.problem.cost import Cost
os.environ.pop("MPI_LOCALNRANKS", None), os.environ.pop("OMPI_COMM_WORLD_LOCAL_SIZE", None)
os.environ["SLURM_NTASKS_PER_NODE"] = "1"
counts = set()
Cost.require_resources = lambda self, processes, resources: counts.add(processes)
solver(sites=3).solve(bath)
assert counts == {2}, counts
"""
    done = script(tmp_path, body, ranks=2)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@needs_mpi
@needs_proc
def test_the_child_of_a_rank_is_told_of_the_switch_and_solves_with_it(tmp_path):
    (tmp_path / "child.py").write_text(PRELUDE + "solver(sites=3).solve(bath)")
    host = """
import os, subprocess, sys
from mpi4py import MPI
def child(**switch):
    options = dict(close_fds=False, capture_output=True, text=True, timeout=100)
    return subprocess.run([sys.executable, "child.py"], env=os.environ | switch, **options)
if MPI.COMM_WORLD.rank:
    assert "child of the MPI program" in child().stderr
else:
    assert child(ADANRG_MPI="0").returncode == 0
"""
    done = run(sys.executable, "-c", host, folder=tmp_path, ranks=2)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@needs_mpi
def test_a_rank_may_start_through_a_wrapper(tmp_path):
    (tmp_path / "script.py").write_text(PRELUDE + "assert solver()._processes.size == 2")
    (tmp_path / "wrapper.sh").write_text('"$@"\nexit $?\n')
    command = ("sh", "wrapper.sh", sys.executable, "script.py")
    done = run(*command, folder=tmp_path, ranks=2, SLURM_PTY_PORT="40000")
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("from_file", [True, False], ids=["unguarded script", "no file at all"])
def test_local_workers_need_neither_a_main_guard_nor_mpi4py(tmp_path, serial, from_file):
    body = WITHOUT_MPI4PY + (
        "print('top level')\nfor _ in range(2): solver(workers=2).solve(bath).save('result.h5')\n"
    )
    # A batch script that merely asked for several tasks has started none.
    options = {"SLURM_NTASKS": "4"}
    if from_file:
        done = script(tmp_path, body, **options)
    else:
        done = run(sys.executable, "-", folder=tmp_path, stdin=PRELUDE + body, **options)
    assert (done.returncode, done.stdout) == (0, "top level\n"), done.stderr
    assert_same(tmp_path / "result.h5", serial)


def test_two_workers_are_two_processes_with_one_thread_each(tmp_path):
    first, second = LocalProcesses(2).map(meet, [(tmp_path, "")] * 2, lambda fraction: None)
    assert first[0] != second[0]
    assert first[1] == second[1] == {1}


@pytest.mark.parametrize(
    ("action", "error"), [("raise", ArithmeticError), ("die", ChildProcessError)]
)
def test_a_failing_worker_stops_the_solve(tmp_path, action, error):
    with pytest.raises(error, match="worker"):
        LocalProcesses(2).map(meet, [(tmp_path, "wait"), (tmp_path, action)], lambda fraction: None)


@needs_proc
def test_workers_end_when_their_parent_is_killed():
    parent = subprocess.Popen(
        [sys.executable, "-c", PRELUDE + "while 1: solver(workers=2).solve(bath)"]
    )
    try:
        wait_until(lambda: children(parent.pid))
        (worker,) = children(parent.pid)
    finally:
        parent.kill()
        parent.wait()
    wait_until(lambda: not is_running(worker))
