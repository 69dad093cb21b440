"""A phase diagram, from the run file to the tables and the picture."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from run_files import exported_columns

from adanrg.dmft import PhaseDiagramResult
from adanrg.interfaces.plots.diagram import draw_diagram

LOOP = """
model = {name = "Anderson"}
solver = {Lambda = 8, n_z = 1, n_keep = 30, susceptibilities = false, workers = 1}
dmft = {filling = 1, max_iterations = 1}
"""
SCAN = 'scan = {parameter = "U", values = [0.5, 1], both_ways = true}\n'
DIAGRAM = 'phase_diagram = {parameter = "temperature", values = [0.4, 0.2]}\n'


@pytest.mark.filterwarnings("ignore:.*the loop did not converge")
def test_a_diagram_is_run_shown_exported_and_drawn(adanrg):
    done = adanrg("dmft", "run.toml", text=LOOP + SCAN + DIAGRAM)
    assert (done.exit_code, done.output.count("NOT converged")) == (3, 2)
    result = PhaseDiagramResult.load("run.h5")
    result = replace(
        result, branches=[replace(result.branches[0], coexisting=(0,)), result.branches[1]]
    )
    result.save("run.h5")
    assert "two phases at U = 0.5" in adanrg("info", "run.h5").output
    assert adanrg("export", "run.h5").exit_code == 0
    table = exported_columns(Path("run.diagram.dat"))
    assert table["scanned_temperature"].tolist() == [0.4] * 3 + [0.2] * 3
    assert table["coexistence"].tolist() == [1, 0, 1, 0, 0, 0]
    assert table["double_occupancy"][-1] == result.backward("double_occupancy")[1, 0]
    draw_diagram(figure := Figure(layout="constrained"), result)
    colours, two_phases, missed = figure.axes[0].collections
    np.testing.assert_array_equal(colours.get_array(), result["spectral_at_zero"][::-1])
    assert (two_phases.get_offsets().tolist(), len(missed.get_offsets())) == ([[0.5, 0.4]], 4)
    # As a run leaves it before its first point.
    replace(result, branches=[replace(b, columns={}) for b in result.branches]).save("run.h5")
    assert adanrg("plot", "run.h5").exit_code == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DIAGRAM, "needs a [scan]"),
        (SCAN + DIAGRAM.replace('"temp', '"Temp'), "[phase_diagram] unknown parameter 'Temp"),
        (SCAN + DIAGRAM.replace("values", "value"), "[phase_diagram] unknown key 'value'"),
        (SCAN.replace('"U"', '"u"'), "[scan] unknown parameter 'u': did you mean 'U'?"),
        (SCAN + DIAGRAM.replace("0.2", "-1"), "[phase_diagram] at temperature = -1"),
        (
            SCAN.replace('"U"', '"temperature"') + DIAGRAM.replace("temperature", "mu"),
            "fix filling",
        ),
    ],
)
def test_a_bad_table_is_refused(adanrg, text, message):
    loop = LOOP.replace('"Anderson"', '"Anderson", U = 1')
    done = adanrg("dmft", "run.toml", text=loop + text)
    assert (done.exit_code, message in done.output) == (2, True)
