"""The part of the interaction that the lattice's levels already hold."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import orth

from adanrg.core.errors import InputError, finite_array
from adanrg.core.numerics.matrices import with_eigenvalues

FORMULAS = ("FLL", "AMF", "Held")

Stated = str | float | list[float]
_CONSERVED = 1e-4  # a smaller change of the interaction, relative to the largest, is its rounding
_STARTS, _STEPS = 16, 2000  # of the search for a spin


class DoubleCounting:
    """By site, the energy V = a + b N that is taken off its levels when it holds N electrons.

    U and U - J are the mean repulsions between opposite and equal spins, W that between any two of
    the F flavours:

        FLL:  V = U (N - 1/2) - J (N - 1) / 2    Czyzyk and Sawatzky, Phys. Rev. B 49, 14211
        AMF:  V = W N (1 - 1/F)                  Anisimov et al., Phys. Rev. B 44, 943
        Held: V = W (N - 1/2)                    Held, Adv. Phys. 56, 829
    """

    def __init__(self, stated: Stated, models: Sequence[Any]) -> None:
        self.follows_charge = isinstance(stated, str)
        if isinstance(stated, str):
            distinct = {id(model): model for model in models}
            lines = {key: _line(stated, model) for key, model in distinct.items()}
            self.constants, self._slopes = np.transpose([lines[id(model)] for model in models])
        else:
            self.constants, self._slopes = np.resize(stated, len(models)), np.zeros(len(models))

    def potentials(self, charges: np.ndarray) -> np.ndarray:
        return self.constants + self._slopes * charges

    def energies(self, charges: np.ndarray) -> np.ndarray:
        return self.potentials(charges / 2) * charges


def checked_double_counting(value: Any, sites: int, has_ligands: bool) -> Stated:
    known = "a number, one number per site, " + ", ".join(map(repr, FORMULAS))
    if value is None and has_ligands:
        raise InputError(
            "double_counting is missing: it sets the correlated levels against the other orbitals. "
            f"Give {known}"
        )
    if isinstance(value, str):
        if not (matches := [name for name in FORMULAS if name.lower() == value.strip().lower()]):
            raise InputError(f"double_counting must be {known}; not {value!r}")
        return matches[0]
    numbers = finite_array("double_counting", 0 if value is None else value, real=True)
    if numbers.shape not in ((), (sites,)):
        raise InputError(f"double_counting must be one number or {sites}, not {value!r}")
    return numbers.astype(float).tolist()


def _line(formula: str, model: Any) -> tuple[float, float]:
    if (flavours := model.flavours) == 1:
        return 0.0, 0.0
    W = mean_repulsion(pairs := pair_energies(model))
    if formula == "AMF":
        return 0.0, W * (1 - 1 / flavours)
    if formula == "Held" or not model.spinful or model.orbitals == 1:
        return -W / 2, W
    J = mean_exchange(pairs)
    U = W + J * (model.orbitals - 1) / (flavours - 1)
    return (J - U) / 2, U - J / 2


def pair_energies(model: Any) -> np.ndarray:
    """V[a, b, c, d] = <0| c_b c_a H_int c_c^+ c_d^+ |0>, averaged over any local spins.

    Bosons are left out: the lattice's levels hold none of their attraction.
    """
    size, whole = model.flavours, model.space.in_boson_vacuum(model.interaction())
    spins = len(whole) // 2**size
    matrix = np.einsum("iaja->ij", whole.reshape((2**size, spins) * 2)) / spins
    bits = 2 ** np.arange(size)[::-1]
    states, signs = bits[:, None] | bits, np.sign(bits[:, None] - bits)
    matrix = matrix - matrix[0, 0] * np.eye(2**size)
    return matrix[states[:, :, None, None], states] * np.multiply.outer(signs, signs)


def mean_repulsion(pairs: np.ndarray) -> float:
    """W, between any two flavours."""
    return float(np.einsum("abab", pairs).real) / (len(pairs) * (len(pairs) - 1))


def mean_exchange(pairs: np.ndarray) -> float:
    """J, by which the mean repulsion between equal spins is less than that between opposite ones.

    The spin is the one whose rotations keep the interaction, in whatever basis that is written.
    Where there are several, it is the model's own or else follows Hund's rule: filling one spin
    costs the least energy. That rule also decides where there is none, as for an Ising exchange.
    """
    size, half, unit = len(pairs), len(pairs) // 2, np.eye(len(pairs))
    exchanged = np.einsum("ac,bd->abcd", unit, unit) - np.einsum("ad,bc->abcd", unit, unit)
    pairs = pairs - mean_repulsion(pairs) * exchanged
    # With s = 2 S_z as a vector, s^+ kernel s is the energy of equal less that of opposite spins.
    kernel = pairs.transpose(0, 2, 3, 1).reshape(size**2, -1)

    def exchange(spin: np.ndarray) -> float:
        return -np.vdot(spin, kernel @ spin).real * (size - 1) / (4 * half**2 * (half - 1))

    others = np.eye(size**2) - _rotations(pairs)

    def rotates(spin: np.ndarray) -> bool:
        return bool(np.linalg.norm(others @ spin) < _CONSERVED**0.5)

    own = [np.kron(np.eye(half), pauli).ravel() for pauli in ([[1, 0], [0, -1]], [[0, 1], [1, 0]])]
    if all(map(rotates, own)):
        return exchange(own[0])
    return max(map(exchange, [*filter(rotates, _minima(others))] or _minima(kernel)))


def _rotations(pairs: np.ndarray) -> np.ndarray:
    """The projector on the commutators of conserved one-body operators: a mere charge is none."""
    size = len(pairs)
    units = np.eye(size**2).reshape(-1, size, size)
    changes = np.einsum("nae,ebcd->nabcd", units, pairs) - np.einsum(
        "abed,nec->nabcd", pairs, units
    )
    changes = (changes + changes.transpose(0, 2, 1, 4, 3)).reshape(size**2, -1)
    squares, vectors = np.linalg.eigh(changes.conj() @ changes.T)
    conserved = vectors.T[squares <= _CONSERVED**2 * squares[-1]].reshape(-1, size, size)
    commutators = [(a @ b - b @ a).ravel() for a, b in itertools.product(conserved, repeat=2)]
    # The charge, which sets the scale for what counts as zero, is orthogonal to every spin.
    basis = orth(np.transpose([np.eye(size).ravel(), *commutators]), _CONSERVED**0.5)
    return basis @ basis.conj().T


def _minima(form: np.ndarray) -> np.ndarray:
    """Local minima of s^+ form s, among matrices s with as many eigenvalues 1 as -1; as vectors."""
    size = round(len(form) ** 0.5)
    # That adds a constant, and makes the form concave, so that every step descends.
    traceless = np.eye(size**2) - np.outer(np.eye(size), np.eye(size)) / size
    form = traceless @ form @ traceless
    form = form - np.linalg.eigvalsh(form)[-1] * traceless
    spins = np.random.default_rng(0).normal(size=(_STARTS, size**2, 2)) @ [1, 1j]
    signs = np.tile(np.repeat([1.0, -1.0], size // 2), (_STARTS, 1))
    for _ in range(_STEPS):
        vectors = np.linalg.eigh((spins @ form.T).reshape(-1, size, size))[1]
        before, spins = spins, with_eigenvalues(vectors, signs).reshape(_STARTS, -1)
        if np.allclose(spins, before):
            break
    return spins
