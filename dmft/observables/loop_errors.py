"""What self-consistency adds to the errors of a loop's last solve.

Two things put the bath off its fixed point: the residual, and the bias that broadening leaves in
the Sigma that is fed back. The loop magnifies both, near a transition many times. A relative error
of the bath then moves each value by about as much of its own size.
"""

import numpy as np

from adanrg.dmft.iteration.snapshot import Snapshot
from adanrg.dmft.lattices.potential import above_axis
from adanrg.solver.observables.matsubara import on_imaginary_axis
from adanrg.solver.result import Result, imaginary_axis_of, set_bath_error

_LOWEST = 1e-3  # in units of the hopping: the least frequency at which the bias is read


def bath_error(snapshot: Snapshot) -> float:
    """The relative distance of the last solve's bath from that of the exact loop."""
    if not snapshot.sites.hopping:
        return 0.0
    ours = [result for result in snapshot.impurities if isinstance(result, Result)]
    bias = max((_bias(result, snapshot.sites.scale) for result in ours), default=0.0)
    return float(snapshot.following.gain * (snapshot.residuals[-1] + bias))


def tell_impurities(snapshot: Snapshot, relative: float) -> None:
    """Their error bars then include this `relative` error of their baths."""
    for result in snapshot.impurities:
        if isinstance(result, Result):
            set_bath_error(result, relative)


def _bias(result: Result, scale: float) -> float:
    """The relative change of G that the broadening of Sigma makes, on the imaginary axis."""
    lowest = max(np.pi * result.temperature, _LOWEST * scale)
    nu = lowest * 3.0 ** np.arange(max(np.log(scale / lowest) / np.log(3), 1))
    exact = on_imaginary_axis(imaginary_axis_of(result), nu)
    broadened = above_axis(result.omega, result.self_energy, nu, scale)
    return float(np.abs((broadened - exact.self_energy) @ exact.green).max())
