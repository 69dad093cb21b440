"""The order of spinor Wannier functions, and centres that lie in the wrong cell."""

import json

import numpy as np

from adanrg.core.errors import InputError, notify
from adanrg.interfaces.readers.lattices.wannier_lines import Vector

_CLEARLY = 10.0
_SHORTER = 1.5  # a centre is misplaced if another image shortens its mean bond by this factor
_SAME_ATOM = 0.05  # of the shortest lattice vector


def flavour_order(size: int, spinors: object) -> np.ndarray:
    """The file's function for each flavour, 2 * orbital + spin."""
    if spinors is None or (isinstance(spinors, str) and spinors == "interleaved"):
        return np.arange(size)
    counts = [size // 2] if isinstance(spinors, str) and spinors == "blocked" else spinors
    if not isinstance(counts, list | tuple) or not all(type(n) is int and n > 0 for n in counts):
        raise InputError(
            'spinors must be "interleaved", "blocked", or the number of orbitals of each atom, '
            f"such as [3, 3], not {spinors!r}"
        )
    if 2 * sum(counts) != size:
        raise InputError(f"spinors={spinors!r} does not fit {size} Wannier functions")
    atoms = np.split(np.arange(size), 2 * np.cumsum(counts[:-1], dtype=int))
    return np.concatenate([atom.reshape(2, -1).T.ravel() for atom in atoms])


def check_time_reversal(name: str, matrices: np.ndarray, given: object, noise: float) -> None:
    """Spinors that are read in a wrong order look like a magnet."""
    orbitals, is_odd = divmod(matrices.shape[1], 2)
    if is_odd:
        return

    def violation(spinors: object) -> float:
        """Time reversal takes H(R) to its conjugate and flips the spin."""
        order = flavour_order(2 * orbitals, spinors)
        flip = np.kron(np.eye(orbitals), [[0, 1], [-1, 0]] if spinors else np.eye(2))
        ordered = matrices[:, order][:, :, order]
        return float(np.abs(flip @ ordered.conj() @ flip.T - ordered).max())

    if (own := violation(given)) <= noise:
        return
    by_atom = [[n] * (orbitals // n) for n in range(2, orbitals) if orbitals % n == 0]
    other = min(["interleaved", "blocked", *by_atom], key=violation)
    is_kept = own > _CLEARLY * violation(other)
    if is_kept or given:
        reading = f"with spinors={json.dumps(given)}" if given else "without spinors"
        advice = f"With spinors={json.dumps(other)} it keeps it" if is_kept else "If it is none"
        finding = f"read {reading}, the Hamiltonian breaks time reversal by {own:.2g}"
        notify(f"{name}: {finding}, as a magnet does. {advice}: check the order of the spins")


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
