"""The symmetries that can be asked for by name, and whether a Hamiltonian has them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from adanrg.solver.model.fock import FockSpace
from adanrg.solver.symmetry.groups import Group
from adanrg.solver.symmetry.multiplets import Representation

# A symmetry breaking term smaller than this, relative to the Hamiltonian, is rounding.
ROUNDING = 1e-14


def _charge(space: FockSpace) -> np.ndarray:
    """Twice the charge beyond half filling, so that labels do not drift along a chain."""
    return 2 * np.diag(space.charge) - len(space.flavours)


def _isospin_z(space: FockSpace) -> np.ndarray:
    return _charge(space) / 2


def _isospin_raising(space: FockSpace, sublattice: int) -> np.ndarray:
    c = space.annihilators
    pairs = (c[up].T @ c[down].T for up, down in space.spin_pairs)
    return sublattice * sum(pairs, np.zeros((space.size, space.size)))


def _spin_z(space: FockSpace) -> np.ndarray:
    return 2 * np.diag(space.fermion_spin[0] + space.localized_spin[0])


def _spin_raising(space: FockSpace, sublattice: int) -> np.ndarray:
    return space.fermion_spin[1] + space.localized_spin[1]


@dataclass(frozen=True)
class Generators:
    """Integer weights of the Fock states and, for SU(2), the raising operator."""

    weights: Callable[[FockSpace], np.ndarray]
    raising: Callable[[FockSpace, int], np.ndarray] | None = None


GENERATORS = {
    "SU2_charge": Generators(_isospin_z, _isospin_raising),
    "U1_charge": Generators(_charge),
    "SU2_spin": Generators(_spin_z, _spin_raising),
    "U1_spin": Generators(_spin_z),
}
# At most one of each family applies; the larger group stands first.
FAMILIES = (("SU2_charge", "U1_charge"), ("SU2_spin", "U1_spin"))


def representation(names: tuple[str, ...], space: FockSpace, sublattice: int = 1) -> Representation:
    """Fermion parity times the named groups. `sublattice` is ±1, alternating along a chain."""
    factors = [GENERATORS[name] for name in names]
    groups = (Group.Z2, *(Group.U1 if f.raising is None else Group.SU2 for f in factors))
    weights = [np.diag(space.charge) % 2, *(factor.weights(space) for factor in factors)]
    raising = tuple(f.raising(space, sublattice) for f in factors if f.raising is not None)
    return Representation(groups, np.rint(np.column_stack(weights)).astype(int), raising)


def commutes(name: str, space: FockSpace, hamiltonian: np.ndarray, scale: float) -> bool:
    """Whether `hamiltonian`, summed from terms of size `scale`, has the named symmetry."""
    factor = GENERATORS[name]
    generators = [np.diag(factor.weights(space))]
    if factor.raising is not None:
        generators.append(factor.raising(space, 1))
    return all(
        np.abs(g @ hamiltonian - hamiltonian @ g).max() <= ROUNDING * scale for g in generators
    )
