"""Running the package as users do: in processes of its own."""

import os
import shutil
import signal
import subprocess
import time
from importlib.util import find_spec
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info

needs_mpi = pytest.mark.skipif(
    not (find_spec("mpi4py") and shutil.which("mpirun")), reason="needs mpi4py and mpirun"
)
needs_proc = pytest.mark.skipif(not Path("/proc/self/task").is_dir(), reason="needs /proc")

_OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def run(*command, folder, ranks=None, timeout=240, stdin=None, **environment):
    launcher = ["mpirun", "-n", ranks] if ranks else []
    return subprocess.run(
        [str(word) for word in (*launcher, *command)],
        cwd=folder,
        env=os.environ | _OPEN_MPI | environment,
        input=stdin or "",
        capture_output=True,
        text=True,
        timeout=timeout,
    )


def children(pid):
    tasks = Path(f"/proc/{pid}/task").iterdir()
    return [int(child) for task in tasks for child in (task / "children").read_text().split()]


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def meet(task, report, work_share):
    """Waits for the other task, so that the two can only end in different processes."""
    folder, action = task
    (folder / str(os.getpid())).touch()
    while len(list(folder.iterdir())) < 2 or action == "wait":
        report(0.5)
        time.sleep(0.01)
    if action == "raise":
        raise ArithmeticError("from a worker")
    if action == "die":
        os.kill(os.getpid(), signal.SIGKILL)
    return os.getpid(), {info["num_threads"] for info in threadpool_info()}
