"""The order in which a file lists spinor Wannier functions."""

import json

import numpy as np

from adanrg.core.errors import InputError, notify

_CLEARLY = 10.0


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
