"""Names of flavours, quantities and derived files, in tables and pictures."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from adanrg.core.quantities import Quantity, quantities_of
from adanrg.dmft import Solution
from adanrg.dmft.lattices.sites import Sites
from adanrg.solver import Result


def cell_of(solution: Solution) -> Sites:
    return solution.snapshot.sites.given


def is_superconducting(solution: Solution) -> bool:
    return solution.order == "superconducting"


def quantity_named(name: str) -> Quantity[Any] | None:
    """That of a column of a series. The lattice's has precedence over the impurity's."""
    known = quantities_of(Result) | quantities_of(Solution)
    return known.get(name) or known.get(name.removeprefix("orbital_"))


def symbol_of(name: str) -> str:
    """For a narrow column."""
    return each.symbol if (each := quantity_named(name)) else name


def axis_label(name: str) -> str:
    """In words, unless the symbol is a letter or two."""
    each = quantity_named(name)
    words = each.symbol if each and len(each.symbol) < 5 else name.replace("_", " ")
    return f"{words} in {each.unit}" if each and each.unit else words


def has_anomalous_curves(stored: Result | Solution) -> bool:
    """They are those of opposite spins, which a spinless superconductor lacks."""
    if isinstance(stored, Solution):
        return is_superconducting(stored)
    return stored.nambu is not None and stored.model.spinful


def has_phonon_propagator(result: Result) -> bool:
    return bool(result.model.space.boson_levels) and result.settings.susceptibilities


def distinct_flavours(model: Any, curves: np.ndarray) -> dict[int, str]:
    """The columns of `curves` (n, F) that are worth drawing, each with what tells it apart.

    `model` is a model or a cell: it counts `orbitals` and `flavours`.
    """

    def alike(one: np.ndarray, other: np.ndarray) -> bool:
        return np.allclose(one, other, rtol=1e-3, atol=1e-7 * np.abs(curves).max())

    spins = model.flavours // model.orbitals
    polarized = not alike(curves[:, ::spins], curves[:, spins - 1 :: spins])
    groups: dict[int, list[int]] = {}
    for flavour in range(0, model.flavours, 1 if polarized else spins):
        twins = (
            f for f in groups if f % spins == flavour % spins and alike(*curves.T[[f, flavour]])
        )
        groups.setdefault(next(twins, flavour), []).append(flavour // spins)
    labels = {}
    for flavour, orbitals in groups.items():
        name = f"orbital{'s' * (len(orbitals) > 1)} {', '.join(map(str, orbitals))}"
        parts = [name * (model.orbitals > 1), "↑↓"[flavour % 2] * polarized]
        labels[flavour] = " ".join(filter(None, parts))
    return labels


def by_orbital(model: Any, cells: list[str]) -> str:
    """One cell per orbital or per flavour, in a line."""
    width = len(cells) // model.orbitals
    groups = ("  ".join(cells[m * width : (m + 1) * width]) for m in range(model.orbitals))
    return "   ".join(f"[{m}] {group}" for m, group in enumerate(groups))


def stem(path: Path) -> str:
    """The name without its extension. The end of a number, as in res_U0.5, is no extension."""
    extension = path.suffix[1:]
    return path.stem if extension.isalnum() and extension[0].isalpha() else path.name


def origin(source: Path, product: Path) -> str:
    """The way from a table or picture to its result, which holds if both are moved together."""
    return os.path.relpath(source.parent.resolve() / source.name, product.parent.resolve())
