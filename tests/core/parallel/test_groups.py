"""Work beyond the z-shifts: branches of a diagram, sites of a cell and frequencies of a k-sum."""

import json
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from processes import needs_mpi, run

from adanrg.core.parallel.local import LocalProcesses
from adanrg.core.parallel.processes import even_groups

SCRIPT = """
import json, os, sys, warnings
from adanrg.dmft import DMFT, Bethe, PhaseDiagram, Scan, TightBinding
from adanrg.dmft.lattices import k_sum
from adanrg.solver import Anderson, InputError, NRGSolver
from adanrg.core.parallel import local, mpi
warnings.simplefilter("ignore")
rank = int(os.environ.get("PMI_RANK", os.environ.get("OMPI_COMM_WORLD_RANK", 0)))
seen = {"groups": [], "rows": []}

def watch(owner, name, key, what):
    original = getattr(owner, name)
    setattr(owner, name, lambda *given: seen[key].append(what(*given)) or original(*given))

for kind in (local.LocalProcesses, mpi.MPIProcesses):
    watch(kind, "in_groups", "groups", lambda self, job, tasks, sizes: sizes)
watch(k_sum, "_sums", "rows", lambda z, *rest: len(z))

def solver(U):
    settings = dict(Lambda=8, n_z=1, n_keep=30, susceptibilities=False)
    return NRGSolver(Anderson(U), 0.2, workers=int(sys.argv[1]), **settings)

chain = TightBinding({0: [[0, -0.4], [-0.4, 0.1]], 1: [[0, 0], [-0.3, 0]]}, points=512)
cell = DMFT(chain, [solver(0.5), solver(1)], 0.3, correlated=[[0], [1]], max_iterations=2).run()
seen["sites"] = [*cell.residuals, *cell.occupation, *cell.spectral[::50].ravel()]
seen["site groups"], seen["groups"] = seen["groups"], []

scan = Scan(DMFT(Bethe(), solver(1), filling=0.9, max_iterations=2), "U", [0.5, 0.6])
diagram = PhaseDiagram(scan, "temperature", [0.2, 0.3, 0.4])
diagram.scans[2].loops[1].history = None  # fails in its second point
result = diagram.run(checkpoint=f"{sys.argv[1]}.h5", overwrite=True)
seen["diagram"] = [result[name].tolist() for name in ("residual", "mu", "double_occupancy")]
seen["failed"] = list(result.failures)
with open(f"{rank}.json", "w") as file:
    json.dump(seen, file)
"""


def outcomes(folder, workers=1, ranks=None):
    done = run(sys.executable, "-c", SCRIPT, workers, folder=folder, ranks=ranks)
    assert done.returncode == 0, done.stderr
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(ranks or 1)]


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return outcomes(tmp_path_factory.mktemp("alone"))[0]


def assert_same(seen, alone):
    assert seen["failed"] == alone["failed"] == [0.4]
    for name in ("sites", "diagram"):
        np.testing.assert_allclose(seen[name], alone[name], rtol=0, atol=1e-8)


@pytest.mark.slow
@needs_mpi
def test_oversubscribed_ranks_share_all_three_and_change_nothing(tmp_path, alone):
    everyone = outcomes(tmp_path, ranks=4)
    for seen in everyone:
        assert_same(seen, alone)
        assert seen["site groups"] == [[2, 2]] * 2
        assert seen["groups"] == [[2, 1, 1]]
        assert 0 < sum(seen["rows"]) < 0.7 * sum(alone["rows"])


@pytest.mark.slow
def test_local_cores_take_sites_and_branches_and_change_nothing(tmp_path, alone):
    (seen,) = outcomes(tmp_path, workers=2)
    assert_same(seen, alone)
    assert seen["site groups"][0] == seen["groups"][0] == [1, 1]


@given(st.integers(1, 40), st.integers(1, 70), st.integers(1, 9))
def test_every_job_has_one_group_and_no_process_two(jobs, size, shifts):
    groups = even_groups(jobs, size, shifts)
    assert sorted(job for group in groups for job in group.jobs) == list(range(jobs))
    assert all(group.size and group.jobs for group in groups)
    assert sum(group.size for group in groups) == size


def test_the_memory_guard_counts_the_processes_of_all_groups():
    def on_node(tasks, group):
        return group.on_node(tasks)

    assert LocalProcesses(8).in_groups(on_node, [2], [8]) == [2]
    assert LocalProcesses(4, node_total=16).on_node(2) == 8


def test_helpers_are_given_nothing_from_the_script():
    processes = LocalProcesses(2)
    assert processes.can_hand_out([LocalProcesses(1)])
    assert not processes.can_hand_out([lambda: None])
    with pytest.MonkeyPatch.context() as patch:
        own = type("Own", (), {"__module__": "__main__"})
        patch.setattr(sys.modules["__main__"], "Own", own, raising=False)
        assert not processes.can_hand_out([own()])
