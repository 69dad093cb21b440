"""Baths that several tests use."""

import numpy as np

from adanrg.solver.bath.channel import Continuum

TURN = np.array([[0.8, 0.6j], [0.6j, 0.8]])


def semicircle(z):
    z = z + 0j
    return 0.5 * (z - np.sqrt(z - 1) * np.sqrt(z + 1))


def two_bands(z):
    """No rotation makes it diagonal."""
    first, second = np.outer(TURN[0], TURN[0].conj()), np.array([[1.0, 0.5], [0.5, 0.4]])
    return semicircle(z)[:, None, None] * first + semicircle(z - 0.7)[:, None, None] * second


def rough_bath(seed):
    """A table with steps, zeros and gaps."""
    rng = np.random.default_rng(seed)
    omega = np.sort(np.concatenate([[-1, 1], np.round(rng.uniform(-1, 1, 30), 2)]))
    return Continuum(omega, rng.uniform(0, 1, 32) * (rng.uniform(size=32) > 0.4))
