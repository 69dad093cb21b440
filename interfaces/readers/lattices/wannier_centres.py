"""Wannier centres are phases, and may be written a lattice vector away from their hoppings."""

import numpy as np

from adanrg.interfaces.readers.lattices.wannier_lines import Vector

_SHORTER = 1.5  # a centre is misplaced if another image shortens its mean bond by this factor
_SAME_ATOM = 0.05  # of the shortest lattice vector


def misplaced_by(
    hoppings: dict[Vector, np.ndarray], cell: np.ndarray, centres: np.ndarray, noise: float
) -> np.ndarray:
    """The Cartesian lattice vector to take off each centre.

    Functions are joined into groups, strongest bond first. The mean bond from one group to the
    next, weighted by |H|^2, must not be far longer than that to another image of it.
    """
    squares = np.abs(list(hoppings.values())) ** 2
    squares[squares <= noise**2] = 0
    weights, reach = squares.sum(axis=0), np.einsum("rmn,ra->mna", squares, list(hoppings) @ cell)
    distances = np.linalg.norm(centres - centres[:, None], axis=2)
    is_near = distances < _SAME_ATOM * np.linalg.norm(cell, axis=1).min()
    strengths = np.where(is_near, np.inf, weights)
    groups, offsets = np.arange(len(centres)), np.zeros(centres.shape)
    while (links := np.where(groups != groups[:, None], strengths, 0)).any():
        m, n = np.unravel_index(links.argmax(), links.shape)
        between, places = np.ix_(groups == groups[m], groups == groups[n]), centres - offsets
        if not is_near[m, n]:
            bonds = reach + weights[..., None] * (places - places[:, None])
            mean = bonds[between].sum(axis=(0, 1)) / weights[between].sum()
            image = np.round(mean @ np.linalg.pinv(cell)) @ cell
            if _SHORTER * np.linalg.norm(mean - image) < np.linalg.norm(mean):
                offsets[groups == groups[n]] += image
        groups[groups == groups[n]] = groups[m]
    return offsets
