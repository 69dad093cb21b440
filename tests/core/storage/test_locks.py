"""One job at a time on a file."""

import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from plugins import AlloyAnalogy
from processes import needs_mpi, run

from adanrg.core.storage.locks import locked
from adanrg.dmft import DMFT, Bethe, PhaseDiagram, Scan
from adanrg.solver import Anderson, Hybridization, InputError, NRGSolver, Sweep

pytestmark = pytest.mark.skipif(not hasattr(os, "lockf"), reason="needs POSIX locks")

LOOP = DMFT(Bethe(), AlloyAnalogy(Anderson(0.5), 0.05), filling=1, tolerance=0.1)
SCAN = Scan(LOOP, "U", [0.3])
HOLD = """
import sys
from adanrg.core.storage.locks import locked
with locked(sys.argv[1]):
    print(flush=True)
    sys.stdin.read()
"""


def test_every_job_is_refused_until_the_first_is_killed(tmp_path):
    path, link = tmp_path / "a.h5", tmp_path / "link.h5"
    link.symlink_to(path)
    sweep = Sweep(NRGSolver(Anderson(1), 0.3), Hybridization.flat(0.1), "U", [1])
    command = [sys.executable, "-c", HOLD, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as first:
        first.stdout.readline()
        for job in (LOOP, SCAN, PhaseDiagram(SCAN, "temperature", [0.1]), sweep):
            with pytest.raises(InputError, match="in use by another job"):
                job.run(checkpoint=link, overwrite=True)
        with pytest.raises(InputError, match=r"in use by another job.*was saved as"):
            LOOP.run().save(path)
        first.kill()
    assert not path.exists()
    assert LOOP.run(checkpoint=path).converged
    assert list(tmp_path.glob(".*")) == []


def test_a_loop_holds_its_file_against_threads_until_it_fails(tmp_path, monkeypatch):
    def solve(*arguments, **options):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(SCAN.run, checkpoint=tmp_path / "a.h5").result()

    with monkeypatch.context() as patch:
        patch.setattr(AlloyAnalogy, "solve", solve)
        with pytest.raises(InputError, match="in use"):
            LOOP.run(checkpoint=tmp_path / "a.h5")
    assert LOOP.run(checkpoint=tmp_path / "a.h5").converged


def test_long_names_that_begin_alike_have_locks_of_their_own(tmp_path):
    with locked(tmp_path / ("a" * 250 + "1")), locked(tmp_path / ("a" * 250 + "2")):
        assert len(list(tmp_path.iterdir())) == 2


def test_a_disk_without_locks_stops_no_job(tmp_path, monkeypatch):
    def lockf(*arguments):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr(os, "lockf", lockf)
    assert LOOP.run(checkpoint=tmp_path / "a.h5").converged
    assert list(tmp_path.iterdir()) == [tmp_path / "a.h5"]


RANKS = """
from adanrg.dmft import DMFT, Bethe
from adanrg.solver import Anderson, InputError, NRGSolver
loop = DMFT(Bethe(), NRGSolver(Anderson(1), 0.3, n_z=2, n_keep=30), mu=0.5, tolerance=0.1)
try:
    loop.run(checkpoint="taken.h5")
except InputError as error:
    print(error)
loop.run(checkpoint="free.h5").save("free.h5")
"""


@pytest.mark.slow
@needs_mpi
def test_ranks_are_one_job_and_may_all_save(tmp_path):
    with locked(tmp_path / "taken.h5"):
        done = run(sys.executable, "-c", RANKS, folder=tmp_path, ranks=2)
    assert (done.returncode, done.stdout.count("in use")) == (0, 2), done.stderr
    assert list(tmp_path.iterdir()) == [tmp_path / "free.h5"]
