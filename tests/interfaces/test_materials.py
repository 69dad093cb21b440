"""A cell of two sites, from the run file to its tables and its picture."""

from pathlib import Path

import numpy as np
import pytest
from paths import EXAMPLES
from run_files import exported_columns

from adanrg.dmft import Solution
from adanrg.solver import Anderson

CELL = """
[lattice]
name = "TightBinding"
hoppings = [
    {R = [0, 0], H = [[0, -0.25], [-0.25, 0]]},
    {R = [1, 0], H = [[0, 0], [-0.25, 0]]},
    {R = [0, 1], H = [[-0.2, 0], [0, -0.2]]},
]
points = [12, 24]
cell = [[6, 0], [0, 3]]
positions = [[0, 0], [3, 0]]
path = [["Γ", 0, 0], ["X", 0.5, 0], ["S point", 0.5, 0.5]]
[[model]]
name = "Anderson"
U = 0.8
[[model]]
name = "Anderson"
U = 0
eps = 0.3
[solver]
temperature = 0.1
Lambda = 4
n_z = 2
n_keep = 40
[dmft]
filling = 1.7
correlated = [[0], [1]]
double_counting = [0.1, 0]
tolerance = 0.1
"""


def table(name):
    return exported_columns(Path(f"run.{name}.dat"))


@pytest.mark.slow
def test_a_cell_is_solved_described_exported_and_drawn(adanrg):
    Path("run.toml").write_text(CELL, "utf-8")
    for command, file in (("dmft", "run.toml"), ("export", "run.h5"), ("plot", "run.h5")):
        assert (done := adanrg(command, file)).exit_code == 0, done.output
    assert "eps=0.3" in adanrg("info", "run.h5").output
    solution = Solution.load("run.h5")
    assert [each.model for each in solution.impurities] == [Anderson(0.8), Anderson(0, 0.3)]
    assert table("sites")["double_counting"].tolist() == [0.1, 0]

    corners = table("path")
    assert list(corners) == ["0:Gamma", "1:X", "2:S_point"]
    assert np.hstack([*corners.values()]) == pytest.approx([0, np.pi / 6, np.pi / 2])
    # At X the two sites do not hop to each other, and the second one is free.
    bands = table("bands")
    at_x = np.isclose(bands["distance"], np.pi / 6)
    peak = bands["omega"][at_x][bands["A_1up"][at_x].argmax()]
    assert peak == pytest.approx(0.3 - 0.4 - solution.mu, abs=0.02)
    assert set(table("fermi_surface")) >= {"kx", "ky", "A"}

    values, along_y = table("transport"), solution.transport([0, 1])
    assert values["resistivity_y_si"] == pytest.approx(along_y.resistivity * 4108.2, rel=1e-4)
    assert table("optical_y")["sigma"][0] == pytest.approx(1 / along_y.resistivity, rel=0.01)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[[0], [1]]", "[[0], [0]]", "listed twice"),
        ("[[0], [1]]", "[[0], [2]]", "out of range"),
        ("[[0], [1]]", "[[0, 1]]", "2 solvers"),
        ("[0.1, 0]", '"FFL"', "'FLL', 'AMF', 'Held'"),
        ("eps = 0.3", "esp = 0.3", "did you mean 'eps'"),
        ('["X", 0.5, 0]', '["X", 0.5]', "the point X of path needs 2"),
        ("[[0, 0], [3, 0]]", "[[0, 0]]", "positions"),
    ],
)
def test_a_bad_cell_gives_one_line_before_any_solve(adanrg, old, new, message):
    Path("run.toml").write_text(CELL.replace(old, new), "utf-8")
    done = adanrg("dmft", "run.toml")
    (line,) = done.output.splitlines()
    assert (done.exit_code, message in line, Path("run.h5").exists()) == (2, True, False), line


def test_the_run_file_of_srvo3_has_all_of_the_cubic_symmetry(adanrg, materials):
    Path("run.toml").write_bytes((EXAMPLES / "materials" / "srvo3.toml").read_bytes())
    Path("srvo3_hr.dat").symlink_to(materials / "srvo3_hr.dat")
    done = adanrg("estimate", "run.toml")
    assert "SO3_orbital" in done.output
