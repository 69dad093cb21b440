"""How many levels a Hamiltonian's bosons need, and whether any number would do."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from adanrg.core.errors import InputError, whole_number
from adanrg.core.numerics.matrices import components
from adanrg.solver.model import bosons
from adanrg.solver.model.algebra import BOSON_CHANGES, Operator
from adanrg.solver.model.base import Model, hermitian
from adanrg.solver.model.fock import MAX_STATES, FockSpace

_NEGLIGIBLE_OVERFLOW = 1e-7  # a mode with more gets more levels, while there is room
_HOPELESS_OVERFLOW = 0.1  # of an even share by level: a model that still has more is refused
_NEARLY_WORST = 1e-2  # of the largest overflow: modes with less wait, since room may run out
_GROWTH = 0.12  # of a mode's levels, in one step
_FAR = 2.0**10  # an amplitude at which only the highest powers of a and a^+ matter
_COLD = 1e-9  # of the spectrum's width: stands in for T = 0


def top_levels(hamiltonian: Operator, space: FockSpace) -> np.ndarray:
    """(state, mode): whether a term could lead beyond the cutoff. The very top is not enough,
    since a quadratic coupling skips every other level.
    """
    return space.boson_numbers >= np.subtract(space.boson_levels, _strides(hamiltonian))


def fewest_levels(hamiltonian: Operator) -> tuple[int, ...]:
    """By mode, those at which every term has a matrix element."""
    return tuple(stride + 1 for stride in _strides(hamiltonian))


def require_bound(hamiltonian: Operator, fermions: FockSpace) -> None:
    """Refuse bosons whose classical energy fails to rise in some direction."""
    sizes = [
        abs(v) for p, v in hamiltonian.terms.items() if any(f.kind in BOSON_CHANGES for f in p)
    ]
    # A soft boson's minimum lies as far out as its coupling exceeds its frequency.
    farther = _FAR * min(max(sizes) / min(sizes), _FAR**4)
    for amplitudes in _directions(hamiltonian.boson_modes):
        if not any(
            _is_positive(hamiltonian, fermions, far * amplitudes) for far in (_FAR, farther)
        ):
            modes = np.flatnonzero(amplitudes)
            raise InputError(
                f"the energy of boson {' and '.join(map(str, modes))} does not rise with its "
                f"amplitude: each needs a positive frequency, as in 0.1 * a_dag({modes[0]}) * "
                f"a({modes[0]}), and a potential that is stable in every state of the fermions"
            )


def _is_positive(hamiltonian: Operator, fermions: FockSpace, amplitudes: np.ndarray) -> bool:
    """The classical energy of the terms with bosons, in every state of the fermions."""
    values = {"a": amplitudes, "a_dag": amplitudes.conj()}
    terms = [
        (
            tuple(f for f in product if f.kind not in values),
            value * math.prod(values[f.kind][f.number] for f in product if f.kind in values),
        )
        for product, value in hamiltonian.terms.items()
        if any(f.kind in values for f in product)
    ]
    lowest = np.linalg.eigvalsh(Operator(terms).matrix(fermions))[0]
    return bool(lowest > 1e-15 * max(abs(value) for _, value in terms))


def needed_levels(
    hamiltonian: Operator, fermions: FockSpace, temperature: float
) -> tuple[int, ...]:
    """By mode, those with a negligible `overflow`, or as many as there is room for."""
    levels = np.array(fewest_levels(hamiltonian))
    while True:
        space = replace(fermions, boson_levels=tuple(levels.tolist()))
        shares = overflow(hamiltonian, space, temperature)
        short = shares > max(_NEGLIGIBLE_OVERFLOW, _NEARLY_WORST * shares.max())
        # Modes grow together, so that equivalent ones stay so.
        steps = range(math.ceil(_GROWTH * (levels * short).max()), 0, -1)
        trials = (levels + short * np.minimum(s, np.ceil(_GROWTH * levels)) for s in steps)
        if not (fitting := [t for t in trials if t.prod() * fermions.size <= MAX_STATES]):
            break
        levels = fitting[0].astype(int)
    if (shares * levels).max() > _HOPELESS_OVERFLOW:
        mode = (shares * levels).argmax()
        raise InputError(
            f"at T = {temperature:g}, boson {mode} needs far more than the {levels[mode]} levels "
            f"that fit in the limit of {MAX_STATES} local states: raise its frequency, lower its "
            "coupling or the temperature, or use fewer orbitals or bosons"
        )
    return space.boson_levels


def overflow(hamiltonian: Operator, space: FockSpace, temperature: float) -> np.ndarray:
    """By mode, the share of the time spent in `top_levels` after a sudden change of the fermions.

    That swings a boson twice as far as it sits in equilibrium, and makes the side bands.
    """
    matrix = hamiltonian.matrix(space)
    energies, states = _eigenstates(matrix)
    cold = max(temperature, _COLD * np.ptp(energies))
    density = _after_hop(matrix, energies, states, space, cold) + _scrambled(matrix, space, cold)
    weights = (states.conj() * (density @ states)).sum(axis=0).real
    return np.abs(states) ** 2 @ weights @ top_levels(hamiltonian, space)


def lowest_frequency(matrix: np.ndarray, space: FockSpace) -> float:
    """That of the softest boson, in the mean over the fermions and spins."""
    energies = np.linalg.eigvalsh(_mean_over_others(matrix, space))
    return float(energies[1] - energies[0])


def _after_hop(
    matrix: np.ndarray, energies: np.ndarray, states: np.ndarray, space: FockSpace, T: float
) -> np.ndarray:
    """A fermion comes or goes. Each charge counts alike, since the bath may favour any."""
    charge = space.occupations.sum(axis=1)
    if matrix[charge[:, None] != charge].any():
        charge = charge % 2
    weights = np.zeros(space.size)
    for sector in (charge == each for each in np.unique(charge)):
        weights[sector] = _thermal(energies[sector], T)
    before, after = states * weights @ states.conj().T, np.zeros_like(matrix)
    for flavour, change in itertools.product(space.flavours, (1, -1)):
        targets, signs = space.fermion_move(flavour, change)
        able = np.flatnonzero(signs)
        moved = before[np.ix_(able, able)] * np.outer(signs[able], signs[able])
        after[np.ix_(targets[able], targets[able])] += moved
    return after / len(space.flavours)


def _scrambled(matrix: np.ndarray, space: FockSpace, T: float) -> np.ndarray:
    """Any state of fermions and spins, with the bosons in equilibrium with their mean."""
    others = space.without_bosons.size
    energies, states = np.linalg.eigh(_mean_over_others(matrix, space))
    return np.kron(np.eye(others) / others, states * _thermal(energies, T) @ states.conj().T)


def _mean_over_others(matrix: np.ndarray, space: FockSpace) -> np.ndarray:
    return np.einsum("iaib->ab", space.boson_blocks(matrix)) / space.without_bosons.size


def _thermal(energies: np.ndarray, temperature: float) -> np.ndarray:
    weights = np.exp((energies.min() - energies) / temperature)
    return weights / weights.sum()


def _eigenstates(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Column k has the conserved numbers of basis state k."""
    energies, states = np.zeros(len(matrix)), np.zeros_like(matrix)
    for own in components(matrix != 0):
        energies[own], states[np.ix_(own, own)] = np.linalg.eigh(matrix[np.ix_(own, own)])
    return energies, states


def _strides(hamiltonian: Operator) -> list[int]:
    """By mode, the most quanta that one term adds or takes, and at least one."""
    return [
        max(
            abs(sum(BOSON_CHANGES.get(f.kind, 0) for f in product if f.number == mode)) or 1
            for product in hamiltonian.terms
        )
        for mode in range(hamiltonian.boson_modes)
    ]


def _directions(modes: int) -> Iterator[np.ndarray]:
    """Of single modes and of pairs. An instability between them ends as a hopeless overflow."""
    unit, phases = np.eye(modes, dtype=complex), (1, 1j, -1, -1j)
    for row, phase, tilt in itertools.product(unit, phases, (1, 1 + 1j)):
        yield row * phase * tilt
    for (one, other), p, q in itertools.product(itertools.combinations(unit, 2), phases, phases):
        yield p * one + q * other


class BosonicModel(Model):
    """Without `boson_levels`, its own `space` has those that T = 0 needs."""

    boson_levels: Any

    def sized_for(self, temperature: float) -> Model:
        if self.boson_levels is not None or not self.space.boson_levels:
            return self
        if temperature not in self._sized:
            levels = self._needed_levels(temperature) if temperature else self.space.boson_levels
            # Only the last is kept: a scan would otherwise collect large matrices.
            self._set(_sized={temperature: replace(self, boson_levels=levels)})
        return self._sized[temperature]

    @property
    def top_levels(self) -> np.ndarray:
        """(state, mode): whether the state borders on the cutoff."""
        return bosons.top_levels(self._interaction(), self.space)

    @cached_property
    def overflow(self) -> np.ndarray:
        """By mode, the weight of `top_levels` in the side bands at T = 0."""
        with threadpool_limits(1):
            return bosons.overflow(self._interaction(), self.space, 0.0)

    @cached_property
    def _sized(self) -> dict[float, Model]:
        return {}

    def _check_bosons(self) -> None:
        hamiltonian, given = self._interaction(), self.boson_levels
        if not (modes := hamiltonian.boson_modes):
            if given is not None:
                raise InputError("boson_levels is given, but the hamiltonian has no a or a_dag")
            return
        self._hermitian_matrix(self._space_with(bosons.fewest_levels(hamiltonian)))
        bosons.require_bound(hamiltonian, self._space_with(()))
        if given is not None:
            is_list = isinstance(given, list | tuple) or np.ndim(given) > 0
            listed = list(given) if is_list else [given] * modes
            if len(listed) != modes:
                raise InputError(
                    f"boson_levels must be one number, or one for each of the {modes} boson(s); "
                    f"not {given!r}"
                )
            levels = [
                whole_number("boson_levels", n, at_least=2, at_most=MAX_STATES) for n in listed
            ]
            self._set(boson_levels=levels[0] if modes == 1 else tuple(levels))
        self.space  # noqa: B018  (refuses too many states)

    def _hermitian_matrix(self, space: FockSpace) -> np.ndarray:
        advice = "; add the missing terms, with term + term.dagger or '+ h.c.'"
        return hermitian("the hamiltonian", self._interaction().matrix(space), advice)

    def _boson_levels(self) -> tuple[int, ...]:
        if self.boson_levels is not None:
            return tuple(np.atleast_1d(self.boson_levels).tolist())
        return self._needed_levels(0.0) if self._interaction().boson_modes else ()

    def _needed_levels(self, temperature: float) -> tuple[int, ...]:
        # On busy cores, threads make these many small diagonalizations ten times slower.
        with threadpool_limits(1):
            return bosons.needed_levels(self._interaction(), self._space_with(()), temperature)
