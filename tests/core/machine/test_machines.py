"""The limits of containers and batch jobs, scratch in memory, and systems other than Linux."""

import math
import os
import platform
import shutil
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from processes import needs_proc, run

from adanrg.core import machine
from adanrg.core.parallel.local import LocalProcesses
from adanrg.solver import Anderson, Hybridization, InputError, NRGSolver
from adanrg.solver.problem import cost
from adanrg.solver.problem.resources import Resources, available_memory

pytestmark = needs_proc

UNLIMITED = 9223372036854771712
# The lines of /proc/self/cgroup; each mount's root, folder, kind and options; and the files.
LAYOUTS = {
    "version 1 under Slurm, beside an empty version 2": (
        "5:cpuset:/other\n4:memory:/slurm/job/step\n3:cpu,cpuacct:/slurm/job\n0::/",
        ["/ memory cgroup rw,memory", "/ cpu cgroup rw,cpu,cpuacct", "/ unified cgroup2 rw"],
        {
            "memory/slurm/job/step/memory.limit_in_bytes": UNLIMITED,
            "memory/slurm/job/memory.limit_in_bytes": 10**9,
            "memory/slurm/other/memory.limit_in_bytes": 1,
            "cpu/slurm/job/cpu.cfs_quota_us": -1,
            "cpu/slurm/job/cpu.cfs_period_us": 100000,
            "cpu/slurm/cpu.cfs_quota_us": 150000,
            "cpu/slurm/cpu.cfs_period_us": 50000,
        },
    ),
    "version 1 in a container, which sees only its own group": (
        "4:memory:/pod/box\n3:cpu,cpuacct:/pod/box",
        ["/pod/box memory cgroup ro,memory", "/pod/box cpu cgroup ro,cpu,cpuacct"],
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/memory.stat": f"cache 0\nhierarchical_memory_limit {10**9}",
            "cpu/cpu.cfs_quota_us": 300000,
            "cpu/cpu.cfs_period_us": 100000,
        },
    ),
    "version 2": (
        "0::/job/task",
        ["/ all cgroup2 rw,nsdelegate"],
        {
            "all/job/task/memory.max": "max",
            "all/job/task/cpu.max": "max 100000",
            "all/job/memory.max": 10**9,
            "all/job/cpu.max": "300000 100000",
        },
    ),
}


@pytest.fixture
def process(tmp_path, monkeypatch):
    """Stands in for /proc/self."""
    monkeypatch.setattr(machine, "PROCESS", tmp_path)
    return tmp_path


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_limits_of_control_groups(process, monkeypatch, layout):
    assert machine.memory_limit() == machine.core_limit() == math.inf
    groups, mounted, files = LAYOUTS[layout]
    (process / "cgroup").write_text(f"{groups}\n")
    (process / "mountinfo").write_text(
        "".join(
            f"36 35 0:33 {root} {process}/c\\040g/{folder} rw shared:9 - {kind} cgroup {options}\n"
            for root, folder, kind, options in map(str.split, mounted)
        )
    )
    for name, value in files.items():
        (process / "c g" / name).parent.mkdir(parents=True, exist_ok=True)
        (process / "c g" / name).write_text(f"{value}\n")
    monkeypatch.setattr(machine, "allowed_cores", lambda: frozenset(range(64)))
    assert (available_memory(), machine.core_count()) == (10**9, 3)


GIB = 2**30


@pytest.mark.parametrize(
    ("variables", "alone", "four_ranks", "memory"),
    [
        ("SLURM_CPUS_ON_NODE=6 SLURM_MEM_PER_NODE=1024", 6, 6, GIB),
        ("SLURM_CPUS_ON_NODE=8 SLURM_CPUS_PER_TASK=2 SLURM_MEM_PER_CPU=128", 2, 8, GIB),
        ("SLURM_CPUS_PER_TASK=4 SLURM_MEM_PER_CPU=256", 4, 16, GIB),
        ("SLURM_MEM_PER_NODE=0 NSLOTS=many PE_HOSTFILE=missing", 64, 64, None),
        ("NCPUS=3", 3, 3, None),
        ("PBS_NUM_PPN=5 PBS_NP=10", 5, 5, None),
        ("LSB_DJOB_NUMPROC=7", 7, 7, None),
        ("LSB_DJOB_NUMPROC=7 LSB_MCPU_HOSTS=node1,4,node10,3", 4, 4, None),
        ("NSLOTS=9", 9, 9, None),
        ("NSLOTS=9 PE_HOSTFILE=hosts", 2, 2, None),
    ],
)
def test_the_grant_of_a_batch_system(process, monkeypatch, variables, alone, four_ranks, memory):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(machine, "allowed_cores", lambda: frozenset(range(64)))
    monkeypatch.setattr(platform, "node", lambda: "node1.cluster")
    monkeypatch.chdir(process)
    Path("hosts").write_text("node2 7 all.q@node2 UNDEFINED\nnode1 2 all.q@node1 UNDEFINED\n")
    whole = available_memory()
    os.environ.update(each.replace(",", " ").split("=") for each in variables.split())
    assert (machine.core_count(), machine.core_count(4)) == (alone, four_ranks)
    assert available_memory() == (memory or whole)


@contextmanager
def ulimit(name, value):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(limit := getattr(resource, name))
    resource.setrlimit(limit, (int(value), before[1]))
    try:
        yield
    finally:
        resource.setrlimit(limit, before)


@pytest.mark.parametrize(("name", "use"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_what_ulimit_leaves_can_be_allocated_and_no_more(name, use):
    def room():
        return int(machine.process_memory_limit() - psutil.Process().memory_info().rss)

    with ulimit(name, getattr(psutil.Process().memory_info(), use) + 5e8):
        np.empty(room() * 8 // 10, np.uint8)
        with pytest.raises(MemoryError):
            np.empty(room() * 15 // 10, np.uint8)


def test_a_solve_beyond_ulimit_is_refused_or_keeps_within_it(monkeypatch):
    monkeypatch.setattr(LocalProcesses, "map", None)
    solver, bath = NRGSolver(Anderson(1), 1e-8, n_z=1, n_keep=1500), Hybridization.flat(0.1)
    free = solver.estimate(bath)
    with ulimit("RLIMIT_RSS", free.memory - 1):
        assert solver.estimate(bath).scratch > free.scratch
        with ulimit("RLIMIT_FSIZE", 1e6):
            assert solver.estimate(bath).scratch == 0
    with ulimit("RLIMIT_RSS", 1e8), pytest.raises(InputError, match=r"ulimit .* leaves 100 MB"):
        solver.solve(bath)


def mount_as(kind, process):
    number = process.stat().st_dev
    device = f"{os.major(number)}:{os.minor(number)}"
    (process / "mountinfo").write_text(
        f"1 1 0:0 / /run rw - tmpfs none rw\n2 1 {device} / {process} rw - {kind} none rw\n"
    )


def test_scratch_counts_as_memory_on_a_tmpfs_and_not_on_a_disk(process, monkeypatch):
    solver = NRGSolver(Anderson(1), 0.1, n_z=1, n_keep=50, sites=4, memory=0, scratch=process)
    bath = Hybridization.flat(0.1)
    needs = solver.estimate(bath)
    monkeypatch.setattr(cost, "available_memory", lambda: needs.memory + needs.scratch / 2)
    mount_as("ext4", process)
    solver.solve(bath)
    for kind in ("tmpfs", "ramfs"):
        mount_as(kind, process)
        with pytest.raises(InputError, match=r"lies in memory.*scratch folder on a disk"):
            solver.solve(bath)


def test_a_ramfs_is_not_full_for_having_no_size(process, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: SimpleNamespace(total=0, free=0))
    mount_as("ramfs", process)
    assert Resources(None, process).free_disk == math.inf


def test_this_machine_tells_its_memory_and_its_tmpfs():
    assert 0 < available_memory() <= os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    assert not machine.lies_in_memory("/proc")
    if " /dev/shm tmpfs " in Path("/proc/mounts").read_text():
        assert machine.lies_in_memory("/dev/shm")


# Runs at the start of every interpreter, so also in the workers.
NOT_LINUX = """
import os, signal, sys
# These choose their own way by the system's name.
import asyncio, multiprocessing.connection, selectors, shutil, subprocess, tempfile, uuid

for name in '''sysconf confstr sched_getaffinity sched_setaffinity sched_yield fork forkpty fchmod
        chown fchown getxattr setxattr removexattr major minor getuid geteuid getgid getpgid killpg
        setsid getloadavg posix_fadvise posix_fallocate lockf pread pwrite memfd_create
        mkfifo'''.split():
    delattr(os, name)
for name in "SIGKILL SIGHUP SIGPIPE SIGUSR1 SIGUSR2 SIGALRM SIGCHLD SIGQUIT alarm".split():
    delattr(signal, name)
sys.modules.update(dict.fromkeys(["resource", "fcntl", "pwd", "grp", "termios", "pty"]))

def hide(event, arguments):
    if event in ("open", "os.listdir", "os.scandir"):
        caller = sys._getframe(1)
        while caller.f_globals["__name__"].startswith("pathlib"):
            caller = caller.f_back
        is_exempt = caller.f_globals["__name__"] == "threadpoolctl"
        if str(arguments[0]).startswith(("/proc", "/sys")) and not is_exempt:
            raise FileNotFoundError(2, "No such file or directory")
sys.addaudithook(hide)

def start(self, *arguments, start=subprocess.Popen.__init__, **options):
    assert not {"pass_fds", "preexec_fn"} & options.keys()
    start(self, *arguments, **options)
subprocess.Popen.__init__ = start
"""
SOLVE = """
import importlib, os, pkgutil
assert not hasattr(os, "sysconf")
for name in ("core", "solver", "dmft", "interfaces"):
    package = importlib.import_module("adanrg." + name)
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        if not module.name.endswith(("__main__", "dcore.run")):
            importlib.import_module(module.name)

from adanrg.dmft import DMFT, Bethe, Solution
from adanrg.solver import Anderson, NRGSolver
from adanrg.core.parallel import local

# The worker is up before the solve, and so surely takes a part of it.
local._idle += local._take_helpers(1)
assert local._idle[0].ready.wait(100)
answers, receive = [], local._Helper.receive
local._Helper.receive = lambda self: answers.append(receive(self)) or answers[-1]
solver = NRGSolver(Anderson(1), 0.3, n_z=2, n_keep=40, workers=2, memory=0)
DMFT(Bethe(), solver, mu=0.5).run(checkpoint="loop.h5")
assert "result" in dict(answers) and Solution.load("loop.h5").converged
assert NRGSolver(Anderson(1))._processes.size >= 1

import sys
from adanrg.interfaces import cli
sys.argv = ["adanrg", "info", "loop.h5"]
cli.main()
"""


@pytest.mark.slow
def test_nothing_that_only_linux_has_is_needed(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(NOT_LINUX)
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    done = run(sys.executable, "-c", SOLVE, folder=tmp_path, PYTHONPATH=path)
    assert done.returncode == 0, done.stderr
