import errno
import os
import signal
import subprocess
import tracemalloc

import numpy as np
import pytest
from processes import children, is_running, needs_proc, run, wait_until

from adanrg.dmft import DMFT, Bethe, Scan, ScanResult, Solution
from adanrg.solver import Anderson, InputError, NRGSolver

SETTINGS = {"temperature": 0.1, "Lambda": 3, "n_z": 2, "n_keep": 80}
RUN_FILE = """
[model]
name = "Anderson"
U = 1
[solver]
temperature = 0.1
Lambda = 3
n_z = 2
n_keep = 80
workers = 2
[dmft]
filling = 0.9
"""


class Interrupt(BaseException):
    pass


def loop(U=1, calls=None, stop_at=None, **options):
    """`calls` collects one entry per solve; solve number `stop_at` is interrupted."""
    calls = [] if calls is None else calls

    class Counting(NRGSolver):
        def solve(self, hybridization, *, susceptibilities=True):
            calls.append(self.model.U)
            if len(calls) == stop_at:
                raise Interrupt
            return super().solve(hybridization, susceptibilities=susceptibilities)

    solver = Counting(Anderson(U), **SETTINGS)
    return DMFT(Bethe(), solver, **{"filling": 0.9} | options)


@pytest.fixture(scope="module")
def uninterrupted():
    return loop().run()


def assert_same(solution, expected):
    assert solution.converged
    np.testing.assert_allclose(solution.residuals, expected.residuals, rtol=1e-6)
    np.testing.assert_allclose(solution.spectral, expected.spectral, atol=1e-9)
    assert solution.impurity.static_spin_susceptibility > 0


@pytest.mark.slow
@needs_proc
def test_a_run_survives_every_signal_and_ends_where_it_would_have(tmp_path):
    (tmp_path / "run.toml").write_text(RUN_FILE)
    command = ["adanrg", "dmft", "run.toml"]
    for number, status in ((signal.SIGKILL, -9), (signal.SIGTERM, 143), (signal.SIGINT, 130)):
        with subprocess.Popen(
            command,
            cwd=tmp_path,
            text=True,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            # A test run in the background would hand down an ignored SIGINT.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as process:
            next(line for line in process.stdout if line.startswith("iteration"))
            (worker,) = children(process.pid)
            process.send_signal(number)
            assert process.wait(60) == status
            assert "Traceback" not in process.stderr.read()
        wait_until(lambda pid=worker: not is_running(pid))
        assert not Solution.load(tmp_path / "run.h5").converged
    (tmp_path / ".run.h5.0123abcd.partial").touch()
    done = run(*command, folder=tmp_path)
    assert done.returncode == 0
    assert "iteration 3:" not in done.stdout
    # Not with the counting subclass, whose loop never needs an extra solve for susceptibilities.
    uninterrupted = DMFT(Bethe(), NRGSolver(Anderson(1), **SETTINGS), filling=0.9).run()
    assert_same(Solution.load(tmp_path / "run.h5"), uninterrupted)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run.h5", "run.toml"]


def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path, monkeypatch, uninterrupted):
    path, calls, sync = tmp_path / "run.h5", [], os.fsync

    def fill_up(descriptor):
        if len(calls) == 3:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", fill_up)
    with pytest.raises(OSError, match="No space left"):
        loop(calls=calls).run(checkpoint=path)
    assert Solution.load(path).iterations == 2
    calls.clear()
    monkeypatch.undo()
    assert_same(loop(calls=calls).run(checkpoint=path), uninterrupted)
    assert len(calls) == uninterrupted.iterations - 2
    assert_same(loop(stop_at=1).run(checkpoint=path), uninterrupted)


def test_a_checkpoint_of_another_problem_is_refused_and_kept(tmp_path, uninterrupted):
    path = tmp_path / "run.h5"
    uninterrupted.save(path)
    before = path.read_bytes()
    with pytest.raises(InputError, match=r"different problem \(U is 1.0 there and 1.1 here\)"):
        loop(U=1.1).run(checkpoint=path)
    with pytest.raises(InputError, match="start is metal there and insulator here"):
        loop().run("insulator", path)
    with pytest.raises(InputError, match="of kind dmft, not scan"):
        Scan(loop(), "U", [1]).run(checkpoint=path)
    assert path.read_bytes() == before
    neighbour = loop(U=1.1).run(start=path, checkpoint=path, overwrite=True)
    assert neighbour.converged
    assert neighbour.residuals[0] < uninterrupted.residuals[0] / 3
    assert Solution.load(path).impurity.model.U == 1.1


def test_a_stored_solution_gives_the_same_observables(tmp_path, uninterrupted):
    uninterrupted.save(tmp_path / "run.h5")
    loaded = Solution.load(tmp_path / "run.h5")
    for name in ("mu", "filling", "total_energy", "resistivity", "thermopower", "lattice"):
        assert getattr(loaded, name) == getattr(uninterrupted, name)


@pytest.mark.slow
def test_a_scan_resumes_where_it_stopped_and_can_be_extended(tmp_path):
    path, calls = tmp_path / "scan.h5", []

    def scan(values, **options):
        return Scan(loop(filling=1, tolerance=1e-3, **options), "U", values, both_ways=True)

    whole = scan([1, 1.5]).run()
    assert whole["value"].tolist() == [1, 1.5, 1]
    assert whole["mu"].tolist() == [0.5, 0.75, 0.5]
    assert whole["double_occupancy"][2] == pytest.approx(whole["double_occupancy"][0], abs=5e-4)
    stop_at = whole.points[0].iterations + 3
    with pytest.raises(Interrupt):
        scan([1, 1.5], stop_at=stop_at).run(checkpoint=path)
    assert (len(ScanResult.load(path).points), ScanResult.load(path).converged) == (1, False)
    resumed = scan([1, 1.5], calls=calls).run(checkpoint=path)
    assert len(calls) == whole["iterations"].sum() - (stop_at - 1)
    for each in (resumed, ScanResult.load(path)):
        assert each.converged
        np.testing.assert_allclose(each["total_energy"], whole["total_energy"], atol=1e-10)
    with pytest.raises(InputError, match="different problem"):
        scan([1, 1.6]).run(checkpoint=path)

    one_way = [Scan(loop(tolerance=1e-3, calls=calls), "U", values) for values in ([1], [1, 2])]
    one_way[0].run(checkpoint=path, overwrite=True)
    calls.clear()
    assert len(one_way[1].run(checkpoint=path).points) == 2
    assert set(calls) == {2}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*the loop did not converge")
def test_memory_does_not_grow_with_the_iterations():
    peaks = []
    for count in (4, 10):
        tracemalloc.start()
        loop(filling=1, tolerance=1e-30, max_iterations=count, history=2).run()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*the loop did not converge")
def test_a_resumed_scan_takes_up_the_points_that_miss_the_tolerance(tmp_path):
    path = tmp_path / "scan.h5"
    rough = Scan(loop(filling=1, max_iterations=2), "U", [1, 1.5]).run(checkpoint=path)
    assert not rough["converged"].any()
    for tolerance in (1e-2, 1e-3):
        Scan(loop(filling=1, tolerance=tolerance), "U", [1, 1.5]).run(checkpoint=path)
        assert ScanResult.load(path).converged
        assert ScanResult.load(path)["residual"].max() < tolerance
    for part in (rough.last, rough.last.impurity):
        with pytest.raises(InputError, match="holds a whole scan"):
            part.save(path)
