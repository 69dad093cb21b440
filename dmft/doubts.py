"""Reasons not to trust a solution, each naming what to change."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.integrate import trapezoid

from adanrg.dmft.foreign import ForeignResult

if TYPE_CHECKING:
    from adanrg.dmft.solution import Solution

FILLING_MISMATCH = 5e-3
_MISSING_WEIGHT = 0.01


def doubts_about(solution: "Solution") -> list[str]:
    doubts = list(dict.fromkeys(w for result in solution.impurities for w in result.warnings))
    is_foreign = isinstance(solution.impurity, ForeignResult)
    if not solution.converged:
        remedy = "raise max_iterations or n_keep, or lower mixing"
        doubts.append(
            f"the loop did not converge: the residual is {solution.residuals[-1]:.1e} after "
            f"{solution.iterations} iterations; "
            + ("raise max_iterations or lower mixing" if is_foreign else remedy)
        )
    elif mismatch := _filling_mismatch(solution):
        remedy = "check the solver's mesh, and that its Sigma includes the static part"
        doubts.append(f"{mismatch}; {remedy if is_foreign else 'raise n_keep or n_z'}")
    return doubts + (_weight_doubts(solution) if is_foreign else [])


def _filling_mismatch(solution: "Solution") -> str | None:
    occupation = np.mean([result.occupation for result in solution.impurities], axis=0)
    if abs(occupation.sum() - solution.filling) > FILLING_MISMATCH:
        return (
            f"the fillings of lattice ({solution.filling:.4f}) and impurity "
            f"({occupation.sum():.4f}) differ"
        )
    by_orbital = occupation.reshape(solution.impurity.model.orbitals, -1).sum(axis=1)
    if (gap := np.abs(solution.orbital_filling - by_orbital)).max() > FILLING_MISMATCH:
        return (
            f"the fillings of orbital {gap.argmax()} on lattice and impurity differ by "
            f"{gap.max():.4f}"
        )
    return None


def _weight_doubts(solution: "Solution") -> list[str]:
    """Our own solver's mesh is wide enough and its Sigma analytic; another's need not be."""
    omega, spectral, own = solution.omega, solution.spectral, solution.impurity
    doubts = []
    beyond = ((omega < own.omega[0]) | (omega > own.omega[-1]))[:, None]
    is_static = np.allclose(own.self_energy, own.self_energy[0], rtol=1e-12, atol=0)
    outside = trapezoid(spectral * beyond, omega, axis=0).max()
    if outside > _MISSING_WEIGHT / 10 and not is_static:
        doubts.append(f"{outside:.1%} of the spectrum lies outside the solver's mesh; widen it")
    if (miss := np.abs(trapezoid(spectral, omega, axis=0) - 1).max()) > _MISSING_WEIGHT:
        doubts.append(
            f"the spectrum misses its sum rule by {miss:.1%}; the solver's mesh is too coarse or "
            "too narrow, or its Sigma violates the Kramers-Kronig relations"
        )
    return doubts
