"""What results show in a notebook, through IPython's own formatters."""

import re
from functools import cache
from xml.etree import ElementTree

import numpy as np
import pytest
from IPython.core.formatters import DisplayFormatter
from matplotlib.figure import Figure
from plugins import AlloyAnalogy
from processes import run

from adanrg.dmft import DMFT, Bethe, PhaseDiagram, Scan
from adanrg.interfaces.notebook import _to_its_error
from adanrg.solver import Anderson, Hybridization, Impurity, NRGSolver, Sweep, n

COARSE = {"Lambda": 5, "n_z": 2, "n_keep": 60, "workers": 1}
BATH = Hybridization.flat(0.1)


@cache
def solved():
    return NRGSolver(Anderson(0.5, -0.2), 0.05, **COARSE).solve(BATH)


def alloy():
    return DMFT(Bethe(), AlloyAnalogy(Anderson(0.5), 0.05), filling=1)


def shown(thing):
    return DisplayFormatter().format(thing)[0]


def table_of(thing):
    """Parsing it also shows that it is well formed."""
    page = ElementTree.fromstring(f"<div>{shown(thing)['text/html']}</div>")
    rows = [[cell.text or "" for cell in row] for row in page.iterfind(".//tbody/tr")]
    return {name: cells for name, *cells in rows}, "".join(page.itertext())


def test_a_result_shows_each_value_to_the_digits_of_its_error():
    result, (table, _) = solved(), table_of(solved())
    assert len(result.errors) <= len(table) < 15
    for name, error in result.errors.items():
        value, bar = table[name.replace("_", " ")]
        assert float(bar.removeprefix("± ")) == pytest.approx(np.max(error), rel=0.06)
        numbers = list(map(float, value.split()))
        assert numbers == pytest.approx(np.ravel(getattr(result, name)), abs=0.06 * np.max(error))


def test_warnings_stand_beside_the_numbers():
    result = NRGSolver(Anderson(0.5, -0.2), 0.05, **COARSE | {"n_z": 1}).solve(BATH)
    assert any("one z-shift" in each for each in result.warnings)
    for text in (table_of(result)[1], shown(result)["text/plain"]):
        assert all(each in text for each in result.warnings)


@pytest.mark.parametrize(
    ("number", "error", "texts"),
    [
        (33892.1, 481.05, ("33890", "480")),
        (2.27854e-7, 6.94661e-9, ("2.279e-07", "6.9e-09")),
        (-1e-20, 3e-12, ("0", "3e-12")),
    ],
)
def test_large_and_tiny_errors_round_their_values_too(number, error, texts):
    assert (_to_its_error(error, number), _to_its_error(error, error)) == texts


def test_a_name_in_angle_brackets_is_not_taken_for_a_tag():
    model = Impurity(0.1 * n(0), orbitals=1, spinful=False)
    assert "<Impurity of 1 orbital" in table_of(NRGSolver(model, 0.1, **COARSE).solve(BATH))[1]


@pytest.mark.filterwarnings("ignore:.*the loop did not converge")
def test_a_solution_shows_the_loop_and_its_impurity():
    solver = NRGSolver(Anderson(1), 0.1, susceptibilities=False, **COARSE)
    solution = DMFT(Bethe(), solver, mu=0.5, max_iterations=1).run()
    table, text = table_of(solution)
    assert (table["converged"], table["mu"]) == (["NO", ""], ["0.5", ""])
    assert float(table["double occupancy"][0]) == pytest.approx(solution.double_occupancy, abs=1e-3)
    assert table["double occupancy"][1].startswith("± ")
    assert solution.warnings[0] in text


@pytest.mark.parametrize(
    ("make", "word"),
    [
        (solved, "occupation"),
        (lambda: alloy().run(), "kinetic energy"),
        (lambda: Scan(alloy(), "U", [0.2, 0.4]).run(), "A(0)"),
        (
            lambda: PhaseDiagram(Scan(alloy(), "U", [0.2, 0.4]), "temperature", [0.1]).run(),
            "points",
        ),
        (lambda: Sweep(NRGSolver(Anderson(0.5), 0.1, **COARSE), BATH, "eps", [0]).run(), "S_z"),
    ],
    ids=["result", "solution", "scan", "diagram", "sweep"],
)
def test_every_kind_has_a_table_and_a_figure(make, word):
    thing = make()
    assert word in table_of(thing)[1]
    assert len(shown(thing)["text/plain"].splitlines()) < 30
    figure = thing.plot()
    assert isinstance(figure, Figure)
    assert any(axes.has_data() for axes in figure.axes)


def test_the_figure_has_the_spectrum_and_shows_itself():
    figure = solved().plot()
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), solved().spectral[:, 0])
    assert shown(figure)["image/png"].startswith(b"\x89PNG")


def test_a_script_that_draws_nothing_does_not_load_matplotlib(tmp_path):
    script = "import sys, adanrg.dmft, adanrg.interfaces.notebook; print(*sys.modules)"
    loaded = run("python", "-c", script, folder=tmp_path).stdout
    assert re.findall(r"adanrg.solver.result|matplotlib", loaded) == ["adanrg.solver.result"]
