"""First guesses."""

import hashlib
from typing import Any

import numpy as np

from adanrg.dmft.lattices import Lattice
from adanrg.dmft.solution import Solution
from adanrg.dmft.state import State

_SEED = 0.5  # the staggered field of the first iteration, in units of the hopping
_ORDERED = 0.02


def mean_field_mu(lattice: Lattice, model: Any, filling: float) -> float:
    """The chemical potential of Hartree theory, which is exact at particle-hole symmetry."""
    if model is None:
        return lattice.band.fermi_level(filling / 2)
    fraction = filling / model.flavours
    # One orbital: the interaction is the energy of its fullest state.
    hartree = model.interaction()[-1, -1] * fraction
    return float(lattice.band.fermi_level(fraction) + model.one_body().diagonal().mean() + hartree)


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
    seed = _SEED * band.hopping * antiferromagnetic
    if filling is not None:
        mu = mean_field_mu(lattice, model, filling)
        if isinstance(start, Solution):
            mu += _beyond_mean_field(start, filling)
    assert mu is not None
    if isinstance(start, Solution):
        state, gamma = start._state, start._state.gamma
        if not antiferromagnetic and start.order != "paramagnetic":
            gamma = gamma.mean(axis=1, keepdims=True)
        ordered = abs(start.staggered_moment) > _ORDERED
        return State(state.omega, gamma, mu, 0.0 if ordered else seed, band_edge=state.band_edge)
    if start == "insulator":
        return State(np.array([-1.0, 1.0]) * band.hopping, np.zeros((2, 1)), mu, seed)
    gamma = np.maximum(-lattice.hybridization(band.energy).imag, 0)
    return State(band.energy - _free_level(lattice, model, mu), gamma[:, None], mu, seed)


def label(start: str | Solution) -> str:
    """Tells one start from another in a checkpoint."""
    if isinstance(start, str):
        return start
    return "solution " + hashlib.sha256(start._state.gamma.tobytes()).hexdigest()[:12]


def _beyond_mean_field(solution: Solution, filling: float) -> float:
    """What correlations added to mu before, as far as it carries over to the new filling."""
    old = solution._problem["filling"] or solution.filling
    offset = solution.mu - mean_field_mu(solution.lattice, solution.impurity.model, old)
    half = solution.impurity.model.flavours / 2
    same_side = np.sign(old - half) == np.sign(filling - half)
    return offset if same_side else 0.0


def _free_level(lattice: Lattice, model: Any, mu: float) -> float:
    """The band energy that lies at the Fermi level, in Hartree theory."""
    if model is None:
        return lattice.band.centre
    fractions = np.linspace(0, 1, 41)
    potentials = [mean_field_mu(lattice, model, model.flavours * f) for f in fractions]
    shifts = [p - lattice.band.fermi_level(f) for p, f in zip(potentials, fractions, strict=True)]
    return mu - float(np.interp(mu, np.maximum.accumulate(potentials), shifts))
