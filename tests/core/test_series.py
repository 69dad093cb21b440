"""What sweeps, scans and diagrams share: their parameters, their tables and their checkpoint."""

import shutil
import warnings
from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plugins import Hartree
from run_files import exported_columns
from scipy.integrate import quad
from scipy.special import expit
from typer.testing import CliRunner

from adanrg.core.series import same_values
from adanrg.core.storage import journal
from adanrg.core.storage.hdf5 import image_of
from adanrg.dmft import DMFT, Bands, Bethe, PhaseDiagram, PhaseDiagramResult, Scan, ScanResult
from adanrg.interfaces.cli import app
from adanrg.solver import (
    AccuracyWarning,
    Anderson,
    Hybridization,
    InputError,
    Kanamori,
    NRGSolver,
    ResonantLevel,
    Sweep,
    SweepResult,
    spin,
)

T, COARSE = 0.2, {"Lambda": 4, "n_z": 2, "n_keep": 100, "workers": 1}


def semicircle_filling(level, half_bandwidth=1.0):
    def density(x):
        return 4 / np.pi * np.sqrt(1 - x**2) * expit(-(level + half_bandwidth * x) / T)

    return quad(density, -1, 1)[0]


def free_loop(lattice=None, orbitals=1):
    model = Anderson(0) if orbitals == 1 else Kanamori(orbitals, 0, 0)
    return DMFT(lattice or Bethe(), Hartree(model, T), mu=0.1)


@pytest.mark.parametrize(
    ("loop", "parameter", "expected"),
    [
        (free_loop(orbitals=2), "eps[1]", lambda x: semicircle_filling(x - 0.1)),
        (
            free_loop(Bands([Bethe()] * 2), 2),
            "crystal_field[1]",
            lambda x: semicircle_filling(x - 0.1),
        ),
        (free_loop(), "half_bandwidth", lambda x: semicircle_filling(-0.1, x)),
        (free_loop(), "double_counting", lambda x: semicircle_filling(-x - 0.1)),
        (lambda x: free_loop(Bethe(2 * x)), "radius", lambda x: semicircle_filling(-0.1, 2 * x)),
    ],
)
def test_a_scan_varies_elements_lattices_and_whatever_a_function_does(loop, parameter, expected):
    scan = Scan(loop, parameter, [0.3, 0.6]).run()
    assert scan["orbital_filling"][:, -1] == pytest.approx([expected(0.3), expected(0.6)], abs=1e-3)


def test_a_scan_keeps_each_points_errors_susceptibilities_and_correlators(tmp_path):
    solver = NRGSolver(Anderson(1), T, correlators={"mine": spin(0).z}, **COARSE)
    scan = Scan(DMFT(Bethe(), solver, filling=1), "temperature", [0.4, T])
    scan.run(checkpoint=tmp_path / "a.h5")
    stored = ScanResult.load(tmp_path / "a.h5")
    impurity = scan.loops[0].run().impurity
    first, chi = stored.points[0], stored["static_spin_susceptibility"]
    assert chi[0] == pytest.approx(impurity.static_spin_susceptibility, rel=1e-3)
    assert chi[1] > 1.3 * chi[0]
    for name in ("double_occupancy", "total_energy", "static_spin_susceptibility"):
        assert (stored.errors[name] > 0).all()
        assert (stored.errors[name] < 0.1 * np.abs(stored[name])).all()
    found = np.interp(impurity.omega, first.omega, first.spin_susceptibility)
    np.testing.assert_allclose(found, impurity.spin_susceptibility, atol=0.003 * chi[0])
    np.testing.assert_allclose(first.correlators["mine"], -first.spin_susceptibility, atol=1e-6)


def test_a_sweep_of_two_parameters_is_a_map(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    levels, widths = [-0.3, 0.1, 0.4], [0.1, 0.3]
    (tmp_path / "run.toml").write_text(
        'model = {name = "Impurity", orbitals = 1, spinful = false, hamiltonian = "e * n(0)"}\n'
        f"solver = {{temperature = {T}, susceptibilities = false, workers = 1, n_z = 4}}\n"
        'hybridization = {name = "semicircular"}\n'
        f'sweep = {{parameter = ["e", "gamma"], values = [{levels}, {widths}]}}'
    )
    for command in (["solve", "run.toml"], ["plot", "run.h5"], ["export", "run.h5"]):
        assert CliRunner().invoke(app, command, catch_exceptions=False).exit_code == 0

    def occupation(level, gamma):
        def green(n):
            z = 1j * np.pi * T * (2 * n + 1)
            return 1 / (z - level - gamma * (z - np.sqrt(z - 1) * np.sqrt(z + 1)))

        return 0.5 + 2 * T * green(np.arange(100_000)).real.sum()

    sweep = SweepResult.load("run.h5")
    expected = np.array([[occupation(e, gamma) for gamma in widths] for e in levels])
    assert [axis.tolist() for axis in sweep.values] == [levels, widths]
    np.testing.assert_allclose(sweep["occupation"][..., 0], expected, atol=1e-3)
    table = exported_columns(tmp_path / "run.sweep.dat")
    assert table["swept_gamma"].tolist() == widths * 3
    np.testing.assert_allclose(table["occupation_0"], expected.ravel(), atol=1e-3)
    partial = replace(sweep, finished={0: sweep.finished[0]})
    assert np.isnan(partial["local_energy"]).tolist() == [[False, True], [True] * 2, [True] * 2]


@pytest.mark.parametrize(
    ("parameter", "values", "message"),
    [
        (("eps", "eps"), ([0], [1]), "two different"),
        (("eps", "gamma"), [0.1, 0.2], "pair of lists"),
        (("eps", "gamma"), ([0, 0], [1]), "must differ"),
        (("eps", "gama"), ([0], [1]), "did you mean 'gamma'"),
        (("eps", "gamma"), (range(200), range(200)), "over the limit"),
    ],
)
def test_bad_axes_are_refused(parameter, values, message):
    with pytest.raises(InputError, match=message):
        Sweep(NRGSolver(ResonantLevel(0), T), Hybridization.flat(0.1), parameter, values)


@given(
    st.integers(-30, 30), st.sampled_from([0.1, 0.07, 1e-9]), st.integers(2, 9), st.integers(1, 40)
)
def test_a_longer_linspace_has_the_same_values(first, step, count, more):
    old, new = (np.linspace(first * step, (first + n - 1) * step, n) for n in (count, count + more))
    assert [same_values(new.tolist(), value) for value in old] == [[i] for i in range(count)]
    assert same_values(new.tolist(), old[0] + 1e-6 * step) == []


def test_values_are_added_to_a_diagram_despite_rounding(tmp_path):
    def diagram(stop, count):
        scan = Scan(free_loop(), "eps", np.linspace(-0.1, stop, count))
        return PhaseDiagram(scan, "temperature", [T]).run(checkpoint=tmp_path / "a.h5")

    short, long = diagram(0.1, 3), diagram(0.2, 4)
    np.testing.assert_array_equal(long["filling"][:, :3], short["filling"])
    assert long["filling"][0, 3] == pytest.approx(semicircle_filling(0.1), abs=1e-3)
    # As after a kill: the tables lag behind their branch.
    replace(long, branches=short.branches).save(tmp_path / "a.h5")
    assert PhaseDiagramResult.load(tmp_path / "a.h5").finished == 4


def test_each_checkpoint_costs_the_same_and_a_copy_of_it_is_whole(tmp_path, monkeypatch):
    def write(self, start, record, original=journal.Journal._write):
        original(self, start, record)
        sizes.append(len(record))
        if len(sizes) == 40:
            shutil.copy(path, tmp_path / "copy.h5")

    path, sizes = tmp_path / "a.h5", []
    scan = Scan(free_loop(), "eps", np.linspace(0, 0.3, 25))
    monkeypatch.setattr(journal.Journal, "_write", write)
    whole = scan.run(checkpoint=path)
    assert sum(sizes[-12:-2]) < 1.3 * sum(sizes[2:12])
    with h5py.File(path) as file:  # at the end, it is plain HDF5
        assert len(file["scan/points"]) == 25
    assert 5 < len(ScanResult.load(tmp_path / "copy.h5").points) < 25
    with warnings.catch_warnings(action="error", category=AccuracyWarning):
        resumed = scan.run(checkpoint=tmp_path / "copy.h5")
    np.testing.assert_allclose(resumed["filling"], whole["filling"], atol=1e-12)


@given(st.lists(st.integers(1, 3000), min_size=2, max_size=6), st.floats(0, 0.999))
def test_a_kill_during_any_write_leaves_the_state_before_it(tmp_path_factory, sizes, done):
    def image(name, value):
        return image_of(lambda file: file.create_dataset(name, data=value))

    path = tmp_path_factory.mktemp("journal") / "a.h5"
    book = journal.Journal(path, image("points/base", 0), image("state", [-1]))
    for number, size in enumerate(sizes):
        book.add(f"points/{number}", image(f"points/{number}", number))
        before = path.read_bytes()
        book.set_state(image("state", np.full(size, number)))
    after = path.read_bytes()
    changed = [
        i for i, byte in enumerate(after.rstrip(b"\0")) if before[i : i + 1] != bytes([byte])
    ]
    cut = changed[int(done * len(changed))]
    for content, state in ((after, number), (after[:cut] + before[cut:], number - 1)):
        with h5py.File(journal.merged(content)) as file:
            assert (file["state"][0], len(file["points"])) == (state, len(sizes) + 1)
