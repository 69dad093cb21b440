"""From the layout of any earlier format version to today's. No other code knows those layouts."""

import itertools
import json
from typing import Any

import h5py
import numpy as np

_RENAMED = {"cuts": "kept_counts", "branch_sites": "side_coupled_sites"}
_CURVES = ("omega", "spectral", "self_energy", "t_matrix")
# The static values of a scan's point, in their order. The last four were also stored by orbital.
_OF_A_SCAN = [
    "converged",
    "iterations",
    "residual",
    "mu",
    "kinetic_energy",
    "total_energy",
    "resistivity",
    "thermopower",
    "magnetization",
    "staggered_moment",
    "pairing",
    "filling",
    "double_occupancy",
    "quasiparticle_weight",
    "spectral_at_zero",
]


def upgrade(tree: h5py.File, version: int) -> None:
    """Change a file of an earlier `version`, in memory. Fields with a default may stay missing."""
    for name, group in tree.items():
        if "impurity" in name and "discrete" in group:
            group.attrs["given_settings"] = group.attrs["settings"]
            for old in _RENAMED.keys() & group["discrete"].keys():
                group["discrete"].move(old, _RENAMED[old])
    if "loop" in tree:
        _loop(tree, version)
    if "scan" in tree:
        _scan(tree, version)
    if "sweep" in tree:
        _sweep(tree["sweep"], version)
    if "diagram" in tree:
        tree["diagram/problem"] = json.dumps("")


def _loop(tree: h5py.File, version: int) -> None:
    loop = tree["loop"]
    loop["problem"] = _problem(loop.pop("problem")[()], version)
    loop["settings"], loop.attrs["k_refinement"] = json.dumps({}), 1.0
    if "double_counting" not in loop:  # before version 4
        loop["double_counting"] = np.zeros(sum("impurity" in name for name in tree))
    _state(loop["next"])
    loop["next"].attrs["gain"] = "0.0"  # its error bands had no part from the loop


def _problem(text: str, version: int) -> str:
    """With the choices that earlier releases made in silence."""
    problem = {"revision": version} | json.loads(text)
    for solver in (problem, *(each for key, each in problem.items() if key.startswith("site "))):
        if "settings" in solver:
            solver["settings"]["accuracy"] = "default"
    if "correlated" in problem:
        problem["ligand_field"] = 0.0
        if problem["order"] == "antiferromagnetic" and "ordering_vector" not in problem:
            problem["ordering_vector"] = _ordering(problem["lattice"], len(problem["correlated"]))
    return json.dumps(problem)


def _ordering(lattice: dict[str, Any], sites: int) -> list[float] | None:
    """Only a cell of one site was doubled, across the strongest hoppings of any orbital."""
    if "vectors" not in lattice:
        return [0.0] if sites > 1 else None
    vectors = np.array(lattice["vectors"])
    strengths = np.sum(np.abs(np.array(lattice["matrices"], complex)) ** 2, axis=(1, 2))
    choices = np.array(list(itertools.product((1, 0), repeat=vectors.shape[1])))
    choices = choices[~(choices * ~vectors.any(axis=0)).any(axis=1)]
    gains = (choices @ vectors.T % 2) @ strengths
    return (choices[np.argmax(gains >= (1 - 1e-6) * gains.max())] * (sites == 1) / 2).tolist()


def _state(state: h5py.Group) -> None:
    if "basis" not in state:  # before version 4, the columns of one band were its diagonal
        state.attrs.pop("basis", None)
        state["basis"] = [np.diag(row) for row in np.eye(state["gamma"].shape[1])]


def _scan(tree: h5py.File, version: int) -> None:
    scan = tree["scan"]
    problem = json.loads(_problem(scan.pop("problem")[()], version))
    scan.attrs["parameter"] = json.dumps(problem.pop("parameter"))
    scan["plan"] = scan.pop("planned")[()]
    tree.create_group("latest").attrs["place"] = len(scan["points"]) - 1 + problem.pop("running")
    for place, point in scan["points"].items():
        point.move("_state", "state")
        _state(point["state"])
        statics = point.create_group("statics", track_order=True)
        for name in _OF_A_SCAN:
            statics[name] = json.loads(point.attrs.get(name, "0.0"))
        for name in _OF_A_SCAN[-4:]:
            stored = point.pop(f"orbital_{name}", None)  # one orbital, in version 1
            statics[f"orbital_{name}"] = [statics[name][()]] if stored is None else stored[()]
        # One problem stood for all points: that of the first.
        _point(point, json.dumps(problem) if place == "0" else "")


def _sweep(sweep: h5py.Group, version: int) -> None:
    points = [sweep[f"points/{place}"] for place in range(len(sweep["points"]))]
    values = [json.loads(point.attrs["value"]) for point in points]
    values += [np.nan] * (json.loads(sweep.attrs["planned"]) - len(values))
    sweep["plan"] = json.dumps([[value, False] for value in values])
    for point in points:
        _point(point, _problem(json.loads(point.attrs["problem"]), version))


def _point(point: h5py.Group, problem: str) -> None:
    point.attrs["problem"] = json.dumps(problem)
    point.require_group("errors")
    for name in [name for name in point if name.removesuffix("_error") in _CURVES]:
        point.move(name, f"curves/{name}")
