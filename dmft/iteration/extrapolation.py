"""The start of a scan's next point, from the trend of the two before it."""

from dataclasses import replace

import numpy as np

from adanrg.dmft.iteration.cell import Cell
from adanrg.dmft.iteration.mesh import LoopMesh
from adanrg.dmft.iteration.state import State

_LONGEST_STEP = 2.0  # in units of the step between the two points
_SMOOTH = 0.3  # the largest change of the bath, measured as the residual is, that counts as a trend


def extrapolated(
    plain: State, earlier: State, later: State, step: float, cell: Cell
) -> State | None:
    """`plain` is the start that `later` gives alone, and `step` the way from there, in units of the
    way from `earlier`. None if that is not safe.

    Towards the end of a phase a solution changes ever faster. So a straight line falls short of it,
    and stays on the side of the phase that it comes from.
    """
    is_alike = all(np.array_equal(each.basis, plain.basis) for each in (earlier, later))
    is_alike = is_alike and later.resolution > 0  # or it has no mesh of its own yet
    # A seed means that there is no order yet whose trend could be followed.
    if not (is_alike and 0 < step <= _LONGEST_STEP and cell.sites.hopping) or plain.staggered_field:
        return None
    mesh = LoopMesh(plain.omega, later.resolution, cell, plain.mu)
    change = plain.gamma - mesh.project(earlier.omega, earlier.gamma)
    if max(step, 1) * mesh.residual(plain.gamma, change) > _SMOOTH:
        return None
    gamma = mesh.trusted(plain.gamma + step * change, plain.gamma, plain.gamma, loose=False)
    start = replace(plain, gamma=mesh.admitted(gamma))
    if cell.is_mirrored(plain.mu):
        return start
    if cell.filling is not None:
        start = replace(start, mu=later.mu + step * (later.mu - earlier.mu))
    before, now = earlier.double_counting, later.double_counting
    if cell.double_counting.follows_charge and before.shape == now.shape:
        start = replace(start, double_counting=now + step * (now - before))
    return start
