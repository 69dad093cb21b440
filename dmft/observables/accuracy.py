"""How far a loop's solution may be trusted: its warnings, its k-grid and the error of its bath.

Two things put the bath off its fixed point: the residual, and the bias that broadening leaves in
the Sigma that is fed back. The loop magnifies both, near a transition many times. A relative error
of the bath then moves each value by about as much of its own size.
"""

from typing import Any, cast
from weakref import WeakKeyDictionary

import numpy as np
from scipy.integrate import cumulative_trapezoid, trapezoid

from adanrg.dmft.external_result import ExternalResult
from adanrg.dmft.iteration.disorder import DisorderAverage, parts_of
from adanrg.dmft.iteration.snapshot import Snapshot
from adanrg.dmft.lattices.dressed import DressedLattice, local_diagonals
from adanrg.dmft.lattices.sigma_tables import above_axis
from adanrg.dmft.lattices.tight_binding import TightBinding
from adanrg.solver.observables.matsubara import on_imaginary_axis
from adanrg.solver.result import Result, expectation_error_of, imaginary_axis_of, set_bath_error

FILLING_MISMATCH = 5e-3  # between lattice and impurity, which agree in an exact solution
_MISSING_WEIGHT = 0.01  # of the spectrum, with another's solver
_OUTSIDE_WEIGHT = _MISSING_WEIGHT / 10  # beyond that solver's mesh, where Sigma is unknown
_AT_THE_FERMI_LEVEL, _OVERALL = 0.01, 0.02  # the relative errors that give a warning
_GAIN = 0.75  # the share of the error that a grid 1.5 times as fine removes
_STEPS = (1.5, 2.0, 3.0)  # by which a loop refines a grid at once; the error goes as their square
_THERMAL = np.linspace(-6, 6, 41)  # in units of T
_QUANTILES = (np.arange(40) + 0.5) / 40
# In units of the hopping:
_BLUR = 1e-3  # a singularity must not decide by falling on a frequency
_GAPPED = 0.02  # t A(0): a smaller one is compared with this
_OVERALL_BLUR = 10  # times `_BLUR`, away from the Fermi level
_THERMAL_BLUR = 0.15  # in units of T, near it: half the spacing of `_THERMAL`
_LOWEST = 1e-3  # in units of the hopping: the least frequency at which the bias is read
_GRID_ERRORS: WeakKeyDictionary[DressedLattice, tuple[float, float]] = WeakKeyDictionary()


def loop_warnings(snapshot: Snapshot) -> list[str]:
    messages = [message for result in snapshot.impurities for message in result.warnings]
    is_external = not all(isinstance(each, Result) for each in parts_of(snapshot.impurities))
    if not snapshot.converged:
        remedy = "raise max_iterations or n_keep, or lower mixing"
        messages.append(
            f"the loop did not converge: the residual is {snapshot.residuals[-1]:.1e} after "
            f"{len(snapshot.residuals)} iterations; "
            + ("raise max_iterations or lower mixing" if is_external else remedy)
        )
    elif mismatch := _filling_mismatch(snapshot):
        remedy = "check the solver's mesh, and that its Sigma includes the static part"
        messages.append(f"{mismatch}; {remedy if is_external else 'raise n_keep or n_z'}")
    spectral, omega = -snapshot.green.imag / np.pi, snapshot.dressed.omega
    messages += grid_warnings(snapshot.dressed, snapshot.mu, snapshot.green)
    for result, own in zip(snapshot.results, snapshot.sites.members, strict=True):
        if isinstance(result, ExternalResult) and is_external:
            messages += _weight_warnings(result, omega, spectral[:, own])
    return list(dict.fromkeys(messages))


def _filling_mismatch(snapshot: Snapshot) -> str | None:
    sites, sources = snapshot.sites, [source for source, _ in snapshot.equivalents]
    for index, result in enumerate(snapshot.impurities):
        own = sites.members[site := sources.index(index)]
        pairs = zip(snapshot.equivalents, sites.members, strict=True)
        twins = [
            (rotation, snapshot.occupations[each]) for (s, rotation), each in pairs if s == index
        ]
        # A site in a rotated basis shows only its total.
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


def _weight_warnings(own: ExternalResult, omega: np.ndarray, spectral: np.ndarray) -> list[str]:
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


def grid_warnings(dressed: DressedLattice, mu: float, green: np.ndarray) -> list[str]:
    near, overall = grid_errors(dressed, mu, green)
    if near <= _AT_THE_FERMI_LEVEL and overall <= _OVERALL:
        return []
    points = " x ".join(map(str, cast(TightBinding, dressed.sites.lattice).points))
    return [
        f"the k-grid of {points} points leaves an error of about {near:.1%} in the density of "
        f"states at the Fermi level, and {overall:.1%} overall; raise the lattice's refine"
    ]


def needed_refinement(dressed: DressedLattice, mu: float, green: np.ndarray) -> float:
    """The factor on the points in each direction that would end that warning, or that fits."""
    near, overall = grid_errors(dressed, mu, green)
    if (excess := max(near / _AT_THE_FERMI_LEVEL, overall / _OVERALL)) <= 1:
        return 1.0
    lattice = cast(TightBinding, dressed.sites.lattice)
    wanted = [factor for factor in _STEPS if factor <= max(1.25 * excess**0.5, _STEPS[0])]
    return max((f for f in wanted if lattice.grid.scaled(f).fits(len(lattice.local))), default=1.0)


def grid_errors(dressed: DressedLattice, mu: float, green: np.ndarray) -> tuple[float, float]:
    """Of the density of states: at the Fermi level, and overall. The finer sum is done once."""
    if dressed not in _GRID_ERRORS:
        _GRID_ERRORS[dressed] = _grid_errors(dressed, mu, green)
    return _GRID_ERRORS[dressed]


def _grid_errors(dressed: DressedLattice, mu: float, green: np.ndarray) -> tuple[float, float]:
    sites = dressed.sites
    if not isinstance(lattice := sites.lattice, TightBinding):
        return 0.0, 0.0
    spectral = -green[:, sites.correlated].imag / np.pi

    def on_both_grids(omega: np.ndarray, blur: float) -> np.ndarray:
        zetas = [zeta + 1j * blur * np.eye(zeta.shape[1]) for zeta in dressed.zetas(omega, mu)]
        z = omega + mu + 1j * blur
        greens = [
            local_diagonals(zetas, sites.on(each).hybridizations(z, zetas, dressed.statics_at(mu)))
            for each in (lattice, lattice.regridded)
        ]
        return -np.imag(greens) / np.pi

    temperature, blur = dressed.temperature, _BLUR * sites.hopping
    window = np.cosh(_THERMAL / 2) ** -2
    curves = on_both_grids(temperature * _THERMAL, _THERMAL_BLUR * temperature or blur)
    ours, other = window @ curves / window.sum()
    near = (np.abs(ours - other) / np.maximum(other, _GAPPED / sites.hopping)).max() / _GAIN

    weight = cumulative_trapezoid(spectral.sum(axis=1), dressed.omega, initial=0)
    ours, other = on_both_grids(
        np.interp(_QUANTILES * weight[-1], weight, dressed.omega), _OVERALL_BLUR * blur
    )
    overall = np.mean(np.abs(ours - other).sum(axis=1) / other.sum(axis=1)) / _GAIN
    return float(near), float(overall)


def bath_error(snapshot: Snapshot) -> float:
    """The relative distance of the last solve's bath from that of the exact loop."""
    if not snapshot.sites.hopping:
        return 0.0
    ours = [result for result in parts_of(snapshot.impurities) if isinstance(result, Result)]
    bias = max((_bias(result, snapshot.sites.scale) for result in ours), default=0.0)
    return float(snapshot.following.gain * (snapshot.residuals[-1] + bias))


def tell_impurities(snapshot: Snapshot, relative: float) -> None:
    """Their error bars then include this `relative` error of their baths."""
    for result in parts_of(snapshot.impurities):
        if isinstance(result, Result):
            set_bath_error(result, relative)


def entropy_error(result: Any) -> float:
    if isinstance(result, DisorderAverage):
        return result.mean(entropy_error)
    values = result.thermodynamics
    return float(np.interp(result.temperature, values.temperature, values.errors["entropy"]))


def energy_error(result: Any) -> float:
    """In units of the hopping: that of an occupation, without the error of the bath."""
    if isinstance(result, DisorderAverage):
        return result.mean(energy_error)
    return expectation_error_of(result)


def _bias(result: Result, scale: float) -> float:
    """The relative change of G that the broadening of Sigma makes, on the imaginary axis."""
    lowest = max(np.pi * result.temperature, _LOWEST * scale)
    nu = lowest * 3.0 ** np.arange(max(np.log(scale / lowest) / np.log(3), 1))
    exact = on_imaginary_axis(imaginary_axis_of(result), nu)
    broadened = above_axis(result.omega, result.self_energy, nu, scale)
    return float(np.abs((broadened - exact.self_energy) @ exact.green).max())
