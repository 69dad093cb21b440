"""The chemical potential of an insulator, or of a band with few electrons or holes in it.

An integral of the whole spectrum gives the filling to about 1e-4, which may be all the carriers.
So they are counted by themselves: the electrons above a gap, less the holes below it. That count
knows how the bands follow mu, but not the weight of the quasiparticles, which is taken from the
filling wherever that is good enough.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from adanrg.core.numerics.meshes import cell_edges
from adanrg.dmft.lattices.dressed import DressedLattice, fermi

_FEW = 3e-3  # per cell: a filling this close to a whole number has few carriers
_GAP = 1e-3  # t A(omega) at the deepest point of a gap, at most
_METAL = 0.01  # t A(0), above which a whole filling is not that of an insulator
_WEIGHTS = 30.0  # the largest ratio of the carriers and their spectral weight, either way
_NOISE = 2e-4  # of a filling: lattice and impurity must both miss the count by more
_TAILS = 1e-6  # the carriers that the broadening of Sigma may leave in a gap
_LOOSER = 30.0  # the number of carriers is held to this many tolerances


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
    rates = max(np.abs(each.imag).max() for each in dressed.potentials) / scale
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
