"""The atomic limit, in which nothing hops and mu follows from one site's levels."""

from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from adanrg.core.errors import InputError

_COLD = 1e-9  # of the levels' spread: stands in for T = 0


def atomic_mu(model: Any, levels: np.ndarray, filling: float, temperature: float) -> float:
    """For `model` with the one-body matrix `levels` added. In a gap at T = 0, its middle."""
    if not temperature and filling != round(filling):
        raise InputError(
            f"without hopping, the filling {filling:g} needs a temperature above 0: "
            "a site's ground state holds a whole number of electrons"
        )
    model = model.sized_for(temperature)
    whole = model.interaction() + model.space.bilinear(model.one_body() + levels)
    charges = np.sort(charge := model.space.charge.diagonal().real)
    sectors = (np.ix_(charge == n, charge == n) for n in np.unique(charge))
    energies = np.concatenate([np.linalg.eigvalsh(whole[sector]) for sector in sectors])
    if model.is_constrained:
        charges, energies = charges[charges < 2], energies[charges < 2]
    spread = np.ptp(energies) + temperature or 1.0
    temperature = temperature or _COLD * spread

    def imbalance(mu: float) -> float:
        # As a ratio of excess to lack, which does not flatten out in a gap.
        logs, excess = (mu * charges - energies) / temperature, charges - filling
        above, below = (logsumexp(logs[s], b=np.abs(excess[s])) for s in (excess > 0, excess < 0))
        return float(above - below)

    return brentq(imbalance, -100 * spread, 100 * spread, xtol=1e-300, maxiter=1000)
