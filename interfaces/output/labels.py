"""Names of flavours in tables and pictures, and which quantities a result has to show."""

from typing import Any

import numpy as np

from adanrg.dmft import Solution
from adanrg.dmft.lattices.sites import Sites
from adanrg.solver import Result


def cell_of(solution: Solution) -> Sites:
    return solution.snapshot.sites.given


def is_superconducting(solution: Solution) -> bool:
    return solution.order == "superconducting"


def has_kondo_temperature(result: Result) -> bool:
    """In a superconductor the spin's response peaks at the gap, whatever the Kondo scale."""
    return "static_spin_susceptibility" in result.errors and result.hybridization.anomalous is None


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
