"""The reference cases and the peer's driver, which lie beside the checkout, and a clock."""

import argparse
import importlib.util
import json
import os
import shutil
import time
import warnings
from pathlib import Path

import numpy as np

SHARED = Path(__file__).resolve().parents[2] / "shared"


def options(doc: str, peer: bool = False) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=doc.splitlines()[0])
    parser.add_argument("--shared", type=Path, default=SHARED, help="holds reference/ and peer/")
    if peer:
        parser.add_argument(
            "--templates", type=Path, help="the templates folder of TRIQS/nrgljubljana_interface"
        )
    return parser


def cases(shared: Path) -> dict:
    if not (table := shared / "reference" / "cases.json").is_file():
        raise SystemExit(f"{table} does not exist")
    return json.loads(table.read_text())


def peer_driver(shared: Path):
    if not shutil.which("nrg"):
        raise SystemExit("NRG Ljubljana's programs are not on PATH")
    spec = importlib.util.spec_from_file_location("ljubljana", shared / "peer" / "ljubljana.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def cpu_seconds() -> float:
    """Of this process and of the children that have ended."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def time_to(target: float, points: np.ndarray) -> float:
    """Interpolated along the runs that no faster run beats."""
    points = points[np.argsort(points[:, 0])]
    seconds, errors = points[points[:, 1] <= np.minimum.accumulate(points[:, 1])].T
    return np.exp(np.interp(-np.log(target), -np.log(errors), np.log(seconds), np.nan, np.nan))


def warm_up(**options) -> None:
    """A small solve, which loads the compiled code."""
    from adanrg.solver import AccuracyWarning, Anderson, Hybridization, NRGSolver

    warnings.simplefilter("ignore", AccuracyWarning)
    solver = NRGSolver(
        Anderson(1, -0.3), 1e-3, Lambda=4, n_z=2, n_keep=300, **{"workers": 1} | options
    )
    solver.solve(Hybridization.flat(0.1))


def model_of(p: dict):
    """From the parameters of the peer's templates."""
    from adanrg.solver import Anderson, Impurity, n, spin

    model = Anderson(p["U1"], p["eps1"], p.get("B1", 0))
    if "U12" in p:
        terms = p["U12"] * n(0) * n(1) + p["J12"] * spin(0) @ spin(1)
        for i in (0, 1):
            terms += p[f"eps{i + 1}"] * n(i) + p[f"U{i + 1}"] * n(i, "up") * n(i, "dn")
        model = Impurity(terms, 2)
    return model


def problem(shared: Path, name: str, **changes):
    """The solver and the bath of a reference case, with the peer's symmetry and chain length."""
    from adanrg.solver import Hybridization, NRGSolver

    case = cases(shared)[name]
    model = model_of(case["peer_parameters"])
    settings = {key: case[key] for key in ("temperature", "Lambda", "n_z", "n_keep")}
    settings |= {
        "symmetry": ("U1_charge", "U1_spin" if case["template"].endswith("Z") else "SU2_spin"),
        "sites": case["sites"] + 1,  # the peer counts from zero
        "interleaved": False,
        "workers": 1,
    }
    table = np.loadtxt(shared / "reference" / case["hybridization"])
    return NRGSolver(model, **settings | changes), Hybridization(table[:, 0], table[:, 1:])
