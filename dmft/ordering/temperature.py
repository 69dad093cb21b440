"""Where the paramagnet's susceptibility diverges."""

import logging
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from adanrg.core.errors import InputError, real_number
from adanrg.dmft.lattices.sites import Sites
from adanrg.dmft.loop import DMFT, Start, per_site
from adanrg.dmft.ordering.bubble import Bubble
from adanrg.dmft.ordering.susceptibility import operator_of, require_method, susceptibility
from adanrg.dmft.protocol import SolverInLoop
from adanrg.dmft.response import Estimate
from adanrg.dmft.scan import Scan

_FIRST_STEP, _LARGEST_STEP = 1.3, 3.0  # factors on T
_NEAR = 0.03  # of T: a secant's zero this close to a computed point is right to 0.3%
_MOST_POINTS = 20
_DEPTH = 0.01  # of the loop's T: where the search ends by default

_log = logging.getLogger("adanrg")


class NoOrder(InputError):
    """The paramagnet is stable at the lowest temperature."""


def ordering_temperature(
    loop: DMFT,
    q: ArrayLike | None = None,
    kind: Any = "spin",
    *,
    lowest: float | None = None,
    start: Start = "metal",
) -> Estimate:
    """The temperature at which 1 / chi(q) of the paramagnet vanishes, with its `error`.

    It takes a loop and a `susceptibility` at each of about four temperatures. A first-order
    transition would lie higher. Without order down to `lowest`, it raises an `InputError`.

    Args:
        loop: A paramagnetic loop. The search starts at its temperature.
        q: In fractions of the reciprocal vectors. By default the leading one at each temperature.
        kind: As for `susceptibility`.
        lowest: The lowest temperature to try; by default a hundredth of the loop's.
        start: That of the first loop.
    """
    if not isinstance(loop, DMFT):
        raise InputError(f"ordering_temperature needs a DMFT loop, not {loop!r:.80}")
    T, q = per_site(loop.solver)[0].temperature, checked_request(loop, kind, q)
    lowest = real_number("lowest", _DEPTH * T if lowest is None else lowest, above=0, at_most=T)
    points: list[tuple[float, float]] = []
    for _ in range(_MOST_POINTS):
        at_T = Scan(loop, "temperature", [T]).loops[0]
        chi = susceptibility(start := at_T.run(start), kind, at_T.solver)
        here = chi.leading[0] if q is None else q
        points.append((T, inverse := 1 / chi.at(here)[0]))
        _log.info("T = %.5g: 1/chi = %.4g at q = %s", T, inverse, np.ravel(here).round(3))
        if inverse > 0 and lowest >= T:
            raise NoOrder(f"there is no such order down to T = {T:g}: 1/chi is {inverse:.3g}")
        if len(points) == 1:
            T = max(T * _FIRST_STEP ** -np.sign(inverse or 1), lowest)
            continue
        # The partner is the nearest point on the other side of zero, or else the last one.
        across = [point for point in points if point[1] * inverse < 0] or points[-2:-1]
        other, its_inverse = min(across, key=lambda point: abs(point[0] - T))
        slope = (inverse - its_inverse) / (T - other)
        zero = T - inverse / slope if slope > 0 else T * _LARGEST_STEP ** -np.sign(inverse)
        if abs(zero / T - 1) < _NEAR:
            return Estimate(
                zero, np.hypot(chi.error_at(here)[0] * inverse**2 / slope, (zero - T) / 10)
            )
        T = max(float(np.clip(zero, T / _LARGEST_STEP, T * _LARGEST_STEP)), lowest)
    raise InputError(f"1/chi has no smooth zero near T = {T:g}: the paramagnet may jump there")


def checked_request(loop: DMFT, kind: Any, q: ArrayLike | None = None) -> np.ndarray | None:
    """Refuses what the solution of `loop` would not allow, and returns q as one row."""
    solvers = per_site(loop.solver)
    if not all(SolverInLoop(solver).is_nrg for solver in solvers):
        raise InputError("a lattice susceptibility needs NRGSolver")
    models = [solver.model for solver in solvers]
    require_method(loop.layout, models, solvers[0].temperature)
    sites = Sites.of(loop.lattice, models[0], loop.layout.correlated)
    operator_of(kind, sites, loop.layout, models)
    if q is None:
        return None
    if len(points := Bubble(sites.lattice, sites.flavours, False).checked(q)) > 1:
        raise InputError(f"q must be one point, not {len(points)}")
    return points
