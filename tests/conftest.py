import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from adanrg.core.parallel import choice

# The files that are handed out first.
FIRST = [
    # On a fresh machine, this one compiles the engine for real and for complex numbers.
    "test_exact_diagonalization",
    # Meanwhile the other workers take these, whose quick tests hardly need the engine.
    "test_tight_binding",
    "test_lattices",
    "test_transport",
    "test_multi_orbital_loop",
    "test_sites",
    "test_order",
    "test_velocities",
    "test_equivalence",
    "test_bath",
    "test_matrix_bath",
    "test_bath_files",
    "test_dos_files",
    "test_tables",
    "test_weiss_fields",
    "test_dcore_input",
    "test_spectra",
    "test_bias",
    "test_matsubara_input",
    "test_host_baths",
    "test_external_solver",
    # Then the longest ones, so that no worker is left alone with one at the end.
    "test_superconducting",
    "test_quantum_dots",
    "test_hubbard",
    "test_loop",
    "test_several_channels",
    "test_orbital_selective",
    "test_paper",
    "test_references",
    "test_dcore",
    "test_bethe_ansatz",
    "test_installation",
    "test_true_curves",
    "test_sum_rules",
    "test_parallel",
    "test_checkpoints",
]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# The command and the MPI launcher lie beside the interpreter, whether or not it is activated.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


@pytest.fixture(scope="session")
def reference():
    folder = Path(__file__).resolve().parents[2] / "shared" / "reference"
    if not folder.is_dir():
        pytest.skip("the reference data is not beside this checkout")
    return folder


@pytest.fixture(scope="session")
def materials(reference):
    return reference.parent / "materials"


@pytest.fixture(scope="session", autouse=True)
def _own_share_of_the_cores():
    """Helpers beside busy workers gain nothing, and would each compile the kernels again."""
    share = max(choice.core_count() // int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1)), 1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choice, "core_count", lambda: share)
        yield


def pytest_configure(config):
    # xdist would start with the files that hold the most tests.
    config.option.loadscopereorder = False


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: FIRST.index(n) if (n := item.path.stem) in FIRST else len(FIRST))
