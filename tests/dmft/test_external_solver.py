"""Our loop around solvers that are not ours."""

import json
import sys

import h5py
import numpy as np
import pytest
from plugins import HOSTS, AlloyAnalogy, Altered, Hartree
from processes import needs_mpi, run
from scipy.integrate import trapezoid
from scipy.optimize import brentq
from scipy.special import expit

from adanrg.dmft import (
    DMFT,
    Bands,
    Bethe,
    ImpurityResult,
    ImpuritySolver,
    Scan,
    ScanResult,
    Solution,
    inverse_weiss_field,
)
from adanrg.interfaces.plots.pictures import save_picture
from adanrg.solver import (
    Anderson,
    Hybridization,
    InputError,
    InputNotice,
    Kanamori,
    NRGSolver,
    Result,
)

ENERGY = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 4001))
DOS = 2 / np.pi * np.sqrt(1 - ENERGY**2)


def free_occupation(level, T, half_bandwidth=1):
    return trapezoid(DOS * expit(-(half_bandwidth * ENERGY + level) / T), ENERGY)


def alloy_loop(solver=None, **options):
    options = {"mu": 0.25, "tolerance": 3e-3} | options
    return DMFT(Bethe(), solver or Altered(Anderson(0.5)), **options)


@pytest.mark.filterwarnings("ignore:to meet its sum rules")
def test_our_own_solver_keeps_the_protocol_and_its_dyson_equation():
    solver = NRGSolver(Anderson(1, -0.3, B=0.1), 0.1, Lambda=4, n_z=1, n_keep=50, workers=1)
    bath = Hybridization([-1, 1], [[0.1, 0.3], [0.2, 0.1]], onsite=[0.1, -0.2])
    result = solver.solve(bath)
    assert isinstance(solver, ImpuritySolver)
    assert isinstance(result, ImpurityResult)
    values = result.matsubara(3)
    inverse = inverse_weiss_field(solver.model, bath, 1j * values.omega) - values.self_energy
    np.testing.assert_allclose(np.linalg.inv(inverse), values.green, atol=1e-12)


@pytest.mark.parametrize(("U", "mu"), [(0.6, 0.3), (1.6, 0.5)], ids=["metal", "split band"])
def test_the_alloy_gives_the_root_of_its_cubic(U, mu):
    solution = DMFT(Bethe(), AlloyAnalogy(Anderson(U), 0.05), mu=mu).run()
    omega = np.linspace(-2, 2.5, 451)
    # G = x / (x^2 - U^2 / 4), with x = z - G / 4.
    roots = [np.roots([1 / 16, -z / 2, z**2 - U**2 / 4 + 1 / 4, -z]) for z in omega + mu - U / 2]
    exact = np.imag(roots).max(axis=1) / np.pi
    spectral = np.interp(omega, solution.omega, solution.spectral[:, 0])
    assert (solution.converged, solution.warnings) == (True, [])
    assert trapezoid(np.abs(spectral - exact), omega) < 5e-3


@pytest.mark.parametrize("T", [0, 0.05])
def test_hartree_theory_at_fixed_filling(T):
    solution = DMFT(Bethe(), Hartree(Anderson(0.8, eps=0.1), T), filling=0.7).run()
    level = brentq(lambda level: free_occupation(level, T or 1e-3) - 0.35, -1, 1)
    assert (solution.converged, solution.warnings) == (True, [])
    assert solution.mu == pytest.approx(0.1 + 0.8 * 0.35 - level, abs=1e-3)
    assert solution.double_occupancy == pytest.approx(0.35**2, abs=5e-4)


def test_hartree_theory_of_two_orbitals():
    U, T, mu, widths, fields = 0.5, 0.05, 0.2, (1, 0.6), (0, 0.15)
    lattice = Bands([Bethe(width) for width in widths], fields)
    solution = DMFT(lattice, Hartree(Kanamori(2, U, 0, U_prime=0), T), mu=mu).run()
    expected = [
        2 * brentq(lambda n, w=w, f=f: free_occupation(f + U * n - mu, T, w) - n, 0, 1)
        for w, f in zip(widths, fields, strict=True)
    ]
    assert (solution.converged, solution.warnings) == (True, [])
    np.testing.assert_allclose(solution.orbital_filling, expected, atol=1e-3)


def test_hartree_theory_of_the_antiferromagnet():
    U, T = 0.9, 0.05

    def excess(gap):
        level = np.hypot(ENERGY, gap)
        return U / 2 * trapezoid(DOS * np.tanh(level / (2 * T)) / level, ENERGY) - 1

    loop = DMFT(Bethe(), Hartree(Anderson(U), T), mu=U / 2, order="antiferromagnetic")
    solution = loop.run()
    assert solution.converged
    assert solution.staggered_moment == pytest.approx(brentq(excess, 1e-3, U) / U, abs=2e-3)


def test_a_checkpoint_resumes_and_notices_a_changed_solver(tmp_path):
    path, whole = tmp_path / "run.h5", alloy_loop(tolerance=1e-4).run()
    with pytest.raises(TimeoutError):
        alloy_loop(Altered(Anderson(0.5), stop_at=3), tolerance=1e-4).run(checkpoint=path)
    assert Solution.load(path).iterations == 2
    alloy_loop(tolerance=1e-4).run(checkpoint=path)
    np.testing.assert_allclose(Solution.load(path).residuals, whole.residuals, rtol=1e-9)
    np.testing.assert_allclose(Solution.load(path).spectral, whole.spectral, atol=1e-12)
    before = path.read_bytes()
    for solver, message in (
        (Altered(Anderson(0.6)), "U is 0.5 there and 0.6 here"),
        (Altered(Anderson(0.5), 0.1), "temperature is 0.05 there"),
        (Altered(Anderson(0.5), self_energy=lambda r: r.self_energy + 1e-3), "no longer gives"),
    ):
        with pytest.raises(InputError, match=message):
            alloy_loop(solver).run(checkpoint=path)
    assert path.read_bytes() == before


def test_stated_settings_spare_the_extra_solve(tmp_path):
    def solver(sweeps, **options):
        noisy = Altered(Anderson(0.5), **options)
        noisy.settings = {"sweeps": np.int64(sweeps)}
        return noisy

    alloy_loop(solver(10)).run(checkpoint=tmp_path / "run.h5")
    assert alloy_loop(solver(10, stop_at=1)).run(checkpoint=tmp_path / "run.h5").converged
    with pytest.raises(InputError, match="sweeps is 10 there and 20 here"):
        alloy_loop(solver(20)).run(checkpoint=tmp_path / "run.h5")


@pytest.mark.filterwarnings("ignore:.*the loop did not converge")
def test_a_checkpoint_that_knows_only_the_solvers_class_still_resumes(tmp_path):
    class Wrapper:
        model = Anderson(1)
        solve = NRGSolver(model, 0.1, Lambda=4, n_z=1, n_keep=50, workers=1).solve

    loop, path = DMFT(Bethe(), Wrapper(), mu=0.5, max_iterations=1), tmp_path / "run.h5"
    loop.run(checkpoint=path)
    with h5py.File(path, "a") as file:
        problem = json.loads(file["loop"].pop("problem")[()])
        del problem["stated"]
        file["loop/problem"] = json.dumps(problem | {"revision": 2})
    with pytest.warns(InputNotice, match="earlier release"):
        assert loop.run(checkpoint=path).iterations == 2


@pytest.mark.slow
def test_a_scan_is_stored_extended_and_drawn(tmp_path):
    loop, path = (
        alloy_loop(AlloyAnalogy(Anderson(0.5), 0.05), mu=None, filling=1),
        tmp_path / "s.h5",
    )
    for values in ([0.2], [0.2, 0.6]):
        Scan(loop, "U", values).run(checkpoint=path)
    scan = ScanResult.load(path)
    with pytest.raises(InputError, match="external solver or disorder: use Solution"):
        Result.load(path)
    exact = 2 / np.pi * np.sqrt(1 - np.array([0.2, 0.6]) ** 2)
    np.testing.assert_allclose(scan["spectral_at_zero"], exact, atol=2e-3)
    assert np.isnan([scan["double_occupancy"], scan["total_energy"]]).all()
    for stored in (scan, scan.last):
        save_picture(stored, tmp_path / "picture.png")


def test_a_scan_needs_a_way_to_change_the_solver():
    assert Scan(alloy_loop(), "mu", [0.2]).run().converged
    with pytest.raises(InputError, match=r"method replace\(temperature="):
        Scan(alloy_loop(), "temperature", [0.1])
    deaf = Altered(Anderson(0.5))
    deaf.replace = lambda model: Altered(Anderson(0.5))
    with pytest.raises(InputError, match="a new solver with the given model"):
        Scan(alloy_loop(deaf), "U", [1])


def test_what_the_solver_does_not_give_is_named(tmp_path):
    solution = DMFT(Bethe(), Hartree(Anderson(0.5), 0.05), mu=0.25).run(checkpoint=tmp_path / "f")
    loaded = Solution.load(tmp_path / "f")
    assert solution.impurity.note == "mine"
    assert loaded.double_occupancy == solution.double_occupancy
    for missing, ask in {
        "note": lambda: loaded.impurity.note,
        "local_energy": lambda: solution.total_energy,
        "quasiparticle_weight": lambda: solution.quasiparticle_weight,
        "matsubara": lambda: solution.impurity.matsubara(1),
    }.items():
        with pytest.raises(InputError, match=f"its result has no {missing}"):
            ask()


BROKEN = {
    "without the attribute occupation": {"occupation": lambda r: None},
    "must have the attribute temperature": {"temperature": None},
    "model Anderson.*but its result": {"model": lambda r: Anderson(1)},
    "ascending": {"omega": lambda r: r.omega[::-1]},
    "both sides of zero": {"omega": lambda r: r.omega + 6},
    r"must have the shape \(2000, 2, 2\)": {"self_energy": lambda r: r.self_energy.T},
    "self_energy must be finite": {"self_energy": lambda r: r.self_energy * np.nan},
    "must be the retarded one": {"self_energy": lambda r: r.self_energy.conj()},
    "must have 2 value": {"occupation": lambda r: r.occupation.sum()},
    "per flavour": {"occupation": lambda r: 3 * r.occupation},
}


@pytest.mark.parametrize("message", BROKEN)
def test_a_result_that_breaks_the_protocol_is_refused(message):
    loop = alloy_loop()
    for name, change in BROKEN[message].items():
        if change is None:
            setattr(loop.solver, name, None)
        else:
            loop.solver.changes[name] = change
    with pytest.raises(InputError, match=message):
        loop.run()


def within(reach):
    return {
        "omega": lambda r: r.omega[np.abs(r.omega) < reach],
        "self_energy": lambda r: r.self_energy[np.abs(r.omega) < reach],
    }


DOUBTFUL = {
    "includes the static part": {"self_energy": lambda r: r.self_energy - 0.25},
    "has not decayed": within(0.7),
    "outside the solver's mesh": within(0.7),
    "Kramers-Kronig": {"self_energy": lambda r: 0.25 + 1j * r.self_energy.imag},
    "Im Sigma is positive": {
        "self_energy": lambda r: r.self_energy + 0.03j * (np.abs(r.omega - 2) < 0.1)[:, None]
    },
    "breaks a symmetry": {
        "self_energy": lambda r: r.self_energy[:, :, None] * np.eye(2) + 0.1 * (1 - np.eye(2))
    },
    "too few sweeps": {"warnings": lambda r: ["too few sweeps"]},
}


@pytest.mark.parametrize("message", DOUBTFUL)
@pytest.mark.filterwarnings("ignore::adanrg.solver.AccuracyWarning")
def test_a_doubtful_self_energy_does_not_pass_in_silence(message):
    solution = alloy_loop(Altered(Anderson(0.5), **DOUBTFUL[message]), tolerance=0.03).run()
    assert message in " ".join(solution.warnings)


@needs_mpi
@pytest.mark.slow
def test_with_a_communicator_one_rank_writes_the_checkpoint(tmp_path):
    script = f"""
import os, runpy
from mpi4py import MPI
from adanrg.dmft import DMFT, Bethe
from adanrg.solver import Anderson
solver = runpy.run_path({str(HOSTS / "own_solver.py")!r})["AlloyAnalogy"](Anderson(0.5), 0.05)
solver.comm = MPI.COMM_WORLD
path = f"rank{{solver.comm.rank}}.h5"
assert DMFT(Bethe(), solver, mu=0.25, tolerance=0.01).run(checkpoint=path).converged
"""
    done = run(sys.executable, "-c", script, folder=tmp_path, ranks=2)
    assert done.returncode == 0, done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["rank0.h5"]
