"""A lattice for singlet pairing. Each orbital's second flavour is the hole d_dn^+.

Its H(k) is that of the electrons for the first flavours, and -H(-k)^T for the second.
"""

from typing import Any

import numpy as np

from adanrg.core.errors import InputError
from adanrg.dmft.lattices.bands import Bands
from adanrg.dmft.lattices.multiband import Multiband
from adanrg.dmft.lattices.tight_binding import TightBinding


def with_holes(matrices: np.ndarray) -> np.ndarray:
    """From matrices between orbitals, of H(R) or of levels, to those between the spinors."""
    return np.kron(matrices, np.diag([1, 0])) - np.kron(matrices.conj(), np.diag([0, 1]))


class PairedBands(Multiband):
    spinors = True

    def __init__(self, bands: Bands) -> None:
        self.bands, self.local = bands, with_holes(bands.local)

    @property
    def hoppings(self) -> np.ndarray:
        return np.repeat(self.bands.hoppings, 2)

    def hybridization(self, zeta: np.ndarray) -> np.ndarray:
        return self.bands.with_pairing(zeta)

    def samples(self, flavours: int) -> np.ndarray:
        return with_holes(self.bands.samples(flavours // 2))

    def arguments(self) -> dict[str, Any]:
        return self.bands.arguments()


def paired(lattice: Multiband) -> Multiband:
    if isinstance(lattice, Bands):
        return PairedBands(lattice)
    assert isinstance(lattice, TightBinding)
    if lattice.spinors:
        raise InputError("superconducting order needs a lattice whose spins are alike, not spinors")
    vectors, matrices = lattice.terms
    hoppings = {(0,) * vectors.shape[1]: lattice.local}
    hoppings |= zip(map(tuple, vectors.tolist()), matrices, strict=True)
    nambu = TightBinding(
        {vector: with_holes(matrix) for vector, matrix in hoppings.items()},
        spinors=True,
        precision=lattice.precision,
    )
    nambu.grid = lattice.grid
    return nambu
