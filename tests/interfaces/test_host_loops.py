"""Whether a host's loop has converged, for linear maps whose fixed points are known."""

import numpy as np
import pytest

from adanrg.interfaces.convergence.host_loop import TOLERANCE, HostLoop

SHAPE = 1 / (1j * np.arange(1, 200, 2)[:, None, None])


def doubt(exact, start, rate, mixing):
    loop, given = HostLoop(), start
    for _ in range(3):
        solved = {name: exact[name] + rate * (given[name] - exact[name]) for name in exact}
        loop.record(given, solved)
        given = {name: given[name] + mixing * (solved[name] - given[name]) for name in exact}
    return loop.doubt()


@pytest.mark.parametrize(("rate", "mixing"), [(0.98, 1), (0.9, 0.2), (-0.5, 0.1)])
@pytest.mark.parametrize(("distance", "is_far"), [(3 * TOLERANCE, True), (TOLERANCE / 3, False)])
def test_the_distance_to_the_fixed_point_counts_and_not_the_last_change(
    rate, mixing, distance, is_far
):
    exact = {"ud": 1 + SHAPE}
    assert bool(doubt(exact, {"ud": 1 + SHAPE * (1 + distance)}, rate, mixing)) == is_far


def test_a_mott_orbital_does_not_hide_a_metallic_one():
    exact, start = ({"ud": SHAPE * np.diag([30, weight])} for weight in (1, 1.2))
    assert doubt(exact, start, 0.8, 1)


def test_a_small_splitting_that_grows_has_not_converged():
    exact = {"up_0": SHAPE, "down_0": SHAPE}
    assert "splitting" in doubt(exact, {"up_0": SHAPE + 1e-3, "down_0": SHAPE - 1e-3}, 1.1, 1)


def test_no_interaction_has_converged():
    assert doubt({"up": 0 * SHAPE}, {"up": 1e-17 * SHAPE}, 0.5, 1) is None
