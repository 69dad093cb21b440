"""Reasons not to trust a solution, each naming what to change."""

import numpy as np
from scipy.integrate import trapezoid

from adanrg.dmft.foreign_result import ForeignResult
from adanrg.dmft.iteration.snapshot import Snapshot
from adanrg.dmft.observables.grid_error import grid_warnings

FILLING_MISMATCH = 5e-3  # between lattice and impurity, which agree in an exact solution
_MISSING_WEIGHT = 0.01  # of the spectrum, with another's solver
_OUTSIDE_WEIGHT = _MISSING_WEIGHT / 10  # beyond that solver's mesh, where Sigma is unknown


def loop_warnings(snapshot: Snapshot) -> list[str]:
    messages = list(dict.fromkeys(w for result in snapshot.impurities for w in result.warnings))
    is_foreign = isinstance(snapshot.impurities[0], ForeignResult)
    if not snapshot.converged:
        remedy = "raise max_iterations or n_keep, or lower mixing"
        messages.append(
            f"the loop did not converge: the residual is {snapshot.residuals[-1]:.1e} after "
            f"{len(snapshot.residuals)} iterations; "
            + ("raise max_iterations or lower mixing" if is_foreign else remedy)
        )
    elif mismatch := _filling_mismatch(snapshot):
        remedy = "check the solver's mesh, and that its Sigma includes the static part"
        messages.append(f"{mismatch}; {remedy if is_foreign else 'raise n_keep or n_z'}")
    messages += grid_warnings(snapshot.dressed, snapshot.mu, snapshot.spectral)
    return messages + (_weight_warnings(snapshot) if is_foreign else [])


def _filling_mismatch(snapshot: Snapshot) -> str | None:
    occupation = np.mean([result.occupation for result in snapshot.impurities], axis=0)
    if abs(occupation.sum() - snapshot.filling) > FILLING_MISMATCH:
        return (
            f"the fillings of lattice ({snapshot.filling:.4f}) and impurity "
            f"({occupation.sum():.4f}) differ"
        )
    by_orbital = occupation.reshape(snapshot.model.orbitals, -1).sum(axis=1)
    if (gap := np.abs(snapshot.orbital_filling - by_orbital)).max() > FILLING_MISMATCH:
        return (
            f"the fillings of orbital {gap.argmax()} on lattice and impurity differ by "
            f"{gap.max():.4f}"
        )
    return None


def _weight_warnings(snapshot: Snapshot) -> list[str]:
    """Our own solver's mesh is wide enough and its Sigma analytic; another's need not be."""
    omega, spectral, own = snapshot.dressed.omega, snapshot.spectral, snapshot.impurities[0]
    messages = []
    beyond = ((omega < own.omega[0]) | (omega > own.omega[-1]))[:, None]
    is_static = np.allclose(own.self_energy, own.self_energy[0], rtol=1e-12, atol=0)
    outside = trapezoid(spectral * beyond, omega, axis=0).max()
    if outside > _OUTSIDE_WEIGHT and not is_static:
        messages.append(f"{outside:.1%} of the spectrum lies outside the solver's mesh; widen it")
    if (miss := np.abs(trapezoid(spectral, omega, axis=0) - 1).max()) > _MISSING_WEIGHT:
        messages.append(
            f"the spectrum misses its sum rule by {miss:.1%}; the solver's mesh is too coarse or "
            "too narrow, or its Sigma violates the Kramers-Kronig relations"
        )
    return messages
