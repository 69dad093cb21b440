"""The current of each superconducting lead: the mean of the operator dH / d phase.

With the phase gauged into the lead's coupling, that operator is bilinear in d and in the lead's
electrons. Those are free, so their equation of motion turns its mean into one of the impurity:

    dF / d phase = (T / 2) sum_n tr[(d Delta / d phase)(i omega_n) G(i omega_n)],

between the components of (d, d^+).
"""

import numpy as np

from adanrg.core.numerics.meshes import matsubara_rule
from adanrg.solver.spectra.dyson import Dyson


def supercurrent(dyson: Dyson, conserves_charge: bool) -> np.ndarray:
    """(leads,). If the model `conserves_charge`, each operator is taken with its share of dN / dt.

    That is the sum of all currents, and has no mean. With it, the error that the leads have in
    common drops out. Compare Meir and Wingreen, Phys. Rev. Lett. 68, 2512.
    """
    leads, currents = dyson.bath.leads, lead_currents(dyson)
    assert leads is not None
    shares = np.abs(leads.anomalous_delta(np.array([leads.gap.max()])))[0]
    return currents - conserves_charge * currents.sum() * shares / (shares.sum() or 1)


def lead_currents(dyson: Dyson) -> np.ndarray:
    """(leads,), from the discrete weights."""
    leads = dyson.bath.leads
    assert leads is not None
    nu, weights = matsubara_rule(dyson.temperature, dyson.octaves)
    scatterer, zero, one = dyson.scattering(nu), np.zeros((1, 1, 1)), np.ones((1, 1, 1))
    upper, lower = (
        np.einsum("ij,nji->n", dyson.bath.in_flavours(zero, *corners, zero)[0], scatterer)
        for corners in ((one, zero), (zero, one))
    )
    slopes = 1j * leads.anomalous_delta(nu)
    return (weights * upper @ slopes + weights * lower @ slopes.conj()).real
