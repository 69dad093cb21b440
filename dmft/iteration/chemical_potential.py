"""How mu moves to reach a given filling.

An integral of the whole spectrum gives the filling to about 1e-4, which may be all the carriers.
So they are counted by themselves: the electrons above a gap, less the holes below it. That count
knows how the bands follow mu, but not the weight of the quasiparticles, which is taken from the
filling wherever that is good enough.
"""

from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import brentq

from adanrg.core.numerics.meshes import cell_edges
from adanrg.dmft.iteration.hartree import Hartree
from adanrg.dmft.lattices.dressed import DressedLattice, fermi

LARGEST_STEP = 0.6  # in units of the hopping
_WORTH_A_JUMP = 5e-3  # a missing filling that is more than the error of an early iteration
_EDGE_SHARE = 0.1  # of the missing filling: what the tail of a band may hold
_LEAST_STEP = 0.01  # of the lattice's own step: what is left of it however strong an attraction is
_EXACT_FILLING = 1e-7  # differences this small move mu by rounding only
_FEW = 3e-3  # per cell: a filling this close to a whole number has few carriers
_GAP = 1e-3  # t A(omega) at the deepest point of a gap, at most
_METAL = 0.01  # t A(0), above which a whole filling is not that of an insulator
_WEIGHTS = 30.0  # the largest ratio of the carriers and their spectral weight, either way
_NOISE = 2e-4  # of a filling: lattice and impurity must both miss the count by more
_TAILS = 1e-6  # the carriers that the broadening of Sigma may leave in a gap
_LOOSER = 30.0  # the number of carriers is held to this many tolerances


def jump_across_gap(dressed: DressedLattice, mu: float, green: np.ndarray, filling: float) -> float:
    """The shift of mu into the next band, if a gap lies between it and the missing filling."""
    missing = filling - dressed.filling(mu, green)
    # A superconductor's gap follows mu, and holds no filling fixed.
    if abs(missing) < _WORTH_A_JUMP or dressed.sites.is_paired:
        return 0.0
    jump = _jump(dressed, green[:, dressed.sites.correlated], missing)
    # The ligands' spectra are costly, and can only close a gap.
    return _jump(*dressed.completed(mu), missing) if jump and len(dressed.sites.ligands) else jump


def _jump(dressed: DressedLattice, green: np.ndarray, missing: float) -> float:
    omega, spectrum = dressed.omega, -green.imag.sum(axis=1) / (np.pi * dressed.sites.copies)
    below = cumulative_trapezoid(spectrum, omega, initial=0)
    wanted = np.interp(0, omega, below) + missing * np.array([_EDGE_SHARE, 1])
    edge, target = np.interp(wanted, below, omega)
    return float(target) if abs(edge) > LARGEST_STEP * dressed.sites.scale else 0.0


def step_of_mu(dressed: DressedLattice, mu: float, green: np.ndarray, filling: float) -> float:
    """To where the lattice, with this self-energy, has the `filling`."""
    if abs(missing := filling - dressed.filling(mu, green)) < _EXACT_FILLING:
        return 0.0
    return dressed.shift_for(mu, missing, LARGEST_STEP * dressed.sites.scale)


def with_attraction(shift: float, reached: float, wanted: float, theory: Hartree) -> float:
    """The lattice's `shift` cut down to the step between these fillings in the theory of BCS.

    An attraction lowers the levels as they fill, so mu would overshoot several times.
    """
    step = theory.guess(None, wanted).mu - theory.guess(None, reached).mu
    return shift * float(np.clip(step / shift, _LEAST_STEP, 1))


class Step(NamedTuple):
    """The shift of mu that the whole spectrum follows, and its size as a residual."""

    shift: float
    residual: float


def step_for_few_carriers(
    dressed: DressedLattice, mu: float, green: np.ndarray, filling: float, charges: np.ndarray
) -> Step | None:
    """None unless a gap lies at nearly this `filling`. The impurities hold `charges`."""
    sites, scale = dressed.sites, dressed.sites.scale
    whole = round(filling * sites.copies)
    wanted = filling * sites.copies - whole
    at_zero = np.interp(0, dressed.omega, -green[:, sites.correlated].imag.mean(axis=1) / np.pi)
    # A superconductor's gap follows mu, and holds no filling fixed.
    if sites.is_paired or abs(wanted) > _FEW or (not wanted and scale * at_zero > _METAL):
        return None
    if len(sites.ligands):
        dressed, green = dressed.completed(mu)
    omega, spectrum = dressed.omega, np.maximum(-green.imag.sum(axis=1) / np.pi, 0)
    weights = spectrum * np.diff(cell_edges(omega))
    depths = np.where(np.abs(np.cumsum(weights) - whole) < 4 * _FEW, scale * spectrum, np.inf)
    if depths.min() > _GAP:
        return None
    is_above = omega > omega[np.argmin(depths)]

    def counted(shift: float) -> tuple[float, float]:
        energies = np.where(is_above, 1, -1) * (omega - shift)
        occupied = weights * fermi(energies, dressed.temperature)
        return occupied[is_above].sum(), occupied[~is_above].sum()

    electrons, holes = counted(0.0)
    count, ligands = electrons - holes, dressed.summed_occupations(mu)[sites.ligands].sum()
    on_lattice = (
        dressed.occupations(mu, green) if dressed.is_constrained else dressed.summed_occupations(mu)
    )
    others = on_lattice.sum() - whole, charges.sum() + ligands - whole
    missed = np.median([count, *others]) - count
    noise = min(_NOISE, abs(wanted) / 5 or _NOISE)
    excess = count + missed - np.clip(missed, -noise, noise)
    if wanted:
        bounds = electrons / _WEIGHTS - holes * _WEIGHTS, electrons * _WEIGHTS - holes / _WEIGHTS
        excess = np.clip(excess, *bounds)
    rates = max(np.abs(each.imag).max() for each in dressed.shifted_sigmas) / scale
    if not wanted and abs(excess) <= min(_TAILS, rates):
        return Step(0.0, 0.0)
    both = min(electrons, holes) + 1e-300
    weight = np.clip((abs(count) + both) / (abs(excess) + both), 1 / _WEIGHTS, _WEIGHTS)
    target = count + weight * (wanted - excess)

    def surplus(shift: float) -> float:
        return float(np.subtract(*counted(shift)) - target)

    end = omega[-1] if surplus(0.0) < 0 else omega[0]
    if surplus(0.0) * surplus(end) > 0:
        return None
    shift = brentq(surplus, 0, end, xtol=1e-9 * scale)
    relative = abs(wanted - excess) / (electrons + holes + abs(wanted) + _TAILS)
    return Step(shift, max(abs(shift) / scale, relative / _LOOSER))
