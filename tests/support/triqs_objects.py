"""Stand-ins for TRIQS's objects, and the problems that its tests share."""

import numpy as np
from baths import semicircle

from adanrg.interfaces.triqs import BlockGf, Gf

COARSE = {"Lambda": 4, "n_z": 2, "n_keep": 80, "workers": 1, "susceptibilities": False}
REAL = np.linspace(-5, 5, 251)
MATSUBARA = 1j * np.pi / 5 * np.arange(-99, 100, 2)
# As iterating over TRIQS's n("up", 0) * n("dn", 0) gives it.
PAIR = [(True, ["dn", 0]), (True, ["up", 0]), (False, ["up", 0]), (False, ["dn", 0])]


def bethe(z):
    return np.where(z.imag < 0, semicircle(z.conj()).conj(), semicircle(z))


def blocks(mesh, **tables):
    return BlockGf(
        {k: Gf(mesh, v if v.ndim == 3 else v[:, None, None] + 0j) for k, v in tables.items()}
    )


class Point:
    def __init__(self, value):
        self.value = value


class ForeignGf:
    """With no more than the attributes of TRIQS's own."""

    def __init__(self, mesh, data):
        self.mesh, self.data = [Point(getattr(w, "value", w)) for w in mesh], np.array(data)

    def copy(self):
        return ForeignGf(self.mesh, self.data)


FLIPS = [([(True, [a, 0]), (False, [b, 0])], 0.1) for a, b in (("up", "dn"), ("dn", "up"))]
