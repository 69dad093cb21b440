"""One density of states per orbital."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from adanrg.core.errors import InputError, finite_array
from adanrg.core.numerics.matrices import (
    adjoint,
    components,
    diagonal,
    diagonal_matrices,
    is_diagonal,
)
from adanrg.dmft.lattices.multiband import Multiband, plain
from adanrg.dmft.lattices.one_band import Lattice, Tabulated

_ROUNDING = 1e-12
_SAMPLES = 256


class Bands(Multiband):
    """Several orbitals, each of which hops only to itself.

    Orbitals that the levels or Sigma mix need bands of one shape, such as two `Bethe`: their
    energies are then proportional at every k. A band of zero width mixes with any.

    Args:
        bands: One lattice for each orbital.
        crystal_field: A number, one level per orbital, or a Hermitian matrix.
    """

    def __init__(self, bands: Sequence[Lattice], crystal_field: ArrayLike = 0.0) -> None:
        if not (
            isinstance(bands, Sequence) and bands and all(isinstance(b, Lattice) for b in bands)
        ):
            raise InputError(f"bands must be a list of lattices such as Bethe(), not {bands!r}")
        self.bands = tuple(bands)
        self.crystal_field = _crystal_field(crystal_field, len(bands))
        self.local = self.crystal_field + np.diag([each.band.centre for each in bands])
        self._ratios = np.array([[_ratio(one, other) for other in bands] for one in bands])
        self.require_defined(self.crystal_field)

    @property
    def hoppings(self) -> np.ndarray:
        return np.array([each.hopping for each in self.bands])

    def require_defined(self, mixing: np.ndarray) -> None:
        """Refuse a matrix between orbitals or flavours that joins bands of different shapes."""
        for one, other in np.argwhere(mixing) // (len(mixing) // self.orbitals):
            if np.isnan(self._ratios[one, other]):
                raise InputError(
                    f"the levels or the self-energy mix orbitals {one} and {other}, but the bands "
                    f"{self.bands[one]} and {self.bands[other]} do not say which of their energies "
                    "share a k: use bands of one shape, or a TightBinding"
                )

    def hybridization(self, zeta: np.ndarray) -> np.ndarray:
        spins = zeta.shape[1] // self.orbitals
        zeta = _without(zeta, np.repeat(self.hoppings == 0, spins))
        if is_diagonal(zeta):
            return diagonal_matrices(self.of_numbers(diagonal(zeta)))
        delta = np.zeros(zeta.shape, complex)
        for part, lattice, widths in self._blocks(zeta.any(axis=0)):
            values, vectors = np.linalg.eig(zeta[part] / widths)
            # Rounding must not put an eigenvalue on the advanced side of the cut.
            values = lattice.hybridization(
                values.real + lattice.band.centre + 1j * abs(values.imag)
            )
            delta[part] = widths * ((vectors * values[:, None, :]) @ np.linalg.inv(vectors))
        return delta

    def between_sublattices(self, here: np.ndarray, there: np.ndarray) -> np.ndarray:
        """The Delta of a site with the zeta `here`, if all hoppings lead to sites with `there`.

        It is 1 / there times x Delta(x), a function of the matrix x^2 = there here.
        """
        flat = np.repeat(self.hoppings == 0, here.shape[1] // self.orbitals)
        here, there = _without(here, flat), _without(there, flat)
        delta = np.zeros(here.shape, complex)
        for part, lattice, widths in self._blocks(here.any(axis=0) | there.any(axis=0)):
            squares, vectors = np.linalg.eig((there[part] / widths) @ (here[part] / widths))
            roots = 1j * np.sqrt(-squares)
            function = vectors * (roots * lattice.hybridization(roots))[:, None, :]
            delta[part] = widths * np.linalg.solve(
                there[part] / widths, function @ np.linalg.inv(vectors)
            )
        return delta

    def with_pairing(self, zeta: np.ndarray) -> np.ndarray:
        """Delta between the spinors (d_up, d_dn^+), whose holes hop with the opposite sign.

        With s = +1 for particles and -1 for holes, it is s times the function Delta of s zeta.
        """
        signs = np.resize([1, -1], zeta.shape[1])
        # A damping above rounding tells the particles' eigenvalues from those of the holes.
        damping = _ROUNDING * (np.abs(zeta).max(axis=(1, 2), keepdims=True) + self.scale)
        zeta = _without(zeta + 1j * damping * np.eye(len(signs)), np.repeat(self.hoppings == 0, 2))
        delta = np.zeros(zeta.shape, complex)
        for part, lattice, widths in self._blocks(zeta.any(axis=0)):
            own = signs[part[1]]
            values, vectors = np.linalg.eig(own * zeta[part] / widths)
            upper = lattice.hybridization(values.real + lattice.band.centre + 1j * abs(values.imag))
            function = vectors * np.where(values.imag < 0, upper.conj(), upper)[:, None, :]
            delta[part] = own * widths * (function @ np.linalg.inv(vectors))
        return delta

    def _blocks(self, linked: Any) -> Iterator[tuple[Any, Lattice, np.ndarray]]:
        """For flavours that mix and hop: their index, a band, and their widths in units of it.

        In those units V is a number, and Delta a function of one matrix.
        """
        self.require_defined(linked)
        spins = len(linked) // self.orbitals
        for block in components(linked):
            if (lattice := self.bands[block[0] // spins]).hopping:
                roots = np.sqrt(self._ratios[block // spins, block[0] // spins])
                yield (slice(None), block[:, None], block), lattice, np.outer(roots, roots)

    def of_numbers(self, zeta: np.ndarray) -> np.ndarray:
        """For flavours (n, F) that do not mix. Spins that are alike take one transform."""
        parts = []
        for lattice, own in zip(self.bands, np.split(zeta, self.orbitals, axis=1), strict=True):
            distinct = own[:, :1] if np.array_equal(own[:, 0], own[:, -1]) else own
            delta = lattice.hybridization(distinct + lattice.band.centre)
            parts.append(np.broadcast_to(delta, own.shape))
        return np.hstack(parts)

    @cached_property
    def extent(self) -> float:
        return max(np.abs(each.band.energy - each.band.centre).max() for each in self.bands)

    def samples(self, flavours: int) -> np.ndarray:
        return self.for_flavours(self.quantiles(_SAMPLES), flavours)

    def quantiles(self, count: int) -> np.ndarray:
        """(count, W, W): values of V of equal weight, ascending in every band."""
        fractions = (np.arange(count) + 0.5) / count
        energies = [each.band.quantiles(fractions) - each.band.centre for each in self.bands]
        return diagonal_matrices(np.transpose(energies))

    def arguments(self) -> dict[str, Any]:
        bands = [{"name": type(each).__name__, **each.arguments()} for each in self.bands]
        return {"bands": bands, "crystal_field": plain(self.crystal_field)}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Bands) and self.arguments() == other.arguments()

    def __repr__(self) -> str:
        field = f", crystal_field={self.crystal_field.tolist()}" * bool(self.crystal_field.any())
        return f"Bands({list(self.bands)}{field})"


def as_multiband(lattice: Lattice | Multiband, orbitals: int) -> Multiband:
    """A plain lattice stands for that band in every orbital."""
    return lattice if isinstance(lattice, Multiband) else Bands([lattice] * orbitals)


def _without(zeta: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """Flavours that do not hop act on the others as a self-energy, and have no Delta."""
    if not flat.any():
        return zeta
    rest = zeta - zeta[:, :, flat] @ np.linalg.solve(zeta[:, flat][:, :, flat], zeta[:, flat])
    return rest * np.outer(~flat, ~flat)


def _ratio(one: Lattice, other: Lattice) -> float:
    """The factor by which `one` is wider than `other`, or NaN if their shapes differ."""
    if not (one.hopping and other.hopping):
        return float(one.hopping == other.hopping)
    if type(one) is not type(other):
        return np.nan
    if one is other or one.arguments() == other.arguments():
        return 1.0
    if isinstance(one, Tabulated):
        return np.nan
    mine, theirs = (np.array(list(each.arguments().values())) for each in (one, other))
    ratio = np.abs(mine).max() / np.abs(theirs).max()
    return ratio if np.allclose(mine, ratio * theirs, rtol=_ROUNDING, atol=0) else np.nan


def _crystal_field(value: ArrayLike, orbitals: int) -> np.ndarray:
    field = finite_array("crystal_field", value)
    if field.shape not in ((), (orbitals,), (orbitals, orbitals)):
        raise InputError(
            f"crystal_field must be a number, {orbitals} levels or a {orbitals} x {orbitals} "
            f"matrix, but has shape {field.shape}"
        )
    matrix = field if field.ndim == 2 else field * np.eye(orbitals)
    if np.abs(matrix - adjoint(matrix)).max() > _ROUNDING * np.abs(matrix).max():
        raise InputError("crystal_field must be real, or a Hermitian matrix")
    return (matrix + adjoint(matrix)) / 2
