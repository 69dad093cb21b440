"""How mu moves to reach a given filling."""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from adanrg.dmft.iteration.hartree import Hartree
from adanrg.dmft.lattices.dressed import DressedLattice

LARGEST_STEP = 0.6  # in units of the hopping
_WORTH_A_JUMP = 5e-3  # a missing filling that is more than the error of an early iteration
_EDGE_SHARE = 0.1  # of the missing filling: what the tail of a band may hold
_LEAST_STEP = 0.01  # of the lattice's own step: what is left of it however strong an attraction is
_EXACT_FILLING = 1e-7  # differences this small move mu by rounding only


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
