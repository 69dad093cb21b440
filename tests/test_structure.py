"""The layout of the source: who may import whom, and what stays private."""

import ast
from graphlib import CycleError, TopologicalSorter

import pytest
from paths import ROOT

# Each part imports only those before it.
ORDER = {
    "core": "errors numerics machine storage parallel quantities records parameters series "
    "__init__",
    "solver": "model symmetry bath engine spectra settings problem "
    "observables stored z_shifts result extrapolation dots vertex solver sweep fitting __init__",
    "dmft": "external_result protocol lattices iteration observables stored solution scan_result "
    "loop scan diagram response ordering __init__",
    "interfaces": "tables triqs readers exchange run_files output plots notebook convergence "
    "commands cli dcore solid_dmft __init__ __main__",
}
PARTS = [(package, part) for package, parts in ORDER.items() for part in parts.split()]
# What a folder must not know, although it stands earlier.
BLIND = {
    "solver.symmetry": ["core.machine"],
    "solver.engine": ["solver.model", "solver.bath", "solver.symmetry.recoupling"],
    "solver.spectra": ["solver.engine", "solver.symmetry"],
}
# The loop shares these with every solver. Only its protocol, its files and the two modules that
# need Sigma on the imaginary axis know more.
SHARED = ("solver.model", "solver.bath", "solver.stored", "solver.sweep")
KNOW_THE_SOLVER = ("dmft.protocol", "dmft.stored")
KNOW_THE_SOLVER += ("dmft.iteration.rotated_sites", "dmft.observables.accuracy")

TREES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts): ast.parse(file.read_text("utf-8"))
    for package in ORDER
    for file in (ROOT / package).rglob("*.py")
}


def imports_of(tree):
    """Those inside functions and for typing too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for name in (name.removeprefix("adanrg.") for name in names if name.startswith("adanrg.")):
            parent = name.rpartition(".")[0]
            candidates = name, f"{name}.__init__", parent, f"{parent}.__init__"
            yield next(each for each in candidates if each in TREES)


IMPORTS = {module: set(imports_of(tree)) - {module} for module, tree in TREES.items()}
EDGES = [(module, other) for module, others in IMPORTS.items() for other in others]


def place(module):
    return PARTS.index(tuple(module.split(".")[:2]))


def within(module, folders):
    return any(f"{module}.".startswith(f"{folder}.") for folder in folders)


def test_there_is_no_import_circle():
    try:
        TopologicalSorter(IMPORTS).prepare()
    except CycleError as error:
        pytest.fail(" <- ".join(error.args[1]))


def test_folders_import_in_one_direction():
    assert {place(module) for module in TREES} == set(range(len(PARTS)))
    assert [edge for edge in EDGES if place(edge[1]) > place(edge[0])] == []


@pytest.mark.parametrize("folder", BLIND)
def test_a_folder_keeps_to_its_job(folder):
    assert [(a, b) for a, b in EDGES if within(a, [folder]) and within(b, BLIND[folder])] == []


def test_the_loop_sees_a_solver_through_its_protocol():
    outside = [(a, b) for a, b in EDGES if within(a, ["dmft"]) and not within(a, KNOW_THE_SOLVER)]
    inner = [(a, b) for a, b in outside if within(b, ["solver"]) and b != "solver.__init__"]
    assert [(a, b) for a, b in inner if not within(b, SHARED)] == []
    for module in {a for a, _ in outside}:
        assert not any(
            isinstance(node, ast.Name) and node.id == "NRGSolver"
            for node in ast.walk(TREES[module])
        ), module


def test_only_the_display_of_a_result_loads_a_higher_layer_by_name():
    by_name = {
        module
        for module, tree in TREES.items()
        if not within(module, ["interfaces"])
        for node in ast.walk(tree)
        if isinstance(node, ast.Constant) and str(node.value).startswith("adanrg.interfaces")
    }
    assert by_name == {"core.quantities"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_the_loop_and_the_interfaces_touch_nothing_private():
    found = []
    for module, tree in TREES.items():
        own = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("adanrg"):
                found += [(module, alias.name) for alias in node.names if is_private(alias.name)]
            elif within(module, ["core", "solver"]):
                continue
            elif isinstance(node, ast.Attribute) and is_private(node.attr):
                is_own = ast.unparse(node.value) in ("self", "cls", "super()") or node.attr in own
                found += [] if is_own else [(module, ast.unparse(node))]
            elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("etattr"):
                name = getattr(node.args[1], "value", None)
                found += [(module, name)] if isinstance(name, str) and is_private(name) else []
    assert found == []


@pytest.mark.parametrize("package", ORDER)
def test_a_package_has_few_files_at_its_top(package):
    assert len([*(ROOT / package).glob("*.py")]) <= 9
