"""docs/method.md against the source: its folders, and the names and values of its constants."""

import ast
import re

import pytest
from paths import ROOT

PAGE = (ROOT / "docs" / "method.md").read_text("utf-8")


def quoted(text):
    return re.findall(r"`([^`]+)`", text)


def constant_rows():
    """A heading names the folder, and an empty first cell repeats the file above it."""
    folder = file = None
    for line in PAGE.partition("\n## Constants\n")[2].splitlines():
        if line.startswith("### "):
            (folder,) = quoted(line)
        elif line.startswith("|") and not line.startswith(("| File", "|---")):
            place, names, values = line.split("|")[1:4]
            (file,) = quoted(place) or [file]
            yield f"{folder}/{file}", quoted(names), values


def assignments(file):
    found = {}
    for node in ast.parse((ROOT / file).read_text("utf-8")).body:
        if isinstance(node, ast.Assign):
            target, value = node.targets[0], node.value
            is_several = isinstance(target, ast.Tuple) and isinstance(value, ast.Tuple)
            pairs = zip(target.elts, value.elts, strict=True) if is_several else [(target, value)]
            found |= {ast.unparse(name): each for name, each in pairs}
    return found


def meaning(expression):
    """A value, or else the formula for it."""
    try:
        return ast.literal_eval(expression)
    except ValueError:
        return ast.unparse(expression).replace("np.", "")


def test_every_listed_constant_has_that_value_in_the_source():
    rows, stale = list(constant_rows()), []
    assert len(rows) > 100
    for file, names, values in rows:
        source = assignments(file)
        listed = ast.parse(f"[{values.replace('`', '')}]", mode="eval").body.elts
        for name, value in zip(names, listed, strict=True):
            actual = meaning(source[name]) if name in source else "missing"
            if actual != meaning(value):
                stale.append(f"{file}: {name} is {actual}, not {meaning(value)}")
    assert stale == []


@pytest.mark.parametrize("package", ["solver", "dmft", "interfaces"])
def test_the_layout_has_every_folder(package):
    folders = {file.parent.name for file in (ROOT / package).glob("*/__init__.py")}
    table = PAGE.partition(f"| In `{package}/` |")[2].partition("\n\n")[0]
    listed = {name for row in table.splitlines()[2:] for name in quoted(row.split("|")[1])}
    assert {name.removesuffix("/") for name in listed if name.endswith("/")} == folders
    assert [name for name in listed if not (ROOT / package / name).exists()] == []


def test_every_named_path_exists():
    paths = [name for name in quoted(PAGE) if re.match(r"(solver|dmft|interfaces)/", name)]
    assert [name for name in paths if not (ROOT / name).exists()] == []
