"""The small parts of Gamma that a weak field, a slight doping or a faint order leave.

A user divides by their cause, as for the susceptibility -m / B. So a loop must converge each of
them against its own size, however far that lies below the tolerance.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag

from adanrg.dmft.iteration.cell import Cell
from adanrg.dmft.iteration.symmetry import coordinates

Linear = Callable[[np.ndarray], np.ndarray]

_SMALL = 0.1  # of Gamma: a smaller part is held to this many times less than the whole
_SPONTANEOUS = 0.03  # the least unit of a part that nothing drives, since it may die out
_ROUNDING = 1e-12  # of the hopping: a smaller field is none
_MOST_FLAVOURS = 4  # beyond, interleaving tells equal orbitals apart by more than a weak field


class Asymmetries:
    """Of tables (frequency, column) on a symmetric mesh. `size` measures a part of `gamma`.

    The parts are the one that is odd in spin, the differences between orbitals, and what is left
    that is odd in frequency. In a superconductor, there is only the anomalous part.
    """

    def __init__(
        self, cell: Cell, mu: float, gamma: np.ndarray, size: Callable[[np.ndarray], float]
    ) -> None:
        self._parts, self._units = [], []
        for part, field in _parts(cell, mu):
            field /= cell.sites.scale
            least = min(field, _SPONTANEOUS) if field > _ROUNDING else _SPONTANEOUS
            self._parts.append(part)
            self._units.append(min(max(size(part(gamma)) / _SMALL, least), 1.0))

    def magnified(self, change: np.ndarray) -> np.ndarray:
        """With each small part divided by its unit."""
        pairs = zip(self._parts, self._units, strict=True)
        return change + sum((1 / unit - 1) * part(change) for part, unit in pairs if unit < 1)

    @property
    def doping(self) -> float:
        """The unit of the part that is odd in frequency, and so of mu."""
        return self._units[-1] if len(self._units) > 1 else 1.0


def _parts(cell: Cell, mu: float) -> list[tuple[Linear, float]]:
    """Each projection, and the energy that drives its part."""
    spins = 1 + cell.sites.spinful
    pairs = zip(cell.solved, cell.levels, strict=True)
    levels = [cell.models[site].one_body() + own for site, own in pairs]

    def without_spin(matrices: np.ndarray) -> np.ndarray:
        mean = sum(matrices[..., s::spins, s::spins] for s in range(spins)) / spins
        return np.kron(mean, np.eye(spins))

    def scalar(matrices: np.ndarray) -> np.ndarray:
        size = matrices.shape[-1]
        return np.einsum("...ii,ab->...ab", matrices, np.eye(size) / size)

    def on_columns(projection: Linear) -> np.ndarray:
        return block_diag(*(coordinates(projection(each), each).real for each in cell.bases))

    def with_field(projection: Linear) -> tuple[Linear, float]:
        matrix = on_columns(projection)
        return lambda table: table @ matrix, max(np.abs(projection(m)).max() for m in levels)

    if cell.sites.is_paired:
        anomalous = on_columns(lambda matrices: matrices * (1 - np.eye(matrices.shape[-1])))
        return [(lambda table: table @ anomalous, 0.0)]
    parts = [with_field(lambda matrices: matrices - without_spin(matrices))]
    if spins < max(cell.sizes) <= _MOST_FLAVOURS:
        parts.append(with_field(lambda matrices: without_spin(matrices) - scalar(matrices)))
    trace = on_columns(scalar)
    return [*parts, (lambda table: (table - table[::-1]) @ trace / 2, _doping(cell, mu))]


def _doping(cell: Cell, mu: float) -> float:
    """About the distance of mu from where particles and holes could be symmetric."""
    if cell.filling is not None:
        return abs(cell.filling / cell.sites.given.flavours - 0.5) * cell.sites.scale
    is_constrained = any(model.is_constrained for model in cell.models)
    return np.inf if is_constrained else abs(mu - cell.hartree.centre)
