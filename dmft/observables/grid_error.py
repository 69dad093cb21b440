"""Whether the grid in k limits a solution: its spectrum is made again on another grid."""

from typing import cast

import numpy as np
from scipy.integrate import cumulative_trapezoid

from adanrg.dmft.lattices.dressed import DressedLattice, local_diagonals
from adanrg.dmft.lattices.tight_binding import TightBinding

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
    """Of the density of states: at the Fermi level, and overall."""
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
