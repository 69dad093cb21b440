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
    messages = [message for result in snapshot.impurities for message in result.warnings]
    is_foreign = any(isinstance(result, ForeignResult) for result in snapshot.impurities)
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
    spectral, omega = -snapshot.green.imag / np.pi, snapshot.dressed.omega
    messages += grid_warnings(snapshot.dressed, snapshot.mu, snapshot.green)
    for result, own in zip(snapshot.results, snapshot.sites.members, strict=True):
        if isinstance(result, ForeignResult):
            messages += _weight_warnings(result, omega, spectral[:, own])
    return list(dict.fromkeys(messages))


def _filling_mismatch(snapshot: Snapshot) -> str | None:
    sites, sources = snapshot.sites, [source for source, _ in snapshot.images]
    for index, result in enumerate(snapshot.impurities):
        own = sites.members[site := sources.index(index)]
        pairs = zip(snapshot.images, sites.members, strict=True)
        twins = [(turn, snapshot.occupations[each]) for (s, turn), each in pairs if s == index]
        # A site in a turned frame shows only its total.
        lattice = np.mean([t.inverse.permuted(n) for t, n in twins if t.is_permutation], axis=0)
        lattice += np.mean([n for _, n in twins]) - lattice.mean()
        impurity = result.occupation
        if abs(impurity.sum() - lattice.sum()) > FILLING_MISMATCH:
            return (
                f"the fillings of lattice ({lattice.sum():.4f}) and impurity "
                f"({impurity.sum():.4f}) differ" + f" on site {site}" * (len(sites) > 1)
            )
        gap = np.abs((lattice - impurity).reshape(result.model.orbitals, -1).sum(axis=1))
        if gap.max() > FILLING_MISMATCH:
            orbital = own[:: 1 + sites.spinful][gap.argmax()] // (1 + sites.spinful)
            return (
                f"the fillings of orbital {orbital % sites.given.orbitals} on lattice and impurity "
                f"differ by {gap.max():.4f}"
            )
    return None


def _weight_warnings(own: ForeignResult, omega: np.ndarray, spectral: np.ndarray) -> list[str]:
    """Our own solver's mesh is wide enough and its Sigma analytic; another's need not be."""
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
