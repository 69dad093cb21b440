"""The oldest versions that pyproject.toml admits."""

import tomllib

from installing import ROOT
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def lower_bound(specifiers):
    bounds = [each.version for each in specifiers if each.operator == ">="]
    assert len(bounds) == 1, f"{specifiers!r} needs one lower bound"
    return bounds[0]


def oldest_python():
    return tuple(map(int, lower_bound(SpecifierSet(PROJECT["requires-python"])).split(".")))


def oldest_dependencies():
    requirements = map(Requirement, PROJECT["dependencies"])
    return [f"{each.name}=={lower_bound(each.specifier)}" for each in requirements]
