"""Single precision, the scratch folder and the cache of compiled code change no result."""

import errno
import io
import os
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from processes import needs_proc, run

from adanrg.core.numerics import threads
from adanrg.solver import (
    Anderson,
    HubbardHund,
    Hybridization,
    Impurity,
    InputError,
    NRGSolver,
    n,
    spin,
)
from adanrg.solver.engine import passes, precision
from adanrg.solver.engine.histogram import Histogram
from adanrg.solver.problem import prepared, resources

BATH = Hybridization([-1, 0.2, 1], [0.02, 0.12, 0.05])
TILTED_FIELD = Impurity(n(0, "up") * n(0, "dn") - 0.4 * n(0) + 0.01 * spin(0).y, 1)


def solve(model=None, temperature=1e-3, bath=BATH, **options):
    options = {"Lambda": 3, "n_z": 1, "n_keep": 250, "workers": 1} | options
    return NRGSolver(model or Anderson(1, -0.4), temperature, **options).solve(bath)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "temperature", "options"),
    [
        (Anderson(1, -0.4), 0, {"lowest_frequency": 1e-6}),
        (Anderson(1, -0.4, B=0.01), 1e-5, {"n_keep": 400}),
        (Anderson(0.3, -0.1), 0.05, {}),
        (TILTED_FIELD, 1e-4, {"n_keep": 150, "symmetry": ("U1_charge",)}),
    ],
)
def test_single_precision_keeps_curves_and_sum_rule(monkeypatch, model, temperature, options):
    used, choose = [], precision.choose
    monkeypatch.setattr(precision, "choose", lambda *a: used.append(choose(*a)) or used[-1])
    mixed = solve(model, temperature, **options)
    assert any(light.used for light in used)
    monkeypatch.setattr(precision, "_SMALLEST_BLOCK", np.inf)
    double = solve(model, temperature, **options)
    np.testing.assert_allclose(mixed.diagnostics["weight_sum"], 1, rtol=0, atol=3e-11)
    for name in ("green_raw", "green", "self_energy", "spin_susceptibility"):
        ours, exact = getattr(mixed, name), getattr(double, name)
        np.testing.assert_allclose(ours, exact, rtol=0, atol=1e-6 * np.abs(exact).max())


def open_files(folder):
    links = (os.path.realpath(path) for path in Path("/proc/self/fd").iterdir())
    return [link for link in links if link.startswith(str(folder))]


@needs_proc
def test_shells_past_the_budget_wait_in_the_scratch_folder(tmp_path):
    seen = []
    spilled = solve(
        memory=0.5, scratch=tmp_path, progress=lambda done: seen.extend(open_files(tmp_path))
    )
    assert seen
    assert not open_files(tmp_path)
    assert not list(tmp_path.iterdir())
    np.testing.assert_allclose(spilled.green, solve(memory=1e4).green, rtol=0, atol=1e-12)


@needs_proc
def test_a_failed_solve_leaves_no_scratch(tmp_path):
    def fail(done):
        if done > 0.3:
            assert open_files(tmp_path)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(memory=0, scratch=tmp_path, progress=fail)
    assert not open_files(tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_full_or_missing_scratch_folder_is_named(tmp_path, monkeypatch):
    class Full(io.BytesIO):
        def write(self, data):
            raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(InputError, match="scratch must be a folder"):
        solve(scratch=tmp_path / "absent")
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda dir: Full())
    with pytest.raises(OSError, match=r"No space left.*another scratch folder"):
        solve(memory=0, scratch=tmp_path)


KERNEL = """
from adanrg.core.numerics.compiled import compiled

@compiled
def scale(x):
    return {factor} * x
"""
USE = """
import sys, kernel
for text in sys.argv[1:]:
    print(kernel.scale({"int": 3, "float": 0.25, "complex": 1j}[text]))
print(len(kernel.scale.stats.cache_hits))
"""


@pytest.mark.slow
def test_processes_that_start_together_share_a_cache_outside_a_read_only_install(tmp_path):
    (tmp_path / "use.py").write_text(USE)
    # Nothing can be written beside the module, even by root.
    (tmp_path / "__pycache__").touch()

    def use(*kinds):
        places = {"XDG_CACHE_HOME": str(tmp_path / "cache"), "NUMBA_CACHE_DIR": ""}
        done = run(sys.executable, "use.py", *kinds, folder=tmp_path, **places)
        assert done.returncode == 0, done.stderr
        return [complex(line) for line in done.stdout.split()]

    (tmp_path / "kernel.py").write_text(KERNEL.format(factor=2))
    with ThreadPoolExecutor() as pool:
        outputs = list(pool.map(use, ["int", "float", "complex"]))
    assert [output[0] for output in outputs] == [6, 0.5, 2j]
    assert use("complex", "int", "float") == [2j, 6, 0.5, 3]

    for path in (tmp_path / "cache").rglob("*.nbc"):
        path.write_bytes(path.read_bytes()[:100])
    assert use("int") == [6, 0]
    (tmp_path / "kernel.py").write_text(KERNEL.format(factor=10))
    assert use("int") == [30, 0]


@needs_proc
def test_by_default_shells_wait_on_disk_only_past_a_share_of_the_memory(tmp_path, monkeypatch):
    def spills():
        seen = []
        solve(n_keep=500, scratch=tmp_path, progress=lambda done: seen.extend(open_files(tmp_path)))
        return bool(seen)

    solver = NRGSolver(Anderson(1, -0.4), 1e-3, n_keep=500, workers=1)
    roomy = solver.estimate(BATH)
    assert (roomy.scratch, spills()) == (0, False)
    monkeypatch.setattr(resources, "memory_limit", lambda: 1.5 * roomy.memory)
    tight = solver.estimate(BATH)
    assert spills()
    assert tight.scratch > 0
    assert tight.memory + tight.scratch == pytest.approx(roomy.memory)


@pytest.mark.parametrize(
    "model", [Anderson(1, -0.4), Anderson(1, -0.4, B=0.01), HubbardHund(2, 1, 0, -0.4)]
)
def test_the_foreseen_sectors_have_the_work_of_the_real_ones(model, monkeypatch):
    foreseen, real, weights = [], [], passes.state_weights
    seconds = prepared.chain_seconds
    monkeypatch.setattr(prepared, "chain_seconds", lambda *a: foreseen.append(a[1]) or seconds(*a))
    monkeypatch.setattr(passes, "state_weights", lambda *a: real.append(a[0]) or weights(*a))
    solve(model, 0.01, n_keep=150, susceptibilities=False)
    expected, found = (sum(s.sizes**2 @ s.sizes for s in each[0]) for each in (foreseen, real))
    assert expected == pytest.approx(found, rel=0.3)


def test_threads_share_the_blocks_of_a_shell_and_change_nothing(monkeypatch):
    used, of_thread = set(), Histogram.of_thread
    monkeypatch.setattr(Histogram, "of_thread", lambda h, i: used.add(i) or of_thread(h, i))
    controller, _ = threads._blas()
    monkeypatch.setattr(threads, "_blas", lambda: (controller, 3))
    alone = solve(temperature=0.02)
    assert used == {0}
    shared = solve(temperature=0.02, workers=3)
    assert used == {0, 1, 2}
    for name in ("green", "self_energy", "spin_susceptibility"):
        np.testing.assert_allclose(getattr(shared, name), getattr(alone, name), rtol=0, atol=1e-8)
