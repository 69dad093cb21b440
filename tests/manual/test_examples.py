"""Every file in examples/, run as it says and with its own settings: pytest -n0 -m manual."""

import re
import sys
from importlib.util import find_spec

import pytest
import users_files
from manual import name_of, run_cleanly, run_shell
from paths import EXAMPLES, ROOT
from processes import needs_mpi

from adanrg.dmft import ScanResult

# What does not run by itself, and the file that runs it.
RUN_BY = {
    "two_band_hr.dat": "examples/wannier.toml",
    "paper/common.py": "examples/paper/zero_field.py",
    "hosts/edmft.toml": "docs/hosts/edmft.md",
    "hosts/dcore/bethe.ini": "docs/hosts/dcore.md",
    "hosts/dcore/bethe.py": "docs/hosts/dcore.md",
    "hosts/dcore/two_orbitals.py": "docs/hosts/dcore.md",
    "hosts/dcore/two_orbitals.ini": "examples/hosts/dcore/two_orbitals.py",
    "hosts/dcore/crystal_field.in": "examples/hosts/dcore/two_orbitals.ini",
    "hosts/solid_dmft/dmft_config.toml": "examples/hosts/solid_dmft/bethe.py",
    "hysteresis.toml": "examples/slurm.sh",
    **dict.fromkeys(
        [
            "slurm.sh",
            "doped.toml",
            "doped_comparison.py",
            "materials/srvo3.toml",
            "materials/sr2ruo4.toml",
            "against_cthyb.py",
        ],
        "tests/manual/test_examples.py",
    ),
}
FILES = {
    file.relative_to(EXAMPLES).as_posix(): file
    for file in sorted(EXAMPLES.rglob("*.*"))
    if "__pycache__" not in file.parts
}
MARKS = {
    "mott_diagram.toml": needs_mpi,
    "hosts/own_loop_mpi.py": needs_mpi,
    "hosts/solid_dmft/bethe.py": pytest.mark.skipif(
        not find_spec("triqs_dft_tools"), reason="needs solid_dmft and DFTTools"
    ),
}
ALONE = [name for name in FILES if name not in RUN_BY]


def commands_of(file):
    """Those in its opening comment."""
    return "\n".join(re.findall(r"(?m)^#     (.*)", file.read_text("utf-8")))


def test_every_example_is_run():
    assert [name for name in RUN_BY if name not in FILES] == []
    for name, runner in RUN_BY.items():
        assert FILES[name].stem in (ROOT / runner).read_text("utf-8"), name
    assert [n for n in ALONE if not (n.endswith(".py") or commands_of(FILES[n]))] == []


@pytest.mark.manual
@pytest.mark.parametrize("name", [pytest.param(n, marks=MARKS.get(n, ())) for n in ALONE])
def test_example(name, folder):
    file = FILES[name]
    if name == "hosts/ljubljana.toml":
        users_files.ljubljana(folder)
    if file.suffix == ".toml":
        assert "wrote" in run_shell(commands_of(file), folder)
    else:
        launcher = ["mpirun", "-n", 2] * name.endswith("_mpi.py")
        printed = run_cleanly(*launcher, sys.executable, file, folder=folder)
        assert printed or any(folder.glob("*.png")), f"{name_of(file)} showed nothing"


@pytest.mark.manual
def test_the_doped_solution_beside_another_code(folder, request):
    run_shell(commands_of(FILES["doped.toml"]), folder)
    table = request.getfixturevalue("reference") / "doped_bethe.dat"
    script = FILES["doped_comparison.py"]
    printed = run_cleanly(
        sys.executable, script, "doped.h5", table, "doped_comparison.png", folder=folder
    )
    assert float(printed.split()[-1]) < 0.15


@pytest.mark.manual
@pytest.mark.parametrize(("name", "file"), [("srvo3", "srvo3_hr.dat"), ("sr2ruo4", "sro_hr.dat")])
def test_a_material_and_its_check_against_cthyb(name, file, folder, materials, request):
    for source in (materials / file, FILES[f"materials/{name}.toml"]):
        (folder / source.name).symlink_to(source)
    run_shell(commands_of(FILES[f"materials/{name}.toml"]), folder)
    python = request.getfixturevalue("with_triqs")
    assert "CT-HYB" in run_cleanly(*python, FILES["against_cthyb.py"], f"{name}.h5", folder=folder)


@needs_mpi
@pytest.mark.manual
def test_the_batch_script_with_mpirun_in_place_of_srun(folder):
    (folder / ".venv" / "bin").mkdir(parents=True)
    (folder / ".venv" / "bin" / "activate").write_text('srun() { mpirun -n 2 "${@:2}"; }\n')
    run_shell("bash -e examples/slurm.sh && adanrg plot hysteresis.h5", folder)
    scan = ScanResult.load(folder / "hysteresis.h5")
    there, back = scan["spectral_at_zero"][scan["value"] == 2.6]
    assert back < 0.01 < 0.5 < there
