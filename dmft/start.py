"""First guesses."""

import hashlib
from typing import Any

import numpy as np

from adanrg.dmft.lattices import Lattice
from adanrg.dmft.medium import Medium
from adanrg.dmft.solution import Solution
from adanrg.dmft.state import State

_SEED = 0.5  # the staggered field of the first iteration, in units of the hopping
_ORDERED = 0.02
_BAND_TAIL = 0.05
_FRACTIONS = np.arange(33) / 32


def mean_field_mu(lattice: Lattice, model: Any, filling: float) -> float:
    """That of Hartree theory, which is exact at particle-hole symmetry, kept out of a Mott gap."""
    if model is None:
        return lattice.band.fermi_level(filling / 2)
    fraction = filling / model.flavours
    # One orbital: the interaction is the energy of its fullest state.
    hartree = np.diff(model.interaction().diagonal()[[0, -1]].real)[0] * fraction
    level, band = model.one_body().diagonal().real.mean(), lattice.band
    mu = band.fermi_level(fraction) + hartree
    # However strong the repulsion, a doped band has its Fermi level within one Hubbard band.
    lowest, highest = band.quantiles(np.array([_BAND_TAIL, 1 - _BAND_TAIL]))
    if model.is_constrained:
        mu = band.fermi_level(min(filling, 1 - _BAND_TAIL))
    elif hartree > 0 and fraction != 0.5:
        mu = min(mu, highest) if fraction < 0.5 else max(mu, lowest + hartree / fraction)
    return float(mu + level)


def first_state(
    start: str | Solution,
    lattice: Lattice,
    model: Any,
    mu: float | None,
    filling: float | None,
    antiferromagnetic: bool,
) -> State:
    """Exactly one of `mu` and `filling` is given."""
    band = lattice.band
    seed = _SEED * lattice.scale * antiferromagnetic
    if filling is not None:
        mu = mean_field_mu(lattice, model, filling)
        if isinstance(start, Solution):
            mu += _beyond_mean_field(start, filling)
    assert mu is not None
    if isinstance(start, Solution):
        state = start._state
        gamma = _carried_over(start, has_field(model), antiferromagnetic)
        ordered = abs(start.staggered_moment) > _ORDERED
        return State(state.omega, gamma, mu, 0.0 if ordered else seed, band_edge=state.band_edge)
    if start == "insulator":
        return State(np.array([-1.0, 1.0]) * lattice.scale, np.zeros((2, 1)), mu, seed)
    if filling is None:
        level = _free_level(lattice, model, mu)
    else:
        level = band.fermi_level(filling / getattr(model, "flavours", 2))
    # The free lattice, on a mesh that finds its singularities and the pole of Delta in a gap.
    omega = np.arange(-2000, 2001) / 1999.5 * np.abs(band.energy - level).max()
    omega, _, delta = Medium(lattice, omega, np.zeros((len(omega), 1, 1)), 0).resolved(omega, level)
    return State(omega, np.maximum(-delta[:, 0].imag, 0), mu, seed)


def has_field(model: Any) -> bool:
    return model is not None and bool(np.ptp(model.one_body().diagonal()))


def _carried_over(start: Solution, field: bool, antiferromagnetic: bool) -> np.ndarray:
    """The earlier Gamma, with the columns that the new problem has."""
    gamma = start._state.gamma
    if start._state.basis is not None:
        gamma = np.einsum("nii->ni", start._state.matrices(start.impurity.model.flavours)).real
    if antiferromagnetic and start.order == "antiferromagnetic":
        both = gamma if gamma.shape[1] == 4 else np.hstack([gamma, gamma[:, ::-1]])
        return both if field else (both[:, :2] + both[:, :1:-1]) / 2
    if field and start.order == "paramagnetic" and gamma.shape[1] == 2:
        return gamma
    return gamma.mean(axis=1, keepdims=True)


def label(start: str | Solution | State) -> str:
    """Tells one start from another in a checkpoint."""
    if isinstance(start, str):
        return start
    state = start._state if isinstance(start, Solution) else start
    return "solution " + hashlib.sha256(state.gamma.tobytes()).hexdigest()[:12]


def _beyond_mean_field(solution: Solution, filling: float) -> float:
    """What correlations added to mu before, as far as it carries over to the new filling."""
    if not isinstance(solution.lattice, Lattice):
        return 0.0
    old = solution._problem["filling"] or solution.filling
    offset = solution.mu - mean_field_mu(solution.lattice, solution.impurity.model, old)
    half = solution.impurity.model.flavours / 2
    same_side = np.sign(old - half) == np.sign(filling - half)
    return offset if same_side else 0.0


def _free_level(lattice: Lattice, model: Any, mu: float) -> float:
    """The band energy that lies at the Fermi level, in Hartree theory."""
    if model is None:
        return lattice.band.centre
    levels = np.array([lattice.band.fermi_level(f) for f in _FRACTIONS])
    excess = np.array([mean_field_mu(lattice, model, model.flavours * f) for f in _FRACTIONS]) - mu
    crossings = np.flatnonzero(excess[:-1] * excess[1:] <= 0)
    if not len(crossings):
        end = 0 if excess[0] > 0 else -1
        return float(levels[end] - excess[end])
    # Attraction gives several solutions: take the one nearest to half filling.
    i = crossings[np.argmin(np.abs(_FRACTIONS[crossings] - 0.5))]
    along = excess[i] / (excess[i] - excess[i + 1]) if excess[i] else 0
    return float(levels[i] + along * (levels[i + 1] - levels[i]))
